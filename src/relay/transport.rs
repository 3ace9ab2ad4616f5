//! Connects one core's sessions to its socket, the other cores and the checker.
//!
//! The kernel steers each datagram to its session's core. One that arrives elsewhere is passed on.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use net::{PacketQueue, Path, UdpSocket};
use parking_lot::Mutex;
use uuid::Uuid;

use super::checker::{Checker, Job};
use super::metrics::Counts;
use super::state::{Action, Dropped, Rules, Sessions};
use crate::leases::datagram::{MAX_DATAGRAM, Refusal, Reply, STEERING_BYTE};
use crate::time::Now;

const TICK: Duration = Duration::from_millis(100);

/// What all of a relay's threads share.
pub(super) struct Shared {
    pub(super) rules: Arc<Rules>,
    pub(super) checker: &'static Checker,
    pub(super) is_draining: AtomicBool,
    /// Each core's counts, as of its last tick.
    pub(super) counts: Vec<Mutex<Counts>>,
    queues: Vec<PacketQueue<Path, MAX_DATAGRAM>>,
}

impl Shared {
    pub(super) fn new(rules: Rules, checker: &'static Checker, cores: usize) -> io::Result<Self> {
        let (counts, queues) =
            ((0..cores).map(|_| Mutex::default()).collect(), PacketQueue::for_each_of(cores)?);
        Ok(Self { rules: rules.into(), checker, is_draining: false.into(), counts, queues })
    }
}

struct Core {
    shared: &'static Shared,
    number: usize,
    socket: &'static UdpSocket,
    sessions: Sessions,
    counts: Counts,
}

/// Forwards on the calling core, for as long as the process lives.
pub(super) async fn serve(
    shared: &'static Shared,
    number: usize,
    socket: std::net::UdpSocket,
) -> io::Result<()> {
    let socket: &UdpSocket = Box::leak(Box::new(UdpSocket::new(socket)?));
    let core = Core {
        shared,
        number,
        socket,
        sessions: Sessions::new(shared.rules.clone()),
        counts: Counts::default(),
    };
    let core: &RefCell<Core> = Box::leak(Box::new(core.into()));
    net::spawn_vital(socket.serve(move |received| {
        let (mut core, now) = (core.borrow_mut(), Now::read());
        received.iter().for_each(|(from, datagram)| core.route(from, datagram, now));
    }));
    let mut queue = shared.queues[number].listen()?;
    net::spawn_vital(async move {
        loop {
            queue.wait().await;
            let (mut core, now) = (core.borrow_mut(), Now::read());
            queue.drain(|from, datagram| core.receive(from, datagram, now));
            socket.flush();
        }
    });
    let mut verdicts = shared.checker.verdicts[number].bell.listen()?;
    net::spawn_vital(async move {
        loop {
            verdicts.wait().await;
            core.borrow_mut().take_verdicts();
        }
    });
    loop {
        net::sleep(TICK).await;
        while core.borrow_mut().tick() {
            net::yield_now().await;
        }
    }
}

impl Core {
    fn route(&mut self, from: Path, datagram: &[u8], now: Now) {
        let queues = &self.shared.queues;
        match datagram.get(STEERING_BYTE).map(|&byte| usize::from(byte) % queues.len()) {
            Some(owner) if owner != self.number => {
                self.counts.dropped[Dropped::Congested as usize] +=
                    u64::from(!queues[owner].push(from, datagram));
            }
            _ => self.receive(from, datagram, now),
        }
    }

    fn receive(&mut self, from: Path, datagram: &[u8], now: Now) {
        match self.sessions.receive(from, datagram, now) {
            Ok(Action::Forward(to)) => self.socket.send(to, &[datagram]),
            Ok(Action::Reply(session, reply)) => self.reply(from, session, reply),
            Ok(Action::Check { session, is_known }) => {
                if !self
                    .shared
                    .checker
                    .submit(Job { core: self.number, session, from, datagram: datagram.into() }, is_known)
                {
                    self.reply(from, session, Reply::Refused(Refusal::RateLimited));
                }
            }
            Err(reason) => self.counts.dropped[reason as usize] += 1,
        }
    }

    fn take_verdicts(&mut self) {
        let (verdicts, now) = (&self.shared.checker.verdicts[self.number].queue, Now::read());
        while let Some((Job { session, from, .. }, verdict)) = verdicts.pop() {
            let reply = verdict.and_then(|lease| self.sessions.admit(session, from, &lease, now));
            self.reply(from, session, reply.unwrap_or_else(Reply::Refused));
        }
        self.socket.flush();
    }

    fn reply(&mut self, to: Path, session: Uuid, reply: Reply) {
        self.counts.count(reply);
        self.socket.send(to, &[reply.write(session, &mut [0; _])]);
    }

    /// Publishes the counts and expires sessions. Returns whether there may be more to expire.
    fn tick(&mut self) -> bool {
        let now = Now::read();
        if self.shared.is_draining.load(Relaxed) {
            self.sessions.drain(now);
        }
        let mut counts = Counts { traffic: self.sessions.traffic, ..self.counts };
        counts.dropped[Dropped::Congested as usize] += self.socket.unsent();
        *self.shared.counts[self.number].lock() = counts;
        self.sessions.expire(now)
    }
}
