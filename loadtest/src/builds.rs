//! Other builds of the server beside this one.
//!
//! A change of a few percent is less than the machine's own drift, so each round's ratio is taken first, and then their median.

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

use crate::Effort;
use crate::compare::{POPULATION, RELAYS};
use crate::flows::{Reconnect, leases, signaling};
use crate::measure::{Flow, Pace, measure, median};
use crate::target::{Target, program};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Workload {
    Poll,
    /// A poll with a browser's headers
    Browser,
    /// A poll on a new connection
    Connect,
    /// A poll over TLS
    Tls,
    /// A poll over HTTP/2
    Http2,
    Handshake,
    Lease,
}

impl Workload {
    fn alpn_protocol(self) -> Option<&'static str> {
        match self {
            Self::Tls => Some("http/1.1"),
            Self::Http2 => Some("h2"),
            _ => None,
        }
    }

    async fn prepare(self, target: &Target) -> Result<Box<dyn Flow>> {
        Ok(match self {
            Self::Poll | Self::Connect | Self::Tls | Self::Http2 => {
                Box::new(signaling::polls(target, POPULATION).await?)
            }
            Self::Browser => {
                Box::new(signaling::polls_with(target, POPULATION, signaling::BROWSER_HEADERS).await?)
            }
            Self::Handshake => {
                signaling::polls(target, POPULATION).await?;
                Box::new(signaling::Handshakes::default())
            }
            Self::Lease => Box::new(leases::requests(target, POPULATION, RELAYS).await?),
        })
    }

    /// For each of the `others`, its CPU in each round, as a ratio to this build's.
    async fn ratios(self, effort: Effort, others: &[PathBuf]) -> Result<Vec<Vec<f64>>> {
        let mut entrants = Vec::new();
        for program in [&program()?].into_iter().chain(others) {
            let target = Target::build(program, self.alpn_protocol())?;
            entrants.push((self.prepare(&target).await?, target));
        }
        let mut ratios = vec![Vec::new(); others.len()];
        for round in 0..=effort.rounds {
            let mut cpu = vec![0.0; entrants.len()];
            for at in (0..entrants.len()).map(|turn| (round + turn) % entrants.len()) {
                let (flow, target) = &entrants[at];
                let flow = match self {
                    Self::Connect => &Reconnect(target, &**flow),
                    _ => &**flow,
                };
                cpu[at] = measure(target, flow, Pace::Flat, effort.duration()).await?.cpu;
            }
            // The first round warms up.
            for (ratios, other) in ratios.iter_mut().zip(&cpu[1..]).filter(|_| round > 0) {
                ratios.push(other / cpu[0]);
            }
        }
        Ok(ratios)
    }
}

pub async fn run(effort: Effort, others: &[PathBuf], only: &[Workload]) -> Result<()> {
    println!("| Workload | Build | Its CPU, of this build's | The middle half of the rounds |");
    println!("|---|---|--:|--:|");
    for workload in if only.is_empty() { Workload::value_variants() } else { only } {
        for (other, mut ratios) in others.iter().zip(workload.ratios(effort, others).await?) {
            ratios.sort_by(f64::total_cmp);
            let [low, high] = [1, 3].map(|quarters| ratios[ratios.len() * quarters / 4]);
            println!(
                "| {workload:?} | {} | {:.3} | {low:.2} to {high:.2} |",
                other.display(),
                median(ratios)
            );
        }
    }
    Ok(())
}
