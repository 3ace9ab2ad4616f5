//! Sessions and KeyPackages.

use super::*;
use crate::api::Refusal;

fn is_good(scene: &mut Scene, token: Credential) -> bool {
    scene.0.call(token.partition(), Authenticate(token)).is_ok()
}

#[test]
fn resuming_keeps_the_session_token_replaces_its_own_and_renews_the_hour() {
    let mut scene = Scene::new();
    let first = scene.start("alice", "d");
    scene.0.advance_secs(3599);
    scene.0.restart();
    let second = scene.at("alice", Resume(first.resume_token)).unwrap();
    assert_eq!(scene.at("alice", Resume(first.resume_token)).err(), Some(Error::ResumeFailed));
    assert!(!is_good(&mut scene, Credential { purpose: Use::Session, ..second.resume_token }));
    scene.0.advance_secs(3599);
    assert!(is_good(&mut scene, first.session_token));
    scene.0.listen(&user_topic("alice"));
    scene.0.advance_secs(1);
    assert!(
        !is_good(&mut scene, first.session_token) && scene.at("alice", Resume(second.resume_token)).is_err()
    );
    assert!(matches!(scene.0.events[0].downcast_ref(), Some(UserEvent::SessionEnded(_))));
}

#[test]
fn a_devices_seventeenth_session_ends_its_oldest() {
    let mut scene = Scene::new();
    let other = scene.start("alice", "other").session_token;
    let tokens: Vec<_> = (0..17).map(|_| scene.start("alice", "d").session_token).collect();
    scene.0.restart();
    assert!(
        !is_good(&mut scene, tokens[0])
            && tokens[1..].iter().chain([&other]).all(|&token| is_good(&mut scene, token))
    );
}

#[test]
fn at_the_cap_abandoned_sessions_end_first_then_the_least_recently_used_and_last_one_with_a_socket() {
    let mut scene = Scene::with(&Settings { max_sessions_per_device: 3, ..Settings::default() });
    let start = |scene: &mut Scene| {
        scene.0.advance_secs(1);
        scene.start("a", "d").session_token
    };
    let (with_socket, in_use) = (start(&mut scene), start(&mut scene));
    assert!(is_good(&mut scene, with_socket) && is_good(&mut scene, in_use));
    scene.0.restart();
    scene.at("a", Attach { token: with_socket, is_new: true }).unwrap();
    let abandoned = [(); 50].map(|()| start(&mut scene));
    assert!(is_good(&mut scene, in_use) && !is_good(&mut scene, abandoned[48]));
    scene.0.advance_secs(1);
    assert!(is_good(&mut scene, abandoned[49]));
    start(&mut scene);
    assert_eq!(
        [with_socket, in_use, abandoned[49]].map(|token| is_good(&mut scene, token)),
        [true, false, true]
    );
}

/// Each package is known by its length.
fn publish(
    scene: &mut Scene,
    device: &str,
    revoke: bool,
    lengths: impl IntoIterator<Item = usize>,
) -> Result<(), Error> {
    let packages = lengths
        .into_iter()
        .map(|length| (fingerprint(&length.to_string()), Payload::Inline(vec![0; length].into())));
    scene.at(
        "bob",
        Publish {
            user: "bob".into(),
            device: device.into(),
            revoke,
            packages: packages.collect(),
            last_resort: None,
            over_limit: None,
        },
    )
}

fn fetch(scene: &mut Scene, taker: &str, count: usize) -> Option<Vec<usize>> {
    let taken =
        scene.at("bob", Fetch { user: "bob".into(), taker: taker.into(), count, per_device: false }).ok()?;
    Some(taken.iter().map(|bulk| bulk.size()).collect())
}

#[test]
fn packages_go_once_oldest_first_and_revoking_touches_one_device() {
    let mut scene = Scene::new();
    for (device, lengths) in [("phone", [1, 2]), ("laptop", [3, 4]), ("phone", [2, 5])] {
        publish(&mut scene, device, false, lengths).unwrap();
    }
    assert_eq!(fetch(&mut scene, "alice", 3), Some(vec![1, 2, 3]));
    publish(&mut scene, "laptop", true, [6]).unwrap();
    scene.0.restart();
    assert_eq!([(); 2].map(|()| fetch(&mut scene, "alice", 9)), [Some(vec![5, 6]), Some(vec![])]);
}

#[test]
fn a_pool_is_capped_and_one_user_cannot_drain_it() {
    let mut scene = Scene::new();
    publish(&mut scene, "phone", false, 1..=1000).unwrap();
    assert_eq!(publish(&mut scene, "phone", false, [1001]), Err(Error::LimitExceeded("KeyPackages")));
    assert!(publish(&mut scene, "phone", true, 1..=1001).is_err());
    let taken = std::iter::from_fn(|| fetch(&mut scene, "mallory", 90)).map(|packages| packages.len());
    assert_eq!(taken.collect::<Vec<_>>(), [90, 90, 90, 30]);
    assert_eq!(fetch(&mut scene, "alice", 1), Some(vec![301]));
}

#[test]
fn a_publication_that_is_retried_after_its_package_was_taken_adds_nothing() {
    let mut scene = Scene::new();
    publish(&mut scene, "phone", false, [1, 2]).unwrap();
    assert_eq!(fetch(&mut scene, "alice", 1), Some(vec![1]));
    scene.0.restart();
    scene.0.advance_secs(3599);
    publish(&mut scene, "phone", false, [1, 2]).unwrap();
    assert_eq!(fetch(&mut scene, "carol", 9), Some(vec![2]));
}

#[test]
fn a_last_resort_is_kept_and_stands_in_only_for_a_device_with_an_empty_pool() {
    let mut scene = Scene::new();
    let leave = |scene: &mut Scene, device: &str, length| {
        let (last_resort, over_limit) = (
            Some(([0; 16], Payload::Inline(vec![0; length].into()))),
            Some(Refusal::RateLimited(Default::default())),
        );
        scene.at(
            "bob",
            Publish {
                user: "bob".into(),
                device: device.into(),
                revoke: false,
                packages: vec![],
                last_resort,
                over_limit,
            },
        )
    };
    let one_each = |scene: &mut Scene| {
        let taken = scene
            .at("bob", Fetch { user: "bob".into(), taker: "alice".into(), count: 100, per_device: true });
        Vec::from_iter(taken.unwrap().iter().map(|bulk| bulk.size()))
    };
    leave(&mut scene, "phone", 100).unwrap();
    publish(&mut scene, "phone", false, [1]).unwrap();
    publish(&mut scene, "laptop", false, [2, 3]).unwrap();
    assert!(matches!(leave(&mut scene, "laptop", 200), Err(Error::Refused(Refusal::RateLimited(_)))));
    scene.0.restart();
    assert_eq!([(); 3].map(|()| one_each(&mut scene)), [vec![1, 2], vec![3, 100], vec![100]]);
    assert_eq!(fetch(&mut scene, "alice", 5), Some(vec![100]));
    publish(&mut scene, "phone", true, []).unwrap();
    scene.0.restart();
    assert!(one_each(&mut scene).is_empty());
}
