//! Relays' health, and the choice among them.

use super::*;

fn chosen(scene: &mut Scene, region: Option<&str>) -> Option<u8> {
    Some(scene.connect(true, region).ok()?.grant?.relay.0[0] - 100)
}

#[test]
fn the_nearest_region_with_room_is_chosen() {
    let mut scene = Scene::new();
    for (number, region) in (0..).zip(["eu-west-1", "us-west-2", "us-east-2", "us-east-1"]) {
        scene.add_relay(number, region, 1).unwrap();
    }
    assert_eq!(
        [(); 5].map(|()| chosen(&mut scene, Some("us-east-1"))),
        [Some(3), Some(2), Some(1), Some(0), None]
    );
    scene.heartbeat(1, 0).unwrap();
    scene.rig.advance_secs(1);
    assert_eq!(chosen(&mut scene, Some("us-east-1")), Some(1));
}

#[test]
fn every_slot_is_used_before_anyone_is_refused() {
    let mut scene = Scene::with(&Settings { max_relays_per_address: 100, ..Settings::default() });
    (0..100).for_each(|number| scene.add_relay(number, "eu", 2).unwrap());
    assert_eq!(std::iter::from_fn(|| chosen(&mut scene, None)).count(), 200);
}

#[test]
fn lighter_relays_get_more_sessions() {
    let mut scene = Scene::new();
    (0..2).for_each(|number| scene.add_relay(number, "eu", 10_000).unwrap());
    scene.heartbeat(0, 5000).unwrap();
    assert!((0..400).filter(|_| chosen(&mut scene, None) == Some(1)).count() > 270);
}

#[test]
fn three_missed_heartbeats_exclude_a_relay_and_ten_evict_it() {
    let mut scene = Scene::new();
    scene.add_relay(0, "eu", 100).unwrap();
    scene.rig.advance_secs(89);
    assert_eq!(chosen(&mut scene, None), Some(0));
    scene.rig.advance_secs(1);
    assert_eq!((chosen(&mut scene, None), &scene.relays()[0]["status"]), (None, &"unhealthy".into()));
    scene.rig.advance_secs(209);
    scene.heartbeat(0, 0).unwrap();
    scene.rig.advance_secs(1);
    assert_eq!(chosen(&mut scene, None), Some(0));
    scene.rig.advance_secs(299);
    assert!(matches!(scene.heartbeat(0, 0), Err(Error::NotFound(_))));
    scene.rig.restart();
    assert_eq!(scene.relays(), serde_json::json!([]));
}

#[test]
fn a_restart_gives_relays_one_time_out_of_grace() {
    let mut scene = Scene::new();
    scene.add_relay(0, "eu", 100).unwrap();
    scene.rig.advance_secs(200);
    // A node that takes the pool over already has the directory. A new process has an empty one.
    scene.rig.restart();
    assert_eq!(chosen(&mut scene, None), None);
    scene.rules.apply_update(
        TableChange::Relays(Vec::new()),
        crate::time::Now { wall: scene.rig.now, monotonic: Default::default() },
    );
    scene.rig.restart();
    scene.rig.advance_secs(89);
    assert_eq!(chosen(&mut scene, None), Some(0));
    scene.rig.advance_secs(1);
    assert_eq!(chosen(&mut scene, None), None);
}

#[test]
fn a_banned_relay_is_not_chosen_until_its_ban_ends() {
    let mut scene = Scene::new();
    scene.add_relay(0, "eu", 100).unwrap();
    scene.ban(Target::Relay, relay_id(0), scene.rig.now + crate::settings::Seconds(5));
    assert_eq!(chosen(&mut scene, None), None);
    assert_eq!(scene.rig.call(Partition::CONTROL, Count).unwrap().healthy_relays, 0);
    scene.rig.advance_secs(5);
    assert_eq!(chosen(&mut scene, None), Some(0));
}

#[test]
fn an_address_has_sixteen_relays_and_may_update_them() {
    let mut scene = Scene::new();
    assert_eq!((0..20).filter(|&number| scene.add_relay(number, "eu", 1).is_ok()).count(), 16);
    assert_eq!(scene.add_relay(3, "us", 1), Ok(()));
    scene.rig.call(Partition::CONTROL, RemoveRelay(relay_id(0))).unwrap();
    assert_eq!(scene.add_relay(19, "eu", 1), Ok(()));
}

