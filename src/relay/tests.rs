//! A relay's seven rules and its refusals, with a given clock.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value, json};
use uuid::Uuid;

use super::check::{Failure, MasterKeys, check};
use super::state::{Action, Dropped, Rules, Sessions};
use crate::lease::Role::{self, Client, Server};
use crate::leases::datagram::Refusal::{self, BadLeaseOrProof, Full, OutOfDate, RateLimited, WrongRelay};
use crate::leases::datagram::{self, MAX_PAYLOAD, Reply};
use crate::leases::identity::Identity;
use crate::time::{Monotonic, Now, Timestamp};
use crate::tokens::paseto::{Context, SigningKey};

const SESSION: Uuid = Uuid::from_u128(1);
const ALICE: u8 = 1;
const BOB: u8 = 2;
const THIEF: u8 = 9;

fn address(host: u8) -> SocketAddr {
    ([198, 51, 100, host], 5000).into()
}

fn identity(role: Role) -> Identity {
    Identity::from_seed(&[role as u8; 32])
}

struct Scene {
    sessions: Sessions,
    rules: Arc<Rules>,
    master: SigningKey,
    keys: MasterKeys,
    now: Now,
    sequence: u64,
}

impl Scene {
    fn with(max_sessions: usize, max_mbps: Option<u32>) -> Self {
        let (rules, master) = (
            Arc::new(Rules::new(max_sessions, max_mbps, Duration::from_secs(30))),
            SigningKey::from_seed(&[7; 32]),
        );
        let keys = MasterKeys::from_iter([(master.id.clone(), hex::encode(master.public).parse().unwrap())]);
        let now = Now { monotonic: Monotonic(1 << 40), wall: Timestamp::from_secs(1_800_000_000) };
        Self { sessions: Sessions::new(rules.clone()), rules, master, keys, now, sequence: 0 }
    }

    fn new() -> Self {
        Self::with(10, None)
    }

    fn paired(mut self) -> Self {
        self.present(ALICE, Client).unwrap();
        self.present(BOB, Server).unwrap();
        self
    }

    fn pass(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
        while self.sessions.expire(self.now) {}
    }

    /// A lease of 100 s from now, with these claims changed.
    fn lease(&self, role: Role, changes: Value) -> String {
        let now = self.now.wall.secs();
        let mut claims = json!({
            "iss": "wavry-master", "sub": SESSION, "iat": now, "nbf": now, "exp": now + 100, "jti": "", "relay_id": "ours",
            "relay_endpoint": "", "peers": ([Client, Server].map(|role| identity(role).id())), "allowed_ports": [],
            "rate_limit": {"soft_mbps": 1, "hard_mbps": 2}, "nonce": "", "seq_window": 100, "role": role, "kid": self.master.id,
        });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        self.master.sign(claims.to_string().into(), Context::default())
    }

    fn proof(&self, role: Role, lease: &str) -> Vec<u8> {
        datagram::present(SESSION, role, lease, self.now.wall, &identity(role))
    }

    fn offer(&mut self, host: u8, datagram: &[u8]) -> Result<Reply, Refusal> {
        match self.sessions.receive(address(host).into(), datagram, self.now).unwrap() {
            Action::Reply(_, Reply::Refused(refusal)) => Err(refusal),
            Action::Check { session, .. } => {
                let pass = check(datagram, &self.keys, "ours", self.now.wall)?;
                self.sessions.admit(session, address(host).into(), &pass, self.now)
            }
            other => panic!("{other:?}"),
        }
    }

    fn present_with(&mut self, host: u8, role: Role, changes: Value) -> Result<Reply, Refusal> {
        self.offer(host, &self.proof(role, &self.lease(role, changes)))
    }

    fn present(&mut self, host: u8, role: Role) -> Result<Reply, Refusal> {
        self.present_with(host, role, json!({}))
    }

    /// The host that it is forwarded to.
    fn numbered(&mut self, host: u8, sequence: u64, bytes: usize) -> Result<u8, Dropped> {
        match self.sessions.receive(
            address(host).into(),
            &datagram::forward(SESSION, sequence, &vec![0; bytes]),
            self.now,
        )? {
            Action::Forward(to) => Ok((0..=u8::MAX).find(|&host| address(host) == to.remote).unwrap()),
            other => panic!("{other:?}"),
        }
    }

