//! Reads a text file however an editor saved it.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

/// Reads UTF-8, or UTF-16 with a byte-order mark. Line ends become `\n`.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let read = || decode(&std::fs::read(path)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| odd.is_empty()).context("it is not valid UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).map(str::to_owned).map_err(|error| {
            let line = rest[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
            anyhow!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    ensure!(
        !text.contains('\0'),
        "it looks like UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8"
    );
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_encodings_are_read_and_others_are_named() {
        let text = "\u{feff}a = \"é\"\r\nb = 1\r\n";
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(decode(&bytes).unwrap(), "a = \"é\"\nb = 1\n");
        }
        assert!(decode(b"a\0=\x001\0").unwrap_err().to_string().contains("UTF-16"));
        assert!(decode(b"a = 1\nb = \"\xe9\"").unwrap_err().to_string().contains("line 2"));
    }
}
