//! What can go wrong with stored data, and what the operator should do about it.

use std::io;

use crate::FORMAT;

const REMEDY: &str = "Keep a copy of this directory, then run `switchboard data restore` from a backup. With no backup, `switchboard data salvage` copies what is whole";

/// A storage failure. Files are named relative to the store's directory.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages explain the fields")]
pub enum Error {
    /// An operation failed, and changed nothing that matters.
    #[error("cannot use {file}: {source}")]
    Io { file: String, source: io::Error },
    /// What is on disk is now unknown. The process must stop, and recovery will find out.
    #[error("cannot make {file} durable: {source}")]
    Unsynced { file: String, source: io::Error },
    /// Bytes that were durable have changed.
    #[error("{file} is damaged at offset {offset}: {reason}. {REMEDY}")]
    Damaged { file: String, offset: u64, reason: String },
    /// A file that was durable has gone.
    #[error("{file} is missing. Put it back if it was moved. Otherwise: {REMEDY}")]
    Missing { file: String },
    /// Written by a later release.
    #[error(
        "{file} holds {what} at offset {offset}, which this release (format {FORMAT}) cannot read. Run the release that wrote it, or a later one"
    )]
    Newer { file: String, offset: u64, what: String },
    /// Bulk data whose record has been deleted.
    #[error("the data has been deleted")]
    Gone,
    /// The store was closed, or reopened, under a long operation.
    #[error("interrupted, because the server stopped or started. Try again")]
    Interrupted,
}

impl Error {
    /// Whether the disk is full, so that the same step may succeed later.
    pub fn is_out_of_space(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io { source, .. } if matches!(source.kind(), StorageFull | QuotaExceeded))
    }

    /// Where the damage is, if it is damage or a missing file.
    pub fn place(&self) -> Option<String> {
        match self {
            Self::Damaged { file, offset, .. } => Some(format!("{file} at offset {offset}")),
            Self::Missing { file } => Some(format!("{file}, which is missing")),
            _ => None,
        }
    }

    /// Logs the error and aborts. A sync that failed may have dropped the pages that it could not
    /// write, so trying it again could report success for data that is lost.
    pub fn stop_process(&self) -> ! {
        tracing::error!(error = %self, "stopping; the next start recovers everything that was acknowledged");
        std::process::abort()
    }

    pub(crate) fn io(file: impl ToString, source: io::Error) -> Self {
        match source.kind() {
            io::ErrorKind::NotFound => Self::Missing { file: file.to_string() },
            _ => Self::Io { file: file.to_string(), source },
        }
    }

    pub(crate) fn unsynced(file: impl ToString, source: io::Error) -> Self {
        Self::Unsynced { file: file.to_string(), source }
    }

    /// A lack of room has changed nothing that cannot be written again. Any other failure may have.
    pub(crate) fn unsynced_unless_full(file: impl ToString, source: io::Error) -> Self {
        match (Self::Io { file: file.to_string(), source }) {
            full if full.is_out_of_space() => full,
            Self::Io { file, source } => Self::Unsynced { file, source },
            other => other,
        }
    }

    pub(crate) fn damaged(file: impl ToString, offset: u64, reason: impl Into<String>) -> Self {
        Self::Damaged { file: file.to_string(), offset, reason: reason.into() }
    }
}

pub(crate) type Result<T> = std::result::Result<T, Error>;
