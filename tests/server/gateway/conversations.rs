//! The conversation list, and what a user can set in it.

use serde_json::{Value, json};

use super::open_server;
use crate::harness::chat::Device;
use crate::harness::{Client, eventually, in_parallel, is_cluster, now_ms, text};

fn set(device: &Device, server: &Client, what: &str, body: Value) -> Value {
    device.post(server, &format!("/v1/conversations/{what}"), body).expect(200)
}

#[test]
fn the_list_has_unread_counts_names_and_settings_and_all_survive_a_kill() {
    let mut server = open_server(&[]);
    let [alice, bob] = ["alice", "bob"].map(|user| Device::start(&server, user));
    alice.rooms(&server, "create", &["bob"]);
    assert_eq!(bob.listed(&server, "", "latest_ts_ms"), json!([null]));
    ["1", "2", "3"].iter().for_each(|id| drop(alice.say(&server, id, "x").expect(200)));
    assert_eq!(bob.listed(&server, "", "display_name"), json!(["DM with alice"]));
    let title = json!({"conv_id": "c", "title": " <b>Tea \n  time "});
    bob.post(&server, "/v1/conversations/title", title.clone()).has(403, "/code", "forbidden");
    assert_eq!(
        set(&alice, &server, "title", title),
        json!({"status": "ok", "conv_id": "c", "title": "<b>Tea time"})
    );
    assert_eq!(
        set(&bob, &server, "label", json!({"conv_id": "c", "label": " my  own "}))["label"],
        "my  own"
    );
    assert_eq!(
        set(&bob, &server, "mute", json!({"conv_id": "c", "muted": true})),
        json!({"status": "ok", "conv_id": "c", "muted": true})
    );
    let pin = set(&bob, &server, "pin", json!({"conv_id": "c", "pinned": true}));
    assert_eq!(
        set(&bob, &server, "mark_read", json!({"conv_id": "c", "to_seq": 2})),
        json!({"status": "ok", "conv_id": "c", "last_read_seq": 2, "unread_count": 1})
    );
    server.crash(3);
    let item =
        Device::start_on(&server, "bob", "other", "").get(&server, "/v1/conversations").expect(200)["items"]
            [0]
        .take();
    assert!(
        item["latest_ts_ms"].as_u64() >= item["created_at_ms"].as_u64()
            && pin["pinned_at_ms"].as_u64() >= item["latest_ts_ms"].as_u64()
    );
    let expected = json!({
        "conv_id": "c", "role": "member", "created_at_ms": item["created_at_ms"], "home_gateway": "gw_local",
        "member_count": 2, "members": ["alice", "bob"], "earliest_seq": 1, "latest_seq": 3,
        "latest_ts_ms": item["latest_ts_ms"], "last_read_seq": 2, "unread_count": 1, "title": "<b>Tea time",
        "label": "my  own", "pinned": true, "pinned_at_ms": pin["pinned_at_ms"], "muted": true, "archived": false,
        "display_name": "my  own",
    });
    assert_eq!(item, expected);
    let own = ["display_name", "last_read_seq", "pinned_at_ms"]
        .map(|field| alice.listed(&server, "", field)[0].take());
    assert_eq!(json!(own), json!(["<b>Tea time", null, 0]));
}

#[test]
fn pins_archives_and_mutes_order_and_select() {
    let server = open_server(&[]);
    let alice = Device::start(&server, "alice");
    let in_a_new_millisecond = |path: &str, body| {
        let before = now_ms();
        eventually(|| now_ms() > before);
        alice.post(&server, path, body).expect(200);
    };
    for id in ["e.1", "d", "c", "b", "a"] {
        in_a_new_millisecond("/v1/rooms/create", json!({"conv_id": id}));
    }
    for (id, what, field) in
        [("b", "pin", "pinned"), ("a", "pin", "pinned"), ("c", "archive", "archived"), ("d", "mute", "muted")]
    {
        in_a_new_millisecond(&format!("/v1/conversations/{what}"), json!({"conv_id": id, field: true}));
    }
    assert_eq!(alice.listed(&server, "", "conv_id"), json!(["a", "b", "d", "e.1"]));
    assert_eq!(
        alice.listed(&server, "order=pinned&include_archived=1", "conv_id"),
        json!(["a", "b", "e.1", "d", "c"])
    );
    let cursor =
        text(&alice.get(&server, "/v1/conversations?order=pinned&limit=3").expect(200)["next_cursor"]);
    assert_eq!(alice.listed(&server, &format!("order=pinned&cursor={cursor}"), "conv_id"), json!(["d"]));
    let all = server.post("/v1/conversations/mark_all_read").bearer(&alice.token()).send().expect(200);
    assert_eq!(all, json!({"status": "ok", "updated": 4, "updated_conv_ids": ["a", "b", "d", "e.1"]}));
    let some =
        set(&alice, &server, "mark_all_read", json!({"include_archived": true, "include_muted": false}));
    assert_eq!(some["updated_conv_ids"], json!(["a", "b", "c", "e.1"]));
}

