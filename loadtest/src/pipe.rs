//! A connection that carries lines: plain TCP, or a WebSocket whose framing is kept as cheap as can be.

use std::net::SocketAddr;

use anyhow::{Result, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const TEXT: u8 = 1;
const CLOSE: u8 = 8;

pub struct Pipe {
    stream: TcpStream,
    /// Frames that have come in part. `None` on plain TCP.
    frames: Option<Vec<u8>>,
    /// What has come and not been taken. A text frame counts as a line.
    lines: Vec<u8>,
    outgoing: Vec<u8>,
}

impl Pipe {
    pub async fn tcp(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, frames: None, lines: Vec::new(), outgoing: Vec::new() })
    }

    pub async fn websocket(address: SocketAddr, path: &str) -> Result<Self> {
        let mut pipe = Self::tcp(address).await?;
        let headers = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
                       Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";
        pipe.stream.write_all(&crate::http::request("GET", path, headers, "")).await?;
        let mut head = Vec::new();
        let end = loop {
            ensure!(pipe.stream.read_buf(&mut head).await? > 0, "the server closed the connection");
            if let Some(end) = memchr::memmem::find(&head, b"\r\n\r\n") {
                break end + 4;
            }
        };
        ensure!(head.starts_with(b"HTTP/1.1 101"), "no upgrade: {}", String::from_utf8_lossy(&head));
        pipe.frames = Some(head.split_off(end));
        Ok(pipe)
    }

    /// Adds to what the next [`Pipe::exchange`] sends. A mask of zeros costs a server as much as any.
    pub fn queue(&mut self, text: &str) {
        match (&self.frames, text.len()) {
            (None, _) => {}
            (_, length @ ..126) => self.outgoing.extend([0x81, 0x80 | length as u8, 0, 0, 0, 0]),
            (_, length) => self.outgoing.extend([0x81, 0xfe, (length >> 8) as u8, length as u8, 0, 0, 0, 0]),
        }
        self.outgoing.extend(text.as_bytes());
    }

    pub async fn flush(&mut self) -> Result<()> {
        self.stream.write_all(&self.outgoing).await?;
        self.outgoing.clear();
        Ok(())
    }

    /// Sends what is queued, reads once, and hands over each line that is now whole.
    pub async fn exchange(&mut self, mut take: impl FnMut(&str) -> Result<()>) -> Result<()> {
        self.flush().await?;
        // A frame may have come with the handshake's reply.
        self.unframe()?;
        if !self.lines.contains(&b'\n') {
            let buffer = self.frames.as_mut().unwrap_or(&mut self.lines);
            buffer.reserve(8192);
            ensure!(self.stream.read_buf(buffer).await? > 0, "the server closed the connection");
            self.unframe()?;
        }
        let whole = memchr::memrchr(b'\n', &self.lines).map_or(0, |last| last + 1);
        str::from_utf8(&self.lines[..whole])?.lines().try_for_each(&mut take)?;
        self.lines.drain(..whole);
        Ok(())
    }

    fn unframe(&mut self) -> Result<()> {
        let Some(frames) = &mut self.frames else { return Ok(()) };
        let mut rest = &frames[..];
        loop {
            let (start, length) = match *rest {
                [_, length @ ..126, ..] => (2, usize::from(length)),
                [_, 126, high, low, ..] => (4, usize::from(u16::from_be_bytes([high, low]))),
                [_, 127, 0, 0, 0, 0, a, b, c, d, ..] => (10, u32::from_be_bytes([a, b, c, d]) as usize),
                _ => break,
            };
            let Some(payload) = rest.get(start..start + length) else { break };
            match rest[0] & 0xf {
                CLOSE => bail!("the server closed the socket: {}", String::from_utf8_lossy(payload)),
                TEXT => self.lines.extend_from_slice(&[payload, b"\n"].concat()),
                _ => self.lines.extend_from_slice(payload),
            }
            rest = &rest[start + length..];
        }
        frames.drain(..frames.len() - rest.len());
        Ok(())
    }
}
