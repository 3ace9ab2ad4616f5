//! What has been acknowledged is still there: after kills, compactions, backups and upgrades.

use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::cli::{fails, succeeds};
use crate::harness::wavry::Identity;
use crate::harness::{ADMIN_TOKEN, Client, Server, eventually, files, in_parallel};
use crate::leases::ban;
use crate::signaling::Room;

type Acknowledged = Vec<(Identity, Value)>;

/// Has threads register users and lease to `host`, and runs `meanwhile` once they are under way.
fn write_during(server: &Client, host: &Identity, meanwhile: impl Fn() + Sync) -> Acknowledged {
    let (count, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let write = || {
        let user = Identity::new().try_register(server).filter(|_| !done.load(Relaxed))?;
        let pair = user.try_lease(server, host)?.expect(200)["data"].take();
        count.fetch_add(1, Relaxed);
        Some((user, pair))
    };
    let threads = in_parallel(7, |thread| {
        if thread > 0 {
            // Two calls' sessions fit in one page of the host's list.
            return std::iter::from_fn(write).take(80).collect();
        }
        eventually(|| count.load(Relaxed) >= 20);
        meanwhile();
        done.store(true, Relaxed);
        Vec::new()
    });
    threads.into_iter().flatten().collect()
}

#[test]
fn a_kill_and_another_number_of_cores_lose_nothing() {
    let mut server = Server::start(&[]);
    let [client, host, banned, departed] = [(); 4].map(|()| Identity::user(&server));
    let relay = Identity::relay(&server);
    let pair = client.lease(&server, &host);
    ban(&server, "user", &banned);
    departed.post(&server, "/v1/auth/logout", json!({})).expect(200);
    let pending = host.get(&server, "/v1/leases/pending").json["data"].take();
    for cores in [1, 3] {
        server.crash(cores);
        departed.log_in(&server).expect(200);
        departed.get(&server, "/v1/sessions").is_error(401, "token_revoked");
        banned.get(&server, "/v1/sessions").is_error(403, "user_banned");
        relay.post(&server, "/v1/relays/heartbeat", json!({"relay_id": relay.id})).expect(200);
        assert_eq!(client.session_ids(&server), [pair["session_id"].clone()]);
        assert_eq!(host.get(&server, "/v1/leases/pending").json["data"], pending);
    }
    client.post(&server, "/v1/leases/renew", json!({"lease_id": pair["lease_id"]})).expect(200);
}

#[test]
fn repeated_kills_under_concurrent_writes_and_compaction_lose_nothing() {
    let mut server = Server::start(&["storage.segment_bytes=65536", "storage.purge_interval_secs=1"]);
    let (host, _) = (Identity::user(&server), Identity::relay(&server));
    let mut acknowledged = Vec::new();
    for cores in [2, 1, 4, 3, 1, 2] {
        acknowledged.extend(write_during(&server, &host, || server.signal(Signal::KILL)));
        server.crash(cores);
    }
    eventually(|| {
        files(&server.data_dir())
            .iter()
            .any(|file| file.extension().is_some_and(|extension| extension == "snap"))
    });
    acknowledged.extend(write_during(&server, &host, || server.signal(Signal::KILL)));
    server.crash(4);
    for (user, pair) in &acknowledged {
        assert_eq!(user.session_ids(&server), [pair["session_id"].clone()]);
        user.post(&server, "/v1/leases/renew", json!({"lease_id": pair["lease_id"]})).expect(200);
        user.log_in(&server).expect(200);
    }
}

#[test]
fn a_follow_up_is_finished_after_a_crash_between_its_two_steps() {
    let mut server = Server::start(&["cores=1"]);
    let (client, host, _) = (Identity::user(&server), Identity::user(&server), Identity::relay(&server));
    let session_id = client.lease(&server, &host)["session_id"].take();
    server.kill();

    // The session's first batch is the server's step. Erase all that was written after it.
    let id = session_id.as_str().unwrap().parse::<uuid::Uuid>().unwrap();
    let find = |bytes: &[u8], wanted: &[u8]| bytes.windows(wanted.len()).position(|window| window == wanted);
    let logs = files(&server.data_dir()).into_iter().map(|path| (std::fs::read(&path).unwrap(), path));
    let (mut bytes, path) = logs.into_iter().find(|(bytes, _)| find(bytes, id.as_bytes()).is_some()).unwrap();
    let first = find(&bytes, id.as_bytes()).unwrap();
    let next_frame = first + find(&bytes[first..], b"\xf5SB\x01").unwrap();
    assert!(find(&bytes[next_frame..], id.as_bytes()).is_some(), "the client's step is among what is erased");
    bytes[next_frame..].fill(0);
    bytes[next_frame] = 0xf5;
    // The watermark would show that this was no torn write.
    bytes[64..96].fill(0);
    std::fs::write(path, bytes).unwrap();

    server.settings.push("cores=3".into());
    server.run();
    assert_eq!(client.session_ids(&server), [session_id]);
    server.await_log("dropping a batch that was never completed");
}

#[test]
fn a_backup_of_a_busy_server_restores_with_its_keys() {
    let mut server = Server::start(&["storage.segment_bytes=65536", "storage.purge_interval_secs=1"]);
    let (host, _) = (Identity::user(&server), Identity::relay(&server));
    let before = write_during(&server, &host, || drop(succeeds(server.tool(&["data", "verify"]))));
    let during =
        write_during(&server, &host, || drop(succeeds(server.tool(&["data", "backup", "--to", "copy"]))));
    fails(server.tool(&["data", "backup", "--to", "copy"]), "not empty");
    fails(server.tool(&["data", "restore", "--from", "copy"]), "not empty");
    server.kill();
    std::fs::remove_dir_all(server.data_dir()).unwrap();
    succeeds(server.tool(&["data", "restore", "--from", "copy"]));
    server.run();

    let hosts = host.session_ids(&server);
    assert!(before.iter().all(|(_, pair)| hosts.contains(&pair["session_id"])));
    for (user, pair) in before.iter().chain(&during) {
        assert_eq!(
            user.session_ids(&server).contains(&pair["session_id"]),
            hosts.contains(&pair["session_id"])
        );
    }
}

#[test]
fn damage_stops_the_start_and_the_tools_with_the_file_and_what_to_do() {
    let mut server = Server::start(&["cores=1"]);
    (0..3).for_each(|_| drop(Identity::user(&server)));
    server.stop();
    let path = files(&server.data_dir())
        .into_iter()
        .find(|path| path.extension().is_some_and(|extension| extension == "log"))
        .unwrap();
    let (name, mut bytes) = (path.file_name().unwrap().to_str().unwrap(), std::fs::read(&path).unwrap());
    bytes[120] ^= 1;
    std::fs::write(&path, bytes).unwrap();
    for command in
        [server.serve(), server.tool(&["data", "verify"]), server.tool(&["data", "backup", "--to", "copy"])]
    {
        assert!(fails(command, &format!("{name} is damaged at offset 96")).contains("data restore"));
    }
    assert!(files(&server.home.path().join("copy")).is_empty());
}

#[test]
fn damage_that_compaction_finds_stops_new_data_until_it_is_undone() {
    let server = Server::start(&["cores=1", "storage.purge_interval_secs=1"]);
    // This keeps compaction away meanwhile.
    let pinned = storage::Lock::pin(&server.data_dir().join("store")).unwrap();
    Identity::user(&server);
    let is_log = |path: &std::path::PathBuf| path.extension().is_some_and(|extension| extension == "log");
    let path = server.files_with(b"someone").into_iter().find(is_log).unwrap();
    let (log, mut byte) = (std::fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    log.read_exact_at(&mut byte, 120).unwrap();
    log.write_all_at(&[!byte[0]], 120).unwrap();
    drop(pinned);
    eventually(|| server.metric("disk_full") == 1.0);
    assert!(Identity::new().try_register(&server).is_none());
    log.write_all_at(&byte, 120).unwrap();
    eventually(|| Identity::new().try_register(&server).is_some());
    server.await_log("damaged at offset 96");
}

#[test]
fn a_full_store_refuses_new_data_but_not_reads_deletions_or_signaling() {
    let mut server = Server::start(&["cores=1", "storage.segment_bytes=65536", "storage.quota_bytes=300000"]);
    let (client, host, _) = (Identity::user(&server), Identity::user(&server), Identity::relay(&server));
    let advert = json!({"endpoints": [], "allowed_clients": vec![&client.id; 256]});
    let advertise = |server: &Client, user: &Identity| {
        server.call("PUT", "/v1/servers/endpoints").bearer(&user.token).json(advert.clone())
    };
    let users: Vec<_> = (0..60).map(|_| Identity::user(&server)).collect();
    let stored = users.iter().take_while(|user| advertise(&server, user).status == 200).count();
    assert!(stored < users.len());
    // With the quota below what is live, no compaction can make room.
    eventually(|| {
        users.iter().all(|user| advertise(&server, user).status == 503)
            && server.log().contains("nearly full")
    });
    server.settings.push("storage.quota_bytes=200000".into());
    server.crash(1);

    assert_eq!(
        client.try_lease(&server, &host).unwrap().is_error(503, "unavailable").header("retry-after"),
        "5"
    );
    assert!(Identity::new().try_register(&server).is_none());
    client.log_in(&server).expect(200);
    server.get("/v1/admin/stats").bearer(ADMIN_TOKEN).send().expect(200);
    Room::new(&server).join(&server);
    users
        .iter()
        .for_each(|user| drop(server.delete("/v1/servers/endpoints").bearer(&user.token).send().expect(200)));
    eventually(|| client.try_lease(&server, &host).unwrap().status == 200);
}
