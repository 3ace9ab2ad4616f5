//! Sending to a conversation, reading it, and moving a device's cursor.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use storage::{Bulk, Payload};

use super::conversations::{Conversation, ConversationEvent};
use super::{Rules, Tables};
use crate::gateway::error::{BLOCKED, Error, MUTED};
use crate::gateway::records::Message;
use crate::gateway::wire::Id;
use crate::shard::{Command, Cx, Outcome, Protocol, key};

/// One read gives at most this many messages, and stops once it has this many bytes.
const PAGE_MESSAGES: usize = 128;
const PAGE_BYTES: usize = 128 * 1024;
/// A user's cursors in one conversation. Past this, the one furthest behind is forgotten.
const MAX_CURSORS: usize = 256;

impl Conversation {
    /// After a restore, a client that is ahead of the log has seen messages that are gone, and would miss the new ones.
    fn check_reached(&self, next_seq: u64, rules: &Rules) -> Result<(), Error> {
        let is_ahead = rules.is_restored && next_seq > self.history.next_seq();
        if is_ahead { Err(Error::ReplayWindowExceeded(self.history.window())) } else { Ok(()) }
    }

    /// Replay never skips, so a start that is no longer kept is an error.
    fn check_kept(&self, seq: u64) -> Result<u64, Error> {
        let window = self.history.window();
        if seq < window.earliest_seq { Err(Error::ReplayWindowExceeded(window)) } else { Ok(seq) }
    }
}

/// Appends a message, unless its id has been seen. The reply is its `seq`.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Send {
    pub(crate) conv_id: Id,
    pub(crate) user: Id,
    pub(crate) id_hash: [u8; 16],
    /// An encoded envelope, ready for the store.
    pub(crate) payload: Payload,
    /// The same for subscribers, if it is large enough to have been staged.
    pub(crate) staged: Option<Bytes>,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Sent(pub(crate) u64);

impl Command for Send {
    type State = Tables;
    type Reply = Sent;
    const ADDS_DATA: bool = true;

    fn run(
        self,
        Tables { conversations, rules, appended, .. }: &mut Tables,
        cx: &mut Cx<'_>,
    ) -> Outcome<Self> {
        let Conversation { history, senders, members, is_direct, .. } =
            conversations.of_member(&self.conv_id, &self.user)?;
        if let Some(seq) = history.seq_of(self.id_hash) {
            return Ok(Sent(seq));
        }
        if members[&self.user].mute.is_some() {
            return Err(MUTED);
        }
        if *is_direct && members.values().any(|member| member.is_blocking) {
            return Err(BLOCKED);
        }
        rules.user_storage.admit(
            Protocol::Gateway,
            self.user.as_bytes(),
            self.payload.size(),
            cx.store_use(),
        )?;
        senders.add(&self.conv_id, self.user, self.payload.size(), rules, cx);
        let (seq, was_empty) = (history.next_seq(), history.oldest().is_none());
        let message = Message { sent_at: cx.now, id_hash: self.id_hash };
        cx.publish(self.conv_id.as_bytes(), || {
            let envelope = match &self.payload {
                Payload::Inline(envelope) => envelope.clone(),
                Payload::Staged(_) => self.staged.expect("only a large envelope is staged"),
            };
            Arc::new(ConversationEvent::Message { seq, envelope, frame: OnceLock::new() })
        });
        history.push(message, cx.attach(&key(&[&self.conv_id], Some(seq)), &message, self.payload));
        *appended += 1;
        if was_empty {
            conversations.reschedule(self.conv_id, rules);
        }
        Ok(Sent(seq))
    }
}

/// Moves a device's cursor past `seq`, if it is not there already.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Ack {
    pub(crate) conv_id: Id,
    pub(crate) user: Id,
    pub(crate) device: Id,
    pub(crate) seq: u64,
}

impl Command for Ack {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let conversation = tables.conversations.of_member(&self.conv_id, &self.user)?;
        let (stored, next_seq) = (conversation.cursor(&self.user, &self.device), self.seq.saturating_add(1));
        conversation.check_reached(next_seq, &tables.rules)?;
        if stored.is_some_and(|stored| stored >= next_seq) {
            return Ok(());
        }
        cx.check_reserve()?;
        let at_cap =
            conversation.cursors.get(&self.user).filter(|own| stored.is_none() && own.len() >= MAX_CURSORS);
        if let Some((furthest_behind, _)) =
            at_cap.and_then(|own| own.iter().min_by_key(|(_, next_seq)| *next_seq)).cloned()
        {
            conversation.save_cursor(&self.conv_id, &self.user, furthest_behind, None, cx);
        }
        conversation.save_cursor(&self.conv_id, &self.user, self.device, Some(next_seq), cx);
        Ok(())
    }
}

/// Checks a subscription. The reply is where it starts, and the last `seq` so far.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Open {
    pub(crate) conv_id: Id,
    pub(crate) user: Id,
    pub(crate) device: Id,
    /// Defaults to the device's cursor.
    pub(crate) from_seq: Option<u64>,
}

impl Command for Open {
    type State = Tables;
    type Reply = (u64, u64);
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, _: &mut Cx<'_>) -> Outcome<Self> {
        let conversation = tables.conversations.of_member(&self.conv_id, &self.user)?;
        let start =
            self.from_seq.or_else(|| conversation.cursor(&self.user, &self.device)).unwrap_or(1).max(1);
        conversation.check_reached(start, &tables.rules)?;
        Ok((conversation.check_kept(start)?, conversation.history.window().latest_seq))
    }
}

/// One page of the log.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Read {
    pub(crate) conv_id: Id,
    pub(crate) user: Id,
    pub(crate) from_seq: u64,
}

impl Command for Read {
    type State = Tables;
    type Reply = Vec<Bulk>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, _: &mut Cx<'_>) -> Outcome<Self> {
        let conversation = tables.conversations.of_member(&self.conv_id, &self.user)?;
        let mut bytes = 0;
        let page = conversation.history.from(conversation.check_kept(self.from_seq)?)?.take(PAGE_MESSAGES);
        let fits = |bulk: &Bulk| {
            bytes += bulk.size();
            bytes - bulk.size() < PAGE_BYTES
        };
        Ok(page.take_while(fits).collect())
    }
}
