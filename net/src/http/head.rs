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

#[derive(Default)]
pub(super) struct Head {
    pub(super) bytes: Vec<u8>,
    pub(super) method: Method,
    pub(super) version: Version,
    /// The path and the query.
    pub(super) target: Span,
    pub(super) path: Span,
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
        self.path = self.push(parts.uri.path().as_bytes());
        parts
            .uri
            .query()
            .into_iter()
            .flat_map(|query| ["?", query])
            .for_each(|text| _ = self.push(text.as_bytes()));
        self.target = (0..self.bytes.len()).into();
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
        let Some(mut head) = self.0.take().filter(|head| (1..=SMALL_BUFFER).contains(&head.bytes.capacity()))
        else {
            return;
        };
        head.bytes.clear();
        head.body = Span::default();
        SPARE.with_borrow_mut(|spare| spare.extend((spare.len() < MAX_SPARE).then_some(head)));
    }
}