#[test]
fn only_public_addresses_count_as_public() {
    let is_public = |ip: &str| {
        Endpoint { ip: ip.parse::<std::net::IpAddr>().unwrap().to_canonical(), ..endpoint() }.is_public()
    };
    assert!(["203.0.113.42", "2001:db8::1"].into_iter().all(is_public));
    let refused = [
        "127.0.0.1",
        "10.1.2.3",
        "192.168.0.1",
        "172.16.0.1",
        "169.254.1.1",
        "100.64.0.1",
        "224.0.0.1",
        "0.0.0.0",
    ];
    assert!(
        !refused
            .into_iter()
            .chain(["::1", "::", "fe80::1", "fd00::1", "ff02::1", "::ffff:10.0.0.1"])
            .any(is_public)
    );
}

#[test]
fn a_session_that_leaves_a_failed_relay_stays_in_its_region() {
    let mut scene = Scene::new();
    (0..12).for_each(|number| {
        scene.add_relay(number, if number < 2 { "us-east-1" } else { "ap-south-1" }, 100).unwrap()
    });
    let failed = scene.request(ALICE, Some("us-east-1"), None).unwrap().grant.relay;
    let next = scene.request(ALICE, None, Some(failed)).unwrap().grant.relay;
    assert!(next != failed && [relay_id(0), relay_id(1)].contains(&next));
}

#[test]
fn failover_tries_every_relay_before_it_goes_back_to_one_that_failed() {
    let mut scene = Scene::new();
    (0..6).for_each(|number| scene.add_relay(number, if number < 5 { "us" } else { "eu" }, 100).unwrap());
    let mut relay = scene.request(ALICE, Some("us"), None).unwrap().grant.relay;
    for _ in 0..5 {
        assert_ne!(relay, relay_id(5));
        relay = scene.request(ALICE, None, Some(relay)).unwrap().grant.relay;
    }
    assert_eq!(relay, relay_id(5));
    for _ in 0..6 {
        let failed = relay;
        relay = scene.request(ALICE, None, Some(failed)).unwrap().grant.relay;
        assert_ne!(relay, failed);
    }
    // Each has been blamed once.
    assert!(scene.relays().as_array().unwrap().iter().all(|relay| relay["trust"] == 0.437));
}

#[test]
fn a_session_whose_relay_has_left_the_pool_stays_in_its_region() {
    let mut scene = Scene::new();
    (0..16).for_each(|number| scene.add_relay(number, if number < 5 { "us" } else { "eu" }, 100).unwrap());
    let mut relay = scene.connect(true, Some("us")).unwrap().grant.unwrap().relay;
    for _ in 0..4 {
        scene.rig.call(Partition::CONTROL, RemoveRelay(relay)).unwrap();
        relay = scene.lease(ALICE).unwrap().grant.relay;
        assert!(relay < relay_id(5));
    }
}

#[test]
fn a_lease_names_a_udp_endpoint_in_its_holders_address_family() {
    let at = |ip: &str, proto| Endpoint { ip: ip.parse().unwrap(), port: 4000, proto };
    let (tcp, v6, v4) = (
        at("203.0.113.1", Transport::Tcp),
        at("2001:db8::1", Transport::Udp),
        at("203.0.113.2", Transport::Udp),
    );
    for (endpoints, expected) in
        [(vec![tcp, v6, v4], [v4, v6]), (vec![tcp, v6], [v6, v6]), (vec![tcp], [tcp, tcp])]
    {
        let mut scene = Scene::new();
        let offer = RelayOffer {
            endpoints,
            region: None,
            asn: None,
            max_sessions: 1,
            mbps: None,
            features: Vec::new(),
        };
        scene.rig.call(Partition::CONTROL, AddRelay { id: relay_id(0), offer, from: HOME }).unwrap();
        let grant = scene.lease(ALICE).unwrap().grant;
        let seen_from = |address: &str| {
            let mut grant = grant.clone();
            scene.rules.localize(&mut grant, address.parse().unwrap());
            grant.endpoint
        };
        assert_eq!(["198.51.100.1", "2001:db8:1::1"].map(seen_from), expected);
    }
}

/// Two relays that stay healthy, of which the first is in the region that is asked for.
fn two_regions() -> Scene {
    let mut scene =
        Scene::with(&Settings { heartbeat_secs: crate::settings::Seconds(100_000), ..Settings::default() });
    scene.add_relay(0, "us", 1000).unwrap();
    scene.add_relay(1, "eu", 1000).unwrap();
    scene
}

fn blame(scene: &mut Scene, caller: WavryId, session_id: Uuid) -> bool {
    scene.at(BOB, Feedback { caller, session_id, rating: Rating { relay: relay_id(0), score: 0 } }).unwrap()
}

