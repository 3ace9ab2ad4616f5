//! What idle sockets, stored envelopes and large uploads cost in memory.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::{try_join, try_join_all};
use hdrhistogram::Histogram;

use crate::flows::chat::{self, Dialect, Member};
use crate::flows::{mailbox, signaling};
use crate::http::Connection;
use crate::measure::{Pace, record};
use crate::target::Target;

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
}

pub async fn run(parts: &[Part]) -> Result<()> {
    for part in if parts.is_empty() { clap::ValueEnum::value_variants() } else { parts } {
        match part {
            Part::Idle => println!("{SOCKETS} idle subscribed sockets: {:.1} KiB each", idle_socket().await?),
            Part::Stalled => stalled().await?,
            Part::Envelopes => envelopes().await?,
            Part::Uploads => uploads().await?,
        }
    }
    Ok(())
}

/// KiB of the process's memory for each socket, with its session. Each has been sent one event.
pub async fn idle_socket() -> Result<f64> {
    let (server, topic) = (Target::switchboard(1, &[])?, |user| format!("c{}", user / MEMBERS));
    let mut connection = Connection::open(&server).await?;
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

/// Polls are measured a second at a time for as long as uploads are under way.
async fn uploads() -> Result<()> {
    let server = Target::switchboard(1, &[])?;
    let (polls, devices) =
        (signaling::polls(&server, 1000).await?, mailbox::deliveries(&server, UPLOADS).await?.0);
    let (payload, left, started) =
        (base64_simd::STANDARD.encode_to_string(vec![7; 10 << 20]), Cell::new(UPLOADS), Instant::now());
    let upload = async |device: &mailbox::Device| {
        device.send(&mut Connection::open(&server).await?, device, &payload).await?;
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
