//! The HTTP client for calls to other services. It blocks, so it is never used on a core.

use std::net::IpAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use hyper::Uri;
use parking_lot::Mutex;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

const TIMEOUT: Duration = Duration::from_secs(10);
/// As many connections as any caller has at once are kept for its next requests.
pub(crate) const MAX_CONNECTIONS: usize = 160;

/// The system's authorities, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name. With none, those that are built in.
static AUTHORITIES: LazyLock<RootCerts> = LazyLock::new(|| {
    let found = rustls_native_certs::load_native_certs();
    found.errors.iter().for_each(|error| tracing::warn!("cannot read some certificate authorities: {error}"));
    let certificates = found.certs.iter().map(|certificate| Certificate::from_der(certificate).to_owned());
    if found.certs.is_empty() { RootCerts::WebPki } else { certificates.into() }
});

/// Remembers that a service is failing, and keeps that from flooding the log.
#[derive(Default)]
pub(crate) struct FailureLog {
    seen: Mutex<Failures>,
}

#[derive(Default)]
struct Failures {
    failed_at: Option<Instant>,
    /// When each cause was last logged.
    logged: Vec<(String, Instant)>,
}

impl FailureLog {
    const QUIET_FOR: Duration = Duration::from_secs(60);
    const FAILING_FOR: Duration = Duration::from_secs(300);
    const MAX_CAUSES: usize = 16;

    pub(crate) fn note(&self, what: &str, cause: &str) {
        let (now, mut seen) = (Instant::now(), self.seen.lock());
        let Failures { failed_at, logged } = &mut *seen;
        *failed_at = Some(now);
        logged.retain(|(_, at)| now - *at < Self::QUIET_FOR);
        if logged.len() < Self::MAX_CAUSES && logged.iter().all(|(known, _)| known != cause) {
            logged.push((cause.into(), now));
            drop(seen);
            tracing::warn!("{what}: {cause}");
        }
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.seen.lock().failed_at.is_some_and(|at| at.elapsed() < Self::FAILING_FOR)
    }
}

/// A service's error code, if it is one word and so can be logged.
pub(crate) fn error_code(value: &serde_json::Value) -> Option<&str> {
    value.as_str().filter(|code| {
        code.len() <= 64 && code.bytes().all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(&byte))
    })
}

/// Where a secret may be sent: an `https` URL, or `http` on loopback for a stand-in.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Url(pub(crate) String);

impl TryFrom<String> for Url {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url = Self(text);
        if url.0.parse().is_ok_and(|uri: Uri| uri.scheme_str() == Some("https")) || url.is_loopback() {
            Ok(url)
        } else {
            Err("expected an https:// URL, or an http:// one on loopback")
        }
    }
}

impl Url {
    fn is_loopback(&self) -> bool {
        let uri = self.0.parse::<Uri>().ok().filter(|uri| uri.scheme_str() == Some("http"));
        uri.as_ref().and_then(Uri::host).is_some_and(is_loopback_host)
    }

    /// A client for this service.
    pub(crate) fn agent(&self) -> ureq::Agent {
        agent(self.is_loopback())
    }
}

/// A client that follows no redirect, and hands back replies of any status. It uses the
/// environment's proxy unless its service `is_local`.
pub(crate) fn agent(is_local: bool) -> ureq::Agent {
    let config = ureq::Agent::config_builder()
        .timeout_global(Some(TIMEOUT))
        .tls_config(TlsConfig::builder().root_certs(AUTHORITIES.clone()).build())
        .max_idle_connections(MAX_CONNECTIONS)
        .max_idle_connections_per_host(MAX_CONNECTIONS)
        .max_redirects(0)
        .http_status_as_error(false);
    if is_local { config.proxy(None) } else { config }.build().into()
}

pub(crate) fn is_loopback_host(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}
