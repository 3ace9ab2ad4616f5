//! Cuts a TCP or TLS stream into packets.

use super::wire::{MAX_PACKET, Malformed, frame_length};

/// What has been read of a stream, and not yet handled.
#[derive(Default)]
pub(super) struct Deframer {
    /// Whoever fills the buffer keeps it within [`Deframer::LIMIT`].
    pub(super) buffer: Vec<u8>,
    /// What is still to come of a packet that is too long to keep.
    skipping: usize,
}

impl Deframer {
    pub(super) const LIMIT: usize = 4 * MAX_PACKET;

    /// Hands over each whole packet, or `None` for one that is too long.
    pub(super) fn drain(
        &mut self,
        mut handle: impl FnMut(Option<&[u8]>) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        let mut rest = &self.buffer[..];
        loop {
            let skipped = self.skipping.min(rest.len());
            (rest, self.skipping) = (&rest[skipped..], self.skipping - skipped);
            self.skipping = match frame_length(rest)? {
                Some(length) if length > MAX_PACKET => handle(None).map(|()| length)?,
                Some(length) if length <= rest.len() => handle(Some(&rest[..length])).map(|()| length)?,
                _ => break,
            };
        }
        self.buffer.drain(..self.buffer.len() - rest.len());
        Ok(())
    }
}
