//! Who may do what, in each mode.

use serde_json::json;

use super::Device;
use crate::harness::{ADMIN_TOKEN, Server, eventually, in_parallel, is_cluster, now_ms};

#[test]
fn a_stranger_who_knows_every_id_can_neither_read_delete_enrol_nor_use_up_a_limit() {
    let limits = [
        "rate_limits.enabled=true",
        "mailbox.sends_per_hour=2",
        "mailbox.fetches_per_hour=1",
        "mailbox.registrations_per_day=2",
    ];
    let server = Server::start(&limits);
    let [alice, bob, mallory] = ["alice", "bob", "mallory"].map(|name| Device::register(&server, name, name));
    alice.send(&server, "m", &[&bob], b"x").expect(200);
    let posing = |victim: &Device, id: &str| Device {
        id: id.into(),
        did: victim.did.clone(),
        key: mallory.key.clone(),
    };
    for _ in 0..3 {
        let as_bob = posing(&bob, "bob");
        let unsigned = [
            server.get("/v1/messages?device_id=bob").send(),
            server.delete("/v1/messages/m?device_id=bob").send(),
        ];
        let forged = [
            as_bob.fetch(&server, ""),
            as_bob.acknowledge(&server, "m"),
            as_bob.list(&server, &bob.did),
            as_bob.set_token(&server, "t", now_ms()),
        ];
        let sends = ["alice", "mallory"].map(|id| posing(&alice, id).send(&server, "n", &[&bob], b"x"));
        assert!(
            unsigned
                .iter()
                .chain(&forged)
                .chain(&sends)
                .all(|reply| reply.status == 401 && reply.json["error"] == "invalid_signature")
        );
        let enrolment = server.post("/v1/devices").json(posing(&bob, "second").registration());
        assert!(
            [
                enrolment,
                mallory.revoke(&server, &bob),
                mallory.list(&server, &bob.did),
                mallory.list(&server, "did:buds:nobody")
            ]
            .iter()
            .all(|reply| reply.status == 403)
        );
    }
    let stale = bob.signed(
        server.get("/v1/messages?device_id=bob"),
        "GET:/v1/messages:device_id=bob",
        now_ms() - 121_000,
    );
    assert_eq!(stale.send().status, 401);

    Device::register(&server, "bob", "second");
    bob.fetch(&server, "").has(200, "/messages/0/message_id", "m");
    alice.send(&server, "n", &[&bob], b"x").expect(200);
    for limited in [
        bob.fetch(&server, ""),
        alice.send(&server, "o", &[&bob], b"x"),
        server.post("/v1/devices").json(Device::named("bob", "third").registration()),
    ] {
        assert!(
            limited.has(429, "/error", "rate_limit_exceeded").json["retry_after_ms"].is_u64()
                && limited.json["timestamp"].is_u64()
        );
    }
}

#[test]
fn a_device_id_goes_to_one_of_many_claimants_and_never_comes_back() {
    let mut server = Server::start(&[]);
    let statuses = in_parallel(8, |number| {
        server.post("/v1/devices").json(Device::named(&format!("p{number}"), "d").registration()).status
    });
    assert_eq!(statuses.iter().filter(|status| **status == 409).count(), 7);
    let winner =
        Device::named(&format!("p{}", statuses.iter().position(|status| *status == 200).unwrap()), "d");
    let listed = winner.list(&server, &winner.did).expect(200)["devices"][0].take();
    assert_eq!(
        json!([listed["device_id"], listed["status"], listed["pubkey_ed25519"]]),
        json!(["d", "active", winner.registration()["pubkey_ed25519"]])
    );
    assert!(winner.revoke(&server, &winner).expect(200)["revoked_at"].is_u64());
    server.crash(2);
    server.post("/v1/devices").json(winner.registration()).has(409, "/error", "conflict");
    assert_eq!(
        [winner.fetch(&server, "").status, winner.revoke(&server, &Device::named("x", "unknown")).status],
        [401, 404]
    );
}

