//! Writes JSON.

use std::cell::Cell;
use std::io::{self, Write};

use serde::{Serialize, Serializer};
use serde_json::ser::Formatter;
use simd_json::BorrowedValue;
use simd_json::prelude::Writable;

/// The most room that a thread keeps for rendering.
const MAX_SCRATCH_BYTES: usize = 16 * 1024;

thread_local! {
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Serialises a reply. A short one is written in a buffer that is in the CPU's cache, and allocated once its length is known.
pub(crate) fn render(value: &impl Serialize) -> Vec<u8> {
    let mut scratch = SCRATCH.take();
    render_into(&mut scratch, value);
    if scratch.capacity() > MAX_SCRATCH_BYTES {
        return scratch;
    }
    let bytes = scratch.clone();
    scratch.clear();
    SCRATCH.set(scratch);
    bytes
}

pub(crate) fn render_into(bytes: &mut Vec<u8>, value: &impl Serialize) {
    render_with(WithLongText, bytes, value);
}

/// As [`render_into`], for a value that has [`Verbatim`] parts, and no [`Long`] ones.
pub(crate) fn assemble_into(bytes: &mut Vec<u8>, value: &impl Serialize) {
    render_with(WithVerbatim, bytes, value);
}

/// Writes one object with the fields of the rendered `object`, and then those of `more`. Each must have some.
pub(crate) fn extend_into(bytes: &mut Vec<u8>, object: &[u8], more: &impl Serialize) {
    bytes.extend_from_slice(object.strip_suffix(b"}").expect("it is an object"));
    let joint = bytes.len();
    render_into(bytes, more);
    bytes[joint] = b',';
}

fn render_with(formatter: impl Formatter, bytes: &mut Vec<u8>, value: &impl Serialize) {
    let mut serializer = serde_json::Serializer::with_formatter(bytes, formatter);
    value.serialize(&mut serializer).expect("replies have only string keys");
}

/// A long string, such as a token or a payload. serde_json looks for what to escape a byte at a
/// time, so simd-json writes this instead. Only [`render`] can serialise it.
pub(crate) struct Long<T>(pub(crate) T);

impl<T: AsRef<str>> Serialize for Long<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0.as_ref().as_bytes())
    }
}

/// JSON that is known to be valid, to be put in another value as it is. Only [`assemble_into`] can serialise it.
pub(crate) struct Verbatim<'a>(pub(crate) &'a [u8]);

impl Serialize for Verbatim<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

struct WithVerbatim;

impl Formatter for WithVerbatim {
    fn write_byte_array<W: Write + ?Sized>(&mut self, writer: &mut W, json: &[u8]) -> io::Result<()> {
        writer.write_all(json)
    }
}

struct WithLongText;

impl Formatter for WithLongText {
    fn write_byte_array<W: Write + ?Sized>(&mut self, mut writer: &mut W, text: &[u8]) -> io::Result<()> {
        BorrowedValue::from(str::from_utf8(text).map_err(io::Error::other)?).write(&mut writer)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn nothing_of_one_reply_is_left_for_the_next() {
        for length in [10, 0, MAX_SCRATCH_BYTES / 2, 1, MAX_SCRATCH_BYTES, 2] {
            let text = "x".repeat(length);
            assert_eq!(render(&text), format!("\"{text}\"").as_bytes());
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn long_text_is_spelled_like_any_other(text in r#"([a-z]{0,70}[\x00-\x1f"\\\x7f\PC]){0,6}"#) {
            prop_assert_eq!(render(&[Long(&text)]), serde_json::to_vec(&[&text]).unwrap());
        }
    }
}
