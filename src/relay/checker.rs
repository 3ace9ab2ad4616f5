//! The threads that check leases. Cores never verify a signature, so no flood of leases holds up
//! their forwarding.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use crossbeam_channel::{Receiver, Sender, bounded, select_biased};
use crossbeam_queue::SegQueue;
use hyper::Method;
use net::{Bell, Path};
use serde::Deserialize;
use uuid::Uuid;

use super::check::{CheckedLease, Failure, MasterKeys, check};
use crate::leases::client::{Error, Master};
use crate::leases::datagram::Refusal;
use crate::time::Timestamp;

/// The leases that may wait in each queue.
const QUEUE: usize = 256;
/// Unknown keys make the relay ask the master at most this often.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(1);

/// A presented lease.
pub(super) struct Job {
    pub(super) core: usize,
    pub(super) session: Uuid,
    pub(super) from: Path,
    pub(super) datagram: Box<[u8]>,
}

/// Where one core's verdicts go. The queues of jobs bound it.
pub(super) struct Verdicts {
    pub(super) queue: SegQueue<(Job, Result<CheckedLease, Refusal>)>,
    pub(super) bell: Bell,
}

pub(super) struct Checker {
    relay_id: String,
    master: Master,
    keys: ArcSwap<MasterKeys>,
    /// Leases from peers that are in their sessions. Those from anyone else go to `strangers`.
    known: Sender<Job>,
    strangers: Sender<Job>,
    /// Leases that wait for the master's keys to be fetched again.
    unknown_key: Sender<Job>,
    pub(super) verdicts: Vec<Verdicts>,
}

impl Checker {
    pub(super) fn start(relay_id: String, master: Master, cores: usize) -> io::Result<&'static Self> {
        let verdicts = (0..cores)
            .map(|_| Ok(Verdicts { queue: SegQueue::new(), bell: Bell::new()? }))
            .collect::<io::Result<_>>()?;
        let [(known, from_known), (strangers, from_strangers), (unknown_key, waiting)] =
            [(); 3].map(|()| bounded(QUEUE));
        let keys = ArcSwap::default();
        let checker: &Self =
            Box::leak(Box::new(Self { relay_id, master, keys, known, strangers, unknown_key, verdicts }));
        for _ in 0..cores.div_ceil(4) {
            let (known, strangers) = (from_known.clone(), from_strangers.clone());
            std::thread::Builder::new()
                .name("checker".into())
                .spawn(move || checker.work(&known, &strangers))?;
        }
        std::thread::Builder::new().name("keys".into()).spawn(move || checker.follow_rotations(&waiting))?;
        Ok(checker)
    }

    /// Queues a lease to be checked, and says whether there was room.
    pub(super) fn submit(&self, job: Job, is_known: bool) -> bool {
        if is_known { &self.known } else { &self.strangers }.try_send(job).is_ok()
    }

    /// Replaces the keys with those that the master publishes now.
    pub(super) fn fetch_keys(&self) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Published {
            signing_keys: Vec<Key>,
        }
        #[derive(Deserialize)]
        struct Key {
            key_id: String,
            public_key: String,
        }
        let Published { signing_keys } =
            self.master.call(Method::GET, "/.well-known/wavry-keys.json").bare()?;
        let keys =
            signing_keys.into_iter().filter_map(|key| Some((key.key_id, key.public_key.parse().ok()?)));
        self.keys.store(Arc::new(keys.collect()));
        Ok(())
    }

    fn work(&self, known: &Receiver<Job>, strangers: &Receiver<Job>) {
        storage::lower_priority();
        while let Ok(job) = select_biased! { recv(known) -> job => job, recv(strangers) -> job => job } {
            match self.check(&job) {
                Err(Failure::UnknownKey) => {
                    if let Err(full) = self.unknown_key.try_send(job) {
                        self.conclude(full.into_inner(), Err(Failure::Refused(Refusal::RateLimited)));
                    }
                }
                verdict => self.conclude(job, verdict),
            }
        }
    }

    /// Holds leases with an unknown `kid` until the keys have been fetched, so that no peer notices a rotation.
    fn follow_rotations(&self, waiting: &Receiver<Job>) {
        let mut next_fetch = Instant::now();
        for first in waiting {
            std::thread::sleep(next_fetch.saturating_duration_since(Instant::now()));
            let jobs: Vec<_> = std::iter::once(first).chain(waiting.try_iter().take(QUEUE)).collect();
            // The heartbeats report a master that is down.
            let _ = self.fetch_keys();
            next_fetch = Instant::now() + MIN_FETCH_INTERVAL;
            for job in jobs {
                let verdict = self.check(&job);
                self.conclude(job, verdict);
            }
        }
    }

    fn check(&self, job: &Job) -> Result<CheckedLease, Failure> {
        check(&job.datagram, &self.keys.load(), &self.relay_id, Timestamp::now())
    }

    fn conclude(&self, job: Job, verdict: Result<CheckedLease, Failure>) {
        let verdicts = &self.verdicts[job.core];
        verdicts.queue.push((job, verdict.map_err(Refusal::from)));
        verdicts.bell.ring();
    }
}