#[test]
fn a_thousand_conversations_are_listed_in_one_page() {
    let server = open_server(&[]);
    let alice = Device::start(&server, "alice");
    let name = |number: usize| format!("{number:04}");
    in_parallel(8, |thread| {
        for number in (thread..1000).step_by(8) {
            alice.post(&server, "/v1/rooms/create", json!({"conv_id": name(number)})).expect(200);
        }
    });
    assert_eq!(alice.listed(&server, "", "display_name"), Value::from_iter((0..1000).map(name)));
}

#[test]
fn bad_input_gets_the_gateways_own_error() {
    let server = open_server(&[]);
    let alice = Device::start(&server, "alice");
    alice.rooms(&server, "create", &[]);
    for (path, body) in [
        ("conversations/title", json!({"conv_id": "c", "title": "x".repeat(65)})),
        ("conversations/label", json!({"conv_id": "c", "label": "a\u{1b}[2J"})),
        ("conversations/pin", json!({"conv_id": "c", "pinned": 1})),
        ("conversations/archive", json!({"conv_id": "c"})),
        ("conversations/mark_read", json!({"conv_id": "c", "to_seq": -1})),
        ("conversations/mark_all_read", json!([])),
        ("session/revoke", json!({})),
        ("session/revoke", json!({"session_id": "a", "device_id": "b"})),
        ("dms/create", json!({"peer_user_id": "alice"})),
        ("dms/create", json!({"peer_user_id": "bob", "conv_id": "a b"})),
        ("rooms/ban", json!({"conv_id": "c", "members": "bob"})),
        ("rooms/leave", json!({})),
        ("keypackages", json!({"device_id": "d", "keypackages": [], "last_resort": ""})),
    ] {
        alice.post(&server, &format!("/v1/{path}"), body).has(400, "/code", "invalid_request");
    }
    for path in ["conversations?order=newest", "conversations?order=pinned&cursor=c", "rooms/bans"] {
        alice.get(&server, &format!("/v1/{path}")).has(400, "/code", "invalid_request");
    }
    for path in ["conversations/mark_read", "conversations/label", "rooms/leave", "rooms/delete"] {
        alice.post(&server, &format!("/v1/{path}"), json!({"conv_id": "no", "label": ""})).has(
            403,
            "/message",
            "not a member",
        );
    }
    alice
        .post(&server, "/v1/dms/create", json!({"peer_user_id": "bob", "conv_id": "c"}))
        .has(400, "/reason", "exists");
    alice.get(&server, "/v1/dms/nothing").has(404, "/code", "not_found");
}

#[test]
fn listing_a_thousand_conversations_asks_each_partition_at_most_once() {
    // Each node counts only its own commands.
    if is_cluster() {
        return;
    }
    let server = open_server(&[]);
    let alice = Device::start(&server, "alice");
    let create = |id: String| alice.post(&server, "/v1/rooms/create", json!({"conv_id": id})).expect(200);
    in_parallel(10, |worker| (0..100).for_each(|number| drop(create(format!("{worker}-{number}")))));
    let before = server.metric("commands_total");
    assert_eq!(alice.listed(&server, "", "unread_count"), json!(vec![0; 1000]));
    // Two more are for the session and the list itself.
    let commands = server.metric("commands_total") - before;
    assert!((200.0..=258.0).contains(&commands), "{commands}");
}
