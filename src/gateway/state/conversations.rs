//! A partition's conversations, from their creation until the last of their messages has left the disk.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use foldhash::HashMap;
use storage::{Record, Rejected, Value};

use super::Rules;
use super::history::History;
use super::usage::Senders;
use crate::gateway::error::{Error, NOT_A_MEMBER};
use crate::gateway::records::{
    ConversationV2, Cursor, CursorCopy, DirectBlock, LostMessages, Member, MembershipV2, Message, ReadMarker,
    RoomBan, RoomMute, Sanction, Title, Usage,
};
use crate::gateway::wire::{Id, Role};
use crate::shard::{Cx, Key, Share, Timers, key};
use crate::time::Timestamp;

/// Messages that one tick deletes in one partition.
const DELETED_PER_TICK: usize = 1024;

/// What a conversation's subscribers are told.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum ConversationEvent {
    /// `frame` is rendered by the first subscriber to need it, for all of them.
    Message {
        seq: u64,
        envelope: Bytes,
        #[rkyv(with = rkyv::with::Skip)]
        frame: OnceLock<Bytes>,
    },
    Removed(Vec<Id>),
}

pub(super) struct MemberState {
    pub(super) role: Role,
    pub(super) last_read_seq: Option<u64>,
    pub(super) mute: Option<Box<Sanction>>,
    /// In a direct conversation, this member blocks the other.
    pub(super) is_blocking: bool,
}

pub(super) struct Conversation {
    pub(super) created_at: Timestamp,
    pub(super) is_direct: bool,
    pub(super) title: String,
    pub(super) members: HashMap<Id, MemberState>,
    pub(super) bans: BTreeMap<Id, Sanction>,
    /// Cursors by user, then by device.
    pub(super) cursors: HashMap<Id, Vec<(Id, u64)>>,
    pub(super) history: History,
    pub(super) senders: Senders,
    deleted_at: Option<Timestamp>,
    /// Messages from before a deletion that are still stored. Nobody can read them.
    unpurged: Range<u64>,
    /// Its entry in [`Conversations::timers`].
    timer: Option<Timestamp>,
    /// Members and bans.
    memberships: Share,
    slot: Share,
}

impl Conversation {
    pub(super) fn is_deleted(&self) -> bool {
        self.deleted_at.is_some()
    }

    pub(super) fn role_of(&self, user: &str) -> Option<Role> {
        self.members.get(user).map(|member| member.role)
    }

    /// Applies a stored record, other than the conversation's own. `key` is what follows the conversation's id.
    pub(super) fn restore(
        &mut self,
        record: &Record<'_>,
        mut key: Key<'_>,
        rules: &Rules,
    ) -> Result<(), Rejected> {
        match record.tag {
            Message::TAG => match key.number()? {
                seq if seq < self.unpurged.end => {}
                seq => self.history.restore(seq, record.decode()?.zip(record.bulk()))?,
            },
            LostMessages::TAG => {
                self.history.skip_to(record.decode()?.map_or(0, |LostMessages(next_seq)| next_seq))
            }
            Member::TAG => self.keep_member(key.id()?, record.decode()?.map(|Member(role)| role)),
            Cursor::TAG => self.keep_cursor(key.id()?, key.id()?, record.decode()?),
            Usage::TAG => self.senders.keep(key.id()?, record.decode()?, rules),
            Title::TAG => self.title = record.decode()?.map(|Title(title)| title).unwrap_or_default(),
            RoomBan::TAG => self.keep_ban(key.id()?, record.decode()?),
            tag => match (tag, self.members.get_mut(key.text()?)) {
                (ReadMarker::TAG, Some(member)) => {
                    member.last_read_seq = record.decode()?.map(|ReadMarker(seq)| seq)
                }
                (RoomMute::TAG, Some(member)) => {
                    member.mute = record.decode()?.map(|RoomMute(mute)| mute.into())
                }
                (DirectBlock::TAG, Some(member)) => member.is_blocking = record.value.is_some(),
                // A salvage has lost the membership.
                _ => {}
            },
        }
        Ok(())
    }

