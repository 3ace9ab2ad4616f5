//! The queues between cores.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_queue::SegQueue;
use net::Bell;

/// A core runs this many jobs of each lane before it looks at its sockets again.
const JOBS_PER_TURN: usize = 256;

type Job<T> = Box<dyn FnOnce(&'static T) + Send>;

/// Each lane keeps one sender's jobs in order.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    /// Work for a partition. New commands are refused when it is full.
    Requests,
    /// What comes of that work, which never waits behind new work. The requests bound it.
    Replies,
}

#[repr(align(128))]
struct Inbox<T: 'static> {
    lanes: [SegQueue<Job<T>>; 2],
    requests: AtomicUsize,
    bell: Bell,
}

/// Every core's inbox. A job is given that core's `T`.
pub(super) struct CoreQueues<T: 'static> {
    inboxes: Vec<Inbox<T>>,
    capacity: usize,
}

impl<T> CoreQueues<T> {
    /// Inboxes for `cores`, each with room for `capacity` requests.
    pub(super) fn new(cores: usize, capacity: usize) -> io::Result<Self> {
        let inbox = |_| Ok(Inbox { lanes: Default::default(), requests: 0.into(), bell: Bell::new()? });
        Ok(Self { inboxes: (0..cores).map(inbox).collect::<io::Result<_>>()?, capacity })
    }

    pub(super) fn cores(&self) -> usize {
        self.inboxes.len()
    }

    pub(super) fn has_room(&self, core: usize) -> bool {
        self.depth(core) < self.capacity
    }

    pub(super) fn depth(&self, core: usize) -> usize {
        self.inboxes[core].requests.load(Relaxed)
    }

    pub(super) fn send(&self, core: usize, lane: Lane, job: impl FnOnce(&'static T) + Send + 'static) {
        let inbox = &self.inboxes[core];
        if let Lane::Requests = lane {
            inbox.requests.fetch_add(1, Relaxed);
        }
        inbox.lanes[lane as usize].push(Box::new(job));
        inbox.bell.ring_soon();
    }

    /// The task that runs the jobs sent to `core`, which must be the calling one, for ever.
    pub(super) fn serve(&self, core: usize, target: &'static T) -> io::Result<impl Future<Output = ()>> {
        let inbox = &self.inboxes[core];
        let mut doorbell = inbox.bell.listen()?;
        let turn = move |lane: Lane| {
            let jobs = std::iter::from_fn(|| inbox.lanes[lane as usize].pop());
            jobs.take(JOBS_PER_TURN).map(|job| job(target)).count()
        };
        Ok(async move {
            loop {
                doorbell.wait().await;
                let (replies, requests) = (turn(Lane::Replies), turn(Lane::Requests));
                inbox.requests.fetch_sub(requests, Relaxed);
                if replies.max(requests) == JOBS_PER_TURN {
                    inbox.bell.ring();
                    net::yield_now().await;
                }
            }
        })
    }
}
