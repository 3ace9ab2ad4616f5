//! HTTP itself, on the completion adapter.

use std::io::Write;
use std::net::Shutdown;

use serde_json::json;

use crate::harness::{Server, eventually, in_parallel};
use crate::signaling::Room;

const HEALTH: &str = "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n";
const CREATE: &str = "POST /rooms HTTP/1.1\r\nHost: a\r\n";

#[test]
fn pipelined_requests_are_answered_in_order_across_cores() {
    let server = Server::start(&[]);
    let codes: Vec<_> = (0..20).map(|number| Room::named(&server, &number.to_string()).code).collect();
    let requests: String = codes
        .iter()
        .cycle()
        .take(600)
        .map(|code| format!("GET /rooms/{code}/public HTTP/1.1\r\nHost: a\r\n\r\n"))
        .collect();
    let mut connection = server.raw(requests);
    for number in 0..600 {
        assert_eq!(connection.reply().json["hostUserName"], (number % 20).to_string());
    }
}

#[test]
fn a_request_that_trickles_in_past_the_timer_loses_no_byte() {
    let server = Server::start(&["net.send_timeout_secs=1"]);
    let mut connection = server.raw("");
    for byte in format!("{CREATE}Content-Length: 12\r\n\r\n{{\"name\":\"A\"}}").bytes() {
        connection.send([byte]);
        std::thread::sleep(std::time::Duration::from_millis(35));
    }
    connection.reply().expect(201);
}

#[test]
fn chunked_bodies_are_read_and_bounded() {
    let server = Server::start(&[]);
    let mut connection = server.raw(format!(
        "{CREATE}Transfer-Encoding: chunked\r\n\r\n5\r\n{{\"nam\r\n7\r\ne\":\"A\"}}\r\n0\r\n\r\n"
    ));
    connection.reply().expect(201);
    connection.send(format!(
        "{CREATE}Transfer-Encoding: chunked\r\n\r\n{}0\r\n\r\n",
        format!("1000\r\n{}\r\n", " ".repeat(4096)).repeat(17)
    ));
    connection.reply().is_error(413, "body_too_large");
}

