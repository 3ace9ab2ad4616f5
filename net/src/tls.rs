//! One connection's TLS session.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use rustls::{ServerConfig, ServerConnection};

use crate::operation::{recycle, spare_buffer};

pub(crate) const HTTP2: &str = "h2";

/// One connection's TLS. It turns buffers into buffers, and does no I/O.
pub(crate) struct Session {
    rustls: ServerConnection,
    is_fresh: bool,
    /// Plain text that is already in records, which wait for [`Session::encrypt`].
    pub(crate) sealed: usize,
    /// A closing alert is to follow the last plain text.
    pub(crate) is_ending: bool,
}

impl Session {
    pub(crate) fn new(config: Arc<ServerConfig>) -> Box<Self> {
        let mut rustls = ServerConnection::new(config).expect("the defaults are valid");
        // The socket bounds what it hands over.
        rustls.set_buffer_limit(None);
        Box::new(Self { rustls, is_fresh: true, sealed: 0, is_ending: false })
    }

    /// The connection's first byte, if `received` has it. It shows whether the client speaks TLS at all.
    pub(crate) fn opening_byte(&self, received: &[u8]) -> Option<u8> {
        received.first().copied().filter(|_| self.is_fresh)
    }

    /// Replaces what came from the wire with the plain text that it completes, which may be none.
    /// Says whether the peer has finished sending.
    pub(crate) fn decrypt(&mut self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        self.is_fresh = false;
        let (mut sealed, mut plain, mut has_ended) = (&buffer[..], spare_buffer(), false);
        while !sealed.is_empty() && !has_ended {
            self.rustls.read_tls(&mut sealed)?;
            let state = self.rustls.process_new_packets().map_err(|_| ErrorKind::InvalidData)?;
            let start = plain.len();
            plain.resize(start + state.plaintext_bytes_to_read(), 0);
            self.rustls.reader().read_exact(&mut plain[start..])?;
            has_ended = state.peer_has_closed();
        }
        buffer.clear();
        buffer.extend_from_slice(&plain);
        recycle(plain);
        Ok(has_ended)
    }

    /// Makes one record of `parts`.
    pub(crate) fn seal(&mut self, parts: &[&[u8]]) {
        let mut plain = spare_buffer();
        parts.iter().for_each(|part| plain.extend_from_slice(part));
        self.write(&plain);
        self.sealed += plain.len();
        recycle(plain);
    }

    fn write(&mut self, plain: &[u8]) {
        // This fails only once the keys are used up, and rustls then ends the connection itself.
        let _ = self.rustls.writer().write_all(plain);
    }

    /// Replaces plain text with its records, after any that TLS itself has to send.
    /// `is_all` says that no more plain text is waiting.
    pub(crate) fn encrypt(&mut self, buffer: &mut Vec<u8>, is_all: bool) {
        self.write(buffer);
        if is_all && std::mem::take(&mut self.is_ending) {
            self.rustls.send_close_notify();
        }
        self.sealed = 0;
        buffer.clear();
        while self.rustls.wants_write() {
            self.rustls.write_tls(buffer).expect("writing to memory succeeds");
        }
    }

    pub(crate) fn has_output(&self) -> bool {
        self.is_ending || self.rustls.wants_write()
    }

    pub(crate) fn is_http2(&self) -> bool {
        self.rustls.alpn_protocol() == Some(HTTP2.as_bytes())
    }
}
