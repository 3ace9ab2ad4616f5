//! PASETO version 4 and its PASERK key ids: the framing only, over library primitives.
//!
//! A general PASETO library takes about twice as long, and this is on the lease path.

use std::cell::RefCell;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64_simd::URL_SAFE_NO_PAD as BASE64;
use chacha20::XChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use ed25519_dalek::{Signature, VerifyingKey};
use subtle::ConstantTimeEq;

const LOCAL: &str = "v4.local.";
const PUBLIC: &str = "v4.public.";

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// What a token authenticates beside its payload.
#[derive(Clone, Copy, Default)]
pub(crate) struct Context<'a> {
    /// Travels with the token, readable.
    pub(crate) footer: &'a [u8],
    /// Is known to both sides, and does not travel.
    pub(crate) implicit: &'a [u8],
}

/// The pre-authentication encoding, which no two different lists share.
fn pae(pieces: &[&[u8]]) -> Vec<u8> {
    let mut encoded = Vec::with_capacity(8 + pieces.iter().map(|piece| 8 + piece.len()).sum::<usize>());
    encoded.extend((pieces.len() as u64).to_le_bytes());
    pieces.iter().for_each(|piece| push_piece(&mut encoded, piece));
    encoded
}

fn push_piece(encoded: &mut Vec<u8>, piece: &[u8]) {
    encoded.extend((piece.len() as u64).to_le_bytes());
    encoded.extend_from_slice(piece);
}

fn blake2b<const N: usize>(key: &[u8], parts: &[&[u8]]) -> [u8; N] {
    let mut state = blake2b_simd::Params::new().hash_length(N).key(key).to_state();
    for part in parts {
        state.update(part);
    }
    state.finalize().as_bytes().try_into().expect("the hash has the length that was asked for")
}

fn assemble(header: &str, body: &[u8], footer: &[u8]) -> String {
    let mut token = String::with_capacity(header.len() + BASE64.encoded_length(body.len()));
    token.push_str(header);
    BASE64.encode_append(body, &mut token);
    if !footer.is_empty() {
        token.push('.');
        BASE64.encode_append(footer, &mut token);
    }
    token
}

/// A token's body and footer.
fn split(header: &str, token: &str) -> Option<(Vec<u8>, Vec<u8>)> {
    let rest = token.strip_prefix(header).filter(|rest| !rest.ends_with('.'))?;
    let (body, footer) = rest.split_once('.').unwrap_or((rest, ""));
    Some((BASE64.decode_to_vec(body).ok()?, BASE64.decode_to_vec(footer).ok()?))
}

/// A key for `v4.local` tokens, which only its holder can read.
pub(crate) struct LocalKey(pub(crate) [u8; 32]);

impl LocalKey {
    pub(crate) fn encrypt(&self, payload: &[u8], nonce: [u8; 32], context: Context<'_>) -> String {
        let mut body = [&nonce, payload].concat();
        self.apply_keystream(&nonce, &mut body[32..]);
        body.extend(self.tag(&nonce, &body[32..], context));
        assemble(LOCAL, &body, context.footer)
    }

    pub(crate) fn decrypt(&self, token: &str, implicit: &[u8]) -> Option<Vec<u8>> {
        let (body, footer) = split(LOCAL, token)?;
        let (nonce, rest) = body.split_first_chunk::<32>()?;
        let (ciphertext, tag) = rest.split_last_chunk::<32>()?;
        bool::from(self.tag(nonce, ciphertext, Context { footer: &footer, implicit }).ct_eq(tag)).then(|| {
            let mut payload = ciphertext.to_vec();
            self.apply_keystream(nonce, &mut payload);
            payload
        })
    }

    fn apply_keystream(&self, nonce: &[u8; 32], data: &mut [u8]) {
        let derived: [u8; 56] = blake2b(&self.0, &[b"paseto-encryption-key", nonce]);
        let cipher = XChaCha20::new_from_slices(&derived[..32], &derived[32..]);
        cipher.expect("the key has 32 bytes and the nonce 24").apply_keystream(data);
    }

