//! A reply, as a handler gives it.

use std::any::Any;
use std::cell::RefCell;
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;

use crate::link::Link;
use crate::{EventStream, LocalBoxFuture};

/// What a buffer of header lines starts with.
const LINES_BYTES: usize = 256;
const MAX_SPARE: usize = 512;

/// A reply.
#[derive(Default)]
pub struct Response {
    /// The status.
    pub status: StatusCode,
    /// The headers, apart from those of framing and `Date`, which are added when it is sent.
    pub headers: Headers,
    /// The body.
    pub body: Body,
    /// Whether the connection is to be closed afterwards.
    pub closes: bool,
    /// Something to keep until the reply has been sent, or its stream has ended.
    pub guard: Option<Box<dyn Any>>,
}

impl Response {
    /// A reply with no headers.
    pub fn new(status: StatusCode, body: impl Into<Body>) -> Self {
        Self { status, body: body.into(), ..Self::default() }
    }

    /// Whether its status allows it a body.
    pub(super) fn may_have_body(&self) -> bool {
        !matches!(self.status.as_u16(), ..200 | 204 | 304)
    }
}

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// A reply's headers, as the lines that HTTP/1 sends. Their buffer goes to a later reply when they are dropped.
#[derive(Default)]
pub struct Headers(Vec<u8>);

impl Headers {
    /// Adds a header, whose name must be in lower case. A value that would break its line is left out.
    #[inline]
    pub fn add(&mut self, name: &'static str, value: impl AsRef<[u8]>) {
        if fits_on_a_line(value.as_ref()) {
            self.push(name, value.as_ref());
        }
    }

    /// As [`Headers::add`], for a value that is written in the source, and so needs no check.
    #[inline]
    pub fn add_constant(&mut self, name: &'static str, value: &'static str) {
        debug_assert!(fits_on_a_line(value.as_bytes()));
        self.push(name, value.as_bytes());
    }

    /// Inlined, the constant parts are copied without a call.
    #[inline(always)]
    fn push(&mut self, name: &str, value: &[u8]) {
        let lines = self.lines();
        lines.reserve(name.len() + value.len() + 4);
        lines.extend_from_slice(name.as_bytes());
        lines.extend_from_slice(b": ");
        lines.extend_from_slice(value);
        lines.extend_from_slice(b"\r\n");
    }

    /// Adds a header whose value is a number.
    pub fn add_number(&mut self, name: &'static str, value: u64) {
        self.add(name, itoa::Buffer::new().format(value));
    }

    /// Adds all of `others`.
    pub fn append(&mut self, others: &Self) {
        if !others.0.is_empty() {
            self.lines().extend_from_slice(&others.0);
        }
    }

    /// Gives back the room that is not used, ahead of a long wait.
    pub fn shrink(&mut self) {
        *self = Self(self.0.clone());
    }

    /// Each name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.split_inclusive(|byte| *byte == b'\n').filter_map(|line| {
            let colon = line.iter().position(|byte| *byte == b':')?;
            Some((&line[..colon], &line[colon + 2..line.len() - 2]))
        })
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    fn lines(&mut self) -> &mut Vec<u8> {
        if self.0.capacity() == 0 {
            self.0 = spare_lines();
        }
        &mut self.0
    }
}

fn spare_lines() -> Vec<u8> {
    SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| Vec::with_capacity(LINES_BYTES))
}

fn fits_on_a_line(value: &[u8]) -> bool {
    // Without a short circuit, the compiler checks many bytes at once.
    !value.iter().fold(false, |found, byte| found | (*byte < b' ') | (*byte == 0x7f))
}

impl Drop for Headers {
    fn drop(&mut self) {
        if (LINES_BYTES..=2 * LINES_BYTES).contains(&self.0.capacity()) {
            self.0.clear();
            SPARE.with_borrow_mut(|spare| {
                spare.extend((spare.len() < MAX_SPARE).then(|| std::mem::take(&mut self.0)))
            });
        }
    }
}

/// Serves a connection that has left HTTP.
pub(crate) type Takeover = Box<dyn FnOnce(Link) -> LocalBoxFuture<'static, ()>>;

/// A reply's body.
pub struct Body(pub(crate) Content);

pub(crate) enum Content {
    Owned(Vec<u8>),
    Shared(Bytes),
    /// Server-sent events, with a comment after each period of silence.
    Events(Duration, Box<dyn FnOnce(EventStream) -> LocalBoxFuture<'static, ()>>),
    Upgrade(Takeover),
}

impl Body {
    /// Its length, unless it is a stream.
    pub fn length(&self) -> Option<usize> {
        match &self.0 {
            Content::Owned(bytes) => Some(bytes.len()),
            Content::Shared(bytes) => Some(bytes.len()),
            Content::Events(..) | Content::Upgrade(_) => None,
        }
    }
}

impl Default for Body {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Content::Owned(bytes))
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self(Content::Shared(bytes))
    }
}

impl From<&'static str> for Body {
    fn from(text: &'static str) -> Self {
        Bytes::from(text).into()
    }
}
