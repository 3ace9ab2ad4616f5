//! The bytes that get signed, and their signatures.

use ed25519_dalek::Signature;
use serde::Serialize;
use uuid::Uuid;

use super::timestamps::ClientTime;
use super::wire::AgentKey;
use crate::api::json;
use crate::encoding::from_hex;
use crate::time::Timestamp;
use crate::tokens::ed25519;

/// Python's `json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)`, for
/// values with no floats. serde_json escapes exactly the characters that Python does, the same way.
pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut tree = serde_json::to_value(value).expect("payloads have only string keys");
    tree.sort_all_objects();
    json::render(&tree)
}

pub(super) fn verify(key: AgentKey, bytes: &[u8], signature: &str) -> Option<[u8; 64]> {
    from_hex(signature)
        .filter(|signature| ed25519::verifies(&key.0, bytes, &Signature::from_bytes(signature)))
}

/// What is signed, beside `created_at`. No two variants have the same keys, so no signature serves two
/// operations.
#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Payload<'a> {
    Create { topic: &'a str, invite_pubkeys: &'a [&'a str], max_turns: u16, ttl_hours: u16 },
    Accept { room_id: Uuid, agent_pubkey: AgentKey },
    Close { room_id: Uuid, summary: Option<&'a str> },
    Post { room_id: Uuid, author_pubkey: AgentKey, turn_n: i64, body: &'a str },
    Read { method: &'a str, path: &'a str },
}

/// A good signature.
pub(crate) struct Proof {
    pub(crate) signature: [u8; 64],
    /// The spelling of `created_at` that the signature covers.
    pub(crate) created_at: String,
    pub(crate) signed: Vec<u8>,
}

/// A request's time, and whether its signature is good. The rule decides when that matters, since
/// the specification puts other errors first.
#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Claim {
    pub(crate) at: Timestamp,
    pub(crate) signature: Option<[u8; 64]>,
}

impl Payload<'_> {
    pub(super) fn bytes(&self, created_at: &str) -> Vec<u8> {
        #[derive(Serialize)]
        struct Dated<'a> {
            created_at: &'a str,
            #[serde(flatten)]
            payload: &'a Payload<'a>,
        }
        encode(&Dated { created_at, payload: self })
    }

    /// Tries each spelling of the time.
    pub(super) fn check(&self, key: AgentKey, time: ClientTime, signature: &str) -> Option<Proof> {
        time.spellings.into_iter().find_map(|created_at| {
            let signed = self.bytes(&created_at);
            verify(key, &signed, signature).map(|signature| Proof { signature, created_at, signed })
        })
    }
}
