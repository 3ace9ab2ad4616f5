//! Push notifications: a bounded queue, served by threads of its own, so that no send waits for FCM.
//!
//! Each thread has one request in flight, so more are started while all are busy.

mod fcm;
mod oauth;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use self::fcm::{Client, Verdict};
use super::settings::Fcm;
use super::state::DropPushToken;
use crate::api::Limits;
use crate::metrics::Report;
use crate::outbound::{FailureLog, MAX_CONNECTIONS};
use crate::shard::{Budget, ShardHandle, Share};

const STACK_BYTES: usize = 512 * 1024;
const ATTEMPTS: u32 = 6;
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
/// A notification later than this is not worth its slot in the queue.
const LONGEST_WAIT: Duration = Duration::from_hours(1);

/// A notification of one message, for one device.
pub(super) struct Push {
    pub(super) did: String,
    pub(super) device_id: String,
    pub(super) token: String,
    pub(super) message_id: String,
    pub(super) sender_did: String,
}

/// A push with a slot in the queue, which it keeps until it is done with or dropped.
pub(super) struct ReservedPush {
    push: Push,
    pusher: Arc<Pusher>,
    shards: ShardHandle,
    attempts: u32,
    _slot: Share,
}

#[derive(Clone, Copy)]
enum Outcome {
    Sent,
    Unregistered,
    Failed,
    Dropped,
}

const OUTCOMES: [&str; 4] = ["sent", "unregistered", "failed", "dropped"];

#[derive(Default)]
struct Queue {
    /// Pushes by when each is due. The number only tells apart pushes that are due together.
    due: BTreeMap<(Instant, u64), ReservedPush>,
    threads: usize,
    idle_threads: usize,
}

pub(super) struct Pusher {
    client: Client,
    slots: Budget,
    queue: Mutex<Queue>,
    changed: Condvar,
    outcomes: [AtomicUsize; OUTCOMES.len()],
    failures: FailureLog,
}

impl Pusher {
    /// `None` if FCM is not configured.
    pub(super) fn start(settings: &Fcm, limits: &mut Limits) -> anyhow::Result<Option<Arc<Self>>> {
        let Some(credentials) = &settings.credentials_file else { return Ok(None) };
        let client = Client::new(credentials, &settings.endpoint)?;
        let (queue, changed, outcomes, failures) = Default::default();
        let slots = limits.cap("mailbox.fcm.queue_length", "pushes", settings.queue_length);
        let pusher = Arc::new(Self { client, slots, queue, changed, outcomes, failures });
        pusher.add_thread(&mut pusher.queue.lock())?;
        Ok(Some(pusher))
    }

    fn add_thread(self: &Arc<Self>, queue: &mut Queue) -> std::io::Result<()> {
        let pusher = self.clone();
        std::thread::Builder::new().name("push".into()).stack_size(STACK_BYTES).spawn(move || {
            loop {
                pusher.next().attempt();
            }
        })?;
        queue.threads += 1;
        Ok(())
    }

    /// `None` if the queue is full.
    pub(super) fn reserve(self: &Arc<Self>, push: Push, shards: ShardHandle) -> Option<ReservedPush> {
        let slot = self
            .slots
            .take(1)
            .inspect_err(|_| self.fail(Outcome::Dropped, "mailbox.fcm.queue_length is used up"));
        Some(ReservedPush { push, pusher: self.clone(), shards, attempts: 0, _slot: slot.ok()? })
    }

    fn count(&self, outcome: Outcome) {
        self.outcomes[outcome as usize].fetch_add(1, Relaxed);
    }

    fn fail(&self, outcome: Outcome, cause: &str) {
        self.count(outcome);
        self.failures.note("giving up on a push", cause);
    }

    /// A thread that takes a push leaves another to watch the queue, and starts one if none is idle.
    fn next(self: &Arc<Self>) -> ReservedPush {
        let mut queue = self.queue.lock();
        queue.idle_threads += 1;
        let push = loop {
            match queue.due.first_entry() {
                Some(first) if first.key().0 <= Instant::now() => break first.remove(),
                Some(first) => {
                    let due = first.key().0;
                    self.changed.wait_until(&mut queue, due);
                }
                None => self.changed.wait(&mut queue),
            }
        };
        queue.idle_threads -= 1;
        if queue.idle_threads == 0 && queue.threads < MAX_CONNECTIONS {
            // The threads that there are will get to the rest.
            let _ = self.add_thread(&mut queue);
        }
        self.changed.notify_one();
        push
    }

    pub(super) fn report(&self, report: &mut Report) {
        for (outcome, count) in OUTCOMES.iter().zip(&self.outcomes) {
            report
                .counter("mailbox_pushes_total", "Pushes that are done with")
                .add_to(&[("outcome", outcome)], count.load(Relaxed) as f64);
        }
        report
            .gauge("mailbox_push_failing", "1 if a push has failed in the last five minutes")
            .add(self.failures.is_failing().into());
    }
}

impl ReservedPush {
    pub(super) fn queue(self) {
        self.queue_after(Duration::ZERO);
    }

    fn queue_after(self, wait: Duration) {
        let pusher = self.pusher.clone();
        pusher.queue.lock().due.insert((Instant::now() + wait, rand::random()), self);
        pusher.changed.notify_one();
    }

    fn attempt(mut self) {
        self.attempts += 1;
        match self.pusher.client.send(&self.push) {
            Verdict::Sent => self.pusher.count(Outcome::Sent),
            Verdict::Unregistered => {
                self.pusher.count(Outcome::Unregistered);
                let Push { did, device_id, token, .. } = self.push;
                self.shards.submit(did.clone().as_bytes(), DropPushToken { did, device_id, token });
            }
            Verdict::Later(asked, _) if self.attempts < ATTEMPTS && asked <= LONGEST_WAIT => {
                let backoff = FIRST_BACKOFF * (1 << (self.attempts - 1));
                self.queue_after(asked.max(backoff).mul_f64(rand::random_range(1.0..1.25)));
            }
            Verdict::Later(_, cause) | Verdict::Refused(cause) => self.pusher.fail(Outcome::Failed, &cause),
        }
    }
}
