//! Reads the header of the PROXY protocol, by which a proxy in TCP mode says who its client is.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::task::{Poll, ready};

use ppp::{HeaderResult, PartialResult, v1, v2};

use crate::socket::Socket;

/// Far more than any proxy's extensions take.
const MAX_BYTES: usize = 4096;
/// A header of version 1 is one line of at most this length.
const MAX_LINE: usize = 107;

#[derive(Debug, PartialEq, Eq)]
enum Parsed {
    /// The header's length, and the client. A proxy's own health check names none.
    Header(usize, Option<SocketAddr>),
    Partial,
    Invalid,
}

fn parse(bytes: &[u8]) -> Parsed {
    let is_text = b"PROXY ".starts_with(&bytes[..bytes.len().min(6)]);
    if is_text && bytes.len() < MAX_LINE && !bytes.windows(2).any(|pair| pair == b"\r\n") {
        return Parsed::Partial;
    }
    match HeaderResult::parse(bytes) {
        HeaderResult::V1(Ok(header)) => Parsed::Header(
            header.header.len(),
            match header.addresses {
                v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
                v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
                v1::Addresses::Unknown => None,
            },
        ),
        HeaderResult::V2(Ok(header)) => Parsed::Header(
            header.len(),
            match (header.command, header.addresses) {
                (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => {
                    Some((ends.source_address, ends.source_port).into())
                }
                (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => {
                    Some((ends.source_address, ends.source_port).into())
                }
                _ => None,
            },
        ),
        HeaderResult::V2(Err(error)) if error.is_incomplete() && bytes.len() < MAX_BYTES => Parsed::Partial,
        _ => Parsed::Invalid,
    }
}

/// The connection sent something else first.
pub(crate) struct NoHeader;

/// Takes the header from the socket, and gives the address to go by. `None` means that the proxy has hung up.
pub(crate) async fn read(socket: &mut Socket, proxy: SocketAddr) -> Result<Option<SocketAddr>, NoHeader> {
    let mut seen = Vec::new();
    poll_fn(|cx| {
        loop {
            let Ok(bytes @ [_, ..]) = ready!(socket.poll_fill(cx)) else { return Poll::Ready(Ok(None)) };
            let count = bytes.len();
            seen.extend_from_slice(bytes);
            socket.consume(count);
            match parse(&seen) {
                Parsed::Header(length, client) => {
                    socket.put_back(&seen[length..]);
                    return Poll::Ready(Ok(Some(client.unwrap_or(proxy))));
                }
                Parsed::Partial => {}
                Parsed::Invalid => return Poll::Ready(Err(NoHeader)),
            }
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_of_either_version_is_read_however_it_is_cut() {
        let binary = |command: u8| {
            [b"\r\n\r\n\0\r\nQUIT\n", &[command, 0x11, 0, 12, 192, 0, 2, 1, 10, 0, 0, 1, 0, 7, 1, 187][..]]
                .concat()
        };
        for (header, client) in [
            (b"PROXY TCP4 192.0.2.1 10.0.0.1 7 443\r\n".to_vec(), Some("192.0.2.1:7")),
            (b"PROXY TCP6 2001:db8::1 ::1 7 443\r\n".to_vec(), Some("[2001:db8::1]:7")),
            (b"PROXY UNKNOWN\r\n".to_vec(), None),
            (binary(0x21), Some("192.0.2.1:7")),
            (binary(0x20), None),
        ] {
            assert!((1..header.len()).all(|cut| parse(&header[..cut]) == Parsed::Partial));
            let whole = Parsed::Header(header.len(), client.map(|address| address.parse().unwrap()));
            assert_eq!(parse(&[&header, &b"\x16\x03\xff"[..]].concat()), whole);
        }
        for other in
            [&b"GET / HTTP/1.1\r\n"[..], b"\x16\x03\x01", b"PROXY TCP4 nonsense\r\n", &b"PROXY ".repeat(20)]
        {
            assert_eq!(parse(other), Parsed::Invalid);
        }
    }
}
