//! Messages that the first release stored, which are served as they are until they expire. No new one is made.

use foldhash::HashMap;
use storage::Bulk;

use super::Rules;
use crate::mailbox::records::{Ciphertext, FirstSend, Message, Origin, Release, Usage};
use crate::shard::{Cx, Share, Timers, key};
use crate::time::Timestamp;

struct Entry {
    message: Message,
    payload: Option<(Bulk, Share)>,
}

impl Entry {
    /// When the payload is due to be dropped or, after that, when the message is forgotten and its id is
    /// free again.
    fn due(&self, rules: &Rules) -> Timestamp {
        let Message { expires_at, receipt, .. } = &self.message;
        if self.payload.is_some() {
            *expires_at
        } else {
            (receipt.relay_sent_at_ms + rules.settings.message_ttl_secs).max(*expires_at)
        }
    }
}

#[derive(Default)]
pub(super) struct FirstReleaseMessages {
    by_id: HashMap<String, Entry>,
    timers: Timers<String>,
}

impl FirstReleaseMessages {
    pub(super) fn count(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn keep(&mut self, id: &str, message: Option<Message>, rules: &Rules) {
        let old = self.by_id.remove(id);
        let was_due = old.as_ref().map(|old| old.due(rules));
        let new = message.map(|message| Entry { message, payload: old.and_then(|old| old.payload) });
        self.timers.shift(was_due, new.as_ref().map(|new| new.due(rules)), id.into());
        self.by_id.extend(new.map(|new| (id.into(), new)));
    }

    pub(super) fn keep_payload(&mut self, id: &str, payload: Option<Bulk>, rules: &Rules) -> Option<()> {
        let entry = self.by_id.get_mut(id)?;
        let was_due = entry.due(rules);
        entry.payload = payload.map(|bulk| (bulk, rules.payload_bytes.insist(bulk.size())));
        self.timers.shift(Some(was_due), Some(entry.due(rules)), id.into());
        Some(())
    }

    fn drop_payload(&mut self, id: &str, rules: &Rules, cx: &mut Cx<'_>) {
        let Message { origin, size, .. } = &self.by_id[id].message;
        cx.delete::<Ciphertext>(&key(&[id], None));
        cx.follow_up(
            cx.place(origin.sender_did.as_bytes()),
            &Usage { did: origin.sender_did.clone(), bytes: -(*size as i64), recipients: Vec::new() },
        );
        self.keep_payload(id, None, rules);
    }

    /// Notes that a device's copy is gone. The payload is dropped with the last copy.
    pub(super) fn release(
        &mut self,
        Release { message_id, device_id }: &Release,
        rules: &Rules,
        cx: &mut Cx<'_>,
    ) {
        let Some(Entry { message, payload: Some(_) }) = self.by_id.get_mut(message_id) else { return };
        message.holders.retain(|holder| holder != device_id);
        cx.put(&key(&[message_id], None), message);
        if message.holders.is_empty() {
            self.drop_payload(message_id, rules, cx);
        }
    }

    pub(super) fn first_send(&self, id: &str) -> Option<FirstSend> {
        self.by_id
            .get(id)
            .map(|Entry { message, .. }| FirstSend { hash: message.hash, receipt: message.receipt.clone() })
    }

    pub(super) fn locate(&self, id: &str, device_id: &String) -> Option<(Option<Origin>, Bulk)> {
        let entry = self.by_id.get(id).filter(|entry| entry.message.holders.contains(device_id))?;
        Some((Some(entry.message.origin.clone()), entry.payload.as_ref()?.0))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Message> {
        self.by_id.values().map(|entry| &entry.message)
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.timers.next()
    }

    pub(super) fn expire(&mut self, rules: &Rules, cx: &mut Cx<'_>) {
        for id in self.timers.take_due(cx.trusted_now) {
            if self.by_id[&id].payload.is_some() {
                self.drop_payload(&id, rules, cx);
            }
            if self.by_id[&id].due(rules) <= cx.trusted_now {
                cx.delete::<Message>(&key(&[&id], None));
                self.keep(&id, None, rules);
            }
        }
    }
}
