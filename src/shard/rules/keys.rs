//! Record keys that are made of several ids.

use smallvec::SmallVec;
use storage::Rejected;

/// A key: ids, each after its length, and then perhaps a number. Those that share ids sort by number.
pub(crate) fn key(ids: &[&str], number: Option<u64>) -> SmallVec<[u8; 128]> {
    let mut key = SmallVec::new();
    for id in ids {
        key.extend_from_slice(&(id.len() as u16).to_be_bytes());
        key.extend_from_slice(id.as_bytes());
    }
    number.into_iter().for_each(|number| key.extend_from_slice(&number.to_be_bytes()));
    key
}

/// Takes a [`key`] apart.
pub(crate) struct Key<'a>(pub(crate) &'a [u8]);

impl<'a> Key<'a> {
    pub(crate) fn text(&mut self) -> Result<&'a str, Rejected> {
        let length =
            self.0.split_off(..2).map(|length| usize::from(u16::from_be_bytes([length[0], length[1]])));
        length.and_then(|length| str::from_utf8(self.0.split_off(..length)?).ok()).ok_or(Rejected::Malformed)
    }

    pub(crate) fn id<T: From<&'a str>>(&mut self) -> Result<T, Rejected> {
        self.text().map(T::from)
    }

    pub(crate) fn number(self) -> Result<u64, Rejected> {
        self.0.try_into().map(u64::from_be_bytes).map_err(|_| Rejected::Malformed)
    }
}
