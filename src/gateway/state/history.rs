//! A conversation's log: the index of its messages, whose envelopes are on disk.
//!
//! These indexes are most of a large server's memory, so a message takes only 20 bytes here.

use std::collections::BTreeMap;

use storage::{Bulk, Rejected};

use crate::gateway::error::{Damage, Error, Window};
use crate::gateway::records::Message;
use crate::shard::{Indexed, IndexedQueue};
use crate::time::Timestamp;

struct Entry {
    /// Half of the hash of its id. The chance that a new message is taken for one of a million others is 1 in 10¹³.
    id: [u8; 8],
    /// Rounded up.
    sent_at_secs: u32,
    /// From [`Bulk::shorten`], or zeros.
    envelope: [u8; 8],
}

impl Indexed for Entry {
    type Id = [u8; 8];

    fn id(&self) -> [u8; 8] {
        self.id
    }
}

pub(super) struct History {
    messages: IndexedQueue<Entry>,
    earliest_seq: u64,
    /// A message's `seq` is its number in the queue, until a salvage leaves a gap. Each of these is a number, and the
    /// `seq` that it has after a gap.
    jumps: Vec<(u64, u64)>,
    partition: u8,
    /// The envelopes whose references cannot be shortened, by number.
    large: BTreeMap<u64, Bulk>,
    bytes: u64,
    latest_at: Timestamp,
}

impl History {
    pub(super) fn starting_at(earliest: u64, partition: u8) -> Self {
        Self {
            messages: IndexedQueue::starting_at(earliest),
            earliest_seq: earliest,
            jumps: Vec::new(),
            partition,
            large: BTreeMap::new(),
            bytes: 0,
            latest_at: Timestamp(0),
        }
    }

    pub(super) fn window(&self) -> Window {
        Window { earliest_seq: self.earliest_seq, latest_seq: self.next_seq() - 1 }
    }

    pub(super) fn next_seq(&self) -> u64 {
        self.seq_at(self.messages.numbers().end)
    }

    fn seq_at(&self, number: u64) -> u64 {
        self.jumps
            .iter()
            .rfind(|(from, _)| *from <= number)
            .map_or(number, |(from, seq)| seq + (number - from))
    }

    /// The number of a `seq`. If that is lost, the error is the next `seq` that is not.
    fn number_of(&self, seq: u64) -> Result<u64, u64> {
        let (earlier, later) = self.jumps.split_at(self.jumps.partition_point(|(_, first)| *first <= seq));
        let number = earlier.last().map_or(seq, |(from, first)| from + (seq - first));
        later.first().filter(|(from, _)| number >= *from).map_or(Ok(number), |(_, first)| Err(*first))
    }

    /// Counts everything from the end of the log up to `seq` as lost.
    pub(super) fn skip_to(&mut self, seq: u64) {
        if seq > self.next_seq() {
            let number = self.messages.numbers().end;
            self.jumps.pop_if(|(from, _)| *from == number);
            self.jumps.push((number, seq));
        }
    }

    /// The size of all the envelopes.
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn oldest(&self) -> Option<Timestamp> {
        self.messages.front().map(|entry| Timestamp::from_secs(entry.sent_at_secs.into()))
    }

    /// When the newest message was sent, if any is kept.
    pub(super) fn newest(&self) -> Option<Timestamp> {
        self.oldest().and(Some(self.latest_at))
    }

    pub(super) fn seq_of(&self, id_hash: [u8; 16]) -> Option<u64> {
        self.messages.find(id_hash.as_chunks().0[0]).map(|number| self.seq_at(number))
    }

    fn envelope(&self, number: u64) -> Option<Bulk> {
        let short = self.messages.get(number)?.envelope;
        Some(if short == [0; 8] { self.large[&number] } else { Bulk::lengthen(short, self.partition) })
    }

    /// The envelopes from `seq` on, which must not be before the window, up to any gap.
    pub(super) fn from(&self, seq: u64) -> Result<impl Iterator<Item = Bulk>, Error> {
        self.number_of(seq).map_err(|next_seq| Error::Unreadable(Damage { seq, next_seq }))?;
        Ok((seq..self.next_seq()).map_while(|seq| self.envelope(self.number_of(seq).ok()?)))
    }

    pub(super) fn push(&mut self, message: Message, envelope: Bulk) {
        let (sent_at_secs, short) =
            (message.sent_at.0.div_ceil(1000).try_into().unwrap_or(u32::MAX), envelope.shorten());
        let entry =
            Entry { id: message.id_hash.as_chunks().0[0], sent_at_secs, envelope: short.unwrap_or_default() };
        let number = self.messages.push(entry);
        self.large.extend(short.is_none().then_some((number, envelope)));
        self.bytes += envelope.size() as u64;
        self.latest_at = message.sent_at;
    }

    /// Forgets the oldest message, and gives its `seq`.
    pub(super) fn pop(&mut self) -> Option<u64> {
        self.bytes -= self.envelope(self.messages.numbers().start)?.size() as u64;
        let (number, _) = self.messages.pop()?;
        self.large.remove(&number);
        self.earliest_seq = self.seq_at(number) + 1;
        Some(self.earliest_seq - 1)
    }

    /// Messages are stored in order and deleted in order.
    pub(super) fn restore(&mut self, seq: u64, stored: Option<(Message, Bulk)>) -> Result<(), Rejected> {
        match stored {
            Some((message, bulk)) if seq >= self.next_seq() => {
                self.skip_to(seq);
                self.push(message, bulk);
            }
            None if self.pop() == Some(seq) => {}
            _ => return Err(Rejected::Malformed),
        }
        Ok(())
    }
}
