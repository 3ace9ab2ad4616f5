//! Messages, each in the partition of its id, with the one stored copy of its payload.
//!
//! Only what finds a message and expires it is in memory. Its origin, its wrapped keys and its receipt are on disk.

use storage::{Bulk, Payload, Record, Rejected, Value};

use super::{MailboxState, Rules};
use crate::encoding::fingerprint;
use crate::mailbox::records::{
    Delivery, FirstSend, HeldMessage, Holders, Mail, Origin, Release, SentMessage, Usage,
};
use crate::mailbox::wire::Receipt;
use crate::shard::{Command, Cx, Indexed, IndexedQueue, Outcome, Share, Timers};
use crate::time::Timestamp;

/// Messages that one tick forgets in one partition.
const FORGOTTEN_PER_TICK: usize = 1024;

/// A [`SentMessage`] and its bulk data, in 48 bytes, which is all that a collected message keeps.
struct Entry {
    id: [u8; 16],
    sent_at: Timestamp,
    payload_bytes: u32,
    first_send: [u32; 3],
    held: Option<Box<(HeldMessage, Bulk)>>,
}

impl Entry {
    fn new(SentMessage { id, sent_at, payload_bytes }: SentMessage, first_send: Bulk) -> Self {
        Self { id, sent_at, payload_bytes, first_send: first_send.pack(), held: None }
    }
}

impl Indexed for Entry {
    type Id = [u8; 16];

    fn id(&self) -> [u8; 16] {
        self.id
    }
}

fn holder(device_id: &str) -> [u8; 8] {
    fingerprint(device_id).as_chunks().0[0]
}

pub(super) struct Messages {
    queue: IndexedQueue<Entry>,
    /// When each held message expires, by number.
    expiry: Timers<u64>,
    held_bytes: Share,
}

impl Messages {
    pub(super) fn new(rules: &Rules) -> Self {
        Self {
            queue: IndexedQueue::starting_at(0),
            expiry: Timers::default(),
            held_bytes: rules.payload_bytes.insist(0),
        }
    }

    pub(super) fn count(&self) -> usize {
        self.queue.numbers().count()
    }

    /// When each message was sent, and the size of its payload.
    pub(super) fn all(&self) -> impl Iterator<Item = (Timestamp, u64)> {
        self.queue.iter().map(|entry| (entry.sent_at, entry.payload_bytes.into()))
    }

    /// Messages are stored in order and forgotten in order. `None` means that the record does not fit that.
    pub(super) fn restore(&mut self, record: &Record<'_>) -> Result<Option<()>, Rejected> {
        let number = u64::from_be_bytes(record.fixed_key()?);
        Ok(match (record.tag, record.bulk()) {
            (SentMessage::TAG, Some(first_send)) => {
                if self.queue.numbers().is_empty() {
                    self.queue = IndexedQueue::starting_at(number);
                }
                let sent: SentMessage = record.decode()?.ok_or(Rejected::Malformed)?;
                // Each message that a salvage has lost gets a stand-in, with an id that nobody will ask for.
                for lost in self.queue.numbers().end..number {
                    let sent = SentMessage { id: u128::from(lost).to_le_bytes(), payload_bytes: 0, ..sent };
                    self.queue.push(Entry::new(sent, first_send));
                }
                (self.queue.numbers().end == number)
                    .then(|| _ = self.queue.push(Entry::new(sent, first_send)))
            }
            (SentMessage::TAG, None) => self.queue.pop().filter(|(first, _)| *first == number).map(drop),
            (HeldMessage::TAG, payload) => self.keep_held(number, record.decode()?.zip(payload)).map(drop),
            _ => record
                .decode()?
                .map_or(Some(()), |holders| self.held(number).map(|held| held.holders = holders)),
        })
    }

