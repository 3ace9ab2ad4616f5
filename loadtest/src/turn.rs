//! TURN beside coturn: CPU for a packet, memory for an allocation, floods, and polls meanwhile.

#[path = "../../tests/server/harness/stun.rs"]
mod stun;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use hdrhistogram::Histogram;

use self::stun::{Login, Request, Response};
use crate::Effort;
use crate::datagrams::{PAYLOAD, Peers};
use crate::flows::signaling;
use crate::measure::interleave;
use crate::report::Report;
use crate::target::{TURN_SECRET, Target};

const CHANNEL: u16 = 0x4000;
const BUSY_PEERS: usize = 200;
const IDLE_PEERS: usize = 8000;
const FLOOD: usize = 1_000_000;

fn switchboard(settings: &[&str]) -> Result<Target> {
    Target::switchboard(
        1,
        &[&["turn.enabled=true", &format!("turn.secret={TURN_SECRET}")], settings].concat(),
    )
}

/// Gives each of `count` peers an allocation, and a channel to its partner's.
fn connect(target: &Target, count: usize) -> Result<Peers> {
    let peers = Peers::of(target)?;
    let mut logins: Vec<_> =
        (0..count).map(|peer| Login::from_secret(TURN_SECRET, &format!("2100000000:{peer}"))).collect();
    let mut call = |request: &dyn Fn(usize) -> Request| {
        let requests: Vec<_> =
            logins.iter().enumerate().map(|(peer, login)| login.sign(&request(peer))).collect();
        let responses: Vec<_> = peers.exchange(&requests)?.into_iter().map(Response).collect();
        for (login, response) in logins.iter_mut().zip(&responses) {
            ensure!(
                login.challenge.is_none() || response.error().is_none(),
                "refused with {:?}",
                response.error()
            );
            login.challenge = login.challenge.take().or(response.challenge());
        }
        Ok(responses)
    };
    call(&|_| Request::allocate())?;
    let allocated = call(&|_| Request::allocate())?;
    call(&|peer| Request::channel(CHANNEL, allocated[peer ^ 1].relayed()))?;
    Ok(peers)
}

fn frame(_: usize, packet: &mut Vec<u8>) {
    packet.extend([CHANNEL, PAYLOAD.len() as u16].map(u16::to_be_bytes).as_flattened());
}

pub async fn run(effort: Effort) -> Result<()> {
    let (targets, mut report) =
        ([switchboard(&[])?, Target::coturn()?, Target::forwarder()?], Report::default());
    let peers =
        [connect(&targets[0], BUSY_PEERS)?, connect(&targets[1], BUSY_PEERS)?, Peers::of(&targets[2])?];
    let measure = async |at: usize, duration| peers[at].measure(&targets[at], BUSY_PEERS, duration, frame);
    let samples @ [ours, coturn, _] = interleave(effort, measure).await?;
    for (name, sample) in ["switchboard", "coturn", "bare forwarder"].iter().zip(samples) {
        println!("{name}: {:.2} µs for a packet, {:.0} a second", sample.cpu, sample.per_second);
    }
    report.judge("A relayed packet, of coturn", ours.cpu / coturn.cpu, 0.5);

    let poll = signaling::polls(&targets[0], 1).await?.requests.remove(0);
    let (duration, half) = (10 * effort.duration(), ours.per_second / 2.0);
    println!("p99 of room polls: {:.2} ms with no packets", poll_p99(&targets[0], &poll, duration)?);
    std::thread::scope(|scope| {
        let relaying = scope.spawn(|| peers[0].stream(BUSY_PEERS, Some(half), duration, frame));
        let p99 = poll_p99(&targets[0], &poll, duration)?;
        let rate = relaying.join().map_err(|_| anyhow!("the generator panicked"))??.received as f64
            / duration.as_secs_f64();
        println!("p99 of room polls: {p99:.2} ms while relaying {rate:.0} packets a second");
        anyhow::Ok(())
    })?;

    println!("An idle allocation in coturn: {:.1} KiB", idle_allocation(&Target::coturn()?)?);
    report.judge("An idle allocation, KiB", idle_allocation(&switchboard(&[])?)?, 4.0);
    floods()
}

/// In milliseconds. It polls about a thousand times a second, and sleeps in between.
fn poll_p99(target: &Target, request: &[u8], duration: Duration) -> Result<f64> {
    let (mut stream, mut reply) = (TcpStream::connect(target.address)?, [0; 1024]);
    let (started, mut latencies) = (Instant::now(), Histogram::<u32>::new(2)?);
    while started.elapsed() < duration {
        let sent = Instant::now();
        stream.write_all(request)?;
        let length = stream.read(&mut reply)?;
        ensure!(reply.starts_with(b"HTTP/1.1 200") && reply[..length].ends_with(b"}"), "a poll failed");
        latencies.record(sent.elapsed().as_micros() as u64)?;
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(latencies.value_at_quantile(0.99) as f64 / 1000.0)
}

/// KiB for each allocation with its channel.
fn idle_allocation(target: &Target) -> Result<f64> {
    // The buffers for datagrams are paid for once, by the first burst.
    Peers::of(target)?.exchange(&vec![Request::binding().unsigned(); 1000])?;
    let before = target.megabytes()?.now;
    connect(target, IDLE_PEERS)?;
    Ok((target.megabytes()?.now - before) * 1e6 / 1024.0 / IDLE_PEERS as f64)
}

fn floods() -> Result<()> {
    let target = switchboard(&["rate_limits.enabled=true"])?;
    let peers = Peers::of(&target)?;
    peers.exchange(&vec![Request::binding().unsigned(); 1000])?;
    for (name, request) in [("Binding", Request::binding()), ("Allocate", Request::allocate())] {
        let (request, before) = (request.unsigned(), target.megabytes()?.now);
        let source =
            |peer, packet: &mut Vec<u8>| (peer < FLOOD).then(|| packet.extend(&request)).map(|()| peer);
        let answered = peers.run(None, source, |_, _| ())?.received;
        let after = target.megabytes()?.now;
        println!(
            "{FLOOD} {name} requests, each from another address: {answered} answered, {before:.1} MB before and {after:.1} after"
        );
    }
    Ok(())
}
