//! Carries packets to a core from the others, with no lock and no allocation.

use std::io;

use crossbeam_queue::ArrayQueue;

use crate::{Bell, Doorbell};

/// The packets that may wait for one core. More are dropped, as a router would.
const LENGTH: usize = 1024;
/// The receiving core handles this many, and then its sockets have a turn.
const PACKETS_PER_TURN: usize = 256;

struct Slot<H, const MAX: usize> {
    header: H,
    length: usize,
    payload: [u8; MAX],
}

/// One core's queue of packets, each a header and a payload of at most `MAX` bytes.
pub struct PacketQueue<H, const MAX: usize> {
    slots: ArrayQueue<Slot<H, MAX>>,
    bell: Bell,
}

impl<H, const MAX: usize> PacketQueue<H, MAX> {
    /// A queue for each of `cores`.
    pub fn for_each_of(cores: usize) -> io::Result<Vec<Self>> {
        // A single core has nobody to hear from.
        let length = if cores == 1 { 1 } else { LENGTH };
        (0..cores).map(|_| Ok(Self { slots: ArrayQueue::new(length), bell: Bell::new()? })).collect()
    }

    /// Adds a packet and wakes the core. `false` means that it was too long, or that the queue is full.
    pub fn push(&self, header: H, payload: &[u8]) -> bool {
        let mut slot = Slot { header, length: payload.len(), payload: [0; MAX] };
        let Some(room) = slot.payload.get_mut(..payload.len()) else { return false };
        room.copy_from_slice(payload);
        let is_queued = self.slots.push(slot).is_ok();
        self.bell.ring();
        is_queued
    }

    /// Makes the calling core the receiver.
    pub fn listen(&self) -> io::Result<PacketReceiver<'_, H, MAX>> {
        Ok(PacketReceiver { queue: self, doorbell: self.bell.listen()? })
    }
}

/// The receiving end of a [`PacketQueue`].
pub struct PacketReceiver<'q, H, const MAX: usize> {
    queue: &'q PacketQueue<H, MAX>,
    doorbell: Doorbell,
}

impl<H, const MAX: usize> PacketReceiver<'_, H, MAX> {
    /// Waits until there may be packets. The future must be run to its end.
    pub async fn wait(&mut self) {
        self.doorbell.wait().await;
    }

    /// Hands a bounded number of packets to `handle`. If more are left, the next wait is short.
    pub fn drain(&self, mut handle: impl FnMut(H, &[u8])) {
        for _ in 0..PACKETS_PER_TURN {
            let Some(slot) = self.queue.slots.pop() else { return };
            handle(slot.header, &slot.payload[..slot.length]);
        }
        self.queue.bell.ring();
    }
}
