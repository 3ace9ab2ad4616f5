//! Joining and leaving conversations, by users' own doing and by the operator's.

use serde_json::json;

use super::open_server;
use super::operator::admin;
use crate::harness::chat::{Device, Socket, frame};
use crate::harness::{eventually, is_cluster, text};

#[test]
fn only_sockets_and_streams_that_ask_hear_of_memberships() {
    let server = open_server(&[]);
    let [alice, bob] = ["alice", "bob"].map(|user| Device::start(&server, user));
    let [mut asking, mut other] = [(); 2].map(|()| Socket::start(&server, "bob").0);
    let mut stream = bob.events(&server, "memberships=1", "");
    asking.send("conversations.watch", json!({}));
    asking.settle();
    for (change, role) in [("create", json!("member")), ("promote", json!("admin")), ("ban", json!(null))] {
        alice.rooms(&server, change, &["bob"]);
        let expected = frame("conv.membership", json!({"conv_id": "c", "role": role}));
        assert_eq!([asking.next(), stream.event()], [expected.clone(), expected]);
    }
    other.settle();
}

#[test]
fn bans_and_mutes_are_listed_and_enforced_after_a_kill() {
    let mut server = open_server(&[]);
    let [alice, bob] = ["alice", "bob"].map(|user| Device::start(&server, user));
    alice.rooms(&server, "create", &["bob", "carol"]);
    alice.rooms(&server, "mute", &["bob"]);
    alice.rooms(&server, "ban", &["carol"]);
    server.crash(2);
    alice.get(&server, "/v1/rooms/bans?conv_id=c").has(200, "/bans/0/user_id", "carol").has(
        200,
        "/bans/0/banned_by_user_id",
        "alice",
    );
    alice.get(&server, "/v1/rooms/mutes?conv_id=c").has(200, "/mutes/0/user_id", "bob").has(
        200,
        "/mutes/0/muted_by_user_id",
        "alice",
    );
    bob.get(&server, "/v1/rooms/bans?conv_id=c").has(403, "/code", "forbidden");
    bob.say(&server, "m", "x").has(403, "/message", "muted");
    alice
        .post(&server, "/v1/rooms/invite", json!({"conv_id": "c", "members": ["carol"]}))
        .has(403, "/message", "banned");
    alice.rooms(&server, "unmute", &["bob"]);
    alice.rooms(&server, "unban", &["carol"]);
    alice.rooms(&server, "invite", &["carol"]);
    bob.say(&server, "m", "x").expect(200);
    assert_eq!(Socket::subscribed(&server, "carol").expect("conv.event")["sender_user_id"], "bob");
}

#[test]
fn a_block_stops_direct_messages_both_ways() {
    let server = open_server(&[]);
    let [alice, bob] = ["alice", "bob"].map(|user| Device::start(&server, user));
    let minted = alice.post(&server, "/v1/dms/create", json!({"peer_user_id": "bob"})).expect(200);
    assert!(text(&minted["conv_id"]).starts_with("dm_"));
    alice
        .post(&server, "/v1/dms/create", json!({"peer_user_id": "bob", "conv_id": "c"}))
        .has(200, "/conv_id", "c");
    bob.post(&server, "/v1/presence/block", json!({"contacts": ["alice"]})).expect(200);
    for (user, peer) in [(&alice, "bob"), (&bob, "alice")] {
        user.say(&server, "m", "x").has(403, "/message", "blocked");
        user.post(&server, "/v1/dms/create", json!({"peer_user_id": peer})).has(403, "/message", "blocked");
    }
    bob.post(&server, "/v1/presence/unblock", json!({"contacts": ["alice"]})).expect(200);
    alice.say(&server, "m", "x").expect(200);
    alice.post(&server, "/v1/rooms/mute", json!({"conv_id": "c", "members": ["bob"]})).has(
        400,
        "/message",
        "not a room",
    );
}

#[test]
fn a_deleted_conversation_ends_its_subscriptions_and_leaves_the_disk() {
    let mut server = open_server(&["storage.purge_interval_secs=1"]);
    let alice = Device::start(&server, "alice");
    alice.rooms(&server, "create", &["bob"]);
    alice.say(&server, "m", "soon to be gone").expect(200);
    // One look can miss it while compaction moves it.
    eventually(|| is_cluster() || !server.files_with(b"soon to be gone").is_empty());
    let mut bob = Socket::subscribed(&server, "bob");
    bob.expect("conv.event");
    alice.rooms(&server, "delete", &[]);
    assert_eq!(bob.expect("error")["code"], "forbidden");
    eventually(|| server.files_with(b"soon to be gone").is_empty());
    server.crash(2);
    alice.rooms(&server, "create", &["bob"]);
    assert_eq!(alice.say(&server, "m", "x").expect(200)["seq"], 2);
    alice.rooms(&server, "leave", &[]);
    assert_eq!(Device::start(&server, "bob").listed(&server, "", "role"), json!(["owner"]));
}

#[test]
fn an_applications_server_manages_conversations_and_erases_users() {
    let server = open_server(&["gateway.clients_create=false"]);
    let [alice, bob] = ["alice", "bob"].map(|user| Device::start(&server, user));
    for path in ["/v1/rooms/create", "/v1/dms/create"] {
        alice.post(&server, path, json!({"conv_id": "c", "peer_user_id": "bob"})).has(
            403,
            "/code",
            "forbidden",
        );
    }
    for (action, body) in [
        ("rooms/create", json!({"conv_id": "c", "owner": "alice", "members": ["carol"]})),
        ("rooms/invite", json!({"conv_id": "c", "members": ["bob"]})),
        ("rooms/remove", json!({"conv_id": "c", "members": ["carol"]})),
    ] {
        alice.post(&server, &format!("/v1/admin/gateway/{action}"), body.clone()).has(
            401,
            "/code",
            "unauthorized",
        );
        admin(&server, action, body).expect(200);
    }
    alice
        .post(
            &server,
            "/v1/keypackages",
            json!({"device_id": "d", "keypackages": ["a", "b"], "last_resort": "z"}),
        )
        .expect(200);
    let fetch = || {
        bob.post(&server, "/v1/keypackages/fetch", json!({"user_id": "alice", "per_device": true}))
            .expect(200)["keypackages"]
            .take()
    };
    assert_eq!(json!([fetch(), fetch(), fetch(), fetch()]), json!([["a"], ["b"], ["z"], ["z"]]));
    admin(&server, "erase", json!({"user_id": "alice"})).expect(200);
    assert_eq!((alice.get(&server, "/v1/conversations").status, fetch()), (401, json!([])));
    assert_eq!(
        [bob.listed(&server, "", "members"), bob.listed(&server, "", "role")],
        [json!([["bob"]]), json!(["owner"])]
    );
    admin(&server, "rooms/delete", json!({"conv_id": "c"})).expect(200);
    assert_eq!(bob.listed(&server, "", "conv_id"), json!([]));
}
