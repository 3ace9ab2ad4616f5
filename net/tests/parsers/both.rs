//! Feeds the same bytes to the real server and to hyper alone. The fuzzer uses it too.
//!
//! Each request is answered with a description of what was understood. A last, good request follows the
//! input, so that a difference in where a request or the connection ends changes the replies.

use std::convert::Infallible;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body, Incoming};
use hyper::rt::ReadBufCursor;

use super::net;

const LAST: &[u8] = b"GET /last HTTP/1.1\r\nHost: a\r\n\r\n";
const MAX_BODY: usize = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(60);
/// Long enough for the server to read one piece before the next is sent.
const PAUSE: Duration = Duration::from_micros(300);
/// Any status would do but a success, which for `CONNECT` would start a tunnel.
const UNDERSTOOD: StatusCode = StatusCode::NOT_FOUND;

fn describe<'a>(line: String, headers: impl Iterator<Item = (&'a [u8], &'a [u8])>, body: &[u8]) -> String {
    let mut headers: Vec<_> = headers.map(|(name, value)| (name.to_ascii_lowercase(), value)).collect();
    headers.sort_by(|one, other| one.0.cmp(&other.0));
    let headers =
        headers.iter().map(|(name, value)| format!("{}={} ", name.escape_ascii(), value.escape_ascii()));
    format!("{} {}body={}.", line.as_bytes().escape_ascii(), String::from_iter(headers), body.escape_ascii())
}

struct Describe;

impl net::Handler for Describe {
    async fn handle(&self, mut request: net::Request) -> net::Response {
        let mut body = Vec::new();
        if request.read_body(&mut body, MAX_BODY, PATIENCE, |_| true).await.is_err() {
            return net::Response { closes: true, ..net::Response::new(StatusCode::BAD_REQUEST, "") };
        }
        let line =
            format!("{} {} {:?} {:?}", request.method(), request.path(), request.query(), request.version());
        let mut response = net::Response::new(UNDERSTOOD, "");
        response.headers.add("x-seen", describe(line, request.all_headers(), &body));
        response
    }
}

async fn describe_in_hyper(request: hyper::Request<Incoming>) -> Result<hyper::Response<String>, Infallible> {
    let (head, body) = request.into_parts();
    let body = if body.size_hint().lower() > MAX_BODY as u64 { None } else { body.collect().await.ok() };
    let line = format!("{} {} {:?} {:?}", head.method, head.uri.path(), head.uri.query(), head.version);
    let headers = head.headers.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()));
    let response = match body {
        Some(body) => hyper::Response::builder()
            .status(UNDERSTOOD)
            .header("x-seen", describe(line, headers, &body.to_bytes())),
        None => hyper::Response::builder()
            .status(StatusCode::BAD_REQUEST)
            .header("connection", "close")
            .version(head.version),
    };
    Ok(response.body(String::new()).unwrap())
}

/// A connection in memory: what is still to be read, and what has been written.
struct Memory<'a>(&'a [u8], &'a mut Vec<u8>);

impl hyper::rt::Read for Memory<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        mut to: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        let count = self.0.len().min(to.remaining());
        to.put_slice(self.0.split_off(..count).unwrap());
        Poll::Ready(Ok(()))
    }
}

impl hyper::rt::Write for Memory<'_> {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(self.1.write(bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Each reply's status, and what it says was understood.
fn outcomes(replies: &[u8]) -> Vec<String> {
    let outcome = |line: &str| {
        Some(line.strip_prefix("HTTP/1.").map(|rest| &rest[2..5]).or(line.strip_prefix("x-seen: "))?.into())
    };
    String::from_utf8_lossy(replies).lines().filter_map(outcome).collect()
}

pub(crate) fn through_hyper(input: &[u8]) -> Vec<String> {
    let (input, mut replies, mut builder) =
        ([input, LAST].concat(), Vec::new(), hyper::server::conn::http1::Builder::new());
    builder.half_close(true).header_read_timeout(None).max_header_size(32 * 1024);
    let ending = {
        let mut connection =
            pin!(builder.serve_connection(
                Memory(&input, &mut replies),
                hyper::service::service_fn(describe_in_hyper)
            ));
        (0..100_000).find_map(|_| connection.as_mut().now_or_never()).expect("the connection ends")
    };
    // hyper refuses HTTP/2's preface in silence if it has read all of it, and otherwise with 400.
    let is_preface = ending.is_err_and(|error| error.is_parse_version_h2());
    outcomes(&replies).into_iter().chain(is_preface.then(|| "400".into())).collect()
}

/// The real server, on a thread that lasts as long as the process.
pub(crate) struct Server(SocketAddr);

impl Server {
    pub(crate) fn start() -> Self {
        let listener = net::listen(([127, 0, 0, 1], 0).into(), 1).unwrap().remove(0);
        let (address, timeouts) = (
            listener.local_addr().unwrap(),
            net::Timeouts { head: PATIENCE, idle: PATIENCE, send: PATIENCE },
        );
        let driver = net::probe_uring(1).map_or(net::Driver::Epoll, |()| net::Driver::Uring);
        std::thread::spawn(move || {
            net::run(driver, net::serve(listener, None, Rc::default(), move |_| Some((Describe, timeouts))))
        });
        Self(address)
    }

    /// Sends `input` in pieces that end at each of `cuts`.
    pub(crate) fn send(&self, input: &[u8], cuts: &[usize]) -> Vec<String> {
        let (input, mut stream, mut replies) =
            ([input, LAST].concat(), TcpStream::connect(self.0).unwrap(), Vec::new());
        stream.set_nodelay(true).and_then(|()| stream.set_read_timeout(Some(PATIENCE))).unwrap();
        let mut ends: Vec<_> = cuts.iter().map(|cut| cut % input.len()).chain([0, input.len()]).collect();
        ends.sort_unstable();
        for piece in ends.windows(2) {
            // The server may have closed the connection, as the replies will show.
            let _ = stream.write_all(&input[piece[0]..piece[1]]);
            std::thread::sleep(PAUSE);
        }
        let _ = stream.shutdown(Shutdown::Write);
        let ending = stream.read_to_end(&mut replies);
        assert!(
            !ending.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock),
            "the connection was left open"
        );
        outcomes(&replies)
    }
}
