//! How one protocol's users sign in to another, without either importing the other.

use crate::shard::stored;
use crate::time::Timestamp;

/// Why a token does not sign its holder in.
#[derive(Debug)]
pub(crate) enum BadLogin {
    Expired,
    Revoked,
    Banned,
    /// It is no user's token.
    Unknown,
}

/// A protocol that has users and bans.
pub(crate) trait Accounts: Send + Sync {
    /// Whose token this is, and when it expires.
    fn user_of(&self, token: &str, now: Timestamp) -> Result<(String, Timestamp), BadLogin>;
    /// The key that places a user in the partition that knows of their revoked tokens.
    fn key_of(&self, user: &str) -> Vec<u8>;
    fn is_banned(&self, user: &str, now: Timestamp) -> bool;
}

/// A follow-up to the gateway, in the partition of the user's id. It is a released format.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Banned {
    pub(crate) user: String,
}

stored!(Gateway: Banned = (100, 1));
