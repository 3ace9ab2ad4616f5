//! Whom a request is from, for the limits that count by address.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Once};

use ipnet::IpNet;

/// A client, as limits count it: an IPv4 address, or an IPv6 /64, which one subscriber owns whole.
#[derive(Clone, Copy, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Client(pub(crate) [u8; 16]);

impl From<IpAddr> for Client {
    fn from(ip: IpAddr) -> Self {
        Self(match ip.to_canonical() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).octets(),
        })
    }
}

/// The addresses that no limit by address applies to.
#[derive(Clone)]
pub(crate) struct Exempt(pub(super) Arc<[IpNet]>);

impl Exempt {
    /// An IPv6 client is exempt if any of its /64 is.
    pub(crate) fn includes(&self, client: Client) -> bool {
        self.0.iter().any(|network| {
            network.contains(&Ipv6Addr::from(client.0).to_canonical())
                || Client::from(network.addr()) == client
        })
    }
}

/// The proxies whose `X-Forwarded-For` is believed.
pub(crate) struct Proxies(pub(crate) Vec<IpNet>);

impl Proxies {
    pub(crate) fn trusts(&self, ip: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&ip))
    }

    pub(super) fn source_of(&self, request: &net::Request) -> IpAddr {
        self.source(request.ip(), request.headers("x-forwarded-for"))
    }

    /// Reads the header from the right, as far as the first hop that is not a trusted proxy.
    /// Anything to the left of that hop is the client's own invention.
    fn source<'a>(&self, peer: IpAddr, lines: impl DoubleEndedIterator<Item = &'a [u8]>) -> IpAddr {
        let mut hops = lines.rev().flat_map(|line| line.rsplit(|&byte| byte == b',')).peekable();
        if hops.peek().is_some() && !self.trusts(peer) {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!("ignoring X-Forwarded-For from a peer that is not in net.trusted_proxies")
            });
        }
        let mut source = peer;
        while self.trusts(source)
            && let Some(hop) = hops.next().and_then(parse_hop)
        {
            source = hop;
        }
        source
    }
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let ip = hop.parse().or_else(|_| hop.parse().map(|address: SocketAddr| address.ip()));
    ip.ok().map(|ip| ip.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(peer: &str, lines: &[&'static str]) -> String {
        Proxies(vec!["10.0.0.0/8".parse().unwrap()])
            .source(peer.parse().unwrap(), lines.iter().map(|line| line.as_bytes()))
            .to_string()
    }

    #[test]
    fn the_header_is_read_from_the_right_and_only_from_a_trusted_peer() {
        assert_eq!(source("192.0.2.1", &["198.51.100.1"]), "192.0.2.1");
        assert_eq!(source("10.0.0.1", &["203.0.113.9, 198.51.100.1, 10.0.0.2"]), "198.51.100.1");
        assert_eq!(source("10.0.0.1", &["203.0.113.9", "[2001:db8::1]:443"]), "2001:db8::1");
        assert_eq!(source("10.0.0.1", &["198.51.100.1, nonsense"]), "10.0.0.1");
        assert_eq!(source("10.0.0.1", &[]), "10.0.0.1");
    }

    #[test]
    fn ipv6_clients_count_by_their_prefix() {
        let client = |ip: &str| Client::from(ip.parse::<IpAddr>().unwrap());
        assert!(client("2001:db8:0:1::1") == client("2001:db8:0:1:ffff::2"));
        assert!(client("2001:db8:0:1::1") != client("2001:db8:0:2::1"));
        assert!(client("::ffff:192.0.2.1") == client("192.0.2.1"));
        assert!(client("::ffff:192.0.2.1") != client("::ffff:192.0.2.2"));
    }
}
