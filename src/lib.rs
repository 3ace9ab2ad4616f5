//! switchboard helps peers find, authenticate and message each other, and cannot read their media
//! or keys.
//!
//! Most of this crate is the server, which [`cli::main`] runs. [`lease`] is for programs that
//! check what the server issues, and [`tunnel`] for those that talk through a relay.

mod acme;
mod admin;
mod api;
pub mod cli;
mod cluster;
mod config;
mod data;
mod encoding;
mod gateway;
mod leases;
mod mailbox;
mod memory;
mod metrics;
mod outbound;
mod parley;
mod peerjs;
mod process;
mod relay;
mod server;
mod settings;
mod shard;
mod signaling;
mod throttle;
mod time;
mod tokens;
pub mod tunnel;
mod turn;
mod web;
#[cfg(feature = "bench")]
mod workload;
mod y_webrtc;

pub use leases::lease;

/// What `cargo bench` times. It is no part of the public interface.
#[cfg(feature = "bench")]
#[doc(hidden)]
pub fn workloads(scratch: &std::path::Path) -> Vec<workload::Workload> {
    let protocols = [
        api::bench::workloads,
        signaling::bench::workloads,
        leases::bench::workloads,
        gateway::bench::workloads,
        parley::bench::workloads,
        mailbox::bench::workloads,
    ];
    protocols.into_iter().flat_map(|workloads| workloads()).chain(shard::bench::workloads(scratch)).collect()
}

/// Property tests run the same cases every time.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
