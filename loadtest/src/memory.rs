//! What idle sockets, stored envelopes and large uploads cost in memory.

use std::cell::Cell;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::{try_join, try_join_all};
use hdrhistogram::Histogram;
use tokio::io::AsyncWriteExt;

use crate::flows::chat::{self, Dialect, Member};
use crate::flows::{mailbox, signaling};
use crate::http::{Connection, request};
use crate::measure::{Pace, prepare, record};
use crate::target::{Target, backup_megabytes, scratch};

const SOCKETS: usize = 10_000;
const MEMBERS: usize = 100;
const CONVERSATIONS: usize = 50;
const ENVELOPES_EACH: usize = 1_000_000 / CONVERSATIONS;
const UPLOADS: usize = 50;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Part {
    Idle,
    Stalled,
    Envelopes,
    Uploads,
    /// A million and ten million chat messages, and a restart with them
    Messages,
    /// Mail that waits, and mail that has been collected
    Mail,
    /// Chat messages until they are refused, under a cap of 256 MiB
    Cap,
}

pub async fn run(parts: &[Part]) -> Result<()> {
    for part in if parts.is_empty() { clap::ValueEnum::value_variants() } else { parts } {
        match part {
            Part::Idle => println!("{SOCKETS} idle subscribed sockets: {:.1} KiB each", idle_socket().await?),
            Part::Stalled => stalled().await?,
            Part::Envelopes => envelopes().await?,
            Part::Uploads => uploads().await?,
            Part::Messages => messages().await?,
            Part::Mail => mail().await?,
            Part::Cap => cap().await?,
        }
    }
    Ok(())
}

/// KiB of the process's memory for each socket, with its session. Each has been sent one event.
pub async fn idle_socket() -> Result<f64> {
    let (server, topic) = (Target::switchboard(1, &[])?, |user| format!("c{}", user / MEMBERS));
    let mut connection = server.connect().await?;
    for first in (0..SOCKETS).step_by(MEMBERS) {
        chat::create(&mut connection, &topic(first), first..first + MEMBERS).await?;
    }
    let (before, mut members) = (server.megabytes()?.now, Vec::new());
    for first in (0..SOCKETS).step_by(MEMBERS) {
        let join = async |user| Member::join(&server, Dialect::Gateway, &topic(user), user, true).await;
        let mut joined = try_join_all((first..first + MEMBERS).map(join)).await?;
        joined[0].send(256, |sent| sent == 0, drop).await?;
        try_join_all(joined.iter_mut().map(|member| member.receive(1))).await?;
        members.push(joined);
    }
    tokio::time::sleep(Duration::from_secs(2)).await;
    Ok((server.megabytes()?.now - before) * 1e6 / 1024.0 / SOCKETS as f64)
}

