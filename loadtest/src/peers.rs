//! PeerJS and y-webrtc, beside their own servers from npm.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;

use crate::Effort;
use crate::measure::{Sample, interleave};
use crate::pipe::Pipe;
use crate::report::Report;
use crate::target::Target;

/// Both, for both servers, fit in 20,000 open files.
const POPULATIONS: [usize; 2] = [800, 8000];
const SIZES: [usize; 2] = [250, 3000];
/// How many pairs have a message on its way at a time.
const AT_ONCE: usize = 100;

#[derive(Clone, Copy, Debug)]
enum Protocol {
    PeerJs,
    YWebrtc,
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

impl Protocol {
    fn servers(self) -> Result<[Target; 2]> {
        let ours = ["peerjs", "y_webrtc"]
            .map(|name| [format!("{name}.enabled=true"), format!("{name}.ping_interval_secs=3600")])
            .concat();
        let theirs = match self {
            Self::PeerJs => "peer",
            Self::YWebrtc => "y-webrtc",
        };
        Ok([Target::switchboard(1, &Vec::from_iter(ours.iter().map(String::as_str)))?, Target::node(theirs)?])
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

    async fn pairs(self, target: &Target, peers: usize) -> Result<Vec<Pair>> {
        let mut pairs = Vec::new();
        for number in 0..peers / 2 {
            pairs.push(Pair {
                number,
                pipes: [self.join(target, number, 0).await?, self.join(target, number, 1).await?],
            });
        }
        Ok(pairs)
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
    async fn measure(
        self,
        target: &Target,
        pairs: &mut [Pair],
        size: usize,
        duration: Duration,
    ) -> Result<Sample> {
        let (cpu_before, started, per_worker) = (target.cpu_time()?, Instant::now(), pairs.len() / AT_ONCE);
        let work = async |pairs: &mut [Pair]| {
            let mut latencies = Histogram::<u32>::new(2)?;
            while started.elapsed() < duration {
                for Pair { number, pipes: [sender, receiver] } in &mut *pairs {
                    let sent_at = Instant::now();
                    sender.queue(&self.message(*number, size));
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

pub async fn run(effort: Effort) -> Result<()> {
    let mut report = Report::default();
    println!(
        "| Protocol | Peers | Figure | switchboard | Its own server | Ratio |\n|---|--:|---|--:|--:|--:|"
    );
    for protocol in [Protocol::PeerJs, Protocol::YWebrtc] {
        let row = |peers: usize, figure: &str, ours: f64, theirs: f64| {
            println!(
                "| {protocol:?} | {peers} | {figure} | {ours:.1} | {theirs:.1} | {:.2} |",
                ours / theirs
            );
        };
        let (mut entrants, mut idle) = (Vec::new(), Vec::new());
        for peers in POPULATIONS {
            for server in protocol.servers()? {
                let before = server.megabytes()?.now;
                let pairs = protocol.pairs(&server, peers).await?;
                tokio::time::sleep(Duration::from_secs(2)).await;
                idle.push((server.megabytes()?.now - before) * 1e6 / 1024.0 / peers as f64);
                entrants.push((server, pairs));
            }
        }
        row(POPULATIONS[1], "KiB for an idle peer", idle[2], idle[3]);
        report.judge(&format!("{protocol:?}: an idle peer, KiB"), idle[2], 4.0);
        for size in SIZES {
            let samples: [Sample; 4] = interleave(effort, async |at, duration| {
                let (server, pairs) = &mut entrants[at];
                protocol.measure(server, pairs, size, duration).await
            })
            .await?;
            for (peers, [ours, theirs]) in POPULATIONS.into_iter().zip(samples.as_chunks().0) {
                row(peers, &format!("µs for a message of {size} bytes"), ours.cpu, theirs.cpu);
                let what = format!("{protocol:?}: {size} bytes among {peers} peers, of its own server");
                report.judge(&what, ours.cpu / theirs.cpu, 0.33);
            }
            let what = format!("{protocol:?}: {size} bytes with ten times the peers, of the usual");
            report.judge(&what, samples[2].cpu / samples[0].cpu, 1.0);
        }
    }
    Ok(())
}
