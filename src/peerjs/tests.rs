//! The rules, with a given clock.

use std::sync::Arc;
use std::time::Duration;

use super::settings::Settings;
use super::state::{
    Claim, Content, Delivery, Forward, Identity, Notice, Peers, Release, Renew, Rules, Verdict,
};
use super::wire::Message;
use crate::api::{Client, Limits};
use crate::shard::Unavailable;
use crate::shard::rig::Rig;

const PROBING: Verdict = Verdict::Wait { has_probed: true };

struct World(Rig<Peers>, Arc<Rules>);

fn peer(id: &str, token: u8, socket: u64) -> Identity {
    Identity { id: id.into(), token: [token; 16], socket }
}

fn message(text: &str) -> Content {
    Content::Message(text.to_owned().into())
}

impl World {
    fn with(settings: Settings, is_cluster: bool) -> Self {
        let rules = Arc::new(Rules::new(&settings, is_cluster, &mut Limits::new(true)));
        let shared = rules.clone();
        Self(Rig::new(move || Peers::new(shared.clone())), rules)
    }

    fn new() -> Self {
        Self::with(Settings::default(), false)
    }

    fn claim(&mut self, peer: Identity, has_probed: bool) -> Result<Verdict, Unavailable> {
        self.0.listen(peer.id.as_bytes());
        self.0.call(self.0.place(peer.id.as_bytes()), Claim { peer, has_probed })
    }

    fn open(&mut self, peer: Identity) {
        assert_eq!(self.claim(peer, false), Ok(Verdict::Open));
    }

    fn renew(&mut self, peer: Identity, has_answered: bool) -> bool {
        self.0.call(self.0.place(peer.id.as_bytes()), Renew { peer, has_answered }).unwrap()
    }

    fn release(&mut self, peer: Identity) {
        self.0.call(self.0.place(peer.id.as_bytes()), Release(peer)).unwrap();
    }

    /// Each sender has an address of its own.
    fn send(&mut self, src: &str, dst: &str, text: &str) -> Delivery {
        let queue_for = Some(Client([src.as_bytes()[0]; 16]));
        let forward = Forward { src: src.into(), dst: dst.into(), text: text.to_owned().into(), queue_for };
        self.0.call(self.0.place(dst.as_bytes()), forward).unwrap()
    }

    fn notices(&mut self) -> Vec<(u64, Content)> {
        let read = |notice: &Notice| (notice.socket, notice.content.clone());
        self.0.events.drain(..).map(|event| read(event.downcast_ref().unwrap())).collect()
    }
}

#[test]
fn the_same_token_takes_over_and_the_old_socket_frees_nothing() {
    let mut world = World::new();
    world.open(peer("a", 1, 1));
    world.open(peer("a", 1, 2));
    world.release(peer("a", 1, 1));
    assert!(!world.renew(peer("a", 1, 1), true));
    assert_eq!(world.send("b", "a", "hello"), Delivery::Delivered);
    assert_eq!(world.notices(), [(1, Content::Replaced), (2, message("hello"))]);
    assert_eq!(world.1.peers.used(), 1);
}

#[test]
fn an_id_stays_with_a_holder_that_answers_and_goes_from_one_that_is_silent_for_two_seconds() {
    let mut world = World::new();
    world.open(peer("a", 1, 1));
    assert_eq!(world.claim(peer("a", 2, 2), false), Ok(PROBING));
    assert!(world.renew(peer("a", 1, 1), true));
    assert_eq!(world.claim(peer("a", 2, 2), true), Ok(Verdict::Taken));

    assert_eq!(world.claim(peer("a", 3, 3), false), Ok(PROBING));
    world.0.advance(Duration::from_millis(1999));
    assert!(world.renew(peer("a", 1, 1), false));
    assert_eq!(world.claim(peer("a", 3, 3), true), Ok(PROBING));
    world.0.advance(Duration::from_millis(1));
    assert_eq!(world.claim(peer("a", 3, 3), true), Ok(Verdict::Open));
    assert_eq!(world.notices(), [(1, Content::Probe), (1, Content::Probe), (1, Content::Replaced)]);
}

#[test]
fn a_holder_that_listens_again_gets_what_was_queued_meanwhile() {
    let mut world = World::new();
    assert!(world.renew(peer("a", 1, 1), true));
    assert_eq!(world.send("b", "a", "offer"), Delivery::Queued);
    world.0.listen(b"a");
    assert!(world.renew(peer("a", 1, 1), true));
    assert_eq!(world.notices(), [(1, message("offer"))]);
}

