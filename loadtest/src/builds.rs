//! Other builds of the server beside this one.
//!
//! A change of a few percent is less than the machine's own drift, so each round's ratio is taken first, and then their median.

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

use crate::Effort;
use crate::compare::{POPULATION, RELAYS, SENDERS};
use crate::flows::chat::{self, Dialect, Member};
use crate::flows::{Reconnect, leases, parley, signaling};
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
    /// A Parley post
    Parley,
    /// A gateway send
    Send,
}

/// What is put to one server in each round.
enum Load {
    Requests(Box<dyn Flow>),
    Sends(Vec<Member>),
}

impl Workload {
    fn alpn_protocol(self) -> Option<&'static str> {
        match self {
            Self::Tls => Some("http/1.1"),
            Self::Http2 => Some("h2"),
            _ => None,
        }
    }

    async fn prepare(self, target: &Target) -> Result<Load> {
        Ok(Load::Requests(match self {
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
            Self::Parley => Box::new(parley::posts(target, POPULATION).await?),
            Self::Send => return Ok(Load::Sends(chat::senders(target, Dialect::Gateway, SENDERS).await?)),
        }))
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
            for at in (0..=others.len()).map(|turn| (round + turn) % (others.len() + 1)) {
                let ((load, target), duration) = (&mut entrants[at], effort.duration());
                let sample = match (self, load) {
                    (Self::Connect, Load::Requests(flow)) => {
                        measure(target, &Reconnect(target, &**flow), Pace::Flat, duration).await
                    }
                    (_, Load::Requests(flow)) => measure(target, &**flow, Pace::Flat, duration).await,
                    (_, Load::Sends(senders)) => chat::measure_sends(target, senders, duration).await,
                };
                cpu[at] = sample?.cpu;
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
