//! A write-ahead log, snapshots and bulk data behind a disk interface. This crate knows no protocol.
//!
//! What is stored is a set of keyed values in 256 partitions. A [`Record`] puts or deletes one.
//! Each core gathers records in a [`Batch`] and appends it to its own [`Log`]. Since a later record
//! simply replaces an earlier one, [`Store::compact`] can fold the logs into a snapshot on another
//! thread, without the cores' help and without understanding any value.
//!
//! `docs/storage.md` describes the files.

mod backup;
mod batch;
mod bulk;
mod changes;
mod compaction;
mod disk;
mod error;
mod export;
mod file;
mod frame;
mod index;
mod janitor;
mod lock;
mod log;
mod manifest;
mod pack;
pub mod portable;
mod priority;
mod record;
mod recovery;
mod reserve;
mod salvage;
mod scan;
mod segment;
mod snapshot;
mod store;
mod verify;

pub use backup::{Progress, backup};
pub use batch::{Batch, Cursor};
pub use bulk::{Bulk, BulkReader, Payload, Staged};
pub use compaction::Effort;
pub use disk::{BlockingDisk, Disk, DiskFile, RingDisk};
pub use error::Error;
pub use export::StoreWriter;
pub use file::FORMAT;
pub use janitor::Janitor;
pub use lock::Lock;
pub use log::Log;
pub use pollster::block_on;
pub use priority::lower_priority;
pub use record::{Record, Rejected, Tag, Value, decode, encode};
pub use recovery::{Opened, open};
pub use salvage::{Loss, Salvage, Uncertainty};
pub use store::{Options, Store};
pub use verify::{Summary, verify, verify_all};

/// How many partitions there are. This is part of the format.
pub const PARTITIONS: usize = 256;