    fn send(&mut self, host: u8, bytes: usize) -> Result<u8, Dropped> {
        self.sequence += 1;
        self.numbered(host, self.sequence, bytes)
    }
}

#[test]
fn rule_1_a_lease_needs_the_masters_signature() {
    let mut scene = Scene::new();
    let kid = scene.master.id.clone();
    scene.master = SigningKey::from_seed(&[8; 32]);
    assert_eq!(scene.present_with(ALICE, Client, json!({"kid": kid})), Err(BadLeaseOrProof));
    let of_another_key = scene.proof(Client, &scene.lease(Client, json!({})));
    assert_eq!(check(&of_another_key, &scene.keys, "ours", scene.now.wall), Err(Failure::UnknownKey));
    assert_eq!(scene.offer(ALICE, &scene.proof(Client, "v4.public.AAAA")), Err(BadLeaseOrProof));
}

#[test]
fn rule_2_an_expired_lease_is_refused_even_in_its_grace() {
    let mut scene = Scene::new();
    let (lease, expires_at) = (scene.lease(Client, json!({})), scene.now.wall + Duration::from_secs(100));
    scene.pass(100_000);
    assert_eq!(
        scene.offer(ALICE, &scene.proof(Client, &lease)),
        Ok(Reply::Accepted { expires_at, soft_kbps: 1000, hard_kbps: 2000 })
    );
    scene.pass(1);
    assert_eq!(scene.offer(ALICE, &scene.proof(Client, &lease)), Err(OutOfDate));
}

#[test]
fn rule_3_a_lease_from_the_future_is_refused() {
    let mut scene = Scene::new();
    let now = scene.now.wall.secs();
    assert_eq!(
        [31, 30].map(|ahead| scene.present_with(ALICE, Client, json!({"nbf": now + ahead})).err()),
        [Some(OutOfDate), None]
    );
}

#[test]
fn rule_4_a_lease_for_another_relay_is_refused() {
    assert_eq!(Scene::new().present_with(ALICE, Client, json!({"relay_id": "theirs"})), Err(WrongRelay));
}

#[test]
fn rule_5_only_the_two_peers_are_forwarded_and_only_once_both_are_there() {
    let mut scene = Scene::new();
    assert_eq!(scene.send(ALICE, 1), Err(Dropped::Stranger));
    scene.present(ALICE, Client).unwrap();
    assert_eq!(scene.send(ALICE, 1), Err(Dropped::Alone));
    scene.present(BOB, Server).unwrap();
    assert_eq!(
        [ALICE, BOB, THIEF].map(|host| scene.send(host, MAX_PAYLOAD)),
        [Ok(BOB), Ok(ALICE), Err(Dropped::Stranger)]
    );
    assert_eq!(scene.send(ALICE, MAX_PAYLOAD + 1), Err(Dropped::Malformed));
}

#[test]
fn rule_6_repeats_and_old_numbers_are_dropped_for_each_sender_and_across_renewals() {
    let mut scene = Scene::new().paired();
    assert_eq!(
        [0, 0, 500, 401, 401, 400].map(|number| scene.numbered(ALICE, number, 1).is_ok()),
        [true, false, true, true, false, false]
    );
    assert_eq!(scene.numbered(BOB, 1, 1), Ok(ALICE));
    scene.pass(1000);
    scene.present(3, Client).unwrap();
    assert_eq!([500, 499].map(|number| scene.numbered(3, number, 1)), [Err(Dropped::Replayed), Ok(BOB)]);
}

#[test]
fn rule_7_each_direction_is_held_to_the_hard_limit_with_a_seconds_burst() {
    let mut scene = Scene::new().paired();
    // These are 1,000 bytes with their headers, so the limits are 125 and 250 a second.
    let passed = |scene: &mut Scene, host| (0..1000).filter(|_| scene.send(host, 972).is_ok()).count();
    scene.pass(10_000);
    assert_eq!([ALICE, BOB].map(|host| passed(&mut scene, host)), [250, 250]);
    assert_eq!(scene.sessions.traffic.bytes_over_soft_limit, 250_000);
    scene.pass(100);
    scene.present(ALICE, Client).unwrap();
    assert_eq!(passed(&mut scene, ALICE), 25);
    let mut small = Scene::with(10, Some(1)).paired();
    assert_eq!([ALICE, BOB].map(|host| passed(&mut small, host)), [125, 0]);
}

