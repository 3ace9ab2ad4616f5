//! What a member can see of a conversation, and how far they have read.

use serde::Serialize;

use super::Tables;
use super::conversations::Conversation;
use crate::gateway::error::{NOT_A_ROOM, Window};
use crate::gateway::records::{ReadMarker, Sanction};
use crate::gateway::wire::{Id, Role};
use crate::shard::{Command, Cx, Outcome, key};
use crate::time::Timestamp;

/// A description names the members of a conversation that has at most this many.
const MAX_NAMED_MEMBERS: usize = 20;

#[derive(Debug, PartialEq, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct MemberView {
    pub(crate) user_id: Id,
    pub(crate) role: Role,
}

/// The members, by role and then by id.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Members {
    pub(crate) conv_id: Id,
    pub(crate) user: Id,
}

impl Command for Members {
    type State = Tables;
    type Reply = Vec<MemberView>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, _: &mut Cx<'_>) -> Outcome<Self> {
        let members = &tables.conversations.of_member(&self.conv_id, &self.user)?.members;
        let mut views: Vec<_> = members
            .iter()
            .map(|(user_id, member)| MemberView { user_id: user_id.clone(), role: member.role })
            .collect();
        views.sort_unstable_by(|one, other| {
            (one.role as u8, &one.user_id).cmp(&(other.role as u8, &other.user_id))
        });
        Ok(views)
    }
}

/// The bans, or else the mutes, by user.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Sanctions {
    pub(crate) conv_id: Id,
    pub(crate) actor: Id,
    pub(crate) wants_bans: bool,
}

impl Command for Sanctions {
    type State = Tables;
    type Reply = Vec<(Id, Sanction)>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, _: &mut Cx<'_>) -> Outcome<Self> {
        let conversation = tables.conversations.governed_by(&self.conv_id, Some(&self.actor), Role::Admin)?;
        if self.wants_bans {
            return Ok(conversation.bans.clone().into_iter().collect());
        }
        if conversation.is_direct {
            return Err(NOT_A_ROOM);
        }
        let members = conversation.members.iter();
        let mut mutes: Vec<_> =
            members.filter_map(|(user, member)| Some((user.clone(), *member.mute.clone()?))).collect();
        mutes.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        Ok(mutes)
    }
}

/// How far a member has read.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ReadState {
    pub(crate) last_read_seq: Option<u64>,
    pub(crate) unread_count: u64,
}

impl Conversation {
    fn read_state(&self, user: &str) -> ReadState {
        let (last_read_seq, window) = (self.members[user].last_read_seq, self.history.window());
        let read = last_read_seq.unwrap_or(0).max(window.earliest_seq - 1);
        ReadState { last_read_seq, unread_count: window.latest_seq.saturating_sub(read) }
    }
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Description {
    pub(crate) conv_id: Id,
    pub(crate) role: Role,
    pub(crate) created_at_ms: Timestamp,
    member_count: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) members: Option<Vec<Id>>,
    #[serde(flatten)]
    window: Window,
    pub(crate) latest_ts_ms: Option<Timestamp>,
    #[serde(flatten)]
    pub(crate) read: ReadState,
    pub(crate) title: String,
}

/// Describes each of these conversations that the user is still in.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Describe {
    pub(crate) conv_ids: Vec<Id>,
    pub(crate) user: Id,
}

impl Command for Describe {
    type State = Tables;
    type Reply = Vec<Description>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, _: &mut Cx<'_>) -> Outcome<Self> {
        let describe = |conv_id: Id| {
            let conversation = &*tables.conversations.of_member(&conv_id, &self.user).ok()?;
            let Conversation { members, history, .. } = conversation;
            let mut named =
                (members.len() <= MAX_NAMED_MEMBERS).then(|| Vec::from_iter(members.keys().cloned()));
            named.iter_mut().for_each(|named| named.sort_unstable());
            Some(Description {
                conv_id,
                role: members[&self.user].role,
                created_at_ms: conversation.created_at,
                member_count: members.len(),
                members: named,
                window: history.window(),
                latest_ts_ms: history.newest(),
                read: conversation.read_state(&self.user),
                title: conversation.title.clone(),
            })
        };
        Ok(self.conv_ids.into_iter().filter_map(describe).collect())
    }
}

/// Moves the user's read marker forward, in each of these conversations that they are still in.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct MarkRead {
    pub(crate) conv_ids: Vec<Id>,
    pub(crate) user: Id,
    pub(crate) to_seq: u64,
}

impl Command for MarkRead {
    type State = Tables;
    type Reply = Vec<(Id, ReadState)>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        cx.check_reserve()?;
        let mark = |conv_id: Id| {
            let conversation = tables.conversations.of_member(&conv_id, &self.user).ok()?;
            let window = conversation.history.window();
            let seq = self.to_seq.clamp(window.earliest_seq - 1, window.latest_seq);
            let marker = &mut conversation.members.get_mut(&self.user)?.last_read_seq;
            if Some(seq) > *marker {
                *marker = Some(seq);
                cx.put(&key(&[&conv_id, &self.user], None), &ReadMarker(seq));
            }
            Some((conv_id, conversation.read_state(&self.user)))
        };
        Ok(self.conv_ids.into_iter().filter_map(mark).collect())
    }
}
