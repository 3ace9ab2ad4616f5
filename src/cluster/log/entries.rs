//! The messages of a partition's log. These types, and every type in them, are a stored format.

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use rkyv::{Archive, Deserialize, Serialize};
use storage::portable::Spot;
use storage::{Bulk, Record};

use crate::cluster::error::Damaged;
use crate::cluster::nats::Nats;
use crate::cluster::sealed::{Checksum, checksum, seal, unseal};
use crate::shard::Partition;

const FORMAT: u32 = 1;

#[derive(Archive, Serialize, Deserialize)]
pub(in crate::cluster) struct Entry {
    /// A random number drawn by each owner, so that it can tell its own entry from another's.
    pub(in crate::cluster) writer: u64,
    /// The position of the entry before it, so that a lost one is noticed.
    pub(in crate::cluster) previous: u64,
    pub(in crate::cluster) content: Content,
}

impl Entry {
    pub(super) fn seal(&self) -> Bytes {
        seal(FORMAT, self)
    }

    pub(in crate::cluster) fn unseal(bytes: &[u8]) -> Result<Self> {
        unseal(FORMAT, bytes)
    }
}

#[derive(Archive, Serialize, Deserialize)]
pub(in crate::cluster) enum Content {
    /// A new owner's first entry. No earlier owner can append after it.
    Fence,
    Batch(Records),
    Checkpoint(Checkpoint),
}

/// Stands for every entry up to some position.
#[derive(Archive, Serialize, Deserialize)]
pub(in crate::cluster) struct Checkpoint {
    pub(in crate::cluster) through: u64,
    /// The sequence number of the last record by then.
    pub(in crate::cluster) seq: u64,
    /// The objects that hold its bulk data, with their lengths.
    pub(in crate::cluster) packs: Vec<(u64, u64)>,
    pub(in crate::cluster) snapshot: Records,
}

/// Records, encoded as the `storage` crate does.
#[derive(Archive, Serialize, Deserialize)]
pub(in crate::cluster) enum Records {
    Here(Bytes),
    /// The records are in the object store, since they are too long for a message.
    Object {
        id: u64,
        checksum: Checksum,
    },
}

impl Records {
    /// Where the records are, given where their entry is.
    pub(super) fn source(&self, position: u64) -> Source {
        match self {
            Self::Here(_) => Source::Message(position),
            Self::Object { id, .. } => Source::Object(*id),
        }
    }

    pub(super) async fn fetch(&self, nats: &Nats, partition: Partition) -> Result<Bytes> {
        match self {
            Self::Here(bytes) => Ok(bytes.clone()),
            Self::Object { id, checksum: sum } => {
                let bytes = nats.object(partition, *id).await?;
                ensure!(
                    checksum(&bytes) == *sum,
                    Damaged(format!("the object {}/{id:x} is damaged", partition.0))
                );
                Ok(bytes)
            }
        }
    }
}

/// What a piece of bulk data is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::cluster) enum Source {
    /// The records of the batch at this position.
    Message(u64),
    Object(u64),
}

impl Source {
    pub(super) fn new_object_id() -> u64 {
        rand::random_range(0..1 << 60)
    }

    /// The source as the number that a record stores.
    pub(super) fn number(self) -> u64 {
        match self {
            Self::Message(position) => position << 1,
            Self::Object(id) => id << 1 | 1,
        }
    }

    pub(in crate::cluster) fn numbered(number: u64) -> Self {
        if number & 1 == 0 { Self::Message(number >> 1) } else { Self::Object(number >> 1) }
    }

    /// Fetches the source's bytes. Each piece in them has a checksum of its own.
    pub(in crate::cluster) async fn fetch(self, nats: &Nats, partition: Partition) -> Result<Bytes> {
        match self {
            Self::Object(id) => nats.object(partition, id).await,
            Self::Message(position) => {
                let entry = Entry::unseal(&nats.message(position).await?)
                    .with_context(|| format!("message {position}"))?;
                let Content::Batch(Records::Here(bytes)) = entry.content else {
                    bail!("message {position} holds no batch")
                };
                Ok(bytes)
            }
        }
    }
}

/// A record's bulk data, and where that is.
pub(super) fn indexed(record: &Record<'_>) -> Option<(Bulk, Spot)> {
    record.bulk().zip(record.spot())
}
