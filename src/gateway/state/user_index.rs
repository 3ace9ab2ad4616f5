//! Each user's memberships and cursors, copied from their conversations' partitions, and their own settings for each.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::{Tables, UserEvent, user_topic};
use crate::api::Page;
use crate::gateway::error::NOT_A_MEMBER;
use crate::gateway::records::{CursorCopy, DirectBlock, MembershipV2, Preferences};
use crate::gateway::wire::{Id, Position, RoleChange};
use crate::shard::{Command, Cx, Outcome, key};

#[derive(Default)]
struct Entry {
    /// The other user of a direct conversation.
    peer: Option<Id>,
    /// `None` while they are the defaults.
    preferences: Option<Box<Preferences>>,
}

#[derive(Default)]
pub(super) struct UserIndex {
    /// By user and conversation.
    memberships: BTreeMap<(Id, Id), Entry>,
    /// User, peer and direct conversation.
    directs: BTreeSet<(Id, Id, Id)>,
    /// By user, device and conversation.
    cursors: BTreeMap<(Id, Id, Id), u64>,
}

impl UserIndex {
    pub(super) fn keep_membership(&mut self, user: Id, conv_id: Id, membership: Option<&MembershipV2>) {
        if let Some(MembershipV2 { peer, .. }) = membership {
            let peer = peer.as_deref().map(Id::from);
            self.directs.extend(peer.clone().map(|peer| (user.clone(), peer, conv_id.clone())));
            self.memberships.entry((user, conv_id)).or_insert(Entry { peer, preferences: None });
        } else if let Some(Entry { peer: Some(peer), .. }) =
            self.memberships.remove(&(user.clone(), conv_id.clone()))
        {
            self.directs.remove(&(user, peer, conv_id));
        }
    }

    pub(super) fn keep_preferences(&mut self, of: (Id, Id), preferences: Option<Preferences>) {
        self.memberships.entry(of).and_modify(|entry| entry.preferences = preferences.map(Box::new));
    }

    pub(super) fn keep_cursor(&mut self, of: (Id, Id, Id), next_seq: Option<u64>) {
        match next_seq {
            Some(next_seq) => self.cursors.insert(of, next_seq),
            None => self.cursors.remove(&of),
        };
    }

    pub(super) fn note_membership(&mut self, change: &MembershipV2, cx: &mut Cx<'_>) {
        let (user, conv_id) = (Id::from(&change.user[..]), Id::from(&change.conv_id[..]));
        let key = key(&[&user, &conv_id], None);
        match (self.memberships.get(&(user.clone(), conv_id.clone())), change.role) {
            (None, Some(_)) => cx.put(&key, change),
            (Some(entry), None) => {
                entry.preferences.as_ref().inspect(|_| cx.delete::<Preferences>(&key));
                cx.delete::<MembershipV2>(&key);
            }
            _ => {}
        }
        self.keep_membership(user.clone(), conv_id.clone(), change.role.and(Some(change)));
        cx.publish(&user_topic(&user), || {
            Arc::new(UserEvent::Membership(RoleChange { conv_id, role: change.role }))
        });
    }

    /// Tells the direct conversations of two users whether the first blocks the second.
    pub(super) fn pass_on_block(&self, user: &Id, peer: &Id, is_blocking: bool, cx: &mut Cx<'_>) {
        let from_first = self.directs.range((user.clone(), peer.clone(), "".into())..);
        for (.., conv_id) in from_first.take_while(|(of_user, of_peer, _)| (of_user, of_peer) == (user, peer))
        {
            let block = DirectBlock { conv_id: conv_id.to_string(), user: user.to_string(), is_blocking };
            cx.follow_up(cx.place(conv_id.as_bytes()), &block);
        }
    }

