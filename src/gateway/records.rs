//! What the gateway stores. These types, and every type in them, are a released format and never change.

use std::borrow::Cow;

use rkyv::with::AsOwned;
use rkyv::{Archive, Deserialize, Serialize};
use storage::Rejected;

use super::wire::Role;
use crate::shard::stored;
use crate::time::Timestamp;

stored!(Gateway:
    Salvaged = (0, 1),
    Conversation = (1, 1),
    ConversationV2 = (1, 2),
    Member = (2, 1),
    Cursor = (3, 1),
    Message = (4, 1),
    Session = (5, 1),
    SessionV2 = (5, 2),
    Membership = (6, 1),
    MembershipV2 = (6, 2),
    CursorCopy = (7, 1),
    KeyPackage = (8, 1),
    Contact = (9, 1),
    Interest = (10, 1),
    PresenceChange = (11, 1),
    Envelope = (12, 1),
    EnvelopeV2<'_> = (12, 2),
    Invisibility = (13, 1),
    ConsumedPackage = (14, 1),
    SavedPresence = (15, 1),
    UserBan = (16, 1),
    Usage = (17, 1),
    LostMessages = (18, 1),
    Title = (19, 1),
    RoomBan = (20, 1),
    RoomMute = (21, 1),
    ReadMarker = (22, 1),
    DirectBlock = (23, 1),
    Preferences = (24, 1),
    LastResort = (25, 1),
);

/// What a salvage may have lost of a partition, until the next start. Its kind puts it ahead of all else.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Salvaged(pub(super) storage::Uncertainty);

/// Any `seq` below this one may have been used, by a message that a salvage has lost. Keyed by conversation.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct LostMessages(pub(super) u64);

/// Keyed by conversation.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Conversation {
    pub(super) created_at: Timestamp,
    /// The first message that is kept, or the next if none is.
    pub(super) earliest_seq: u64,
}

/// Replaces a [`Conversation`].
#[derive(Default, Archive, Serialize, Deserialize)]
pub(super) struct ConversationV2 {
    pub(super) created_at: Timestamp,
    pub(super) earliest_seq: u64,
    /// `dms/create` made it.
    pub(super) is_direct: bool,
    /// The record outlives a deletion, so that `seq` goes on if the id is used again.
    pub(super) deleted_at: Option<Timestamp>,
    /// Messages below `first_seq` are those of a deleted conversation. The ones from `purge_from` on are still stored.
    pub(super) first_seq: u64,
    pub(super) purge_from: u64,
}

impl From<Conversation> for ConversationV2 {
    fn from(Conversation { created_at, earliest_seq }: Conversation) -> Self {
        Self { created_at, earliest_seq, ..Self::default() }
    }
}

/// Keyed by conversation.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Title(pub(super) String);

/// Who banned or muted a user, and when.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct Sanction {
    pub(crate) by: String,
    pub(crate) at: Timestamp,
}

/// Keyed by conversation and user.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct RoomBan(pub(super) Sanction);

/// Keyed by conversation and member.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct RoomMute(pub(super) Sanction);

/// The last `seq` that a member has read. Keyed by conversation and member.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct ReadMarker(pub(super) u64);

/// A follow-up that tells a direct conversation whether one member blocks the other, and the copy there, keyed by
/// conversation and member.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct DirectBlock {
    pub(super) conv_id: String,
    pub(super) user: String,
    pub(super) is_blocking: bool,
}

/// A user's own settings for a conversation. Keyed by user and conversation.
#[derive(Clone, Debug, Default, PartialEq, Archive, Serialize, Deserialize)]
pub(crate) struct Preferences {
    pub(crate) label: String,
    pub(crate) pinned_at: Option<Timestamp>,
    pub(crate) is_muted: bool,
    pub(crate) is_archived: bool,
}

/// Keyed by user and device. Its bulk data is the KeyPackage.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct LastResort {
    pub(super) hash: [u8; 16],
}

/// Keyed by conversation and user.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Member(pub(super) Role);

/// The next `seq` that a device wants. Keyed by conversation, user and device.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Cursor(pub(super) u64);

/// Keyed by conversation and `seq`. Its bulk data is an [`Envelope`] or an [`EnvelopeV2`].
#[derive(Clone, Copy, Archive, Serialize, Deserialize)]
pub(crate) struct Message {
    pub(crate) sent_at: Timestamp,
    /// The hash of `msg_id`, which is thus not kept in memory.
    pub(crate) id_hash: [u8; 16],
}

#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) msg_id: String,
    pub(crate) sender_device_id: String,
    pub(crate) env: String,
}

/// Replaces an [`Envelope`].
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct EnvelopeV2<'a> {
    #[rkyv(with = AsOwned)]
    pub(crate) msg_id: Cow<'a, str>,
    /// Empty in what was stored as an [`Envelope`].
    #[rkyv(with = AsOwned)]
    pub(crate) sender_user_id: Cow<'a, str>,
    #[rkyv(with = AsOwned)]
    pub(crate) sender_device_id: Cow<'a, str>,
    #[rkyv(with = AsOwned)]
    pub(crate) env: Cow<'a, str>,
}

