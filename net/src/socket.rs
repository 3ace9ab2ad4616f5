//! Turns monoio's completions into the polled reads and writes.
//!
//! The socket owns the operation in flight and its buffer. Whoever polled may lose interest, and
//! the bytes are still there for the next poll.

use std::collections::VecDeque;
use std::io;
use std::mem::take;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use monoio::buf::IoBuf;
use monoio::io::{AsyncReadRent, AsyncWriteRent, Splitable};
use monoio::net::TcpStream;
use monoio::net::tcp::{TcpOwnedReadHalf, TcpOwnedWriteHalf};

use crate::byte_stream::is_binary;
use crate::operation::{Operation, recycle, spare_buffer};
use crate::tls::Session;
use crate::{FuturePool, clock, yield_now};

/// A pending read pins its buffer, so this is what an idle connection holds. Most requests fit.
/// With a power of two, every connection's buffer would start in the same few sets of the CPU's cache.
pub(crate) const SMALL_BUFFER: usize = 3584;
/// The same for a stream, of which there are many more, and whose messages are mostly small.
const STREAM_BUFFER: usize = 256;
/// The same while a request is held, when the read is only there to notice that the client has left.
const WATCH_BUFFER: usize = 16;
/// Shared bytes up to this long are copied at once. Longer ones are copied as they are sent.
const COPIED_AT_ONCE: usize = 16 * 1024;
/// Longer output is likely enough to be cut short that its connection's own task sends it.
const SHORT_OUTPUT: usize = 16 * 1024;
const LARGE_BUFFER: usize = 64 * 1024;
/// Writers wait once this much is queued behind the send in flight.
const MAX_QUEUED: usize = 128 * 1024;
/// On epoll a read can finish without the task ever pausing. It pauses after this many.
const READS_PER_TURN: u8 = 16;
/// A core keeps room for this many reads, and as many writes, beside those in flight.
const SPARE_OPERATIONS: usize = 512;
const NOT_TLS: &[u8] = b"HTTP/1.0 400 Bad Request\r\n\r\nThis port speaks only HTTPS.\n";

/// How an operation went, and its buffer.
type Done = (io::Result<usize>, Vec<u8>);

type PoolFor<Half, In> = &'static FuturePool<(Half, In), (Half, Done)>;

thread_local! {
    static READS: PoolFor<TcpOwnedReadHalf, (Vec<u8>, bool)> = Box::leak(FuturePool::new(SPARE_OPERATIONS, receive).into());
    static WRITES: PoolFor<TcpOwnedWriteHalf, (Vec<u8>, usize)> = Box::leak(FuturePool::new(SPARE_OPERATIONS, send).into());
}

pub(crate) struct Socket {
    /// With it, `received` and `queued` are plain text, and only operations in flight are not.
    tls: Option<Box<Session>>,

    receiver: Operation<TcpOwnedReadHalf, (Vec<u8>, bool), Done>,
    received: Vec<u8>,
    consumed: usize,
    ended: bool,
    unpaused_reads: u8,
    /// The smallest and the largest buffer to read into.
    buffer_sizes: (usize, usize),

    sender: Operation<TcpOwnedWriteHalf, (Vec<u8>, usize), Done>,
    queued: Vec<u8>,
    /// What follows `queued`, and its length.
    overflow: (VecDeque<Bytes>, usize),
    /// What a short send left over, and how much of it has gone.
    unsent: Option<(Vec<u8>, usize)>,
    sent: usize,
    sending_since: Option<Instant>,
    /// Why a send has failed. Every later flush fails too, since it may be another task's.
    failure: Option<io::ErrorKind>,
}

