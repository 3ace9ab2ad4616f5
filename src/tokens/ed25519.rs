//! Verifies the signatures of agents and devices, who sign every request.

use std::cell::RefCell;

use ed25519_dalek::{Signature, VerifyingKey};
use quick_cache::unsync::Cache;

/// The cache takes about 4 MB on each core. Decompressing a key is a twelfth of a verification.
const CACHED_KEYS: usize = 16_384;

thread_local! {
    static DECOMPRESSED: RefCell<Cache<[u8; 32], VerifyingKey>> = RefCell::new(Cache::new(CACHED_KEYS));
}

/// Whether `key` signed `message`. A weak key, for which anyone could sign, has signed nothing.
pub(crate) fn verifies(key: &[u8; 32], message: &[u8], signature: &Signature) -> bool {
    DECOMPRESSED.with_borrow_mut(|keys| {
        let cached = keys.get(key).copied();
        let Some(decompressed) = cached.or_else(|| VerifyingKey::from_bytes(key).ok()) else { return false };
        if cached.is_none() {
            keys.insert(*key, decompressed);
        }
        decompressed.verify_strict(message, signature).is_ok()
    })
}