#[test]
fn a_pair_is_not_sent_back_to_a_relay_that_it_reported_for_an_hour() {
    let reports: [fn(&mut Scene, Uuid); 3] = [
        |scene, _| drop(scene.request(ALICE, None, Some(relay_id(0)))),
        |scene, id| assert!(blame(scene, BOB, id)),
        |scene, id| drop(scene.at(BOB, EndSession { id, caller: ALICE, failed: true })),
    ];
    for report in reports {
        let mut scene = two_regions();
        let session = scene.connect(true, Some("us")).unwrap();
        report(&mut scene, session.id);
        assert_eq!([(); 20].map(|()| chosen(&mut scene, Some("us"))), [Some(1); 20]);
        assert_eq!(scene.request(CAROL, Some("us"), None).unwrap().grant.relay, relay_id(0));
        scene.rig.advance_secs(3600);
        assert_eq!(chosen(&mut scene, Some("us")), Some(0));
    }
}

#[test]
fn a_reported_relay_is_still_shunned_after_a_restart_and_still_a_last_resort() {
    let mut scene = two_regions();
    scene.connect(true, Some("us")).unwrap();
    scene.request(ALICE, None, Some(relay_id(0))).unwrap();
    scene.rig.restart();
    assert_eq!(chosen(&mut scene, Some("us")), Some(1));
    scene.rig.call(Partition::CONTROL, RemoveRelay(relay_id(1))).unwrap();
    assert_eq!(chosen(&mut scene, Some("us")), Some(0));
}

#[test]
fn one_pair_cannot_drive_a_relays_trust_to_zero() {
    let mut scene = Scene::new();
    scene.add_relay(0, "us", 1000).unwrap();
    let mut lowest: f64 = 1.0;
    for minute in 0..12 * 60 {
        let session = scene.connect(true, None).unwrap().id;
        assert_eq!([ALICE, BOB].map(|peer| blame(&mut scene, peer, session)), [minute % 60 == 0; 2]);
        lowest = lowest.min(scene.relays()[0]["trust"].as_f64().unwrap());
        for _ in 0..2 {
            scene.rig.advance_secs(30);
            scene.heartbeat(0, 0).unwrap();
        }
    }
    assert_eq!(lowest, 0.382);
}

#[test]
fn a_relay_keeps_its_trust_however_it_leaves_and_comes_back() {
    let mut scene = Scene::new();
    scene.add_relay(0, "us", 1000).unwrap();
    let session = scene.connect(true, None).unwrap().id;
    blame(&mut scene, ALICE, session);
    let ways: [fn(&mut Scene); 4] = [
        |scene| (0..100).for_each(|_| scene.heartbeat(0, 0).unwrap()),
        |scene| scene.rig.call(Partition::CONTROL, RemoveRelay(relay_id(0))).unwrap(),
        |scene| scene.rig.advance_secs(300),
        |scene| {
            scene.rig.advance_secs(29 * 86_400);
            scene.rig.restart();
        },
    ];
    for leave in ways {
        leave(&mut scene);
        scene.add_relay(0, "us", 1000).unwrap();
        assert_eq!(scene.relays()[0]["trust"], 0.437);
    }
}

#[test]
fn a_ban_holds_until_the_last_on_its_id_is_lifted() {
    let mut scene = two_regions();
    let bans = [Timestamp::NEVER, scene.rig.now + crate::settings::Seconds(5)]
        .map(|until| scene.ban(Target::Relay, relay_id(0), until));
    scene.rig.call(Partition::CONTROL, LiftBan(bans[0])).unwrap();
    assert_eq!(chosen(&mut scene, Some("us")), Some(1));
    scene.rig.call(Partition::CONTROL, LiftBan(bans[1])).unwrap();
    assert_eq!(chosen(&mut scene, Some("us")), Some(0));
}

/// Memory that is allocated stands in for time, which a test cannot judge.
#[test]
fn a_ban_or_a_registration_copies_no_whole_table() {
    let mut scene = Scene::new();
    let mut add = |number: u32| {
        let id = WavryId(*blake3::hash(&number.to_le_bytes()).as_bytes());
        let offer = RelayOffer {
            endpoints: vec![endpoint()],
            region: Some("eu-west-1".into()),
            asn: None,
            max_sessions: 1,
            mbps: None,
            features: Vec::new(),
        };
        let change = || {
            scene.ban(Target::User, id, Timestamp::NEVER);
            scene
                .rig
                .call(Partition::CONTROL, AddRelay { id, offer, from: Client(id.0.as_chunks().0[0]) })
                .unwrap();
        };
        allocation_counter::measure(change).bytes_total
    };
    let costs: Vec<_> = (0..3000).map(&mut add).collect();
    let least = |costs: &[u64]| *costs.iter().min().unwrap();
    assert!(least(&costs[2900..]) < 3 * least(&costs[100..200]), "{costs:?}");
}
