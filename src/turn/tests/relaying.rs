//! Permissions, channels, scopes and bandwidth.

use super::*;
use crate::settings::Seconds;
use crate::turn::wire::MAX_PAYLOAD;

#[test]
fn a_payload_needs_a_permission_on_both_sides() {
    let mut scene = Scene::new();
    let [mut alice, mut bob] = [(); 2].map(|()| scene.client(None));
    assert_eq!(scene.relay(&alice, &channel_data(CHANNEL, b"hi")), Err(Dropped::NoAllocation));
    let (from, to) = (scene.allocate(&mut alice), scene.allocate(&mut bob));
    let packet = send_indication(to, b"hello");
    scene.call(&mut bob, &Request::permission(from)).unwrap();
    assert_eq!(scene.relay(&alice, &packet), Err(Dropped::NoPermission));
    scene.pass(100);
    scene.call(&mut alice, &Request::permission(to)).unwrap();
    assert_eq!(scene.relay(&alice, &packet), Ok((bob.tuple, Arrival::Data(from, b"hello".into()))));
    scene.pass(200);
    assert_eq!(scene.relay(&alice, &packet), Err(Dropped::NoPermission));
}

#[test]
fn each_side_has_its_own_channel_number_and_only_a_stream_is_padded() {
    let mut scene = Scene::new();
    let (mut alice, mut bob) = (scene.client(None), scene.client(None).on_stream());
    let (from, to) = (scene.allocate(&mut alice), scene.allocate(&mut bob));
    scene.call(&mut alice, &Request::channel(0x4001, to)).unwrap();
    scene.call(&mut bob, &Request::channel(0x7fff, from)).unwrap();
    assert_eq!(
        scene.send(&alice, &channel_data(0x4001, b"x")),
        Ok((bob.tuple, b"\x7f\xff\0\x01x\0\0\0".into()))
    );
    assert_eq!(scene.send(&bob, &channel_data(0x7fff, b"y")), Ok((alice.tuple, b"\x40\x01\0\x01y".into())));
    assert_eq!(scene.send(&alice, &channel_data(0x4002, b"x")), Err(Dropped::NoPermission));
}

#[test]
fn a_channel_is_bound_to_one_peer_until_it_expires() {
    let mut scene = Scene::with(|settings| settings.allocation_ttl_secs = Seconds(3600));
    let (mut alice, _, [own, peer]) = scene.pair();
    for (number, peer) in [(CHANNEL, own), (CHANNEL + 1, peer), (0x3fff, own), (0x8000, own)] {
        assert_eq!(scene.refusal(&mut alice, Request::channel(number, peer)), Some(400), "{number:x}");
    }
    scene.pass(599);
    assert!(scene.relay(&alice, &channel_data(CHANNEL, b"hi")).is_ok());
    scene.pass(1);
    assert_eq!(scene.relay(&alice, &channel_data(CHANNEL, b"hi")), Err(Dropped::NoPermission));
    assert_eq!(scene.refusal(&mut alice, Request::channel(CHANNEL, own)), None);
}

#[test]
fn no_address_but_the_relays_own_can_be_a_peer() {
    let mut scene = Scene::new();
    let (mut alice, _, [own, _]) = scene.pair();
    for peer in
        ["127.0.0.1:9", "10.0.0.1:9", "192.0.3.1:9", "198.51.100.2:5000", "[::1]:9", "[::ffff:192.0.2.1]:9"]
    {
        let peer = peer.parse().unwrap();
        for request in [
            Request::permission(peer),
            Request::channel(0x4001, peer),
            Request::permission(own).with_peer(peer),
        ] {
            assert_eq!(scene.refusal(&mut alice, request), Some(403), "{peer}");
        }
        assert_eq!(scene.relay(&alice, &send_indication(peer, b"hi")), Err(Dropped::NoPermission));
    }
}

#[test]
fn a_room_is_reached_only_with_its_own_credentials() {
    for (one, other) in [(Some("A"), Some("B")), (Some("A"), None), (Some("A"), Some("A")), (None, None)] {
        for same_core in [false, true] {
            let mut scene = Scene::new();
            let (mut alice, mut bob) = (scene.client(one), scene.client(other));
            bob.core = if same_core { alice.core } else { bob.core };
            scene.connect(&mut alice, &mut bob);
            for (from, to) in [(&alice, &bob), (&bob, &alice)] {
                let expected = if one == other { Ok(to.tuple) } else { Err(Dropped::NoPeer) };
                assert_eq!(scene.relay(from, &channel_data(CHANNEL, b"hi")).map(|(to, _)| to), expected);
            }
        }
    }
}