impl EnvelopeV2<'_> {
    /// Bulk data has no tag, so this byte goes first. An [`Envelope`] begins with UTF-8, which never has it.
    const MARKER: u8 = 0xff;

    pub(crate) fn encode(&self) -> Vec<u8> {
        // A string takes eight bytes, which hold a short one. With no room to spare, `Bytes` needs no second allocation.
        let fields = [&self.msg_id, &self.sender_user_id, &self.sender_device_id, &self.env];
        let size = fields.map(|text| if text.len() > 8 { 8 + text.len() } else { 8 }).iter().sum::<usize>();
        let mut bytes = Vec::with_capacity(1 + size);
        bytes.push(Self::MARKER);
        storage::encode(self, bytes)
    }

    /// Reads either version.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Rejected> {
        if let [Self::MARKER, ..] = bytes {
            return storage::decode(bytes);
        }
        let Envelope { msg_id, sender_device_id, env } = storage::decode(bytes)?;
        Ok(Self {
            msg_id: msg_id.into(),
            sender_user_id: "".into(),
            sender_device_id: sender_device_id.into(),
            env: env.into(),
        })
    }
}

/// Keyed by session number.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Session {
    pub(super) user: String,
    pub(super) device: String,
    /// The secrets of the session token, the resume token and the ticket.
    pub(super) secrets: [[u8; 16]; 3],
    pub(super) expires_at: Timestamp,
}

/// Replaces a [`Session`].
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SessionV2 {
    pub(super) user: String,
    pub(super) device: String,
    pub(super) secrets: [[u8; 16]; 3],
    pub(super) expires_at: Timestamp,
    pub(super) started_at: Timestamp,
    /// When the token that started it expires. `None` if it was started in the open mode, with no proof.
    pub(super) token_expires_at: Option<Timestamp>,
    pub(super) client_label: Option<String>,
    /// About when it was last used. `None` if it has not been since its start.
    pub(super) used_at: Option<Timestamp>,
}

/// The operator's ban. Keyed by user.
#[derive(Clone, Copy, Archive, Serialize, Deserialize)]
pub(crate) struct UserBan {
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Timestamp,
}

/// About how many bytes of a conversation's messages a user has sent. Keyed by conversation and user.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Usage(pub(super) u64);

/// A follow-up to a user's partition, and their copy of it there, keyed by user and conversation.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Membership {
    pub(super) user: String,
    pub(super) conv_id: String,
    pub(super) is_member: bool,
}

/// Replaces a [`Membership`], and is also sent when a role changes.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct MembershipV2 {
    pub(super) user: String,
    pub(super) conv_id: String,
    pub(super) role: Option<Role>,
    /// The other user, when a direct conversation is made.
    pub(super) peer: Option<String>,
}

impl From<Membership> for MembershipV2 {
    fn from(Membership { user, conv_id, is_member }: Membership) -> Self {
        Self { user, conv_id, role: is_member.then_some(Role::Member), peer: None }
    }
}

/// A follow-up that copies a cursor to its user's partition, and the copy there, keyed by user, device
/// and conversation.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct CursorCopy {
    pub(super) user: String,
    pub(super) device: String,
    pub(super) conv_id: String,
    pub(super) next_seq: Option<u64>,
}

/// Keyed by user and a number that rises. Its bulk data is the KeyPackage.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct KeyPackage {
    pub(super) device: String,
    pub(super) hash: [u8; 16],
}

/// One user's relation to another. Keyed by both users.
#[derive(Clone, Copy, Default, PartialEq, Archive, Serialize, Deserialize)]
pub(super) struct Contact {
    pub(super) is_watched: bool,
    pub(super) is_blocked: bool,
    /// The other watches this user, and does not block them.
    pub(super) is_interested: bool,
}

/// A follow-up that sets [`Contact::is_interested`] in `target`'s partition.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Interest {
    pub(super) watcher: String,
    pub(super) target: String,
    pub(super) is_interested: bool,
}

/// A device that is invisible, and to whom it is not. Keyed by user and device.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Invisibility {
    pub(super) visible_to: Vec<String>,
}

/// A change in `target`'s presence, for `watcher`'s partition. It is never stored.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct PresenceChange {
    pub(super) watcher: String,
    pub(super) target: String,
    pub(super) online_until: Option<Timestamp>,
}

/// A KeyPackage that has been handed out lately. Keyed by user, and then its hash.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct ConsumedPackage {
    pub(super) until: Timestamp,
}

/// A partition's presence, between a graceful stop or a move and the next start. Its key is empty.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SavedPresence(pub(super) Vec<SavedUser>);

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SavedUser {
    pub(super) id: String,
    pub(super) last_seen: Timestamp,
    pub(super) leases: Vec<SavedLease>,
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SavedLease {
    pub(super) device: String,
    pub(super) expires_at: Timestamp,
    pub(super) is_invisible: bool,
    pub(super) visible_to: Vec<String>,
}
