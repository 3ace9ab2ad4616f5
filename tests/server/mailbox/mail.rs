//! Sending and collecting.

use std::os::unix::fs::FileExt;

use base64_simd::STANDARD;
use serde_json::{Value, json};

use super::Device;
use crate::harness::{Server, eventually, files, in_parallel, is_cluster, now_ms, text};

fn blobs(server: &Server) -> usize {
    files(&server.data_dir())
        .iter()
        .filter(|path| path.extension().is_some_and(|extension| extension == "blob"))
        .count()
}

#[test]
fn ten_megabytes_to_24_devices_are_stored_once_survive_a_kill_and_go_with_the_last_copy() {
    let mut server = Server::start(&[]);
    let alice = Device::register(&server, "alice", "a");
    let devices: Vec<_> = (0..24)
        .map(|number| Device::register(&server, &format!("p{}", number / 2), &format!("d{number:02}")))
        .collect();
    let mut payload = vec![0; 10_485_761];
    blake3::Hasher::new().finalize_xof().fill(&mut payload);
    let everyone: Vec<_> = devices.iter().collect();
    alice.send(&server, "m", &everyone, &payload).has(413, "/error", "payload_too_large");
    payload.pop();
    let sent = alice.send(&server, "m", &everyone, &payload).expect(200);
    assert_eq!(
        (&sent["delivered_to"], &sent["push_sent"]),
        (&devices.iter().map(|device| &device.id[..]).collect(), &json!(false))
    );
    server.crash(3);
    let sizes = files(&server.data_dir()).into_iter().filter_map(|path| Some(path.metadata().ok()?.len()));
    match is_cluster() {
        true => eventually(|| (10 << 20..13 << 20).contains(&(server.metric("disk_bytes") as u64))),
        false => assert!(blobs(&server) == 1 && sizes.sum::<u64>() < 13 << 20),
    }

    for device in &devices[..23] {
        assert_eq!(
            device.acknowledge(&server, "m").expect(200),
            json!({"success": true, "message_id": "m", "deleted": true})
        );
    }
    let message = devices[23].fetch(&server, "").expect(200)["messages"][0].take();
    assert!(
        STANDARD.decode_to_vec(text(&message["encrypted_payload"])).unwrap() == payload
            && message["wrapped_key"] == "key-d23"
    );
    assert_eq!([(); 2].map(|()| devices[23].acknowledge(&server, "m").json["deleted"].take()), [true, false]);
    eventually(|| blobs(&server) == 0);

    let mut brief = alice.message("brief", &everyone, &payload[..300_000]);
    // A busy server may get to it only after it has expired, and rightly refuses it then.
    eventually(|| {
        let expires_at = now_ms() + 3000;
        brief["expires_at"] = expires_at.into();
        let status = server.post("/v1/messages").json(brief.clone()).status;
        assert!(status == 200 || (status == 400 && now_ms() >= expires_at), "{status}");
        status == 200
    });
    eventually(|| blobs(&server) == 0 && devices[0].fetch(&server, "").status == 404);
}

#[test]
fn paging_while_others_send_misses_nothing_and_repeats_nothing() {
    let server = Server::start(&[]);
    let bob = Device::register(&server, "bob", "bob");
    let read = in_parallel(7, |number| {
        let mut read: Vec<String> = Vec::new();
        if number < 6 {
            let sender = Device::register(&server, &format!("p{number}"), &format!("d{number}"));
            (0..25).for_each(|turn| {
                drop(sender.send(&server, &format!("{number}-{turn:02}"), &[&bob], b"x").expect(200))
            });
        }
        let mut since = json!(0);
        while number == 6 && read.len() < 150 {
            let page = bob.fetch(&server, &format!("&since={since}&limit=7&wait=25")).expect(200);
            read.extend(
                page["messages"].as_array().unwrap().iter().map(|message| text(&message["message_id"])),
            );
            since = page["messages"].as_array().unwrap().last().unwrap()["relay_sent_at_ms"].clone();
            assert_eq!(
                page["next_cursor"],
                if page["has_more"] == true { since.clone() } else { Value::Null }
            );
        }
        read
    });
    for number in 0..6 {
        let from_one = read[6].iter().filter(|id| id.starts_with(&format!("{number}-")));
        assert!(from_one.cloned().eq((0..25).map(|turn| format!("{number}-{turn:02}"))));
    }
}

