//! The values that the gateway's requests and replies are made of.

use std::borrow::Borrow;
use std::ops::Deref;
use std::sync::Arc;

use rkyv::Archive;
use serde::{Serialize, Serializer};
use subtle::ConstantTimeEq;

use crate::api::json::from_json_string;
use crate::encoding::{base64url_in, from_base64url};
use crate::shard::{Literal, Partition};
use crate::time::Timestamp;

const MAX_ID_BYTES: usize = 256;

/// The id of a user, a device, a conversation or a message: any text of 1 to 256 bytes.
#[derive(
    Clone,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
)]
pub(crate) struct Id(Arc<str>);

impl Id {
    pub(crate) fn new(text: &str) -> Option<Self> {
        (1..=MAX_ID_BYTES).contains(&text.len()).then(|| text.into())
    }
}

/// Converts without checking, for text that was a valid id when it was stored.
impl From<&str> for Id {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl std::str::FromStr for Id {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        Self::new(text).ok_or(())
    }
}

impl Deref for Id {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Id {
    fn borrow(&self) -> &str {
        &self.0
    }
}

from_json_string!(Id, "a string of 1 to 256 bytes", Id::new);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Archive, rkyv::Serialize, rkyv::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Owner,
    Admin,
    Member,
}

/// What a credential of a session is good for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Use {
    Session,
    Resume,
    Ticket,
}

impl Use {
    fn prefix(self) -> &'static str {
        ["st_", "rt_", "tk_"][self as usize]
    }
}

/// A session's number, whose last byte is its partition, and one of its secrets.
#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Credential {
    pub(crate) purpose: Use,
    pub(crate) session: u64,
    pub(crate) secret: [u8; 16],
}

impl Credential {
    pub(crate) fn parse(text: &str, purpose: Use) -> Option<Self> {
        let bytes: [u8; 24] = from_base64url(text.strip_prefix(purpose.prefix())?)?;
        Some(Self {
            purpose,
            session: u64::from_be_bytes(*bytes.first_chunk()?),
            secret: *bytes.last_chunk()?,
        })
    }

    pub(crate) fn partition(&self) -> Partition {
        Partition(self.session as u8)
    }

    pub(crate) fn opens(&self, secrets: &[[u8; 16]; 3]) -> bool {
        secrets[self.purpose as usize].ct_eq(&self.secret).into()
    }
}

impl Serialize for Credential {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes = [&self.session.to_be_bytes()[..], &self.secret].concat();
        serializer.collect_str(&format_args!(
            "{}{}",
            self.purpose.prefix(),
            base64url_in(&bytes, &mut [0; 64])
        ))
    }
}

/// Who is calling.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Caller {
    pub(crate) user: Id,
    pub(crate) device: Id,
    /// The session token.
    pub(crate) token: Credential,
    pub(crate) ticket: Credential,
}

/// The body of `session.ready`.
#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Ready {
    pub(crate) user_id: Id,
    pub(crate) session_token: Credential,
    pub(crate) resume_token: Credential,
    pub(crate) expires_at: Timestamp,
    pub(crate) cursors: Vec<Position>,
    /// The route fills it in.
    pub(crate) epoch: String,
    #[serde(skip)]
    pub(crate) caller: Caller,
}

#[derive(Clone, Debug, PartialEq, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Position {
    pub(crate) conv_id: Id,
    pub(crate) next_seq: u64,
}

/// The body of `presence.update`.
#[derive(Clone, Debug, PartialEq, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Presence {
    pub(crate) user_id: Id,
    #[rkyv(with = Literal)]
    pub(crate) status: &'static str,
    pub(crate) expires_at: Timestamp,
    #[rkyv(with = Literal)]
    pub(crate) last_seen_bucket: &'static str,
}

/// The body of `conv.membership`.
#[derive(Debug, PartialEq, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct RoleChange {
    pub(crate) conv_id: Id,
    pub(crate) role: Option<Role>,
}
