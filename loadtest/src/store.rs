//! Restart time, disk use, and latency during compaction.
//!
//! Large stores are written through the storage crate, since a million registrations over HTTP
//! would spend minutes on signatures. The real server then reads them.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use storage::{Batch, BlockingDisk, Cursor, Janitor, Log, Options, Store, Tag, Value, block_on};

use crate::Effort;
use crate::flows::{leases, signaling};
use crate::http::{bearer, request};
use crate::measure::{Flow, Pace, Sample, measure, median};
use crate::target::{ADMIN_TOKEN, Target, scratch};

const MIB: f64 = 1024.0 * 1024.0;
const SEGMENT_BYTES: u64 = 16 << 20;
const RECORDS_PER_BATCH: usize = 1000;

/// The server's record of a user, which as a released format cannot change.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct User {
    display_name: Box<str>,
    created_at: u64,
    last_seen: u64,
}

impl Value for User {
    const TAG: Tag = Tag { protocol: 2, kind: 1, version: 1 };
}

struct Writer {
    store: Store,
    cursors: Vec<Cursor>,
    log: Log<BlockingDisk>,
    placement: [u8; 32],
}

impl Writer {
    /// Opens a data directory that the server has just made.
    async fn open(directory: &Path) -> Result<Self> {
        restart(directory, 0).await?;
        let keys: serde_json::Value = serde_json::from_slice(&std::fs::read(directory.join("keys.json"))?)?;
        let mut placement = [0; 32];
        hex::decode_to_slice(keys["placement"].as_str().context("no placement key")?, &mut placement)?;
        let options = Options {
            logs: 1,
            segment_bytes: SEGMENT_BYTES,
            quota_bytes: None,
            min_free_bytes: 0,
            compaction_memory: 32 << 20,
            entropy: placement,
        };
        let disk = BlockingDisk::new(&directory.join("store"));
        let opened = block_on(storage::open(&disk, options, |_| Ok(())))?;
        let log = block_on(Log::open(opened.store.clone(), disk, 0))?;
        Ok(Self { store: opened.store, cursors: opened.cursors, log, placement })
    }

    /// Writes `count` records over `users` users. Gives the largest size that the store reached.
    fn write(&mut self, count: usize, users: usize) -> Result<u64> {
        let (mut batch, mut peak) = (Batch::default(), 0);
        for number in 0..count {
            let id = *blake3::hash(&(number % users).to_le_bytes()).as_bytes();
            let cursor =
                &mut self.cursors[usize::from(blake3::keyed_hash(&self.placement, &id).as_bytes()[0])];
            batch.put(
                cursor,
                &id,
                &User { display_name: format!("user {number}").into(), created_at: 1, last_seen: 1 },
                None,
            );
            if (number + 1) % RECORDS_PER_BATCH == 0 {
                block_on(self.log.append(&mut batch))?;
                block_on(self.log.tend())?;
                peak = peak.max(self.store.size());
            }
        }
        Ok(peak)
    }
}

/// Seconds from starting the process to its being ready, which must then have this many users.
async fn restart(directory: &Path, users: usize) -> Result<f64> {
    let started = Instant::now();
    let server = Target::switchboard_in(directory, 1, &[])?;
    let mut connection = server.connect().await?;
    connection.call(&request("GET", "/readyz", "", ""), 200).await?;
    let seconds = started.elapsed().as_secs_f64();
    connection
        .call(&request("GET", "/v1/admin/stats", &bearer(ADMIN_TOKEN), ""), 200)
        .await?
        .check(&format!("\"users\":{users},"))?;
    server.stop().map(|()| seconds)
}

