//! Locks that processes take on a data directory. The kernel frees them when a process dies.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

/// A killed server's ring can keep its files open for a moment after the process has gone.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// A lock that is held until it is dropped.
pub struct Lock {
    _file: File,
}

impl Lock {
    /// Becomes the one owner of `directory`.
    pub fn own(directory: &Path) -> io::Result<Self> {
        let path = directory.join("lock");
        let file = OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
        let started = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self { _file: file }),
                Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_TIMEOUT => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                Err(TryLockError::WouldBlock) => {
                    return Err(io::Error::other("it is in use by another server"));
                }
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
    }

    /// Keeps a running server from compacting or removing anything in the store at `directory`.
    /// Waits for a compaction that is under way.
    pub fn pin(directory: &Path) -> io::Result<Self> {
        let file = File::open(directory)?;
        file.lock()?;
        Ok(Self { _file: file })
    }

    /// Permission to remove files from the store at `directory`, unless it is pinned.
    pub(crate) fn unpinned(directory: &Path) -> Option<Self> {
        let file = File::open(directory).ok()?;
        file.try_lock_shared().ok()?;
        Some(Self { _file: file })
    }
}
