//! Runs hyper on one connection, with its time-outs and its graceful end.
//!
//! hyper is started when a request begins, and dropped when none is left. A new one's buffers come
//! from the allocator still warm in the CPU's cache, and a connection that waits holds none.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::header::{CONNECTION, EXPECT, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{StatusCode, Version};
use monoio::time::Sleep;

use crate::drain::Member;
use crate::link::Link;
use crate::peer::{Io, Peer, Phase, Successor, is_blank};
use crate::{Body, Drain, Upload, upload};

const MAX_HEAD_BYTES: usize = 32 * 1024;
const MAX_BUFFERED_BYTES: usize = 128 * 1024;
/// How long a closing connection waits for the client to close its side.
const LINGER: Duration = Duration::from_secs(2);
/// A client connects in order to ask something, and cannot tell a close from a failure, so a drain
/// waits this long for a new connection's first byte.
const FIRST_REQUEST_GRACE: Duration = Duration::from_secs(2);
/// A longer head grows hyper's buffer.
const SMALL_REQUEST_BYTES: usize = 8 * 1024;
/// How many connections of a core may keep a grown buffer while they wait for the rest of a head.
const MAX_GROWN: usize = 1024;

thread_local! {
    /// Each such connection holds a clone.
    static GROWN: Rc<()> = Rc::default();
}

/// A request, whose body may still be on its way.
pub type Request = hyper::Request<Upload>;
/// A reply.
pub type Response = hyper::Response<Body>;

/// Answers one connection's requests. It is dropped when the connection has closed.
pub trait Handler: 'static {
    /// The reply to one request.
    fn handle(&self, request: Request, peer: Rc<Peer>) -> impl Future<Output = Response>;

    /// Whether [`Drain::shed`] may choose this connection.
    fn may_be_shed(&self) -> bool {
        true
    }
}

/// How long a client may keep a connection waiting.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// From a request's first byte, or from connecting, to the end of its head.
    pub head: Duration,
    /// Between requests.
    pub idle: Duration,
    /// Without taking any of a reply.
    pub send: Duration,
}

impl Timeouts {
    fn deadline(&self, peer: &Peer) -> Option<Instant> {
        match (peer.socket.borrow().stalled_since(), peer.phase.get()) {
            (Some(since), _) => Some(since + self.send),
            (None, Phase::Idle(since)) => Some(since + self.idle),
            (None, Phase::Head(since)) => Some(since + self.head),
            (None, Phase::Handling | Phase::Held) => None,
        }
    }

    /// Ready once a time-out has passed. Requests never touch the timer: it goes off at least as
    /// often as the shortest time-out, and only then is the real deadline worked out.
    fn poll_expired(&self, cx: &mut Context<'_>, mut alarm: Pin<&mut Sleep>, peer: &Peer) -> Poll<()> {
        loop {
            ready!(alarm.as_mut().poll(cx));
            let now = Instant::now();
            let latest = now + self.shortest();
            match self.deadline(peer) {
                Some(deadline) if deadline <= now => return Poll::Ready(()),
                deadline => alarm.as_mut().reset(deadline.unwrap_or(latest).min(latest).into()),
            }
        }
    }

    fn shortest(&self) -> Duration {
        self.head.min(self.idle).min(self.send)
    }
}

/// How hyper's part of a connection ended.
enum End {
    /// Everything that will be said is queued.
    Done,
    /// A stream takes over.
    Succeeded(Successor),
    /// The client left, or was given up on.
    Abandoned,
}

pub(crate) async fn serve(peer: Rc<Peer>, handler: impl Handler, timeouts: Timeouts, drain: Rc<Drain>) {
    peer.may_be_shed.set(handler.may_be_shed());
    let member = drain.join(peer.clone()).await;
    // Each stage is boxed, so that an idle stream keeps no room for the others.
    match unless_shed(&peer, Box::pin(exchange(&peer, &handler, timeouts, &member))).await {
        Some(End::Done) => {}
        Some(End::Succeeded(successor)) => {
            peer.phase.set(Phase::Held);
            let stream = successor(Link::new(peer.clone(), member.drain.clone(), timeouts.send));
            unless_shed(&peer, stream).await;
        }
        Some(End::Abandoned) | None => return,
    }
    unless_shed(&peer, Box::pin(close(&peer, timeouts, member))).await;
}

fn unless_shed<F: Future + Unpin>(peer: &Peer, mut stage: F) -> impl Future<Output = Option<F::Output>> {
    poll_fn(move |cx| if peer.is_shed.get() { Poll::Ready(None) } else { stage.poll_unpin(cx).map(Some) })
}

async fn close(peer: &Peer, timeouts: Timeouts, member: Member) {
    let mut alarm = pin!(monoio::time::sleep(timeouts.shortest()));
    let flushed = poll_fn(|cx| {
        let flush = peer.socket.borrow_mut().poll_flush(cx).map(|result| result.is_ok());
        if flush.is_ready() { flush } else { timeouts.poll_expired(cx, alarm.as_mut(), peer).map(|()| false) }
    });
    if !flushed.await {
        return;
    }
    // The client now owes its hanging up.
    peer.phase.set(Phase::Idle(Instant::now()));
    let mut member = Some(member);
    let hung_up = poll_fn(|cx| {
        // The kernel has every reply, so a stop need not wait.
        member.take_if(|member| member.drain.begun());
        peer.socket.borrow_mut().poll_close(cx)
    });
    crate::timeout(LINGER, hung_up).await;
}

