//! One connection's task. It chooses the protocol, sends what that queues, and ends the connection when
//! a time-out passes, the client leaves, the server drains or its place is needed.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_util::FutureExt;

use crate::byte_stream::is_binary;
use crate::drain::Member;
use crate::handler::{End, Handler, Timeouts};
use crate::http::{http1, http2};
use crate::link::Link;
use crate::peer::{Peer, Phase};
use crate::timer::Timer;
use crate::{ByteStream, Drain, clock, flush};

/// How long a closing connection waits for the client to close its side.
const LINGER: Duration = Duration::from_secs(2);
/// A client connects in order to ask something, and cannot tell a close from a failure, so a drain
/// waits this long for a request that may be on its way.
const EXPECTED_REQUEST_GRACE: Duration = Duration::from_secs(2);

#[expect(clippy::manual_async_fn, reason = "its future would keep room for the arguments twice")]
pub(crate) fn serve(
    peer: Rc<Peer>,
    handler: Rc<impl Handler>,
    timeouts: Timeouts,
    drain: Rc<Drain>,
) -> impl Future<Output = ()> {
    async move {
        peer.may_be_shed.set(handler.may_be_shed());
        let member = drain.join(peer.clone()).await;
        // Each stage is boxed, so that an idle stream keeps no room for the others.
        let http = Box::pin(serve_http(&peer, &handler, &timeouts, &member.drain));
        let lingers = match unless_shed(&peer, http).await {
            Some(End::Finished) if peer.socket.borrow().is_flushed() => return,
            Some(End::Finished) => false,
            Some(End::Closing) => true,
            Some(End::TakenOver(takeover)) => {
                peer.phase.set(Phase::Held);
                peer.socket.borrow_mut().become_stream();
                let stream = takeover(Link::new(peer.clone(), member.drain.clone(), timeouts.send));
                unless_shed(&peer, stream).await;
                true
            }
            Some(End::Abandoned) | None => return,
        };
        unless_shed(&peer, Box::pin(close(&peer, &timeouts, member, lingers))).await;
    }
}

/// Runs one stage of a connection, unless that is shed.
fn unless_shed<F: Future + Unpin>(peer: &Peer, mut stage: F) -> impl Future<Output = Option<F::Output>> {
    poll_fn(move |cx| {
        let _clock = clock::Sharing::begin();
        if peer.is_shed.get() { Poll::Ready(None) } else { stage.poll_unpin(cx).map(Some) }
    })
}

async fn serve_http(peer: &Rc<Peer>, handler: &Rc<impl Handler>, timeouts: &Timeouts, drain: &Drain) -> End {
    let mut protocol = pin!(choose_protocol(peer, handler, timeouts, drain));
    let mut alarm = Timer::after(timeouts.shortest());
    poll_fn(|cx| {
        if let Poll::Ready(end) = protocol.as_mut().poll(cx) {
            return Poll::Ready(end);
        }
        // The protocol has said all that it can for now, so replies to pipelined requests leave together.
        let has_left = matches!(peer.phase.get(), Phase::Held) && peer.socket.borrow_mut().has_hung_up(cx);
        if has_left || flush::keep_sending(peer, cx).is_err() {
            return Poll::Ready(End::Abandoned);
        }
        match peer.phase.get() {
            _ if !drain.begun() || peer.socket.borrow().stalled_since().is_some() => {}
            Phase::Idle(_) => return Poll::Ready(End::Closing),
            Phase::Expecting(since) if since + EXPECTED_REQUEST_GRACE <= clock::now() => {
                return Poll::Ready(End::Closing);
            }
            Phase::Expecting(since) => alarm = Timer::at(since + EXPECTED_REQUEST_GRACE),
            _ => {}
        }
        timeouts.poll_expired(cx, &mut alarm, peer).map(|()| End::Abandoned)
    })
    .await
}

/// Serves whichever protocol the first byte and the TLS handshake have chosen.
async fn choose_protocol(
    peer: &Rc<Peer>,
    handler: &Rc<impl Handler>,
    timeouts: &Timeouts,
    drain: &Drain,
) -> End {
    let first =
        poll_fn(|cx| peer.socket.borrow_mut().poll_fill(cx).map(|bytes| bytes.ok()?.first().copied())).await;
    if let Phase::Expecting(since) = peer.phase.get() {
        peer.phase.set(Phase::Head(since));
    }
    match (first, handler.binary_protocol()) {
        (None, _) => End::Closing,
        (Some(first), Some(serve)) if is_binary(first) => {
            End::TakenOver(Box::new(|link| serve(ByteStream::new(link))))
        }
        _ if peer.socket.borrow().is_http2() => {
            Box::pin(http2::serve(peer, handler, drain, timeouts.send)).await
        }
        _ => http1::serve(peer, &**handler, drain).await,
    }
}

/// Sends what is queued. If it `lingers`, it then waits a while for the client to close too.
async fn close(peer: &Peer, timeouts: &Timeouts, member: Member, lingers: bool) {
    peer.is_closed.set(true);
    peer.socket.borrow_mut().say_goodbye();
    let mut alarm = Timer::after(timeouts.shortest());
    let flushed = poll_fn(|cx| {
        // The core's flusher may have started this send, and says so if it has taken the waker.
        while peer.outgoing.poll_take(cx).is_ready() {}
        let sent = peer.socket.borrow_mut().poll_flush(cx).map(|result| result.is_ok());
        if sent.is_ready() { sent } else { timeouts.poll_expired(cx, &mut alarm, peer).map(|()| false) }
    });
    if !flushed.await || !lingers {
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

impl Timeouts {
    fn deadline(&self, peer: &Peer) -> Option<Instant> {
        match (peer.socket.borrow().stalled_since(), peer.phase.get()) {
            (Some(since), _) => Some(since + self.send),
            (None, Phase::Idle(since)) => Some(since + self.idle),
            (None, Phase::Expecting(since) | Phase::Head(since)) => Some(since + self.head),
            (None, Phase::Handling | Phase::Held) => None,
        }
    }

    /// Ready once a time-out has passed. Requests never touch the timer: it goes off at least as
    /// often as the shortest time-out, and only then is the real deadline worked out.
    fn poll_expired(&self, cx: &mut Context<'_>, alarm: &mut Timer, peer: &Peer) -> Poll<()> {
        loop {
            ready!(alarm.poll_expired(cx));
            let now = Instant::now();
            let latest = now + self.shortest();
            match self.deadline(peer) {
                Some(deadline) if deadline <= now => return Poll::Ready(()),
                deadline => *alarm = Timer::at(deadline.unwrap_or(latest).min(latest)),
            }
        }
    }

    fn shortest(&self) -> Duration {
        self.head.min(self.idle).min(self.send)
    }
}