#[test]
fn a_stolen_lease_takes_nobodys_place() {
    let mut scene = Scene::new().paired();
    scene.pass(1000);
    let (servers, own, now) =
        (scene.lease(Server, json!({})), scene.lease(Client, json!({})), scene.now.wall);
    for datagram in [
        // The client is given both leases, and has only its own key.
        datagram::present(SESSION, Server, &servers, now, &identity(Client)),
        datagram::present(SESSION, Client, &servers, now, &identity(Client)),
        datagram::present(SESSION, Server, &own, now, &identity(Client)),
        datagram::present(SESSION, Client, &own, now, &Identity::from_seed(&[9; 32])),
        scene.proof(Server, &scene.lease(Server, json!({"sub": Uuid::from_u128(2)}))),
    ] {
        assert_eq!(scene.offer(THIEF, &datagram), Err(BadLeaseOrProof));
    }
    assert_eq!([ALICE, BOB].map(|host| scene.send(host, 1)), [Ok(BOB), Ok(ALICE)]);
}

#[test]
fn a_replayed_proof_is_accepted_only_from_its_own_address() {
    let mut scene = Scene::new();
    let first = scene.proof(Client, &scene.lease(Client, json!({})));
    assert_eq!(
        [ALICE, ALICE, THIEF].map(|host| scene.offer(host, &first).err()),
        [None, None, Some(BadLeaseOrProof)]
    );
    // Not once the lone peer has been forgotten either, nor when the proof has grown old.
    for millis in [30_000, 30_000, 1] {
        scene.pass(millis);
        assert_eq!((scene.rules.sessions.used(), scene.offer(THIEF, &first)), (0, Err(BadLeaseOrProof)));
    }
}

#[test]
fn a_peer_moves_with_a_later_proof_and_cannot_be_moved_back_with_an_earlier() {
    let mut scene = Scene::new().paired();
    let earlier = scene.proof(Client, &scene.lease(Client, json!({})));
    scene.pass(1);
    scene.present(3, Client).unwrap();
    assert_eq!(scene.offer(ALICE, &earlier), Err(BadLeaseOrProof));
    assert_eq!([BOB, 3, ALICE].map(|host| scene.send(host, 1)), [Ok(3), Ok(BOB), Err(Dropped::Stranger)]);
}

#[test]
fn a_proof_must_be_within_a_minute_and_a_lease_no_older_than_the_current() {
    let mut scene = Scene::new();
    let (old, now) = (scene.lease(Client, json!({})), scene.now.wall.0);
    let proofs = [now - 60_001, now + 60_001, now - 60_000]
        .map(|time| datagram::present(SESSION, Client, &old, Timestamp(time), &identity(Client)));
    assert_eq!(
        proofs.map(|proof| scene.offer(ALICE, &proof).err()),
        [Some(BadLeaseOrProof), Some(BadLeaseOrProof), None]
    );
    scene.pass(1000);
    scene.present(ALICE, Client).unwrap();
    assert_eq!(scene.offer(ALICE, &scene.proof(Client, &old)), Err(BadLeaseOrProof));
}

#[test]
fn a_running_session_outlasts_its_leases_by_the_grace_and_needs_both_renewed() {
    let mut scene = Scene::new().paired();
    for millis in [50_000, 50_000, 29_999] {
        scene.pass(millis);
        scene.present(ALICE, Client).unwrap();
        assert_eq!(scene.send(BOB, 0), Ok(ALICE));
    }
    scene.pass(1);
    assert_eq!([ALICE, BOB].map(|host| scene.send(host, 1)), [Err(Dropped::Alone), Err(Dropped::Stranger)]);
    scene.present(BOB, Server).unwrap();
    assert_eq!(scene.send(ALICE, 1), Ok(BOB));
}

