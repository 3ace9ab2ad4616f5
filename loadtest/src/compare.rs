//! Server CPU per operation, beside nginx, the baseline and NATS.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use ed25519_dalek::{Signer, SigningKey};

use crate::flows::chat::{self, Dialect};
use crate::flows::{Reconnect, Repeat, key, leases, mailbox, parley, signaling};
use crate::http::request;
use crate::measure::{Flow, Pace, Sample, interleave, measure, median};
use crate::report::{Report, Workload};
use crate::target::{Target, beside_us, on_servers_cpu, program};
use crate::{Effort, memory};

pub const POPULATION: usize = 10_000;
pub const RELAYS: usize = 100;
/// The sockets that send at once in the gateway's benchmark.
pub const SENDERS: usize = 64;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Part {
    Poll,
    /// A poll with a browser's headers
    Browser,
    /// A poll on a new connection
    Connect,
    /// Polls over TLS and HTTP/2, and a full TLS handshake
    Tls,
    Handshake,
    Lease,
    Parley,
    Mailbox,
    Send,
    FanOut,
    /// The memory of a WebSocket and of a long poll
    Idle,
    /// Two cores, and ten times the state
    Scale,
}

struct Comparison {
    effort: Effort,
    nginx: Target,
    report: Report,
}

pub async fn run(effort: Effort, parts: &[Part]) -> Result<()> {
    let mut comparison = Comparison { effort, nginx: Target::nginx(None)?, report: Report::default() };
    for part in if parts.is_empty() { clap::ValueEnum::value_variants() } else { parts } {
        match part {
            Part::Poll => comparison.poll().await?,
            Part::Browser => comparison.browser().await?,
            Part::Connect => comparison.connect().await?,
            Part::Tls => comparison.tls().await?,
            Part::Handshake => comparison.handshake().await?,
            Part::Lease => comparison.lease().await?,
            Part::Parley => comparison.parley().await?,
            Part::Mailbox => comparison.mailbox().await?,
            Part::Send => comparison.send().await?,
            Part::FanOut => comparison.fan_out().await?,
            Part::Idle => comparison.idle().await?,
            Part::Scale => comparison.scale().await?,
        }
    }
    let (tables, chart) = (beside_us("comparison.md")?, beside_us("comparison.svg")?);
    std::fs::write(&tables, comparison.report.tables()?)?;
    std::fs::write(&chart, comparison.report.chart()?)?;
    println!("{}\nWritten to {} and {}", comparison.report.tables()?, tables.display(), chart.display());
    Ok(())
}

/// Microseconds for one call of `work`, in a loop that does nothing else.
fn floor<T>(work: impl Fn() -> T) -> Result<f64> {
    const CALLS: u32 = 300;
    on_servers_cpu(|| {
        let started = Instant::now();
        (0..CALLS).for_each(|_| drop(black_box(work())));
        started.elapsed().as_secs_f64() * 1e6 / f64::from(CALLS)
    })
}

fn health() -> Repeat {
    Repeat { requests: vec![request("GET", "/healthz", "", "")], expected: "ok" }
}

type Entrant<'a> = (&'static str, &'a Target, &'a dyn Flow);