async fn exchange(peer: &Rc<Peer>, handler: &impl Handler, timeouts: Timeouts, member: &Member) -> End {
    let mut alarm = pin!(monoio::time::sleep(timeouts.shortest()));
    let (served, is_reusable) = (&Cell::new(false), &Cell::new(true));
    let service = service_fn(|request: hyper::Request<Incoming>| {
        peer.phase.set(Phase::Handling);
        peer.awaits_request.set(false);
        served.set(true);
        let (version, awaits_invitation) = (request.version(), request.headers().contains_key(EXPECT));
        let reply = handler.handle(request.map(|body| Upload::new(body, peer)), peer.clone());
        reply.then(move |mut response| async move {
            let is_read = match peer.unread.take() {
                Some(body) => !awaits_invitation && Box::pin(upload::skip(body)).await,
                None => true,
            };
            is_reusable.set(is_read && !member.drain.begun());
            if !is_reusable.get() && response.status() != StatusCode::SWITCHING_PROTOCOLS {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            // Otherwise hyper adds the `keep-alive` that such a client asked for.
            if version == Version::HTTP_10 && response.headers().contains_key(CONNECTION) {
                *response.version_mut() = version;
            }
            peer.phase.set(Phase::Idle(Instant::now()));
            peer.socket.borrow_mut().rest();
            Ok::<_, Infallible>(response)
        })
    });
    let start = || Box::new(protocol().serve_connection(Io(peer.clone()), service));
    let (mut http, mut grown) = (None, None);
    let end = poll_fn(|cx| {
        while !peer.awaits_request.get() || peer.socket.borrow_mut().poll_fill(cx).is_ready() {
            let is_done = http.get_or_insert_with(start).poll_unpin(cx).is_ready();
            let mut socket = peer.socket.borrow_mut();
            // With room in the socket, hyper has written all of the reply that it was given.
            let has_written = socket.has_room();
            let has_replied = has_written && peer.waited_for_since().is_some();
            match peer.successor.take() {
                Some(successor) if is_done || has_replied => return Poll::Ready(End::Succeeded(successor)),
                _ if is_done => return Poll::Ready(End::Done),
                waiting => peer.successor.set(waiting),
            }
            peer.awaits_request.update(|awaits| awaits && has_written);
            let is_between_requests =
                peer.awaits_request.get() && is_reusable.get() && matches!(peer.phase.get(), Phase::Idle(_));
            let Some(finished) = http.take_if(|_| is_between_requests) else { break };
            grown = None;
            peer.taken.set(0);
            // Some clients end a body with a line break.
            match finished.into_parts().read_buf {
                unread if is_blank(&unread) => break,
                unread => socket.put_back(&unread),
            }
        }
        let mut socket = peer.socket.borrow_mut();
        let is_lost = match peer.phase.get() {
            Phase::Held => socket.has_hung_up(cx),
            Phase::Head(_) => peer.taken.get() > SMALL_REQUEST_BYTES && !may_grow(&mut grown),
            _ => false,
        };
        let failed = matches!(socket.poll_flush_unhurried(cx), Poll::Ready(Err(_)));
        let sending = socket.stalled_since().is_some();
        drop(socket);
        if failed || is_lost {
            return Poll::Ready(End::Abandoned);
        }
        if member.drain.begun() && !sending {
            match peer.phase.get() {
                Phase::Idle(_) => return Poll::Ready(End::Done),
                Phase::Head(since) if !served.get() && peer.taken.get() == 0 => {
                    if since.elapsed() >= FIRST_REQUEST_GRACE {
                        return Poll::Ready(End::Done);
                    }
                    alarm.as_mut().reset((since + FIRST_REQUEST_GRACE).into());
                }
                _ => {}
            }
        }
        timeouts.poll_expired(cx, alarm.as_mut(), peer).map(|()| End::Abandoned)
    })
    .await;
    if let (End::Succeeded(_), Some(http)) = (&end, http) {
        let unread = http.into_parts().read_buf;
        let mut socket = peer.socket.borrow_mut();
        socket.put_back(&unread);
        socket.become_stream();
    }
    end
}

fn protocol() -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder.half_close(true).header_read_timeout(None);
    builder.max_header_size(MAX_HEAD_BYTES).max_buf_size(MAX_BUFFERED_BYTES);
    builder
}

/// Takes one of the core's places for a grown buffer, unless `place` is one already.
fn may_grow(place: &mut Option<Rc<()>>) -> bool {
    GROWN.with(|grown| {
        *place = place.take().or_else(|| (Rc::strong_count(grown) <= MAX_GROWN).then(|| grown.clone()));
        place.is_some()
    })
}
