//! Data that a release wrote opens, whole, in this one.

use std::path::Path;

use serde_json::{Value, json};

use crate::cli::succeeds;
use crate::fairness::flood_with_invitations;
use crate::harness::wavry::Identity;
use crate::harness::{Server, chat, files, now_ms, text};
use crate::{mailbox, parley};

/// A server on a copy of a fixture, and the fixture's facts.
fn open(name: &str, settings: &[&str]) -> (Server, Value) {
    let (mut server, facts) = prepare(name, settings);
    server.run();
    (server, facts)
}

/// The same, before it is started.
fn prepare(name: &str, settings: &[&str]) -> (Server, Value) {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    let server = Server::prepare(settings);
    std::fs::create_dir_all(server.data_dir().join("store")).unwrap();
    for file in files(&fixture) {
        std::fs::copy(&file, server.data_dir().join(file.strip_prefix(&fixture).unwrap())).unwrap();
    }
    succeeds(server.tool(&["data", "verify"]));
    (server, serde_json::from_slice(&std::fs::read(fixture.join("facts.json")).unwrap()).unwrap())
}

#[test]
fn signaling_and_leases_of_format_1_open() {
    let (server, facts) = open("signaling-and-leases-1", &["leases.renew_grace_secs=4000000000"]);
    let [client, host, stranger] = [1, 2, 4].map(|seed| {
        let user = Identity::from_seed([seed; 32]);
        let signed_in = user.log_in(&server).expect(200)["data"].take();
        assert_eq!(signed_in["display_name"], format!("user {seed}"));
        Identity { token: text(&signed_in["session_token"]), ..user }
    });
    Identity::from_seed([3; 32]).log_in(&server).is_error(403, "user_banned");
    assert_eq!(server.get("/.well-known/wavry-id").send().json["key_id"], facts["key_id"]);
    assert!([&client, &host].iter().all(|user| user.session_ids(&server) == [facts["session_id"].clone()]));
    client.post(&server, "/v1/leases/renew", json!({"lease_id": facts["lease_id"]})).expect(200);
    stranger.try_lease(&server, &host).unwrap().is_error(403, "forbidden");
    let connected = client.post(&server, "/v1/connect", json!({"server_id": host.id}));
    connected.has(200, "/data/candidates/0/endpoints/0/ip", "192.0.2.7");
    let relay = client.get(&server, "/v1/relays").json["data"]["relays"][0].take();
    assert_eq!(relay["endpoints"][1], json!({"ip": "2001:db8::1", "port": 4001, "proto": "tcp"}));
    assert_eq!(
        json!([relay["region"], relay["asn"], relay["features"], relay["trust"]]),
        json!(["eu-west-1", 64500, ["fec"], 0.562])
    );

    let read = |rest| {
        server
            .get(&format!("/rooms/{}{rest}", text(&facts["room"])))
            .header("X-Access-Token", &text(&facts["guest_token"]))
            .send()
    };
    read("").has(200, "/status", "joined").has(200, "/offer/sdp", "v=0");
    read("/candidates").has(200, "/items/0/candidate", "c");
}

/// Part of it is in a snapshot and a pack, and part in the log.
#[test]
fn a_gateway_of_format_1_opens() {
    let (mut server, facts) = open("gateway-1", &["gateway.auth=open", "gateway.retention_secs=4000000000"]);
    let (alice, bob) = (chat::Device(facts["alice"].clone()), chat::Device::start(&server, "bob"));
    assert_eq!(bob.0["cursors"], json!([{"conv_id": "c", "next_seq": 2}]));
    let members = alice.get(&server, "/v1/rooms/members?conv_id=c").expect(200);
    assert_eq!(
        members["members"],
        json!([{"user_id": "alice", "role": "owner"}, {"user_id": "bob", "role": "admin"}])
    );
    assert_eq!(bob.get(&server, "/v1/conversations").expect(200)["items"][0]["latest_seq"], 3);
    let mut events = bob.events(&server, "conv_id=c&from_seq=1", "");
    for env in ["b25l", "dHdv", "dGhyZWU="] {
        let event = events.event()["body"].take();
        assert_eq!((&event["env"], event.get("sender_user_id")), (&json!(env), None));
    }
    assert_eq!(bob.listed(&server, "", "unread_count"), json!([3]));
    alice.get(&server, "/v1/session/list").has(200, "/sessions/0/client_label", "unknown");
    assert_eq!(alice.say(&server, "m2", "dHdv").expect(200)["seq"], 2);
    let packages = alice.post(&server, "/v1/keypackages/fetch", json!({"user_id": "bob", "count": 9}));
    assert_eq!(packages.expect(200)["keypackages"], json!(["a3Ay"]));
    assert_eq!(alice.get(&server, "/v1/presence/blocklist").expect(200)["blocked"], json!(["carol"]));
    alice.post(&server, "/v1/presence/status", json!({"contacts": ["bob"]})).has(
        200,
        "/statuses/0/status",
        "offline",
    );
    server
        .post("/v1/session/resume")
        .json(json!({"resume_token": facts["alice"]["resume_token"]}))
        .has(200, "/user_id", "alice");
    alice.rooms(&server, "delete", &[]);
    server.crash(2);
    bob.rooms(&server, "create", &[]);
    assert_eq!(bob.say(&server, "m2", "x").expect(200)["seq"], 4);
}

