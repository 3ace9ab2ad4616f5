//! A request, as a handler sees it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::{Method, Version};

use super::body::{BodyError, Rest};
use super::head::{PooledHead, Span, is_same_name};
use crate::clock;
use crate::peer::{Peer, Phase, RECHECK_EVERY};

/// Each of these received earns a sender another second, so that slow links can send large bodies.
const BYTES_PER_EXTRA_SECOND: usize = 16 * 1024;
/// A body is late, and its connection may be shed, after this fraction of the time that it is given.
const LATE_FRACTION: u32 = 10;

/// A body this short may always be waited for. The cap on connections is bound enough.
const ALWAYS_HELD_BYTES: usize = 4 * 1024;
/// The most that a connection's buffers grow by while it receives a body.
const MAX_BUFFER_GROWTH: usize = 192 * 1024;

/// A request, whose body may still be on its way.
pub struct Request {
    pub(super) head: PooledHead,
    pub(super) peer: Rc<Peer>,
    /// The connection shares it, in order to skip whatever the handler leaves.
    pub(super) rest: Option<Rc<RefCell<Rest>>>,
    /// On HTTP/2, where [`Request::hold`] is noted. On HTTP/1 that is the connection's phase.
    pub(super) is_held: Option<Rc<Cell<bool>>>,
}

impl Request {
    /// The method.
    pub fn method(&self) -> &Method {
        &self.head.method
    }

    /// The version of HTTP.
    pub fn version(&self) -> Version {
        self.head.version
    }

    /// The path and the query, as they were sent.
    pub fn target(&self) -> &str {
        &self.head.target
    }

    /// The path, as it was sent.
    pub fn path(&self) -> &str {
        &self.head.target[..self.head.path_length]
    }

    /// What follows the `?`, if there is one.
    pub fn query(&self) -> Option<&str> {
        self.head.target.get(self.head.path_length + 1..)
    }

    /// Every header's name and value.
    pub fn all_headers(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.head.fields.iter().map(|&(name, value)| (self.head.get(name), self.head.get(value)))
    }

    /// The value of each header of this name, in order.
    #[inline]
    pub fn headers(&self, name: &str) -> impl DoubleEndedIterator<Item = &[u8]> {
        let head = &*self.head;
        let is_wanted = move |own: Span| own.len() == name.len() && is_same_name(head.get(own), name);
        head.fields.iter().filter(move |(own, _)| is_wanted(*own)).map(|(_, value)| head.get(*value))
    }

    /// The value of the first header of this name, unless that is not ASCII.
    #[inline]
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name)
            .next()
            .filter(|value| value.is_ascii())
            .and_then(|value| str::from_utf8(value).ok())
    }

    /// The address that the connection came from.
    pub fn ip(&self) -> IpAddr {
        self.peer.address.ip()
    }

    /// Says whom a proxy's request is for, so that [`Drain::displace`](crate::Drain::displace) weighs the
    /// connection as theirs. An HTTP/2 connection carries many clients' requests, and stays the proxy's.
    pub fn attribute_to(&self, client: IpAddr) {
        if self.version() != Version::HTTP_2 {
            self.peer.client.set(client);
        }
    }

    /// Whether the connection has TLS.
    pub fn is_secure(&self) -> bool {
        self.peer.is_secure
    }

    /// Says that the reply may be long in coming. The whole head and any unread body are
    /// forgotten, to free their memory, and the handler is from now on dropped if the client leaves.
    ///
    /// Other requests run to their end even then, since some clients close their sending side first.
    pub fn hold(&mut self) {
        self.head = PooledHead::default();
        self.peer.holds_poll.set(true);
        match &self.is_held {
            Some(is_held) => is_held.set(true),
            None => self.peer.phase.set(Phase::Held),
        }
    }

    /// The body's declared length. A chunked body has none.
    pub fn body_length(&self) -> Option<u64> {
        self.head.body_length
    }

    /// Reads the rest of the body into `whole`, which may reach `limit` bytes. A body that is declared too
    /// large is refused unread. After [`BodyError::TooLarge`], it can be called again with a higher limit.
    ///
    /// While it waits, `may_hold` is asked whether the memory that it takes may be kept meanwhile.
    pub async fn read_body(
        &mut self,
        whole: &mut Vec<u8>,
        limit: usize,
        patience: Duration,
        may_hold: impl FnMut(usize) -> bool,
    ) -> Result<(), BodyError> {
        let length = self.body_length().unwrap_or(0);
        if length > limit as u64 {
            return Err(BodyError::TooLarge);
        }
        whole.reserve_exact((length as usize).saturating_sub(whole.len()));
        self.read_start(whole, limit.saturating_add(1), patience, may_hold).await?;
        if whole.len() <= limit { Ok(()) } else { Err(BodyError::TooLarge) }
    }

    /// As [`Request::read_body`], until the body ends or `whole` has at least `enough` bytes. It takes memory
    /// only for what has arrived.
    pub async fn read_start(
        &mut self,
        whole: &mut Vec<u8>,
        enough: usize,
        patience: Duration,
        may_hold: impl FnMut(usize) -> bool,
    ) -> Result<(), BodyError> {
        let arrived = std::mem::take(&mut self.head.body);
        whole.extend_from_slice(self.head.get(arrived));
        match &self.rest {
            // Boxed, so that the usual request, whose body came with its head, has no room for this.
            Some(rest) => Box::pin(read_rest(rest, &self.peer, whole, enough, patience, may_hold)).await,
            None => Ok(()),
        }
    }
}

async fn read_rest(
    rest: &RefCell<Rest>,
    peer: &Peer,
    whole: &mut Vec<u8>,
    enough: usize,
    patience: Duration,
    mut may_hold: impl FnMut(usize) -> bool,
) -> Result<(), BodyError> {
    let mut started = None;
    while !rest.borrow().is_done() && whole.len() < enough {
        let (length, capacity) = (whole.len(), whole.capacity());
        let mut piece = poll_fn(|cx| rest.borrow_mut().poll_piece(cx, peer, whole));
        if let Some(outcome) = (&mut piece).now_or_never() {
            outcome?;
            continue;
        }
        let (now, earned) = (clock::now(), Duration::from_secs((length / BYTES_PER_EXTRA_SECOND) as u64));
        let owed_from = now.min(*started.get_or_insert(now) + earned);
        peer.due.set(Some(owed_from + patience / LATE_FRACTION));
        let is_charged = capacity > ALWAYS_HELD_BYTES;
        let outcome = loop {
            if is_charged && !may_hold(capacity + (3 * length).min(MAX_BUFFER_GROWTH)) {
                break Err(BodyError::NoRoom);
            }
            let left = patience.saturating_sub(clock::now().saturating_duration_since(owed_from));
            let wait = if is_charged { left.min(RECHECK_EVERY) } else { left };
            match crate::timeout(wait, &mut piece).await {
                Some(outcome) => break outcome,
                None if wait == left => break Err(BodyError::TimedOut),
                None => {}
            }
        };
        peer.due.set(None);
        outcome?;
    }
    Ok(())
}
