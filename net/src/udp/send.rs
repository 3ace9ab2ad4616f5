//! Datagrams that wait to be sent together.
//!
//! A run of datagrams with one path and one size becomes a single message, which the kernel or the
//! network card cuts apart again (GSO). The run then passes through the network stack only once.

use std::os::fd::RawFd;

use super::Path;
use super::sys::{self, BATCH, Outgoing};

/// The kernel's limits on one message.
const MAX_SEGMENTS: usize = 64;
const MAX_MESSAGE_BYTES: usize = 65_507;
/// The queue is sent once it holds this much, so that it stays in the CPU's cache.
const QUEUE_BYTES: usize = 128 * 1024;

pub(super) struct SendQueue {
    bytes: Vec<u8>,
    messages: Vec<Outgoing>,
    is_ipv6: bool,
    can_segment: bool,
    pub(super) unsent: u64,
}

impl SendQueue {
    pub(super) fn new(is_ipv6: bool, can_segment: bool) -> Self {
        let bytes = Vec::with_capacity(QUEUE_BYTES + MAX_MESSAGE_BYTES);
        Self { bytes, messages: Vec::with_capacity(BATCH), is_ipv6, can_segment, unsent: 0 }
    }

    pub(super) fn push(&mut self, socket: RawFd, path: Path, parts: &[&[u8]]) {
        let size = parts.iter().map(|part| part.len()).sum();
        match self.messages.last_mut() {
            Some(last) if self.can_segment && continues(last, path, size) => last.bytes.end += size,
            _ => {
                if self.messages.len() == BATCH || self.bytes.len() >= QUEUE_BYTES {
                    self.flush(socket);
                }
                let start = self.bytes.len();
                self.messages.push(Outgoing { path, bytes: start..start + size, segment: size });
            }
        }
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
    }

    pub(super) fn flush(&mut self, socket: RawFd) {
        let mut next = 0;
        while let Some(message) = self.messages.get(next).cloned() {
            next += match sys::send(socket, self.is_ipv6, &self.bytes, &self.messages[next..]) {
                Ok(sent) => sent,
                Err(error) => {
                    // That is how a network card which cannot compute checksums refuses GSO.
                    self.can_segment &= error.raw_os_error() != Some(libc::EIO);
                    self.send_apart(socket, &message);
                    1
                }
            };
        }
        self.messages.clear();
        self.bytes.clear();
    }

    /// Tries a refused message's datagrams one at a time. GSO refuses those that need fragmenting.
    fn send_apart(&mut self, socket: RawFd, Outgoing { path, bytes, segment }: &Outgoing) {
        if bytes.len() == *segment {
            self.unsent += 1;
            return;
        }
        for start in bytes.clone().step_by(*segment) {
            let one =
                Outgoing { path: *path, bytes: start..bytes.end.min(start + segment), segment: *segment };
            self.unsent += u64::from(sys::send(socket, self.is_ipv6, &self.bytes, &[one]).is_err());
        }
    }
}

/// Whether a datagram can join `message`. Only the last of a run may be shorter than the others.
fn continues(message: &Outgoing, path: Path, size: usize) -> bool {
    let length = message.bytes.len();
    message.path == path
        && (1..=message.segment).contains(&size)
        && length.is_multiple_of(message.segment)
        && length < MAX_SEGMENTS * message.segment
        && length + size <= MAX_MESSAGE_BYTES
}
