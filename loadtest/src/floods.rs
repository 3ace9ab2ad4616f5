//! Floods a server that has its default limits and 1 GB, while a normal client goes on using it.
//!
//! Clients have addresses of their own in 127.0.0.0/8, or ones that a trusted proxy on loopback gives.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join;
use tokio::io::AsyncWriteExt;

use crate::flows::{key, leases, signaling};
use crate::http::{Connection, request};
use crate::measure::prepare;
use crate::target::Target;

/// More than the server admits by default.
const CONNECTIONS: usize = 19_000;
const SETTINGS: [&str; 2] = ["rate_limits.enabled=true", "net.trusted_proxies=127.0.0.1"];
const UPGRADE: &str = "GET /v1/ws HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\
                       Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
/// How long connections stay open at the least, even those that have had their reply.
const HELD: Duration = Duration::from_secs(3);
/// How long the server may keep a slow connection.
const KEPT: Duration = Duration::from_secs(30);
/// A large body may wait 30 s for its turn before its own time-out starts.
const KEPT_IF_QUEUED: Duration = Duration::from_secs(45);
/// Rate limits forget an address after two minutes.
const SETTLING: Duration = Duration::from_secs(130);

/// How often each status came. 0 is a connection that was closed with no reply.
type Outcomes = BTreeMap<u16, usize>;

pub async fn run() -> Result<()> {
    let server = Target::switchboard_within(1_000_000_000, &SETTINGS)?;
    let polls = signaling::polls(&server, 5).await?.requests;
    println!("At the start: {:.0} MB", server.megabytes()?.now);
    let (long_head, long_body) = (
        format!("GET / HTTP/1.1\r\nHost: a\r\nCookie: {}", "a".repeat(30_000)),
        request("POST", "/v1/session/start", "", &" ".repeat(60_000)),
    );
    let declare =
        |length: usize| format!("POST /v1/messages HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n");
    let challenger = leases::id(&key("user", 0)?);
    // About half of these are points on the curve.
    let challenge =
        |number: usize| format!(r#"{{"wavry_id":"{number:08}{}","display_name":"a"}}"#, &challenger[8..]);

    for (name, start, kept) in [
        ("silent connections", &b""[..], KEPT),
        ("slow heads of 7 KB", &long_head.as_bytes()[..7000], KEPT),
        ("slow heads of 30 KB", long_head.as_bytes(), KEPT),
        ("slow bodies", &long_body[..50_000], KEPT),
        ("short bodies that never come", declare(100).as_bytes(), KEPT),
        ("large bodies that never come", declare(1_000_000).as_bytes(), KEPT_IF_QUEUED),
        ("silent WebSockets", UPGRADE.as_bytes(), KEPT),
    ] {
        during(&server, &polls, name, connections(&server, start, kept)).await?;
    }
    during(
        &server,
        &polls,
        "new rooms",
        requests(&server, 300_000, "POST", "/rooms", |_| r#"{"name":"a"}"#.into()),
    )
    .await?;
    during(&server, &polls, "challenges", requests(&server, 300_000, "POST", "/v1/auth/register", challenge))
        .await?;
    during(
        &server,
        &polls,
        "distinct addresses",
        requests(&server, 400_000, "GET", "/rooms/AAAAAAAA/public", |_| String::new()),
    )
    .await?;
    tokio::time::sleep(SETTLING).await;
    let memory = server.megabytes()?;
    println!("{SETTLING:?} later: {:.0} MB, after a peak of {:.0} MB", memory.now, memory.peak);
    server.stop()
}

/// Runs a flood while a client polls its rooms, on a new connection each time.
async fn during(
    server: &Target,
    polls: &[Vec<u8>],
    name: &str,
    flood: impl Future<Output = Result<Outcomes>>,
) -> Result<()> {
    let is_over = Cell::new(false);
    let flood = async { flood.await.inspect(|_| is_over.set(true)) };
    let normal = async {
        let mut outcomes = Outcomes::new();
        for poll in polls.iter().cycle().take_while(|_| !is_over.get()) {
            let mut connection = server.connect_from(Ipv4Addr::new(127, 0, 0, 2)).await?;
            *outcomes.entry(connection.exchange(poll).await.map_or(0, |(status, _)| status)).or_default() +=
                1;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(outcomes)
    };
    let (flood, normal) = try_join(flood, normal).await?;
    ensure!(!flood.contains_key(&500), "{name} got a 500");
    println!(
        "Flood of {name}: {flood:?}. The normal client: {normal:?}. Peak so far: {:.0} MB",
        server.megabytes()?.peak
    );
    Ok(())
}

/// Opens connections from 200 addresses that each send `start` and no more, until the server ends them.
async fn connections(server: &Target, start: &[u8], kept: Duration) -> Result<Outcomes> {
    let (mut all, mut outcomes) = (Vec::new(), Outcomes::new());
    for number in 0..CONNECTIONS {
        let mut connection = server.connect_from(Ipv4Addr::new(127, 1, 0, 1 + (number % 200) as u8)).await?;
        // The server may have closed it already.
        let _ = connection.socket().write_all(start).await;
        all.push(connection);
    }
    let started = Instant::now();
    tokio::time::sleep(HELD).await;
    for mut connection in all {
        *outcomes.entry(connection.exchange(b"").await.map_or(0, |(status, _)| status)).or_default() += 1;
    }
    ensure!(started.elapsed() < kept, "the server kept slow connections too long");
    Ok(outcomes)
}

/// Sends `count` requests, each from an address of its own.
async fn requests(
    server: &Target,
    count: usize,
    method: &str,
    path: &str,
    body: impl Fn(usize) -> String,
) -> Result<Outcomes> {
    let outcomes = RefCell::new(Outcomes::new());
    let send = async |connection: &mut Connection, number: usize| {
        let from = format!("X-Forwarded-For: {}\r\n", Ipv4Addr::from_bits(0x0a00_0000 + number as u32));
        let (status, _) = connection.exchange(&request(method, path, &from, &body(number))).await?;
        *outcomes.borrow_mut().entry(status).or_default() += 1;
        Ok(())
    };
    prepare(server, count, send).await?;
    Ok(outcomes.into_inner())
}
