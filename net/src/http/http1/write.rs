//! Writes an HTTP/1 reply straight into a socket's send buffer.

use std::cell::RefCell;
use std::io::Write;
use std::time::SystemTime;

use crate::http::{Content, Response, Takeover};
use crate::socket::Socket;
use crate::{EventStream, clock};

/// What a request has decided about the form of its reply.
pub(super) struct Manner {
    pub(super) is_1_0: bool,
    /// The request was a `HEAD`.
    pub(super) omits_body: bool,
    /// No request follows.
    pub(super) closes: bool,
}

thread_local! {
    /// The end of a head, with its `Date`, and the second that this is for.
    static DATE: RefCell<(u64, Vec<u8>)> = const { RefCell::new((u64::MAX, Vec::new())) };
}

/// Queues the reply. If that is only the head of a stream, it returns what serves the rest.
pub(super) fn response(socket: &mut Socket, mut response: Response, manner: &mut Manner) -> Option<Takeover> {
    // HTTP/1.0 can end a stream only by closing, and a stream is seldom followed by another request anyway.
    manner.closes |= matches!(response.body.0, Content::Events(..));
    socket.queue_with(|out| head(out, &response, manner));
    if manner.omits_body || !(response.may_have_body() || matches!(response.body.0, Content::Upgrade(_))) {
        return None;
    }
    let (guard, chunked) = (response.guard.take(), !manner.is_1_0);
    let takeover: Takeover = match response.body.0 {
        Content::Owned(bytes) => {
            socket.queue_owned(bytes);
            return None;
        }
        Content::Shared(bytes) => {
            socket.queue_shared(&bytes);
            return None;
        }
        Content::Events(keepalive, serve) => {
            Box::new(move |link| serve(EventStream::on_connection(link, chunked, keepalive)))
        }
        Content::Upgrade(takeover) => takeover,
    };
    Some(Box::new(|link| takeover(link.keeping(guard))))
}

fn head(out: &mut Vec<u8>, response: &Response, manner: &Manner) {
    out.extend_from_slice(if manner.is_1_0 { b"HTTP/1.0 " } else { b"HTTP/1.1 " });
    out.extend_from_slice(response.status.as_str().as_bytes());
    out.extend_from_slice(b" ");
    out.extend_from_slice(response.status.canonical_reason().unwrap_or_default().as_bytes());
    out.extend_from_slice(b"\r\n");
    out.extend_from_slice(response.headers.as_bytes());
    match &response.body.0 {
        Content::Upgrade(_) => {}
        _ if manner.closes => out.extend_from_slice(b"connection: close\r\n"),
        _ if manner.is_1_0 => out.extend_from_slice(b"connection: keep-alive\r\n"),
        _ => {}
    }
    match response.body.length() {
        _ if !response.may_have_body() => {}
        Some(length) => {
            out.extend_from_slice(b"content-length: ");
            out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
            out.extend_from_slice(b"\r\n");
        }
        None if manner.is_1_0 || manner.omits_body => {}
        None => out.extend_from_slice(b"transfer-encoding: chunked\r\n"),
    }
    let now = clock::wall().max(SystemTime::UNIX_EPOCH);
    let second = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    DATE.with_borrow_mut(|(cached, line)| {
        if std::mem::replace(cached, second) != second {
            line.clear();
            write!(line, "date: {}\r\n\r\n", httpdate::HttpDate::from(now))
                .expect("writing to memory succeeds");
        }
        out.extend_from_slice(line);
    });
}
