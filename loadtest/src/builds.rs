//! Another build of the server beside this one.
//!
//! A change of a few percent is less than the machine's own drift, so each round's ratio is taken first, and then their median.

use std::path::Path;

use anyhow::Result;

use crate::Effort;
use crate::compare::{POPULATION, RELAYS};
use crate::flows::{leases, signaling};
use crate::measure::{Flow, Pace, measure, median};
use crate::target::Target;

#[derive(Clone, Copy, Debug)]
enum Workload {
    Poll,
    Browser,
    Handshake,
    Lease,
}

impl Workload {
    async fn prepare(self, target: &Target) -> Result<Box<dyn Flow>> {
        Ok(match self {
            Self::Poll => Box::new(signaling::polls(target, POPULATION).await?),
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
}

pub async fn run(effort: Effort, other: &Path) -> Result<()> {
    println!(
        "| Workload | The other's CPU, of this build's | The middle half of the rounds |\n|---|--:|--:|"
    );
    for workload in [Workload::Poll, Workload::Browser, Workload::Handshake, Workload::Lease] {
        let targets = [Target::switchboard(1, &[])?, Target::other_build(other)?];
        let flows = [workload.prepare(&targets[0]).await?, workload.prepare(&targets[1]).await?];
        let mut ratios = Vec::new();
        for round in 0..=effort.rounds {
            let mut cpu = [0.0; 2];
            for at in [round % 2, 1 - round % 2] {
                cpu[at] = measure(&targets[at], &*flows[at], Pace::Flat, effort.duration()).await?.cpu;
            }
            // The first round warms up.
            ratios.extend((round > 0).then_some(cpu[1] / cpu[0]));
        }
        ratios.sort_by(f64::total_cmp);
        let [low, high] = [1, 3].map(|quarters| ratios[ratios.len() * quarters / 4]);
        println!("| {workload:?} | {:.2} | {low:.2} to {high:.2} |", median(ratios));
    }
    Ok(())
}
