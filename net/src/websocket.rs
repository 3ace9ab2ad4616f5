//! WebSockets. tungstenite does the framing, over the socket's buffers.

use std::io::{self, Cursor, ErrorKind, Read, Write};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{Method, StatusCode};
use tungstenite::protocol::frame::FrameHeader;
pub use tungstenite::protocol::frame::coding::CloseCode;
use tungstenite::protocol::frame::coding::{Data, OpCode};
use tungstenite::protocol::{CloseFrame, Role, WebSocketConfig, WebSocketContext};
use tungstenite::{Error, Message};

use crate::link::{Framing, Link, Outlet, Upkeep};
use crate::socket::Socket;
use crate::{Peer, Request, Response};

/// The size that tungstenite's buffer starts at. It grows for a longer message, and never shrinks.
const CODEC_BUFFER: usize = 512;
const MAX_FRAME_HEAD: usize = 14;
/// A WebSocket that has sent no message by now may be shed.
const FIRST_MESSAGE_DUE: Duration = Duration::from_secs(1);

/// What a WebSocket has for its owner.
pub enum Input {
    /// A whole message in UTF-8.
    Text(Bytes),
    /// A whole message.
    Binary(Bytes),
    /// Part of a message has come, and this many bytes are being kept for it.
    Partial(usize),
    /// This many periods in a row have passed with no frame, not even a ping.
    Silence(u32),
    /// Nothing more will come. The closing frame is sent when the WebSocket is dropped.
    Closed,
}

/// The server's end of a WebSocket. One task owns it, and others send through its [`Outlet`].
pub struct WebSocket {
    link: Link,
    outlet: Outlet,
    codec: WebSocketContext,
    boundary: Boundary,
    period: Duration,
    /// The bytes that the owner was last told of by [`Input::Partial`].
    reported: usize,
    farewell: (CloseCode, &'static str),
}

impl WebSocket {
    /// The reply to a valid handshake, which the route must return at once. `serve` then runs it.
    ///
    /// A longer message than `max_bytes` closes it with 1009. `period` is that of [`Input::Silence`].
    pub fn accept<F>(
        request: &Request,
        peer: &Peer,
        max_bytes: usize,
        period: Duration,
        serve: impl FnOnce(Self) -> F + 'static,
    ) -> Option<Response>
    where
        F: Future<Output = ()> + 'static,
    {
        let lists = |name: HeaderName, token: &str| {
            let values = request.headers().get_all(name).into_iter().filter_map(|value| value.to_str().ok());
            values.flat_map(|value| value.split(',')).any(|item| item.trim().eq_ignore_ascii_case(token))
        };
        let is_valid = request.method() == Method::GET
            && lists(header::CONNECTION, "upgrade")
            && lists(header::UPGRADE, "websocket")
            && lists(header::SEC_WEBSOCKET_VERSION, "13");
        let key = request.headers().get(header::SEC_WEBSOCKET_KEY).filter(|_| is_valid)?;
        let mut response = Response::default();
        *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
        response.headers_mut().extend([
            (header::CONNECTION, HeaderValue::from_static("Upgrade")),
            (header::UPGRADE, HeaderValue::from_static("websocket")),
            (
                header::SEC_WEBSOCKET_ACCEPT,
                tungstenite::handshake::derive_accept_key(key.as_bytes()).try_into().ok()?,
            ),
        ]);
        let config = WebSocketConfig::default().read_buffer_size(CODEC_BUFFER).write_buffer_size(0);
        let config = config.max_message_size(Some(max_bytes)).max_frame_size(Some(max_bytes));
        peer.successor.set(Some(Box::new(move |link| {
            link.peer.due.set(Some(Instant::now() + FIRST_MESSAGE_DUE));
            let outlet = Outlet { peer: link.peer.clone(), framing: Framing::WebSocket };
            let (codec, boundary) = (WebSocketContext::new(Role::Server, Some(config)), Boundary::default());
            Box::pin(serve(Self {
                link,
                outlet,
                codec,
                boundary,
                period,
                reported: 0,
                farewell: (CloseCode::Normal, ""),
            }))
        })));
        Some(response)
    }

    /// The way to send text.
    pub fn outlet(&self) -> &Outlet {
        &self.outlet
    }

    /// Queues a binary message.
    pub fn send_binary(&self, data: &Bytes) {
        self.outlet.send_frame(Data::Binary, data);
    }

    /// Sets what the closing frame will say.
    pub fn close_with(&mut self, code: CloseCode, reason: &'static str) {
        self.farewell = (code, reason);
    }

