//! Reads a client's frames. A whole text message in one frame is taken from where it lies, and tungstenite has the rest.

use std::io::{self, Cursor, ErrorKind, Read, Write};
use std::task::{Context, Poll, Waker};

use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Data, OpCode};
use tungstenite::protocol::{CloseFrame, Role, WebSocketConfig, WebSocketContext};
use tungstenite::{Error, Message};

use super::{Input, Text};
use crate::socket::Socket;

/// The size that tungstenite's buffer starts at, and the most that it reads at once.
const BUFFER: usize = 1024;
const MAX_FRAME_HEAD: usize = 14;

pub(super) struct Codec {
    max_bytes: usize,
    /// Only while a frame or a message is under way, or after a close, so an idle socket has none.
    state: Option<Box<State>>,
}

struct State {
    context: WebSocketContext,
    boundary: Boundary,
}

impl Codec {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { max_bytes, state: None }
    }

    /// How much has come of a message that is not whole.
    pub(super) fn partial_bytes(&self) -> usize {
        self.state.as_ref().map_or(0, |state| state.boundary.message_bytes)
    }

    /// Reads up to the end of a message. A ping or a pong gives `None`.
    pub(super) fn poll_read(
        &mut self,
        socket: &mut Socket,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Input>, Error>> {
        if self.state.is_none()
            && let Some((text, length)) = whole_text(std::task::ready!(socket.poll_fill(cx))?, self.max_bytes)
        {
            socket.consume(length);
            return Poll::Ready(Ok(Some(Input::Text(text))));
        }
        let State { context, boundary } = self.state();
        let pipe = &mut Pipe { socket, boundary, cx };
        let message = match context.read(pipe) {
            Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => return Poll::Pending,
            outcome => outcome?,
        };
        let input = match message {
            Message::Text(text) => Some(Input::Text(Text::gathered(text))),
            Message::Binary(data) => Some(Input::Binary(data)),
            Message::Close(_) => return Poll::Ready(Ok(Some(Input::Closed))),
            _ if pipe.boundary.message_bytes > 0 => return Poll::Ready(Ok(None)),
            _ => None,
        };
        // This queues the answer to a ping. The context holds nothing of the next frame.
        context.flush(pipe)?;
        self.state = None;
        Poll::Ready(Ok(input))
    }

    /// Queues the closing frame or, if the client closed first, the answer to its own.
    pub(super) fn close(&mut self, socket: &mut Socket, frame: CloseFrame) {
        let State { context, boundary } = self.state();
        // The error only says that all is over.
        let _ = context
            .close(&mut Pipe { socket, boundary, cx: &mut Context::from_waker(Waker::noop()) }, Some(frame));
    }

    fn state(&mut self) -> &mut State {
        self.state.get_or_insert_with(|| {
            let config = WebSocketConfig::default().read_buffer_size(BUFFER).write_buffer_size(0);
            let config = config.max_message_size(Some(self.max_bytes)).max_frame_size(Some(self.max_bytes));
            Box::new(State {
                context: WebSocketContext::new(Role::Server, Some(config)),
                boundary: Boundary::default(),
            })
        })
    }
}

/// The valid text message that `bytes` begin with, if it is all there in one frame, and the length of that frame.
fn whole_text(bytes: &[u8], max_bytes: usize) -> Option<(Text, usize)> {
    let mut cursor = Cursor::new(bytes);
    let (header, length) = FrameHeader::parse(&mut cursor).ok()??;
    let plain = FrameHeader { opcode: OpCode::Data(Data::Text), mask: header.mask, ..FrameHeader::default() };
    let (mask, start) =
        (header.mask.filter(|_| header == plain && length <= max_bytes as u64)?, cursor.position() as usize);
    Some((Text::unmasked(bytes[start..].get(..length as usize)?, mask)?, start + length as usize))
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_frame_is_taken_directly_exactly_when_tungstenite_reads_it_as_that_text(
            first in prop_oneof![Just(0x81u8), any::<u8>()],
            mask in proptest::option::weighted(0.9, any::<[u8; 4]>()),
            payload in prop_oneof![".{0,80}".prop_map(String::into_bytes), any::<Vec<u8>>()],
            missing in prop_oneof![3 => Just(0usize), 1 => 1..4usize],
        ) {
            let mut frame = vec![first, if mask.is_some() { 0xfe } else { 0x7e }];
            frame.extend((payload.len() as u16).to_be_bytes().into_iter().chain(mask.into_iter().flatten()));
            frame.extend(payload.iter().zip(mask.unwrap_or_default().into_iter().cycle()).map(|(byte, mask)| byte ^ mask));
            frame.truncate(frame.len() - missing);
            let expected = match Codec::new(150).state().context.read(&mut Cursor::new(frame.clone())) {
                Ok(Message::Text(text)) => Some((text.as_bytes().to_vec(), frame.len())),
                _ => None,
            };
            prop_assert_eq!(whole_text(&frame, 150).map(|(text, length)| (text.as_bytes().to_vec(), length)), expected);
        }
    }
}