impl Socket {
    pub(crate) fn new(stream: TcpStream, tls: Option<Box<Session>>) -> Self {
        let (receiver, sender) = stream.into_split();
        Self {
            tls,
            receiver: Operation::new(receiver, READS.with(|pool| *pool)),
            received: Vec::new(),
            consumed: 0,
            ended: false,
            unpaused_reads: 0,
            buffer_sizes: (SMALL_BUFFER, LARGE_BUFFER),
            sender: Operation::new(sender, WRITES.with(|pool| *pool)),
            queued: Vec::new(),
            overflow: Default::default(),
            unsent: None,
            sent: 0,
            sending_since: None,
            failure: None,
        }
    }

    /// The bytes received and not yet consumed. Empty means that the peer has finished sending.
    pub(crate) fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        while self.consumed == self.received.len() && !self.ended {
            self.consumed = 0;
            let last = take(&mut self.received);
            let (pause, sizes) = (self.unpaused_reads >= READS_PER_TURN, self.buffer_sizes);
            let read = self.receiver.poll(cx, || (resized(last, sizes), pause));
            self.unpaused_reads = if read.is_ready() { self.unpaused_reads.saturating_add(1) } else { 0 };
            let (result, buffer) = ready!(read);
            self.ended = !matches!(result, Ok(1..));
            result?;
            self.received = self.decrypt(buffer).inspect_err(|_| self.ended = true)?;
        }
        Poll::Ready(Ok(&self.received[self.consumed..]))
    }

    /// Whether [`Socket::poll_fill`] would start a read.
    pub(crate) fn needs_read(&self) -> bool {
        self.consumed == self.received.len() && !self.ended && self.receiver.is_idle()
    }

    /// Turns to TLS, of which what has been received and not consumed is the start.
    pub(crate) fn start_tls(&mut self, session: Box<Session>) -> io::Result<()> {
        let early = self.unconsumed().to_vec();
        self.tls = Some(session);
        if !early.is_empty() {
            (self.received, self.consumed) = (self.decrypt(early)?, 0);
        }
        Ok(())
    }

    fn decrypt(&mut self, mut buffer: Vec<u8>) -> io::Result<Vec<u8>> {
        match self.tls.as_ref().and_then(|tls| tls.opening_byte(&buffer)) {
            // It can never be taken for HTTP, so no request gets by without TLS.
            Some(first) if is_binary(first) => self.tls = None,
            Some(b'A'..=b'Z') => {
                self.tls = None;
                self.queue(NOT_TLS);
                return Err(io::ErrorKind::InvalidData.into());
            }
            _ => {}
        }
        if let Some(tls) = &mut self.tls {
            self.ended |= tls.decrypt(&mut buffer)?;
        }
        Ok(buffer)
    }

    /// Lets a grown buffer go, so that the read which waits for the next request pins a small one.
    pub(crate) fn rest(&mut self) {
        if self.consumed == self.received.len() && self.received.capacity() > self.buffer_sizes.0 {
            (self.received, self.consumed) = (Vec::new(), 0);
        }
    }

    pub(crate) fn consume(&mut self, count: usize) {
        self.consumed += count;
    }

    /// What has been received and not yet consumed.
    pub(crate) fn unconsumed(&self) -> &[u8] {
        &self.received[self.consumed..]
    }

    /// Consumes `count` bytes into the empty `buffer`. If they are all that the socket holds, as a
    /// request usually is, the two buffers change places and nothing is copied.
    pub(crate) fn take(&mut self, count: usize, buffer: &mut Vec<u8>) {
        if count == self.received.len() {
            std::mem::swap(&mut self.received, buffer);
        } else {
            buffer.extend_from_slice(&self.unconsumed()[..count]);
            self.consume(count);
        }
    }

    pub(crate) fn is_http2(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_http2())
    }

    fn has_room(&self) -> bool {
        self.queued.len() + self.overflow.1 < MAX_QUEUED
    }

    /// Waits until there is room, and says how much.
    pub(crate) fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if !self.has_room() && self.poll_flush(cx)?.is_pending() && !self.has_room() {
            return Poll::Pending;
        }
        Poll::Ready(Ok(MAX_QUEUED - self.queued.len()))
    }

    /// Adds to what the next flush sends.
    pub(crate) fn queue(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.queue_with(|out| out.extend_from_slice(bytes));
        }
    }

    /// As [`Socket::queue`], for what `write` appends to the send buffer.
    pub(crate) fn queue_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        if self.overflow.0.is_empty() {
            if self.queued.capacity() == 0 {
                self.queued = spare_buffer();
            }
            write(&mut self.queued);
        } else {
            let mut bytes = Vec::new();
            write(&mut bytes);
            self.queue_shared(&bytes.into());
        }
    }

    /// As [`Socket::queue`], for bytes that need not be copied all at once.
    pub(crate) fn queue_owned(&mut self, bytes: Vec<u8>) {
        if bytes.len() <= COPIED_AT_ONCE { self.queue(&bytes) } else { self.queue_shared(&bytes.into()) }
    }

    /// As [`Socket::queue`], for bytes that many sockets send, so that each does not hold a copy of a long message.
    pub(crate) fn queue_shared(&mut self, bytes: &Bytes) {
        if self.overflow.0.is_empty() && bytes.len() <= COPIED_AT_ONCE {
            self.queue(bytes);
        } else {
            self.overflow.0.push_back(bytes.clone());
            self.overflow.1 += bytes.len();
        }
    }

    /// Adds a packet. With TLS it gets a record to itself, since some clients take a record for a packet.
    pub(crate) fn queue_packet(&mut self, parts: &[&[u8]]) {
        match &mut self.tls {
            Some(tls) => tls.seal(parts),
            None => parts.iter().for_each(|part| self.queue(part)),
        }
    }

    /// How many bytes wait behind the send in flight.
    pub(crate) fn backlog(&self) -> usize {
        self.queued.len() + self.overflow.1 + self.tls.as_ref().map_or(0, |tls| tls.sealed)
    }

    /// Has `bytes` read again, ahead of whatever has not been consumed.
    pub(crate) fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.received = [bytes, &self.received[take(&mut self.consumed)..]].concat();
        }
    }

    /// Whether the peer has finished sending. It looks a little way past what the peer has sent early.
    pub(crate) fn has_hung_up(&mut self, cx: &mut Context<'_>) -> bool {
        let (mut early, sizes) = (Vec::new(), self.buffer_sizes);
        self.buffer_sizes.0 = WATCH_BUFFER;
        self.rest();
        let has_hung_up = loop {
            match self.poll_fill(cx) {
                Poll::Ready(Ok([]) | Err(_)) => break true,
                Poll::Ready(Ok(bytes)) if early.len() + bytes.len() <= SMALL_BUFFER => {
                    early.extend_from_slice(bytes)
                }
                _ => break false,
            }
            self.consumed = self.received.len();
        };
        self.put_back(&early);
        self.buffer_sizes = sizes;
        has_hung_up
    }

    /// Turns to serving a stream.
    pub(crate) fn become_stream(&mut self) {
        self.buffer_sizes.0 = STREAM_BUFFER;
        self.rest();
    }

    fn refill(&mut self) {
        let (parts, length) = &mut self.overflow;
        while let (Some(part), room @ 1..) = (parts.front_mut(), MAX_QUEUED.saturating_sub(self.queued.len()))
        {
            let piece = part.split_to(room.min(part.len()));
            self.queued.extend_from_slice(&piece);
            *length -= piece.len();
            parts.pop_front_if(|part| part.is_empty());
        }
        if parts.is_empty() {
            parts.shrink_to_fit();
        }
    }

    /// Whether there is a little output, and no send in flight.
    pub(crate) fn has_short_output(&self) -> bool {
        self.sending_since.is_none()
            && self.failure.is_none()
            && self.backlog() <= SHORT_OUTPUT
            && self.has_output()
    }

    /// Whether [`Socket::poll_flush`] has anything to do, or to report.
    pub(crate) fn has_output(&self) -> bool {
        self.sending_since.is_some()
            || self.backlog() > 0
            || self.failure.is_some()
            || self.tls.as_deref().is_some_and(Session::has_output)
    }

    /// Whether it can be closed with nothing more sent.
    pub(crate) fn is_flushed(&self) -> bool {
        self.tls.is_none() && !self.has_output()
    }

    /// Has TLS say, after what is queued, that nothing follows.
    pub(crate) fn say_goodbye(&mut self) {
        self.tls.iter_mut().for_each(|tls| tls.is_ending = true);
    }

    /// Sends everything queued, in one operation if the kernel takes it.
    pub(crate) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.has_output() {
            ready!(self.poll_send(cx))?;
        }
        Poll::Ready(Ok(()))
    }

    /// Sees one operation to its end.
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.failure.map_or(Ok(()), Err)?;
        self.refill();
        let (result, buffer) = ready!(self.sender.poll(cx, || {
            let (buffer, from) = self.unsent.take().unwrap_or_else(|| {
                self.tls.iter_mut().for_each(|tls| tls.encrypt(&mut self.queued, self.overflow.0.is_empty()));
                (take(&mut self.queued), 0)
            });
            self.sent = from;
            self.sending_since = Some(clock::now());
            (buffer, from)
        }));
        let since = self.sending_since.take();
        let count = match result {
            Ok(0) if !buffer.is_empty() => Err(io::ErrorKind::WriteZero.into()),
            result => result,
        };
        let sent = self.sent + count.inspect_err(|error| self.failure = Some(error.kind()))?;
        if sent < buffer.len() {
            self.unsent = Some((buffer, sent));
            self.sending_since = since;
        } else {
            recycle(buffer);
        }
        Poll::Ready(Ok(()))
    }

    /// When the peer last took bytes from us, if some are waiting.
    pub(crate) fn stalled_since(&self) -> Option<Instant> {
        self.sending_since
    }

    /// Sends what is queued, says that nothing follows, and discards input until the peer agrees.
    ///
    /// Closing with unread input resets the connection, which can destroy our last reply before
    /// the peer has read it.
    pub(crate) fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(cx))?;
        // Dropping the half shuts that direction down.
        drop(self.sender.end());
        self.tls = None;
        self.buffer_sizes = (SMALL_BUFFER, 2 * SMALL_BUFFER);
        loop {
            match ready!(self.poll_fill(cx))?.len() {
                0 => return Poll::Ready(Ok(())),
                count => self.consume(count),
            }
        }
    }
}

