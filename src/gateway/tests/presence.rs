//! Who sees whose presence.

use super::*;

fn relate(scene: &mut Scene, user: &str, relation: Relation, contacts: Vec<Id>) -> Result<usize, Error> {
    scene.at(user, Relate { user: user.into(), relation, contacts })
}

/// Alice and Bob watch each other, and Bob is listening.
fn scene() -> Scene {
    let mut scene = Scene::new();
    relate(&mut scene, "alice", Relation::Watch, ids(&["bob"])).unwrap();
    relate(&mut scene, "bob", Relation::Watch, ids(&["alice"])).unwrap();
    scene.0.restart();
    scene.0.listen(&user_topic("bob"));
    scene
}

/// Gives the lease's length in seconds.
fn lease(
    scene: &mut Scene,
    device: &str,
    ttl_secs: i64,
    is_invisible: Option<bool>,
    visible_to: Option<Vec<Id>>,
) -> u64 {
    let expires_at = scene.at(
        "alice",
        Lease { user: "alice".into(), device: device.into(), ttl_secs, is_invisible, visible_to },
    );
    expires_at.unwrap().since(scene.0.now).as_secs()
}

/// What Bob has been told since he was last asked.
fn told(scene: &mut Scene) -> Vec<&'static str> {
    let status = |event: crate::shard::Event| {
        if let Some(UserEvent::Presence(update)) = event.downcast_ref() { update.status } else { "" }
    };
    scene.0.events.drain(..).map(status).collect()
}

fn look(scene: &mut Scene) -> Presence {
    scene.at("alice", GetPresence { target: "alice".into(), watcher: "bob".into() }).unwrap()
}

#[test]
fn a_user_is_online_until_their_last_devices_lease_ends() {
    let mut scene = scene();
    let records = scene.0.records();
    assert_eq!(
        [lease(&mut scene, "phone", 9999, None, None), lease(&mut scene, "laptop", -1, None, None)],
        [300, 15]
    );
    scene.0.advance_secs(100);
    assert_eq!(told(&mut scene), ["online"]);
    lease(&mut scene, "phone", 250, None, None);
    scene.0.advance_secs(250);
    assert_eq!((told(&mut scene), scene.0.records()), (vec!["online", "offline"], records));
    let buckets = [59, 1, 240, 3300, 82_800].map(|secs| {
        scene.0.advance_secs(secs);
        look(&mut scene).last_seen_bucket
    });
    assert_eq!(buckets, ["now", "5m", "1h", "1d", "7d"]);
}

#[test]
fn either_side_can_stop_it_by_unwatching_or_blocking() {
    for (user, other) in [("alice", "bob"), ("bob", "alice")] {
        for (stop, resume) in [(Relation::Unwatch, Relation::Watch), (Relation::Block, Relation::Unblock)] {
            let mut scene = scene();
            relate(&mut scene, user, stop, ids(&[other])).unwrap();
            scene.0.restart();
            lease(&mut scene, "phone", 60, None, None);
            assert_eq!((told(&mut scene), look(&mut scene).status), (vec![], "unavailable"));
            relate(&mut scene, user, resume, ids(&[other])).unwrap();
            assert_eq!(look(&mut scene).status, "online");
        }
    }
}

#[test]
fn going_invisible_looks_exactly_like_going_offline() {
    let [mut hiding, mut gone] = [scene(), scene()];
    for (scene, ttl_secs) in [(&mut hiding, 300), (&mut gone, 20)] {
        lease(scene, "phone", ttl_secs, None, None);
        told(scene);
        scene.0.advance_secs(20);
    }
    lease(&mut hiding, "phone", 300, Some(true), None);
    for _ in 0..5 {
        lease(&mut hiding, "phone", 300, None, None);
        assert_eq!((told(&mut hiding), look(&mut hiding)), (told(&mut gone), look(&mut gone)));
        [&mut hiding, &mut gone].into_iter().for_each(|scene| scene.0.advance_secs(100));
    }
    lease(&mut hiding, "phone", 300, None, Some(ids(&["bob"])));
    assert_eq!(told(&mut hiding), ["online"]);
}

#[test]
fn lists_are_capped_and_strangers_do_not_count_against_their_target() {
    let mut scene = scene();
    for stranger in numbered(300) {
        relate(&mut scene, &stranger, Relation::Watch, ids(&["alice"])).unwrap();
    }
    assert_eq!(
        relate(&mut scene, "alice", Relation::Watch, numbered(256)),
        Err(Error::LimitExceeded("contacts"))
    );
    assert_eq!(relate(&mut scene, "alice", Relation::Block, numbered(1)), Ok(1));
    assert_eq!(relate(&mut scene, "alice", Relation::Watch, numbered(256)), Ok(256));
    assert_eq!(scene.at("alice", Blocklist("alice".into())), Ok(numbered(1)));
}

#[test]
fn a_renewal_after_an_expiry_or_a_restart_is_as_invisible_as_the_last_lease() {
    let mut scene = scene();
    for (is_invisible, visible_to, status) in [
        (true, vec![], "offline"),
        (true, ids(&["bob"]), "online"),
        (true, vec![], "offline"),
        (false, vec![], "online"),
    ] {
        lease(&mut scene, "phone", 60, Some(is_invisible), Some(visible_to));
        let records = scene.0.records();
        for interruption in [Rig::restart, |rig: &mut Rig<Tables>| rig.advance_secs(61)] {
            interruption(&mut scene.0);
            lease(&mut scene, "phone", 60, None, None);
            assert_eq!((look(&mut scene).status, scene.0.records()), (status, records));
        }
    }
}

#[test]
fn a_lease_outlasts_a_graceful_stop_and_its_end_is_still_told() {
    let mut scene = scene();
    lease(&mut scene, "phone", 60, None, None);
    scene.0.stop();
    scene.0.restart();
    assert_eq!((look(&mut scene).status, told(&mut scene)), ("online", vec!["online"]));
    scene.0.advance_secs(60);
    assert_eq!(told(&mut scene), ["offline"]);
}

#[test]
fn a_devices_presence_ends_with_its_last_session() {
    let mut scene = scene();
    let sessions = ["phone", "phone", "laptop"].map(|device| scene.start("alice", device).session_token);
    lease(&mut scene, "phone", 300, None, None);
    let seen = [sessions[0], sessions[1]].map(|token| {
        scene.at("alice", Logout(token)).unwrap();
        told(&mut scene)
    });
    assert_eq!(seen, [["online"], ["offline"]]);
}
