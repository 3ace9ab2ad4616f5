//! What goes over one link. NATS keeps order but may lose messages.
//!
//! Frames that are ready together go together, cut into packets that NATS will take. Packets are
//! numbered, and one goes at least every second, so both ends soon know of a loss.

use std::time::Duration;

use bytes::Bytes;
use rkyv::{Archive, Deserialize, Serialize};

use super::Address;
use crate::cluster::nats::MESSAGE_BYTES;
use crate::shard::Wire;

/// Nodes of different releases read it, so it never changes.
#[derive(Archive, Serialize, Deserialize)]
pub(in crate::cluster) struct Packet {
    pub(super) from: Address,
    /// The revision of the last roster that the sender wrote.
    pub(super) revision: u64,
    number: u64,
    /// How many losses the sender has seen in the other direction.
    losses: u64,
    /// The sender's clock, and the receiver's in the last packet that the sender has had.
    sent_at: Duration,
    echo: Duration,
    /// Where `bytes` start in the packed frames, and the total length of the packed frames.
    offset: u64,
    length: u64,
    bytes: Bytes,
}

/// Both directions between this thread and one other.
pub(in crate::cluster) struct Link<F> {
    pub(in crate::cluster) outgoing: Vec<F>,
    /// A packet is to go even if there are no frames.
    pub(in crate::cluster) is_beat_due: bool,
    /// Nothing more is echoed, since this node may be about to evict the other.
    pub(in crate::cluster) is_muted: bool,
    /// The last revision that the other end is known to have.
    pub(in crate::cluster) revision: u64,
    /// When the last packet came, or the link was made.
    pub(in crate::cluster) heard_at: Duration,
    /// The other end has had a packet that was sent at this time.
    pub(in crate::cluster) echoed: Duration,
    to_echo: Duration,
    sent: u64,
    received: u64,
    partial: Vec<u8>,
    losses: u64,
    their_losses: u64,
}

/// What a packet brought.
pub(in crate::cluster) struct Arrival<F> {
    /// Something was lost before these frames, in one direction or the other.
    pub(in crate::cluster) follows_loss: bool,
    pub(in crate::cluster) frames: Vec<F>,
}

impl<F> Link<F>
where
    Vec<F>: Wire,
{
    pub(in crate::cluster) fn new(now: Duration) -> Self {
        let (outgoing, is_beat_due, is_muted, revision, echoed, to_echo) = Default::default();
        let (sent, received, partial, losses, their_losses) = Default::default();
        Self {
            outgoing,
            is_beat_due,
            is_muted,
            revision,
            heard_at: now,
            echoed,
            to_echo,
            sent,
            received,
            partial,
            losses,
            their_losses,
        }
    }

    /// Takes all that is to be sent.
    pub(in crate::cluster) fn packets(&mut self, from: Address, revision: u64, now: Duration) -> Vec<Packet> {
        if !std::mem::take(&mut self.is_beat_due) && self.outgoing.is_empty() {
            return Vec::new();
        }
        let packed = std::mem::take(&mut self.outgoing).pack();
        let packet = |offset: usize| {
            self.sent += 1;
            Packet {
                from,
                revision,
                number: self.sent,
                losses: self.losses,
                sent_at: now,
                echo: self.to_echo,
                offset: offset as u64,
                length: packed.len() as u64,
                bytes: packed.slice(offset..packed.len().min(offset + MESSAGE_BYTES)),
            }
        };
        (0..packed.len()).step_by(MESSAGE_BYTES).map(packet).collect()
    }

    pub(in crate::cluster) fn receive(&mut self, packet: Packet, now: Duration) -> Arrival<F> {
        // A packet can be overtaken when either node moves to another NATS server. It has been counted
        // as lost.
        if packet.number <= self.received {
            return Arrival { follows_loss: false, frames: Vec::new() };
        }
        (self.revision, self.heard_at, self.echoed) = (packet.revision, now, packet.echo);
        self.to_echo = if self.is_muted { self.to_echo } else { packet.sent_at };
        let is_next = std::mem::replace(&mut self.received, packet.number) + 1 == packet.number;
        if !is_next {
            self.losses += 1;
            self.partial = Vec::new();
        }
        let follows_loss =
            (std::mem::replace(&mut self.their_losses, packet.losses) != packet.losses) || !is_next;
        if packet.offset == self.partial.len() as u64 {
            self.partial.extend_from_slice(&packet.bytes);
        }
        let whole = (self.partial.len() as u64 == packet.length).then(|| std::mem::take(&mut self.partial));
        Arrival { follows_loss, frames: whole.and_then(|whole| Wire::unpack(&whole)).unwrap_or_default() }
    }
}
