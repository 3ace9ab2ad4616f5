//! Takes the next request from an HTTP/1 connection.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, ready};

use hyper::body::Body;
use hyper::header::EXPECT;
use hyper::{Method, Version};

use super::write::Manner;
use crate::handler::End;
use crate::http::body::Rest;
use crate::http::decoder::Decoder;
use crate::http::head::PooledHead;
use crate::http::plain::{self, Parsed};
use crate::http::{MAX_HEAD_BYTES, Request, explain};
use crate::peer::{Peer, Phase};
use crate::{clock, flush};

/// Any connection may wait for the rest of a head that is no longer than this so far.
const SMALL_HEAD_BYTES: usize = 8 * 1024;
/// How many connections of a core may wait for the rest of a longer one.
const MAX_LONG_HEADS: usize = 1024;

thread_local! {
    /// Each such connection holds a clone.
    static LONG_HEADS: Rc<()> = Rc::default();
}

/// A request, and what its reply depends on.
pub(super) struct Exchange {
    pub(super) request: Request,
    pub(super) manner: Manner,
    /// The client may send no body until it is asked to.
    pub(super) awaits_continue: bool,
}

impl Exchange {
    fn new(peer: &Rc<Peer>, head: PooledHead, rest: Option<Rest>, closes: bool) -> Self {
        let manner = Manner {
            is_1_0: head.version == Version::HTTP_10,
            omits_body: head.method == Method::HEAD,
            closes,
        };
        let request = Request {
            head,
            peer: peer.clone(),
            rest: rest.map(|rest| Rc::new(RefCell::new(rest))),
            is_held: None,
        };
        Self { request, manner, awaits_continue: false }
    }
}

pub(super) async fn request(peer: &Rc<Peer>) -> Result<Exchange, End> {
    loop {
        first_byte(peer).await?;
        let mut head = PooledHead::take();
        let parsed = plain::parse(peer.socket.borrow().unconsumed(), &mut head);
        if let Parsed::Plain { length, closes } = parsed {
            let rest = take_plain(peer, &mut head, length);
            return Ok(Exchange::new(peer, head, rest, closes));
        }
        drop(head);
        if let Phase::Idle(_) = peer.phase.get() {
            peer.phase.set(Phase::Head(clock::now()));
        }
        // Both are boxed, so that an idle connection has no room for them.
        match parsed {
            Parsed::Unusual { closes } => return Box::pin(take_unusual(peer, closes)).await,
            _ => Box::pin(gather_head(peer)).await?,
        }
    }
}

/// Waits for a request to begin. Some clients end a body with a line break, which begins nothing.
fn first_byte(peer: &Rc<Peer>) -> impl Future<Output = Result<(), End>> {
    poll_fn(|cx| {
        ready!(flush::poll_read_order(peer, cx));
        let mut socket = peer.socket.borrow_mut();
        loop {
            match ready!(socket.poll_fill(cx)) {
                Ok([b'\n', ..]) => socket.consume(1),
                Ok([b'\r', b'\n', ..]) => socket.consume(2),
                Ok([]) => return Poll::Ready(Err(End::Finished)),
                Ok(_) => return Poll::Ready(Ok(())),
                Err(_) => return Poll::Ready(Err(End::Closing)),
            }
        }
    })
}

/// Gives `head` its bytes, with as much of its body as has come. Returns the rest of the body, if there is any.
fn take_plain(peer: &Peer, head: &mut PooledHead, length: usize) -> Option<Rest> {
    let (mut socket, declared) = (peer.socket.borrow_mut(), head.body_length.unwrap_or(0));
    let arrived = declared.min((socket.unconsumed().len() - length) as u64) as usize;
    socket.take(length + arrived, &mut head.bytes);
    head.body = (length..length + arrived).into();
    Some(declared - arrived as u64).filter(|left| *left > 0).map(Rest::Socket)
}

async fn take_unusual(peer: &Rc<Peer>, closes: bool) -> Result<Exchange, End> {
    let refusal = explain::refusal(peer.socket.borrow().unconsumed());
    if let Some(refusal) = refusal {
        peer.socket.borrow_mut().queue(refusal.as_bytes());
        return Err(End::Closing);
    }
    let mut decoder = Decoder::new(peer);
    let (parts, body) = poll_fn(|cx| decoder.poll_head(cx)).await.ok_or(End::Closing)?.into_parts();
    let mut head = PooledHead::take();
    head.copy_from(&parts, body.size_hint().exact());
    let rest = match body.is_end_stream() {
        true => (!decoder.finish()).then_some(Rest::Broken),
        false => Some(Rest::Http1(body, decoder)),
    };
    Ok(Exchange {
        awaits_continue: parts.headers.contains_key(EXPECT),
        ..Exchange::new(peer, head, rest, closes)
    })
}

/// Waits until the socket holds the end of a head, or too much. A head that trickles in is thus parsed only twice.
async fn gather_head(peer: &Peer) -> Result<(), End> {
    let (mut head, mut place) = (Vec::new(), None);
    loop {
        let searched = head.len().saturating_sub(2);
        let count = poll_fn(|cx| {
            let mut socket = peer.socket.borrow_mut();
            let bytes = ready!(socket.poll_fill(cx)).unwrap_or_default();
            let count = bytes.len();
            head.extend_from_slice(bytes);
            socket.consume(count);
            socket.rest();
            Poll::Ready(count)
        });
        if count.await == 0 {
            return Err(End::Closing);
        }
        let has_empty_line = |at: usize| matches!(head[at..], [b'\n', b'\n', ..] | [b'\n', b'\r', b'\n', ..]);
        if head.len() > MAX_HEAD_BYTES || (searched..head.len()).any(has_empty_line) {
            peer.socket.borrow_mut().put_back(&head);
            return Ok(());
        }
        if head.len() > SMALL_HEAD_BYTES && place.is_none() {
            let free = LONG_HEADS.with(|all| (Rc::strong_count(all) <= MAX_LONG_HEADS).then(|| all.clone()));
            place = Some(free.ok_or(End::Abandoned)?);
        }
    }
}
