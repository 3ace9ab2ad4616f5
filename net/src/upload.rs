//! A request's body: reading it within bounds, and getting past one that nobody wants.

use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use crate::Peer;

/// Each of these received earns a sender another second, so that slow links can send large bodies.
const BYTES_PER_EXTRA_SECOND: usize = 16 * 1024;
/// A body is late, and its connection may be shed, after this fraction of the time that it is given.
const LATE_FRACTION: u32 = 10;

/// A body this short may always be waited for. The cap on connections is bound enough.
const ALWAYS_HELD_BYTES: usize = 4 * 1024;
/// The most that a connection's buffers grow by while it receives a body.
const MAX_BUFFER_GROWTH: usize = 192 * 1024;
/// An unwanted body is waited for only if it is this short, and only for this long.
const MAX_SKIPPED_BYTES: u64 = 8 * 1024;
const SKIP_PATIENCE: Duration = Duration::from_millis(100);

/// Why a request's body could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BodyError {
    /// It is longer than the limit.
    #[error("the request body is too large")]
    TooLarge,
    /// It did not arrive in time.
    #[error("the request body did not arrive in time")]
    TimedOut,
    /// It was cut short, or its chunks were malformed.
    #[error("the request body is incomplete")]
    Broken,
    /// There is no room to keep it while the rest arrives.
    #[error("there is no room for the request body")]
    NoRoom,
}

/// A request's body, which may still be on its way.
pub struct Upload {
    /// `None` once all of it has been read.
    rest: Option<(Incoming, Rc<Peer>)>,
    length: Option<u64>,
}

impl Upload {
    pub(crate) fn new(body: Incoming, peer: &Rc<Peer>) -> Self {
        Self { length: body.size_hint().exact(), rest: (!body.is_end_stream()).then(|| (body, peer.clone())) }
    }

    /// The length that was declared. A chunked body has none.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// Reads the rest into `whole`, which may reach `limit` bytes. A body that is declared too large is
    /// refused unread. After [`BodyError::TooLarge`], it can be called again with a higher limit.
    ///
    /// Before each wait, `may_hold` is asked whether the memory that it takes may be kept meanwhile.
    pub async fn read(
        &mut self,
        whole: &mut Vec<u8>,
        limit: usize,
        patience: Duration,
        mut may_hold: impl FnMut(usize) -> bool,
    ) -> Result<(), BodyError> {
        if self.length.unwrap_or(0) > limit as u64 {
            return Err(BodyError::TooLarge);
        }
        whole.reserve_exact((self.length.unwrap_or(0) as usize).saturating_sub(whole.len()));
        let mut started = None;
        while let Some((body, peer)) = self.rest.as_mut().filter(|_| whole.len() <= limit) {
            let memory = whole.capacity() + (3 * whole.len()).min(MAX_BUFFER_GROWTH);
            // Most bodies come with their head, and need no timer.
            let frame = match body.frame().now_or_never() {
                Some(frame) => frame,
                None if whole.capacity() > ALWAYS_HELD_BYTES && !may_hold(memory) => {
                    return Err(BodyError::NoRoom);
                }
                None => {
                    let earned = Duration::from_secs((whole.len() / BYTES_PER_EXTRA_SECOND) as u64);
                    let now = Instant::now();
                    let owed_from = now.min(*started.get_or_insert(now) + earned);
                    peer.due.set(Some(owed_from + patience / LATE_FRACTION));
                    let frame = crate::timeout(patience.saturating_sub(now - owed_from), body.frame()).await;
                    peer.due.set(None);
                    frame.ok_or(BodyError::TimedOut)?
                }
            };
            let frame = frame.transpose().map_err(|_| BodyError::Broken)?;
            if frame.is_none() || body.is_end_stream() {
                self.rest = None;
            }
            if let Some(Ok(data)) = frame.map(|frame| frame.into_data()) {
                whole.extend_from_slice(&data);
            }
        }
        if whole.len() <= limit { Ok(()) } else { Err(BodyError::TooLarge) }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Some((body, peer)) = self.rest.take() {
            peer.unread.set(Some(Box::new(body)));
        }
    }
}

/// Discards a body that was not read. If that fails, the connection can take no other request.
pub(crate) async fn skip(mut body: Box<Incoming>) -> bool {
    let is_short = body.size_hint().exact().is_some_and(|left| left <= MAX_SKIPPED_BYTES);
    let discard = async {
        while let Some(Ok(_)) = body.frame().await {}
        body.is_end_stream()
    };
    is_short && crate::timeout(SKIP_PATIENCE, discard).await == Some(true)
}
