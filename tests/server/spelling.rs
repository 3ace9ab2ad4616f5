//! However a real client spells a request, every protocol reads the same thing.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::harness::wavry::Identity;
use crate::harness::{Call, Reply, Server, chat, text};
use crate::{mailbox, parley};

const TEXT: &str = "Zoë \"/\" 😀";

/// With a charset, a byte-order mark, CRLF, the keys reversed and escaped, and an unknown field.
fn awkwardly(call: Call, body: Value) -> Reply {
    let mut spelled = "\u{feff} {\"unknown\" : [{\"name\": 1e3}, null]".to_owned();
    for (key, value) in body.as_object().unwrap().iter().rev() {
        let value = value.as_str().map_or(value.to_string(), escaped);
        write!(spelled, ",\r\n\t{}: {value}", escaped(key)).unwrap();
    }
    call.header("Content-Type", "Application/JSON; charset=UTF-8").bytes(spelled + "}\r\n")
}

/// Every UTF-16 unit as a `\u` escape, which makes a surrogate pair of an emoji.
fn escaped(text: &str) -> String {
    text.encode_utf16().fold("\"".to_owned(), |so_far, unit| format!("{so_far}\\u{unit:04X}")) + "\""
}

fn percent(text: &str) -> String {
    text.bytes().fold(String::new(), |so_far, byte| format!("{so_far}%{byte:02x}"))
}

/// A GET whose header name keeps its case.
fn get(server: &Server, target: &str, header: &str) -> Reply {
    server.raw(format!("GET {target} HTTP/1.1\r\nHost: a\r\n{header}\r\n\r\n")).reply()
}

#[test]
fn signaling() {
    let server = Server::start(&[]);
    let room = awkwardly(server.post("/rooms"), json!({"name": TEXT})).expect(201);
    let (path, token) = (format!("/rooms/{}", percent(&text(&room["code"]))), text(&room["ownerToken"]));
    server.get(&format!("{path}/public")).send().has(200, "/hostUserName", TEXT);
    awkwardly(
        server.post(&format!("{path}/offer")).header("X-Access-Token", &token),
        json!({"type": "offer", "sdp": TEXT}),
    )
    .expect(204);
    get(&server, &format!("{path}?sinceVersion=%30"), &format!("x-ACCESS-tOKEN:{token}")).has(
        200,
        "/offer/sdp",
        TEXT,
    );
}

#[test]
fn leases() {
    let (server, user) = (Server::start(&[]), Identity::new());
    let started =
        awkwardly(server.post("/v1/auth/register"), json!({"wavry_id": user.id, "display_name": TEXT}))
            .expect(200);
    let signature = hex::encode(user.sign(&started["data"]["challenge"]));
    let done = awkwardly(
        server.post("/v1/auth/register/verify"),
        json!({"wavry_id": user.id, "signature": signature}),
    );
    let token = text(&done.has(201, "/data/display_name", TEXT).json["data"]["session_token"]);
    get(&server, "/v1/sessions?%6cimit=%31", &format!("AUTHORIZATION: bearer {token}")).expect(200);
}

#[test]
fn gateway() {
    let server = Server::start(&["gateway.auth=open"]);
    let device = chat::Device(
        awkwardly(server.post("/v1/session/start"), json!({"auth_token": TEXT, "device_id": "d"}))
            .expect(200),
    );
    awkwardly(server.post("/v1/rooms/create").bearer(&device.token()), json!({"conv_id": TEXT})).expect(200);
    get(
        &server,
        &format!("/v1/rooms/members?conv_id={}", percent(TEXT)),
        &format!("authorization: SESSION {}", device.token()),
    )
    .has(200, "/members/0/user_id", TEXT);
}

#[test]
fn parley() {
    let (server, agent) = (Server::start(&[]), parley::Agent::new());
    let room = awkwardly(agent.call(&server, "POST", ""), agent.charter(&json!({"topic": TEXT}))).expect(200);
    get(
        &server,
        &format!("/v1/rooms/{}", percent(&text(&room["room_id"]))),
        &format!("X-AGENT-PUBKEY: {}", agent.id()),
    )
    .has(200, "/topic", TEXT);
}

#[test]
fn mailbox() {
    let (server, device) = (Server::start(&[]), mailbox::Device::named("zoe", "phone"));
    let mut registration = device.registration();
    registration["device_name"] = TEXT.into();
    awkwardly(server.post("/v1/devices"), registration).expect(200);
    device.list(&server, &device.did).has(200, "/devices/0/device_name", TEXT);
}
