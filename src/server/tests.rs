//! A whole core, on the test's own thread, where its allocations can be counted.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use net::{Bell, Driver, Timeouts};
use storage::{BlockingDisk, block_on};

use super::services::Services;
use crate::api::Connection;
use crate::config::Config;
use crate::shard::local::{self, LocalStore};
use crate::shard::{Partitions, Placement, Shard, Shards};
use crate::tokens::KeyFile;

const PATIENCE: Duration = Duration::from_secs(60);

fn poll_a_room(address: SocketAddr, times: usize) {
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), [0; 1024]);
    let mut call = |request: &str| {
        stream.write_all(request.as_bytes()).unwrap();
        let length = stream.read(&mut reply).unwrap();
        let (head, body) = str::from_utf8(&reply[..length]).unwrap().split_once("\r\n\r\n").unwrap();
        assert!(head.starts_with("HTTP/1.1 20"), "{head}");
        serde_json::from_str::<serde_json::Value>(body).unwrap()
    };
    let room = call("POST /rooms HTTP/1.1\r\nHost: a\r\nContent-Length: 12\r\n\r\n{\"name\":\"A\"}");
    let [code, token] = ["code", "ownerToken"].map(|field| room[field].as_str().unwrap());
    let headers = format!("Host: a\r\nOrigin: http://a\r\nIf-None-Match: \"0\"\r\nX-Access-Token: {token}");
    (0..times).for_each(|_| _ = call(&format!("GET /rooms/{code} HTTP/1.1\r\n{headers}\r\n\r\n")));
}

/// The allocations of a core that starts, and serves this many polls.
fn allocations(polls: usize) -> u64 {
    let (config, home, done) = (Config::default(), tempfile::tempdir().unwrap(), Bell::new().unwrap());
    let services: &Services =
        Box::leak(Box::new(Services::new(&config, &super::share(&KeyFile::generate()), false).unwrap()));
    let opened =
        block_on(storage::open(&BlockingDisk::new(home.path()), config.storage.options(1), |_| Ok(())))
            .unwrap();
    let store =
        Arc::new(LocalStore { store: opened.store, directory: home.path().into(), cache_bytes: 1 << 20 });
    let partitions = services.fill(Partitions::new()).split(opened.cursors, 1).remove(0);
    let listener = net::listen(([127, 0, 0, 1], 0).into(), 1).unwrap().remove(0);
    let (address, bell) = (listener.local_addr().unwrap(), done.clone());
    let client = std::thread::spawn(move || {
        let outcome = std::panic::catch_unwind(|| poll_a_room(address, polls));
        bell.ring();
        outcome.unwrap();
    });
    let core = async {
        let shard = Shard::new(0, Shards::new(1, 1, Placement([0; 32])).unwrap());
        local::start(shard, store, partitions).await.unwrap();
        let (router, timeouts) = (
            services.start(0, shard, None).unwrap(),
            Timeouts { head: PATIENCE, idle: PATIENCE, send: PATIENCE },
        );
        let serving = net::serve(listener, None, router.core.drain.clone(), move |ip| {
            Connection::admit(router, ip, timeouts)
        });
        net::spawn_vital(async { serving.await.unwrap() });
        done.listen().unwrap().wait().await;
    };
    let driver = net::probe_uring(1).map_or(Driver::Epoll, |()| Driver::Uring);
    let count = allocation_counter::measure(|| net::run(driver, core).unwrap()).count_total;
    client.join().unwrap();
    count
}

#[test]
fn a_poll_allocates_nothing() {
    let [few, many] = [1, 3001].map(|polls| std::thread::spawn(move || allocations(polls)).join().unwrap());
    // Lists that are reused still grow a few times.
    assert!(many < few + 100, "{few} allocations with one poll, and {many} with 3,001");
}
