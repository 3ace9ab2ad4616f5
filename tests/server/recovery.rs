//! Coming back: from a restore, from damage, and from the limit on memory.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::cli::{fails, succeeds};
use crate::harness::chat::{Device, Socket, frame};
use crate::harness::{Server, eventually, files};
use crate::signaling::Room;

/// A server on one core, with the conversation `c` and these messages in it.
fn chat(messages: u64) -> (Server, Device) {
    let server = Server::start(&["gateway.auth=open", "cores=1"]);
    let alice = Device::start(&server, "alice");
    alice.rooms(&server, "create", &[]);
    say(&server, &alice, 1..=messages);
    (server, alice)
}

fn say(server: &Server, device: &Device, numbers: std::ops::RangeInclusive<u64>) -> Vec<Value> {
    numbers
        .map(|n| device.say(server, &format!("m{n}"), &format!("<message {n}>")).expect(200)["seq"].take())
        .collect()
}

/// What a reader gets from `from_seq` to `last` if it goes on after each error: a `seq`, or the range that is lost.
fn read(server: &Server, mut from_seq: u64, last: u64) -> Vec<Value> {
    let (mut socket, mut got) = (Socket::start(server, "alice").0, Vec::new());
    socket.send("conv.subscribe", json!({"conv_id": "c", "from_seq": from_seq}));
    while from_seq <= last {
        let body = socket.next()["body"].take();
        assert_eq!((&body["conv_id"], &body["seq"]), (&json!("c"), &json!(from_seq)), "{body}");
        from_seq = body["next_seq"].as_u64().unwrap_or(from_seq + 1);
        got.push(if body["code"] == "internal_error" {
            json!([body["seq"], from_seq])
        } else {
            body["seq"].clone()
        });
        if body["code"].is_string() {
            socket.send("conv.subscribe", json!({"conv_id": "c", "from_seq": from_seq}));
        }
    }
    got
}

/// The file that holds `text`, and where.
fn find(server: &Server, text: &str) -> (PathBuf, u64) {
    let path = server.files_with(text.as_bytes()).remove(0);
    let at = std::fs::read(&path).unwrap().windows(text.len()).position(|window| window == text.as_bytes());
    (path, at.unwrap() as u64)
}

fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    std::fs::File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