    /// Gives what was held before, or `None` if there is no such message.
    fn keep_held(&mut self, number: u64, held: Option<(HeldMessage, Bulk)>) -> Option<Option<HeldMessage>> {
        let new = held.as_ref().map(|(held, _)| (held.expires_at, held.size as usize));
        let old =
            std::mem::replace(&mut self.queue.get_mut(number)?.held, held.map(Box::new)).map(|old| old.0);
        self.expiry.shift(
            old.as_ref().map(|old| old.expires_at),
            new.map(|(expires_at, _)| expires_at),
            number,
        );
        let others = self.held_bytes.amount() - old.as_ref().map_or(0, |old| old.size as usize);
        self.held_bytes.insist(others + new.map_or(0, |(_, size)| size));
        Some(old)
    }

    fn held(&mut self, number: u64) -> Option<&mut HeldMessage> {
        Some(&mut self.queue.get_mut(number)?.held.as_mut()?.0)
    }

    fn drop_payload(&mut self, number: u64, cx: &mut Cx<'_>) {
        let Some(HeldMessage { sender_did, size, .. }) = self.keep_held(number, None).flatten() else {
            return;
        };
        cx.delete::<Holders>(&number.to_be_bytes());
        cx.delete::<HeldMessage>(&number.to_be_bytes());
        cx.follow_up(
            cx.place(sender_did.as_bytes()),
            &Usage { did: sender_did.into(), bytes: -(size as i64), recipients: Vec::new() },
        );
    }

    /// Notes that a device's copy is gone. The payload is dropped with the last copy.
    pub(super) fn release(&mut self, Release { message_id, device_id }: &Release, cx: &mut Cx<'_>) {
        let (Some(number), gone) = (self.queue.find(fingerprint(message_id)), holder(device_id)) else {
            return;
        };
        let Some(HeldMessage { holders, .. }) = self.held(number) else { return };
        holders.0 = holders.0.iter().copied().filter(|other| *other != gone).collect();
        if holders.0.is_empty() {
            self.drop_payload(number, cx)
        } else {
            cx.put(&number.to_be_bytes(), holders)
        }
    }

    /// When the oldest message is forgotten, and its id is free again.
    fn first_forgotten_at(&self, rules: &Rules) -> Option<Timestamp> {
        let Entry { sent_at, held, .. } = self.queue.front()?;
        Some(
            (*sent_at + rules.settings.message_ttl_secs)
                .max(held.as_ref().map_or(Timestamp(0), |held| held.0.expires_at)),
        )
    }

    pub(super) fn next_due(&self, rules: &Rules) -> Option<Timestamp> {
        self.expiry.next().into_iter().chain(self.first_forgotten_at(rules)).min()
    }

    pub(super) fn expire(&mut self, rules: &Rules, cx: &mut Cx<'_>) {
        self.expiry.take_due(cx.trusted_now).into_iter().for_each(|number| self.drop_payload(number, cx));
        for number in self.queue.numbers().take(FORGOTTEN_PER_TICK) {
            if self.first_forgotten_at(rules) > Some(cx.trusted_now) {
                break;
            }
            self.drop_payload(number, cx);
            cx.delete::<SentMessage>(&number.to_be_bytes());
            self.queue.pop();
        }
    }
}

/// What became of the first send with some id.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum EarlierSend {
    InMemory(FirstSend),
    /// An encoded [`FirstSend`].
    OnDisk(Bulk),
}

impl MailboxState {
    fn earlier_send(&self, id: &str) -> Option<EarlierSend> {
        let entry =
            self.messages.queue.find(fingerprint(id)).and_then(|number| self.messages.queue.get(number));
        entry
            .map(|entry| EarlierSend::OnDisk(Bulk::unpack(entry.first_send)))
            .or_else(|| self.messages_v1.first_send(id).map(EarlierSend::InMemory))
    }
}

/// Finds a message that was already sent. It runs before a send, so that a repeat costs its sender nothing and
/// writes nothing.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct FindEarlierSend(pub(crate) String);