    fn keep_member(&mut self, user: Id, role: Option<Role>) {
        match role {
            Some(role) => {
                let new = MemberState { role, last_read_seq: None, mute: None, is_blocking: false };
                self.members.entry(user).or_insert(new).role = role;
            }
            None => _ = self.members.remove(&user),
        }
        self.memberships.insist(self.members.len() + self.bans.len());
    }

    fn keep_ban(&mut self, user: Id, ban: Option<RoomBan>) {
        self.bans.remove(&user);
        self.bans.extend(ban.map(|RoomBan(ban)| (user, ban)));
        self.memberships.insist(self.members.len() + self.bans.len());
    }

    fn keep_cursor(&mut self, user: Id, device: Id, cursor: Option<Cursor>) {
        let mut own = self.cursors.remove(&user).unwrap_or_default();
        own.retain(|(other, _)| *other != device);
        own.extend(cursor.map(|Cursor(next_seq)| (device, next_seq)));
        self.cursors.extend((!own.is_empty()).then_some((user, own)));
    }

    pub(super) fn cursor(&self, user: &str, device: &str) -> Option<u64> {
        self.cursors.get(user)?.iter().find(|(other, _)| **other == *device).map(|(_, next_seq)| *next_seq)
    }

    pub(super) fn save_cursor(
        &mut self,
        conv_id: &str,
        user: &Id,
        device: Id,
        next_seq: Option<u64>,
        cx: &mut Cx<'_>,
    ) {
        cx.set(&key(&[conv_id, user, &device], None), next_seq.map(Cursor).as_ref());
        let copy = CursorCopy {
            user: user.to_string(),
            device: device.to_string(),
            conv_id: conv_id.into(),
            next_seq,
        };
        cx.follow_up(cx.place(user.as_bytes()), &copy);
        self.keep_cursor(user.clone(), device, next_seq.map(Cursor));
    }

    pub(super) fn save_ban(&mut self, conv_id: &str, user: Id, ban: Option<RoomBan>, cx: &mut Cx<'_>) {
        cx.set(&key(&[conv_id, &user], None), ban.as_ref());
        self.keep_ban(user, ban);
    }

    pub(super) fn save_title(&mut self, conv_id: &str, title: String, cx: &mut Cx<'_>) {
        if title != self.title {
            cx.set(&key(&[conv_id], None), (!title.is_empty()).then(|| Title(title.clone())).as_ref());
            self.title = title;
        }
    }

    /// Gives a user a role, or with `None` takes it, and tells their partition. `peer` is for a new direct conversation.
    pub(super) fn assign(
        &mut self,
        conv_id: &str,
        user: Id,
        role: Option<Role>,
        peer: Option<&Id>,
        cx: &mut Cx<'_>,
    ) {
        cx.set(&key(&[conv_id, &user], None), role.map(Member).as_ref());
        let change = MembershipV2 {
            user: user.to_string(),
            conv_id: conv_id.into(),
            role,
            peer: peer.map(|peer| peer.to_string()),
        };
        cx.follow_up(cx.place(user.as_bytes()), &change);
        self.keep_member(user, role);
    }

    /// Removes users, with all that is kept for them but a ban, and ends their subscriptions.
    pub(super) fn remove(&mut self, conv_id: &str, users: Vec<Id>, cx: &mut Cx<'_>) {
        for user in &users {
            for (device, _) in self.cursors.get(user).cloned().unwrap_or_default() {
                self.save_cursor(conv_id, user, device, None, cx);
            }
            let Some(member) = self.members.get(user) else { continue };
            let key = key(&[conv_id, user], None);
            member.last_read_seq.inspect(|_| cx.delete::<ReadMarker>(&key));
            member.mute.as_ref().inspect(|_| cx.delete::<RoomMute>(&key));
            member.is_blocking.then(|| cx.delete::<DirectBlock>(&key));
            self.assign(conv_id, user.clone(), None, None, cx);
        }
        cx.publish(conv_id.as_bytes(), || Arc::new(ConversationEvent::Removed(users)));
    }

