//! One batch of received datagrams.

use std::os::fd::RawFd;

use super::Path;
use super::sys::{self, BATCH, Incoming};

/// With GRO one message holds up to 64 KiB of datagrams. The extra keeps the buffers from all
/// starting in the same sets of the CPU's cache. Pages that are never written take no memory.
const MESSAGE_BYTES: usize = 65_536 + 1344;

/// The datagrams that one system call gave.
pub struct Received {
    buffer: Vec<u8>,
    messages: Vec<Incoming>,
}

impl Received {
    pub(super) fn new() -> Self {
        Self { buffer: vec![0; BATCH * MESSAGE_BYTES], messages: Vec::with_capacity(BATCH) }
    }

    /// Replaces the batch with what is waiting, and says whether anything was.
    pub(super) fn fill(&mut self, socket: RawFd) -> bool {
        self.messages.clear();
        sys::receive(socket, self.buffer.chunks_exact_mut(MESSAGE_BYTES), &mut self.messages);
        !self.messages.is_empty()
    }

    /// Whether more may be waiting.
    pub(super) fn is_full(&self) -> bool {
        self.messages.len() == BATCH
    }

    pub(super) fn count(&self) -> usize {
        self.messages.iter().map(|message| message.length.div_ceil(message.segment).max(1)).sum()
    }

    /// Each datagram, in the order of arrival. Empty ones are left out.
    pub fn iter(&self) -> impl Iterator<Item = (Path, &[u8])> {
        self.messages.iter().zip(self.buffer.chunks_exact(MESSAGE_BYTES)).flat_map(|(message, bytes)| {
            bytes[..message.length].chunks(message.segment).map(|datagram| (message.path, datagram))
        })
    }
}
