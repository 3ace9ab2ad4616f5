//! Routing, links and stored formats, with a given clock and no NATS.

mod roster;

use std::time::Duration;

use bytes::Bytes;

use super::Settings;
use super::error::Fatal;
use super::link::{Address, Link};
use super::log::{Content, Entry, Records};
use super::messages::{Frame, RemoteReply, RemoteRequest};
use super::roster::Roster;
use super::router::{Owner, Router, Step};
use super::sealed::{seal, unseal};
use crate::shard::{PackedCommand, Partition, Protocol, Unavailable};

const LEASE: Duration = Duration::from_secs(5);
const HERE: Partition = Partition(7);

/// A router whose callers are letters. Requests are numbered from 1 as they are asked.
#[derive(Default)]
struct Desk(Router<char>);

impl Desk {
    fn request(&mut self, caller: char) -> &mut Self {
        self.0.request(
            HERE,
            RemoteRequest::Command(PackedCommand {
                protocol: Protocol::Gateway,
                number: 0,
                body: Bytes::new(),
            }),
            LEASE,
            caller,
        );
        self
    }

    /// Gives the partition to the node of this number, for a term of the same.
    fn name(&mut self, node: Option<u64>, members: &[u64]) -> &mut Self {
        let owner = node.map(|node| Owner { node, term: node });
        self.0.follow(|partition| owner.filter(|_| partition == HERE), |node| members.contains(&node));
        self
    }

    fn reply(&mut self, by: u64, id: u64, reply: RemoteReply) -> &mut Self {
        self.0.replied(by, id, reply);
        self
    }

    fn steps(&mut self) -> String {
        let spell = |step| match step {
            Step::Send { id, owner, .. } => format!("{id} to {}", owner.node),
            Step::Attach(_) => "attach".into(),
            Step::Finish(caller, RemoteReply::Refused(why)) => format!("{caller} {why:?}"),
            Step::Finish(caller, _) => format!("{caller} answered"),
        };
        self.0.steps.drain(..).map(spell).collect::<Vec<_>>().join(", ")
    }
}

#[test]
fn questions_keep_their_order_across_a_move() {
    let mut desk = Desk::default();
    assert_eq!(desk.request('a').steps(), "");
    assert_eq!(
        desk.name(Some(10), &[10, 20]).request('b').request('c').steps(),
        "attach, 1 to 10, 2 to 10, 3 to 10"
    );
    assert_eq!(
        desk.reply(10, 2, RemoteReply::Moved).request('d').name(Some(20), &[10, 20]).request('e').steps(),
        ""
    );
    assert_eq!(desk.reply(10, 3, RemoteReply::Moved).reply(20, 1, RemoteReply::Moved).steps(), "");
    assert_eq!(
        desk.reply(10, 1, RemoteReply::Done(Bytes::new())).steps(),
        "a answered, attach, 2 to 20, 3 to 20, 4 to 20, 5 to 20"
    );
}

#[test]
fn a_follow_up_does_not_wait_for_the_command_that_waits_for_it() {
    let mut desk = Desk::default();
    desk.name(Some(10), &[10, 20]).request('a').0.request(
        HERE,
        RemoteRequest::FollowUps(Bytes::new()),
        LEASE,
        'f',
    );
    desk.steps();
    assert_eq!(desk.reply(10, 2, RemoteReply::Moved).name(Some(20), &[10, 20]).steps(), "2 to 20");
}

#[test]
fn a_question_that_may_have_run_is_never_sent_again() {
    let mut desk = Desk::default();
    desk.name(Some(10), &[10, 20]).request('a').steps();
    assert_eq!(desk.name(Some(20), &[20]).request('b').steps(), "a Unknown, attach, 2 to 20");
    desk.name(None, &[20]).request('c').0.expire(LEASE);
    assert_eq!(
        desk.reply(20, 2, RemoteReply::Refused(Unavailable::Full)).steps(),
        "b Unknown, c Unreachable"
    );
}

const FROM: Address = Address { node: 1, thread: 0 };

#[test]
fn a_packet_is_echoed_unless_its_sender_may_be_about_to_be_evicted() {
    let (mut near, mut far) = (Link::<Frame>::new(Duration::ZERO), Link::<Frame>::new(Duration::ZERO));
    let mut round_trip = |secs, is_muted| {
        (near.is_beat_due, far.is_beat_due, far.is_muted) = (true, true, is_muted);
        far.receive(near.packets(FROM, 1, Duration::from_secs(secs)).remove(0), LEASE);
        near.receive(far.packets(FROM, 1, LEASE).remove(0), LEASE);
        near.echoed.as_secs()
    };
    assert_eq!([round_trip(10, false), round_trip(11, true), round_trip(12, false)], [10, 10, 12]);
}

