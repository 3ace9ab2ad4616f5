//! What must hold over years: sessions that end, fair shares, a clock that steps, and tables that do not grow.

use rand::RngExt;

use super::*;
use crate::api::Refusal;
use crate::gateway::error::BANNED;
use crate::settings::Seconds;
use crate::shard::{StoreUse, Unavailable, year};

fn send(rig: &mut Rig<Tables>, conv_id: &str, user: &str, bytes: usize) -> Result<(), Error> {
    let payload = Payload::Inline(vec![0; bytes].into());
    let send =
        Send { conv_id: conv_id.into(), user: user.into(), id_hash: rand::random(), payload, staged: None };
    rig.call(rig.place(conv_id.as_bytes()), send).map(drop)
}

#[test]
fn resuming_stops_once_the_session_is_old_and_its_token_has_expired() {
    for (token_secs, hours) in [(2, 24), (30 * 3600, 30)] {
        let mut scene = Scene::new();
        let start = Start {
            user: "a".into(),
            device: "d".into(),
            token_expires_at: Some(scene.0.now + Seconds(token_secs)),
            client_label: None,
        };
        let mut token = scene.at("a", start).unwrap().resume_token;
        let mut resume = |_: &u32| {
            scene.0.restart();
            scene.0.advance_secs(1800);
            scene.at("a", Resume(token)).map(|ready| token = ready.resume_token).is_ok()
        };
        assert_eq!((0..100).take_while(&mut resume).count(), 2 * hours - 1);
    }
}

#[test]
fn a_ban_ends_sessions_and_refuses_new_ones_until_it_expires() {
    let mut scene = Scene::new();
    let ready = scene.start("a", "d");
    assert_eq!(scene.at("a", BanUser("a".into(), scene.0.now + Seconds(60))), Ok(1));
    scene.0.restart();
    assert!(scene.at("a", Authenticate(ready.caller.token)).is_err());
    let refusals = [59, 1].map(|secs| {
        scene.0.advance_secs(secs);
        scene
            .at(
                "a",
                Start { user: "a".into(), device: "d".into(), token_expires_at: None, client_label: None },
            )
            .err()
    });
    assert_eq!(refusals, [Some(BANNED), None]);
}

#[test]
fn in_a_crowded_store_whoever_has_over_a_tenth_is_refused_until_their_messages_expire() {
    let mut scene = Scene::new();
    for conv_id in ["c1", "c2", "c3"] {
        scene
            .at(
                conv_id,
                Create {
                    conv_id: conv_id.into(),
                    owner: "hog".into(),
                    members: ids(&["other"]),
                    is_direct: false,
                },
            )
            .unwrap();
        send(&mut scene.0, conv_id, "hog", 30_000).unwrap();
    }
    scene.0.restart();
    let mut at = |used| {
        scene.0.store_use = StoreUse { used, capacity: 1_000_000 };
        ["hog", "other"].map(|user| send(&mut scene.0, "c1", user, 1).err())
    };
    assert_eq!(at(749_999), [None, None]);
    assert_eq!(at(750_000), [Some(Refusal::OverShare.into()), None]);
    assert_eq!(at(900_000)[1], Some(Unavailable::Full.into()));
    scene.0.store_use.used = 750_000;
    scene.0.advance_secs(30 * 86_400);
    scene.0.restart();
    assert_eq!(send(&mut scene.0, "c1", "hog", 1), Ok(()));
}

#[test]
fn a_presence_lease_lasts_as_long_whichever_way_the_clock_steps() {
    for step in [-3600, 7200] {
        let mut scene = Scene::new();
        for (user, other) in [("a", "b"), ("b", "a")] {
            scene
                .at(user, Relate { user: user.into(), relation: Relation::Watch, contacts: ids(&[other]) })
                .unwrap();
        }
        scene
            .at(
                "a",
                Lease {
                    user: "a".into(),
                    device: "d".into(),
                    ttl_secs: 60,
                    is_invisible: None,
                    visible_to: None,
                },
            )
            .unwrap();
        scene.0.step_clock(step);
        let seen = [59, 1].map(|secs| {
            scene.0.advance_secs(secs);
            scene.at("a", GetPresence { target: "a".into(), watcher: "b".into() }).unwrap().status
        });
        assert_eq!(seen, ["online", "offline"]);
    }
}

#[test]
fn in_a_year_nothing_piles_up() {
    let rules = Arc::new(Rules::new(&Settings::default(), None, &mut Limits::new(false)));
    let (mut rig, mut latest) =
        (Rig::new(move || Tables::new(rules.clone())), vec![None::<Id>; year::users()]);
    year::assert_bounded(&mut rig, &[], |rig, number, rng| {
        let (user, device) = (Id::from(&number.to_string()[..]), Id::from("d"));
        let home = rig.place(user.as_bytes());
        rig.call(
            home,
            Start { user: user.clone(), device: device.clone(), token_expires_at: None, client_label: None },
        )
        .unwrap();
        rig.call(
            home,
            Lease {
                user: user.clone(),
                device: device.clone(),
                ttl_secs: 60,
                is_invisible: None,
                visible_to: None,
            },
        )
        .unwrap();
        let packages = vec![(rng.random(), Payload::Inline("package".into()))];
        rig.call(
            home,
            Publish {
                user: user.clone(),
                device: device.clone(),
                revoke: false,
                packages,
                last_resort: None,
                over_limit: None,
            },
        )
        .unwrap();
        rig.call(home, Fetch { user: user.clone(), taker: "friend".into(), count: 1, per_device: false })
            .unwrap();
        if let Some(conv_id) = latest[number].take_if(|_| rng.random_ratio(1, 4)) {
            rig.call(rig.place(conv_id.as_bytes()), Delete { conv_id, actor: Some(user.clone()) }).unwrap();
        }
        let conv_id: &Id = latest[number].get_or_insert_with(|| {
            let conv_id = Id::from(&rng.random::<u64>().to_string()[..]);
            let create = Create {
                conv_id: conv_id.clone(),
                owner: user.clone(),
                members: ids(&["friend"]),
                is_direct: false,
            };
            rig.call(rig.place(conv_id.as_bytes()), create).map(|()| conv_id).unwrap()
        });
        (0..3).for_each(|_| send(rig, conv_id, &user, 2000).unwrap());
        rig.call(rig.place(conv_id.as_bytes()), Ack { conv_id: conv_id.clone(), user, device, seq: 1 })
            .unwrap();
    });
}
