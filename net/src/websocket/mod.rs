//! WebSockets: the handshake, and a socket's messages, pings and end.

mod codec;
mod text;

use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::{Method, StatusCode, Version};
use tungstenite::Error;
use tungstenite::protocol::CloseFrame;
pub use tungstenite::protocol::frame::coding::CloseCode;
use tungstenite::protocol::frame::coding::{Control, Data, OpCode};

use self::codec::Codec;
pub use self::text::Text;
use crate::http::Content;
use crate::link::{Link, Upkeep};
use crate::outlet::{Carrier, Framing, Outlet};
use crate::peer::RECHECK_EVERY;
use crate::timer::Timer;
use crate::{Body, Request, Response};

/// A WebSocket that has sent no message by now may be shed.
const FIRST_MESSAGE_DUE: Duration = Duration::from_secs(1);

/// Why a request does not open a WebSocket (RFC 6455, section 4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HandshakeError {
    /// It is not a `GET` in HTTP/1.1, with no body, that asks for the upgrade.
    NoUpgrade,
    /// It has not exactly one `Sec-WebSocket-Key`, of 16 bytes in base64.
    Key,
    /// It asks for another version than 13. The refusal must name that one.
    Version,
}

/// The key of a valid handshake.
fn handshake_key(request: &Request) -> Result<&[u8], HandshakeError> {
    let lists = |name, token: &str| {
        let mut items = request.headers(name).flat_map(|value| value.split(|byte| *byte == b','));
        items.any(|item| item.trim_ascii().eq_ignore_ascii_case(token.as_bytes()))
    };
    let is_plain_get = (request.method(), request.version(), request.body_length())
        == (&Method::GET, Version::HTTP_11, Some(0));
    let is_base64 = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/".contains(byte);
    match request.headers("sec-websocket-key").collect::<Vec<_>>()[..] {
        _ if !(is_plain_get && lists("connection", "upgrade") && lists("upgrade", "websocket")) => {
            Err(HandshakeError::NoUpgrade)
        }
        _ if !lists("sec-websocket-version", "13") => Err(HandshakeError::Version),
        [key @ [digits @ .., b'=', b'=']] if digits.len() == 22 && digits.iter().all(is_base64) => Ok(key),
        _ => Err(HandshakeError::Key),
    }
}

/// What a WebSocket has for its owner.
pub enum Input {
    /// A whole message in UTF-8.
    Text(Text),
    /// A whole message.
    Binary(Bytes),
    /// Part of a message has come, and this many bytes are being kept for it. It is repeated while the rest is awaited.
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
    codec: Codec,
    period: Duration,
    /// The bytes that the owner was last told of by [`Input::Partial`].
    reported: usize,
    /// When the owner is told again.
    reminder: Option<Timer>,
    /// No frame has come since the last ping.
    awaits_pong: bool,
    close_reason: (CloseCode, &'static str),
}

impl WebSocket {
    /// The reply to a valid handshake. `serve` then runs the WebSocket.
    ///
    /// A longer message than `max_bytes` closes it with 1009. `period` is that of [`Input::Silence`].
    pub fn accept<F>(
        request: &Request,
        max_bytes: usize,
        period: Duration,
        serve: impl FnOnce(Self) -> F + 'static,
    ) -> Result<Response, HandshakeError>
    where
        F: Future<Output = ()> + 'static,
    {
        let key = handshake_key(request)?;
        let takeover = Box::new(move |link: Link| {
            link.peer.due.set(Some(Instant::now() + FIRST_MESSAGE_DUE));
            let outlet =
                Outlet { carrier: Carrier::Connection(link.peer.clone()), framing: Framing::WebSocket };
            Box::pin(serve(Self {
                link,
                outlet,
                codec: Codec::new(max_bytes),
                period,
                reported: 0,
                reminder: None,
                awaits_pong: false,
                close_reason: (CloseCode::Normal, ""),
            })) as _
        });
        let mut response = Response::new(StatusCode::SWITCHING_PROTOCOLS, Body(Content::Upgrade(takeover)));
        response.headers.add_constant("connection", "Upgrade");
        response.headers.add_constant("upgrade", "websocket");
        response.headers.add("sec-websocket-accept", tungstenite::handshake::derive_accept_key(key));
        Ok(response)
    }

    /// The way to send text.
    pub fn outlet(&self) -> &Outlet {
        &self.outlet
    }

    /// Queues a binary message.
    pub fn send_binary(&self, data: &Bytes) {
        self.outlet.send_frame(OpCode::Data(Data::Binary), data);
    }

    /// Queues a ping.
    pub fn ping(&mut self) {
        self.awaits_pong = true;
        self.outlet.send_frame(OpCode::Control(Control::Ping), &Bytes::new());
    }

    /// Whether any frame has come since the last [`WebSocket::ping`].
    pub fn has_answered(&self) -> bool {
        !self.awaits_pong
    }

    /// Says that the client owes no first message, and so is not shed for lack of one.
    pub fn expect_no_message(&self) {
        self.link.peer.due.set(None);
    }

    /// Has the connection closed without sending what is queued.
    pub fn abort(&self) {
        self.link.peer.is_shed.set(true);
    }

    /// Sets what the closing frame will say.
    pub fn close_with(&mut self, code: CloseCode, reason: &'static str) {
        self.close_reason = (code, reason);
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
        let read = self.codec.poll_read(&mut self.link.peer.socket.borrow_mut(), cx);
        let Poll::Ready(message) = read else { return self.poll_partial(cx).map(Some) };
        if message.is_ok() {
            self.link.heard();
            self.awaits_pong = false;
        }
        let input = match message {
            Ok(Some(input)) => input,
            Ok(None) => return Poll::Ready(None),
            Err(Error::Capacity(_)) => self.fail(CloseCode::Size, "the message is too large"),
            Err(Error::Utf8(_)) => self.fail(CloseCode::Invalid, "the text is not UTF-8"),
            Err(_) => self.fail(CloseCode::Protocol, "the frame is not valid"),
        };
        (self.reported, self.reminder) = (0, None);
        self.link.peer.due.set(None);
        Poll::Ready(Some(input))
    }

    /// Tells the owner of a message that has grown, and now and then of one that has not.
    fn poll_partial(&mut self, cx: &mut Context<'_>) -> Poll<Input> {
        let kept = self.codec.partial_bytes();
        let has_grown = std::mem::replace(&mut self.reported, kept) < kept;
        if !has_grown && self.reminder.as_mut().is_none_or(|timer| timer.poll_expired(cx).is_pending()) {
            return Poll::Pending;
        }
        self.reminder = Some(Timer::after(RECHECK_EVERY));
        Poll::Ready(Input::Partial(kept))
    }

    fn fail(&mut self, code: CloseCode, reason: &'static str) -> Input {
        self.close_with(code, reason);
        Input::Closed
    }
}

impl Drop for WebSocket {
    fn drop(&mut self) {
        self.link.peer.is_closed.set(true);
        let frame = CloseFrame { code: self.close_reason.0, reason: self.close_reason.1.into() };
        self.codec.close(&mut self.link.peer.socket.borrow_mut(), frame);
    }
}
