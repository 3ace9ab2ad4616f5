//! A read or a write in flight, and the buffers that writes take turns to use.
//!
//! Neither allocates once a core is under way, and an idle connection has room for no write.

use std::cell::RefCell;
use std::task::{Context, Poll, ready};

use crate::{FuturePool, PooledFuture};

/// What a send's buffer starts with.
const NEW_BUFFER: usize = 2048;
/// A core keeps at most this many bytes of spare buffers.
const SPARE_BYTES: usize = 2 * 1024 * 1024;

/// One direction of a stream. Its half travels with the operation in flight, and comes back.
pub(crate) struct Operation<Half: 'static, In: 'static, Out: 'static> {
    pool: &'static FuturePool<(Half, In), (Half, Out)>,
    idle: Option<Half>,
    in_flight: PooledFuture<(Half, In), (Half, Out)>,
}

impl<Half, In, Out> Operation<Half, In, Out> {
    pub(crate) fn new(half: Half, pool: &'static FuturePool<(Half, In), (Half, Out)>) -> Self {
        Self { pool, idle: Some(half), in_flight: PooledFuture::default() }
    }

    /// Polls the operation in flight, starting one with `input` if there is none.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, input: impl FnOnce() -> In) -> Poll<Out> {
        if let Some(half) = self.idle.take() {
            self.in_flight = self.pool.start((half, input()));
        }
        let (half, output) = ready!(self.pool.poll(&mut self.in_flight, cx));
        self.idle = Some(half);
        Poll::Ready(output)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.idle.is_some()
    }

    /// Takes the half, unless an operation is in flight. It must not be polled again.
    pub(crate) fn end(&mut self) -> Option<Half> {
        self.idle.take()
    }
}

thread_local! {
    /// The buffers, and their total capacity.
    static SPARE: RefCell<(Vec<Vec<u8>>, usize)> = const { RefCell::new((Vec::new(), 0)) };
}

/// An empty buffer: the one that was used last, and so is still in the CPU's cache.
pub(crate) fn spare_buffer() -> Vec<u8> {
    let spare =
        SPARE.with_borrow_mut(|(buffers, bytes)| buffers.pop().inspect(|last| *bytes -= last.capacity()));
    spare.unwrap_or_else(|| Vec::with_capacity(NEW_BUFFER))
}

pub(crate) fn recycle(mut buffer: Vec<u8>) {
    SPARE.with_borrow_mut(|(buffers, bytes)| {
        if buffer.capacity() >= NEW_BUFFER && *bytes + buffer.capacity() <= SPARE_BYTES {
            buffer.clear();
            *bytes += buffer.capacity();
            buffers.push(buffer);
        }
    });
}
