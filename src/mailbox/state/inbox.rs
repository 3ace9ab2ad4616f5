//! The copies of messages that wait for one device.

use std::collections::VecDeque;

use crate::mailbox::records::Mail;
use crate::time::Timestamp;

/// A [`Mail`], in less memory.
struct Waiting {
    stamp: Timestamp,
    message_id: Box<str>,
    size: u64,
    expires_at: Timestamp,
    /// Only the first release put the key here.
    wrapped_key: Option<Box<Box<str>>>,
}

#[derive(Default)]
pub(super) struct Inbox {
    /// Oldest first. Mail is mostly acknowledged in that order, so it needs no index by id.
    waiting: VecDeque<Waiting>,
    bytes: u64,
    /// Nothing here expires earlier.
    next_expiry: Option<Timestamp>,
}

impl Inbox {
    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn next_expiry(&self) -> Option<Timestamp> {
        self.next_expiry
    }

    pub(super) fn keep(&mut self, stamp: Timestamp, mail: Option<Mail>) {
        let place = self.waiting.binary_search_by_key(&stamp, |other| other.stamp);
        self.bytes -= place.ok().and_then(|place| self.waiting.remove(place)).map_or(0, |old| old.size);
        let Some(Mail { message_id, wrapped_key, size, expires_at }) = mail else { return self.shrink() };
        if self.waiting.len() == self.waiting.capacity() {
            self.waiting.reserve_exact(self.waiting.len() / 4 + 1);
        }
        let wrapped_key = (!wrapped_key.is_empty()).then(|| Box::new(wrapped_key.into()));
        self.waiting.insert(
            place.unwrap_or_else(|place| place),
            Waiting { stamp, message_id: message_id.into(), size, expires_at, wrapped_key },
        );
        self.bytes += size;
        self.next_expiry = Some(self.next_expiry.map_or(expires_at, |next| next.min(expires_at)));
    }

    /// The stamp of a message's copy.
    pub(super) fn find(&self, message_id: &str) -> Option<Timestamp> {
        self.waiting.iter().find(|copy| *copy.message_id == *message_id).map(|copy| copy.stamp)
    }

    /// The copies that are stamped after `since`, oldest first.
    pub(super) fn after(&self, since: Timestamp) -> impl Iterator<Item = (Timestamp, Mail)> {
        self.waiting.range(self.waiting.partition_point(|copy| copy.stamp <= since)..).map(|copy| {
            let (message_id, wrapped_key) =
                (copy.message_id.to_string(), copy.wrapped_key.as_ref().map(|key| key.to_string()));
            (
                copy.stamp,
                Mail {
                    message_id,
                    wrapped_key: wrapped_key.unwrap_or_default(),
                    size: copy.size,
                    expires_at: copy.expires_at,
                },
            )
        })
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        self.waiting.retain(|copy| copy.expires_at > now);
        self.bytes = self.waiting.iter().map(|copy| copy.size).sum();
        self.next_expiry = self.waiting.iter().map(|copy| copy.expires_at).min();
        self.shrink();
    }

    fn shrink(&mut self) {
        if self.waiting.len() <= self.waiting.capacity() / 2 {
            self.waiting.shrink_to(self.waiting.len() + self.waiting.len() / 4);
        }
        self.next_expiry.take_if(|_| self.waiting.is_empty());
    }
}