    fn tag(&self, nonce: &[u8; 32], ciphertext: &[u8], context: Context<'_>) -> [u8; 32] {
        let key: [u8; 32] = blake2b(&self.0, &[b"paseto-auth-key-for-aead", nonce]);
        blake2b(&key, &[&pae(&[LOCAL.as_bytes(), nonce, ciphertext, context.footer, context.implicit])])
    }
}

/// A key that signs `v4.public` tokens. aws-lc signs in under half of ed25519-dalek's time.
pub(crate) struct SigningKey {
    pair: Ed25519KeyPair,
    pub(crate) public: [u8; 32],
    /// The public key's `k4.pid`.
    pub(crate) id: String,
}

impl SigningKey {
    pub(crate) fn from_seed(seed: &[u8; 32]) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed");
        let public = pair.public_key().as_ref().try_into().expect("a public key has 32 bytes");
        Self { pair, public, id: key_id(&public) }
    }

    #[cfg(test)]
    pub(crate) fn sign(&self, payload: Vec<u8>, context: Context<'_>) -> String {
        self.sign_with(|buffer| buffer.extend(payload), context)
    }

    /// Signs the payload that `write` appends to a buffer. That buffer is the pre-authentication
    /// encoding, and then the token's body, so the payload is never copied.
    pub(crate) fn sign_with(&self, write: impl FnOnce(&mut Vec<u8>), context: Context<'_>) -> String {
        SCRATCH.with_borrow_mut(|buffer| {
            buffer.clear();
            buffer.extend(4u64.to_le_bytes());
            [PUBLIC.as_bytes(), b""].into_iter().for_each(|piece| push_piece(buffer, piece));
            let start = buffer.len();
            write(buffer);
            let end = buffer.len();
            buffer[start - 8..start].copy_from_slice(&((end - start) as u64).to_le_bytes());
            [context.footer, context.implicit].into_iter().for_each(|piece| push_piece(buffer, piece));
            let signature = self.pair.sign(buffer);
            buffer.truncate(end);
            buffer.extend_from_slice(signature.as_ref());
            assemble(PUBLIC, &buffer[start..], context.footer)
        })
    }
}

/// The payload of a `v4.public` token that `key` signed.
pub(crate) fn verify(key: &VerifyingKey, token: &str, implicit: &[u8]) -> Option<Vec<u8>> {
    let (body, footer) = split(PUBLIC, token)?;
    let (payload, signature) = body.split_last_chunk()?;
    key.verify_strict(
        &pae(&[PUBLIC.as_bytes(), payload, &footer, implicit]),
        &Signature::from_bytes(signature),
    )
    .ok()?;
    Some(payload.to_vec())
}

/// The payload of a `v4.public` token, which anyone could have made.
pub(crate) fn unverified(token: &str) -> Option<Vec<u8>> {
    let (mut body, _) = split(PUBLIC, token)?;
    body.truncate(body.len().checked_sub(Signature::BYTE_SIZE)?);
    Some(body)
}

pub(crate) const PASERK_PUBLIC: &str = "k4.public.";

/// A public key as a PASERK.
pub(crate) fn paserk(public: &[u8; 32]) -> String {
    assemble(PASERK_PUBLIC, public, &[])
}

fn key_id(public: &[u8; 32]) -> String {
    const HEADER: &str = "k4.pid.";
    assemble(HEADER, &blake2b::<33>(&[], &[HEADER.as_bytes(), paserk(public).as_bytes()]), &[])
}

