//! PeerJS's protocol, and each fault of the original server's that it must not have.

use serde_json::{Value, json};
use tungstenite::Message;

use crate::harness::chat::Socket;
use crate::harness::{Client, Server, eventually, is_cluster, jwt};

fn start(settings: &[&str]) -> Server {
    Server::start(&[&["peerjs.enabled=true"], settings].concat())
}

fn connect(server: &Client, id: &str, token: &str) -> Socket {
    Socket::connect_to(server, &format!("/peerjs?key=peerjs&id={id}&token={token}&version=1.5.5"))
}

fn open(server: &Client, id: &str) -> Socket {
    let mut socket = connect(server, id, "t");
    assert_eq!(socket.next(), json!({"type": "OPEN"}));
    socket
}

fn offer(dst: &str, payload: impl Into<Value>) -> Value {
    json!({"type": "OFFER", "dst": dst, "payload": payload.into()})
}

/// Asserts that the socket works, and that nothing else has come.
#[track_caller]
fn echo(socket: &mut Socket, id: &str) {
    socket.send_text(offer(id, "echo"));
    assert_eq!(socket.next()["payload"], "echo");
}

#[track_caller]
fn refusal(mut socket: Socket) -> String {
    let (error, close) = (socket.next(), socket.next());
    assert_eq!((&error["type"], close), (&json!("ERROR"), json!({"close": 1000})));
    error["payload"]["msg"].to_string()
}

#[test]
fn it_is_off_until_asked_for_and_follows_a_deployments_path_and_key() {
    assert_eq!(Server::start(&[]).get("/peerjs/id").send().status, 404);
    let server = start(&["peerjs.path=myapp", "peerjs.key=k1"]);
    let [one, other] = [0; 2].map(|_| server.get("/myapp/k1/id?ts=1&version=1.5.5").send().text);
    assert!(one.parse::<uuid::Uuid>().is_ok() && one != other);
    server.get("/myapp/k1/peers").send().is_error(401, "unauthorized");
    server.get("/myapp/k1/id").header("Origin", "https://evil.example").send().is_error(403, "forbidden");
    assert_eq!(Socket::connect_to(&server, "/myapp/peerjs?key=k1&id=a&token=t").next()["type"], "OPEN");
    for (query, cause) in [
        ("key=k1&id=a", "an id, a token and a key"),
        ("key=k1&id=&token=t", "an id, a token and a key"),
        ("id=a&token=t", "an id, a token and a key"),
        ("key=peerjs&id=a&token=t", "not this server's"),
        (&format!("key=k1&id={}&token=t", "a".repeat(257)), "at most 256 bytes"),
    ] {
        assert!(
            refusal(Socket::connect_to(&server, &format!("/myapp/peerjs?{query}"))).contains(cause),
            "{query}"
        );
    }
    let refused = server.tool(&["config", "check", "--set=peerjs.path=/a/{b}"]).output().unwrap();
    assert!(String::from_utf8(refused.stderr).unwrap().contains("peerjs.path must be"));
}

#[test]
fn messages_keep_their_order_and_their_true_sender_and_junk_is_ignored() {
    let server = start(&[]);
    let (mut alice, mut bob) = (open(&server, "alice"), open(&server, "bob"));
    for junk in ["{", "null", "[]", r#"{"type":"HEARTBEAT"}"#, r#"{"type":"OTHER","dst":"bob"}"#] {
        alice.send_text(junk);
    }
    alice.0.send(Message::binary(offer("bob", 0).to_string())).unwrap();
    let kinds = ["OFFER", "ANSWER", "CANDIDATE", "LEAVE", "EXPIRE"].into_iter().cycle().take(500).enumerate();
    let message = |(n, kind), src| json!({"type": kind, "src": src, "dst": "bob", "payload": {"n": n}});
    kinds.clone().for_each(|each| alice.send_text(message(each, "mallory")));
    kinds.for_each(|each| assert_eq!(bob.next(), message(each, "alice")));
    echo(&mut alice, "alice");
}

#[test]
fn the_same_token_takes_the_id_over_and_is_told_so() {
    let server = start(&[]);
    let (mut old, mut new) = (open(&server, "a"), open(&server, "a"));
    assert_eq!(old.next(), json!({"close": 1000}));
    drop(old);
    echo(&mut new, "a");
}

#[test]
fn an_id_is_taken_while_its_holder_answers_and_free_once_it_does_not() {
    let server = start(&[]);
    let (mut holder, mut rival) = (open(&server, "a"), connect(&server, "a", "other"));
    assert!(holder.0.read().unwrap().is_ping());
    holder.0.flush().unwrap();
    assert_eq!(rival.next(), json!({"type": "ID-TAKEN", "payload": {"msg": "ID is taken"}}));
    assert_eq!(rival.next(), json!({"close": 1000}));
    echo(&mut holder, "a");

    let mut heir = connect(&server, "a", "other");
    assert_eq!(heir.next()["type"], "OPEN");
    assert_eq!(holder.next()["close"], 1000);
    echo(&mut heir, "a");
}