    /// Sends what is queued, and gives the next input. No frame is read unless `is_listening`, nor
    /// while the client is behind in reading, and that is not counted as its silence.
    pub fn poll_next(&mut self, cx: &mut Context<'_>, is_listening: bool) -> Poll<Input> {
        loop {
            let mut is_held_back = true;
            // Checked for each frame, since pongs are output too, and a client can ask for any number.
            while is_listening && !self.outlet.is_congested() && is_held_back {
                match self.poll_frame(cx) {
                    Poll::Ready(Some(input)) => return Poll::Ready(input),
                    Poll::Ready(None) => {}
                    Poll::Pending => is_held_back = false,
                }
            }
            match self.link.poll_upkeep(cx, self.period) {
                Poll::Ready(Upkeep::Silence(_)) if is_held_back => self.link.heard(),
                Poll::Ready(Upkeep::Silence(periods)) => return Poll::Ready(Input::Silence(periods)),
                Poll::Ready(Upkeep::Draining) => {
                    return Poll::Ready(self.fail(CloseCode::Away, "the server is stopping"));
                }
                Poll::Ready(Upkeep::Lost) => return Poll::Ready(self.fail(CloseCode::Policy, "not reading")),
                // Sending has made room to read again.
                Poll::Pending if is_held_back && is_listening && !self.outlet.is_congested() => {}
                Poll::Pending => return Poll::Pending,
            }
        }
    }

    /// Reads up to the end of a message. A ping or a pong gives `None`.
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Input>> {
        let message = self.with_pipe(cx, |codec, pipe| codec.read(pipe));
        if message.is_ok() {
            self.link.heard();
        }
        let input = match message {
            Ok(Message::Text(text)) => Input::Text(text.into()),
            Ok(Message::Binary(data)) => Input::Binary(data),
            Ok(Message::Close(_)) => Input::Closed,
            Ok(_) => return Poll::Ready(None),
            Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => {
                let kept = self.boundary.message_bytes;
                let has_grown = std::mem::replace(&mut self.reported, kept) < kept;
                return if has_grown { Poll::Ready(Some(Input::Partial(kept))) } else { Poll::Pending };
            }
            Err(Error::Capacity(_)) => self.fail(CloseCode::Size, "the message is too large"),
            Err(Error::Utf8(_)) => self.fail(CloseCode::Invalid, "the text is not UTF-8"),
            Err(_) => self.fail(CloseCode::Protocol, "the frame is not valid"),
        };
        self.reported = 0;
        self.link.peer.due.set(None);
        // It holds nothing of the next frame, so a grown codec can be replaced by a small one.
        if std::mem::take(&mut self.boundary.message_bytes) > 8 * CODEC_BUFFER && self.codec.can_write() {
            self.codec = WebSocketContext::new(Role::Server, Some(*self.codec.get_config()));
        }
        Poll::Ready(Some(input))
    }

    fn fail(&mut self, code: CloseCode, reason: &'static str) -> Input {
        self.close_with(code, reason);
        Input::Closed
    }

    fn with_pipe<T>(
        &mut self,
        cx: &mut Context<'_>,
        then: impl FnOnce(&mut WebSocketContext, &mut Pipe<'_, '_>) -> T,
    ) -> T {
        then(
            &mut self.codec,
            &mut Pipe { socket: &mut self.link.peer.socket.borrow_mut(), boundary: &mut self.boundary, cx },
        )
    }
}

impl Drop for WebSocket {
    fn drop(&mut self) {
        self.link.peer.is_closed.set(true);
        let frame = CloseFrame { code: self.farewell.0, reason: self.farewell.1.into() };
        // If the client closed first, this sends the answer. Its error only says that all is over.
        let _ = self
            .with_pipe(&mut Context::from_waker(Waker::noop()), |codec, pipe| codec.close(pipe, Some(frame)));
    }
}

/// Follows where frames end, so that tungstenite is never handed more than one.
#[derive(Default)]
struct Boundary {
    /// As much of a frame's head as has come, while that is not all of it.
    head: Vec<u8>,
    frame_left: u64,
    is_data: bool,
    /// What has come of the current message.
    message_bytes: usize,
}

impl Boundary {
    /// Takes up to `room` of the bytes that are `available`, and says how many.
    fn advance(&mut self, available: &[u8], room: usize) -> usize {
        let available = &available[..room.min(available.len())];
        if self.frame_left == 0 {
            let seen = self.head.len();
            self.head.extend(available.iter().take(MAX_FRAME_HEAD));
            let mut head = Cursor::new(&self.head);
            // tungstenite reports a bad head.
            let Ok(Some((header, length))) = FrameHeader::parse(&mut head) else {
                return self.head.len() - seen;
            };
            self.frame_left = length.saturating_add(head.position() - seen as u64);
            self.is_data = matches!(header.opcode, OpCode::Data(_));
            self.head.clear();
        }
        let count = self.frame_left.min(available.len() as u64) as usize;
        self.frame_left -= count as u64;
        self.message_bytes += if self.is_data { count } else { 0 };
        count
    }
}

/// The socket as tungstenite sees it. A read that must wait registers the task and says so.
struct Pipe<'a, 'b> {
    socket: &'a mut Socket,
    boundary: &'a mut Boundary,
    cx: &'a mut Context<'b>,
}

impl Read for Pipe<'_, '_> {
    fn read(&mut self, to: &mut [u8]) -> io::Result<usize> {
        let Poll::Ready(available) = self.socket.poll_fill(self.cx)? else {
            return Err(ErrorKind::WouldBlock.into());
        };
        let count = self.boundary.advance(available, to.len());
        to[..count].copy_from_slice(&available[..count]);
        self.socket.consume(count);
        Ok(count)
    }
}

impl Write for Pipe<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.queue(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
