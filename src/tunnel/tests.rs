//! A peer's side of a session, with a given clock.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use uuid::Uuid;

use super::link::{Lease, Link, Renewal};
use super::{Event, Identity};
use crate::leases::datagram::{self, Body, Refusal, Reply};
use crate::time::{Monotonic, Now, Timestamp};
use crate::tokens::paseto::{Context, SigningKey};

const SESSION: Uuid = Uuid::from_u128(1);
const START: Now = Now { monotonic: Monotonic(1 << 40), wall: Timestamp(1_800_000_000_000) };

fn relay(number: u8) -> SocketAddr {
    ([203, 0, 113, number], 4000).into()
}

/// It lasts 100 s.
fn lease(number: u8, now: Now) -> Lease {
    let now = now.wall.secs();
    let claims = json!({
        "iss": "", "sub": SESSION, "iat": now, "nbf": now, "exp": now + 100, "jti": "", "relay_id": number.to_string(),
        "relay_endpoint": relay(number), "peers": ["", ""], "allowed_ports": [], "rate_limit": {"soft_mbps": 1, "hard_mbps": 1},
        "nonce": "", "seq_window": 1, "role": "client", "kid": "",
    });
    Lease::parse(SigningKey::from_seed(&[1; 32]).sign(claims.to_string().into(), Context::default())).unwrap()
}

struct Scene {
    link: Link,
    now: Now,
}

impl Scene {
    fn connected() -> Self {
        let mut scene = Self {
            link: Link::new(Arc::new(Identity::from_seed(&[2; 32])), lease(1, START), START),
            now: START,
        };
        assert_eq!(scene.presents(), [relay(1)]);
        scene.accept(1, START);
        assert!(scene.event().is_none());
        scene.hear(1);
        assert!(matches!(scene.event(), Some(Event::Connected { .. })));
        scene
    }

    fn pass(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
    }

    /// Where leases are presented now.
    fn presents(&mut self) -> Vec<SocketAddr> {
        let sent = std::iter::from_fn(|| self.link.poll_transmit(self.now));
        sent.filter(|(_, bytes)| matches!(datagram::parse(bytes), Some((_, Body::Present(Some(_))))))
            .map(|(to, _)| to)
            .collect()
    }

    fn reply(&mut self, number: u8, reply: Reply) {
        self.link.receive(relay(number), reply.write(SESSION, &mut [0; _]), self.now.monotonic);
    }

    fn accept(&mut self, number: u8, leased: Now) {
        let expires_at = Timestamp::from_secs(leased.wall.secs() + 100);
        self.reply(number, Reply::Accepted { expires_at, soft_kbps: 1, hard_kbps: 1 });
    }

    /// Whether a payload through this relay is delivered.
    fn hear(&mut self, number: u8) -> bool {
        self.link.receive(relay(number), &datagram::forward(SESSION, 1, b"x"), self.now.monotonic).is_some()
    }

    fn renewal(&mut self) -> Option<Option<String>> {
        self.link.poll_renewal(self.now.monotonic).map(|Renewal { failed_relay }| failed_relay)
    }

    fn event(&mut self) -> Option<Event> {
        self.link.poll_event(self.now.monotonic)
    }
}

#[test]
fn a_lease_is_renewed_at_four_fifths_of_its_life_and_presented_until_it_is_accepted() {
    let mut scene = Scene::connected();
    for _ in 0..79 {
        scene.pass(1000);
        scene.hear(1);
        assert_eq!((scene.renewal(), scene.presents()), (None, vec![]));
    }
    scene.pass(1001);
    scene.hear(1);
    assert_eq!([scene.renewal(), scene.renewal()], [Some(None), None]);
    let renewed = scene.now;
    scene.link.adopt(lease(1, renewed), renewed);
    for (answered, presents) in [(START, 1), (renewed, 1), (renewed, 0)] {
        assert_eq!(scene.presents().len(), presents);
        scene.accept(1, answered);
        scene.pass(500);
    }
    scene.link.adopt(lease(2, START), scene.now);
    assert!(scene.presents().is_empty() && scene.event().is_none());
}

#[test]
fn a_silent_relay_is_probed_and_then_reported() {
    let mut scene = Scene::connected();
    scene.pass(4999);
    assert_eq!((scene.presents(), scene.renewal()), (vec![relay(1)], None));
    scene.pass(1);
    assert_eq!(scene.renewal(), Some(Some("1".into())));
    assert!(matches!(scene.event(), Some(Event::Silent)));
    scene.link.adopt(lease(2, scene.now), scene.now);
    assert_eq!((scene.presents(), scene.link.send(b"x", scene.now.monotonic).0), (vec![relay(2)], relay(2)));
}

#[test]
fn a_silent_peer_is_not_blamed_on_the_relay() {
    let mut scene = Scene::connected();
    let mut second = || {
        scene.pass(1000);
        scene.accept(1, START);
        scene.renewal()
    };
    assert_eq!([(); 8].map(|()| second()), [None, None, None, None, None, None, None, Some(None)]);
}

#[test]
fn a_planned_move_uses_the_old_relay_until_the_peers_meet_at_the_new() {
    let mut scene = Scene::connected();
    scene.reply(1, Reply::Refused(Refusal::Full));
    assert_eq!(scene.renewal(), Some(Some("1".into())));
    scene.link.adopt(lease(2, START), START);
    scene.accept(2, START);
    assert_eq!(scene.link.send(b"x", START.monotonic).0, relay(1));
    assert_eq!([1, 2, 1, 3].map(|number| scene.hear(number)), [true, true, true, false]);
    assert_eq!(scene.link.send(b"x", START.monotonic).0, relay(2));
    assert!(matches!(scene.event(), Some(Event::Moved { .. })));
}

#[test]
fn an_expired_lease_is_renewed_without_blame() {
    let mut scene = Scene::connected();
    scene.pass(6000);
    scene.reply(1, Reply::Refused(Refusal::OutOfDate));
    assert_eq!(scene.renewal(), Some(None));
}

#[test]
fn a_relay_that_keeps_refusing_the_proof_is_reported_once() {
    let mut scene = Scene::connected();
    let refuse = |scene: &mut Scene| {
        scene.reply(1, Reply::Refused(Refusal::BadLeaseOrProof));
        matches!(scene.event(), Some(Event::Refused))
    };
    assert_eq!([(); 2].map(|()| refuse(&mut scene)), [false, false]);
    scene.accept(1, START);
    assert_eq!([(); 4].map(|()| refuse(&mut scene)), [false, false, true, false]);
}
