//! The partitions' state: rebuilt on one thread, then split among the cores.

use storage::{Cursor, Record, Rejected};

use super::rules::{Catalogue, FollowUpState, Listeners, Machine, Partition, Protocol};
use crate::time::Now;

/// One protocol in one partition.
pub(super) struct Slot {
    pub(super) protocol: Protocol,
    pub(super) machine: Box<dyn Machine>,
    pub(super) catalogue: Catalogue,
    pub(super) listeners: Listeners,
    pub(super) follow_ups: FollowUpState,
    /// The last batch that has a record from this slot. Each protocol waits for its own records alone,
    /// so signaling never waits for the disk.
    pub(super) last_batch: u64,
    /// The [`Now::offset`] that the machine's time-outs go by.
    pub(super) clock_offset: i64,
}

/// One partition.
pub(crate) struct PartitionState {
    pub(super) cursor: Cursor,
    slots: [Option<Slot>; Protocol::COUNT],
}

/// Some or all of the partitions.
pub(crate) struct Partitions(Vec<Option<Box<PartitionState>>>);

impl Partitions {
    /// Every partition, with no protocol in it.
    pub(crate) fn new() -> Self {
        Self::blank(|_| true)
    }

    /// The partitions that are `wanted`, with no protocol in them.
    pub(crate) fn blank(wanted: impl Fn(Partition) -> bool) -> Self {
        let empty = |Partition(number)| {
            Box::new(PartitionState { cursor: Cursor::new(number), slots: Default::default() })
        };
        Self(Partition::all().map(|partition| wanted(partition).then(|| empty(partition))).collect())
    }

    /// Gives each partition a machine of one protocol.
    pub(crate) fn host<M: Machine>(&mut self, mut machine: impl FnMut() -> M) {
        let protocol = M::protocol();
        for state in self.0.iter_mut().flatten() {
            let (machine, listeners) = (Box::new(machine()), Listeners::default());
            state.slots[protocol as usize] = Some(Slot {
                protocol,
                machine,
                catalogue: M::catalogue(),
                listeners,
                follow_ups: FollowUpState::default(),
                last_batch: 0,
                clock_offset: Now::read().offset(),
            });
        }
    }

    /// Applies a record during recovery. Those of a protocol that is turned off stay on disk.
    pub(crate) fn restore(&mut self, record: Record<'_>) -> Result<(), Rejected> {
        let is_follow_up = record.tag.protocol == Protocol::Shard as u8;
        let protocol =
            if is_follow_up { *record.key.first().ok_or(Rejected::Malformed)? } else { record.tag.protocol };
        let state = self.state(Partition(record.partition));
        match state.slots.get_mut(usize::from(protocol)).ok_or(Rejected::Unknown)? {
            Some(slot) if is_follow_up => slot.follow_ups.restore(&record),
            Some(slot) => slot.machine.restore(&record),
            None => Ok(()),
        }
    }

    /// How many commands each protocol has, by its number.
    pub(crate) fn command_counts(&mut self, partition: Partition) -> Vec<u8> {
        let count = |slot: &Option<Slot>| slot.as_ref().map_or(0, |slot| slot.catalogue.len() as u8);
        self.state(partition).slots.iter().map(count).collect()
    }

    /// Ends recovery, and splits the partitions among `cores`.
    pub(crate) fn split(self, cursors: Vec<Cursor>, cores: usize) -> Vec<Self> {
        let mut parts: Vec<_> = (0..cores).map(|_| Self::blank(|_| false)).collect();
        for ((partition, mut state), cursor) in
            Partition::all().zip(self.0.into_iter().flatten()).zip(cursors)
        {
            state.cursor = cursor;
            parts[partition.core(cores)].0[usize::from(partition.0)] = Some(state);
        }
        parts
    }

    pub(super) fn into_states(self) -> impl Iterator<Item = (Partition, Box<PartitionState>)> {
        Partition::all().zip(self.0).filter_map(|(partition, state)| Some((partition, state?)))
    }

    /// Ends the recovery of one partition, whose last record was `seq`.
    pub(crate) fn finish(mut self, partition: Partition, seq: u64) -> Box<PartitionState> {
        self.state(partition).cursor = Cursor::after(partition.0, seq);
        self.replace(partition, None).expect("`state` has found it")
    }

    pub(super) fn replace(
        &mut self,
        partition: Partition,
        state: Option<Box<PartitionState>>,
    ) -> Option<Box<PartitionState>> {
        std::mem::replace(&mut self.0[usize::from(partition.0)], state)
    }

    fn state(&mut self, partition: Partition) -> &mut PartitionState {
        self.0[usize::from(partition.0)].as_mut().expect("work is sent to the partition's own core")
    }

    pub(super) fn slot(&mut self, partition: Partition, protocol: Protocol) -> (&mut Slot, &mut Cursor) {
        let PartitionState { cursor, slots } = self.state(partition);
        (slots[protocol as usize].as_mut().expect("a protocol that is turned off has no routes"), cursor)
    }

    /// The slot of the protocol with this number, unless it is turned off or the partition has left.
    pub(super) fn hosted(&mut self, partition: Partition, protocol: u8) -> Option<&mut Slot> {
        self.0[usize::from(partition.0)].as_mut()?.slots.get_mut(usize::from(protocol))?.as_mut()
    }

    pub(super) fn protocols(&self, partition: Partition) -> Vec<Protocol> {
        let slots = self.0[usize::from(partition.0)].iter().flat_map(|state| state.slots.iter().flatten());
        slots.map(|slot| slot.protocol).collect()
    }

    pub(super) fn listeners(&mut self) -> impl Iterator<Item = &mut Listeners> {
        self.0
            .iter_mut()
            .flatten()
            .flat_map(|state| state.slots.iter_mut().flatten())
            .map(|slot| &mut slot.listeners)
    }

    pub(super) fn machines(&self) -> impl Iterator<Item = &dyn Machine> {
        self.0.iter().flatten().flat_map(|state| state.slots.iter().flatten()).map(|slot| &*slot.machine)
    }

    /// The slots that `wanted` picks.
    pub(super) fn select(&self, wanted: impl Fn(&Slot) -> bool) -> Vec<(Partition, Protocol)> {
        let states =
            Partition::all().zip(&self.0).filter_map(|(partition, state)| Some((partition, state.as_ref()?)));
        let slots = states
            .flat_map(|(partition, state)| state.slots.iter().flatten().map(move |slot| (partition, slot)));
        slots.filter(|(_, slot)| wanted(slot)).map(|(partition, slot)| (partition, slot.protocol)).collect()
    }
}