#[test]
fn a_repeat_gets_the_first_reply_and_only_listed_dids_devices_receive() {
    let server = Server::start(&[]);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| Device::register(&server, name, name));
    let message = || {
        let mut message =
            alice.message("m", &[&bob, &carol, &Device::named("bob", "unregistered")], &[7; 300_000]);
        message["recipient_dids"] = json!([bob.did]);
        message
    };
    let replies = in_parallel(6, |_| server.post("/v1/messages").json(message()).expect(200));
    assert!(replies.iter().all(|reply| *reply == replies[0]) && replies[0]["delivered_to"] == json!(["bob"]));
    eventually(|| blobs(&server) == usize::from(!is_cluster()));
    assert_eq!(bob.fetch(&server, "").json["messages"].as_array().unwrap().len(), 1);
    bob.acknowledge(&server, "m").expect(200);
    assert_eq!(server.post("/v1/messages").json(message()).json, replies[0]);
    assert_eq!(
        [&alice, &carol].map(|sender| sender.send(&server, "m", &[&bob], b"other").status),
        [409, 409]
    );
    for empty in [bob.fetch(&server, ""), carol.fetch(&server, "&wait=0.05")] {
        assert_eq!(
            json!([empty.has(404, "/error", "not_found").json["messages"], empty.json["has_more"]]),
            json!([[], false])
        );
    }
}

#[test]
fn bad_fields_are_400_and_store_nothing() {
    let server = Server::start(&[]);
    let alice = Device::register(&server, "alice", "a");
    let too_many: Value = (0..25).map(|number| (number.to_string(), "k")).collect();
    for (field, values) in [
        ("message_id", vec![Value::Null, json!("a b"), json!("m".repeat(65))]),
        ("receipt_cid", vec![json!("Qmabc")]),
        ("encrypted_payload", vec![json!(""), json!("not base64!"), json!(1)]),
        ("wrapped_keys", vec![json!({}), too_many, json!({"a": 1}), json!(["a"])]),
        ("recipient_dids", vec![json!([]), json!(["alice"])]),
        ("expires_at", vec![json!(1), json!("soon")]),
        ("signature", vec![Value::Null, json!("AAAA")]),
    ] {
        for value in values {
            let mut message = alice.message("m", &[&alice], b"x");
            message[field] = value;
            assert!(
                server
                    .post("/v1/messages")
                    .json(message)
                    .has(400, "/error", "invalid_request")
                    .text
                    .contains(field)
            );
        }
    }
    assert_eq!(["", "&since=x", "&limit=0"].map(|query| alice.fetch(&server, query).status), [404, 400, 400]);
    let mut tampered = Device::named("bob", "b").registration();
    tampered["device_id"] = "c".into();
    server.post("/v1/devices").json(tampered).has(400, "/error", "invalid_signature");
    for reply in [
        server.get("/v1/messages").send(),
        server.get("/v1/devices").send(),
        server.post("/v1/devices").bytes("["),
    ] {
        reply.has(400, "/error", "invalid_request");
    }
    server.call("PUT", "/v1/messages").send().has(405, "/error", "method_not_allowed");
}

#[test]
fn a_damaged_payload_is_named_and_can_be_acknowledged_out_of_the_way() {
    let server = Server::start(&[]);
    let [alice, bob] = ["alice", "bob"].map(|name| Device::register(&server, name, name));
    for (id, size) in [("first", 1), ("second", 300_000), ("third", 1)] {
        alice.send(&server, id, &[&bob], &vec![7; size]).expect(200);
    }
    let blob = server.files_with(&[7; 1000]).remove(0);
    std::fs::File::options().write(true).open(&blob).unwrap().write_all_at(&[8], 1000).unwrap();
    bob.fetch(&server, "").has(500, "/message_id", "second");
    crate::cli::fails(
        server.tool(&["data", "backup", "--to", "copy"]),
        blob.file_name().unwrap().to_str().unwrap(),
    );
    bob.acknowledge(&server, "second").expect(200);
    bob.fetch(&server, "").has(200, "/messages/1/message_id", "third");
}

#[test]
fn a_send_that_finds_no_room_costs_the_sender_nothing() {
    // Each node has a total quota of its own, and any of them may get the message.
    if crate::harness::is_cluster() {
        return;
    }
    let limits = [
        "rate_limits.enabled=true",
        "mailbox.max_messages_per_mailbox=1",
        "mailbox.sends_per_hour=1",
        "mailbox.total_quota_bytes=25",
    ];
    let server = Server::start(&limits);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| Device::register(&server, name, name));
    carol.send(&server, "filler", &[&bob], b"x").expect(200);
    alice.send(&server, "m", &[&bob, &carol], b"x").has(429, "/message", "The mailbox of device bob is full");
    alice.send(&server, "m", &[&carol], b"ten bytes.").expect(503);
    alice.send(&server, "m", &[&carol], b"x").expect(200);
}
