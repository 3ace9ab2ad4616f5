//! Metrics, logs, the OpenAPI document, and IPv6.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::chat::Device;
use crate::harness::wavry::Identity;
use crate::harness::{Server, text};

#[test]
fn metrics_need_the_admin_token() {
    let server = Server::start(&[]);
    server.get("/metrics").send().is_error(401, "unauthorized");
    server.get("/metrics").bearer(&Identity::user(&server).token).send().is_error(401, "unauthorized");
}

#[test]
fn metrics_add_up_every_core_and_hold_no_users_text() {
    let server = Server::start(&["gateway.auth=open"]);
    let rooms: Vec<_> =
        (0..12).map(|_| server.post("/rooms").json(json!({"name": "SECRET"})).expect(201)).collect();
    let code = text(&rooms[0]["code"]);
    server.get(&format!("/rooms/{code}/public")).send().expect(200);
    server.get(&format!("/rooms/{code}?SECRET")).send().expect(403);
    server.raw("SECRET /SECRET HTTP/1.1\r\nHost: a\r\n\r\n").reply().expect(404);
    Identity::user(&server);
    let device = Device::start(&server, "SECRET");
    device.rooms(&server, "create", &[]);
    for msg_id in ["a", "b", "a"] {
        device.say(&server, msg_id, "aGk=").expect(200);
    }
    for (series, value) in [
        (r#"http_requests_total{route="POST /rooms",status="201"}"#, 12.0),
        (r#"http_request_duration_seconds_bucket{route="POST /rooms",status="201",le="+Inf"}"#, 12.0),
        (r#"http_request_bytes_total{route="POST /rooms"}"#, 12.0 * 17.0),
        (r#"http_requests_total{route="other",status="404"}"#, 1.0),
        (r#"signaling_events_total{event="creates"}"#, 12.0),
        (r#"signaling_events_total{event="fetches"}"#, 1.0),
        (r#"signaling_events_total{event="rejects"}"#, 1.0),
        (r#"signaling_events_total{event="closes"}"#, 0.0),
        ("signaling_rooms", 12.0),
        ("leases_users", 1.0),
        ("gateway_sessions", 1.0),
        ("gateway_messages_total", 2.0),
    ] {
        assert_eq!(server.metric(series), value, "{series}");
    }
    assert!(server.metric("fsync_duration_seconds_count") >= 5.0 && server.metric("disk_bytes") >= 131_072.0);
    assert!(!server.metrics().contains("SECRET") && !server.metrics().contains(&code));
}

#[test]
fn the_access_log_has_the_specified_fields_and_no_secret() {
    let server = Server::start(&["log.access=true", "log.format=json"]);
    let room = server.post("/rooms").json(json!({"name": "A"})).expect(201);
    let (code, token) = (text(&room["code"]), text(&room["ownerToken"]));
    let reply = server.get(&format!("/rooms/{code}")).header("X-Access-Token", &token).send();
    server.await_log(&code);
    let lines: Vec<Value> = server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let line = lines.iter().find(|line| line["code"] == code).unwrap();
    assert_eq!(
        json!([line["event"], line["status"], line["bytes"]]),
        json!(["GET /rooms/{code}", 200, reply.text.len()])
    );
    assert!(line["latencyMs"].is_number() && text(&line["ipHash"]).len() == 16);
    assert!(!server.log().contains(&token) && !server.log().contains("127.0.0.1"));
}

/// The router gives every route a byte counter, used or not.
#[test]
fn the_openapi_document_has_exactly_the_routers_routes() {
    for settings in [
        &["turn.enabled=true"][..],
        &["signaling.enabled=false", "leases.enabled=false", "gateway.enabled=false"],
    ] {
        let server = Server::start(settings);
        let metrics = server.metrics();
        let routes = metrics
            .lines()
            .filter_map(|line| line.strip_prefix("switchboard_http_response_bytes_total{route=\""));
        let served: BTreeSet<_> = routes
            .map(|rest| rest.split('"').next().unwrap().to_owned())
            .filter(|route| route != "other")
            .collect();
        let document = server.get("/openapi.json").send().expect(200);
        let operations = |(path, item): (&String, &Value)| {
            item.as_object()
                .unwrap()
                .keys()
                .map(|method| format!("{} {path}", method.to_uppercase()))
                .collect::<Vec<_>>()
        };
        assert_eq!(served, document["paths"].as_object().unwrap().iter().flat_map(operations).collect());
        assert_eq!(served.contains("POST /rooms"), settings.len() == 1);
    }
}

#[test]
fn ipv6_is_served() {
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    let server = Server::start(&["listen=[::1]:0"]);
    assert!(server.address.is_ipv6());
    server.post("/rooms").json(json!({"name": "A"})).expect(201);
}
