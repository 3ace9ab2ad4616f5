//! The reserve: a file of two segments' length that holds nothing, and is shortened when the disk is full.
//!
//! With it, a store whose disk something else has filled can still delete, compact, stop and start.

use std::sync::atomic::Ordering::Relaxed;

use crate::Store;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::file::{Appender, Name, available};

/// The reserve is drawn on in this many steps.
const STEPS: u64 = 32;

/// What room is wanted for.
#[derive(Clone, Copy)]
pub(crate) enum Claim {
    /// Logging, or copying bulk data, which leave the last quarter.
    Data,
    /// A snapshot, without which no file can be freed. It leaves the last eighth.
    Snapshot,
    /// Stopping or starting.
    Restart,
}

impl Store {
    fn full_reserve(&self) -> u64 {
        2 * self.0.options.segment_bytes
    }

    pub(crate) fn reserve_step(&self) -> u64 {
        self.full_reserve().div_ceil(STEPS)
    }

    /// How much of the reserve may be drawn.
    pub(crate) fn drawable(&self, claim: Claim) -> u64 {
        let kept = match claim {
            Claim::Data => self.full_reserve() / 4,
            Claim::Snapshot => self.full_reserve() / 8,
            Claim::Restart => 0,
        };
        self.0.reserve.load(Relaxed).saturating_sub(kept)
    }

    /// Gives the file system up to `bytes` of the reserve, and says whether there were any to give.
    pub(crate) async fn draw(&self, disk: &impl Disk, claim: Claim, bytes: u64) -> Result<bool> {
        let drawn = bytes.min(self.drawable(claim));
        if drawn > 0 {
            let left = |reserve: u64| reserve.saturating_sub(drawn);
            let length = left(self.0.reserve.update(Relaxed, Relaxed, left));
            match disk
                .truncate(&Name::RESERVE.to_string(), length)
                .await
                .map_err(|error| Error::io(Name::RESERVE, error))
            {
                Err(Error::Missing { .. }) => self.0.reserve.store(0, Relaxed),
                outcome => outcome?,
            }
        }
        Ok(drawn > 0)
    }

    /// Repeats `step` for as long as it lacks room and the reserve has some to give.
    pub(crate) async fn with_reserve<T>(
        &self,
        disk: &impl Disk,
        claim: Claim,
        mut step: impl AsyncFnMut() -> Result<T>,
    ) -> Result<T> {
        loop {
            match step().await {
                Err(error)
                    if error.is_out_of_space() && self.draw(disk, claim, self.reserve_step()).await? => {}
                outcome => return outcome,
            }
        }
    }

    /// Makes the reserve whole, if the disk has plenty of room for that. It must not run beside a compaction, whose room it would take.
    pub async fn replenish(&self, disk: &impl Disk) -> Result<()> {
        let full = self.full_reserve();
        if self.0.reserve.load(Relaxed) == full || available(disk).await? < 2 * full {
            return Ok(());
        }
        self.0.reserve.store(0, Relaxed);
        self.grow_reserve(Appender::create(disk, Name::RESERVE).await?, full).await
    }

    /// Takes room back for the reserve, up to `length`, before something else takes it.
    pub(crate) async fn restore_reserve(&self, disk: &impl Disk, length: u64) -> Result<()> {
        let left = self.0.reserve.load(Relaxed);
        if left >= length {
            return Ok(());
        }
        let length = length.min(left.saturating_add(available(disk).await?));
        self.grow_reserve(Appender::resume(disk, Name::RESERVE, left).await?, length).await
    }

    /// btrfs frees an extent only when all of it has gone, so each step gets its own.
    async fn grow_reserve(&self, mut reserve: Appender<impl Disk>, length: u64) -> Result<()> {
        let mut reached = reserve.length();
        while reached < length {
            reached = length.min(reached + self.reserve_step());
            reserve.extend_to(reached, false).await?;
            reserve.flush().await?;
            self.0.reserve.store(reached, Relaxed);
        }
        reserve.sync().await
    }

    /// Whether the disk is so full that what room is left should be kept for deletions.
    pub fn has_room_only_to_delete(&self) -> bool {
        self.0.disk_free.load(Relaxed).saturating_add(self.0.reserve.load(Relaxed)) < self.full_reserve() / 2
    }
}

/// The length of the reserve that an earlier run left.
pub(crate) async fn find(disk: &impl Disk) -> Result<u64> {
    let files = disk.list().await.map_err(|error| Error::io(Name::RESERVE, error))?;
    Ok(files.into_iter().find(|(name, _)| *name == Name::RESERVE.to_string()).map_or(0, |(_, length)| length))
}