#[cfg(test)]
mod tests {
    use pasetors::keys::{AsymmetricPublicKey, SymmetricKey};
    use pasetors::token::UntrustedToken;
    use pasetors::version4::{LocalToken, PublicToken, V4};
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;
    use crate::encoding::from_hex;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..crate::seeded() })]

        #[test]
        fn tokens_agree_with_pasetors(key: [u8; 32], nonce: [u8; 32], payload in ".{1,300}", implicit: Vec<u8>) {
            let context = Context { footer: b"footer", implicit: &implicit };
            let (ours, theirs) = (LocalKey(key), SymmetricKey::<V4>::from(&key).unwrap());
            let token = UntrustedToken::try_from(&ours.encrypt(payload.as_bytes(), nonce, context)).unwrap();
            let read = LocalToken::decrypt(&theirs, &token, None, Some(&implicit)).unwrap();
            prop_assert_eq!(read.payload(), &payload);
            let token = LocalToken::encrypt(&theirs, payload.as_bytes(), None, Some(&implicit)).unwrap();
            prop_assert_eq!(ours.decrypt(&token, &implicit).unwrap(), payload.as_bytes());

            let signer = SigningKey::from_seed(&key);
            let token = UntrustedToken::try_from(&signer.sign(payload.clone().into(), context)).unwrap();
            let public = AsymmetricPublicKey::<V4>::from(&signer.public).unwrap();
            let read = PublicToken::verify(&public, &token, None, Some(&implicit)).unwrap();
            prop_assert_eq!(read.payload(), &payload);
        }
    }

    #[test]
    fn no_changed_or_respelled_token_is_accepted() {
        let (local, signer) = (LocalKey([1; 32]), SigningKey::from_seed(&[2; 32]));
        let public = VerifyingKey::from_bytes(&signer.public).unwrap();
        let accepts =
            |token: &str| local.decrypt(token, b"").or_else(|| verify(&public, token, b"")).is_some();
        for token in [
            local.encrypt(b"abcd", [3; 32], Context::default()),
            signer.sign(b"abcd".into(), Context::default()),
        ] {
            assert!(accepts(&token));
            for at in 0..token.len() {
                let mut changed = token.clone().into_bytes();
                changed[at] = if changed[at] == b'B' { b'C' } else { b'B' };
                assert!(!accepts(str::from_utf8(&changed).unwrap()) && !accepts(&token[..at]));
            }
            assert!([".", "=", ".AA"].iter().all(|suffix| !accepts(&format!("{token}{suffix}"))));
        }
    }

    fn vectors(file: &str) -> Vec<Value> {
        let folder = std::env::var("SWITCHBOARD_VECTORS").unwrap();
        let text = std::fs::read_to_string(format!("{folder}/paseto/{file}")).unwrap();
        serde_json::from_str::<Value>(&text).unwrap()["tests"].as_array().unwrap().clone()
    }

    #[test]
    #[ignore = "needs the published vectors, in the folder that SWITCHBOARD_VECTORS names"]
    fn published_vectors_for_tokens_pass() {
        let vectors = vectors("v4.json");
        assert_eq!(vectors.len(), 17);
        for vector in vectors {
            let text = |field: &str| vector[field].as_str().unwrap_or_default();
            let context = Context {
                footer: text("footer").as_bytes(),
                implicit: text("implicit-assertion").as_bytes(),
            };
            let (read, made) = if let Some(key) = from_hex(text("key")).map(LocalKey) {
                let nonce = from_hex(text("nonce")).unwrap_or_default();
                (
                    key.decrypt(text("token"), context.implicit),
                    key.encrypt(text("payload").as_bytes(), nonce, context),
                )
            } else {
                let public = VerifyingKey::from_bytes(&from_hex(text("public-key")).unwrap()).unwrap();
                let signer = SigningKey::from_seed(&from_hex(text("secret-key-seed")).unwrap());
                (
                    verify(&public, text("token"), context.implicit),
                    signer.sign(text("payload").into(), context),
                )
            };
            if vector["expect-fail"] == true {
                assert_eq!(read, None, "{}", text("name"));
            } else {
                assert_eq!((read.as_deref(), &made[..]), (Some(text("payload").as_bytes()), text("token")));
            }
        }
    }

    #[test]
    #[ignore = "needs the published vectors, in the folder that SWITCHBOARD_VECTORS names"]
    fn published_vectors_for_keys_pass() {
        for (file, encode) in [("k4.public.json", paserk as fn(&[u8; 32]) -> String), ("k4.pid.json", key_id)]
        {
            let vectors = vectors(file);
            assert!(vectors.len() >= 4);
            for vector in vectors {
                let made = vector["key"].as_str().and_then(from_hex).map(|key| encode(&key));
                assert_eq!(
                    made.as_deref(),
                    vector["paserk"].as_str().filter(|_| vector["expect-fail"] == false)
                );
            }
        }
    }
}