#[test]
fn parley_of_format_1_opens() {
    let (server, facts) = open("parley-1", &["parley.retention_secs=4000000000"]);
    for seed in [1, 2] {
        let agent = parley::Agent(ed25519_dalek::SigningKey::from_bytes(&[seed; 32]));
        let path = format!("/{}", text(&facts["room"]["room_id"]));
        assert_eq!(agent.get(&server, &path).expect(200), facts["room"]);
        assert_eq!(agent.get(&server, &format!("{path}/messages")).expect(200), facts["transcript"]);
        assert_eq!(agent.get(&server, "").expect(200)[0]["topic"], "Plans");
    }
}

/// One payload is large enough to have a file of its own.
#[test]
fn a_mailbox_of_format_1_opens() {
    let (server, facts) = open("mailbox-1", &["mailbox.message_ttl_secs=4000000000"]);
    let (alice, bob) = (mailbox::Device::named("alice", "a"), mailbox::Device::named("bob", "b"));
    let devices = alice.list(&server, &bob.did).expect(200)["devices"].take();
    assert_eq!(json!([devices[0]["device_id"], devices[0]["device_name"]]), json!(["b", "Phone"]));
    let mut messages = bob.fetch(&server, "").expect(200)["messages"].take();
    assert!(messages[1]["encrypted_payload"].take() == "AAAA".repeat(100_000));
    assert_eq!(messages, facts["messages"]);
    let again = mailbox::Device::named("bob", "revoked").registration();
    assert_eq!(server.post("/v1/devices").json(again).status, 409);
    // That revocation has no signer, and its key is the founding one.
    mailbox::Device::register(&server, "bob", "later");
    for message in messages.as_array().unwrap() {
        assert_eq!(bob.acknowledge(&server, &text(&message["message_id"])).expect(200)["deleted"], true);
    }
    assert_eq!(server.metric("mailbox_payload_bytes"), 0.0);
}

#[test]
fn a_session_of_format_1_is_as_old_as_the_upgrade_even_across_a_crash() {
    let (mut server, facts) = open("gateway-1", &["gateway.session_ttl_secs=4000000000"]);
    let mut token = facts["alice"]["resume_token"].clone();
    for (hours, status) in [(23, 200), (25, 401)] {
        server.kill();
        server.run_shifted(hours * 3600);
        token = server.post("/v1/session/resume").json(json!({"resume_token": token})).expect(status)["resume_token"].take();
    }
}

#[test]
fn an_acceptance_of_format_1_keeps_its_room_in_a_flooded_list_even_across_a_crash() {
    let (mut server, facts) = prepare("acceptances-and-revocations-1", &["parley.freshness_secs=4000000000"]);
    let back_then = (facts["written_at_ms"].as_i64().unwrap() - now_ms() as i64) / 1000 + 10;
    server.run_shifted(back_then);
    server.kill();
    server.run_shifted(back_then + 10);
    let agent = parley::Agent(ed25519_dalek::SigningKey::from_bytes(&[2; 32]));
    flood_with_invitations(&server, &agent);
    agent.get(&server, "").has(200, "/999/room_id", &text(&facts["room_id"]));
}

#[test]
fn a_revocation_of_format_1_bars_its_key_and_the_upgrade_revokes_no_device() {
    let (server, _) = open("acceptances-and-revocations-1", &[]);
    let device = |id| mailbox::Device {
        key: ed25519_dalek::SigningKey::from_bytes(&[2; 32]),
        ..mailbox::Device::named("bob", id)
    };
    device("twin").list(&server, "did:buds:bob").has(200, "/devices/1/device_id", "twin");
    server.post("/v1/devices").json(device("third").registration()).has(
        403,
        "/message",
        "This key has been revoked",
    );
}