#[test]
fn a_close_frees_the_id_and_tells_nobody() {
    let server = start(&[]);
    let (mut alice, mut bob) = (open(&server, "alice"), open(&server, "bob"));
    bob.send_text(offer("alice", 1));
    assert_eq!(alice.next()["src"], "bob");
    drop(bob);
    eventually(|| server.total("peerjs_peers") == 1.0);
    assert_eq!(connect(&server, "bob", "other").next()["type"], "OPEN");
    echo(&mut alice, "alice");
}

#[test]
fn a_hundred_messages_wait_for_an_absent_peer() {
    let server = start(&["peerjs.queue_secs=600"]);
    let mut alice = open(&server, "alice");
    let before = server.total("commands_total");
    alice.send_text(json!({"type": "LEAVE", "dst": "bob"}));
    for n in 0..150 {
        alice.send_text(offer("bob", n));
        echo(&mut alice, "alice");
    }
    alice.send_text(offer("carol", 0));
    assert_eq!(alice.next(), json!({"type": "EXPIRE", "src": "carol", "dst": "alice"}));
    // The echoes have passed through Alice's partition, which says nothing of Bob's.
    eventually(|| server.total("commands_total") >= before + 302.0);
    let mut bob = open(&server, "bob");
    (0..100).for_each(|n| assert_eq!(bob.next()["payload"], n));
    echo(&mut bob, "bob");
}

#[test]
fn a_sender_is_told_once_that_nobody_came() {
    let server = start(&["peerjs.queue_secs=2"]);
    let mut alice = open(&server, "alice");
    (0..3).for_each(|n| alice.send_text(offer("nobody", n)));
    assert_eq!(alice.next(), json!({"type": "EXPIRE", "src": "nobody", "dst": "alice"}));
    echo(&mut alice, "alice");
    assert_eq!(server.total("peerjs_queued_bytes"), 0.0);
}

#[test]
fn pongs_keep_a_tab_without_heartbeats_and_a_silent_one_is_closed() {
    let server = start(&["peerjs.ping_interval_secs=1"]);
    let (_dead, mut hidden) = (open(&server, "dead"), open(&server, "hidden"));
    for _ in 0..6 {
        assert!(hidden.0.read().unwrap().is_ping());
        hidden.0.flush().unwrap();
    }
    echo(&mut hidden, "hidden");
    assert_eq!(server.total("peerjs_peers"), 1.0);
}

#[test]
fn an_oversized_message_and_a_reader_that_stops_cost_only_their_own_sockets() {
    let server = start(&[]);
    let [mut big, mut stopped, mut sender] = ["big", "stopped", "sender"].map(|id| open(&server, id));
    big.send_text(offer("sender", "x".repeat(65_536)));
    assert_eq!(big.next(), json!({"close": 1009}));
    let long = json!({"type": "LEAVE", "dst": "stopped", "payload": "x".repeat(60_000)}).to_string();
    eventually(|| {
        (0..20).for_each(|_| sender.send_text(&long));
        server.total("peerjs_peers") == 1.0
    });
    echo(&mut sender, "sender");
    assert_eq!(server.total("buffered_bytes"), 0.0);
    while stopped.next().get("close").is_none() {}
}

#[test]
fn a_flood_is_paced_and_too_many_connections_are_refused() {
    let server =
        start(&["rate_limits.enabled=true", "peerjs.max_bytes_per_sec=1024", "peerjs.connects_per_min=2"]);
    let (mut flooder, mut other) = (open(&server, "flooder"), open(&server, "other"));
    assert!(refusal(connect(&server, "third", "t")).contains("Too many"));
    (0..2).for_each(|_| flooder.send_text(offer("flooder", "x".repeat(60_000))));
    assert_eq!(flooder.next()["src"], "flooder");
    echo(&mut other, "other");
    // The second message has a minute to wait.
    assert_eq!(server.metric("peerjs_messages_total"), 2.0);
}

#[test]
fn a_full_server_says_so() {
    let server = start(&["peerjs.max_peers=1"]);
    let mut sockets = Vec::new();
    // In a cluster, each node has the cap.
    let error = (0..if is_cluster() { 4 } else { 2 }).find_map(|id| {
        Some(sockets.push_mut(connect(&server, &id.to_string(), "t")).next())
            .filter(|first| first["type"] != "OPEN")
    });
    assert_eq!(error.unwrap()["payload"]["msg"], "The server is at its limit on PeerJS peers");
}

#[test]
fn with_an_issuer_the_token_must_be_its_jwt() {
    let server = start(&["signaling.jwt.hs256_secret=secret", "signaling.enabled=false"]);
    assert!(refusal(connect(&server, "a", &jwt("another"))).contains("The token was not accepted"));
    assert_eq!(connect(&server, "a", &jwt("secret")).next()["type"], "OPEN");
}
