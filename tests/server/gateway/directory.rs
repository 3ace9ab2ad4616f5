//! KeyPackages and presence.

use serde_json::{Value, json};

use super::open_server;
use crate::harness::chat::{Device, Socket};
use crate::harness::{in_parallel, text};

#[test]
fn each_keypackage_is_handed_out_once_across_racing_takers_and_a_kill() {
    let mut server = open_server(&[]);
    let (alice, bob) = (Device::start(&server, "alice"), Device::start(&server, "bob"));
    let packages: Vec<_> = (0..150).map(|number| format!("{number:03}")).collect();
    let published = bob.post(&server, "/v1/keypackages", json!({"device_id": "d", "keypackages": packages}));
    assert_eq!(
        published.json,
        json!({"status": "ok", "served_by": "gw_local", "user_home_gateway": "gw_local"})
    );
    bob.post(&server, "/v1/keypackages", json!({"device_id": "another", "keypackages": ["x"]})).has(
        401,
        "/code",
        "unauthorized",
    );
    let fetch = |server: &_, user, count| -> Vec<String> {
        alice.post(server, "/v1/keypackages/fetch", json!({"user_id": user, "count": count})).expect(200)["keypackages"].as_array().unwrap().iter().map(text).collect()
    };
    let mut taken = in_parallel(8, |_| fetch(&server, "bob", 5)).concat();
    taken.sort();
    server.crash(2);
    taken.extend(fetch(&server, "bob", 999));
    assert_eq!(
        (&taken[..], bob.get(&server, "/v1/keypackages/count").json),
        (&packages[..140], json!({"count": 10}))
    );
    bob.post(
        &server,
        "/v1/keypackages/rotate",
        json!({"device_id": "d", "revoke": true, "replacement": ["new"]}),
    )
    .expect(200);
    assert_eq!([fetch(&server, "bob", 9), fetch(&server, "nobody", 1)], [vec!["new"], vec![]]);
}

#[test]
fn presence_reaches_every_socket_and_stream_of_a_mutual_watcher() {
    let mut server = open_server(&[]);
    let (alice, bob) = (Device::start(&server, "alice"), Device::start(&server, "bob"));
    assert_eq!(
        alice.post(&server, "/v1/presence/watch", json!({"contacts": ["bob", "bob"]})).json,
        json!({"status": "ok", "watching": 1})
    );
    let mut first = Socket::start(&server, "bob").0;
    first.send("presence.watch", json!({"contacts": ["alice"]}));
    first.settle();
    server.crash(3);

    let mut sockets = ["bob", "bob", "bob", "carol"].map(|user| Socket::start(&server, user).0);
    let mut stream = bob.events(&server, "presence=1", "");
    // Presence has no replay. A node's interest in Bob reaches his partition before its next request does.
    server.each_node().for_each(|node| drop(bob.get(&node, "/v1/presence/blocklist").expect(200)));
    let lease =
        |route: &str, body: Value| alice.post(&server, &format!("/v1/presence/{route}"), body).expect(200);
    let granted = lease("lease", json!({"device_id": "d", "ttl_seconds": 60}));
    let online = json!({"user_id": "alice", "status": "online", "expires_at": granted["expires_at"], "last_seen_bucket": "now"});
    assert!(
        sockets[..3].iter_mut().all(|socket| socket.expect("presence.update") == online)
            && stream.event()["body"] == online
    );
    sockets[3].settle();
    let statuses =
        bob.post(&server, "/v1/presence/status", json!({"contacts": ["alice", "carol"]})).json["statuses"]
            .take();
    assert!(statuses[0] == online && statuses[1]["status"] == "unavailable");

    lease("renew", json!({"device_id": "d", "invisible": true}));
    lease("renew", json!({"device_id": "d", "ttl_seconds": 300}));
    assert_eq!(sockets[0].expect("presence.update")["status"], "offline");
    assert_eq!(
        bob.post(&server, "/v1/presence/block", json!({"contacts": ["alice"]})).json,
        json!({"status": "ok", "blocked": 1})
    );
    lease("lease", json!({"device_id": "d"}));
    sockets[0].settle();
    assert_eq!(bob.get(&server, "/v1/presence/blocklist").json, json!({"blocked": ["alice"]}));
}

#[test]
fn fetches_and_each_presence_action_are_limited_to_sixty_a_minute() {
    let server = open_server(&["rate_limits.enabled=true"]);
    let alice = Device::start(&server, "alice");
    for path in ["/v1/keypackages/fetch", "/v1/presence/lease", "/v1/presence/watch"] {
        let call = || alice.post(&server, path, json!({"user_id": "bob", "device_id": "d", "contacts": []}));
        assert!((0..60).all(|_| call().status == 200));
        let refusal = call();
        assert_eq!(refusal.has(429, "/code", "rate_limited").header("cache-control"), "no-store");
        assert!(refusal.json["retry_after_s"].as_u64().is_some_and(|secs| (1..=60).contains(&secs)));
        assert_eq!(refusal.json["retry_after_s"], refusal.json["retry_after_secs"]);
    }
}
