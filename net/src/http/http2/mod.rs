//! Serves HTTP/2 through hyper. A stream that has to wait gets a task of its own.

mod reply;
mod streams;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use hyper::Method;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;

use self::reply::Reply;
use self::streams::{MAX_STREAMS, Stream, Streams};
use super::body::Rest;
use super::head::PooledHead;
use super::io::Io;
use super::{MAX_HEAD_BYTES, Request, Response};
use crate::handler::{End, Handler};
use crate::peer::Peer;
use crate::timer::Timer;
use crate::{Drain, LocalBoxFuture, clock};

/// How much of request bodies a client may send before it is read: on one stream, and on all.
const STREAM_WINDOW: u32 = 128 * 1024;
const CONNECTION_WINDOW: u32 = 512 * 1024;
/// Streams that a client may open and reset before they are looked at. More end the connection.
const MAX_RAPID_RESETS: usize = 100;
/// Streams that a client may have had reset for breaking the protocol.
const MAX_ERROR_RESETS: usize = 256;

/// Runs a stream as far as it goes, while its connection's state is in the CPU's cache, and only then spawns it.
#[derive(Clone, Copy)]
struct Spawn;

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Spawn {
    fn execute(&self, task: F) {
        let mut task = Box::pin(task);
        // A spawned task is polled at once, so no wake-up is lost.
        if task.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending() {
            crate::spawn(task);
        }
    }
}

pub(crate) async fn serve<H: Handler>(
    peer: &Rc<Peer>,
    handler: &Rc<H>,
    drain: &Drain,
    send_timeout: Duration,
) -> End {
    let streams = Rc::new(Streams::new(peer.clone()));
    let service = service_fn(|request| answer(request, streams.open(), handler.clone()));
    let mut builder = Builder::new(Spawn);
    builder.max_concurrent_streams(MAX_STREAMS as u32).max_header_list_size(MAX_HEAD_BYTES as u32);
    builder
        .max_pending_accept_reset_streams(MAX_RAPID_RESETS)
        .max_local_error_reset_streams(MAX_ERROR_RESETS);
    builder.initial_stream_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
    builder.max_send_buf_size(reply::PIECE_BYTES);
    let mut connection =
        pin!(builder.serve_connection(Io { peer: peer.clone(), awaits_requests: true }, service));
    let (mut alarm, mut is_ending) = (Timer::after(send_timeout), false);
    poll_fn(|cx| {
        if !is_ending && (drain.begun() || streams.must_close.poll_take(cx).is_ready()) {
            is_ending = true;
            streams.wind_down();
            connection.as_mut().graceful_shutdown();
        }
        if connection.as_mut().poll(cx).is_ready() {
            return Poll::Ready(End::Closing);
        }
        // Flow control lets a client stop reading one stream while the socket stays free.
        while alarm.poll_expired(cx).is_ready() {
            let deadline = streams.stalled_since().unwrap_or(clock::now()) + send_timeout;
            if deadline <= clock::now() {
                return Poll::Ready(End::Abandoned);
            }
            alarm = Timer::at(deadline);
        }
        Poll::Pending
    })
    .await
}

/// An error resets the stream.
async fn answer<H: Handler>(
    request: hyper::Request<Incoming>,
    stream: Option<Stream>,
    handler: Rc<H>,
) -> Result<hyper::Response<Reply>, &'static str> {
    let stream = stream.ok_or("the handlers of streams that were reset are still running")?;
    let ((parts, body), mut head) = (request.into_parts(), PooledHead::take());
    head.copy_from(&parts, body.size_hint().exact());
    let (omits_body, is_held) = (parts.method == Method::HEAD, Rc::new(Cell::new(false)));
    drop(parts);
    let rest = (!body.is_end_stream()).then(|| Rc::new(RefCell::new(Rest::Http2(body))));
    let request = Request { head, peer: stream.peer().clone(), rest, is_held: Some(is_held.clone()) };
    let handling = async move {
        let mut handling = pin!(handler.handle(request));
        let response = poll_fn(|cx| {
            let _clock = clock::Sharing::begin();
            handling.as_mut().poll(cx)
        });
        (response.await, stream)
    };
    let (response, stream) = RunToEnd { handling: Some(Box::pin(handling)), is_held }.await;
    Ok(reply::convert(response, stream, omits_body))
}

/// hyper drops a request's future when its stream is reset. As on HTTP/1, the handler is then still run
/// to its end, unless it is holding the request. Its stream counts against the limit until it ends.
struct RunToEnd {
    handling: Option<LocalBoxFuture<'static, (Response, Stream)>>,
    is_held: Rc<Cell<bool>>,
}

impl Future for RunToEnd {
    type Output = (Response, Stream);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // It is taken out meanwhile, so that a handler which panics is not run again.
        let mut handling = self.handling.take().expect("a finished future is not polled");
        let outcome = handling.poll_unpin(cx);
        self.handling = outcome.is_pending().then_some(handling);
        outcome
    }
}

impl Drop for RunToEnd {
    fn drop(&mut self) {
        let Some(mut handling) = self.handling.take().filter(|_| !self.is_held.get()) else { return };
        let is_held = self.is_held.clone();
        crate::spawn(poll_fn(move |cx| {
            if handling.poll_unpin(cx).is_ready() || is_held.get() { Poll::Ready(()) } else { Poll::Pending }
        }));
    }
}

#[cfg(test)]
mod tests {
    use hyper::rt::Executor;

    use super::*;
    use crate::{Driver, Signal, yield_now};

    #[test]
    fn a_stream_runs_in_place_until_it_waits_and_is_then_woken() {
        let main = async {
            let shared = Rc::new((Cell::new("new"), Signal::default()));
            let ((stage, go_on), own) = (&*shared, shared.clone());
            Spawn.execute(async move {
                own.0.set("waiting");
                own.1.wait().await;
                own.0.set("finished");
            });
            assert_eq!(stage.get(), "waiting");
            yield_now().await;
            go_on.raise();
            yield_now().await;
            assert_eq!(stage.get(), "finished");
        };
        crate::run(Driver::Epoll, main).unwrap();
    }
}
