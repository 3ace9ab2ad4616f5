//! The core threads, which go through start-up and shut-down in step.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use net::{Bell, Driver, Timeouts};

use super::listeners::Listener;
use super::services::Services;
use crate::api::Connection;
use crate::cluster::{self, ClusterHandle};
use crate::config::Config;
use crate::process;
use crate::shard::local::{self, LocalStore};
use crate::shard::{Partitions, Shard, ShardHandle};

/// How long connections that came during the drain have to finish.
const LATE_CONNECTION_TIMEOUT: Duration = Duration::from_secs(1);

/// What every core is given.
#[derive(Clone)]
pub(super) struct CoreSetup {
    services: &'static Services,
    shards: ShardHandle,
    driver: Driver,
    timeouts: Timeouts,
    has_proxy_protocol: bool,
    drain_delay: Duration,
    drain_timeout: Duration,
}

impl CoreSetup {
    pub(super) fn new(
        config: &Config,
        services: &'static Services,
        shards: ShardHandle,
        driver: Driver,
    ) -> Self {
        let net = &config.net;
        Self {
            services,
            shards,
            driver,
            timeouts: Timeouts {
                head: net.header_timeout_secs.duration(),
                idle: net.idle_timeout_secs.duration(),
                send: net.send_timeout_secs.duration(),
            },
            has_proxy_protocol: net.proxy_protocol,
            drain_delay: Duration::from_secs(net.drain_delay_secs.into()),
            drain_timeout: net.drain_timeout_secs.duration(),
        }
    }
}

/// The backend that one core's shard starts on.
pub(super) enum ShardStart {
    Local(Arc<LocalStore>, Partitions),
    Cluster(ClusterHandle),
}

/// One core.
struct Core {
    number: usize,
    listener: Listener,
    start: ShardStart,
    bell: Bell,
    arrived: Sender<()>,
}

impl Core {
    /// A core's whole life. It serves the other cores throughout, even while it waits for them.
    async fn run(self, setup: CoreSetup) -> Result<()> {
        let mut doorbell = self.bell.listen()?;
        let mut barrier = async || {
            self.arrived.send(()).expect("the main thread outlives the cores");
            doorbell.wait().await;
        };
        let shard = Shard::new(self.number, setup.shards);
        match self.start {
            ShardStart::Local(store, partitions) => local::start(shard, store, partitions).await?,
            ShardStart::Cluster(handle) => cluster::start_shard(shard, handle)?,
        }
        barrier().await;

        let router = setup.services.start(self.number, shard, self.listener.udp)?;
        let drain = &router.core.drain;
        shard.add_reporter(move |report| {
            let core = [("core", &self.number as _)];
            report.gauge("connections", "Open connections").add_to(&core, drain.connections() as f64);
            report
                .gauge("long_polls", "Requests being held")
                .add_to(&core, router.core.long_polls.used() as f64);
            router.report(report);
        });
        let admit = move |ip| Connection::admit(router, ip, setup.timeouts);
        let is_proxy = move |ip| setup.has_proxy_protocol && setup.services.edge.proxies.trusts(ip);
        let tls = setup.services.certificate.as_ref().map(|certificate| certificate.tls.clone());
        let serving = net::serve_behind_proxies(self.listener.tcp, tls, drain.clone(), is_proxy, admit);
        net::spawn_vital(async { serving.await.expect("a bound socket can be listened on") });
        barrier().await;

        drain.begin();
        shard.drain();
        net::sleep(setup.drain_delay).await;
        net::timeout(setup.drain_timeout, drain.finished()).await;
        barrier().await;

        net::timeout(LATE_CONNECTION_TIMEOUT, drain.close()).await;
        barrier().await;

        shard.stop().await;
        Ok(())
    }
}

/// The running cores, as the main thread steers them.
pub(super) struct Cores {
    threads: Vec<(JoinHandle<()>, Bell)>,
    arrivals: Receiver<()>,
}

impl Cores {
    /// Returns once every core is ready to accept connections.
    pub(super) fn start(setup: CoreSetup, listeners: Vec<Listener>, starts: Vec<ShardStart>) -> Result<Self> {
        let (arrived, arrivals) = crossbeam_channel::bounded(listeners.len());
        let (mut threads, count) = (Vec::new(), listeners.len());
        for (number, (listener, start)) in listeners.into_iter().zip(starts).enumerate() {
            let (bell, setup) = (Bell::new()?, setup.clone());
            let core = Core { number, listener, start, bell: bell.clone(), arrived: arrived.clone() };
            let thread = process::spawn_core((number, count), setup.driver, || core.run(setup))?;
            threads.push((thread, bell));
        }
        let cores = Self { threads, arrivals };
        cores.await_all();
        Ok(cores)
    }

    /// Returns once every core is accepting connections.
    pub(super) fn open(&self) {
        self.release_all();
        self.await_all();
    }

    /// Returns once every connection has been finished or given up on. Commands still run.
    pub(super) fn drain(&self) {
        // The drain, and then the closing of the listeners.
        for _ in 0..2 {
            self.release_all();
            self.await_all();
        }
    }

    /// Returns once the cores' logs are finished.
    pub(super) fn stop(self) {
        self.release_all();
        self.threads
            .into_iter()
            .for_each(|(thread, _)| thread.join().expect("a core's failure ends the process"));
    }

    fn await_all(&self) {
        self.arrivals.iter().take(self.threads.len()).for_each(drop);
    }

    fn release_all(&self) {
        self.threads.iter().for_each(|(_, bell)| bell.ring());
    }
}
