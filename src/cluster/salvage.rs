//! Gives each damaged partition a checkpoint of all that is whole in its log. Its owner then loads it.

use std::rc::Rc;

use anyhow::{Context, Result, bail};
use storage::{Batch, Cursor, Rejected, Uncertainty};

use super::log::{History, LogWriter, Packer, Pieces, scan};
use super::nats::Nats;
use super::roster::Roster;
use super::settings::NodeConfig;
use super::tasks::{retried, runtime};
use crate::shard::{Partition, Partitions};
use crate::time::Timestamp;

/// What a salvage needs of the protocols.
pub(crate) struct SalvageRules {
    /// Every partition, empty, which says of each record whether it makes sense.
    pub(crate) partitions: Partitions,
    /// Adds the records that tell the protocols how much may be lost.
    pub(crate) note: fn(&mut Batch, &mut Cursor, Uncertainty),
}

/// Only partitions that no node can load are touched. One that is being served is better mended by its owner.
pub(crate) fn salvage(config: &NodeConfig, mut rules: SalvageRules) -> Result<String> {
    runtime()?.block_on(async {
        let nats = Rc::new(Nats::open_existing(&config.settings).await?);
        let (_, roster) = retried(async || Roster::read(&nats).await).await?;
        let (damaged, mut lines) = (roster.damaged(), Vec::new());
        for &partition in &damaged {
            let losses = rewrite(&nats, partition, &mut rules).await.with_context(|| format!("partition {}", partition.0))?;
            lines.extend(losses.into_iter().map(|loss| format!("lost: in partition {}, {loss}", partition.0)));
        }
        lines.push(match damaged.len() {
            0 => "No node has found a partition that it cannot load. Nothing was changed.".into(),
            count => format!(
                "Partitions salvaged: {count}. Running nodes serve them within seconds. A lost record may have been a deletion, a ban or a revocation."
            ),
        });
        Ok(lines.join("\n"))
    })
}

/// Gives the losses.
async fn rewrite(nats: &Rc<Nats>, partition: Partition, rules: &mut SalvageRules) -> Result<Vec<String>> {
    let messages = scan(nats, partition).await?;
    let mut history = History::replay(nats, partition, &messages, u64::MAX).await?;
    let mut losses = std::mem::take(&mut history.losses);
    losses.extend(messages.is_empty().then(|| "the whole log".into()));
    if !history.gaps.is_empty() {
        let (mut notes, mut cursor) = (Batch::default(), Cursor::after(partition.0, history.seq));
        (rules.note)(&mut notes, &mut cursor, Uncertainty::of(history.gaps.clone()));
        notes.records().for_each(|note| history.image.apply(&note));
    }
    let mut kept = Vec::new();
    for record in history.image.live(0) {
        match rules.partitions.restore(record) {
            Ok(()) => kept.push(record),
            Err(Rejected::Malformed) => {
                losses.push(format!("a record of kind {} that depends on a lost one", record.tag.kind))
            }
            Err(_) => bail!("it has a record from a later release. Salvage it with that one"),
        }
    }
    // An earlier salvage, which its owner has not loaded yet.
    if losses.is_empty() {
        return Ok(losses);
    }
    let last = messages.last_key_value().map_or(0, |(position, _)| *position);
    let log = LogWriter::offline(nats.clone(), partition, last);
    let (mut packer, mut pieces) = (Packer::new(&log), Pieces::new(nats, partition, &history));
    for record in kept {
        let piece = match record.spot() {
            Some(spot) => Some(pieces.cut(spot).await?),
            None => None,
        };
        packer.push(record, piece.as_deref()).await?;
    }
    // Other partitions remember this one's sequence numbers, so none that may have been used is used again. No partition
    // writes a record every microsecond, so the time is past them all.
    packer.finish(last, (history.seq + (1 << 32)).max(Timestamp::now().0 * 1000)).await?;
    nats.trim(partition, last).await.map(|()| losses)
}