#[test]
fn an_idle_session_and_a_lone_peer_are_forgotten() {
    let mut scene = Scene::new().paired();
    for (millis, sessions) in [(59_999, 1), (59_999, 1), (60_000, 0)] {
        scene.pass(millis);
        assert_eq!((scene.send(ALICE, 0).is_ok(), scene.rules.sessions.used()), (sessions == 1, sessions));
    }
    for millis in [20_000, 9_999] {
        scene.present(ALICE, Client).unwrap();
        scene.pass(millis);
    }
    assert_eq!(scene.rules.sessions.used(), 1);
    scene.pass(1);
    assert_eq!(scene.rules.sessions.used(), 0);
}

#[test]
fn a_full_relay_refuses_new_sessions_and_renews_its_own() {
    let mut scene = Scene::with(1, None).paired();
    let other = Uuid::from_u128(2);
    let proof = datagram::present(
        other,
        Client,
        &scene.lease(Client, json!({"sub": other})),
        scene.now.wall,
        &identity(Client),
    );
    assert_eq!((scene.offer(3, &proof), scene.present(ALICE, Client).err()), (Err(Full), None));
    scene.pass(60_000);
    assert!(scene.offer(3, &proof).is_ok());
}

#[test]
fn checks_are_limited_for_each_source_but_a_flood_does_not_stop_a_renewal() {
    let mut scene = Scene::new().paired();
    scene.pass(1000);
    let (junk, beside_alice) = (scene.proof(Client, "junk"), SocketAddr::new(address(ALICE).ip(), 1).into());
    let actions: Vec<_> =
        (0..60).map(|_| scene.sessions.receive(beside_alice, &junk, scene.now).unwrap()).collect();
    assert!(
        actions[..50].iter().all(|action| *action == Action::Check { session: SESSION, is_known: false })
    );
    assert!(
        actions[50..].iter().all(|action| *action == Action::Reply(SESSION, Reply::Refused(RateLimited)))
    );
    assert_eq!(
        [(); 6].map(|()| scene.present(ALICE, Client).err()),
        [None, None, None, None, None, Some(RateLimited)]
    );
}

#[test]
fn a_draining_relay_forwards_tells_its_peers_to_leave_and_takes_no_others() {
    let mut scene = Scene::new().paired();
    scene.sessions.drain(scene.now);
    let keepalive =
        scene.sessions.receive(address(ALICE).into(), &datagram::forward(SESSION, 0, b""), scene.now);
    assert_eq!(
        (keepalive, scene.send(ALICE, 1)),
        (Ok(Action::Reply(SESSION, Reply::Refused(Full))), Ok(BOB))
    );
    scene.pass(5000);
    assert_eq!((scene.rules.sessions.used(), scene.present(ALICE, Client)), (0, Err(Full)));
}

#[test]
fn forwarding_allocates_nothing() {
    let (mut scene, datagram) = (Scene::new().paired(), datagram::forward(SESSION, 1, &[0; 1200]));
    let forward = || assert!(scene.sessions.receive(address(ALICE).into(), &datagram, scene.now).is_ok());
    assert_eq!(allocation_counter::measure(forward).count_total, 0);
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn anything_from_a_stranger_is_dropped_or_refused_in_fewer_bytes(
        kind in prop_oneof![Just(None), prop::sample::select(vec![1u8, 2, 3, 0x10]).prop_map(Some)],
        changes in vec(any::<(prop::sample::Index, u8)>(), 0..3),
        length in prop_oneof![Just(None), (0..120usize).prop_map(Some), (0..3000usize).prop_map(Some)],
    ) {
        let mut scene = Scene::new().paired();
        let mut datagram = scene.proof(Client, &scene.lease(Client, json!({})));
        datagram[2] = kind.unwrap_or(datagram[2]);
        changes.iter().for_each(|(at, byte)| *at.get_mut(&mut datagram) = *byte);
        datagram.resize(length.unwrap_or(datagram.len()), 0);
        if scene.sessions.receive(address(THIEF).into(), &datagram, scene.now).is_ok() {
            let refusal = scene.offer(THIEF, &datagram).unwrap_err();
            prop_assert!(Reply::Refused(refusal).write(SESSION, &mut [0; _]).len() <= datagram.len());
        }
        prop_assert_eq!(scene.send(BOB, 1), Ok(ALICE));
    }
}