impl Command for FindEarlierSend {
    type State = MailboxState;
    type Reply = Option<EarlierSend>;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, _: &mut Cx<'_>) -> Outcome<Self> {
        Ok(state.earlier_send(&self.0))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Recipient {
    pub(crate) did: String,
    pub(crate) device_id: String,
    pub(crate) wrapped_key_bytes: u32,
}

/// Stores a message, and has a copy put in each recipient's mailbox.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Send {
    pub(crate) id: String,
    pub(crate) sender_did: String,
    pub(crate) hash: [u8; 32],
    /// The payload with its trailer.
    pub(crate) stored: Payload,
    pub(crate) payload_bytes: u32,
    pub(crate) expires_at: Option<Timestamp>,
    pub(crate) recipients: Vec<Recipient>,
    pub(crate) push_sent: bool,
}

impl Command for Send {
    type State = MailboxState;
    /// The receipt, unless the id has been used.
    type Reply = Result<Receipt, EarlierSend>;
    const ADDS_DATA: bool = true;

    fn run(self, state: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        if let Some(earlier) = state.earlier_send(&self.id) {
            return Ok(Err(earlier));
        }
        let (MailboxState { messages, rules, .. }, Self { payload_bytes, .. }) = (state, &self);
        let size = self
            .recipients
            .iter()
            .map(|to| to.wrapped_key_bytes)
            .chain([*payload_bytes])
            .map(u64::from)
            .sum();
        rules.payload_bytes.take(size as usize)?;
        let expires_at =
            self.expires_at.unwrap_or(Timestamp::NEVER).min(cx.now + rules.settings.message_ttl_secs);
        let delivered_to = self.recipients.iter().map(|to| to.device_id.clone()).collect();
        let first = FirstSend {
            hash: self.hash,
            receipt: Receipt { delivered_to, push_sent: self.push_sent, relay_sent_at_ms: cx.now },
        };
        let sent = SentMessage { id: fingerprint(&self.id), sent_at: cx.now, payload_bytes: *payload_bytes };
        let key = messages.queue.numbers().end.to_be_bytes();
        let first_send = cx.attach(&key, &sent, Payload::Inline(storage::encode(&first, Vec::new()).into()));
        let number = messages.queue.push(Entry::new(sent, first_send));
        if !self.recipients.is_empty() {
            let holders = Holders(self.recipients.iter().map(|to| holder(&to.device_id)).collect());
            let held = HeldMessage { sender_did: self.sender_did[..].into(), size, expires_at, holders };
            let payload = cx.attach(&key, &held, self.stored);
            messages.keep_held(number, Some((held, payload)));
            let recipients = self.recipients.iter().map(|to| to.did.clone()).collect();
            cx.follow_up(
                cx.place(self.sender_did.as_bytes()),
                &Usage { did: self.sender_did, bytes: size as i64, recipients },
            );
        }
        for Recipient { did, device_id, wrapped_key_bytes } in self.recipients {
            let size = u64::from(sent.payload_bytes) + u64::from(wrapped_key_bytes);
            let mail = Mail { message_id: self.id.clone(), wrapped_key: String::new(), size, expires_at };
            cx.follow_up(cx.place(did.as_bytes()), &Delivery { did, device_id, mail });
        }
        Ok(Ok(first.receipt))
    }
}

/// Where a message's payload is, if a device still holds a copy of it. One of the first release comes with its
/// origin, and has no trailer.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Locate {
    pub(crate) id: String,
    pub(crate) device_id: String,
}

impl Command for Locate {
    type State = MailboxState;
    type Reply = Option<(Option<Origin>, Bulk)>;
    const ADDS_DATA: bool = false;

    fn run(
        self,
        MailboxState { messages, messages_v1, .. }: &mut MailboxState,
        _: &mut Cx<'_>,
    ) -> Outcome<Self> {
        let held = messages
            .queue
            .find(fingerprint(&self.id))
            .and_then(|number| messages.queue.get(number)?.held.as_deref());
        let own = held.filter(|(held, _)| held.holders.0.contains(&holder(&self.device_id)));
        Ok(own.map(|(_, payload)| (None, *payload)).or_else(|| messages_v1.locate(&self.id, &self.device_id)))
    }
}