async fn race<const N: usize>(
    effort: Effort,
    report: &mut Report,
    name: &'static str,
    pace: Pace,
    entrants: [Entrant<'_>; N],
) -> Result<[Sample; N]> {
    race_between(effort, report, name, pace, entrants, || Ok(())).await
}

/// The same, doing `between` after each measurement.
async fn race_between<const N: usize>(
    effort: Effort,
    report: &mut Report,
    name: &'static str,
    pace: Pace,
    entrants: [Entrant<'_>; N],
    mut between: impl FnMut() -> Result<()>,
) -> Result<[Sample; N]> {
    let samples = interleave(effort, async |at, duration| {
        let sample = measure(entrants[at].1, entrants[at].2, pace, duration).await?;
        between().map(|()| sample)
    })
    .await?;
    report
        .workloads
        .push(Workload { name, entrants: entrants.iter().map(|entrant| entrant.0).zip(samples).collect() });
    Ok(samples)
}

impl Comparison {
    async fn poll(&mut self) -> Result<()> {
        let (Self { effort, nginx, report }, ours, baseline) =
            (self, Target::switchboard(1, &[])?, Target::baseline()?);
        let flows =
            [signaling::polls(&ours, POPULATION).await?, signaling::polls(&baseline, POPULATION).await?];
        let rivals: [Entrant<'_>; 2] =
            [("switchboard", &ours, &flows[0]), ("baseline", &baseline, &flows[1])];
        // What the HTTP stack costs with no protocol behind it.
        let health = health();
        let entrants =
            [rivals[0], rivals[1], ("nginx", nginx, &flows[0]), ("switchboard, `/healthz`", &ours, &health)];
        let [ours, baseline, nginx, _] = race(*effort, report, "Room poll", Pace::Flat, entrants).await?;
        report.judge("Room poll, N", ours.cpu / nginx.cpu, 0.95);
        report.judge("Room poll, of the baseline", ours.cpu / baseline.cpu, 0.8);
        let [ours, baseline] =
            race(*effort, report, "Room poll at half of peak", Pace::Fixed(ours.per_second / 2.0), rivals)
                .await?;
        report.judge("Room poll's p99 at half of peak, of the baseline's", ours.p99 / baseline.p99, 1.0);
        Ok(())
    }

    /// Measures one workload on switchboard and on nginx.
    async fn beside_nginx(
        effort: Effort,
        report: &mut Report,
        name: &'static str,
        most: f64,
        [ours, nginx]: [(&Target, &dyn Flow); 2],
    ) -> Result<()> {
        let [ours, nginx] = race(
            effort,
            report,
            name,
            Pace::Flat,
            [("switchboard", ours.0, ours.1), ("nginx", nginx.0, nginx.1)],
        )
        .await?;
        report.judge(&format!("{name}, N"), ours.cpu / nginx.cpu, most);
        Ok(())
    }

    async fn browser(&mut self) -> Result<()> {
        let (Self { effort, nginx, report }, ours) = (self, Target::switchboard(1, &[])?);
        let flow = signaling::polls_with(&ours, POPULATION, signaling::BROWSER_HEADERS).await?;
        Self::beside_nginx(*effort, report, "Room poll from a browser", 0.9, [(&ours, &flow), (nginx, &flow)])
            .await
    }

    async fn connect(&mut self) -> Result<()> {
        let (Self { effort, nginx, report }, ours) = (self, Target::switchboard(1, &[])?);
        let flow = signaling::polls(&ours, POPULATION).await?;
        let entrants = [(&ours, &Reconnect(&ours, &flow) as _), (&*nginx, &Reconnect(nginx, &flow) as _)];
        Self::beside_nginx(*effort, report, "New connection and a poll", 1.05, entrants).await
    }

    async fn tls(&mut self) -> Result<()> {
        let Self { effort, report, .. } = self;
        for (protocol, name, most) in
            [("http/1.1", "Room poll over TLS", 0.6), ("h2", "Room poll over HTTP/2", 1.0)]
        {
            let (ours, nginx) = (Target::build(&program()?, Some(protocol))?, Target::nginx(Some(protocol))?);
            let flow = signaling::polls(&ours, POPULATION).await?;
            Self::beside_nginx(*effort, report, name, most, [(&ours, &flow), (&nginx, &flow)]).await?;
            if protocol != "h2" {
                let entrants =
                    [(&ours, &Reconnect(&ours, &flow) as _), (&nginx, &Reconnect(&nginx, &flow) as _)];
                Self::beside_nginx(*effort, report, "Full TLS handshake and a poll", 1.0, entrants).await?;
            }
        }
        Ok(())
    }

    async fn idle(&mut self) -> Result<()> {
        self.report.judge("Idle subscribed WebSocket, KiB", memory::idle_socket().await?, 4.0);
        for (name, cookie) in [("Held long poll, KiB", 0), ("Held long poll with a 7 KB cookie, KiB", 7000)] {
            self.report.judge(name, memory::long_poll(cookie).await?, 4.0);
        }
        Ok(())
    }

    async fn handshake(&mut self) -> Result<()> {
        let (Self { effort, nginx, report }, ours, baseline) =
            (self, Target::switchboard(1, &[])?, Target::baseline()?);
        let flow = signaling::Handshakes::default();
        for target in [&ours, &baseline] {
            signaling::polls(target, POPULATION).await?;
        }
        let entrants: [Entrant<'_>; 3] =
            [("switchboard", &ours, &flow), ("baseline", &baseline, &flow), ("nginx", nginx, &flow)];
        let [ours, baseline, nginx] =
            race(*effort, report, "Handshake, per request", Pace::Flat, entrants).await?;
        report.judge("Handshake, N", ours.cpu / nginx.cpu, 1.2);
        report.judge("Handshake, of the baseline", ours.cpu / baseline.cpu, 0.65);
        Ok(())
    }

    async fn lease(&mut self) -> Result<()> {
        let (Self { effort, nginx, report }, ours, baseline) =
            (self, Target::switchboard(1, &[])?, Target::baseline()?);
        let flows = [
            leases::requests(&ours, POPULATION, RELAYS).await?,
            leases::requests(&baseline, POPULATION, RELAYS).await?,
        ];
        let entrants: [Entrant<'_>; 3] = [
            ("switchboard", &ours, &flows[0]),
            ("baseline", &baseline, &flows[1]),
            ("nginx", nginx, &flows[0]),
        ];
        let (signer, mut times) = (key("floor", 0)?, Vec::new());
        let time = || floor(|| signer.sign(&[0; 640])).map(|time| times.push(time));
        let [ours, baseline, nginx] =
            race_between(*effort, report, "Lease request", Pace::Flat, entrants, time).await?;
        let signature = median(times);
        report.judge(
            &format!("Lease, of N and two signatures of {signature:.0} µs"),
            ours.cpu / (nginx.cpu + 2.0 * signature),
            1.3,
        );
        report.judge("Lease, of the in-memory baseline", ours.cpu / baseline.cpu, 0.6);
        Ok(())
    }

    async fn parley(&mut self) -> Result<()> {
        let (Self { effort, nginx, report }, ours) = (self, Target::switchboard(1, &[])?);
        let flow = parley::posts(&ours, POPULATION).await?;
        let (signer, mut times) = (SigningKey::from_bytes(&[1; 32]), Vec::new());
        let (public, signature) = (signer.verifying_key(), signer.sign(&[0; 450]));
        let time = || floor(|| public.verify_strict(&[0; 450], &signature)).map(|time| times.push(time));
        let entrants: [Entrant<'_>; 2] = [("switchboard", &ours, &flow), ("nginx", nginx, &flow)];
        let [ours, nginx] = race_between(*effort, report, "Parley post", Pace::Flat, entrants, time).await?;
        let verification = median(times);
        report.judge(
            &format!("Parley post, of N and a verification of {verification:.0} µs"),
            ours.cpu / (nginx.cpu + verification),
            1.2,
        );
        Ok(())
    }

    async fn mailbox(&mut self) -> Result<()> {
        let (Self { effort, nginx, report }, ours) = (self, Target::switchboard(1, &[])?);
        let flow = mailbox::deliveries(&ours, POPULATION).await?;
        race(
            *effort,
            report,
            "Mailbox delivery, per request",
            Pace::Flat,
            [("switchboard", &ours, &flow), ("nginx", nginx, &flow)],
        )
        .await
        .map(drop)
    }

    async fn send(&mut self) -> Result<()> {
        let targets = [Target::switchboard(1, &[])?, Target::nats()?];
        let mut senders = [
            chat::senders(&targets[0], Dialect::Gateway, SENDERS).await?,
            chat::senders(&targets[1], Dialect::Nats, SENDERS).await?,
        ];
        // Fewer and longer rounds, so that each has its share of compaction.
        let effort = Effort { rounds: self.effort.rounds.div_ceil(3), seconds: 4.0 * self.effort.seconds };
        let samples = interleave(effort, async |at, duration| {
            chat::measure_sends(&targets[at], &mut senders[at], duration).await
        })
        .await?;
        self.beside_nats("Gateway send", samples, 0.8);
        Ok(())
    }

    async fn fan_out(&mut self) -> Result<()> {
        let targets = [Target::switchboard(1, &[])?, Target::nats()?];
        let mut audiences = [
            chat::audience(&targets[0], Dialect::Gateway, 1000).await?,
            chat::audience(&targets[1], Dialect::Nats, 1000).await?,
        ];
        let samples = interleave(self.effort, async |at, duration| {
            chat::measure_fan_out(&targets[at], &mut audiences[at], duration).await
        })
        .await?;
        self.beside_nats("Gateway fan-out, per delivery", samples, 1.0);
        Ok(())
    }

    fn beside_nats(&mut self, name: &'static str, [ours, nats]: [Sample; 2], most: f64) {
        self.report.judge(&format!("{name}, of NATS"), ours.cpu / nats.cpu, most);
        self.report.workloads.push(Workload { name, entrants: vec![("switchboard", ours), ("NATS", nats)] });
    }

    async fn scale(&mut self) -> Result<()> {
        const NAMES: [&str; 3] = ["switchboard", "switchboard, 2 cores", "switchboard, 10 times the state"];
        let start = |cores| Target::switchboard(cores, &["signaling.max_rooms=200000"]);
        let targets = [start(1)?, start(2)?, start(1)?];
        // It needs no partition, so this is what a second core costs with no hop, and what it costs any server.
        let (health, bare) = (health(), [Target::bare("constant", 1)?, Target::bare("constant", 2)?]);
        let entrants: [Entrant<'_>; 4] = [
            (NAMES[0], &targets[0], &health),
            (NAMES[1], &targets[1], &health),
            ("bare loop", &bare[0], &health),
            ("bare loop, 2 cores", &bare[1], &health),
        ];
        race(self.effort, &mut self.report, "`/healthz` at scale", Pace::Flat, entrants).await?;
        for name in ["Room poll at scale", "Lease request at scale"] {
            let mut flows = Vec::new();
            for (target, times) in targets.iter().zip([1, 1, 10]) {
                flows.push(match name.starts_with("Room") {
                    true => signaling::polls(target, times * POPULATION).await?,
                    false => leases::requests(target, times * POPULATION, times * RELAYS).await?,
                });
            }
            let entrants = [0, 1, 2].map(|at| (NAMES[at], &targets[at], &flows[at] as &dyn Flow));
            let [usual, two_cores, larger] =
                race(self.effort, &mut self.report, name, Pace::Flat, entrants).await?;
            if name.starts_with("Room") {
                self.report.judge(
                    "Room poll with two cores, of the CPU with one",
                    two_cores.cpu / usual.cpu,
                    1.15,
                );
            }
            self.report.judge(
                &name.replace(" at scale", " with 10 times the state, of the usual"),
                larger.cpu / usual.cpu,
                1.2,
            );
        }
        Ok(())
    }
}