impl Drop for Socket {
    /// Joining the halves spares a system call, which dropping the sending half alone would make.
    fn drop(&mut self) {
        if let (Some(receiver), Some(sender)) = (self.receiver.end(), self.sender.end()) {
            drop(receiver.reunite(sender));
        }
    }
}

/// The buffer for the next read: larger if the last one was filled, smaller if it was mostly idle.
fn resized(mut last: Vec<u8>, (smallest, largest): (usize, usize)) -> Vec<u8> {
    let size = match (last.len(), last.capacity()) {
        (used, size) if used == size => size * 4,
        (used, size) if used < size / 8 => size / 4,
        (_, size) => size,
    };
    let size = size.clamp(smallest, largest);
    last.clear();
    if size == last.capacity() { last } else { Vec::with_capacity(size) }
}

async fn receive(
    (mut half, (buffer, pause)): (TcpOwnedReadHalf, (Vec<u8>, bool)),
) -> (TcpOwnedReadHalf, Done) {
    if pause {
        yield_now().await;
    }
    let done = half.read(buffer).await;
    (half, done)
}

async fn send(
    (mut half, (buffer, from)): (TcpOwnedWriteHalf, (Vec<u8>, usize)),
) -> (TcpOwnedWriteHalf, Done) {
    let (result, slice) = half.write(buffer.slice(from..)).await;
    (half, (result, slice.into_inner()))
}