#[test]
fn permissions_and_channels_are_bounded() {
    let mut scene = Scene::with(|settings| (settings.max_permissions, settings.max_channels) = (2, 2));
    let mut client = scene.client(None);
    scene.allocate(&mut client);
    let peer = |host, port| SocketAddr::from(([192, 0, 2, host], port));
    let outcomes = [
        Request::channel(0x4001, peer(1, 1)),
        Request::channel(0x4002, peer(1, 2)),
        Request::channel(0x4003, peer(1, 3)),
        Request::channel(0x4002, peer(1, 2)),
        Request::permission(peer(2, 1)).with_peer(peer(3, 1)),
        Request::permission(peer(3, 1)),
        Request::permission(peer(2, 1)),
    ];
    assert_eq!(
        outcomes.map(|request| scene.refusal(&mut client, request)),
        [None, None, Some(508), None, Some(508), None, Some(508)]
    );
    scene.pass(300);
    assert_eq!(scene.refusal(&mut client, Request::permission(peer(2, 1))), None);
}

#[test]
fn a_call_outlasts_its_credential_its_nonce_and_its_first_lifetime() {
    let mut scene = Scene::new();
    let (mut alice, mut bob, [from, to]) = scene.pair();
    let first_nonce = alice.login.challenge.clone();
    for _ in 0..20 {
        scene.pass(500);
        for (client, peer) in [(&mut alice, to), (&mut bob, from)] {
            scene.call(client, &Request::refresh(600)).unwrap();
            scene.call(client, &Request::channel(CHANNEL, peer)).unwrap();
        }
        assert_eq!(
            scene.relay(&alice, &channel_data(CHANNEL, b"hi")),
            Ok((bob.tuple, Arrival::Channel(CHANNEL, b"hi".into())))
        );
    }
    assert_ne!(alice.login.challenge, first_nonce);
}

#[test]
fn bandwidth_is_limited_for_each_direction_and_for_all() {
    let mut scene = Scene::with(|settings| (settings.max_kbps, settings.max_total_kbps) = (80, Some(200)));
    let ((alice, bob, _), (carol, ..)) = (scene.pair(), scene.pair());
    for _ in 0..2 {
        let mut passed = |client| {
            (0..50).filter(|_| scene.send(client, &channel_data(CHANNEL, &[0; 1000])).is_ok()).count()
        };
        assert_eq!([&alice, &bob, &carol].map(&mut passed), [10, 10, 5]);
        scene.pass(60);
    }
}

#[test]
fn the_longest_payload_is_relayed_in_either_form() {
    let mut scene = Scene::new();
    let (alice, mut bob, [from, to]) = scene.pair();
    assert_eq!(scene.relay(&alice, &send_indication(to, &[1; MAX_PAYLOAD + 1])), Err(Dropped::TooLarge));
    scene.call(&mut bob, &Request::permission(to)).unwrap();
    for (client, arrival) in [
        (&alice, Arrival::Channel(CHANNEL, vec![1; MAX_PAYLOAD])),
        (&bob, Arrival::Data(to, vec![1; MAX_PAYLOAD])),
    ] {
        assert_eq!(
            scene.relay(client, &send_indication(to, &[1; MAX_PAYLOAD])),
            Ok((bob.tuple, arrival)),
            "{from}"
        );
    }
}

#[test]
fn relaying_and_binding_allocate_nothing() {
    let mut scene = Scene::new();
    let (alice, mut bob, [_, to]) = scene.pair();
    scene.call(&mut bob, &Request::permission(to)).unwrap();
    let packets = [
        (&alice, channel_data(CHANNEL, &[0; 1200])),
        (&bob, send_indication(to, b"hi")),
        (&bob, Request::binding().unsigned()),
    ];
    let ([even, odd], now) = (&mut scene.cores, scene.now);
    let mut run = || {
        for (client, packet) in &packets {
            let (own, other) =
                if client.core == 0 { (&mut *even, &mut *odd) } else { (&mut *odd, &mut *even) };
            if let Output::ForCore(_, route, payload) = own.receive(client.tuple, packet, now).unwrap() {
                other.deliver(route, payload, now.monotonic).unwrap();
            }
        }
    };
    // The first run registers the libraries' log statements.
    run();
    assert_eq!(allocation_counter::measure(run).count_total, 0);
}
