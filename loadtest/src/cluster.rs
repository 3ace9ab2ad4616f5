//! What three nodes and their three NATS servers spend on an operation, beside one server.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::Effort;
use crate::flows::chat::{self, Dialect};
use crate::flows::{leases, signaling};
use crate::http::{bearer, request};
use crate::measure::{Flow, Pace, Sample, interleave, measure};
use crate::target::{ADMIN_TOKEN, Target};

const POPULATION: usize = 2000;
/// Slow enough that no request waits behind another.
const TRICKLE: Pace = Pace::Fixed(100.0);

pub async fn run(effort: Effort) -> Result<()> {
    owner_poll(effort).await?;
    let mut targets = [Target::switchboard(1, &[])?, Target::cluster(3).await?];
    println!(
        "| Workload | CPU, one server | CPU, nodes | CPU, NATS | A second | p50 alone, one server | p50 alone, cluster |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for name in ["Room poll", "Lease request"] {
        let mut flows = Vec::new();
        for target in &targets {
            flows.push(match name {
                "Room poll" => signaling::polls(target, POPULATION).await?,
                _ => leases::requests(target, POPULATION, 10).await?,
            });
        }
        let run = async |pace| {
            interleave(effort, async |at, duration| {
                measure(&targets[at], &flows[at] as &dyn Flow, pace, duration).await
            })
            .await
        };
        let (costs, share) = with_share(&targets[1], run(Pace::Flat)).await?;
        let [alone, clustered] = run(TRICKLE).await?.map(|sample| sample.p50 / 1000.0);
        println!("{} {alone:.2} ms | {clustered:.2} ms |", row(name, costs, share));
    }
    let mut senders = Vec::new();
    for target in &targets {
        senders.push(chat::senders(target, Dialect::Gateway, 64).await?);
    }
    let run = interleave(effort, async |at, duration| {
        chat::measure_sends(&targets[at], &mut senders[at], duration).await
    });
    let (costs, share) = with_share(&targets[1], run).await?;
    println!("{} | |", row("Gateway send", costs, share));
    println!(
        "\nWith all of that stored, a node is killed: {:.1} s until every partition answers",
        failover(&mut targets[1]).await?
    );
    Ok(())
}

/// The one node of this cluster owns every partition, so it forwards nothing.
async fn owner_poll(effort: Effort) -> Result<()> {
    let targets = [Target::switchboard(1, &[])?, Target::cluster(1).await?];
    let flows =
        [signaling::polls(&targets[0], POPULATION).await?, signaling::polls(&targets[1], POPULATION).await?];
    let run = interleave(effort, async |at, duration| {
        measure(&targets[at], &flows[at] as &dyn Flow, Pace::Flat, duration).await
    });
    let ([alone, cluster], share): ([Sample; 2], _) = with_share(&targets[1], run).await?;
    let owner = cluster.cpu * (1.0 - share);
    println!(
        "A poll at its room's owner: {owner:.1} µs, or {:.2} times one server's {:.1} µs\n",
        owner / alone.cpu,
        alone.cpu
    );
    Ok(())
}

async fn failover(cluster: &mut Target) -> Result<f64> {
    let (stats, started) = (request("GET", "/v1/admin/stats", &bearer(ADMIN_TOKEN), ""), Instant::now());
    cluster.kill_a_peer();
    let mut connection = cluster.connect().await?;
    while connection.exchange(&stats).await?.0 != 200 {
        ensure!(started.elapsed().as_secs() < 120, "service did not return");
    }
    Ok(started.elapsed().as_secs_f64())
}

/// Also gives NATS's share of the CPU that the cluster used meanwhile.
async fn with_share<T>(cluster: &Target, work: impl Future<Output = Result<T>>) -> Result<(T, f64)> {
    let (all, nats) = (cluster.cpu_time()?, cluster.nats_cpu_time()?);
    let outcome = work.await?;
    Ok((outcome, (cluster.nats_cpu_time()? - nats).div_duration_f64(cluster.cpu_time()? - all)))
}

fn row(name: &str, [alone, cluster]: [Sample; 2], share: f64) -> String {
    let (nodes, nats) = (cluster.cpu * (1.0 - share), cluster.cpu * share);
    format!("| {name} | {:.0} µs | {nodes:.0} µs | {nats:.0} µs | {:.0} |", alone.cpu, cluster.per_second)
}
