//! y-webrtc's protocol, and each fault of the original server's that it must not have.

use serde_json::{Value, json};

use crate::harness::chat::Socket;
use crate::harness::{Client, Server, eventually, is_cluster, jwt};

fn start(settings: &[&str]) -> Server {
    Server::start(&[&["y_webrtc.enabled=true"], settings].concat())
}

/// Asserts that all frames so far have taken effect, and that nothing has come.
#[track_caller]
fn settle(socket: &mut Socket) {
    socket.send_text(json!({"type": "ping"}));
    assert_eq!(socket.next(), json!({"type": "pong"}));
}

fn join(server: &Client, topics: &[&str]) -> Socket {
    let mut socket = Socket::connect_to(server, "/y-webrtc");
    socket.send_text(json!({"type": "subscribe", "topics": topics}));
    settle(&mut socket);
    socket
}

fn publish(topic: &str, data: impl Into<Value>) -> Value {
    json!({"type": "publish", "topic": topic, "data": data.into()})
}

fn upgrade_status(server: &Client, query: &str) -> u16 {
    let headers = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
                   Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";
    server.raw(format!("GET /y-webrtc{query} HTTP/1.1\r\nHost: x\r\n{headers}\r\n\r\n")).reply().status
}

#[test]
fn it_is_off_until_asked_for_and_answers_a_plain_get() {
    assert_eq!(Server::start(&[]).get("/y-webrtc").send().status, 404);
    assert_eq!(start(&[]).get("/y-webrtc").send().status, 200);
}

#[test]
fn every_subscriber_gets_the_whole_object_with_their_number() {
    let server = start(&[]);
    let mut sockets = [join(&server, &["a", "a"]), join(&server, &["a", "b"]), join(&server, &["b"])];
    sockets[0].send_text(json!({"type": "subscribe", "topics": ["a"]}));
    sockets[0]
        .send_text(json!({"clients": 9, "type": "publish", "topic": "a", "data": "sealed", "more": [1]}));
    for socket in &mut sockets[..2] {
        assert_eq!(
            socket.next(),
            json!({"type": "publish", "topic": "a", "data": "sealed", "more": [1], "clients": 2})
        );
    }
    sockets[1].send_text(json!({"type": "unsubscribe", "topics": ["a", "never"]}));
    sockets[1].send_text(publish("a", 1));
    assert_eq!(sockets[0].next()["clients"], 1);
    sockets.iter_mut().for_each(settle);
    drop(sockets);
    eventually(|| server.total("y_webrtc_topics") + server.total("y_webrtc_subscriptions") == 0.0);
}

#[test]
fn a_subscription_is_in_force_before_the_next_publish_on_any_topic() {
    let server = start(&[]);
    let mut greeter = join(&server, &["lobby"]);
    for number in 0..100 {
        let (mut newcomer, own) = (Socket::connect_to(&server, "/y-webrtc"), format!("topic-{number}"));
        newcomer.send_text(json!({"type": "subscribe", "topics": [own]}));
        newcomer.send_text(publish("lobby", &own[..]));
        assert_eq!(greeter.next()["data"], own);
        greeter.send_text(publish(&own, "welcome"));
        assert_eq!(newcomer.next()["data"], "welcome");
    }
}

#[test]
fn junk_is_ignored() {
    let server = start(&[]);
    let mut socket = join(&server, &["a"]);
    for junk in
        ["{", "null", "7", r#"{"type":"subscribe","topics":7}"#, r#"{"type":"publish"}"#, r#"{"type":"x"}"#]
    {
        socket.send_text(junk);
    }
    socket.send_text(format!(r#"{{"type":"publish","topic":"a","data":{}"#, "[".repeat(60_000)));
    settle(&mut socket);
}

#[test]
fn subscriptions_over_a_cap_are_ignored_and_counted() {
    let server = start(&["y_webrtc.max_subscribers_per_topic=1"]);
    let names: Vec<_> = (0..300).map(|number| number.to_string()).collect();
    let mut greedy = join(&server, &names.iter().map(String::as_str).collect::<Vec<_>>());
    let mut late = join(&server, &["255"]);
    late.send_text(publish("256", 0));
    late.send_text(publish("255", 1));
    assert_eq!(greedy.next()["data"], 1);
    [late, greedy].iter_mut().for_each(settle);
    assert_eq!(server.total("y_webrtc_refused_subscriptions_total"), 45.0);
}

#[test]
fn an_oversized_message_and_a_reader_that_stops_cost_only_their_own_sockets() {
    let server = start(&[]);
    let [mut big, _stopped, mut reader] = [0; 3].map(|_| join(&server, &["a"]));
    big.send_text(publish("a", "x".repeat(65_536)));
    assert_eq!(big.next(), json!({"close": 1009}));
    let long = publish("a", "x".repeat(60_000)).to_string();
    let mut is_alone = |text: &str| {
        reader.send_text(text);
        reader.next()["clients"] == 1
    };
    if !(0..2000).any(|_| is_alone(&long)) {
        assert!(is_cluster(), "only another node can be so far behind the publisher's");
        eventually(|| is_alone(&publish("a", "").to_string()));
    }
    assert_eq!(server.total("buffered_bytes"), 0.0);
}

#[test]
fn refusals_come_before_the_upgrade() {
    let settings =
        ["signaling.jwt.hs256_secret=secret", "rate_limits.enabled=true", "y_webrtc.connects_per_min=3"];
    let (server, good) = (start(&settings), format!("?token={}", jwt("secret")));
    let statuses =
        ["", &format!("?token={}", jwt("another")), &good, &good].map(|query| upgrade_status(&server, query));
    assert_eq!(statuses, [401, 401, 101, 429]);
}
