//! One HTTP connection, kept cheap so that the generator lasts as long as it can.

use std::io::Write;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use hdrhistogram::Histogram;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

/// A request's bytes. `headers` are whole lines.
pub fn request(method: &str, path: &str, headers: &str, body: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(128 + path.len() + headers.len() + body.len());
    let mut write = || {
        write!(bytes, "{method} {path} HTTP/1.1\r\nHost: localhost\r\n{headers}")?;
        if method != "GET" {
            write!(bytes, "Content-Type: application/json\r\nContent-Length: {}\r\n", body.len())?;
        }
        write!(bytes, "\r\n{body}")
    };
    write().expect("writing to memory succeeds");
    bytes
}

pub fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {token}\r\n")
}

/// A reply's body, or `None` from a server that only answers with a constant.
#[derive(Clone, Copy)]
pub struct Body<'a>(pub Option<&'a str>);

impl<'a> Body<'a> {
    /// The first string field of this name, which must have no escapes. A constant server gives
    /// filler of the length that switchboard would, so that later requests are as long.
    pub fn field(self, name: &str, usual_length: usize) -> Result<String> {
        let Some(body) = self.0 else { return Ok("A".repeat(usual_length)) };
        let value = body.split_once(&format!("\"{name}\":\"")).and_then(|(_, rest)| rest.split_once('"'));
        Ok(value.with_context(|| format!("no {name} in {body}"))?.0.to_owned())
    }

    pub fn check(self, expected: &str) -> Result<Self> {
        ensure!(self.0.is_none_or(|body| body.contains(expected)), "no {expected} in {:?}", self.0);
        Ok(self)
    }
}

enum Transport {
    Tcp(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
    Http2(h2::client::SendRequest<Bytes>),
}

pub struct Connection {
    transport: Transport,
    is_constant: bool,
    buffer: Vec<u8>,
    /// In a run at a fixed rate, when the next request should have been sent.
    pub due: Option<Instant>,
    /// Nanoseconds.
    pub latencies: Histogram<u32>,
}

impl Connection {
    /// A server that `is_constant` answers everything alike, so its replies are not checked.
    pub async fn new(stream: TcpStream, tls: Option<&TlsConnector>, is_constant: bool) -> Result<Self> {
        stream.set_nodelay(true)?;
        let transport = match tls {
            Some(tls) => match tls.connect("localhost".try_into()?, stream).await? {
                stream if stream.get_ref().1.alpn_protocol() == Some(b"h2") => {
                    let (requests, connection) = h2::client::handshake(stream).await?;
                    tokio::spawn(connection);
                    Transport::Http2(requests)
                }
                stream => Transport::Tls(stream.into()),
            },
            None => Transport::Tcp(stream),
        };
        Ok(Self {
            transport,
            is_constant,
            buffer: Vec::with_capacity(16 * 1024),
            due: None,
            latencies: Histogram::new(2)?,
        })
    }

    /// The socket of a connection that has no TLS.
    pub fn socket(&mut self) -> &mut TcpStream {
        let Transport::Tcp(stream) = &mut self.transport else { panic!("the connection has TLS") };
        stream
    }

    /// Sends a request, whose reply must have this status.
    pub async fn call(&mut self, request: &[u8], status: u16) -> Result<Body<'_>> {
        let is_constant = self.is_constant;
        match self.exchange(request).await? {
            (200, _) if is_constant => Ok(Body(None)),
            (got, body) if got == status => Ok(Body(Some(body))),
            (got, body) => bail!("expected {status}, and got {got}: {body}"),
        }
    }

    pub async fn exchange(&mut self, request: &[u8]) -> Result<(u16, &str)> {
        let started = self.due.take().unwrap_or_else(Instant::now);
        self.buffer.clear();
        let (status, start) = match &mut self.transport {
            Transport::Tcp(stream) => exchange_1(stream, request, &mut self.buffer).await?,
            Transport::Tls(stream) => exchange_1(stream, request, &mut self.buffer).await?,
            Transport::Http2(requests) => {
                (Box::pin(exchange_2(requests, request, &mut self.buffer)).await?, 0)
            }
        };
        self.latencies.record(started.elapsed().as_nanos() as u64)?;
        Ok((status, str::from_utf8(&self.buffer[start..])?))
    }
}

/// Gives the status, and where in `buffer` the body starts.
async fn exchange_1(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    request: &[u8],
    buffer: &mut Vec<u8>,
) -> Result<(u16, usize)> {
    stream.write_all(request).await?;
    stream.flush().await?;
    let mut head = None;
    loop {
        ensure!(stream.read_buf(buffer).await? > 0, "the server closed the connection");
        head = head.map_or_else(|| parse_head(buffer), |head| Ok(Some(head)))?;
        if let Some((status, start, _)) = head.filter(|(_, start, length)| buffer.len() >= start + length) {
            return Ok((status, start));
        }
    }
}

/// Sends a request that is written as HTTP/1.1, and gives the status.
async fn exchange_2(
    requests: &mut h2::client::SendRequest<Bytes>,
    request: &[u8],
    buffer: &mut Vec<u8>,
) -> Result<u16> {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut parsed = httparse::Request::new(&mut headers);
    let body = &request[parsed.parse(request)?.unwrap()..];
    let uri = format!("https://localhost{}", parsed.path.unwrap_or_default());
    let head = http::Request::builder().method(parsed.method.unwrap_or_default()).uri(uri);
    let head = parsed
        .headers
        .iter()
        .filter(|header| header.name != "Host")
        .fold(head, |head, header| head.header(header.name, header.value));
    std::future::poll_fn(|cx| requests.poll_ready(cx)).await?;
    let (response, mut sending) = requests.send_request(head.body(())?, body.is_empty())?;
    if !body.is_empty() {
        sending.send_data(Bytes::copy_from_slice(body), true)?;
    }
    let (head, mut body) = response.await?.into_parts();
    while let Some(data) = body.data().await.transpose()? {
        buffer.extend_from_slice(&data);
        body.flow_control().release_capacity(data.len())?;
    }
    Ok(head.status.as_u16())
}

/// The status, and where the body starts and how long it is.
fn parse_head(bytes: &[u8]) -> Result<Option<(u16, usize, usize)>> {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(start) = response.parse(bytes)? else { return Ok(None) };
    let length = response.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
    let length = length.map_or(Ok(0), |header| anyhow::Ok(str::from_utf8(header.value)?.parse()?))?;
    Ok(Some((response.code.unwrap_or(0), start, length)))
}
