//! Bytes as text: base64 and hex.

use base64_simd::{AsOut, STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD};

/// Declares an id of 32 bytes. `$parse` reads its text, and `$serialize` writes it.
macro_rules! fixed_id {
    ($(#[$meta:meta])* struct $name:ident($(#[$field:meta])* [u8; 32]), $parse:ident, $serialize:ident) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
        pub(crate) struct $name($(#[$field])* pub(crate) [u8; 32]);

        impl std::str::FromStr for $name {
            type Err = ();

            fn from_str(text: &str) -> Result<Self, ()> {
                $crate::encoding::$parse(text).map(Self).ok_or(())
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str($crate::encoding::$serialize(&self.0, &mut [0; 64]))
            }
        }
    };
}
pub(crate) use fixed_id;

/// Writes up to 48 bytes as unpadded base64url, with no allocation.
pub(crate) fn base64url_in<'a>(bytes: &[u8], buffer: &'a mut [u8; 64]) -> &'a str {
    URL_SAFE_NO_PAD.encode_as_str(bytes, buffer.as_mut_slice().as_out())
}

/// Writes lower-case hex, with no allocation.
pub(crate) fn hex_in<'a>(bytes: &[u8; 32], buffer: &'a mut [u8; 64]) -> &'a str {
    hex::encode_to_slice(bytes, buffer).expect("a byte has two digits");
    str::from_utf8(buffer).expect("digits are ASCII")
}

/// Unpadded base64url.
pub(crate) fn base64url(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode_to_string(bytes)
}

/// Reads the one spelling that [`base64url`] gives of `N` bytes.
pub(crate) fn from_base64url<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    (text.len() == URL_SAFE_NO_PAD.encoded_length(N)).then_some(())?;
    URL_SAFE_NO_PAD.decode(text.as_bytes(), bytes.as_mut_slice().as_out()).ok()?;
    Some(bytes)
}

/// Reads base64 of either alphabet, padded or not.
pub(crate) fn from_any_base64<const N: usize>(text: &str) -> Option<[u8; N]> {
    let decoded = [STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD]
        .iter()
        .find_map(|kind| kind.decode_to_vec(text).ok());
    decoded?.try_into().ok()
}

/// Reads hex of either case.
pub(crate) fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes).ok().map(|()| bytes)
}

/// Stands for a longer id, in tables that hold many.
pub(crate) fn fingerprint(text: &str) -> [u8; 16] {
    blake3::hash(text.as_bytes()).as_bytes().as_chunks().0[0]
}
