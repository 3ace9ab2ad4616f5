//! Authentication, allocations and their quotas.

use stun_types::AddressFamily;
use stun_types::attribute::{AttributeStaticType, AttributeType, RawAttribute, Software};
use turn_types::attribute::{
    EvenPort, Lifetime, RequestedAddressFamily, RequestedTransport, ReservationToken,
};
use turn_types::message::ALLOCATE;

use super::*;
use crate::settings::Seconds;

#[test]
fn binding_gives_the_source_address_and_nothing_else() {
    let mut scene = Scene::new();
    let mut client = scene.client(None);
    let response = scene.call(&mut client, &Request::binding()).unwrap();
    assert_eq!((response.mapped(), response.0.len()), ("198.51.100.1:5000".parse().unwrap(), 32));
}

#[test]
fn a_challenge_is_small_and_stores_nothing() {
    let mut scene = Scene::new();
    let (client, request) = (scene.client(None), Request::allocate().unsigned());
    let response = Response(scene.send(&client, &request).unwrap().1);
    assert_eq!((response.error(), response.0.len()), (Some(401), 68));
    assert!(!response.message().has_attribute(Software::TYPE));
    let memory = allocation_counter::measure(|| {
        for port in 0..50 {
            scene.send(&client.on_port(port), &request).unwrap();
        }
    });
    assert_eq!((memory.bytes_current, scene.rules.allocations.used()), (0, 0));
}

#[test]
fn replies_to_strangers_are_limited_for_each_address_but_not_on_a_stream() {
    let mut scene = Scene::with(|settings| settings.unauthenticated_per_sec = 4);
    let (mut alice, bob, _) = scene.pair();
    scene.pass(1);
    let requests = [Request::binding().unsigned(), Request::allocate().unsigned()];
    let answered =
        (0..10).filter(|&port| scene.send(&alice.on_port(port), &requests[usize::from(port % 2)]).is_ok());
    assert_eq!(answered.count(), 4);
    assert_eq!(scene.send(&alice, &requests[0]), Err(Dropped::Throttled));
    assert!(scene.call(&mut alice, &Request::refresh(600)).is_ok());
    assert!(
        scene.send(&bob, &requests[0]).is_ok()
            && scene.send(&alice.clone().on_stream(), &requests[0]).is_ok()
    );
    scene.pass(1);
    assert!(scene.send(&alice, &requests[0]).is_ok());
}

#[test]
fn a_wrong_altered_or_expired_credential_is_401() {
    let mut scene = Scene::new();
    let good = scene.client(Some("room"));
    let Login { username, password, .. } = good.login.clone();
    for (username, password) in
        [(&username[..], "wrong"), (&username.replace("host", "guest"), &password), ("alice", &password)]
    {
        let mut client = Client { login: Login::new(username, password), ..good.clone() };
        assert_eq!(scene.refusal(&mut client, Request::allocate()), Some(401), "{username}");
    }
    scene.pass(3599);
    assert_eq!(scene.refusal(&mut good.on_port(1), Request::allocate()), None);
    scene.pass(1);
    assert_eq!(scene.refusal(&mut good.on_port(2), Request::allocate()), Some(401));
}

#[test]
fn a_nonce_is_good_only_at_its_address_and_for_its_lifetime() {
    let mut scene = Scene::with(|settings| settings.nonce_ttl_secs = Seconds(10));
    let (alice, bob, _) = scene.pair();
    let refresh = alice.login.sign(&Request::refresh(600));
    let error = |scene: &mut Scene, from| Response(scene.send(from, &refresh).unwrap().1).error();
    scene.pass(10);
    assert_eq!((error(&mut scene, &alice), error(&mut scene, &bob)), (None, Some(438)));
    scene.pass(1);
    assert_eq!(error(&mut scene, &alice), Some(438));
}