    fn of_user<'a>(&'a self, user: &'a Id, after: Option<Id>) -> impl Iterator<Item = (&'a Id, &'a Entry)> {
        let start = (user.clone(), after.unwrap_or("".into()));
        let later = self.memberships.range((Bound::Excluded(start), Bound::Unbounded));
        later.take_while(move |((other, _), _)| other == user).map(|((_, conv_id), entry)| (conv_id, entry))
    }

    /// Every conversation that has the user as a member, or a cursor of theirs.
    pub(super) fn traces_of(&self, user: &Id) -> Vec<Id> {
        let cursors = self.cursors.range((user.clone(), "".into(), "".into())..);
        let with_cursors =
            cursors.take_while(|((other, ..), _)| other == user).map(|((.., conv_id), _)| conv_id);
        let all: BTreeSet<_> =
            self.of_user(user, None).map(|(conv_id, _)| conv_id).chain(with_cursors).collect();
        all.into_iter().cloned().collect()
    }

    pub(super) fn note_cursor(&mut self, copy: &CursorCopy, cx: &mut Cx<'_>) {
        cx.set(&key(&[&copy.user, &copy.device, &copy.conv_id], None), copy.next_seq.and(Some(copy)));
        self.keep_cursor(
            (copy.user[..].into(), copy.device[..].into(), copy.conv_id[..].into()),
            copy.next_seq,
        );
    }

    /// A device's cursors, in order of conversation.
    pub(super) fn cursors(&self, user: &Id, device: &Id) -> Vec<Position> {
        let from_first = self.cursors.range((user.clone(), device.clone(), "".into())..);
        let own =
            from_first.take_while(|((of_user, of_device, _), _)| (of_user, of_device) == (user, device));
        own.map(|((_, _, conv_id), &next_seq)| Position { conv_id: conv_id.clone(), next_seq }).collect()
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Cursors {
    pub(crate) user: Id,
    pub(crate) device: Id,
}

impl Command for Cursors {
    type State = Tables;
    type Reply = Vec<Position>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, _: &mut Cx<'_>) -> Outcome<Self> {
        Ok(tables.user_index.cursors(&self.user, &self.device))
    }
}

/// The ids of a user's conversations, in order, with their settings for each.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListConversations {
    pub(crate) user: Id,
    pub(crate) after: Option<Id>,
    pub(crate) limit: usize,
    pub(crate) with_archived: bool,
    pub(crate) with_muted: bool,
}

impl Command for ListConversations {
    type State = Tables;
    type Reply = Page<(Id, Preferences), Id>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, _: &mut Cx<'_>) -> Outcome<Self> {
        let wanted = tables
            .user_index
            .of_user(&self.user, self.after)
            .map(|(conv_id, entry)| {
                (conv_id.clone(), entry.preferences.as_deref().cloned().unwrap_or_default())
            })
            .filter(|(_, own)| {
                (self.with_archived || !own.is_archived) && (self.with_muted || !own.is_muted)
            });
        Ok(Page::take(wanted, self.limit, |(conv_id, _)| conv_id.clone()))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Preference {
    Label(String),
    Pinned(bool),
    Muted(bool),
    Archived(bool),
}

/// Changes one of a member's settings. The reply is all of them.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Prefer {
    pub(crate) user: Id,
    pub(crate) conv_id: Id,
    pub(crate) preference: Preference,
}

impl Command for Prefer {
    type State = Tables;
    type Reply = Preferences;
    const ADDS_DATA: bool = true;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let key = key(&[&self.user, &self.conv_id], None);
        let entry = tables.user_index.memberships.get_mut(&(self.user, self.conv_id)).ok_or(NOT_A_MEMBER)?;
        let mut own = *entry.preferences.take().unwrap_or_default();
        match self.preference {
            Preference::Label(label) => own.label = label,
            Preference::Pinned(is_pinned) => own.pinned_at = is_pinned.then_some(cx.now),
            Preference::Muted(is_muted) => own.is_muted = is_muted,
            Preference::Archived(is_archived) => own.is_archived = is_archived,
        }
        entry.preferences = (own != Preferences::default()).then(|| own.clone().into());
        cx.set(&key, entry.preferences.as_deref());
        Ok(own)
    }
}
