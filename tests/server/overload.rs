//! The caps on connections, and running out of descriptors.

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;

use crate::harness::chat::Socket;
use crate::harness::{Raw, Server, eventually};

const HEALTH: &str = "GET /v1/healthz HTTP/1.1\r\nHost: a\r\n\r\n";
const DECLARED: &str = "POST /rooms HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n";
const UPGRADE: &str = "GET /v1/ws HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\
                       Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";

fn with(request: &str, headers: &str) -> String {
    request.replacen("\r\n", &format!("\r\n{headers}"), 1)
}

/// A connection on which `request` got `status`, after any number of refusals.
fn admitted(server: &Server, request: &str, status: u16) -> Raw {
    let mut found = None;
    eventually(|| found.insert(server.raw(request)).reply().status == status);
    found.unwrap()
}

/// A connection whose request is under way, and stays so until it sends the body `{}`.
pub(crate) fn busy(server: &Server, headers: &str) -> Raw {
    let mut raw = server.raw(with(DECLARED, headers));
    assert_eq!(raw.reply().status, 100);
    raw
}

#[test]
fn past_the_cap_each_protocol_refuses_in_its_own_envelope_and_admitted_work_goes_on() {
    let server = Server::start(&["net.max_connections=2", "net.body_timeout_secs=600"]);
    let mut admitted = [busy(&server, ""), busy(&server, "")];
    for (path, pointer) in [
        ("/rooms/AAAAAAAA", "/error/code"),
        ("/v1/relays", "/error/code"),
        ("/v1/messages", "/error"),
        ("/v1/conversations", "/code"),
        ("/v1/rooms", "/detail"),
    ] {
        let refused = server.get(path).send();
        refused.has(503, pointer, "unavailable");
        assert_eq!([refused.header("retry-after"), refused.header("connection")], ["1", "close"]);
    }
    assert_eq!(server.get("/readyz").send().status, 200);
    assert_eq!(server.metric("connections_max"), 2.0);
    admitted[0].send("{}");
    admitted[0].reply().is_error(400, "bad_username");
    drop(admitted);
    eventually(|| server.get("/v1/healthz").send().status == 200);
}

#[test]
fn a_silent_connection_makes_way_and_a_busy_one_does_not() {
    let server = Server::start(&[
        "cores=1",
        "net.max_connections=2",
        "net.header_timeout_secs=600",
        "net.body_timeout_secs=600",
    ]);
    let (mut working, mut silent) = (busy(&server, ""), server.raw("GET / HT"));
    eventually(|| server.get("/v1/healthz").send().status == 200);
    assert!(silent.ends());
    working.send("{}");
    working.reply().is_error(400, "bad_username");
    assert!(server.metric("connections_shed_total") >= 1.0);
}

#[test]
fn a_stalled_body_makes_way_and_so_does_a_websocket_with_no_session() {
    for (start, status) in [(DECLARED, 100), (UPGRADE, 101)] {
        // The body is late after 3 s. Had it timed out instead, there would be a reply.
        let server = Server::start(&[
            "cores=1",
            "net.max_connections=2",
            "net.body_timeout_secs=30",
            "gateway.auth=open",
            "gateway.heartbeat_secs=600",
        ]);
        let (mut chatting, _) = Socket::start(&server, "alice");
        let mut late = admitted(&server, start, status);
        eventually(|| server.get("/v1/healthz").send().status == 200);
        assert!(late.ends());
        chatting.settle();
    }
}

#[test]
fn a_client_that_does_not_hang_up_after_its_last_reply_makes_way() {
    let server = Server::start(&["cores=1", "net.max_connections=1"]);
    // The server waits for it for only 2 s, which a busy machine can let pass unused.
    eventually(|| {
        let mut lingering = admitted(&server, "GET /v1/healthz HTTP/1.0\r\n\r\n", 200);
        assert!(lingering.ends());
        admitted(&server, HEALTH, 200);
        server.metric("connections_shed_total") >= 1.0
    });
}

#[test]
fn one_to_shed_is_found_however_many_busy_ones_came_after_it() {
    let server = Server::start(&[
        "cores=1",
        "net.max_connections=128",
        "net.header_timeout_secs=600",
        "net.body_timeout_secs=600",
    ]);
    let _silent: Vec<_> = (0..16).map(|_| server.raw("GET / HT")).collect();
    let _working: Vec<_> = (0..112).map(|_| busy(&server, "")).collect();
    std::thread::sleep(std::time::Duration::from_millis(300));
    let _newcomers: Vec<_> = (0..4).map(|_| busy(&server, "")).collect();
    assert!(server.metric("connections_shed_total") >= 4.0);
}

#[test]
fn only_so_many_large_bodies_wait_for_their_turn() {
    let server = Server::start(&[
        "cores=1",
        "rate_limits.enabled=true",
        "net.max_large_bytes=1000000",
        "net.max_buffered_bytes=1000000000",
        "net.body_timeout_secs=600",
    ]);
    let start = format!(
        "POST /v1/messages HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000\r\n\r\n{}",
        " ".repeat(65_536)
    );
    let declare = || server.raw(&start);
    // One has its turn, and a quarter of the queue is one address's.
    let _held: Vec<_> = (0..1 + 256).map(|_| declare()).collect();
    eventually(|| server.metric("large_queued") == 256.0);
    assert_eq!(declare().reply().header("retry-after"), "1");
    assert_eq!(server.metric("large_queued"), 256.0);
}

#[test]
fn an_address_has_a_cap_of_its_own() {
    let server = Server::start(&[
        "rate_limits.enabled=true",
        "net.max_connections_per_address=2",
        "net.body_timeout_secs=600",
    ]);
    let held = [busy(&server, ""), busy(&server, "")];
    // Nobody vouches for this header.
    let refused = server.get("/rooms/AAAAAAAA/public").header("X-Forwarded-For", "192.0.2.1").send();
    assert_eq!(refused.is_error(429, "rate_limited").header("retry-after"), "1");
    drop(held);
    eventually(|| server.get("/v1/healthz").send().status == 200);
}

