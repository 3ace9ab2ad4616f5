//! PeerJS and y-webrtc, beside their own servers from npm, and a bare loop beside those too.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;

use crate::Effort;
use crate::measure::{Sample, interleave};
use crate::pipe::Pipe;
use crate::report::Report;
use crate::target::Target;

/// Both, for two servers at a time, fit in 20,000 open files.
const POPULATIONS: [usize; 2] = [800, 8000];
const SIZES: [usize; 2] = [250, 3000];
/// How many pairs have a message on its way at a time.
const AT_ONCE: usize = 100;

#[derive(Clone, Copy, Debug)]
enum Protocol {
    PeerJs,
    YWebrtc,
}

#[derive(Clone, Copy, PartialEq)]
enum Server {
    Switchboard,
    Original,
    /// It passes the same text on over plain TCP, in lines.
    Bare,
}

/// A server, and its peers.
struct Loaded {
    server: Server,
    target: Target,
    pairs: Vec<Pair>,
    kib_for_a_peer: f64,
}

/// Two peers that talk to each other.
struct Pair {
    number: usize,
    pipes: [Pipe; 2],
}

/// Reads until a message that contains `wanted` has come.
async fn expect(pipe: &mut Pipe, wanted: &str) -> Result<()> {
    let mut has_come = false;
    while !has_come {
        pipe.exchange(|line| {
            ensure!(line.contains(wanted), "{wanted} was expected, and this came: {line}");
            has_come = true;
            Ok(())
        })
        .await?;
    }
    Ok(())
}

async fn join_bare(target: &Target) -> Result<Pipe> {
    let mut pipe = Pipe::tcp(target.address).await?;
    pipe.queue("hello\n");
    expect(&mut pipe, "hello").await.map(|()| pipe)
}

impl Protocol {
    fn start(self, server: Server) -> Result<Target> {
        let ours = ["peerjs", "y_webrtc"]
            .map(|name| [format!("{name}.enabled=true"), format!("{name}.ping_interval_secs=3600")])
            .concat();
        match (server, self) {
            (Server::Switchboard, _) => {
                Target::switchboard(1, &Vec::from_iter(ours.iter().map(String::as_str)))
            }
            (Server::Original, Self::PeerJs) => Target::node("peer"),
            (Server::Original, Self::YWebrtc) => Target::node("y-webrtc"),
            (Server::Bare, Self::PeerJs) => Target::bare("forward", 1),
            (Server::Bare, Self::YWebrtc) => Target::bare("publish", 1),
        }
    }

