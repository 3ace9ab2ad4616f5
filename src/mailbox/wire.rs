//! The values that the mailbox's requests and replies are made of.

use std::str::FromStr;

use ed25519_dalek::Signature;
use serde::Serialize;

use crate::api::json::from_json_string;
use crate::encoding::from_any_base64;
use crate::shard::Literal;
use crate::time::Timestamp;
use crate::tokens::ed25519;

/// The id of a device or a message.
pub(crate) struct Id(pub(crate) String);

impl FromStr for Id {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let is_id = (1..=64).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        is_id.then(|| Self(text.into())).ok_or(())
    }
}

from_json_string!(Id, "1 to 64 of A-Z, a-z, 0-9, _ and -", |text| text.parse().ok());

/// A DID starts with `did:`, and an [`Id`] has no colon, so the two can be joined without ambiguity.
pub(crate) struct Did(pub(crate) String);

impl FromStr for Did {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (method, name) = text.strip_prefix("did:").and_then(|rest| rest.split_once(':')).ok_or(())?;
        let is_plain = text.len() <= 128
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.:%".contains(&byte));
        (is_plain && !method.is_empty() && !name.is_empty()).then(|| Self(text.into())).ok_or(())
    }
}

from_json_string!(Did, "a DID of up to 128 characters, such as did:buds:5dGHK7P9mN", |text| text
    .parse()
    .ok());

/// A public key, and its text as sent, which is what signatures cover.
pub(crate) struct PublicKey {
    pub(crate) bytes: [u8; 32],
    pub(crate) text: String,
}

from_json_string!(PublicKey, "32 bytes in base64", |text| from_any_base64(text)
    .map(|bytes| PublicKey { bytes, text: text.into() }));

#[derive(Clone, Copy)]
pub(crate) struct DeviceSignature(Signature);

impl DeviceSignature {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        from_any_base64(text).map(|bytes| Self(Signature::from_bytes(&bytes)))
    }

    pub(crate) fn is_by(&self, key: &[u8; 32], signed: &str) -> bool {
        ed25519::verifies(key, signed.as_bytes(), &self.0)
    }
}

from_json_string!(DeviceSignature, "64 bytes in base64", DeviceSignature::parse);

/// An FCM registration token. An empty string means no token.
pub(crate) struct PushToken(pub(crate) String);

from_json_string!(PushToken, "up to 4096 printable ASCII characters", |text| {
    (text.len() <= 4096 && text.bytes().all(|byte| byte.is_ascii_graphic())).then(|| PushToken(text.into()))
});

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct DeviceView {
    pub(crate) device_id: String,
    pub(crate) owner_did: String,
    pub(crate) device_name: String,
    pub(crate) pubkey_x25519: String,
    pub(crate) pubkey_ed25519: String,
    #[rkyv(with = Literal)]
    pub(crate) status: &'static str,
    pub(crate) last_seen_at: Timestamp,
}

/// The reply to a send, which a repeat gets again.
#[derive(Clone, Debug, PartialEq, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Receipt {
    pub(crate) delivered_to: Vec<String>,
    pub(crate) push_sent: bool,
    pub(crate) relay_sent_at_ms: Timestamp,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Fetched<M> {
    pub(crate) messages: Vec<M>,
    pub(crate) has_more: bool,
    pub(crate) next_cursor: Option<Timestamp>,
}

impl<M> Default for Fetched<M> {
    fn default() -> Self {
        Self { messages: Vec::new(), has_more: false, next_cursor: None }
    }
}
