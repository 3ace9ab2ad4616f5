//! Says what is wrong with a head that hyper would refuse with an empty reply.

use super::MAX_HEAD_BYTES;

/// As many as hyper takes.
const MAX_HEADERS: usize = 100;
const BAD: &str = "400 Bad Request";
const TOO_LARGE: &str = "431 Request Header Fields Too Large";

/// The whole reply to the head at the start of `bytes`, if that is certain to be refused.
pub(super) fn refusal(bytes: &[u8]) -> Option<String> {
    let (status, why) = fault(bytes)?;
    let headers =
        "content-type: text/plain; charset=utf-8\r\nx-content-type-options: nosniff\r\nconnection: close";
    Some(format!("HTTP/1.1 {status}\r\n{headers}\r\ncontent-length: {}\r\n\r\n{why}\n", why.len() + 1))
}

fn fault(bytes: &[u8]) -> Option<(&'static str, String)> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let length = match request.parse(bytes) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) if bytes.len() > MAX_HEAD_BYTES => bytes.len(),
        Ok(httparse::Status::Partial) => return None,
        Err(httparse::Error::TooManyHeaders) => {
            return Some((TOO_LARGE, format!("The request has over {MAX_HEADERS} headers")));
        }
        Err(httparse::Error::HeaderName | httparse::Error::HeaderValue) => {
            return Some((BAD, bad_header(bytes)));
        }
        Err(_) if bytes.starts_with(b"PRI * HTTP/2") => {
            return Some((BAD, "HTTP/2 is served only over TLS, when ALPN has chosen it".into()));
        }
        Err(_) if bytes.starts_with(b"PROXY ") => {
            return Some((BAD, "The server does not expect the PROXY protocol from this address".into()));
        }
        Err(_) if bytes.starts_with(b"\x16\x03") => {
            return Some((BAD, "This port does not speak TLS. Use http://".into()));
        }
        Err(_) => {
            return Some((
                BAD,
                "The first line is not `METHOD /path HTTP/1.1`. Spaces in a URL must be escaped".into(),
            ));
        }
    };
    if length > MAX_HEAD_BYTES {
        let longest =
            header_lines(&bytes[..length]).max_by_key(|line| line.len()).filter(|line| line.len() > 1024);
        let cause =
            longest.map(|line| format!(". Its longest header is `{}`", name_of(line))).unwrap_or_default();
        return Some((TOO_LARGE, format!("The request's head is over {} KiB{cause}", MAX_HEAD_BYTES / 1024)));
    }
    let values = |name: &'static str| {
        request
            .headers
            .iter()
            .filter(move |header| header.name.eq_ignore_ascii_case(name))
            .map(|header| header.value)
    };
    let is_chunked = |value: &[u8]| {
        value
            .rsplit(|byte| *byte == b',')
            .next()
            .is_some_and(|last| last.trim_ascii().eq_ignore_ascii_case(b"chunked"))
    };
    let number = |value: &[u8]| {
        str::from_utf8(value).ok().filter(|_| value.iter().all(u8::is_ascii_digit))?.parse::<u64>().ok()
    };
    let first_length = values("content-length").next().map(number);
    let why = match values("transfer-encoding").next_back() {
        Some(_) if request.version == Some(0) => "Transfer-Encoding needs HTTP/1.1",
        Some(last) if !is_chunked(last) => "Transfer-Encoding must be `chunked`",
        None if first_length.is_some_and(|first| {
            first.is_none() || values("content-length").any(|value| number(value) != first)
        }) =>
        {
            "Content-Length must be one whole number"
        }
        _ => return None,
    };
    Some((BAD, why.into()))
}

fn header_lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.trim_ascii_start().split_inclusive(|byte| *byte == b'\n').skip(1)
}

/// A header's name, cut short and in printable ASCII. A value may be a secret, so a line with no colon gives only its first word.
fn name_of(line: &[u8]) -> String {
    let end = line
        .iter()
        .position(|byte| *byte == b':')
        .or(line.iter().position(u8::is_ascii_whitespace))
        .unwrap_or(0);
    line[..end.min(64)].escape_ascii().to_string()
}

fn bad_header(bytes: &[u8]) -> String {
    let is_bad = |line: &&[u8]| {
        httparse::parse_headers(&[line, &b"\r\n"[..]].concat(), &mut [httparse::EMPTY_HEADER; 1]).is_err()
    };
    match header_lines(bytes).find(is_bad) {
        Some([b' ' | b'\t', ..]) => "A header is folded over two lines".into(),
        Some(line) => {
            format!("The header `{}` has a character that is not allowed, or no colon", name_of(line))
        }
        None => "A header has a character that is not allowed".into(),
    }
}