    fn record(&self) -> ConversationV2 {
        ConversationV2 {
            created_at: self.created_at,
            earliest_seq: self.history.window().earliest_seq,
            is_direct: self.is_direct,
            deleted_at: self.deleted_at,
            first_seq: self.unpurged.end,
            purge_from: self.unpurged.start,
        }
    }

    pub(super) fn save(&self, id: &str, cx: &mut Cx<'_>) {
        cx.put(&key(&[id], None), &self.record());
    }

    /// When its oldest message is due to go, or else what is left of it after a deletion.
    fn expires_at(&self, rules: &Rules) -> Option<Timestamp> {
        self.history.oldest().or(self.deleted_at).map(|since| since + rules.settings.retention_secs)
    }

    /// Deletes up to `allowance` of the messages that are due to go, and says how many.
    fn trim(&mut self, id: &str, allowance: usize, rules: &Rules, cx: &mut Cx<'_>) -> usize {
        let (bytes_before, now) = (self.history.bytes(), cx.trusted_now);
        let next = || {
            let is_due = self.expires_at(rules).is_some_and(|due| due <= now);
            self.unpurged.next().or_else(|| is_due.then(|| self.history.pop())?)
        };
        let deleted = std::iter::from_fn(next)
            .take(allowance)
            .map(|seq| cx.delete::<Message>(&key(&[id], Some(seq))))
            .count();
        if deleted > 0 {
            self.senders.shrink(id, bytes_before, self.history.bytes(), cx);
            self.save(id, cx);
        }
        deleted
    }
}

#[derive(Default)]
pub(super) struct Conversations {
    /// Deleted ones too, for the retention period. They have no members.
    pub(super) by_id: HashMap<Id, Box<Conversation>>,
    /// When each next has something to delete.
    timers: Timers<Id>,
}

impl Conversations {
    /// Applies a conversation's own record. The deletions before it have already moved the window.
    pub(super) fn keep(
        &mut self,
        id: Id,
        record: &ConversationV2,
        partition: u8,
        rules: &Rules,
    ) -> &mut Conversation {
        let new = || Conversation {
            created_at: record.created_at,
            is_direct: false,
            title: String::new(),
            members: HashMap::default(),
            bans: BTreeMap::new(),
            cursors: HashMap::default(),
            history: History::starting_at(record.earliest_seq, partition),
            senders: Senders::default(),
            deleted_at: None,
            unpurged: 0..0,
            timer: None,
            memberships: rules.memberships.insist(0),
            slot: rules.conversations.insist(0),
        };
        let kept = self.by_id.entry(id).or_insert_with(|| new().into());
        if record.first_seq > kept.unpurged.end {
            kept.history = History::starting_at(record.earliest_seq, partition);
        }
        (kept.created_at, kept.is_direct, kept.deleted_at) =
            (record.created_at, record.is_direct, record.deleted_at);
        kept.unpurged = record.purge_from..record.first_seq;
        kept.slot.insist(usize::from(!kept.is_deleted()));
        kept
    }

    /// Makes a conversation with no members yet. It goes on from the `seq` of a deleted one with its id.
    pub(super) fn create(
        &mut self,
        id: &Id,
        is_direct: bool,
        rules: &Rules,
        cx: &mut Cx<'_>,
    ) -> &mut Conversation {
        let first = ConversationV2 { earliest_seq: 1, ..ConversationV2::default() };
        let before = self.by_id.get(id).map_or(first, |deleted| deleted.record());
        self.save(
            id,
            &ConversationV2 { created_at: cx.now, is_direct, deleted_at: None, ..before },
            rules,
            cx,
        )
    }

