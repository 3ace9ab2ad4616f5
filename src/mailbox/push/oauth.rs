//! A service account's access token: got with a signed JWT, and kept until shortly before it expires.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::outbound::{Url, error_code};
use crate::settings::read_text;
use crate::time::Timestamp;

const SCOPE: &str = "https://www.googleapis.com/auth/firebase.messaging";
const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
/// The longest life that Google allows an assertion.
const ASSERTION_SECS: u64 = 3600;
const MARGIN: Duration = Duration::from_secs(60);

/// A failure to get a token stands for this long, so that a queue of pushes does not ask once each.
const REFUSAL_STANDS: Duration = Duration::from_secs(30);
const OUTAGE_STANDS: Duration = Duration::from_secs(1);

/// Why there is no access token.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum NoToken {
    /// Asking again will not help.
    #[error(
        "the token endpoint answered {0}: check that the key in mailbox.fcm.credentials_file is not revoked, and the clock"
    )]
    Refused(String),
    #[error("cannot get an access token: {0}")]
    Unavailable(String),
}

#[derive(Deserialize)]
struct Credentials {
    project_id: String,
    client_email: String,
    private_key: String,
    private_key_id: String,
    token_uri: Url,
}

pub(super) struct ServiceAccount {
    credentials: Credentials,
    key: EncodingKey,
    agent: ureq::Agent,
    /// The cached access token. The lock is held while a new one is asked for, so that only one thread asks.
    token: Mutex<Option<(Result<String, NoToken>, Instant)>>,
}

impl ServiceAccount {
    /// Errors never quote the file, which holds a private key.
    pub(super) fn read(path: &Path) -> Result<Self> {
        const NEEDS: &str = "project_id, client_email, private_key, private_key_id and an https token_uri";
        let credentials: Credentials = serde_json::from_str(&read_text(path)?)
            .map_err(|_| anyhow!("{} must be JSON with {NEEDS}", path.display()))?;
        let unusable = || format!("the private_key in {} is not an RSA key in PEM", path.display());
        let key =
            EncodingKey::from_rsa_pem(credentials.private_key.as_bytes()).ok().with_context(unusable)?;
        let account =
            Self { agent: credentials.token_uri.agent(), credentials, key, token: Mutex::default() };
        account.assertion().ok().with_context(unusable).map(|_| account)
    }

    pub(super) fn project(&self) -> &str {
        &self.credentials.project_id
    }

    /// An access token other than `rejected`.
    pub(super) fn token(&self, rejected: Option<&str>) -> Result<String, NoToken> {
        let mut cached = self.token.lock();
        cached.take_if(|(token, until)| {
            *until <= Instant::now() || token.as_deref().is_ok_and(|token| Some(token) == rejected)
        });
        let ask = || match self.exchange().map_err(anyhow::Error::downcast::<NoToken>) {
            Ok((token, until)) => (Ok(token), until),
            Err(Ok(refusal)) => (Err(refusal), Instant::now() + REFUSAL_STANDS),
            Err(Err(error)) => (Err(NoToken::Unavailable(error.to_string())), Instant::now() + OUTAGE_STANDS),
        };
        cached.get_or_insert_with(ask).0.clone()
    }

    fn assertion(&self) -> Result<String> {
        #[derive(Serialize)]
        struct Claims<'a> {
            iss: &'a str,
            scope: &'a str,
            aud: &'a str,
            iat: u64,
            exp: u64,
        }
        let (Credentials { client_email, private_key_id, token_uri, .. }, iat) =
            (&self.credentials, Timestamp::now().secs());
        let header = Header { kid: Some(private_key_id.clone()), ..Header::new(Algorithm::RS256) };
        Ok(jsonwebtoken::encode(
            &header,
            &Claims { iss: client_email, scope: SCOPE, aud: &token_uri.0, iat, exp: iat + ASSERTION_SECS },
            &self.key,
        )?)
    }

    fn exchange(&self) -> Result<(String, Instant)> {
        #[derive(Deserialize)]
        struct Granted {
            access_token: String,
            expires_in: u32,
        }
        let form = [("grant_type", GRANT_TYPE), ("assertion", &self.assertion()?)];
        let mut reply = self.agent.post(&self.credentials.token_uri.0).send_form(form)?;
        let (status, body) = (reply.status(), reply.body_mut().read_to_vec()?);
        if matches!(status.as_u16(), 400 | 401 | 403) {
            let answer: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
            bail!(NoToken::Refused(error_code(&answer["error"]).unwrap_or(status.as_str()).into()));
        }
        ensure!(status.is_success(), "the token endpoint answered {status}");
        let granted: Granted =
            serde_json::from_slice(&body).ok().context("the token endpoint gave no token")?;
        let lifetime = Duration::from_secs(granted.expires_in.into());
        Ok((granted.access_token, Instant::now() + lifetime - MARGIN.min(lifetime / 2)))
    }
}
