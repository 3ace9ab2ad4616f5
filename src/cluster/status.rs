//! Describes a cluster for its operator.

use std::fmt::Write;
use std::time::Duration;

use anyhow::Result;

use super::nats::Nats;
use super::roster::Roster;
use super::settings::NodeConfig;
use super::tasks::{retried, runtime};

/// A node that is running rewrites the roster in this time.
const WATCH_FOR: Duration = Duration::from_millis(1500);

fn mebibytes(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}

pub(crate) fn status(config: &NodeConfig) -> Result<String> {
    runtime()?.block_on(async {
        let nats = Nats::open_existing(&config.settings).await?;
        let read_roster = async || retried(async || Ok(Roster::read(&nats).await?.1)).await;
        let before = read_roster().await?;
        tokio::time::sleep(WATCH_FOR).await;
        let (roster, server) = (read_roster().await?, nats.client.server_info().version);
        let mut text = format!("Cluster {}, on NATS {server}\n\n", config.settings.name);
        writeln!(
            text,
            "{:<16}  {:<28}  {:<8}  {:<8}  PARTITIONS  PROTOCOLS",
            "NODE", "HOST", "VERSION", "STATE"
        )?;
        for (id, member) in &roster.members {
            let state = match () {
                _ if before.members.get(id).is_some_and(|old| old.beats == member.beats) => "silent",
                _ if member.is_leaving => "leaving",
                _ if !member.has_tables => "joining",
                _ => "ready",
            };
            let partitions = roster.assigned_to(*id).filter(|(_, assignment)| assignment.is_serving).count();
            let (host, release, protocols) =
                (&member.build.host, &member.build.release, member.build.protocols.join(","));
            writeln!(text, "{id:016x}  {host:<28}  {release:<8}  {state:<8}  {partitions:>10}  {protocols}")?;
        }
        let served = roster.assignments.iter().filter(|assignment| assignment.is_serving).count();
        writeln!(text, "\nPartitions  {served} of {} are served", storage::PARTITIONS)?;
        let damaged = Vec::from_iter(roster.damaged().iter().map(|partition| partition.0.to_string()));
        if !damaged.is_empty() {
            writeln!(text, "Damaged     {}. See `switchboard cluster salvage`", damaged.join(", "))?;
        }
        if roster.members.values().any(|member| member.build.levels != roster.levels) {
            writeln!(text, "Upgrade     under way: what is new is not used until every node has it")?;
        }
        let usage = retried(async || nats.usage().await).await?;
        writeln!(text, "Logs        {}\nObjects     {}", mebibytes(usage.logs), mebibytes(usage.objects))?;
        match retried(async || nats.limit().await).await {
            Ok(limit) => {
                let capacity = limit.capacity(&usage).min(config.storage.quota_bytes.unwrap_or(u64::MAX));
                writeln!(
                    text,
                    "Capacity    {}, of NATS's limit of {}",
                    mebibytes(capacity),
                    mebibytes(limit.bytes)
                )?;
            }
            Err(error) => writeln!(text, "Capacity    unknown: {error:#}")?,
        }
        Ok(text)
    })
}
