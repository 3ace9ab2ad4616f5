//! Starts and stops a node's threads.

use std::rc::Rc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::task::LocalSet;

use super::backend::Cores;
use super::bulk_cache::BulkCache;
use super::channel::{ClusterHandle, Queues};
use super::context::{NodeContext, Protocols};
use super::error::Fatal;
use super::forwarding::ForwardingThread;
use super::keys;
use super::messages;
use super::nats::Nats;
use super::node::{Departure, Node};
use super::roster::Build;
use super::settings::{NodeConfig, Settings};
use super::tasks::{runtime, vital};
use crate::data::DataDir;
use crate::shard::{Budget, Partition, ShardHandle};
use crate::tokens::{KeyFile, Keys};

const RETRY_AFTER: Duration = Duration::from_secs(1);
const COPIES_PART_OF_MEMORY: u64 = 16;

/// A node that has reached NATS, and has yet to join.
pub(crate) struct PendingNode {
    runtime: Runtime,
    nats: Nats,
    queues: Queues,
    pub(crate) handle: ClusterHandle,
    pub(crate) keys: KeyFile,
}

impl PendingNode {
    /// Waits for NATS, unless it refuses us. `None` means that the wait was called off.
    pub(crate) fn connect(
        settings: &Settings,
        data: &DataDir,
        cores: usize,
        is_called_off: impl Fn() -> bool,
    ) -> Result<Option<Self>> {
        let runtime = runtime()?;
        while !is_called_off() {
            let attempt = async {
                let nats = Nats::connect(settings).await?;
                keys::agree(&nats, data).await.map(|keys| (nats, keys))
            };
            match runtime.block_on(attempt) {
                Ok((nats, keys)) => {
                    data.mark_as_node(&settings.name)?;
                    let (handle, queues) = ClusterHandle::new(cores, settings.timeout_secs.duration());
                    return Ok(Some(Self { runtime, nats, queues, handle, keys }));
                }
                Err(error) if error.is::<Fatal>() => return Err(error),
                Err(error) => tracing::warn!("waiting for NATS: {error:#}"),
            }
            std::thread::sleep(RETRY_AFTER);
        }
        Ok(None)
    }

    /// Starts the cluster thread. The node can serve once its [`ClusterHandle`] says so.
    pub(crate) fn join(
        self,
        config: NodeConfig,
        protocols: &'static dyn Protocols,
        shards: ShardHandle,
        keys: Keys,
    ) -> Result<RunningNode> {
        let Self { runtime, nats, queues: Queues { cluster: mut tasks, forwarding }, handle, keys: key_file } =
            self;
        let NodeConfig { settings, storage, data_dir, port, memory_limit, protocols: names } = config;
        let (data, (leave, is_leaving)) = (DataDir(data_dir), watch::channel(false));
        let (data_dir_id, cores) = (data.identity(), Cores(shards));
        for (number, tasks) in (0..).zip(forwarding) {
            ForwardingThread {
                number,
                settings: settings.clone(),
                handle: handle.clone(),
                cores: cores.clone(),
            }
            .start(tasks)?;
        }
        let mut levels = protocols.blank(Partition::CONTROL).command_counts(Partition::CONTROL);
        levels[0] = messages::LEVEL;
        let build = Build {
            release: env!("CARGO_PKG_VERSION").into(),
            host: format!("{}:{port}", rustix::system::uname().nodename().to_string_lossy()),
            protocols: names.into_iter().map(String::from).collect(),
            forwarding_threads: handle.threads(),
            levels,
        };
        let run = async move || {
            let bulk_cache = BulkCache::new(storage.cache_bytes);
            let context = Rc::new(NodeContext {
                nats: Rc::new(nats),
                settings,
                storage,
                data_dir_id,
                build,
                protocols,
                cores,
                handle,
                bulk_cache,
                copies: Budget::new((memory_limit / COPIES_PART_OF_MEMORY) as usize),
                backups: Default::default(),
            });
            let live = async {
                // All of a node's tasks end with it, and it joins again under a new id.
                while LocalSet::new().run_until(Node::live(&context, &mut tasks, is_leaving.clone())).await?
                    == Departure::Evicted
                {
                    tracing::warn!("the other nodes have taken this one's partitions; joining again");
                }
                Ok(())
            };
            tokio::select! {
                outcome = live => outcome,
                never = keys::follow(&context, &data, key_file, &keys) => never,
            }
        };
        let thread = std::thread::Builder::new().name("cluster".into()).spawn(move || {
            let outcome: Result<()> = runtime.block_on(vital(run()));
            runtime.shutdown_background();
            if let Err(error) = outcome {
                tracing::error!("{error:#}");
                std::process::exit(1);
            }
        })?;
        Ok(RunningNode { leave, thread })
    }
}

/// A running cluster thread.
pub(crate) struct RunningNode {
    leave: watch::Sender<bool>,
    thread: JoinHandle<()>,
}

impl RunningNode {
    /// Hands the node's partitions on. The cores must be running.
    pub(crate) fn leave(self) {
        self.leave.send_replace(true);
        self.thread.join().expect("the thread's panic aborts the process");
    }
}