fn name(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

/// Salvages the stopped server's data, and starts it on the result. Gives what the command printed.
fn salvage(server: &mut Server) -> String {
    let damaged = server.home.path().join("damaged");
    std::fs::rename(server.data_dir(), &damaged).unwrap();
    let contents = || Vec::from_iter(files(&damaged).into_iter().map(|path| std::fs::read(path).unwrap()));
    let (before, listing) = (contents(), succeeds(server.tool(&["data", "salvage", "--from", "damaged"])));
    assert!(contents() == before);
    server.run();
    listing
}

#[test]
fn after_a_restore_a_client_that_is_ahead_is_told_so() {
    let (mut server, alice) = chat(3);
    succeeds(server.tool(&["data", "backup", "--to", "copy"]));
    say(&server, &alice, 4..=8);
    server.crash(2);
    assert_eq!(Socket::start(&server, "alice").1["epoch"], alice.0["epoch"]);
    server.kill();
    let mut epochs = vec![alice.0["epoch"].clone()];
    for _ in 0..2 {
        std::fs::remove_dir_all(server.data_dir()).unwrap();
        succeeds(server.tool(&["data", "restore", "--from", "copy"]));
        server.run();
        let (mut socket, ready) = Socket::start(&server, "alice");
        assert!(ready["epoch"].is_string() && !epochs.contains(&ready["epoch"]));
        epochs.push(ready["epoch"].clone());
        socket.send("conv.subscribe", json!({"conv_id": "c", "from_seq": 9}));
        let error = socket.expect("error");
        assert_eq!(json!([error["code"], error["latest_seq"]]), json!(["replay_window_exceeded", 3]));
        alice.post(&server, "/v1/inbox", frame("conv.ack", json!({"conv_id": "c", "seq": 4}))).expect(410);
        socket.send("conv.subscribe", json!({"conv_id": "c", "from_seq": 4}));
        socket.settle();
        assert_eq!(say(&server, &alice, 9..=9), [4]);
        assert_eq!(socket.expect("conv.event")["msg_id"], "m9");
        server.kill();
    }
}

#[test]
fn a_damaged_message_fails_only_its_reader_and_is_named_by_a_backup_that_is_still_made() {
    let (mut server, _) = chat(3);
    server.stop();
    let (path, at) = find(&server, "<message 2>");
    overwrite(&path, at, b"=");
    let said = fails(server.tool(&["data", "backup", "--to", "copy"]), "copy has been made");
    assert!(said.contains(&format!("message 2 of the conversation \"c\", in {}", name(&path))), "{said}");
    server.settings.push("data_dir=copy".into());
    server.run();
    assert_eq!(read(&server, 1, 3), [json!(1), json!([2, 3]), json!(3)]);
}

#[test]
fn a_missing_blob_fails_only_its_reader() {
    let (mut server, alice) = chat(1);
    alice.say(&server, "large", &"x".repeat(300_000)).expect(200);
    say(&server, &alice, 3..=3);
    server.stop();
    let blob = find(&server, "xxxxxxxx").0;
    std::fs::remove_file(&blob).unwrap();
    server.run();
    assert_eq!(read(&server, 1, 3), [json!(1), json!([2, 3]), json!(3)]);
    server.stop();
    assert!(
        salvage(&mut server)
            .contains(&format!("lost: message 2 of the conversation \"c\", in {}", name(&blob)))
    );
    assert_eq!(read(&server, 1, 3), [json!(1), json!([2, 3]), json!(3)]);
}

#[test]
fn a_salvage_mends_a_flipped_bit() {
    let (mut server, alice) = chat(3);
    server.stop();
    let (path, at) = find(&server, "alice");
    overwrite(&path, at, b"c");
    fails(server.serve(), "data salvage");
    let listing = salvage(&mut server);
    assert!(listing.contains(name(&path)) && listing.contains("Nothing is lost"), "{listing}");
    assert_eq!(
        (say(&server, &alice, 4..=4), read(&server, 1, 4)),
        (vec![json!(4)], [1, 2, 3, 4].map(Value::from).into())
    );
    assert_ne!(Device::start(&server, "alice").0["epoch"], alice.0["epoch"]);
}

#[test]
fn a_seq_that_a_salvage_has_lost_is_never_used_again() {
    let (mut server, alice) = chat(6);
    server.stop();
    let [(path, second), (_, last)] = ["<message 2>", "<message 6>"].map(|text| find(&server, text));
    [second, last].iter().for_each(|at| overwrite(&path, *at, &[0; 64]));
    assert!(salvage(&mut server).contains(&format!("lost: the records in {}", name(&path))));
    let next = say(&server, &alice, 7..=7)[0].as_u64().unwrap();
    let expected = [json!(1), json!([2, 3]), json!(3), json!(4), json!(5), json!([6, next]), json!(next)];
    assert!(next > 6 && read(&server, 1, next) == expected);
    assert_eq!(say(&server, &alice, 3..=3), [3]);
    server.settings.push("storage.purge_interval_secs=1".into());
    server.crash(3);
    eventually(|| {
        server.files_with(b"<message 2>").is_empty()
            && server.files_with(b"<message 7>").iter().all(|file| name(file).ends_with("pack"))
    });
    server.crash(2);
    assert_eq!(read(&server, 1, next), expected);
}

#[test]
fn a_bad_last_block_after_a_crash_is_not_taken_for_a_torn_write() {
    let (mut server, _) = chat(40);
    let (path, at) = find(&server, "<message 40>");
    let watermark = || u64::from_le_bytes(std::fs::read(&path).unwrap()[64..72].try_into().unwrap());
    eventually(|| watermark() > at);
    server.kill();
    overwrite(&path, at / 4096 * 4096, &[0; 8192]);
    fails(server.serve(), "a batch that was acknowledged");
}

#[test]
fn keys_get_a_checksum_at_the_first_start_and_a_changed_digit_is_then_refused() {
    let (mut server, alice) = chat(1);
    server.stop();
    let path = server.data_dir().join("keys.json");
    let mut keys: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    let first_release = json!({"format": 1, "placement": keys["placement"], "signing": keys["signing"], "tokens": keys["tokens"]});
    std::fs::write(&path, first_release.to_string()).unwrap();
    server.run();
    assert_eq!(say(&server, &alice, 2..=2), [2]);
    server.stop();
    assert_eq!(serde_json::from_slice::<Value>(&std::fs::read(&path).unwrap()).unwrap(), keys);
    let secret = keys["signing"][0]["secret"].as_str().unwrap();
    keys["signing"][0]["secret"] = format!("{}{}", u8::from(secret.starts_with('0')), &secret[1..]).into();
    std::fs::write(&path, keys.to_string()).unwrap();
    for command in [server.serve(), server.tool(&["data", "verify"])] {
        fails(command, "keys.json: it is damaged");
    }
}

#[test]
fn what_root_backs_up_and_restores_belongs_to_the_services_user() {
    let (mut server, _) = chat(1);
    server.stop();
    // Any other user can own only what they make.
    let user = if std::os::unix::fs::chown(server.data_dir(), Some(4242), None).is_ok() {
        4242
    } else {
        rustix::process::geteuid().as_raw()
    };
    succeeds(server.tool(&["data", "backup", "--to", "copy"]));
    std::fs::remove_dir_all(server.data_dir()).unwrap();
    succeeds(server.tool(&["data", "restore", "--from", "copy"]));
    for path in
        files(&server.data_dir()).into_iter().chain([server.data_dir(), server.data_dir().join("store")])
    {
        assert_eq!(path.metadata().unwrap().uid(), user, "{path:?}");
    }
}

#[test]
fn a_resource_limit_leaves_room_for_what_is_mapped_and_unused() {
    let mut server = Server::prepare(&["cores=1"]);
    let (serve, mut limited) = (server.serve(), std::process::Command::new("sh"));
    limited
        .args(["-c", r#"ulimit -d 524288 && exec "$0" "$@""#])
        .arg(serve.get_program())
        .args(serve.get_args());
    limited.env_clear().current_dir(server.home.path());
    server.run_command(limited);
    assert_eq!(
        server.metric(r#"cap_limit{setting="memory.limit_bytes"}"#),
        f64::from((384 << 20) / 100 * 70)
    );
}

#[test]
fn near_the_limit_on_memory_new_data_and_connections_are_refused_and_deletions_go_on() {
    let mut server = Server::start(&[
        "gateway.auth=open",
        "cores=1",
        "memory.limit_bytes=134217728",
        "net.max_connections=1024",
        "net.body_timeout_secs=600",
        "net.trusted_proxies=127.0.0.1",
        "storage.segment_bytes=67108864",
        "signaling.room_ttl_open_secs=600",
    ]);
    let alice = Device::start(&server, "alice");
    alice.rooms(&server, "create", &["bob"]);
    let (room, long) = (Room::new(&server), "x".repeat(250));
    let members = Vec::from_iter((0..1000).map(|member| format!("{member}{long}")));
    let create = |number: u32| {
        alice.post(
            &server,
            "/v1/rooms/create",
            json!({"conv_id": format!("{number}{long}"), "members": members}),
        )
    };
    (0..1000).map(create).find(|reply| reply.status != 200).unwrap().has(
        503,
        "/message",
        "The server has no memory for more data or connections",
    );
    // Use may dip under the limit again as free memory is returned. Under a lower limit the data alone is too much.
    server.stop();
    server.settings.extend(["memory.limit_bytes=33554432", "net.max_buffered_bytes=1000000"].map(Into::into));
    server.run();
    eventually(|| server.metric("memory_short") == 1.0);
    alice.say(&server, "m", "x").expect(503);
    alice.rooms(&server, "remove", &["bob"]);
    room.join(&server);
    // One stalled body takes the 64th of its budget which is left. An address that holds less gets no credit.
    let stall = |from: u8, sent: usize| {
        let head = format!("Host: a\r\nX-Forwarded-For: 192.0.2.{from}\r\nContent-Length: 200000");
        server.raw(format!("POST /v1/messages HTTP/1.1\r\n{head}\r\n\r\n{}", " ".repeat(sent)))
    };
    let _largest = stall(1, 6500);
    eventually(|| server.metric("buffered_bytes") > 16_000.0);
    assert_eq!(stall(2, 4500).reply().status, 503);
    let mut held = Vec::new();
    while held.last().is_none_or(|(status, _)| *status == 200) {
        let mut stream = server.raw(format!(
            "GET /v1/sse?conv_id=c HTTP/1.0\r\nAuthorization: Bearer {}\r\n\r\n",
            alice.token()
        ));
        held.push((stream.reply().status, stream));
    }
    assert!(held.len() < 64 && held[held.len() - 1].0 == 503, "{}", server.log());
}