#[test]
fn a_lost_packet_costs_only_its_own_frames_and_both_ends_learn_of_it() {
    let (mut near, mut far) = (Link::new(Duration::ZERO), Link::new(Duration::ZERO));
    let mut send = |id: u64, length: usize| {
        near.outgoing.push(Frame::Reply { id, reply: RemoteReply::Done(vec![id as u8; length].into()) });
        near.packets(FROM, 1, LEASE)
    };
    let (first, mut second, third) = (send(1, 600_000), send(2, 600_000), send(3, 10));
    assert_eq!(first.len(), 3);
    second.remove(1);
    let arrivals: Vec<_> =
        [first, second, third].into_iter().flatten().map(|packet| far.receive(packet, LEASE)).collect();
    let whole = arrivals.iter().flat_map(|arrival| &arrival.frames).map(|frame| match frame {
        Frame::Reply { id, reply: RemoteReply::Done(bytes) } => (*id, bytes.len()),
        _ => panic!("that was not sent"),
    });
    assert_eq!(whole.collect::<Vec<_>>(), [(1, 600_000), (3, 10)]);
    assert_eq!(
        arrivals.iter().map(|arrival| arrival.follows_loss).collect::<Vec<_>>(),
        [false, false, false, false, true, false]
    );

    assert!(far.packets(FROM, 1, LEASE).is_empty());
    let beats = [(); 2].map(|()| {
        far.is_beat_due = true;
        near.receive(far.packets(FROM, 1, LEASE).remove(0), LEASE).follows_loss
    });
    assert_eq!(beats, [true, false]);
}

#[test]
fn any_damage_to_a_stored_value_is_noticed_and_a_later_format_is_named() {
    let sealed = seal(1, &String::from("a value that is stored"));
    assert_eq!(unseal::<String>(1, &sealed).unwrap(), "a value that is stored");
    for at in 0..sealed.len() {
        let mut changed = sealed.to_vec();
        changed[at] ^= 1;
        assert!(
            unseal::<String>(1, &changed).is_err() && unseal::<String>(1, &sealed[..at]).is_err(),
            "{at}"
        );
    }
    assert!(unseal::<String>(1, &[&[2], &sealed[1..]].concat()).unwrap_err().is::<Fatal>());
}

#[test]
fn a_url_with_a_password_is_refused_without_being_quoted() {
    let check = |url: &str| Settings { nats_url: Some(url.into()), ..Settings::default() }.validate();
    assert!(check("nats://10.0.0.1:4222, tls://nats.example").is_ok());
    assert!(["", "http://10.0.0.1", "nats://a,"].into_iter().all(|url| check(url).is_err()));
    assert!(!check("nats://user:hunter2@10.0.0.1").unwrap_err().to_string().contains("hunter2"));
}

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/cluster-1/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn values_of_format_1_are_read() {
    let (roster, stored) =
        (Roster::unseal(&fixture("roster")).unwrap(), |name| Entry::unseal(&fixture(name)).unwrap());
    assert_eq!(
        (roster.members.len(), roster.assigned_to(2).count(), roster.assignments[255].term),
        (2, 128, 2)
    );
    assert!(matches!(stored("fence"), Entry { writer: 9, previous: 0, content: Content::Fence }));
    let Entry { previous: 1, content: Content::Batch(Records::Here(batch)), .. } = stored("batch") else {
        panic!()
    };
    let record = storage::portable::records(4, &batch).next().unwrap().unwrap();
    let data = record.bulk().unwrap().check(record.spot().unwrap().cut(&batch).unwrap()).unwrap();
    assert_eq!((record.partition, record.seq, record.key, &data[..]), (7, 1, &b"key"[..], &b"data"[..]));
    let Entry { content: Content::Checkpoint(checkpoint), .. } = stored("checkpoint") else { panic!() };
    assert_eq!((checkpoint.through, checkpoint.seq, checkpoint.packs), (2, 1, vec![(5, 20)]));
    assert!(matches!(checkpoint.snapshot, Records::Object { id: 6, checksum: [8, ..] }));
}
