//! One user, or a few addresses, cannot spoil the server for the rest.

use serde_json::json;

use crate::harness::chat::Device;
use crate::harness::wavry::Identity;
use crate::harness::{Server, eventually, in_parallel, text};
use crate::mailbox;
use crate::overload::busy;
use crate::parley::Agent;
use crate::signaling::Room;

fn behind_a_proxy(settings: &[&str]) -> Server {
    Server::start(
        &[
            &["rate_limits.enabled=true", "net.trusted_proxies=127.0.0.1", "net.body_timeout_secs=600"],
            settings,
        ]
        .concat(),
    )
}

#[test]
fn whoever_fills_the_store_is_refused_and_the_rest_go_on() {
    let server = Server::start(&["gateway.auth=open", "storage.quota_bytes=40000000"]);
    let [hog, other] = ["hog", "other"].map(|user| Device::start(&server, user));
    hog.rooms(&server, "create", &["other"]);
    let large = "A".repeat(1 << 20);
    let refused =
        (0..40).map(|number| hog.say(&server, &number.to_string(), &large)).find(|reply| reply.status != 200);
    refused.unwrap().has(429, "/code", "limit_exceeded");
    other.say(&server, "other", &large).expect(200);
    hog.post(&server, "/v1/keypackages", json!({"device_id": "d", "keypackages": ["a3A="]})).expect(429);
    let (client, host, _) = (Identity::user(&server), Identity::user(&server), Identity::relay(&server));
    client.lease(&server, &host);
    Agent::new().room(&server, &[]);
    mailbox::Device::register(&server, "bob", "b");
    assert_eq!(server.metric(r#"rate_limited_total{limit="share of the store"}"#), 2.0);
}

#[test]
fn a_users_quota_holds_in_each_protocol_and_counts_wrapped_keys() {
    let server = Server::start(&["gateway.auth=open", "storage.user_quota_bytes=5000"]);
    let (chatter, phone, agent) =
        (Device::start(&server, "a"), mailbox::Device::register(&server, "bob", "b"), Agent::new());
    chatter.rooms(&server, "create", &[]);
    let (room, filler) = (agent.room(&server, &[]), "A".repeat(2000));
    let statuses = [1, 2, 3].map(|number| {
        let mut mail = phone.message(&number.to_string(), &[&phone], b"x");
        mail["wrapped_keys"]["b"] = json!(filler);
        let post = agent
            .call(&server, "POST", &format!("/{room}/messages"))
            .json(agent.speech(&room, number, &filler));
        [chatter.say(&server, &number.to_string(), &filler), server.post("/v1/messages").json(mail), post]
            .map(|reply| reply.status)
    });
    assert_eq!(statuses, [[200; 3], [200; 3], [429; 3]]);
    assert_eq!(server.metric("mailbox_payload_bytes"), 4002.0);
    phone.fetch(&server, "").has(200, "/messages/1/wrapped_key", &filler).has(
        200,
        "/messages/1/encrypted_payload",
        "eA==",
    );
}

#[test]
fn a_cap_has_gauges_and_a_warning_and_its_refusal_says_what_is_full() {
    let server = Server::start(&["signaling.max_rooms=5", "parley.max_rooms=0"]);
    (0..4).for_each(|_| drop(Room::new(&server)));
    server.await_log("signaling.max_rooms is 80% used");
    assert_eq!(
        ["used", "limit"]
            .map(|name| server.metric(&format!(r#"cap_{name}{{setting="signaling.max_rooms"}}"#))),
        [4.0, 5.0]
    );
    Room::new(&server);
    server.post("/rooms").json(json!({"name": "A"})).has(
        503,
        "/error/message",
        "The server is at its limit on rooms",
    );
    Agent::new().create(&server, json!({})).has(503, "/detail", "unavailable").has(
        503,
        "/message",
        "The server is at its limit on rooms",
    );
    assert_eq!(server.log().matches("signaling.max_rooms is 80% used").count(), 1);
}

/// Has a stranger invite `agent` to more rooms than a list holds.
pub(crate) fn flood_with_invitations(server: &Server, agent: &Agent) {
    let fields = json!({"invite_pubkeys": [agent.id()]});
    in_parallel(8, |_| (0..125).for_each(|_| drop(Agent::new().create(server, fields.clone()).expect(200))));
}

#[test]
fn a_strangers_invitations_do_not_hide_ones_own_room() {
    let (server, agent) = (Server::start(&[]), Agent::new());
    let own = agent.room(&server, &[]);
    assert_eq!(agent.get(&server, "").header("parley-list-truncated"), "");
    flood_with_invitations(&server, &agent);
    assert_eq!(
        agent.get(&server, "").has(200, "/999/room_id", &own).header("parley-list-truncated"),
        "invitations"
    );
    agent.get(&server, "?offset=1000").has(200, "/0/room_id", &own);
}

#[test]
fn at_the_cap_on_connections_or_long_polls_the_address_with_the_most_gives_way() {
    for cap in ["net.max_connections=4", "net.max_waiters=4"] {
        let server = behind_a_proxy(&["cores=1", cap, "net.max_wait_secs=600"]);
        let room = server.post("/rooms").json(json!({"name": "A"})).expect(201);
        let [code, token] = ["code", "ownerToken"].map(|field| text(&room[field]));
        let poll = |from: u8| {
            server.raw(format!("GET /rooms/{code}?wait=600&sinceVersion=1 HTTP/1.1\r\nHost: a\r\nX-Access-Token: {token}\r\nX-Forwarded-For: 192.0.2.{from}\r\n\r\n"))
        };
        let held = |count| eventually(|| server.metric(r#"long_polls{core="0"}"#) >= count);
        let mut modest = poll(1);
        let _greedy = [poll(2), poll(2)];
        held(3.0);
        let _last = poll(2);
        std::thread::sleep(std::time::Duration::from_millis(100));
        let mut newcomer = poll(3);
        eventually(|| server.metric("connections_shed_total") >= 1.0);
        server.post(&format!("/rooms/{code}/close")).header("X-Access-Token", &token).send();
        assert_eq!([modest.reply().status, newcomer.reply().status], [200; 2]);
    }
}

#[test]
fn bodies_are_charged_as_they_arrive_and_the_address_with_the_most_gives_way() {
    let server = behind_a_proxy(&["net.max_buffered_bytes=800000", "net.max_large_bytes=4000000"]);
    let begin = |from: u8, declared: usize, sent: usize| {
        server.raw(format!("POST /v1/messages HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.{from}\r\nContent-Length: {declared}\r\n\r\n{}", " ".repeat(sent)))
    };
    let finishes = |declared, sent| {
        let is_read = |from| {
            let mut newcomer = begin(from, declared, sent);
            std::thread::sleep(std::time::Duration::from_millis(100));
            newcomer.send(" ".repeat(declared - sent));
            newcomer.reply().status == 400
        };
        // About one address in 170 is hashed to the same part as one that holds much, and is refused with it.
        assert!(is_read(99) || is_read(98));
    };
    let _declared: Vec<_> =
        (0..80).map(|number| begin(number % 4, [60_000, 1_000_000][usize::from(number / 40)], 1)).collect();
    drop(busy(&server, ""));
    assert_eq!([server.metric("buffered_bytes"), server.metric("large_bytes")], [0.0; 2]);

    let mut large = Vec::new();
    for from in 0..20 {
        // Two addresses can share a part by chance, and the second then waits.
        if server.metric("large_bytes") < 4_000_000.0 {
            large.push(begin(from, 1_000_000, 70_000));
            eventually(|| {
                server.metric("large_bytes") / 1e6 + server.metric("large_queued") == large.len() as f64
            });
        }
    }
    finishes(300_000, 70_000);
    let mut small = Vec::new();
    eventually(|| {
        small.push(begin(small.len() as u8 % 6, 60_000, 8000));
        // A body is charged with its connection's buffers, up to 40 KB.
        server.metric("buffered_bytes") > 760_000.0
    });
    finishes(9000, 8000);
}

#[test]
fn an_exempt_address_has_no_limits_and_a_refusal_is_counted_under_its_limit() {
    let server = behind_a_proxy(&[
        "rate_limits.exempt=198.51.100.0/24,2001:db8::1",
        "net.max_connections_per_address=2",
    ]);
    let admitted = |from, path, body: serde_json::Value| {
        (0..40)
            .filter(|_| server.post(path).header("X-Forwarded-For", from).json(body.clone()).status < 300)
            .count()
    };
    for from in ["198.51.100.7", "2001:db8::2"] {
        let _held = [(); 3].map(|()| busy(&server, &format!("X-Forwarded-For: {from}\r\n")));
        assert_eq!(admitted(from, "/rooms", json!({"name": "A"})), 40);
        assert_eq!(
            admitted(from, "/v1/auth/register", json!({"wavry_id": Identity::new().id, "display_name": "A"})),
            40
        );
    }
    let refused = 40 - admitted("192.0.2.1", "/rooms", json!({"name": "A"}));
    assert!(refused >= 30);
    assert_eq!(server.metric(r#"rate_limited_total{limit="signaling.creates_per_min"}"#), refused as f64);
}
