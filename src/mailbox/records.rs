//! What the mailbox stores. These types, and every type in them, are a released format and never change.

use rkyv::{Archive, Deserialize, Serialize};

use super::wire::Receipt;
use crate::shard::stored;
use crate::time::Timestamp;

stored!(Mailbox:
    Account = (1, 1),
    Device = (2, 1),
    Mail = (3, 1),
    Friend = (4, 1),
    Registration = (5, 1),
    Message = (6, 1),
    Ciphertext = (7, 1),
    Delivery = (8, 1),
    Release = (9, 1),
    Usage = (10, 1),
    Reservation = (11, 1),
    Revocation = (12, 1),
    SentMessage = (13, 1),
    HeldMessage = (14, 1),
    Holders = (15, 1),
    FirstSend = (16, 1),
    Trailer = (17, 1),
);

/// Keyed by DID.
#[derive(Clone, Copy, Archive, Serialize, Deserialize)]
pub(super) struct Account {
    pub(super) founding_key: [u8; 32],
    /// The last stamp on any of the DID's mail. It outlasts the mail, so that stamps never go back.
    pub(super) last_stamp: Timestamp,
    /// The bytes that the DID has sent and that are still stored.
    pub(super) sent_bytes: u64,
}

/// Keyed by DID and device.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Device {
    pub(crate) name: String,
    pub(crate) pubkey_x25519: String,
    pub(crate) pubkey_ed25519: String,
    pub(crate) key: [u8; 32],
    pub(crate) push_token: Option<String>,
    /// The time in the last signed change of token.
    pub(crate) push_token_signed_at: Timestamp,
    pub(crate) registered_at: Timestamp,
    pub(crate) last_seen_at: Timestamp,
    pub(crate) revoked_at: Option<Timestamp>,
}

/// One device's copy of a message. Keyed by DID, device and stamp.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct Mail {
    pub(crate) message_id: String,
    /// It is empty if the key is in the message's [`Trailer`].
    pub(crate) wrapped_key: String,
    pub(crate) size: u64,
    pub(crate) expires_at: Timestamp,
}

/// Keyed by two DIDs. The second may list the devices of the first.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Friend;

/// The DID that a device id belongs to, for ever. Keyed by that id, and also the follow-up that says so.
#[derive(Clone, PartialEq, Archive, Serialize, Deserialize)]
pub(crate) struct Registration {
    pub(crate) device_id: String,
    pub(crate) did: String,
    pub(crate) key: [u8; 32],
}

/// A device id that is held for one DID and key. Keyed by that id.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Reservation {
    pub(super) claim: Registration,
    pub(super) until: Timestamp,
}

/// A message of the first release. Keyed by its id. The record outlasts the payload, so that a repeat is recognised.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Message {
    pub(super) origin: Origin,
    /// The hash of the message's sender and content.
    pub(super) hash: [u8; 32],
    pub(super) size: u64,
    pub(super) expires_at: Timestamp,
    pub(super) receipt: Receipt,
    /// The devices that still have a copy.
    pub(super) holders: Vec<String>,
}

#[derive(Clone, Archive, Serialize, Deserialize, serde::Serialize)]
pub(crate) struct Origin {
    pub(crate) receipt_cid: String,
    pub(crate) sender_did: String,
    pub(crate) sender_device_id: String,
}

/// Keyed by its message's id. Its bulk data is the payload.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Ciphertext;

/// A follow-up to a recipient's partition: put this in a device's mailbox.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Delivery {
    pub(super) did: String,
    pub(super) device_id: String,
    pub(super) mail: Mail,
}

/// A follow-up to a message's partition: this device's copy is gone.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Release {
    pub(super) message_id: String,
    pub(super) device_id: String,
}

/// A follow-up to a sender's partition: a payload was stored for these recipients, or was dropped.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Usage {
    pub(super) did: String,
    pub(super) bytes: i64,
    pub(super) recipients: Vec<String>,
}

/// What revoking a device has meant for its key. Keyed by DID and device. An unsigned revocation has none.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Revocation {
    pub(super) bars_key: bool,
}

/// A message that is remembered, so that a repeat is recognised. Keyed by its number in its partition, which rises.
/// Its bulk data is a [`FirstSend`].
#[derive(Clone, Copy, Archive, Serialize, Deserialize)]
pub(super) struct SentMessage {
    /// The fingerprint of its id.
    pub(super) id: [u8; 16],
    pub(super) sent_at: Timestamp,
    pub(super) payload_bytes: u32,
}

#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct FirstSend {
    /// The hash of the message's sender and content.
    pub(crate) hash: [u8; 32],
    pub(crate) receipt: Receipt,
}

/// A message that a device has yet to collect. Keyed by its number. Its bulk data is the payload, a [`Trailer`], and
/// the trailer's length as a little-endian u32.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct HeldMessage {
    pub(super) sender_did: Box<str>,
    /// The payload and the wrapped keys.
    pub(super) size: u64,
    pub(super) expires_at: Timestamp,
    pub(super) holders: Holders,
}

/// Short fingerprints of the devices that have a copy. Keyed by the message's number, once some have collected theirs.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Holders(pub(super) Box<[[u8; 8]]>);

/// What is stored after a payload.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Trailer {
    pub(crate) origin: Origin,
    /// Devices, each with its wrapped key.
    pub(crate) wrapped_keys: Vec<(String, String)>,
}

impl Trailer {
    pub(crate) fn append_to(&self, mut payload: Vec<u8>) -> Vec<u8> {
        let encoded = storage::encode(self, Vec::new());
        payload.reserve_exact(encoded.len() + size_of::<u32>());
        payload.extend(encoded.iter().chain(&(encoded.len() as u32).to_le_bytes()));
        payload
    }

    /// The payload and the trailer of a [`HeldMessage`]'s bulk data.
    pub(crate) fn split(stored: &[u8]) -> Option<(&[u8], Self)> {
        let (both, length) = stored.split_last_chunk()?;
        let (payload, trailer) = both.split_at(both.len().checked_sub(u32::from_le_bytes(*length) as usize)?);
        Some((payload, storage::decode(trailer).ok()?))
    }
}
