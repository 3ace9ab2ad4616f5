//! Keeps a `seq` that a salvage may have lost from being used again.
//!
//! The salvage notes how many of a partition's records may be lost, and where. Each could have been a message in any
//! conversation that has no later one. So the next start skips that many in each.

use foldhash::HashMap;
use storage::{Batch, Cursor, Record, Rejected, Salvage, Uncertainty, Value};

use super::Rules;
use super::conversations::Conversations;
use crate::gateway::records::{
    Conversation, ConversationV2, KeyPackage, LastResort, LostMessages, Message, Salvaged,
};
use crate::gateway::wire::Id;
use crate::shard::{Cx, Key, key};

/// Leaves a note in each partition that may have lost records.
pub(crate) fn note_salvage(salvage: &mut Salvage) {
    // An earlier salvage's note may still be there.
    let key: [u8; 8] = rand::random();
    for partition in 0..=u8::MAX {
        if let Some(uncertainty) = salvage.uncertainty(partition) {
            salvage.put(partition, &key, &Salvaged(uncertainty));
        }
    }
}

/// The same for one partition of a cluster.
pub(crate) fn note_loss(batch: &mut Batch, cursor: &mut Cursor, uncertainty: Uncertainty) {
    batch.put(cursor, &rand::random::<[u8; 8]>(), &Salvaged(uncertainty), None);
}

/// What a record with bulk data is, for the operator.
pub(crate) fn describe(record: &Record<'_>) -> Option<String> {
    let mut key = Key(record.key);
    let id = key.text().ok()?;
    match record.tag {
        Message::TAG => Some(format!("message {} of the conversation {id:?}", key.number().ok()?)),
        KeyPackage::TAG | LastResort::TAG => Some(format!("a KeyPackage of the user {id:?}")),
        _ => None,
    }
}

/// What recovery has found of a salvage.
#[derive(Default)]
pub(super) struct SalvageNotes {
    notes: HashMap<Vec<u8>, Uncertainty>,
    /// For each conversation, the last record that shows where its log had got to.
    last_records: HashMap<Id, u64>,
}

impl SalvageNotes {
    pub(super) fn keep(&mut self, key: &[u8], note: Option<Salvaged>) {
        match note {
            Some(Salvaged(uncertainty)) => self.notes.insert(key.into(), uncertainty),
            None => self.notes.remove(key),
        };
    }

    /// Looks at each record of a conversation before it is applied, and makes up for the conversation's own if that is lost.
    pub(super) fn observe(
        &mut self,
        record: &Record<'_>,
        conversations: &mut Conversations,
        rules: &Rules,
    ) -> Result<(), Rejected> {
        if self.notes.is_empty() {
            return Ok(());
        }
        let id: Id = Key(record.key).id()?;
        let shows_end = match record.tag {
            Conversation::TAG => record.decode::<Conversation>()?.is_some_and(|made| made.earliest_seq == 1),
            ConversationV2::TAG => {
                record.decode::<ConversationV2>()?.is_some_and(|made| made.earliest_seq == 1)
            }
            tag => {
                if !conversations.by_id.contains_key(&id) {
                    let stand_in = ConversationV2 { earliest_seq: 1, ..ConversationV2::default() };
                    conversations.keep(id.clone(), &stand_in, record.partition, rules);
                }
                matches!(tag, Message::TAG | LostMessages::TAG)
            }
        };
        let last = self.last_records.entry(id).or_default();
        *last = if shows_end { record.seq.max(*last) } else { *last };
        Ok(())
    }

    pub(super) fn start(self, conversations: &mut Conversations, cx: &mut Cx<'_>) {
        for (id, last) in self.last_records.iter().filter(|_| !self.notes.is_empty()) {
            let Some(conversation) = conversations.live(id) else { continue };
            conversation.save(id, cx);
            if let lost @ 1.. = self.notes.values().map(|uncertainty| uncertainty.after(*last)).sum::<u64>() {
                let next_seq = conversation.history.next_seq() + lost;
                conversation.history.skip_to(next_seq);
                cx.put(&key(&[id], None), &LostMessages(next_seq));
            }
        }
        self.notes.keys().for_each(|key| cx.delete::<Salvaged>(key));
    }
}
