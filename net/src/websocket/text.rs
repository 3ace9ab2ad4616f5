//! A text message, in a buffer that goes to a later one.

use std::mem::take;
use std::ops::Deref;

use bytes::Bytes;
use tungstenite::Utf8Bytes;

use crate::operation::{recycle, spare_buffer};

/// A longer message gets a buffer of its own.
const POOLED_BYTES: usize = 16 * 1024;

/// A whole message.
pub struct Text(Source);

enum Source {
    Unmasked(String),
    Gathered(Utf8Bytes),
}

impl Text {
    /// The text in a frame's `payload`, unless it is not UTF-8.
    pub(super) fn unmasked(payload: &[u8], mask: [u8; 4]) -> Option<Self> {
        let mut buffer = if payload.len() <= POOLED_BYTES { spare_buffer() } else { Vec::new() };
        buffer.extend_from_slice(payload);
        let (words, rest) = buffer.as_chunks_mut();
        words
            .iter_mut()
            .for_each(|word| *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes());
        rest.iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
        String::from_utf8(buffer).ok().map(Source::Unmasked).map(Self)
    }

    /// The text that tungstenite has gathered. Its buffer is taken over.
    pub(super) fn gathered(text: Utf8Bytes) -> Self {
        Self(Source::Gathered(text))
    }

    /// A copy to keep or to share.
    pub fn to_bytes(&self) -> Bytes {
        Bytes::copy_from_slice(self.as_bytes())
    }

    /// Gives its bytes up to a parser that overwrites them.
    pub fn parse_in_place<T>(mut self, parse: impl FnOnce(&mut [u8]) -> T) -> T {
        let mut buffer = self.take_buffer();
        let parsed = parse(&mut buffer);
        release(buffer);
        parsed
    }

    fn take_buffer(&mut self) -> Vec<u8> {
        match &mut self.0 {
            Source::Unmasked(text) => take(text).into_bytes(),
            Source::Gathered(text) => Bytes::from(take(text)).into(),
        }
    }
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        match &self.0 {
            Source::Unmasked(text) => text,
            Source::Gathered(text) => text,
        }
    }
}

impl Drop for Text {
    fn drop(&mut self) {
        if let Source::Unmasked(_) = self.0 {
            release(self.take_buffer());
        }
    }
}

fn release(buffer: Vec<u8>) {
    if (1..=2 * POOLED_BYTES).contains(&buffer.capacity()) {
        recycle(buffer);
    }
}
