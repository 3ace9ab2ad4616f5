//! A partition's log: one subject of the cluster's stream, with its snapshots and bulk data in the
//! object store.

mod compaction;
mod copies;
mod entries;
mod history;
mod writer;

pub(super) use self::compaction::Packer;
pub(super) use self::entries::Source;
#[cfg(test)]
pub(super) use self::entries::{Content, Entry, Records};
pub(super) use self::history::{History, Pieces, scan};
pub(super) use self::writer::{Fenced, LogWriter};