#[test]
fn behind_a_trusted_proxy_the_cap_counts_each_clients_requests_and_streams() {
    let server = Server::start(&[
        "rate_limits.enabled=true",
        "net.max_connections_per_address=2",
        "net.trusted_proxies=127.0.0.1",
        "net.body_timeout_secs=600",
    ]);
    let from = |ip| server.get("/v1/healthz").header("X-Forwarded-For", ip).send().status;
    let _request = busy(&server, "X-Forwarded-For: 2001:db8::1\r\n");
    let mut socket = server.raw(with(UPGRADE, "X-Forwarded-For: 2001:db8::2\r\n"));
    assert_eq!(socket.reply().status, 101);
    assert_eq!([from("2001:db8::3"), from("2001:db8:1::1"), from("192.0.2.1")], [429, 200, 200]);
    drop(socket);
    eventually(|| from("2001:db8::3") == 200);
}

#[test]
fn rooms_and_waiters_have_caps() {
    let server = Server::start(&["cores=1", "signaling.max_rooms=1", "net.max_waiters=1"]);
    let create = || server.post("/rooms").json(json!({"name": "A"}));
    let room = create().expect(201);
    assert_eq!(create().is_error(503, "unavailable").header("retry-after"), "1");
    let [code, token] = ["code", "ownerToken"].map(|field| room[field].as_str().unwrap());
    let poll = format!(
        "GET /rooms/{code}?wait=25&sinceVersion=99 HTTP/1.1\r\nHost: a\r\nX-Access-Token: {token}\r\n\r\n"
    );
    let _held = server.raw(&poll);
    eventually(|| server.metric("long_polls{core=\"0\"}") == 1.0);
    assert_eq!(server.raw(&poll).reply().is_error(503, "unavailable").header("retry-after"), "1");
}

#[test]
fn running_out_of_descriptors_is_logged_and_passes() {
    let server = Server::start(&["cores=1"]);
    let few = Some(server.descriptors() as u64 + 8);
    prlimit(Pid::from_raw(server.pid() as i32), Resource::Nofile, Rlimit { current: few, maximum: few })
        .unwrap();
    let mut crowd: Vec<_> = (0..40).map(|_| server.raw(HEALTH)).collect();
    server.await_log("cannot accept connections");
    crowd[0].send(HEALTH);
    assert_eq!([crowd[0].reply().status, crowd[0].reply().status], [200, 200]);
    let mut last = crowd.pop().unwrap();
    drop(crowd);
    assert_eq!(last.reply().status, 200);
}

#[test]
fn a_body_counts_while_it_arrives_and_a_short_one_is_always_waited_for() {
    let server = Server::start(&["net.max_buffered_bytes=100000", "net.body_timeout_secs=600"]);
    let begin = |sent| {
        server.raw(format!(
            "POST /rooms HTTP/1.1\r\nHost: a\r\nContent-Length: 60000\r\n\r\n{}",
            " ".repeat(sent)
        ))
    };
    let held = begin(10_000);
    eventually(|| server.metric("buffered_bytes") >= 40_000.0);
    begin(20_000).reply().is_error(503, "unavailable");
    let mut short = busy(&server, "");
    short.send("{}");
    short.reply().is_error(400, "bad_username");
    drop(held);
    eventually(|| server.metric("buffered_bytes") == 0.0);
}

#[test]
fn past_the_cap_on_sessions_a_socket_is_told_to_try_again() {
    let server = Server::start(&["gateway.auth=open", "gateway.max_sessions=1"]);
    Socket::start(&server, "alice");
    let mut socket = Socket::connect(&server);
    socket.send("session.start", json!({"auth_token": "bob", "device_id": "d"}));
    assert_eq!(socket.expect("error")["code"], "unavailable");
    assert_eq!(socket.next(), json!({"close": 1013}));
}

#[test]
fn closing_a_surplus_connection_makes_no_room() {
    let server = Server::start(&["cores=1", "net.max_connections=1", "net.body_timeout_secs=600"]);
    let (_admitted, _surplus) = (busy(&server, ""), server.raw(""));
    std::thread::sleep(std::time::Duration::from_millis(400));
    assert_eq!(server.raw(HEALTH).reply().status, 503);
}

#[test]
fn one_address_gets_only_part_of_the_room_for_bodies() {
    let server = Server::start(&[
        "rate_limits.enabled=true",
        "net.trusted_proxies=127.0.0.1",
        "net.max_buffered_bytes=1600000",
        "net.max_large_bytes=4000000",
        "net.body_timeout_secs=600",
    ]);
    let begin = |from: u8, length: usize, sent: usize| {
        server.raw(format!("POST /v1/messages HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.{from}\r\nContent-Length: {length}\r\n\r\n{}", " ".repeat(sent)))
    };
    let declare = |from, length| begin(from, length, 65_536);
    let _first = declare(1, 1_000_000);
    eventually(|| server.metric("large_bytes") > 0.0);
    let _second = declare(1, 1_000_000);
    eventually(|| server.metric("large_queued") == 1.0);
    assert_eq!((begin(1, 250_000, 200_000).reply().status, server.metric("large_bytes")), (503, 1_000_000.0));
    let chunked = "POST /v1/messages HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n";
    assert_eq!(server.raw(chunked).reply().status, 400);
    // Two addresses can share a part by chance.
    let _others = [2, 3].map(|from| declare(from, 1_000_000));
    eventually(|| server.metric("large_bytes") >= 2_000_000.0);
}
