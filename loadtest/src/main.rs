//! Measures switchboard beside its peers. It starts every server itself, on loopback.

mod builds;
mod cluster;
mod compare;
mod datagrams;
mod floods;
mod flows;
mod http;
mod measure;
mod memory;
mod peers;
mod pipe;
mod relay;
mod report;
mod store;
mod target;
mod tls;
mod turn;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(about)]
struct Arguments {
    #[command(flatten)]
    effort: Effort,
    #[command(subcommand)]
    benchmark: Benchmark,
}

#[derive(Clone, Copy, clap::Args)]
struct Effort {
    /// Rounds, of which the median is reported
    #[arg(long, global = true, default_value_t = 15)]
    rounds: usize,
    /// The length of one measurement
    #[arg(long, global = true, default_value_t = 0.6)]
    seconds: f64,
}

impl Effort {
    fn duration(self) -> Duration {
        Duration::from_secs_f64(self.seconds)
    }
}

#[derive(Subcommand)]
enum Benchmark {
    /// Server CPU per operation, beside nginx, a baseline on axum, and NATS. Writes a table and a chart
    Compare {
        /// Only these parts
        parts: Vec<compare::Part>,
    },
    /// Server CPU per operation of other builds of switchboard, as ratios to this one's
    Builds {
        /// The other builds' binaries
        #[arg(required = true)]
        others: Vec<PathBuf>,
        /// Only these workloads
        #[arg(long, value_delimiter = ',')]
        only: Vec<builds::Workload>,
    },
    /// The memory of idle sockets, stored envelopes and large uploads
    Memory {
        /// Only these parts
        parts: Vec<memory::Part>,
    },
    /// Three nodes on three NATS servers, beside one server
    Cluster,
    /// Floods of connections and requests, under a cap of 1 GB
    Floods,
    /// PeerJS and y-webrtc beside their own servers, and a bare loop beside those
    Peers,
    /// Restart time, disk use, and latency during compaction
    Storage,
    /// TURN beside coturn
    Turn,
    /// The relay beside a bare forwarder, and the cost of a ban
    Relay,
}

fn main() -> anyhow::Result<()> {
    let Arguments { effort, benchmark } = Arguments::parse();
    target::pin_generator()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        match benchmark {
            Benchmark::Compare { parts } => compare::run(effort, &parts).await,
            Benchmark::Builds { others, only } => builds::run(effort, &others, &only).await,
            Benchmark::Memory { parts } => memory::run(&parts).await,
            Benchmark::Cluster => cluster::run(effort).await,
            Benchmark::Peers => peers::run(effort).await,
            Benchmark::Floods => floods::run().await,
            Benchmark::Storage => store::run(effort).await,
            Benchmark::Relay => relay::run(effort).await,
            Benchmark::Turn => turn::run(effort).await,
        }
    })
}
