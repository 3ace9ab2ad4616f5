//! Gets a certificate by ACME and renews it, on a thread of its own.
//!
//! The authority checks each domain by TLS-ALPN-01, which the listener answers, so no other port is needed.

mod order;
mod settings;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use crossbeam_channel::{Receiver, Sender};
use net::Tls;
use serde::{Deserialize, Serialize};

pub(crate) use self::settings::Settings;
use crate::data::{DataDir, replace};

const FORMAT: u32 = 1;
/// Each failure doubles the wait. Authorities allow only a few failed validations in an hour.
const FIRST_RETRY: Duration = Duration::from_secs(120);
const LAST_RETRY: Duration = Duration::from_hours(6);
/// The wall clock may step, so no wait for a renewal is longer than this.
const LOOK_AGAIN_EVERY: Duration = Duration::from_hours(1);

/// The contents of `acme.json`.
#[derive(Serialize, Deserialize)]
struct Stored {
    format: u32,
    directory_url: String,
    contact: Option<String>,
    /// The library's own credentials, with the account's private key.
    account: Option<serde_json::Value>,
    certificate: Option<Certificate>,
}

/// Both the chain and the key are PEM.
#[derive(Serialize, Deserialize)]
struct Certificate {
    domains: Vec<String>,
    chain: String,
    key: String,
}

pub(crate) struct Acme {
    settings: Settings,
    tls: Arc<Tls>,
    path: PathBuf,
    stored: Stored,
}

impl Acme {
    /// Installs the stored certificate, if there is one, even if it is for other domains: it serves until the new one has come.
    pub(crate) fn open(settings: &Settings, data: &DataDir, tls: Arc<Tls>) -> Result<Self> {
        let (path, directory_url) = (data.0.join("acme.json"), settings.directory_url.0.clone());
        let stored = match std::fs::read(&path) {
            Ok(bytes) => serde_json::from_slice::<Stored>(&bytes).ok().or_else(|| {
                tracing::warn!("{} is damaged; getting a new account and certificate", path.display());
                None
            }),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
            Err(error) => return Err(error).context(format!("cannot read {}", path.display())),
        };
        ensure!(
            stored.as_ref().is_none_or(|stored| stored.format <= FORMAT),
            "{} is from a later release",
            path.display()
        );
        let new = Stored { format: FORMAT, directory_url, contact: None, account: None, certificate: None };
        let stored = stored.filter(|stored| stored.directory_url == new.directory_url).unwrap_or(new);
        if let Some(Err(error)) =
            stored.certificate.as_ref().map(|stored| tls.install(&stored.chain, &stored.key))
        {
            tracing::warn!("cannot use the certificate in {}: {error}", path.display());
        }
        Ok(Self { settings: settings.clone(), tls, path, stored })
    }

    /// Call it once the listener is open. A message on the result cuts short the wait after a failure.
    pub(crate) fn start(self) -> Result<Sender<()>> {
        let (wake, woken) = crossbeam_channel::bounded(1);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        std::thread::Builder::new().name("acme".into()).spawn(move || self.run(&runtime, &woken))?;
        Ok(wake)
    }

    fn run(mut self, runtime: &tokio::runtime::Runtime, woken: &Receiver<()>) {
        let mut retry = FIRST_RETRY;
        loop {
            let wait = match self.time_until_renewal() {
                Duration::ZERO => match runtime.block_on(self.renew()) {
                    Ok(()) => {
                        tracing::info!(
                            domains = self.settings.names().join(","),
                            "a new certificate is in use"
                        );
                        retry = FIRST_RETRY;
                        // If the clock is wrong, even a new certificate seems due.
                        if self.time_until_renewal().is_zero() { LAST_RETRY } else { Duration::ZERO }
                    }
                    Err(error) => {
                        tracing::error!(
                            "cannot get a certificate; trying again in {} s, or on SIGHUP: {error:#}",
                            retry.as_secs()
                        );
                        let doubled = LAST_RETRY.min(2 * retry);
                        std::mem::replace(&mut retry, doubled)
                    }
                },
                wait => wait.min(LOOK_AGAIN_EVERY),
            };
            if woken.recv_timeout(wait).is_err_and(|error| error.is_disconnected()) {
                return;
            }
        }
    }

    /// A certificate is renewed when a third of its life is left.
    fn time_until_renewal(&self) -> Duration {
        let is_wanted =
            self.stored.certificate.as_ref().is_some_and(|stored| stored.domains == self.settings.names());
        let Some(validity) = self.tls.validity().filter(|_| is_wanted) else { return Duration::ZERO };
        let lifetime = validity.end.duration_since(validity.start).unwrap_or_default();
        (validity.end - lifetime / 3).duration_since(SystemTime::now()).unwrap_or_default()
    }

    async fn renew(&mut self) -> Result<()> {
        let account = order::account(&self.settings, &mut self.stored).await?;
        self.save();
        let outcome = order::certificate(&account, self.settings.names(), &self.tls).await;
        self.tls.clear_challenges();
        // The authority has forgotten the account, so the next attempt makes another.
        self.stored.account.take_if(|_| outcome.as_ref().is_err_and(order::is_unknown_account));
        let certificate = outcome?;
        self.tls.install(&certificate.chain, &certificate.key)?;
        self.stored.certificate = Some(certificate);
        self.save();
        Ok(())
    }

    /// A full disk does not keep a certificate from being used.
    fn save(&self) {
        if let Err(error) =
            replace(&self.path, &serde_json::to_vec(&self.stored).expect("it has only string keys"))
        {
            tracing::error!("{error:#}; the next start will ask for another certificate");
        }
    }
}
