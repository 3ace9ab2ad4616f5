//! What WebSockets, event streams and binary streams share: a connection that has left HTTP, and its time-outs.

use std::any::Any;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use crate::peer::Peer;
use crate::timer::Timer;
use crate::{Drain, clock, flush};

/// Something about a link that needs attention.
pub(crate) enum Upkeep {
    /// This many periods in a row have passed with nothing heard.
    Silence(u32),
    Draining,
    /// Sending failed, or the client stopped taking what is sent.
    Lost,
}

pub(crate) struct Link {
    pub(crate) peer: Rc<Peer>,
    drain: Rc<Drain>,
    send_timeout: Duration,
    alarm: Timer,
    quiet_since: Instant,
    silences: u32,
    _guard: Option<Box<dyn Any>>,
}

impl Link {
    pub(crate) fn new(peer: Rc<Peer>, drain: Rc<Drain>, send_timeout: Duration) -> Self {
        let alarm = Timer::after(Duration::ZERO);
        Self { peer, drain, send_timeout, alarm, quiet_since: Instant::now(), silences: 0, _guard: None }
    }

    /// Keeps `guard` until the stream ends.
    pub(crate) fn keeping(self, guard: Option<Box<dyn Any>>) -> Self {
        Self { _guard: guard, ..self }
    }

    pub(crate) fn heard(&mut self) {
        (self.quiet_since, self.silences) = (clock::now(), 0);
    }

    /// Sends what is queued, and watches the clock.
    pub(crate) fn poll_upkeep(&mut self, cx: &mut Context<'_>, period: Duration) -> Poll<Upkeep> {
        if flush::keep_sending(&self.peer, cx).is_err() {
            return Poll::Ready(Upkeep::Lost);
        }
        if self.drain.begun() {
            return Poll::Ready(Upkeep::Draining);
        }
        loop {
            ready!(self.alarm.poll_expired(cx));
            let now = Instant::now();
            let given_up_at = self.peer.socket.borrow().stalled_since().unwrap_or(now) + self.send_timeout;
            if given_up_at <= now {
                return Poll::Ready(Upkeep::Lost);
            }
            if self.quiet_since + period <= now {
                (self.quiet_since, self.silences) = (now, self.silences + 1);
                return Poll::Ready(Upkeep::Silence(self.silences));
            }
            self.alarm = Timer::at(given_up_at.min(self.quiet_since + period));
        }
    }
}
