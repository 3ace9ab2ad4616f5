//! The way to send on a WebSocket or an event stream.

use std::io::Write;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Data, OpCode};

use crate::operation::{recycle, spare_buffer};
use crate::peer::Peer;
use crate::pipe::Pipe;
use crate::{Signal, flush};

/// With this much unsent, a stream is congested.
const CONGESTED_BYTES: usize = 256 * 1024;
const SWAMPED_BYTES: usize = 4 * 1024 * 1024;

/// What a stream's bytes go to.
#[derive(Clone)]
pub(crate) enum Carrier {
    Connection(Rc<Peer>),
    Http2(Rc<Pipe>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    WebSocket,
    /// Server-sent events, in HTTP/1.1's chunks or not.
    Events {
        chunked: bool,
    },
}

/// Sends on a stream, from any task of its core. Messages queued together leave in one write.
///
/// It refuses nothing, so a sender that could go on for ever must heed [`Outlet::is_congested`].
#[derive(Clone)]
pub struct Outlet {
    pub(crate) carrier: Carrier,
    pub(crate) framing: Framing,
}

impl Outlet {
    /// Queues one line of text. An event stream labels it with `name` and `id`.
    pub fn send(&self, name: &str, id: Option<u64>, text: &Bytes) {
        if self.framing == Framing::WebSocket {
            return self.send_frame(OpCode::Data(Data::Text), text);
        }
        let id = id.map(|id| format!("id: {id}\n")).unwrap_or_default();
        self.send_chunk(&format!("{id}event: {name}\ndata: "), text);
    }

    /// As [`Outlet::send`] with no id, for text that `write` appends to a buffer. That spares a WebSocket an allocation.
    pub fn send_with(&self, name: &str, write: impl FnOnce(&mut Vec<u8>)) {
        let mut text = spare_buffer();
        write(&mut text);
        match &self.carrier {
            Carrier::Connection(peer) if self.framing == Framing::WebSocket && !peer.is_closed.get() => {
                let (head, length) = frame_head(OpCode::Data(Data::Text), text.len());
                peer.socket.borrow_mut().queue_with(|out| {
                    out.extend_from_slice(&head[..length]);
                    out.extend_from_slice(&text);
                });
                flush::soon(peer);
            }
            _ => self.send(name, None, &Bytes::copy_from_slice(&text)),
        }
        recycle(text);
    }

    /// Whether the client is well behind in reading.
    pub fn is_congested(&self) -> bool {
        self.backlog() >= CONGESTED_BYTES
    }

    /// Whether it is so far behind that even what cannot be sent later should not be queued.
    pub fn is_swamped(&self) -> bool {
        self.backlog() >= SWAMPED_BYTES
    }

    /// For the stream's own task: ready once `is_done`, which is asked again at each [`Outlet::wake`].
    pub fn poll_until(&self, cx: &mut Context<'_>, is_done: impl Fn() -> bool) -> Poll<()> {
        while !is_done() {
            ready!(self.signal().poll_take(cx));
        }
        Poll::Ready(())
    }

    /// Has the stream's own task run again, which sending alone need not.
    pub fn wake(&self) {
        self.signal().raise();
    }

    pub(crate) fn send_frame(&self, opcode: OpCode, payload: &Bytes) {
        let (head, length) = frame_head(opcode, payload.len());
        self.queue(&head[..length], payload, b"");
    }

    pub(crate) fn send_chunk(&self, prefix: &str, text: &Bytes) {
        if self.framing != (Framing::Events { chunked: true }) {
            return self.queue(prefix.as_bytes(), text, b"\n\n");
        }
        let mut head = Vec::new();
        write!(head, "{:x}\r\n{prefix}", prefix.len() + text.len() + 2).expect("writing to memory succeeds");
        self.queue(&head, text, b"\n\n\r\n");
    }

    fn queue(&self, head: &[u8], body: &Bytes, tail: &'static [u8]) {
        match &self.carrier {
            Carrier::Connection(peer) if peer.is_closed.get() => {}
            Carrier::Connection(peer) => {
                let mut socket = peer.socket.borrow_mut();
                socket.queue(head);
                socket.queue_shared(body);
                socket.queue(tail);
                flush::soon(peer);
            }
            Carrier::Http2(pipe) => {
                [Bytes::copy_from_slice(head), body.clone(), tail.into()]
                    .into_iter()
                    .for_each(|piece| pipe.push(piece));
                self.wake();
            }
        }
    }

    /// How many bytes wait behind the send in flight.
    pub fn backlog(&self) -> usize {
        match &self.carrier {
            Carrier::Connection(peer) => peer.socket.borrow().backlog(),
            Carrier::Http2(pipe) => pipe.backlog(),
        }
    }

    /// What wakes the stream's own task.
    fn signal(&self) -> &Signal {
        match &self.carrier {
            Carrier::Connection(peer) => &peer.outgoing,
            Carrier::Http2(pipe) => &pipe.changed,
        }
    }
}

/// The head of a WebSocket frame, and how long that is.
fn frame_head(opcode: OpCode, payload_bytes: usize) -> ([u8; 10], usize) {
    let mut head = std::io::Cursor::new([0; 10]);
    let header = FrameHeader { opcode, ..FrameHeader::default() };
    header.format(payload_bytes as u64, &mut head).expect("an unmasked header has at most 10 bytes");
    (*head.get_ref(), head.position() as usize)
}