/// KiB of the process's memory for each long poll that is held, each on a room of its own.
pub async fn long_poll(cookie_bytes: usize) -> Result<f64> {
    let server = Target::switchboard(1, &["net.max_wait_secs=600"])?;
    let headers =
        format!("{}Cookie: {}\r\nIf-None-Match: *\r\n", signaling::BROWSER_HEADERS, "a".repeat(cookie_bytes));
    let polls = signaling::polls_with(&server, SOCKETS, &headers).await?.requests;
    // Memory that making the rooms has freed goes back to the system first.
    tokio::time::sleep(Duration::from_secs(2)).await;
    let (before, mut held) = (server.megabytes()?.now, Vec::new());
    for poll in polls {
        let mut connection = server.connect().await?;
        connection
            .socket()
            .write_all(str::from_utf8(&poll)?.replacen(" HTTP", "?wait=600 HTTP", 1).as_bytes())
            .await?;
        held.push(connection);
    }
    tokio::time::sleep(Duration::from_secs(2)).await;
    let is_waiting = |poll: &mut Connection| {
        poll.socket().try_read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    ensure!(held.iter_mut().all(is_waiting), "a poll was not held");
    Ok((server.megabytes()?.now - before) * 1e6 / 1024.0 / SOCKETS as f64)
}

async fn stalled() -> Result<()> {
    let server = Target::switchboard(1, &[])?;
    let mut members = chat::audience(&server, Dialect::Gateway, MEMBERS).await?;
    let (before, started) = (server.megabytes()?.now, Instant::now());
    members[0].send(16_384, |sent| sent < 10_000, drop).await?;
    let (elapsed, growth) = (started.elapsed(), server.megabytes()?.peak - before);
    members[1].receive(10_000).await?;
    println!(
        "{MEMBERS} subscribers that read nothing of 164 MB, sent in {elapsed:.1?}: {growth:.0} MB more at the peak"
    );
    Ok(())
}

async fn envelopes() -> Result<()> {
    let (server, started) = (Target::switchboard(1, &[])?, Instant::now());
    let mut senders = chat::senders(&server, Dialect::Gateway, CONVERSATIONS).await?;
    try_join_all(senders.iter_mut().map(|sender| sender.send(2048, |sent| sent < ENVELOPES_EACH, drop)))
        .await?;
    let (stored_in, started) = (started.elapsed(), Instant::now());
    let replay = async |user| {
        Member::join(&server, Dialect::Gateway, &format!("stored.{user}"), user, true)
            .await?
            .receive(ENVELOPES_EACH)
            .await
    };
    try_join_all((0..CONVERSATIONS).map(replay)).await?;
    let (replayed_in, memory) = (started.elapsed(), server.megabytes()?);
    println!(
        "1,000,000 envelopes of 2 KiB: stored in {stored_in:.0?} and replayed in {replayed_in:.0?}, leaving {:.0} MB, with {:.0} MB at the peak",
        memory.now, memory.peak
    );
    Ok(())
}

/// Resident bytes, once compaction has ended and the allocator has given back what is free.
async fn settled(server: &Target) -> Result<f64> {
    const QUIET: Duration = Duration::from_secs(3);
    loop {
        let before = server.settled_cpu_time()?;
        tokio::time::sleep(QUIET).await;
        if server.cpu_time()? - before < QUIET / 20 {
            return Ok(server.megabytes()?.now * 1e6);
        }
    }
}

async fn messages() -> Result<()> {
    let mut totals = Vec::new();
    for count in [1_000_000, 10_000_000] {
        let home = scratch()?;
        let server = Target::switchboard_in(home.path(), 1, &[])?;
        let mut senders = chat::senders(&server, Dialect::Gateway, CONVERSATIONS).await?;
        let empty = settled(&server).await?;
        try_join_all(
            senders.iter_mut().map(|sender| sender.send(2, |sent| sent < count / CONVERSATIONS, drop)),
        )
        .await?;
        drop(senders);
        let running = settled(&server).await?;
        println!("A backup of {count} messages takes {:.0} MB at the peak", backup_megabytes(home.path())?);
        server.stop()?;
        let started = Instant::now();
        let server = Target::switchboard_in(home.path(), 1, &[])?;
        server.connect().await?.call(&request("GET", "/readyz", "", ""), 200).await?;
        let (restarted_in, restarted) = (started.elapsed(), settled(&server).await?);
        let peak = server.megabytes()?.peak;
        let [before, after] = [running, restarted].map(|bytes| (bytes - empty) / count as f64);
        println!(
            "{count} messages: {:.0} MB, or {before:.0} bytes each. A restart takes {restarted_in:.2?}, and leaves {:.0} MB, or {after:.0} bytes each, after a peak of {peak:.0} MB",
            running / 1e6,
            restarted / 1e6
        );
        totals.push((count as f64, running));
    }
    // This leaves out the buffers that any traffic makes grow.
    println!("Each further message: {:.0} bytes", (totals[1].1 - totals[0].1) / (totals[1].0 - totals[0].0));
    Ok(())
}

/// Memory is measured after a compaction and a restart, when the allocator holds nothing of the requests or their log.
async fn mail() -> Result<()> {
    const ENVELOPES: usize = 300_000;
    let home = scratch()?;
    let restart = async |server: Target| {
        server.stop()?;
        let server = Target::switchboard_in(home.path(), 1, &["storage.purge_interval_secs=1"])?;
        tokio::time::sleep(Duration::from_secs(2)).await;
        settled(&server).await?;
        server.stop()?;
        let server = Target::switchboard_in(home.path(), 1, &[])?;
        settled(&server).await.map(|bytes| (server, bytes))
    };
    let server = Target::switchboard_in(home.path(), 1, &[])?;
    let devices = mailbox::deliveries(&server, 1000).await?.0;
    let device = |number: usize| &devices[number % devices.len()];
    let (server, empty) = restart(server).await?;
    let ids = prepare(&server, ENVELOPES, async |connection, at| {
        device(at).send(connection, device(at), "AAAA").await
    })
    .await?;
    let (server, waiting) = restart(server).await?;
    prepare(&server, ENVELOPES, async |connection, at| device(at).acknowledge(connection, &ids[at]).await)
        .await?;
    let [waiting, collected] =
        [waiting, restart(server).await?.1].map(|bytes| (bytes - empty) / ENVELOPES as f64);
    println!(
        "{ENVELOPES} envelopes: {waiting:.0} bytes each while they wait, and {collected:.0} once they are collected"
    );
    Ok(())
}

async fn cap() -> Result<()> {
    let home = scratch()?;
    let start = || Target::switchboard_capped(home.path(), 1, &(256 << 20).to_string(), &[]);
    let (server, acknowledged) = (start()?, Cell::new(0));
    let mut sender = chat::senders(&server, Dialect::Gateway, 1).await?.remove(0);
    let refusal = sender.send(2, |_| true, |_| acknowledged.update(|count| count + 1)).await.err();
    ensure!(refusal.as_ref().is_some_and(|error| error.to_string().contains("no memory")), "{refusal:?}");
    let peak = server.megabytes()?.peak;
    server.stop()?;
    let server = start()?;
    server.connect().await?.call(&request("GET", "/readyz", "", ""), 200).await?;
    let restarted = settled(&server).await? / 1e6;
    println!(
        "Under 256 MiB: {} messages and then a refusal, with {peak:.0} MB at the peak, and {restarted:.0} MB after a restart",
        acknowledged.get()
    );
    Ok(())
}

/// Polls are measured a second at a time for as long as uploads are under way.
async fn uploads() -> Result<()> {
    let server = Target::switchboard(1, &[])?;
    let (polls, devices) =
        (signaling::polls(&server, 1000).await?, mailbox::deliveries(&server, UPLOADS).await?.0);
    let (payload, left, started) =
        (base64_simd::STANDARD.encode_to_string(vec![7; 10 << 20]), Cell::new(UPLOADS), Instant::now());
    let upload = async |device: &mailbox::Device| {
        device.send(&mut server.connect().await?, device, &payload).await?;
        left.update(|left| left - 1);
        anyhow::Ok(started.elapsed())
    };
    let meanwhile = async {
        let (mut all, mut p99s) = (Histogram::<u32>::new(2)?, Vec::new());
        while left.get() > 0 {
            let (second, latencies) =
                record(&server, &polls, Pace::Fixed(2000.0), Duration::from_secs(1)).await?;
            p99s.push(second.p99 / 1000.0);
            all.add(latencies)?;
        }
        Ok((all.value_at_quantile(0.99) as f64 / 1e6, p99s))
    };
    let (times, (p99, p99s)) = try_join(try_join_all(devices.iter().map(upload)), meanwhile).await?;
    println!(
        "{UPLOADS} uploads of 10 MiB at once: done in {:.1?}, with {:.0} MB at the peak. p99 of 2,000 room polls a second meanwhile: {p99:.1} ms, and in each second {p99s:.1?}",
        times.into_iter().max().unwrap_or_default(),
        server.megabytes()?.peak
    );
    Ok(())
}
