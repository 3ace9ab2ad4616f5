//! The listener's certificate: from two files, or from an authority.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::Sender;
use net::{Tls, TlsError};

use crate::acme::Acme;
use crate::config::{self, Config};
use crate::data::DataDir;
use crate::metrics::Report;
use crate::settings::read_text;
use crate::turn;

const NEAR_EXPIRY: Duration = Duration::from_hours(7 * 24);

pub(super) struct Certificate {
    pub(super) tls: Arc<Tls>,
    settings: config::Tls,
    wake_acme: OnceLock<Sender<()>>,
}

impl Certificate {
    /// `None` if the listener has no TLS.
    pub(super) fn new(config: &Config) -> Result<Option<Self>> {
        if !config.tls.is_on() {
            return Ok(None);
        }
        let mut protocols = Vec::from(if config.turn.enabled { turn::ALPN } else { &[] });
        protocols.extend(config.tls.acme.is_on().then_some(net::ACME_ALPN));
        let tls = Arc::new(Tls::new(config.tls.http2, &protocols)?);
        let certificate = Self { tls, settings: config.tls.clone(), wake_acme: OnceLock::new() };
        certificate.read_files().context("tls.cert or tls.key").map(|()| Some(certificate))
    }

    fn read_files(&self) -> Result<()> {
        let (Some(cert), Some(key)) = (&self.settings.cert, &self.settings.key) else { return Ok(()) };
        self.tls.install(&read_text(cert)?, &read_text(key)?).map_err(|error| match error {
            TlsError::NoCertificate => anyhow!("{} {error}", cert.display()),
            TlsError::NoKey => anyhow!("{} {error}", key.display()),
            other => other.into(),
        })
    }

    /// Takes the stored certificate, if it comes from an authority.
    pub(super) fn open_acme(&self, data: &DataDir) -> Result<Option<Acme>> {
        self.settings
            .acme
            .is_on()
            .then(|| Acme::open(&self.settings.acme, data, self.tls.clone()))
            .transpose()
    }

    pub(super) fn start_acme(&self, acme: Acme) -> Result<()> {
        acme.start().map(|wake| drop(self.wake_acme.set(wake)))
    }

    pub(super) fn reload(&self) {
        if let Some(wake) = self.wake_acme.get() {
            // A full channel already has a wake-up in it.
            return wake.try_send(()).unwrap_or_default();
        }
        match self.read_files() {
            Ok(()) => tracing::info!("the certificate has been reloaded"),
            Err(error) => tracing::error!("{error:#}; keeping the old certificate"),
        }
        self.warning().into_iter().for_each(|warning| tracing::warn!("{warning}"));
    }

    /// Zero if there is no certificate, or it is not valid now.
    fn time_left(&self) -> Duration {
        let now = SystemTime::now();
        self.tls
            .validity()
            .filter(|validity| validity.contains(&now))
            .and_then(|validity| validity.end.duration_since(now).ok())
            .unwrap_or_default()
    }

    /// One that is out of date is served all the same, since it may be this machine's clock that is wrong.
    pub(super) fn warning(&self) -> Option<&'static str> {
        match self.time_left() {
            _ if self.settings.acme.is_on() => None,
            Duration::ZERO => {
                Some("the certificate in tls.cert has expired or is not yet valid, so clients will refuse it")
            }
            left => (left < NEAR_EXPIRY).then_some("the certificate in tls.cert expires within a week"),
        }
    }

    pub(super) fn report(&self, report: &mut Report) {
        report
            .gauge(
                "certificate_valid_seconds",
                "How long the certificate is valid for. 0 if it is not, or there is none yet",
            )
            .add(self.time_left().as_secs() as usize);
    }
}