#[test]
fn a_grant_lets_someone_list_devices_until_it_is_withdrawn() {
    let server = Server::start(&[]);
    let [alice, bob] = ["alice", "bob"].map(|name| Device::register(&server, name, name));
    for (method, status) in [("PUT", 200), ("DELETE", 403)] {
        let path = format!("/v1/circle/{}", alice.did);
        bob.signed(server.call(method, &path.replace(':', "%3A")), &format!("{method}:{path}"), now_ms())
            .send()
            .expect(200);
        assert_eq!(alice.list(&server, &bob.did).status, status);
    }
}

#[test]
fn the_open_mode_serves_the_letter_of_the_specification() {
    let server = Server::start(&[
        "mailbox.auth=open",
        "mailbox.delete_on_fetch=true",
        "mailbox.empty_fetch_is_ok=true",
    ]);
    let [alice, bob] = ["alice", "bob"].map(|name| Device::register(&server, name, name));
    server
        .post("/v1/devices")
        .json(Device { did: bob.did.clone(), ..Device::named("anyone", "x") }.registration())
        .expect(200);
    assert_eq!(
        [alice.list(&server, &bob.did).status, alice.list(&server, "did:buds:nobody").status],
        [200, 404]
    );
    let mut message = alice.message("m", &[&bob], b"x");
    message["signature"] = bob.sign("something else").into();
    server.post("/v1/messages").json(message.clone()).expect(401);
    message.as_object_mut().unwrap().remove("relay_sent_at_ms");
    server.post("/v1/messages").json(message).expect(200);
    server.get("/v1/messages?device_id=bob").send().has(200, "/messages/0/encrypted_payload", "eA==");
    assert_eq!(
        server.get("/v1/messages?device_id=bob").send().expect(200),
        json!({"messages": [], "has_more": false, "next_cursor": null})
    );
    server
        .call("PUT", "/v1/devices/bob/push-token")
        .json(json!({"firebase_token": "t", "signature": "unchecked"}))
        .expect(200);
    server
        .delete("/v1/devices/bob")
        .json(json!({"owner_did": alice.did, "signature": "unchecked"}))
        .expect(403);
    server
        .delete("/v1/devices/bob")
        .json(json!({"owner_did": bob.did, "signature": "unchecked"}))
        .expect(200);
}

#[test]
fn health_is_open_and_the_admins_figures_are_real() {
    let server = Server::start(&[]);
    let [alice, bob] = ["alice", "bob"].map(|name| Device::register(&server, name, name));
    for (id, size) in [("m", 1024), ("n", 3072)] {
        alice.send(&server, id, &[&bob], &vec![0; size]).expect(200);
    }
    alice.revoke(&server, &alice).expect(200);
    server.get("/health").send().has(200, "/status", "ok").has(200, "/db_status", "connected");
    server.get("/v1/metrics").bearer("guess").send().has(401, "/error", "unauthorized");
    // A cluster writes no segments ahead, and is measured only now and then.
    let (mut figures, least) = (json!({}), if is_cluster() { 0.01 } else { 0.1 });
    eventually(|| {
        figures = server.get("/v1/metrics").bearer(ADMIN_TOKEN).send().expect(200);
        figures.as_object_mut().unwrap().remove("db_size_mb").unwrap().as_f64() > Some(least)
    });
    assert_eq!(
        figures,
        json!({"total_devices": 2, "active_devices_24h": 1, "total_messages": 2, "messages_24h": 2, "avg_message_size_kb": 2.0})
    );
}

#[test]
fn an_address_may_register_only_so_many_devices_whatever_their_dids() {
    let server = Server::start(&["rate_limits.enabled=true", "mailbox.registrations_per_address_per_hour=2"]);
    let register = |name| server.post("/v1/devices").json(Device::named(name, name).registration());
    assert_eq!(["alice", "bob"].map(|name| register(name).status), [200, 200]);
    register("carol").has(429, "/error", "rate_limit_exceeded");
}
