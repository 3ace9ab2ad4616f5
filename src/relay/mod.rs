//! `switchboard relay`: forwards UDP between the two peers of each session that the master has leased to it.

mod check;
mod checker;
mod metrics;
mod registration;
mod state;
#[cfg(test)]
mod tests;
mod transport;

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use crossbeam_channel::Receiver;

use self::checker::Checker;
use self::registration::Registration;
use self::state::Rules;
use self::transport::Shared;
use crate::api::CapWarning;
use crate::leases::client::Master;
use crate::leases::datagram::STEERING_BYTE;
use crate::leases::identity::Identity;
use crate::process::{self, Io, is_stopped_within};

/// The first wait for a master that does not answer. The wait doubles up to the second value.
const RETRY: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(10));
const MAX_DRAIN: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The master whose leases are honoured
    #[arg(long, value_name = "URL", value_parser = Master::new)]
    master: Master,
    /// The UDP address to serve
    #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:4000")]
    listen: SocketAddr,
    /// Where peers reach it. Give it once for each address family [default: that of --listen]
    #[arg(long, value_name = "IP:PORT")]
    public_address: Vec<SocketAddr>,
    /// Such as eu-west-1. Peers get the nearest relay by its prefixes
    #[arg(long, value_name = "NAME")]
    region: Option<String>,
    /// Holds the relay's key
    #[arg(long, value_name = "DIR", default_value = "./relay-data")]
    data_dir: PathBuf,
    /// Forwarding threads [default: one for each CPU]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    cores: Option<u16>,
    /// The I/O driver
    #[arg(long, value_enum, default_value = "auto")]
    io: Io,
    /// The most sessions at a time
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    max_sessions: u32,
    /// The most that is forwarded for all sessions together [default: no limit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_mbps: Option<u32>,
    /// How long a running session outlasts its lease
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    grace_secs: u32,
    /// Serve /metrics on this TCP address, to anyone who can reach it
    #[arg(long, value_name = "ADDRESS")]
    metrics_listen: Option<SocketAddr>,
}

/// Forwards until SIGTERM or SIGINT, and then drains.
pub(crate) fn run(options: &Options) -> Result<()> {
    ensure!(
        !options.listen.ip().is_unspecified() || !options.public_address.is_empty(),
        "--listen {} is a wildcard, so give --public-address IP:PORT, where peers reach this relay",
        options.listen
    );
    ensure!(
        options.listen.is_ipv6() || options.public_address.iter().all(SocketAddr::is_ipv4),
        "--listen {} takes only IPv4, so for an IPv6 --public-address give --listen [::]:{}",
        options.listen,
        options.listen.port()
    );
    let signals = process::signals()?;
    let (identity, _lock) = own_key(&options.data_dir)?;
    let (id, (shared, mut banner, address)) = (identity.id(), start(options, identity.id())?);
    let addresses = if options.public_address.is_empty() { &[address][..] } else { &options.public_address };
    let mut registration = Registration::new(options.master.clone(), identity, addresses, options);
    if options.master.is_exposed() {
        tracing::warn!(
            "the master's URL is plain HTTP, so whoever is on the way can give this relay false keys"
        );
    }

    let (mut is_registered, mut retry, warning) = (false, None, CapWarning::default());
    loop {
        let sessions = &shared.rules.sessions;
        let (used, limit) = (sessions.used() as u64, sessions.limit() as u64);
        warning.observe("--max-sessions", used, limit, sessions.was_nearly_used_up());
        let wait = match registration.renew(shared) {
            Ok(interval) => {
                if !std::mem::replace(&mut is_registered, true) {
                    banner.insert(1, format!("  id           {id}"));
                    // A failed write is ignored, since nobody need be reading stdout.
                    let _ = writeln!(std::io::stdout(), "{}\n", banner.join("\n"));
                }
                retry.take().inspect(|_| tracing::info!("the master is answering again"));
                interval
            }
            Err(error) if !is_registered && error.is_permanent() => {
                return Err(error).context("cannot register");
            }
            Err(error) => {
                if retry.is_none() {
                    tracing::warn!("{error}; forwarding goes on, and so will trying");
                }
                *retry.insert(retry.map_or(RETRY.0, |last: Duration| (2 * last).min(RETRY.1)))
            }
        };
        if is_stopped_within(&signals, wait) {
            drain(shared, &registration, &signals);
            return Ok(());
        }
    }
}

/// The relay's key, and a lock that keeps a second relay from using it.
fn own_key(directory: &Path) -> Result<(Identity, File)> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
        .with_context(|| format!("cannot make {}", directory.display()))?;
    let path = directory.join("relay.key");
    let (identity, lock) = (Identity::load_or_create(&path)?, File::open(&path)?);
    net::patiently(|| lock.try_lock().map_err(|_| std::io::ErrorKind::AddrInUse.into())).map_err(|_| {
        anyhow!("another relay is using {}: give each its own --data-dir", directory.display())
    })?;
    Ok((identity, lock))
}

/// Starts the cores. Also returns the banner to print once the relay has registered, and the address
/// that was bound.
fn start(options: &Options, id: String) -> Result<(&'static Shared, Vec<String>, SocketAddr)> {
    let cores = options.cores.map_or_else(process::default_cores, usize::from);
    let driver = options.io.driver(cores)?;
    let sockets = net::listen_udp(options.listen, cores)
        .with_context(|| format!("cannot listen on {}", options.listen))?;
    if let Err(error) = net::steer_by_byte(&sockets, STEERING_BYTE as u32) {
        tracing::warn!(%error, "the kernel cannot steer datagrams, so the cores will pass them to each other");
    }
    let listen = |address| net::listen(address, 1).with_context(|| format!("cannot listen on {address}"));
    let mut metrics =
        options.metrics_listen.map(listen).transpose()?.and_then(|mut listeners| listeners.pop());
    let address = sockets[0].local_addr()?;
    let mut banner = vec![
        format!("switchboard {} is relaying on udp://{address}", env!("CARGO_PKG_VERSION")),
        format!("  cores        {cores}"),
        format!("  I/O driver   {driver}"),
    ];
    if let Some(listener) = &metrics {
        banner.push(format!("  metrics      http://{}/metrics", listener.local_addr()?));
    }
    let rules = Rules::new(
        options.max_sessions as usize,
        options.max_mbps,
        Duration::from_secs(options.grace_secs.into()),
    );
    let shared: &Shared =
        Box::leak(Box::new(Shared::new(rules, Checker::start(id, options.master.clone(), cores)?, cores)?));
    for (number, socket) in sockets.into_iter().enumerate() {
        let metrics = metrics.take();
        process::spawn_core((number, cores), driver, move || async move {
            metrics.into_iter().for_each(|listener| net::spawn_vital(metrics::serve(shared, listener)));
            Ok(transport::serve(shared, number, socket).await?)
        })?;
    }
    Ok((shared, banner, address))
}

/// Leaves the pool, and waits for the sessions to move. A second signal ends the wait.
fn drain(shared: &Shared, registration: &Registration, signals: &Receiver<i32>) {
    let deadline = Instant::now() + MAX_DRAIN;
    tracing::info!(sessions = shared.rules.sessions.used(), "draining");
    // The relay withdraws first, or the master would send the peers that are told to leave straight back.
    if let Err(error) = registration.withdraw() {
        tracing::warn!("cannot withdraw from the pool: {error}");
    }
    shared.is_draining.store(true, Relaxed);
    while shared.rules.sessions.used() > 0
        && Instant::now() < deadline
        && !is_stopped_within(signals, Duration::from_millis(50))
    {}
    tracing::info!("stopped");
}
