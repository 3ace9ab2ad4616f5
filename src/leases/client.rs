//! A client of the master, for the relay and the tunnel. It blocks, so it is never used on a core.

use std::time::Duration;

use hyper::{Method, Uri};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::identity::Identity;
use crate::encoding::{base64url, from_base64url};
use crate::outbound;

const TIMEOUT: Duration = Duration::from_secs(5);

/// Why a call to the master failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// What was given is no master's URL.
    #[error("expected the master's URL, such as https://example.com")]
    BadUrl,
    /// There was no answer, or it was not the master's.
    #[error("the master cannot be reached: {0}")]
    Unreachable(String),
    /// The master answered with an error.
    #[error("the master said {status} {}: {}", code.escape_debug(), message.escape_debug())]
    Refused {
        /// The HTTP status.
        status: u16,
        /// The error's code, such as `no_relays_available`.
        code: String,
        /// The error in words.
        message: String,
    },
    /// The tunnel has ended, or could not be started on this machine.
    #[error("the tunnel is closed: {0}")]
    Closed(String),
}

impl Error {
    /// The HTTP status, if the master answered.
    pub fn status(&self) -> Option<u16> {
        if let Self::Refused { status, .. } = self { Some(*status) } else { None }
    }

    /// Whether asking again is of no use until someone changes something.
    pub fn is_permanent(&self) -> bool {
        match self {
            Self::Refused { status, code, .. } => matches!(status, 400 | 403) && code != "challenge_expired",
            other => matches!(other, Self::BadUrl),
        }
    }
}

fn unreachable(error: impl ToString) -> Error {
    Error::Unreachable(error.to_string())
}

#[derive(Clone)]
pub(crate) struct Master {
    url: String,
    agent: ureq::Agent,
}

/// One request.
pub(crate) struct Call<'a> {
    master: &'a Master,
    request: hyper::http::request::Builder,
    body: Vec<u8>,
    timeout: Duration,
}

impl Master {
    pub(crate) fn new(url: &str) -> Result<Self, Error> {
        let url = url.trim().trim_end_matches('/');
        let uri = url
            .parse::<Uri>()
            .ok()
            .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none());
        let host = uri.as_ref().and_then(Uri::host).ok_or(Error::BadUrl)?;
        Ok(Self { url: url.into(), agent: outbound::agent(outbound::is_loopback_host(host)) })
    }

    /// Whether others on the way could read the master's tokens, or change its keys.
    pub(crate) fn is_exposed(&self) -> bool {
        outbound::Url::try_from(self.url.clone()).is_err()
    }

    pub(crate) fn call(&self, method: Method, path: &str) -> Call<'_> {
        let request = hyper::Request::builder().method(method).uri(format!("{}{path}", self.url));
        Call { master: self, request, body: Vec::new(), timeout: TIMEOUT }
    }

    /// Both steps of registering or logging in. `first` is the first step's body, and `field` holds the id.
    pub(crate) fn prove<T: DeserializeOwned>(
        &self,
        identity: &Identity,
        (path, field): (&str, &str),
        first: &impl Serialize,
    ) -> Result<T, Error> {
        #[derive(Deserialize)]
        struct Challenge {
            challenge: String,
        }
        let Challenge { challenge } = self.call(Method::POST, path).json(first).data()?;
        // Signing only 32 bytes, the key cannot be made to sign a relay's proof.
        let bytes: [u8; 32] =
            from_base64url(&challenge).ok_or_else(|| unreachable("its challenge is malformed"))?;
        let proof = [
            (field, identity.id()),
            ("signature", base64url(&identity.sign(&bytes))),
            ("challenge", challenge),
        ];
        self.call(Method::POST, &format!("{path}/verify"))
            .json(&std::collections::BTreeMap::from(proof))
            .data()
    }
}

impl Call<'_> {
    pub(crate) fn bearer(self, token: &str) -> Self {
        Self { request: self.request.header("authorization", format!("Bearer {token}")), ..self }
    }

    pub(crate) fn json(self, body: &impl Serialize) -> Self {
        let body = serde_json::to_vec(body).expect("requests have only string keys");
        Self { request: self.request.header("content-type", "application/json"), body, ..self }
    }

    /// Allows for a long poll.
    pub(crate) fn waiting(self, wait: Duration) -> Self {
        Self { timeout: self.timeout + wait, ..self }
    }

    /// What a success has inside its envelope.
    pub(crate) fn data<T: DeserializeOwned>(self) -> Result<T, Error> {
        #[derive(Deserialize)]
        struct Success<T> {
            data: T,
        }
        self.bare().map(|Success { data }| data)
    }

    /// A success that has no envelope.
    pub(crate) fn bare<T: DeserializeOwned>(self) -> Result<T, Error> {
        #[derive(Deserialize)]
        struct Failure {
            error: Detail,
        }
        #[derive(Deserialize)]
        struct Detail {
            code: String,
            message: String,
        }
        let (agent, request) = (&self.master.agent, self.request.body(self.body).map_err(unreachable)?);
        let request = agent.configure_request(request).timeout_global(Some(self.timeout)).build();
        let mut response = agent.run(request).map_err(unreachable)?;
        let (status, body) = (response.status(), response.body_mut().read_to_vec().map_err(unreachable)?);
        // The parser's own message may quote a token.
        let foreign = |_| unreachable(format!("something else answered, with {status}"));
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(foreign);
        }
        let Failure { error: Detail { code, message } } = serde_json::from_slice(&body).map_err(foreign)?;
        Err(Error::Refused { status: status.as_u16(), code, message })
    }
}
