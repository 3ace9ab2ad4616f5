//! The keys that JWTs are verified with.

use anyhow::{Context, ensure};
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, KeyOperations, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::Value;

use super::Settings;

/// Allowance for the issuer's clock.
const LEEWAY_SECS: u64 = 5;
/// How long 2,048 bits are in base64.
const MIN_RSA_MODULUS_CHARS: usize = 342;

/// A key is good only for the algorithms of its kind, whatever a token's header says.
pub(super) struct Key {
    pub(super) id: Option<String>,
    pub(super) key: DecodingKey,
    pub(super) validation: Validation,
}

impl Key {
    pub(super) fn new(
        id: Option<String>,
        key: DecodingKey,
        algorithms: Vec<Algorithm>,
        settings: &Settings,
    ) -> Self {
        let mut validation = Validation::new(algorithms[0]);
        validation.algorithms = algorithms;
        validation.leeway = LEEWAY_SECS;
        validation.validate_nbf = true;
        validation.validate_aud = !settings.audiences().is_empty();
        if let Some(issuer) = &settings.issuer {
            validation.set_issuer(&[issuer]);
            validation.required_spec_claims.insert("iss".into());
        }
        if validation.validate_aud {
            validation.set_audience(settings.audiences());
            validation.required_spec_claims.insert("aud".into());
        }
        Self { id, key, validation }
    }

    /// `None` if it is not for signatures, or is of a kind that cannot be verified with.
    fn from_jwk(json: &Value, is_published: bool, settings: &Settings) -> Option<Self> {
        use Algorithm::*;
        let jwk = Jwk::deserialize(json).ok()?;
        let verifies = jwk.common.public_key_use != Some(PublicKeyUse::Encryption)
            && jwk.common.key_operations.as_ref().is_none_or(|uses| {
                uses.contains(&KeyOperations::Verify) || uses.contains(&KeyOperations::Sign)
            });
        let mut algorithms = match &jwk.algorithm {
            AlgorithmParameters::RSA(rsa) if rsa.n.len() >= MIN_RSA_MODULUS_CHARS => {
                vec![RS256, RS384, RS512, PS256, PS384, PS512]
            }
            AlgorithmParameters::EllipticCurve(ec) if ec.curve == EllipticCurve::P256 => vec![ES256],
            AlgorithmParameters::EllipticCurve(ec) if ec.curve == EllipticCurve::P384 => vec![ES384],
            AlgorithmParameters::OctetKeyPair(pair) if pair.curve == EllipticCurve::Ed25519 => vec![EdDSA],
            // Whoever can read a shared secret can sign with it.
            AlgorithmParameters::OctetKey(_) if !is_published => vec![HS256, HS384, HS512],
            _ => return None,
        };
        if let Some(named) = json["alg"].as_str().filter(|name| *name != "Ed25519") {
            algorithms.retain(|algorithm| named.parse().ok() == Some(*algorithm));
        }
        let key = DecodingKey::from_jwk(&jwk).ok().filter(|_| verifies && !algorithms.is_empty())?;
        Some(Self::new(jwk.common.key_id, key, algorithms, settings))
    }
}

/// The usable keys of a JWKS, of which there must be one. It `is_published` if it came from a URL.
pub(super) fn read_set(text: &str, is_published: bool, settings: &Settings) -> anyhow::Result<Vec<Key>> {
    let set: Value = serde_json::from_str(text).context("it is not a JWKS")?;
    let listed = set["keys"].as_array().context("it is not a JWKS: it has no list of `keys`")?;
    let keys: Vec<_> = listed.iter().filter_map(|json| Key::from_jwk(json, is_published, settings)).collect();
    ensure!(
        !keys.is_empty(),
        "it holds no usable signing key: RSA of 2,048 bits or more, P-256, P-384 or Ed25519"
    );
    Ok(keys)
}
