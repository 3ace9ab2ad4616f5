//! The rules, with a given clock.

use super::settings::Settings;
use super::state::{Publish, Published, Subscribe, Topics, Unsubscribe};
use super::wire::{Request, with_clients};
use crate::shard::Partition;
use crate::shard::rig::Rig;

const HOME: Partition = Partition(1);

fn rig() -> Rig<Topics> {
    let mut rig = Rig::new(|| Topics::new(&Settings { max_subscribers_per_topic: 2, ..Settings::default() }));
    rig.listen(b"room");
    rig
}

fn subscribe(rig: &mut Rig<Topics>, socket: u64) -> bool {
    rig.call(HOME, Subscribe(("room".into(), socket))).unwrap()
}

fn clients(rig: &mut Rig<Topics>) -> u64 {
    rig.call(HOME, Publish { topic: "room".into(), object: r#"{"type":"publish"}"#.into() }).unwrap();
    let event = rig.events.pop().unwrap();
    let Published(text) = event.downcast_ref().unwrap();
    serde_json::from_slice::<serde_json::Value>(text).unwrap()["clients"].as_u64().unwrap()
}

#[test]
fn repeats_count_once_and_a_full_topic_takes_nobody_new() {
    let mut rig = rig();
    assert_eq!([1, 1, 2, 3, 2].map(|socket| subscribe(&mut rig, socket)), [true, true, true, false, true]);
    assert_eq!(clients(&mut rig), 2);
    for socket in [1, 1, 3] {
        rig.call(HOME, Unsubscribe(("room".into(), socket))).unwrap();
    }
    assert_eq!((clients(&mut rig), subscribe(&mut rig, 3), rig.records()), (1, true, 0));
}

#[test]
fn a_subscription_that_is_not_renewed_ends_whatever_the_wall_clock_does() {
    let mut rig = rig();
    assert!(subscribe(&mut rig, 1) && subscribe(&mut rig, 2));
    rig.step_clock(-3600);
    rig.advance_secs(79);
    assert!(subscribe(&mut rig, 2));
    assert_eq!(clients(&mut rig), 2);
    rig.advance_secs(1);
    assert_eq!(clients(&mut rig), 1);
}

#[test]
fn only_strings_name_topics_and_other_fields_are_left_as_they_are() {
    let parse = Request::parse;
    let list =
        format!(r#"{{"type":"subscribe","topics":["a",1,null,["b"],"\u0063","{}"]}}"#, "x".repeat(1025));
    assert_eq!(parse(&list), Some(Request::Subscribe(vec!["a".into(), "c".into()])));
    assert_eq!(parse(r#"{"topics":7,"type":"publish","topic":"a"}"#), Some(Request::Publish("a".into())));
    for ignored in
        [r#"{"type":"subscribe","topics":"a"}"#, r#"{"type":"publish","topic":{}}"#, r#"["ping"]"#, "{"]
    {
        assert_eq!(parse(ignored), None, "{ignored}");
    }
    assert_eq!(with_clients(b" {\"data\": 1.0} \n", 12), r#"{"data": 1.0,"clients":12}"#);
}
