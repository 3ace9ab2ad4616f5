//! A request's line and headers, as places in the buffer that they came in.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut, Range};
use std::sync::LazyLock;

use hyper::header::HOST;
use hyper::http::request::Parts;
use hyper::{Method, Version};

use crate::socket::SMALL_BUFFER;

/// How many heads a core keeps for later requests.
const MAX_SPARE: usize = 512;

/// A place in [`Head::bytes`].
#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

impl From<Range<usize>> for Span {
    fn from(range: Range<usize>) -> Self {
        Self { start: range.start as u32, end: range.end as u32 }
    }
}

impl Span {
    /// Where `part` is in `whole`.
    pub(super) fn of(part: &[u8], whole: &[u8]) -> Self {
        let start = part.as_ptr().addr() - whole.as_ptr().addr();
        (start..start + part.len()).into()
    }

    pub(super) fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}

/// Whether a header's `name` is the `known` one, in any case. That has only letters, digits and hyphens, and the
/// bytes that differ from a digit or a hyphen in the bit for case are control characters, which no name has.
#[inline]
pub(super) fn is_same_name(name: &[u8], known: &str) -> bool {
    const CASE_BIT: u8 = 0x20;
    // Without a short circuit, the compiler compares many bytes at once.
    name.len() == known.len()
        && name.iter().zip(known.bytes()).fold(0, |bits, (a, b)| bits | (a ^ b)) & !CASE_BIT == 0
}

#[derive(Default)]
pub(super) struct Head {
    pub(super) bytes: Vec<u8>,
    pub(super) method: Method,
    pub(super) version: Version,
    /// The path and the query. As a copy, it need not be checked again each time that it is read as text.
    pub(super) target: String,
    pub(super) path_length: usize,
    /// Each header's name and value.
    pub(super) fields: Vec<(Span, Span)>,
    /// The body's declared length. A chunked body has none.
    pub(super) body_length: Option<u64>,
    /// As much of the body as came with the head, and has not been read.
    pub(super) body: Span,
}

impl Head {
    pub(super) fn get(&self, span: Span) -> &[u8] {
        &self.bytes[span.start as usize..span.end as usize]
    }

    fn push(&mut self, bytes: &[u8]) -> Span {
        self.bytes.extend_from_slice(bytes);
        (self.bytes.len() - bytes.len()..self.bytes.len()).into()
    }

    /// Copies a head that hyper has parsed.
    pub(super) fn copy_from(&mut self, parts: &Parts, body_length: Option<u64>) {
        (self.method, self.version, self.body_length) = (parts.method.clone(), parts.version, body_length);
        self.fields.clear();
        parts.uri.path().clone_into(&mut self.target);
        self.path_length = self.target.len();
        self.target.extend(parts.uri.query().into_iter().flat_map(|query| ["?", query]));
        // HTTP/2 has the host in its request line.
        let host = parts
            .uri
            .authority()
            .filter(|_| parts.version == Version::HTTP_2 && !parts.headers.contains_key(HOST));
        let headers = parts.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        for (name, value) in headers.chain(host.map(|host| ("host", host.as_str().as_bytes()))) {
            let field = (self.push(name.as_bytes()), self.push(value));
            self.fields.push(field);
        }
    }
}

thread_local! {
    #[expect(clippy::vec_box, reason = "a head leaves in its box, which is thus allocated once")]
    static SPARE: RefCell<Vec<Box<Head>>> = const { RefCell::new(Vec::new()) };
}

/// What a held request has in place of its own head.
static BLANK: LazyLock<Head> = LazyLock::new(Head::default);

/// A head whose allocations go to a later request when it is dropped. The default is blank, and has none.
#[derive(Default)]
pub(super) struct PooledHead(Option<Box<Head>>);

impl PooledHead {
    /// One with no bytes.
    pub(super) fn take() -> Self {
        Self(Some(SPARE.with_borrow_mut(Vec::pop).unwrap_or_default()))
    }
}

impl Deref for PooledHead {
    type Target = Head;

    fn deref(&self) -> &Head {
        self.0.as_deref().unwrap_or(&BLANK)
    }
}

impl DerefMut for PooledHead {
    fn deref_mut(&mut self) -> &mut Head {
        self.0.get_or_insert_default()
    }
}

impl Drop for PooledHead {
    fn drop(&mut self) {
        let is_worth_keeping = |head: &mut Box<Head>| {
            (1..=SMALL_BUFFER).contains(&head.bytes.capacity()) && head.target.capacity() <= SMALL_BUFFER
        };
        let Some(mut head) = self.0.take_if(is_worth_keeping) else { return };
        head.bytes.clear();
        head.body = Span::default();
        SPARE.with_borrow_mut(|spare| spare.extend((spare.len() < MAX_SPARE).then_some(head)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_matches_exactly_when_it_is_the_same_but_for_case() {
        for known in ('a'..='z').chain('0'..='9').chain(['-']).map(|last| format!("x-{last}")) {
            for name in (b' '..=u8::MAX).map(|last| [b'X', b'-', last]) {
                assert_eq!(
                    is_same_name(&name, &known),
                    name.eq_ignore_ascii_case(known.as_bytes()),
                    "{name:?}"
                );
            }
            assert!(!is_same_name(b"x-", &known));
        }
    }
}