#[test]
fn continue_is_sent_only_for_a_body_that_is_wanted() {
    let server = Server::start(&[]);
    let mut connection = server.raw(format!("{CREATE}Expect: 100-continue\r\nContent-Length: 12\r\n\r\n"));
    connection.reply().expect(100);
    connection.send(r#"{"name":"A"}"#);
    connection.reply().expect(201);
    connection.send(format!("{CREATE}Expect: 100-continue\r\nContent-Length: 70000\r\n\r\n"));
    connection.reply().is_error(413, "body_too_large");
}

#[test]
fn a_client_that_sends_a_huge_body_anyway_still_reads_its_refusal() {
    Server::start(&[]).post("/rooms").bytes(vec![b' '; 8 << 20]).is_error(413, "body_too_large");
}

#[test]
fn http_1_0_and_half_closed_clients_are_answered() {
    let server = Server::start(&[]);
    for code in (0..8).map(|_| Room::new(&server).code) {
        let mut connection = server.raw(format!("GET /rooms/{code}/public HTTP/1.0\r\n\r\n"));
        connection.0.get_ref().shutdown(Shutdown::Write).unwrap();
        connection.reply().expect(200);
        assert!(connection.ends());
    }
}

#[test]
fn what_is_not_http_ends_only_its_own_connection() {
    let server = Server::start(&[]);
    let mut bystander = server.raw(HEALTH);
    assert_eq!(server.raw("\x16\x03\x01 nonsense\r\n\r\n").reply().status, 400);
    assert_eq!(
        server.raw(format!("GET / HTTP/1.1\r\nHost: a\r\nX: {}\r\n\r\n", "a".repeat(40_000))).reply().status,
        431
    );
    bystander.send(HEALTH);
    assert_eq!([bystander.reply().text, bystander.reply().text], ["ok", "ok"]);
}

#[test]
fn slow_heads_slow_bodies_and_idle_connections_time_out() {
    let server =
        Server::start(&["net.header_timeout_secs=1", "net.body_timeout_secs=1", "net.idle_timeout_secs=1"]);
    let [mut silent, mut head, mut body, mut idle] =
        ["", CREATE, &format!("{CREATE}Content-Length: 12\r\n\r\n{{"), HEALTH].map(|bytes| server.raw(bytes));
    body.reply().is_error(408, "request_timeout");
    idle.reply().expect(200);
    assert!(silent.ends() && head.ends() && body.ends() && idle.ends());
}

#[test]
fn a_client_that_never_reads_is_dropped() {
    let server = Server::start(&["net.send_timeout_secs=1"]);
    let mut deaf = server.raw("");
    let requests = "GET /switchboard.js HTTP/1.1\r\nHost: a\r\n\r\n".repeat(500);
    eventually(|| deaf.0.get_mut().write_all(requests.as_bytes()).is_err());
}

#[test]
fn a_client_that_never_pauses_starves_nobody() {
    let server = Server::start(&["cores=1"]);
    let hog = server.raw("").0.into_inner();
    in_parallel(3, |role| match role {
        0 => while (&hog).write_all(HEALTH.repeat(200).as_bytes()).is_ok() {},
        1 => drop(std::io::copy(&mut &hog, &mut std::io::sink())),
        _ => {
            let users =
                (0..5).filter_map(|_| crate::harness::wavry::Identity::new().try_register(&server)).count();
            hog.shutdown(Shutdown::Both).unwrap();
            assert_eq!(users, 5);
        }
    });
}

#[test]
fn closed_connections_leave_no_descriptor_behind() {
    let server = Server::start(&[]);
    let before = server.descriptors();
    let held: Vec<_> = (0..200).map(|number| server.raw(&HEALTH[..number % (HEALTH.len() + 1)])).collect();
    eventually(|| server.descriptors() >= before + 190);
    drop(held);
    eventually(|| server.descriptors() <= before);
}

#[test]
fn every_route_fails_in_its_own_envelope() {
    let server = Server::start(&[]);
    let wrong_method = server.delete("/rooms").send();
    assert_eq!(wrong_method.is_error(405, "method_not_allowed").header("allow"), "POST, OPTIONS");
    assert_eq!(wrong_method.json["error"]["retryable"], false);
    assert_eq!(
        server.get("/rooms/A/nothing").send().is_error(404, "not_found").json["error"]["retryable"],
        false
    );
    for reply in [server.get("/v1/connect").send(), server.get("/v1/leases/nothing").send()] {
        assert!(reply.json["meta"]["request_id"].is_string() && reply.json["error"]["details"] == json!({}));
    }
    server.get("/nothing").send().is_error(404, "not_found");
    assert_eq!(server.call("HEAD", "/healthz").send().header("content-length"), "2");
}

#[test]
fn bad_json_gets_each_protocols_own_error() {
    let server = Server::start(&[]);
    let deep = format!("{{\"a\":{}{}}}", "[".repeat(30_000), "]".repeat(30_000));
    for body in [
        &b""[..],
        b"[]",
        b"{\"name\":",
        b"\xff\xfe",
        br#"{"name":"\ud800"}"#,
        deep.as_bytes(),
        &[b'['; 60_000],
    ] {
        server.post("/rooms").bytes(body).is_error(400, "bad_json");
        server.post("/v1/auth/login").bytes(body).is_error(400, "invalid_request");
    }
    server.post("/v1/auth/login").bytes([b' '; 65_537]).is_error(413, "invalid_request");
}

#[test]
fn a_refusal_before_the_body_keeps_the_connection_or_says_that_it_does_not() {
    let server = Server::start(&[]);
    let mut raw = server.raw("POST /v1/connect HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n{}");
    assert_eq!(raw.reply().is_error(401, "unauthorized").header("connection"), "");
    raw.send("POST /v1/connect HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n");
    assert_eq!(raw.reply().is_error(401, "unauthorized").header("connection"), "close");
    assert!(raw.ends());
}

#[test]
fn a_large_chunked_body_arrives_whole() {
    let server = Server::start(&["gateway.auth=open"]);
    let body = format!(r#"{{"auth_token":"a",{}"device_id":"d"}}"#, " ".repeat(600_000));
    let head = "POST /v1/session/start HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";
    server.raw(format!("{head}{:x}\r\n{body}\r\n0\r\n\r\n", body.len())).reply().has(200, "/user_id", "a");
}

#[test]
fn a_drain_finishes_a_first_request_whose_head_has_begun() {
    let mut server = Server::start(&["cores=1"]);
    let mut begun = server.raw("GET /v1/healthz HT");
    // The one core has read that by the time that it answers these.
    (0..2).for_each(|_| assert_eq!(server.get("/readyz").send().status, 200));
    server.signal(rustix::process::Signal::TERM);
    eventually(|| server.get("/readyz").send().status == 503);
    begun.send("TP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(begun.reply().status, 200);
    assert!(server.wait().success());
}

#[test]
fn a_drain_closes_a_connection_that_never_asks_anything() {
    let mut server = Server::start(&["cores=1", "net.header_timeout_secs=600", "net.drain_timeout_secs=600"]);
    let mut silent = server.raw("");
    // The one core has accepted that by the time that it answers this.
    assert_eq!(server.get("/readyz").send().status, 200);
    server.signal(rustix::process::Signal::TERM);
    assert!(silent.ends());
    assert!(server.wait().success());
}

#[test]
fn a_head_that_is_cut_after_a_pipelined_request_is_not_lost() {
    let server = Server::start(&[]);
    let mut raw = server.raw("GET /healthz HTTP/1.1\r\nHost: a\r\n\r\nGET /rea");
    assert_eq!(raw.reply().text, "ok");
    raw.send("dyz HTTP/1.1\r\nHost: a\r\n\r\n\r\n");
    assert_eq!(raw.reply().text, "ready");
    raw.send("GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(raw.reply().text, "ok");
}

#[test]
fn the_rest_of_an_unwanted_body_is_never_taken_for_a_request() {
    let server = Server::start(&[]);
    let mut raw = server.raw("POST /nowhere HTTP/1.1\r\nHost: a\r\nContent-Length: 34\r\n\r\n");
    assert_eq!(raw.reply().header("connection"), "close");
    raw.send("GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n");
    assert!(raw.ends());
}

#[test]
fn an_http_1_0_connection_that_will_close_says_only_that() {
    let server = Server::start(&[]);
    let mut connection =
        server.raw("POST /nope HTTP/1.0\r\nConnection: keep-alive\r\nContent-Length: 20000\r\n\r\n");
    assert_eq!(connection.reply().header("connection"), "close");
    assert!(connection.ends());
}

#[test]
fn a_stray_line_break_leaves_a_connection_idle() {
    let server = Server::start(&["net.header_timeout_secs=2"]);
    let mut idle = server.raw(HEALTH);
    idle.reply().expect(200);
    idle.send("\r\n");
    // Each lasts as long as a head may.
    assert!((0..2).all(|_| server.raw("G").ends()));
    idle.send(HEALTH);
    idle.reply().expect(200);
}

#[test]
fn a_missing_or_doubled_host_is_refused_in_the_routes_envelope() {
    let server = Server::start(&[]);
    for headers in ["", "Host: a\r\nhost: a\r\n", "Upgrade: x\r\n", "Host: a\r\nHost: b\r\nUpgrade: x\r\n"] {
        let reply = server.raw(format!("GET /rooms/A HTTP/1.1\r\n{headers}\r\n")).reply();
        assert_eq!(reply.is_error(400, "invalid_request").json["error"]["retryable"], false);
    }
    assert_eq!(server.raw("GET /healthz HTTP/1.0\r\nHost: a\r\nHost: a\r\n\r\n").reply().status, 400);
}

#[test]
fn every_401_says_how_to_authenticate() {
    let server =
        Server::start(&["parley.auth=signed", "signaling.jwt.hs256_secret=0123456789abcdef0123456789abcdef"]);
    for (reply, scheme) in [
        (server.get("/metrics").send(), "Bearer"),
        (server.post("/rooms").json(json!({"name": "A"})), "Bearer"),
        (server.get("/v1/sessions").send(), "Bearer"),
        (server.get("/v1/sse").send(), "Bearer"),
        (server.get("/v1/metrics").send(), "Bearer"),
        (server.delete("/v1/circle/did:buds:a").send(), "Signature"),
        (server.get("/v1/rooms").header("x-agent-pubkey", &"ab".repeat(32)).send(), "Signature"),
    ] {
        assert_eq!((reply.status, reply.header("www-authenticate")), (401, scheme), "{}", reply.text);
    }
}

#[test]
fn a_websocket_handshake_is_checked_as_rfc_6455_says() {
    const KEY: &str = "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n";
    let server = Server::start(&[]);
    let upgrade = |http: &str, version: &str, key: &str| {
        let headers = format!(
            "Host: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: {version}\r\n"
        );
        server.raw(format!("GET /v1/ws HTTP/{http}\r\n{headers}{key}\r\n")).reply()
    };
    assert_eq!(upgrade("1.1", "13", KEY).header("sec-websocket-accept"), "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
    assert_eq!(
        upgrade("1.1", "8", KEY).has(426, "/code", "invalid_request").header("sec-websocket-version"),
        "13"
    );
    for key in ["", "Sec-WebSocket-Key: c2hvcnQ=\r\n", &KEY.replace('G', "!"), &KEY.repeat(2)] {
        upgrade("1.1", "13", key).has(400, "/code", "invalid_request");
    }
    upgrade("1.0", "13", KEY).has(400, "/code", "invalid_request");
}

#[test]
fn a_long_poll_with_a_long_head_is_answered_with_its_cors_headers_and_the_connection_goes_on() {
    let server = Server::start(&["net.allowed_origins=https://game.example"]);
    let room = server.post("/rooms").json(json!({"name": "A"})).expect(201);
    let (code, token) = (room["code"].as_str().unwrap(), room["ownerToken"].as_str().unwrap());
    let headers = format!(
        "Origin: https://game.example\r\nCookie: {}\r\nIf-None-Match: \"7\", W/\"1\"",
        "a".repeat(20_000)
    );
    let mut poll = server.raw(format!(
        "GET /rooms/{code}?wait=0.05 HTTP/1.1\r\nHost: a\r\nX-Access-Token: {token}\r\n{headers}\r\n\r\n"
    ));
    let reply = poll.reply();
    assert_eq!((reply.status, reply.header("access-control-allow-origin")), (304, "https://game.example"));
    poll.send(HEALTH);
    assert_eq!(poll.reply().text, "ok");
}