pub async fn run(effort: Effort) -> Result<()> {
    let mut largest = None;
    for users in [100_000, 1_000_000] {
        let home = scratch()?;
        let mut writer = Writer::open(home.path()).await?;
        writer.write(users, users)?;
        let from_log = restart(home.path(), users).await?;
        let (logs, compacting) = (
            files(home.path(), "log")?,
            Target::switchboard_in(home.path(), 1, &["storage.purge_interval_secs=1"])?,
        );
        // A snapshot's file exists long before it is complete. The logs go only then.
        while logs.iter().any(|log| log.exists()) {
            std::thread::sleep(Duration::from_millis(100));
        }
        compacting.stop()?;
        let mut times = Vec::new();
        for _ in 0..effort.rounds {
            times.push(restart(home.path(), users).await?);
        }
        println!(
            "Restart with {users} users: {:.2} s from a snapshot, {from_log:.2} s from the log alone",
            median(times)
        );
        largest = Some(home);
    }
    overwrites().await?;
    latency(largest.context("there was a store")?.path(), effort).await
}

fn files(directory: &Path, kind: &str) -> Result<Vec<std::path::PathBuf>> {
    let paths = std::fs::read_dir(directory.join("store"))?.flatten().map(|entry| entry.path());
    Ok(paths.filter(|path| path.extension().is_some_and(|extension| extension == kind)).collect())
}

async fn overwrites() -> Result<()> {
    let home = scratch()?;
    let mut writer = Writer::open(home.path()).await?;
    let janitor = Janitor::start(&writer.store, &home.path().join("store"), Duration::from_secs(900))?;
    let peak = writer.write(10_000_000, 1000)?;
    while writer.store.needs_compaction() {
        block_on(writer.log.tend())?;
        std::thread::sleep(Duration::from_millis(50));
    }
    janitor.stop();
    let files = std::fs::read_dir(home.path().join("store"))?.flatten();
    let size: u64 = files.filter_map(|entry| entry.metadata().ok()).map(|metadata| metadata.len()).sum();
    println!(
        "After 10,000,000 overwrites of 1,000 users: {:.0} MiB, and at most {:.0} MiB on the way",
        size as f64 / MIB,
        peak as f64 / MIB
    );
    restart(home.path(), 1000).await.map(drop)
}

/// The same load on a server that never compacts, and on one that rewrites its snapshot without pause.
async fn latency(directory: &Path, effort: Effort) -> Result<()> {
    let mut samples = vec![Vec::new(); 4];
    for _ in 0..effort.rounds {
        for (compacting, interval) in [(0, 900), (1, 1)] {
            let server =
                Target::switchboard_in(directory, 1, &[&format!("storage.purge_interval_secs={interval}")])?;
            let flows: [(&dyn Flow, f64); 2] = [
                (&signaling::polls(&server, 1000).await?, 20_000.0),
                (&leases::requests(&server, 1000, 10).await?, 4000.0),
            ];
            for (at, (flow, rate)) in flows.into_iter().enumerate() {
                let started = Instant::now();
                // Two snapshots exist only while one is being written. A sample counts if the same ones do throughout.
                let sample = loop {
                    anyhow::ensure!(started.elapsed().as_secs() < 60, "no compaction outlasts a measurement");
                    let before = files(directory, "snap")?;
                    if before.len() != 1 + compacting {
                        measure(&server, flows[1].0, Pace::Fixed(1000.0), Duration::from_millis(20)).await?;
                        continue;
                    }
                    let sample =
                        measure(&server, flow, Pace::Fixed(rate), Duration::from_millis(700)).await?;
                    if files(directory, "snap")? == before {
                        break sample;
                    }
                };
                samples[2 * at + compacting].push(sample);
            }
            server.stop()?;
        }
    }
    for (name, pair) in ["room poll at 20,000/s", "lease request at 4,000/s"].iter().zip(samples.chunks(2)) {
        let [normal, compacting] = [&pair[0], &pair[1]].map(|samples| Sample::median(samples).p99);
        println!("p99 of a {name}: {normal:.0} µs, and {compacting:.0} µs during compaction");
    }
    Ok(())
}