    /// Removes everyone, and leaves the messages to the next ticks.
    pub(super) fn delete(&mut self, id: &Id, rules: &Rules, cx: &mut Cx<'_>) {
        let Some(conversation) = self.by_id.get_mut(id) else { return };
        let ex_members = conversation.cursors.keys().filter(|user| !conversation.members.contains_key(*user));
        conversation.remove(id, conversation.members.keys().chain(ex_members).cloned().collect(), cx);
        for user in Vec::from_iter(conversation.bans.keys().cloned()) {
            conversation.save_ban(id, user, None, cx);
        }
        conversation.save_title(id, String::new(), cx);
        conversation.senders.shrink(id, 0, 0, cx);
        cx.delete::<LostMessages>(&key(&[id], None));
        let (next_seq, before) = (conversation.history.next_seq(), conversation.record());
        let purge_from = conversation.unpurged.clone().next().unwrap_or(before.earliest_seq);
        let record = ConversationV2 {
            earliest_seq: next_seq,
            deleted_at: Some(cx.now),
            first_seq: next_seq,
            purge_from,
            ..before
        };
        self.save(id, &record, rules, cx);
        if next_seq == 1 {
            self.forget(id, cx);
        }
    }

    fn save(
        &mut self,
        id: &Id,
        record: &ConversationV2,
        rules: &Rules,
        cx: &mut Cx<'_>,
    ) -> &mut Conversation {
        cx.put(&key(&[id], None), record);
        self.keep(id.clone(), record, cx.partition.0, rules);
        self.reschedule(id.clone(), rules)
    }

    fn forget(&mut self, id: &Id, cx: &mut Cx<'_>) {
        cx.delete::<ConversationV2>(&key(&[id], None));
        self.timers.shift(self.by_id.remove(id).and_then(|gone| gone.timer), None, id.clone());
    }

    /// A conversation that has not been deleted.
    pub(super) fn live(&mut self, id: &str) -> Option<&mut Conversation> {
        self.by_id.get_mut(id).map(Box::as_mut).filter(|found| !found.is_deleted())
    }

    /// A conversation that `user` is in.
    pub(super) fn of_member(&mut self, id: &str, user: &str) -> Result<&mut Conversation, Error> {
        self.live(id).filter(|found| found.members.contains_key(user)).ok_or(NOT_A_MEMBER)
    }

    pub(super) fn note_block(&mut self, block: &DirectBlock, cx: &mut Cx<'_>) {
        let direct = self.live(&block.conv_id).filter(|found| found.is_direct);
        if let Some(member) = direct.and_then(|direct| direct.members.get_mut(&block.user[..])) {
            cx.set(&key(&[&block.conv_id, &block.user], None), block.is_blocking.then_some(block));
            member.is_blocking = block.is_blocking;
        }
    }

    /// Sets the timer of a conversation that is here.
    pub(super) fn reschedule(&mut self, id: Id, rules: &Rules) -> &mut Conversation {
        let conversation = self.by_id.get_mut(&id).expect("the caller has found it");
        let due = if conversation.unpurged.is_empty() {
            conversation.expires_at(rules)
        } else {
            Some(Timestamp(0))
        };
        self.timers.shift(std::mem::replace(&mut conversation.timer, due), due, id);
        conversation
    }

    pub(super) fn set_timers(&mut self, rules: &Rules) {
        Vec::from_iter(self.by_id.keys().cloned()).into_iter().for_each(|id| _ = self.reschedule(id, rules));
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.timers.next()
    }

    pub(super) fn trim(&mut self, rules: &Rules, cx: &mut Cx<'_>) {
        let mut allowance = DELETED_PER_TICK;
        for id in self.timers.take_due(cx.trusted_now) {
            let conversation = self.by_id.get_mut(&id).expect("a conversation's timer goes with it");
            conversation.timer = None;
            allowance -= conversation.trim(&id, allowance, rules, cx);
            let is_over = conversation.expires_at(rules).is_some_and(|end| end <= cx.trusted_now);
            if conversation.is_deleted() && conversation.unpurged.is_empty() && is_over {
                self.forget(&id, cx);
            } else {
                self.reschedule(id, rules);
            }
        }
    }
}
