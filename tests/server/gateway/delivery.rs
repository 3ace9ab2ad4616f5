//! The conversation log, through each of its three doors.

use serde_json::json;

use super::open_server;
use crate::harness::chat::{Device, Socket, frame};
use crate::harness::{eventually, text};

#[test]
fn sends_in_flight_take_effect_in_order_and_each_is_acked_before_its_echo() {
    let server = open_server(&["gateway.id=gw_1"]);
    let alice = Device::start(&server, "alice");
    alice.rooms(&server, "create", &["bob"]);
    let (mut sender, mut other) = (Socket::subscribed(&server, "alice"), Socket::subscribed(&server, "bob"));
    // One is large enough to be parsed on a worker and stored in a file of its own.
    let env = |seq: u64| if seq == 100 { "é".repeat(1 << 19) } else { format!("\"{seq}\"\n") };
    (1..=300).for_each(|seq| sender.say(&format!("m{seq}"), &env(seq)));
    let (mut acked, mut echoed) = (0, 0);
    while echoed < 300 {
        let frame = sender.next();
        let count = if frame["t"] == "conv.acked" { &mut acked } else { &mut echoed };
        *count += 1;
        assert!(frame["body"]["seq"] == *count && echoed <= acked);
    }
    for seq in 1..=300 {
        let event = json!({"conv_id": "c", "seq": seq, "msg_id": format!("m{seq}"), "env": env(seq), "sender_user_id": "alice", "sender_device_id": "d", "conv_home": "gw_1", "origin_gateway": "gw_1"});
        assert!(other.expect("conv.event") == event);
    }
    sender.say("m7", "a retry");
    let body =
        json!({"conv_id": "c", "msg_id": "m7", "seq": 7, "conv_home": "gw_1", "origin_gateway": "gw_1"});
    assert_eq!(sender.next(), json!({"v": 1, "t": "conv.acked", "id": "m7", "body": body}));
    assert_eq!(
        alice.say(&server, "m8", "a retry").json,
        json!({"status": "ok", "seq": 8, "conv_home": "gw_1", "origin_gateway": "gw_1"})
    );
    sender.settle();
}

#[test]
fn a_subscription_starts_where_it_is_told_or_at_the_cursor_as_it_is_now() {
    let server = open_server(&[]);
    let alice = Device::start(&server, "alice");
    alice.rooms(&server, "create", &[]);
    (1..=5).for_each(|seq| drop(alice.say(&server, &seq.to_string(), "e").expect(200)));
    let mut socket = Socket::start(&server, "alice").0;
    socket.send("conv.ack", json!({"conv_id": "c", "seq": 2}));
    for (mut start, first) in
        [(json!({}), 3), (json!({"after_seq": 3}), 4), (json!({"from_seq": 2, "after_seq": 4}), 2)]
    {
        start["conv_id"] = "c".into();
        socket.send("conv.subscribe", start);
        assert!((first..=5).all(|seq| socket.expect("conv.event")["seq"] == seq));
    }
    alice.say(&server, "6", "e");
    assert_eq!(socket.expect("conv.event")["seq"], 6);
    socket.settle();

    alice.post(&server, "/v1/inbox", frame("conv.ack", json!({"conv_id": "c", "seq": 4}))).expect(200);
    for (query, headers, first) in
        [("", "", 5), ("&after_seq=1", "", 2), ("&from_seq=1", "Last-Event-ID: 3\r\n", 4)]
    {
        let mut stream = alice.events(&server, &format!("conv_id=c{query}"), headers);
        assert_eq!([stream.line(), stream.line()], [format!("id: {first}"), "event: conv.event".into()]);
        assert_eq!(stream.event()["body"]["seq"], first);
    }
}

#[test]
fn removal_ends_a_members_subscriptions_with_one_error() {
    let server = open_server(&["log.access=true"]);
    let (alice, bob) = (Device::start(&server, "alice"), Device::start(&server, "bob"));
    alice.rooms(&server, "create", &["bob"]);
    let ticket = text(&bob.post(&server, "/v1/session/ticket", json!({})).expect(200)["ticket"]);
    server.get("/v1/conversations").bearer(&ticket).send().expect(401);
    let (mut socket, mut stream) = (
        Socket::subscribed(&server, "bob"),
        server.raw(format!("GET /v1/sse?conv_id=c&ticket={ticket} HTTP/1.0\r\n\r\n")),
    );
    alice.say(&server, "before", "e");
    assert!(socket.expect("conv.event")["seq"] == 1 && stream.event()["body"]["seq"] == 1);
    let item = bob.get(&server, "/v1/conversations").json["items"][0].take();
    assert_eq!(
        json!([
            item["conv_id"],
            item["role"],
            item["member_count"],
            item["earliest_seq"],
            item["latest_seq"],
            item["home_gateway"]
        ]),
        json!(["c", "member", 2, 1, 1, "gw_local"])
    );

    alice.rooms(&server, "remove", &["bob"]);
    alice.say(&server, "after", "e");
    let revoked = json!({"code": "forbidden", "message": "membership revoked", "conv_id": "c"});
    assert!(socket.expect("error") == revoked && stream.event()["body"] == revoked && stream.ends());
    socket.settle();
    for refused in [
        bob.say(&server, "m", "e"),
        bob.get(&server, "/v1/sse?conv_id=c"),
        bob.get(&server, "/v1/rooms/members?conv_id=c"),
    ] {
        refused.has(403, "/code", "forbidden");
    }
    assert_eq!(
        alice.get(&server, "/v1/rooms/members?conv_id=%63").json,
        json!({"conv_id": "c", "members": [{"user_id": "alice", "role": "owner"}]})
    );
    server.await_log("GET /v1/sse");
    assert!(!server.log().contains(&ticket));
}

