//! Reads an ordinary HTTP/1.1 head where it lies, and leaves any other to hyper.
//!
//! If the two ever disagreed on where a request ends, a request could be smuggled past a proxy. So this
//! accepts only heads whose meaning is beyond doubt, and refuses nothing itself. It also shares hyper's
//! tokeniser, httparse.

use std::mem::MaybeUninit;

use hyper::{Method, Version};

use super::MAX_HEAD_BYTES;
use super::head::{Head, Span, is_same_name};

/// The same as hyper's.
const MAX_HEADERS: usize = 100;
/// A `Content-Length` of this many digits cannot overflow.
const MAX_LENGTH_DIGITS: usize = 15;

pub(super) enum Parsed {
    /// The head has this length, and has been described. `closes` says that no request follows.
    Plain {
        length: usize,
        closes: bool,
    },
    /// hyper must decide what it is.
    Unusual {
        closes: bool,
    },
    Partial,
}

/// Describes in `head` the head that `bytes` begin with.
pub(super) fn parse(bytes: &[u8], head: &mut Head) -> Parsed {
    let (mut request, mut room) =
        (httparse::Request::new(&mut []), [const { MaybeUninit::uninit() }; MAX_HEADERS]);
    let length = match request.parse_with_uninit_headers(bytes, &mut room) {
        Ok(httparse::Status::Complete(length)) if length <= MAX_HEAD_BYTES => length,
        Ok(httparse::Status::Partial) if bytes.len() <= MAX_HEAD_BYTES => return Parsed::Partial,
        _ => return Parsed::Unusual { closes: true },
    };
    let mut framing = Framing::default();
    head.fields.clear();
    for httparse::Header { name, value } in request.headers.iter() {
        framing.note(name, value);
        head.fields.push((Span::of(name.as_bytes(), bytes), Span::of(value, bytes)));
    }
    let (is_1_1, target) = (request.version == Some(1), request.path.unwrap_or_default());
    // RFC 9112 has a connection closed after a request with two framings.
    let closes = framing.says_close
        || !(is_1_1 || framing.says_keep_alive)
        || (framing.is_encoded && framing.length.is_some());
    let is_plain = is_1_1 && !framing.is_unusual && target.starts_with('/') && is_plain_target(target);
    let Some(method) = request.method.and_then(usual_method).filter(|_| is_plain) else {
        return Parsed::Unusual { closes };
    };
    (head.method, head.version, head.body_length) = (method, Version::HTTP_11, framing.length.or(Some(0)));
    target.clone_into(&mut head.target);
    head.path_length = target.bytes().position(|byte| byte == b'?').unwrap_or(target.len());
    Parsed::Plain { length, closes }
}

fn usual_method(name: &str) -> Option<Method> {
    Some(match name {
        "GET" => Method::GET,
        "POST" => Method::POST,
        "PUT" => Method::PUT,
        "DELETE" => Method::DELETE,
        "HEAD" => Method::HEAD,
        "OPTIONS" => Method::OPTIONS,
        _ => return None,
    })
}

/// Whether it has only the characters that RFC 3986 allows in a path or a query.
fn is_plain_target(target: &str) -> bool {
    // An id's characters cannot be predicted, so a table is faster than branches.
    const IS_ALLOWED: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0);
        while byte < u8::MAX {
            table[byte as usize] =
                matches!(byte, b'!' | b'$'..=b';' | b'=' | b'?'..=b'Z' | b'_' | b'a'..=b'z' | b'~');
            byte += 1;
        }
        table
    };
    target.bytes().all(|byte| IS_ALLOWED[usize::from(byte)])
}

/// What the headers say of where the request and the connection end.
#[derive(Default)]
struct Framing {
    length: Option<u64>,
    is_encoded: bool,
    is_unusual: bool,
    says_close: bool,
    says_keep_alive: bool,
}

impl Framing {
    fn note(&mut self, name: &str, value: &[u8]) {
        let is = |known: &str| is_same_name(name.as_bytes(), known);
        if is("content-length") {
            let is_number =
                (1..=MAX_LENGTH_DIGITS).contains(&value.len()) && value.iter().all(u8::is_ascii_digit);
            let digits = value.iter().filter(|_| is_number);
            let length = digits.fold(0, |number, digit| 10 * number + u64::from(digit - b'0'));
            self.is_unusual |= self.length.replace(length).is_some() || !is_number;
        } else if is("connection") {
            // hyper ignores the whole of a value that is not text.
            for option in
                value.split(|byte| *byte == b',').filter(|_| value.is_ascii()).map(<[u8]>::trim_ascii)
            {
                self.says_close |= option.eq_ignore_ascii_case(b"close");
                self.says_keep_alive |= option.eq_ignore_ascii_case(b"keep-alive");
            }
        } else if is("transfer-encoding") {
            (self.is_encoded, self.is_unusual) = (true, true);
        } else if is("expect") || is("upgrade") {
            self.is_unusual = true;
        }
    }
}
