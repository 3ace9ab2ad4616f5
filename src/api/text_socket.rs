//! A WebSocket whose JSON messages are passed on to other sockets, as PeerJS's and y-webrtc's are.
//!
//! It pings a silent client, paces a fast one, and closes one that does not read. What partitions
//! know of such a socket expires unless the socket renews it, so a node that dies leaves nothing behind.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use anyhow::ensure;
use net::{CloseCode, Input, LocalBoxFuture, Outlet, Response, Text, WebSocket};
use serde::{Deserialize, Serialize};

use super::{AddressLimiter, AddressShare, Limits, Rate, Refusal, Request};
use crate::settings::Seconds;
use crate::throttle::{PerSecond, TokenBucket};
use crate::time::Monotonic;

/// Pings that may go unanswered.
const MISSED_PINGS: u32 = 2;
/// A socket renews at least every two ping intervals, and what it has not renewed for this many is dropped.
const INTERVALS_UNTIL_EXPIRY: u32 = 4;
/// What a shorter message counts as against the rate.
const MIN_MESSAGE_COST: usize = 1024;
/// More unsent bytes than this count against the client's share of `net.max_buffered_bytes`. `net` sends no more than this
/// without waking the socket's task, so that task always sees the excess.
const FREE_BACKLOG: usize = 16 * 1024;

/// The settings that both protocols have.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SocketSettings {
    max_message_bytes: usize,
    max_bytes_per_sec: u64,
    connects_per_min: u32,
    ping_interval_secs: Seconds,
}

impl Default for SocketSettings {
    fn default() -> Self {
        Self {
            max_message_bytes: 64 * 1024,
            max_bytes_per_sec: 256 * 1024,
            connects_per_min: 120,
            ping_interval_secs: Seconds(20),
        }
    }
}

impl SocketSettings {
    pub(crate) fn validate(&self, protocol: &str) -> anyhow::Result<()> {
        ensure!(
            (1024..=1 << 20).contains(&self.max_message_bytes),
            "{protocol}.max_message_bytes must be from 1024 to 1048576"
        );
        ensure!(self.max_bytes_per_sec >= 1024, "{protocol}.max_bytes_per_sec must be at least 1024");
        Ok(())
    }

    /// How long a partition keeps what a socket has not renewed.
    pub(crate) fn lifetime(&self) -> Duration {
        self.ping_interval_secs.duration() * INTERVALS_UNTIL_EXPIRY
    }
}

/// Accepts one protocol's sockets.
pub(crate) struct Acceptor {
    settings: SocketSettings,
    rate: PerSecond,
    connects: AddressLimiter,
}

impl Acceptor {
    /// `connects` is the full name of the setting `connects_per_min`.
    pub(crate) fn new(settings: &SocketSettings, connects: &'static str, limits: &mut Limits) -> Self {
        Self {
            settings: settings.clone(),
            rate: limits.per_second(PerSecond(settings.max_bytes_per_sec)),
            connects: limits
                .by_address(connects, Rate::Bucket(settings.connects_per_min, Duration::from_secs(60))),
        }
    }

    /// Counts an attempt to connect, unless its address has made too many.
    pub(crate) fn charge(&self, request: &Request) -> Result<(), Refusal> {
        self.connects.charge(request.client(), Monotonic::now())
    }

    /// The reply that accepts a socket, which `serve` then runs.
    pub(crate) fn upgrade<F: Future<Output = ()> + 'static>(
        &'static self,
        request: &Request,
        serve: impl FnOnce(Box<TextSocket>) -> F + 'static,
    ) -> Result<Response, Refusal> {
        let interval = self.settings.ping_interval_secs.duration();
        request.upgrade(self.settings.max_message_bytes, interval, move |socket, buffered| {
            socket.expect_no_message();
            let (partial_bytes, has_backlog, pace, pause) = Default::default();
            let renew_at = Monotonic::now() + interval;
            serve(Box::new(TextSocket {
                acceptor: self,
                socket,
                buffered,
                partial_bytes,
                has_backlog,
                pace,
                pause,
                renew_at,
            }))
        })
    }
}