#[test]
fn rest_credentials_need_the_secret() {
    let mut scene = Scene::with(|settings| settings.secret = Some("north".to_owned().try_into().unwrap()));
    for (secret, username, refusal) in [
        ("north", "1800000001:alice", None),
        ("north", "1800000001", None),
        ("north", "1800000001:a:b c", None),
        ("north", "1800000000:alice", Some(401)),
        ("south", "1800000001:alice", Some(401)),
    ] {
        let mut client = Client { login: Login::from_secret(secret, username), ..scene.client(None) };
        assert_eq!(scene.refusal(&mut client, Request::allocate()), refusal, "{secret} {username}");
    }
    let issued = scene.client(Some("room")).login;
    assert_eq!(issued.password, Login::from_secret("north", &issued.username).password);
}

#[test]
fn a_rotated_key_vouches_only_for_what_it_had_issued() {
    let mut scene = Scene::new();
    let (mut host, stolen) = (scene.client(Some("room")), scene.keys.load_full());
    scene.key_file.rotate(scene.now.wall);
    scene.pass(120);
    let mut forged = scene.client(None);
    assert!(Arc::ptr_eq(&stolen, &scene.keys.swap(Arc::new((&scene.key_file).into()))));
    assert_eq!(scene.refusal(&mut forged, Request::allocate()), Some(401));
    let mut guest = scene.client(Some("room"));
    scene.connect(&mut host, &mut guest);
    assert!(scene.relay(&host, &channel_data(CHANNEL, b"hi")).is_ok());
}

#[test]
fn a_repeated_allocate_succeeds_again_and_a_second_is_437() {
    let mut scene = Scene::new();
    let (mut client, request) = (scene.client(None), Request::allocate());
    assert_eq!(scene.call(&mut client, &request).unwrap(), scene.call(&mut client, &request).unwrap());
    assert_eq!(scene.refusal(&mut client, Request::allocate()), Some(437));
    assert_eq!(scene.rules.allocations.used(), 1);
}

#[test]
fn a_bad_allocate_gets_its_code() {
    let mut scene = Scene::new();
    let mut client = scene.client(None);
    let raw = |kind, value: &'static [u8]| RawAttribute::new(kind, value);
    for (request, code) in [
        (Request::new(ALLOCATE), 400),
        (Request::new(ALLOCATE).with(RequestedTransport::new(RequestedTransport::TCP)), 442),
        (Request::allocate().with(raw(AttributeType::new(0x7777), b"")), 420),
        (Request::allocate().with(raw(Lifetime::TYPE, b"x")), 400),
        (Request::allocate().with(raw(RequestedAddressFamily::TYPE, &[9, 0, 0, 0])), 440),
        (Request::allocate().with(ReservationToken::new(1)).with(EvenPort::new(false)), 400),
        (Request::allocate().with(ReservationToken::new(0)), 508),
        (Request::refresh(600), 437),
        (Request::new(turn_types::message::CONNECT), 400),
    ] {
        assert_eq!(scene.refusal(&mut client, request), Some(code));
    }
    assert_eq!(scene.rules.allocations.used(), 0);
}

#[test]
fn another_user_cannot_touch_an_allocation() {
    let mut scene = Scene::new();
    let (alice, bob, _) = scene.pair();
    assert_eq!(scene.refusal(&mut Client { login: bob.login, ..alice }, Request::refresh(0)), Some(441));
}

#[test]
fn lifetimes_are_clamped_and_an_allocation_ends_with_its_own() {
    let mut scene = Scene::new();
    let (mut alice, mut bob, _) = scene.pair();
    let granted =
        [1, 99_999, 700].map(|secs| scene.call(&mut alice, &Request::refresh(secs)).unwrap().lifetime());
    assert_eq!(granted, [600, 3600, 700]);
    assert_eq!(scene.call(&mut bob, &Request::refresh(0)).unwrap().lifetime(), 0);
    assert_eq!(scene.relay(&alice, &channel_data(CHANNEL, b"hi")), Err(Dropped::NoPeer));
    scene.pass(699);
    assert!(!scene.cores[alice.core].expire(scene.now.monotonic));
    scene.pass(1);
    assert!(scene.cores[alice.core].expire(scene.now.monotonic));
    assert_eq!(
        (scene.rules.allocations.used(), scene.refusal(&mut alice, Request::refresh(600))),
        (0, Some(437))
    );
}