#[test]
fn a_reader_that_pauses_delays_nobody_and_misses_nothing_and_one_that_stops_is_closed() {
    for (send_timeout, is_closed) in [("net.send_timeout_secs=600", false), ("net.send_timeout_secs=1", true)]
    {
        let server =
            open_server(&[send_timeout, "storage.segment_bytes=4194304", "gateway.heartbeat_secs=600"]);
        let alice = Device::start(&server, "alice");
        alice.rooms(&server, "create", &[]);
        let mut slow = Socket::subscribed(&server, "alice");
        slow.settle();
        let env = "e".repeat(200_000);
        // Far more than the kernel's buffers hold.
        (1..=80).for_each(|seq| drop(alice.say(&server, &seq.to_string(), &env).expect(200)));
        if is_closed {
            eventually(|| slow.0.send(tungstenite::Message::Ping("".into())).is_err());
        } else {
            assert!((1..=80).all(|seq| slow.expect("conv.event")["seq"] == seq));
            slow.settle();
        }
    }
}

#[test]
fn what_retention_has_dropped_is_refused_with_the_window_and_leaves_the_disk() {
    let server = open_server(&["gateway.retention_secs=1", "storage.purge_interval_secs=1"]);
    let alice = Device::start(&server, "alice");
    alice.rooms(&server, "create", &[]);
    alice.say(&server, "small", "an-old-envelope").expect(200);
    alice.say(&server, "large", &"an-old-envelope".repeat(30_000)).expect(200);
    eventually(|| alice.get(&server, "/v1/conversations").json["items"][0]["earliest_seq"] == 3);
    eventually(|| server.files_with(b"an-old-envelope").is_empty());
    let refused = alice.get(&server, "/v1/sse?conv_id=c&from_seq=2");
    assert_eq!(
        json!([
            refused.has(410, "/code", "replay_window_exceeded").json["earliest_seq"],
            refused.json["latest_seq"]
        ]),
        json!([3, 2])
    );
    assert_eq!(Socket::subscribed(&server, "alice").expect("error")["earliest_seq"], 3);
}

#[test]
fn a_damaged_envelope_is_an_error_for_its_reader_and_is_never_skipped() {
    let mut server = open_server(&["storage.purge_interval_secs=1"]);
    let alice = Device::start(&server, "alice");
    alice.rooms(&server, "create", &[]);
    for env in ["first", "the-second-envelope", "third"] {
        alice.say(&server, env, env).expect(200);
    }
    let holder = |server: &crate::harness::Server| server.files_with(b"the-second-envelope");
    eventually(|| matches!(&holder(&server)[..], [only] if only.extension().unwrap() == "pack"));
    server.stop();
    let path = holder(&server).remove(0);
    let mut bytes = std::fs::read(&path).unwrap();
    let at = bytes.windows(6).position(|window| window == b"second").unwrap();
    bytes[at] ^= 1;
    std::fs::write(&path, bytes).unwrap();
    crate::cli::fails(server.tool(&["data", "verify"]), "bulk data");
    server.run();
    let mut socket = Socket::subscribed(&server, "alice");
    assert_eq!(
        [socket.expect("conv.event")["env"].take(), socket.expect("error")["code"].take()],
        ["first", "internal_error"]
    );
    socket.send("conv.subscribe", json!({"conv_id": "c", "from_seq": 3}));
    assert_eq!(socket.expect("conv.event")["env"], "third");
}

#[test]
fn a_stream_begins_with_its_head_even_if_its_requests_body_never_comes() {
    let server = open_server(&[]);
    let alice = Device::start(&server, "alice");
    alice.rooms(&server, "create", &[]);
    alice.say(&server, "m", "e").expect(200);
    assert_eq!(alice.events(&server, "conv_id=c", "Content-Length: 1\r\n").event()["body"]["seq"], 1);
}
