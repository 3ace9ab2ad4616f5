//! The installation's secret keys: their file, their rotation, and the form that cores use.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};

use super::paseto::{Context, LocalKey, SigningKey};
use crate::shard::Placement;
use crate::time::Timestamp;

const FORMAT: u32 = 2;
/// A running server goes on using a key until it notices the rotation, about a second later.
const NOTICE: Duration = Duration::from_secs(60);
/// No token may live longer.
pub(crate) const MAX_TOKEN_SECS: u32 = 30 * 24 * 3600;
/// Rotation forgets keys that were retired longer ago than any token can live.
const KEPT_AFTER_RETIREMENT: Duration = Duration::from_secs(31 * 24 * 3600);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Entry {
    #[serde(with = "hex")]
    secret: [u8; 32],
    /// Unix seconds.
    retired_at: Option<u64>,
}

impl Entry {
    fn generate() -> Self {
        Self { secret: rand::random(), retired_at: None }
    }

    fn retired(&self) -> Timestamp {
        self.retired_at.map_or(Timestamp::NEVER, |secs| Timestamp::from_secs(secs) + NOTICE)
    }
}

/// The contents of `keys.json`. In each list the current key comes first.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct KeyFile {
    /// Decides which partition holds what, so it never changes.
    #[serde(with = "hex")]
    placement: [u8; 32],
    signing: Vec<Entry>,
    tokens: Vec<Entry>,
    /// Each backup, restore and salvage draws a new one.
    epoch: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Stored<K> {
    format: u32,
    #[serde(flatten)]
    keys: K,
    /// Format 1 has none.
    checksum: Option<String>,
}

impl KeyFile {
    pub(crate) fn generate() -> Self {
        Self {
            placement: rand::random(),
            signing: vec![Entry::generate()],
            tokens: vec![Entry::generate()],
            epoch: None,
        }
    }

    /// Errors never quote the text, which is secret.
    pub(crate) fn parse(text: &[u8]) -> anyhow::Result<Self> {
        Self::parse_stored(text).map(|stored| stored.keys)
    }

    pub(crate) fn lacks_checksum(text: &[u8]) -> bool {
        Self::parse_stored(text).is_ok_and(|stored| stored.checksum.is_none())
    }

    fn parse_stored(text: &[u8]) -> anyhow::Result<Stored<Self>> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        if let Ok(Versioned { format }) = serde_json::from_slice(text) {
            ensure!(
                format <= FORMAT,
                "it has format {format}. Run the release that wrote it, or a later one"
            );
        }
        let is_whole = |Stored { format, keys, checksum }: &Stored<Self>| {
            *format > 0
                && !keys.signing.is_empty()
                && !keys.tokens.is_empty()
                && *checksum == (*format != 1).then(|| keys.checksum())
        };
        match serde_json::from_slice(text) {
            Ok(stored) if is_whole(&stored) => Ok(stored),
            _ => bail!("it is damaged. Put it back from a backup: new keys could not open this data"),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let stored = Stored { format: FORMAT, keys: self, checksum: Some(self.checksum()) };
        serde_json::to_vec_pretty(&stored).expect("it has only string keys")
    }

    /// It is of the values, so that the file's spacing does not matter.
    fn checksum(&self) -> String {
        hex::encode(
            &blake3::hash(&serde_json::to_vec(self).expect("it has only string keys")).as_bytes()[..16],
        )
    }

    /// The keys of a copy of the data, which lacks whatever the original goes on to store.
    pub(crate) fn in_new_epoch(self) -> Self {
        Self { epoch: Some(hex::encode(rand::random::<[u8; 8]>())), ..self }
    }

    /// The installation's id. It is not secret, and rotation does not change it.
    pub(crate) fn installation_id(&self) -> String {
        hex::encode(&blake3::derive_key("switchboard installation id", &self.placement)[..16])
    }

    pub(crate) fn is_same_installation(&self, other: &Self) -> bool {
        self.placement == other.placement
    }

    /// Whether these keys result from rotating `other`.
    pub(crate) fn succeeds(&self, other: &Self) -> bool {
        self.signing[1..].iter().any(|key| key.secret == other.signing[0].secret)
    }

    /// Retires the signing key and the token key, and makes new ones.
    pub(crate) fn rotate(&mut self, now: Timestamp) {
        for keys in [&mut self.signing, &mut self.tokens] {
            keys.retain(|key| key.retired() + KEPT_AFTER_RETIREMENT > now);
            keys.iter_mut().for_each(|key| key.retired_at = key.retired_at.or(Some(now.secs())));
            keys.insert(0, Entry::generate());
        }
    }
}

/// The keys, ready for use. Each comes with the time after which nothing new was made with it.
pub(crate) struct Keyring {
    pub(crate) placement: Placement,
    /// Tells this store from any copy of it.
    pub(crate) epoch: String,
    /// The store is such a copy.
    pub(crate) is_restored: bool,
    signing: Vec<(SigningKey, Timestamp)>,
    tokens: Vec<(LocalKey, Timestamp)>,
}

