//! A text message, in a buffer that goes to a later one.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;

use crate::operation::{recycle, spare_buffer};

/// A longer message gets a buffer of its own.
const POOLED_BYTES: usize = 16 * 1024;

/// A whole message. It was UTF-8 when it came, and may be changed in place.
pub struct Text(Vec<u8>);

impl Text {
    pub(super) fn copied(bytes: &[u8]) -> Self {
        let mut buffer = if bytes.len() <= POOLED_BYTES { spare_buffer() } else { Vec::new() };
        buffer.extend_from_slice(bytes);
        Self(buffer)
    }

    /// A copy to keep or to share.
    pub fn to_bytes(&self) -> Bytes {
        Bytes::copy_from_slice(self)
    }
}

impl From<Bytes> for Text {
    fn from(bytes: Bytes) -> Self {
        Self(bytes.into())
    }
}

impl Deref for Text {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Text {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for Text {
    fn drop(&mut self) {
        if self.0.capacity() <= 2 * POOLED_BYTES {
            recycle(std::mem::take(&mut self.0));
        }
    }
}