    async fn join(self, target: &Target, pair: usize, side: usize) -> Result<Pipe> {
        let (path, greeting) = match self {
            Self::PeerJs => (format!("/peerjs?key=peerjs&id=peer-{pair}-{side}&token=t"), "OPEN"),
            Self::YWebrtc => ("/y-webrtc".into(), "pong"),
        };
        let mut pipe = Pipe::websocket(target.address, &path).await?;
        if let Self::YWebrtc = self {
            pipe.queue(&format!(r#"{{"type":"subscribe","topics":["room-{pair}"]}}"#));
            pipe.queue(r#"{"type":"ping"}"#);
        }
        expect(&mut pipe, greeting).await.map(|()| pipe)
    }

    async fn load(self, server: Server, peers: usize) -> Result<Loaded> {
        let (target, mut pairs) = (self.start(server)?, Vec::new());
        let join = async |pair, side| match server {
            Server::Bare => join_bare(&target).await,
            _ => self.join(&target, pair, side).await,
        };
        // A server listens before it has finished starting, and what that takes is not the peers' memory.
        tokio::time::sleep(Duration::from_secs(1)).await;
        let before = target.megabytes()?.now;
        for number in 0..peers / 2 {
            pairs.push(Pair { number, pipes: [join(number, 0).await?, join(number, 1).await?] });
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
        let kib_for_a_peer = (target.megabytes()?.now - before) * 1e6 / 1024.0 / peers as f64;
        Ok(Loaded { server, target, pairs, kib_for_a_peer })
    }

    /// A message of about `size` bytes, most of it lines of SDP.
    fn message(self, pair: usize, size: usize) -> String {
        let line = r"a=rtpmap:96 VP8/90000 a=rtcp-fb:96\r\n";
        let body =
            format!(r#"{{"sdp":{{"type":"offer","sdp":"{}"}}}}"#, line.repeat((size - 85) / line.len()));
        match self {
            Self::PeerJs => format!(r#"{{"type":"OFFER","dst":"peer-{pair}-1","payload":{body}}}"#),
            Self::YWebrtc => format!(r#"{{"type":"publish","topic":"room-{pair}","data":{body}}}"#),
        }
    }

    /// Every pair takes its turn, so that all connections are in use. y-webrtc's sender gets its message too.
    async fn measure(self, loaded: &mut Loaded, size: usize, duration: Duration) -> Result<Sample> {
        let Loaded { server, target, pairs, .. } = loaded;
        let ending = if *server == Server::Bare { "\n" } else { "" };
        let (cpu_before, started, per_worker) = (target.cpu_time()?, Instant::now(), pairs.len() / AT_ONCE);
        let work = async |pairs: &mut [Pair]| {
            let mut latencies = Histogram::<u32>::new(2)?;
            while started.elapsed() < duration {
                for Pair { number, pipes: [sender, receiver] } in &mut *pairs {
                    let sent_at = Instant::now();
                    sender.queue(&(self.message(*number, size) + ending));
                    sender.flush().await?;
                    expect(receiver, "offer").await?;
                    if let Self::YWebrtc = self {
                        expect(sender, "offer").await?;
                    }
                    latencies.record(sent_at.elapsed().as_nanos() as u64)?;
                }
            }
            anyhow::Ok(latencies)
        };
        let (parts, mut all) =
            (try_join_all(pairs.chunks_mut(per_worker).map(work)).await?, Histogram::new(2)?);
        parts.iter().try_for_each(|part| all.add(part))?;
        Ok(Sample::new(all.len(), &all, target.cpu_time()? - cpu_before, started.elapsed()))
    }
}

/// Measures `server`, which is reported as `name`, beside the protocol's own.
async fn compare(protocol: Protocol, server: Server, name: &str, effort: Effort) -> Result<()> {
    let row = |peers: usize, figure: &str, ours: f64, theirs: f64| {
        let ratio = ours / theirs;
        println!("| {protocol:?} | {name} | {peers} | {figure} | {ours:.1} | {theirs:.1} | {ratio:.2} |");
    };
    let mut report = Report::default();
    let mut judge =
        |what: &str, figure, most| report.judge(&format!("{protocol:?}, {name}: {what}"), figure, most);
    let mut entrants = Vec::new();
    for peers in POPULATIONS {
        entrants.push(protocol.load(server, peers).await?);
        entrants.push(protocol.load(Server::Original, peers).await?);
    }
    let [ours, theirs] = [2, 3].map(|at| entrants[at].kib_for_a_peer);
    row(POPULATIONS[1], "KiB for an idle peer", ours, theirs);
    judge("an idle peer, KiB", ours, 4.0);
    for size in SIZES {
        let measure = async |at: usize, duration| protocol.measure(&mut entrants[at], size, duration).await;
        let samples: [Sample; 4] = interleave(effort, measure).await?;
        for (peers, [ours, theirs]) in POPULATIONS.into_iter().zip(samples.as_chunks().0) {
            row(peers, &format!("µs for a message of {size} bytes"), ours.cpu, theirs.cpu);
            judge(
                &format!("{size} bytes among {peers} peers, of its own server"),
                ours.cpu / theirs.cpu,
                0.33,
            );
        }
        let growth = samples[2].cpu / samples[0].cpu;
        judge(&format!("{size} bytes with ten times the peers, of the usual"), growth, 1.0);
    }
    Ok(())
}

pub async fn run(effort: Effort) -> Result<()> {
    println!("| Protocol | Server | Peers | Figure | Measured | Its own server | Ratio |");
    println!("|---|---|--:|---|--:|--:|--:|");
    for protocol in [Protocol::PeerJs, Protocol::YWebrtc] {
        compare(protocol, Server::Switchboard, "switchboard", effort).await?;
        compare(protocol, Server::Bare, "bare loop", effort).await?;
    }
    Ok(())
}