/// What a socket's task is to do next.
pub(crate) enum Turn {
    Message(Text),
    Renew,
    Close,
}

pub(crate) struct TextSocket {
    acceptor: &'static Acceptor,
    socket: WebSocket,
    /// Covers a message that has come in part, and what the client has yet to read.
    buffered: AddressShare,
    partial_bytes: usize,
    has_backlog: bool,
    pace: TokenBucket,
    /// No frame is read until this has finished.
    pause: Option<LocalBoxFuture<'static, ()>>,
    renew_at: Monotonic,
}

impl TextSocket {
    pub(crate) fn outlet(&self) -> &Outlet {
        self.socket.outlet()
    }

    pub(crate) fn close_with(&mut self, code: CloseCode, reason: &'static str) -> Turn {
        self.socket.close_with(code, reason);
        Turn::Close
    }

    pub(crate) fn ping(&mut self) {
        self.socket.ping();
    }

    /// Whether the client has been heard since the last ping. One that is being paced has plenty to say.
    pub(crate) fn has_answered(&self) -> bool {
        self.socket.has_answered() || self.pause.is_some()
    }

    /// Counts `bytes` against the client's rate. Past the rate nothing is refused: reading pauses.
    pub(crate) fn charge(&mut self, bytes: usize) {
        let debt = self.pace.borrow(bytes, self.acceptor.rate, Monotonic::now());
        if !debt.is_zero() {
            self.pause = Some(Box::pin(net::sleep(debt)));
        }
    }

    /// Sends what is queued. Frames are read only while `is_listening`.
    pub(crate) fn poll_turn(&mut self, cx: &mut Context<'_>, is_listening: bool) -> Poll<Turn> {
        loop {
            self.pause.take_if(|pause| pause.as_mut().poll(cx).is_ready());
            let input = self.socket.poll_next(cx, is_listening && self.pause.is_none());
            match &input {
                Poll::Ready(Input::Partial(bytes)) => self.partial_bytes = *bytes,
                Poll::Ready(Input::Text(_) | Input::Binary(_)) => self.partial_bytes = 0,
                _ => {}
            }
            if !self.has_memory() {
                return Poll::Ready(self.close_with(CloseCode::Again, "too much is waiting"));
            }
            if input.is_pending() && Monotonic::now() >= self.renew_at {
                self.renew_at = Monotonic::now() + self.acceptor.settings.ping_interval_secs.duration();
                return Poll::Ready(Turn::Renew);
            }
            match ready!(input) {
                Input::Text(text) => {
                    self.charge(text.len().max(MIN_MESSAGE_COST));
                    return Poll::Ready(Turn::Message(text));
                }
                Input::Binary(ignored) => self.charge(ignored.len().max(MIN_MESSAGE_COST)),
                Input::Partial(_) => {}
                Input::Silence(..=MISSED_PINGS) => self.ping(),
                Input::Silence(_) => {
                    return Poll::Ready(self.close_with(CloseCode::Away, "no answer to pings"));
                }
                Input::Closed => return Poll::Ready(Turn::Close),
            }
        }
    }

    /// Whether the client may keep what it holds.
    fn has_memory(&mut self) -> bool {
        let held = self.partial_bytes + self.outlet().backlog().saturating_sub(FREE_BACKLOG);
        // Most turns hold nothing, and need not touch the budget that all cores share.
        let is_unchanged = !std::mem::replace(&mut self.has_backlog, held > 0) && held == 0;
        is_unchanged || (!self.outlet().is_swamped() && self.buffered.resize(held).is_ok())
    }
}

impl Drop for TextSocket {
    /// Waiting for a client that is behind to read its closing frame would hold memory that no budget covers.
    fn drop(&mut self) {
        if self.outlet().backlog() > FREE_BACKLOG {
            self.socket.abort();
        }
    }
}
