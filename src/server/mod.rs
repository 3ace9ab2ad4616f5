//! Starts the server, and stops it: the main thread's work.

mod backend;
mod certificate;
mod clock;
mod cores;
mod listeners;
pub(crate) mod logging;
mod protocols;
mod services;
#[cfg(test)]
mod tests;

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use crossbeam_channel::RecvTimeoutError;
use net::Driver;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::SIGHUP;

use self::backend::PendingBackend;
use self::clock::ClockWatch;
use self::cores::{CoreSetup, Cores};
use self::services::Services;
use crate::api::CapWarning;
use crate::config::Config;
use crate::data::DataDir;
use crate::settings::Secret;
use crate::shard::{Partitions, Shards, StoreUse};
use crate::tokens::{KeyFile, Keys};
use crate::{memory, parley, process};

const HOUSEKEEPING: Duration = Duration::from_millis(500);

fn share(keys: &KeyFile) -> Keys {
    Arc::new(ArcSwap::from_pointee(keys.into()))
}

/// Reads every file that `config` names, as starting would, and gives the warnings.
pub(crate) fn check(config: &Config) -> Result<Vec<String>> {
    config.cluster.check_files()?;
    Services::new(config, &share(&KeyFile::generate()), true).map(|services| warnings(config, &services))
}

fn warnings(config: &Config, services: &Services) -> Vec<String> {
    let certificate = services.certificate.as_ref().and_then(|certificate| certificate.warning());
    config.warnings().into_iter().chain(certificate.map(String::from)).collect()
}

/// Empty partitions that can read any protocol's records.
pub(crate) fn every_protocol() -> Result<Partitions> {
    Ok(Services::new(&Config::default(), &share(&KeyFile::generate()), false)?.fill(Partitions::new()))
}

/// Serves until SIGTERM or SIGINT.
pub(crate) fn serve(mut config: Config) -> Result<()> {
    logging::start(&config.log);
    let signals = process::signals()?;
    raise_descriptor_limit();
    memory::watch(config.memory_limit())?;
    let generated_token = (config.dev && config.admin.token.is_none())
        .then(|| config.admin.token.insert(Secret::generate()).clone());
    let count = config.core_count();
    let driver = config.io.driver(count)?;

    let data = DataDir(config.data_dir.clone());
    let _owned = data.own()?;
    let (mut clock, store_warning) = (ClockWatch::start(&data), CapWarning::default());
    let listeners = listeners::bind(&config, count)?;
    let (address, has_udp) = (listeners[0].tcp.local_addr()?, listeners[0].udp.is_some());
    let is_stopped = || process::is_stopped_within(&signals, Duration::ZERO);
    let Some(pending) = PendingBackend::begin(&config, &data, is_stopped)? else { return Ok(()) };
    let keys = share(pending.keys());
    let services: &'static Services = Box::leak(Box::new(Services::new(&config, &keys, has_udp)?));
    let shards = Shards::new(count, config.net.queue_length, keys.load().placement)?;
    let start_cores =
        |starts| Cores::start(CoreSetup::new(&config, services, shards.clone(), driver), listeners, starts);
    let (mut backend, cores) = pending.finish(&config, services, &keys, &shards, start_cores)?;
    while !backend.is_ready() {
        if is_stopped() {
            return backend.close(|| ());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    clock.tend();
    services.tend();
    let acme = services.certificate.as_ref().map(|certificate| certificate.open_acme(&data)).transpose()?;
    cores.open();
    services
        .certificate
        .iter()
        .zip(acme.flatten())
        .try_for_each(|(certificate, acme)| certificate.start_acme(acme))?;
    warn_of_unsafe_settings(&config, services);
    let fewer = services.edge.admission.capacity();
    let wanted = if config.net.is_max_connections_given { &config.net } else { &Config::default().net };
    if fewer < wanted.max_connections {
        tracing::warn!("the limit on open files leaves room for only {fewer} of net.max_connections");
    }
    announce(&config, address, has_udp, count, driver, generated_token);
    while let event @ (Ok(SIGHUP) | Err(RecvTimeoutError::Timeout)) = signals.recv_timeout(HOUSEKEEPING) {
        if event.is_ok() {
            services.reload();
        }
        clock.tend();
        services.tend();
        let StoreUse { used, capacity } = backend.store_use();
        store_warning.observe(StoreUse::SETTING, used, capacity, false);
        backend.tend(&keys);
    }
    tracing::info!("draining");
    cores.drain();
    backend.close(|| cores.stop())?;
    tracing::info!("stopped");
    logging::flush();
    Ok(())
}

/// The usual soft limit of 1,024 exists for programs that use `select`.
fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

fn warn_of_unsafe_settings(config: &Config, services: &Services) {
    if config.parley.enabled && config.parley.auth == parley::Auth::Open {
        tracing::warn!(
            "Parley reads are unsigned: an agent's public key is enough to read its rooms (see parley.auth)"
        );
    }
    warnings(config, services).iter().for_each(|warning| tracing::warn!("{warning}"));
}

fn announce(
    config: &Config,
    address: SocketAddr,
    has_udp: bool,
    cores: usize,
    driver: Driver,
    admin_token: Option<Secret>,
) {
    let url = format!("{}://{address}", if config.tls.is_on() { "https" } else { "http" });
    let mut lines = vec![
        format!("switchboard {} is listening on {url}", env!("CARGO_PKG_VERSION")),
        format!("  cores        {cores}"),
        format!("  I/O driver   {driver}"),
        format!("  data         {}", config.data_dir.display()),
    ];
    lines.extend(
        config.cluster.nats_url.iter().map(|url| format!("  cluster      {} on {url}", config.cluster.name)),
    );
    let transports = match (has_udp, config.tls.is_on()) {
        (true, true) => "UDP, TCP and TLS",
        (true, false) => "UDP and TCP",
        (false, _) => "TCP only",
    };
    lines
        .extend(config.turn.enabled.then(|| format!("  STUN, TURN   port {}, {transports}", address.port())));
    // The certificate is for a name, so a browser would refuse the address.
    let url = config.tls.acme.domains.first().map_or(url, |domain| format!("https://{domain}"));
    lines.extend(config.signaling.enabled.then(|| format!("  demo         {url}/demo")));
    lines.extend(config.admin.token.is_some().then(|| format!("  console      {url}/admin")));
    lines.extend(admin_token.map(|token| format!("  admin token  {}", token.expose())));
    // Nobody need be reading.
    let _ = std::io::stdout().write_all((lines.join("\n") + "\n\n").as_bytes());
}
