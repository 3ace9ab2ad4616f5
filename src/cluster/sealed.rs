//! The form of what a cluster stores in NATS: a format version, a checksum, and an rkyv value.
//!
//! A type's format rises when the type changes, and the old type is then still read.

use anyhow::{Result, ensure};
use bytes::Bytes;

use super::error::{Damaged, Fatal};
use crate::shard::Wire;

pub(super) type Checksum = [u8; 16];

pub(super) fn checksum(bytes: &[u8]) -> Checksum {
    blake3::hash(bytes).as_bytes().as_chunks().0[0]
}

pub(super) fn seal(format: u32, value: &impl Wire) -> Bytes {
    let packed = value.pack();
    [&format.to_le_bytes()[..], &checksum(&packed), &packed].concat().into()
}

pub(super) fn format_of(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().map(|format| u32::from_le_bytes(*format))
}

pub(super) fn unseal<T: Wire>(format: u32, bytes: &[u8]) -> Result<T> {
    let damaged = || Damaged("it is damaged".into());
    let found = format_of(bytes).ok_or_else(damaged)?;
    let (sum, packed) = bytes[size_of::<u32>()..].split_first_chunk().ok_or_else(damaged)?;
    ensure!(*sum == checksum(packed), damaged());
    ensure!(
        found <= format,
        Fatal(format!("it has format {found}. Run the release that wrote it, or a later one"))
    );
    Ok((found == format).then(|| T::unpack(packed)).flatten().ok_or_else(damaged)?)
}