/// The current keyring, which every core reads.
pub(crate) type Keys = Arc<ArcSwap<Keyring>>;

impl From<&KeyFile> for Keyring {
    fn from(file: &KeyFile) -> Self {
        Self {
            placement: Placement(file.placement),
            epoch: file.epoch.clone().unwrap_or_else(|| file.installation_id()[..16].into()),
            is_restored: file.epoch.is_some(),
            signing: file
                .signing
                .iter()
                .map(|key| (SigningKey::from_seed(&key.secret), key.retired()))
                .collect(),
            tokens: file.tokens.iter().map(|key| (LocalKey(key.secret), key.retired())).collect(),
        }
    }
}

impl Keyring {
    /// Makes the keyring go on issuing tokens and leases with the current keys of `earlier`, if it still
    /// has those.
    pub(crate) fn still_using(mut self, earlier: &KeyFile) -> Self {
        let (signer, sealer) =
            (SigningKey::from_seed(&earlier.signing[0].secret).public, earlier.tokens[0].secret);
        self.signing.sort_by_key(|(key, _)| key.public != signer);
        self.tokens.sort_by_key(|(key, _)| key.0 != sealer);
        self
    }

    pub(crate) fn signer(&self) -> &SigningKey {
        &self.signing[0].0
    }

    /// The signing keys that were in use at `since` or later, the current one first.
    pub(crate) fn signers_since(&self, since: Timestamp) -> impl Iterator<Item = &SigningKey> {
        self.signing.iter().filter(move |(_, retired)| *retired >= since).map(|(key, _)| key)
    }

    /// A key for `purpose`, which changes when the token key is rotated.
    pub(crate) fn derive(&self, purpose: &str) -> [u8; 32] {
        blake3::derive_key(purpose, &self.tokens[0].0.0)
    }

    /// Every key that [`Keyring::derive`] has given at `since` or later.
    pub(crate) fn derive_since(&self, purpose: &str, since: Timestamp) -> impl Iterator<Item = [u8; 32]> {
        let in_use = self.tokens.iter().filter(move |(_, retired)| *retired >= since);
        in_use.map(move |(key, _)| blake3::derive_key(purpose, &key.0))
    }

    /// A `v4.local` token that only this installation can read, and only for `purpose`.
    pub(crate) fn seal(&self, claims: &impl Serialize, purpose: &str) -> String {
        let context = Context { implicit: purpose.as_bytes(), ..Context::default() };
        let claims = serde_json::to_vec(claims).expect("claims have only string keys");
        self.tokens[0].0.encrypt(&claims, rand::random(), context)
    }

    /// A token's payload, and when its key was retired: a token that claims to be younger is forged.
    pub(crate) fn unseal(&self, token: &str, purpose: &str) -> Option<(Vec<u8>, Timestamp)> {
        self.tokens
            .iter()
            .find_map(|(key, retired)| Some((key.decrypt(token, purpose.as_bytes())?, *retired)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_digit_is_noticed() {
        let mut file = KeyFile::generate().in_new_epoch();
        file.rotate(Timestamp::from_secs(1_800_000_000));
        let text = file.encode();
        assert!(KeyFile::parse(&text).unwrap() == file && !KeyFile::lacks_checksum(&text));
        for at in (0..text.len()).filter(|at| text[*at].is_ascii_digit()) {
            for digit in (b'0'..=b'9').filter(|digit| *digit != text[at]) {
                assert!(KeyFile::parse(&[&text[..at], &[digit], &text[at + 1..]].concat()).is_err(), "{at}");
            }
        }
    }

    #[test]
    fn rotation_keeps_old_keys_for_as_long_as_their_tokens_can_live() {
        let (mut file, now) = (KeyFile::generate(), Timestamp::from_secs(1_800_000_000));
        let old = Keyring::from(&file);
        let token = old.seal(&1, "test");
        file.rotate(now);
        let new = Keyring::from(&file);

        assert_eq!(new.unseal(&token, "test"), Some((b"1".to_vec(), now + NOTICE)));
        assert_eq!(new.unseal(&token, "another purpose"), None);
        assert_eq!(old.unseal(&new.seal(&1, "test"), "test"), None);
        assert_eq!(new.placement.0, old.placement.0);
        let published = |since| new.signers_since(since).map(|key| &key.id).collect::<Vec<_>>();
        assert_eq!(published(now), [&new.signer().id, &old.signer().id]);
        assert_eq!(published(now + 2 * NOTICE), [&new.signer().id]);

        file.rotate(now + KEPT_AFTER_RETIREMENT + NOTICE);
        assert_eq!(Keyring::from(&file).unseal(&token, "test"), None);
    }
}
