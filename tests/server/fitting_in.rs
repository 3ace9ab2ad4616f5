//! What browsers, proxies and the tools around a server send it and expect of it.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::harness::{Client, Server, eventually, is_cluster, metric, text};

#[test]
fn the_first_page_says_what_is_on_and_its_links_work() {
    for has_demo in [true, false] {
        let server = Server::start(&[&format!("signaling.enabled={has_demo}")]);
        let page = server.get("/").send().text;
        let signaling = page.split("<li>").find(|item| item.contains("<b>Signaling")).unwrap();
        assert_eq!((signaling.contains(">On<"), page.contains(r#"href="demo""#)), (has_demo, has_demo));
        for link in page.split(r#"href=""#).skip(1).map(|rest| rest.split('"').next().unwrap()) {
            assert!(link == "data:," || server.get(&format!("/{link}")).send().status == 200, "{link}");
        }
        let moved = server.raw("GET /admin/ HTTP/1.1\r\nHost: h\r\n\r\n").reply();
        assert_eq!((moved.status, moved.header("location")), (308, "../admin"));
        let status = server.raw("GET /demo/ HTTP/1.1\r\nHost: h\r\n\r\n").reply().status;
        assert_eq!(status, if has_demo { 308 } else { 404 });
        assert!(server.get("/gateway.d.ts").send().text.contains("class Gateway"));
    }
}

#[test]
fn an_allowed_origin_gets_the_headers_that_it_asks_for_unless_they_are_listed() {
    let allowed = |settings: &[&str], origin| {
        let server =
            Server::start(&[&["net.allowed_origins=https://*.example.com,file://"], settings].concat());
        let preflight = server.call("OPTIONS", "/rooms").header("Origin", origin);
        let reply = preflight
            .header("Access-Control-Request-Method", "POST")
            .header("Access-Control-Request-Headers", "cache-control,sentry-trace, traceparent")
            .send();
        let names = Vec::from_iter(reply.header("access-control-allow-headers").split(", "));
        ["authorization", "cache-control", "sentry-trace", "traceparent"].map(|name| names.contains(&name))
    };
    assert_eq!(allowed(&[], "https://app.example.com"), [true; 4]);
    assert_eq!(allowed(&[], "null"), [true; 4]);
    assert_eq!(allowed(&["net.allowed_headers=*"], "null"), [true; 4]);
    assert_eq!(allowed(&[], "https://example.org"), [false; 4]);
    assert_eq!(
        allowed(&["net.allowed_headers=Traceparent"], "https://app.example.com"),
        [true, false, false, true]
    );
}

#[test]
fn a_public_url_may_have_a_path() {
    let server = Server::start(&["net.public_url=https://example.com/sb/"]);
    assert_eq!(server.get("/openapi.json").send().json["servers"][0]["url"], "https://example.com/sb");
    server.post("/rooms").header("Origin", "https://example.com").json(json!({"name": "A"})).expect(201);
}

#[test]
fn a_body_that_cannot_be_read_is_explained_in_every_protocol() {
    let server = Server::start(&[]);
    for (header, body, cause) in [
        (("Content-Encoding", "gzip"), &b"\x1f\x8b\x08\0"[..], "compressed with gzip"),
        (("Content-Encoding", "br"), b"\x0b\x02\x80", "Content-Encoding"),
        (("Content-Type", "application/json"), b"\xff\xfe{\0}\0", "UTF-16"),
        (("Content-Type", "application/x-www-form-urlencoded"), b"name=A", "a form"),
        (("Content-Type", "text/plain"), b"[object Object]", "JSON.stringify"),
        (("Content-Type", "application/json"), b"'{name: A}'", "single quotes"),
    ] {
        for path in ["/rooms", "/v1/auth/login", "/v1/devices", "/v1/session/start", "/v1/rooms"] {
            let call = server.post(path).header("X-Agent-Pubkey", &"ab".repeat(32));
            let reply = call.header(header.0, header.1).bytes(body);
            assert!(matches!(reply.status, 400 | 422) && reply.json.is_object(), "{path}: {reply:?}");
            assert!(reply.text.contains(cause), "{path}: {}", reply.text);
        }
    }
}

#[test]
fn a_head_that_cannot_be_read_is_explained_and_no_value_is_quoted() {
    let (server, cookie) = (Server::start(&[]), format!("Cookie: {}", "secret".repeat(5500)));
    for (lines, status, cause) in [
        (&cookie[..], 431, "`Cookie`"),
        ("X Trace: secret", 400, "`X Trace`"),
        ("X-Name: secret\u{1}", 400, "`X-Name`"),
        ("X-Name: a\r\n secret", 400, "folded"),
        ("Content-Length: 1.0", 400, "Content-Length"),
        ("Transfer-Encoding: gzip", 400, "Transfer-Encoding"),
    ] {
        let reply = server.raw(format!("POST /rooms HTTP/1.1\r\nHost: h\r\n{lines}\r\n\r\n")).reply();
        assert!(reply.status == status && reply.text.contains(cause), "{cause}: {reply:?}");
        assert!(!reply.text.contains("secret"));
    }
}

#[test]
fn a_proxy_header_counts_only_from_a_trusted_proxy() {
    let start = |trusted: &str| {
        let trusted = format!("net.trusted_proxies={trusted}");
        Server::start(&[
            "net.proxy_protocol=true",
            &trusted,
            "rate_limits.enabled=true",
            "signaling.creates_per_min=1",
        ])
    };
    let create = |server: &Server, client: &str| {
        let request = "POST /rooms HTTP/1.1\r\nHost: h\r\nContent-Length: 12\r\n\r\n{\"name\":\"A\"}";
        server.raw(format!("PROXY TCP4 {client} 127.0.0.1 7 443\r\n{request}")).reply()
    };
    let refusal = create(&start("10.0.0.1"), "192.0.2.1");
    assert!(refusal.status == 400 && refusal.text.contains("PROXY protocol"), "{refusal:?}");
    // The harness asks a cluster's nodes for their metrics, with no such header.
    if !is_cluster() {
        let server = start("127.0.0.1");
        assert_eq!(
            ["192.0.2.1", "192.0.2.1", "192.0.2.2"].map(|client| create(&server, client).status),
            [201, 429, 201]
        );
    }
}

#[test]
fn a_quiet_event_stream_begins_with_a_comment() {
    let server = Server::start(&["gateway.auth=open", "gateway.sse_keepalive_secs=3600"]);
    let session = server.post("/v1/session/start").json(json!({"auth_token": "a", "device_id": "d"}));
    let token = text(&session.expect(200)["session_token"]);
    let mut stream = server
        .raw(format!("GET /v1/sse?presence=1 HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer {token}\r\n\r\n"));
    assert_eq!(stream.reply().status, 200);
    let [_chunk_length, first] = [stream.line(), stream.line()];
    assert_eq!(first, ": open");
}

#[test]
fn a_log_reader_that_stalls_costs_lines_and_holds_up_neither_requests_nor_a_stop() {
    let server = Server::prepare(&["log.access=true"]);
    let mut child = server.serve().stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut banner = BufReader::new(child.stdout.take().unwrap()).lines();
    let node = Client::new(&[banner.next().unwrap().unwrap().split_once("://").unwrap().1.parse().unwrap()]);
    let mut connection = node.raw("");
    while metric(&node, "log_dropped_lines_total") == 0.0 {
        for _ in 0..20 {
            connection.send("GET /health HTTP/1.1\r\nHost: h\r\n\r\n".repeat(100));
            assert!((0..100).all(|_| connection.reply().status == 200));
        }
    }
    drop(connection);
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    eventually(|| child.try_wait().unwrap().is_some());
    assert!(child.wait().unwrap().success());
}