#[test]
fn queued_messages_arrive_in_their_order_and_nobody_is_told_of_expiry() {
    let mut world = World::new();
    world.open(peer("a", 1, 1));
    let sent = [("a", "1"), ("b", "2"), ("a", "3"), ("c", "4")];
    assert!(sent.iter().all(|(src, text)| world.send(src, "late", text) == Delivery::Queued));
    world.0.advance(Duration::from_millis(4999));
    world.open(peer("late", 1, 9));
    world.0.advance_secs(10);
    assert_eq!(world.notices(), sent.map(|(_, text)| (9, message(text))));
    assert_eq!(world.1.queued.used(), 0);
}

#[test]
fn each_sender_gets_one_expire_after_five_seconds_whatever_the_wall_clock_does() {
    let mut world = World::new();
    for (id, socket) in [("a", 1), ("b", 2)] {
        world.open(peer(id, 1, socket));
        (0..3).for_each(|_| _ = world.send(id, "nobody", "offer"));
        world.0.advance_secs(1);
    }
    world.0.step_clock(-3600);
    world.0.advance_secs(3);
    assert_eq!(world.notices(), [(1, message(r#"{"type":"EXPIRE","src":"nobody","dst":"a"}"#))]);
    world.0.advance_secs(1);
    assert_eq!(world.notices(), [(2, message(r#"{"type":"EXPIRE","src":"nobody","dst":"b"}"#))]);
    world.open(peer("nobody", 1, 3));
    assert_eq!((world.notices(), world.1.queued.used(), world.0.records()), (vec![], 0, 0));
}

#[test]
fn an_address_that_fills_its_share_of_the_queues_leaves_room_for_others() {
    let mut world = World::with(Settings { max_queued_bytes: 40_000, ..Settings::default() }, false);
    let text = "x".repeat(2000);
    let last = (0..100).map(|_| world.send("greedy", "nobody", &text)).last();
    assert_eq!(last, Some(Delivery::Dropped { will_expire: true }));
    assert_eq!(world.send("greedy", "another", &text), Delivery::Dropped { will_expire: false });
    assert!(world.1.queued.used() <= 10_000);
    assert_eq!(world.send("modest", "nobody", &text), Delivery::Queued);
}

#[test]
fn a_full_server_takes_no_new_id_until_one_is_released_or_not_renewed() {
    let mut world = World::with(Settings { max_peers: 2, ..Settings::default() }, false);
    world.open(peer("a", 1, 1));
    world.open(peer("b", 1, 2));
    assert_eq!(world.claim(peer("c", 1, 3), false), Err(Unavailable::AtCap("PeerJS peers")));
    world.open(peer("b", 1, 4));
    world.0.advance_secs(79);
    assert!(world.renew(peer("a", 1, 1), true));
    world.0.advance_secs(1);
    assert_eq!(world.1.peers.used(), 1);
    world.release(peer("a", 1, 1));
    assert_eq!(world.1.peers.used(), 0);
}

#[test]
fn a_partition_that_has_moved_keeps_its_ids_for_their_holders() {
    let mut world = World::with(Settings::default(), true);
    assert_eq!(world.send("b", "a", "meanwhile"), Delivery::Queued);
    world.0.start();
    assert_eq!(world.claim(peer("a", 2, 2), false), Ok(Verdict::Wait { has_probed: false }));
    assert!(world.renew(peer("a", 1, 1), true));
    assert_eq!(world.notices(), [(1, message("meanwhile"))]);
}

#[test]
fn a_payload_is_copied_as_it_was_written_and_the_sender_cannot_be_forged() {
    let forwarded = |text: &str| Message::parse(text, "a\"").map(|message| message.render());
    assert_eq!(
        forwarded(
            r#" {"src":"forged","payload":{"n": 1e400,"s":"\ud800"},"dst":"\u0062","x":[],"type":"OFFER"}"#
        )
        .unwrap(),
        r#"{"type":"OFFER","src":"a\"","dst":"b","payload":{"n": 1e400,"s":"\ud800"}}"#
    );
    for ignored in [
        r#"{"type":"HEARTBEAT"}"#,
        r#"{"type":"OPEN","dst":"b"}"#,
        r#"{"type":"LEAVE"}"#,
        r#"{"type":"OFFER","dst":7}"#,
        r#"{"type":"OFFER","dst":"b","payload":{]}"#,
        r#"["OFFER","b",null]"#,
        "null",
    ] {
        assert_eq!(forwarded(ignored), None, "{ignored}");
    }
}