#[test]
fn a_reserved_port_is_given_once_on_any_core() {
    let mut scene = Scene::new();
    let [mut rtp, mut rtcp, mut thief] = [(); 3].map(|()| scene.client(None));
    let first = scene.call(&mut rtp, &Request::allocate().with(EvenPort::new(true))).unwrap();
    let token = first.message().attribute::<ReservationToken>().unwrap().token();
    let redeem = |token| Request::allocate().with(ReservationToken::new(token));
    assert_eq!(scene.refusal(&mut thief, redeem(token ^ 1 << 40)), Some(508));
    let second = scene.call(&mut rtcp, &redeem(token)).unwrap().relayed();
    assert_eq!(
        (first.relayed().port() % 2, second),
        (0, (first.relayed().ip(), first.relayed().port() + 1).into())
    );
    assert_eq!(scene.refusal(&mut thief, redeem(token)), Some(508));
    scene.call(&mut rtp, &Request::refresh(0)).unwrap();
    scene.call(&mut rtcp, &Request::channel(CHANNEL, second)).unwrap();
    assert_eq!(scene.relay(&rtcp, &channel_data(CHANNEL, b"hi")).unwrap().0, rtcp.tuple);
}

#[test]
fn ipv6_is_relayed_if_it_is_asked_for() {
    let mut scene = Scene::new();
    let [mut v6, mut v4] = [(); 2].map(|()| scene.client(None));
    let request = Request::allocate().with(RequestedAddressFamily::new(AddressFamily::IPV6));
    let (own, other) = (scene.call(&mut v6, &request).unwrap().relayed(), scene.allocate(&mut v4));
    assert!(own.to_string().starts_with("[2001:db8::") && other.to_string().starts_with("192.0.2."));
    assert_eq!(scene.refusal(&mut v6, Request::permission(other)), Some(443));
    scene.call(&mut v6, &Request::permission(own)).unwrap();
    assert_eq!(
        scene.relay(&v6, &send_indication(own, b"hi")),
        Ok((v6.tuple, Arrival::Data(own, b"hi".into())))
    );
}

#[test]
fn quotas_hold_across_cores_and_come_back() {
    let mut scene = Scene::with(|settings| {
        (settings.max_allocations_per_credential, settings.max_allocations_per_address) = (1, 2);
        settings.max_allocations = 3;
    });
    let mut first = scene.client(Some("room"));
    scene.allocate(&mut first);
    // A renewed credential of the same peer has the same quota.
    scene.pass(5);
    let [mut second, mut renewed, third, mut fourth, mut fifth] =
        [None, Some("room"), None, None, None].map(|room| scene.client(room));
    assert_eq!(scene.refusal(&mut renewed, Request::allocate()), Some(486));
    second.tuple = first.on_port(1).tuple;
    scene.allocate(&mut second);
    assert_eq!(
        scene.refusal(&mut Client { login: third.login, ..first.on_port(2) }, Request::allocate()),
        Some(486)
    );
    scene.allocate(&mut fourth);
    assert_eq!(scene.refusal(&mut fifth, Request::allocate()), Some(508));
    scene.cores[first.core].disconnect(first.tuple);
    assert_eq!(scene.refusal(&mut renewed, Request::allocate()), None);
}

#[test]
fn turning_rate_limits_off_lifts_every_rate_and_the_cap_for_each_address() {
    let mut scene = Scene::limited(false, |settings| {
        (settings.max_kbps, settings.max_total_kbps) = (1, Some(1));
        (settings.unauthenticated_per_sec, settings.max_allocations_per_address) = (0, 0);
    });
    let (alice, ..) = scene.pair();
    assert!(scene.relay(&alice, &channel_data(CHANNEL, &[0; 1200])).is_ok());
}
