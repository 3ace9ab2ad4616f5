//! TURN's packets: relayed addresses, framing on a stream, and the messages that the server builds.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use rand::{Rng, RngExt};
use stun_types::attribute::{AttributeStaticType, AttributeWrite, ErrorCode, Fingerprint};
use stun_types::message::{
    IntegrityAlgorithm, IntegrityKey, Message, MessageClass, MessageHeader, MessageType, MessageWrite,
    MessageWriteExt, MessageWriteMutSlice, StunParseError, TransactionId,
};
use turn_types::attribute::{Data, XorPeerAddress};
use turn_types::channel::ChannelData;

/// The longest payload that is relayed. WebRTC's are under 1,500 bytes.
pub(super) const MAX_PAYLOAD: usize = 2048;
/// The longest packet that is read or written.
pub(super) const MAX_PACKET: usize = MAX_PAYLOAD + 512;
/// RFC 8656 ends at 0x4FFF, but clients of RFC 5766 use the whole range.
pub(super) const CHANNELS: std::ops::RangeInclusive<u16> = 0x4000..=0x7fff;

/// 192.0.2.0/24 and 2001:db8::/120 are kept for documentation, and routed nowhere.
const IPV4_NETWORK: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 0);
const IPV6_NETWORK: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0);

/// An allocation's name: it looks like an address, and no socket has it. From the top, its bytes
/// are 1 for IPv6, the last byte of the IP address, and the port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RelayedAddress(pub(super) u32);

/// The IP address of a [`RelayedAddress`], which is what a permission is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RelayedHost(u16);

impl RelayedAddress {
    fn new(is_ipv6: bool, host: u8, port: u16) -> Self {
        Self(u32::from(is_ipv6) << 24 | u32::from(host) << 16 | u32::from(port))
    }

    /// Draws a random address. Its port is even, so that the next can be reserved for RTCP.
    pub(super) fn draw(is_ipv6: bool, rng: &mut impl Rng) -> Self {
        Self::new(is_ipv6, rng.random_range(1..255), rng.random_range(1024..=u16::MAX) & !1)
    }

    /// `None` for an address outside the relay's own range.
    pub(super) fn parse(address: SocketAddr) -> Option<Self> {
        let (is_ours, host) = match address.ip() {
            IpAddr::V4(ip) => (ip.to_bits() & !0xff == IPV4_NETWORK.to_bits(), ip.octets()[3]),
            IpAddr::V6(ip) => (ip.to_bits() & !0xff == IPV6_NETWORK.to_bits(), ip.octets()[15]),
        };
        is_ours.then(|| Self::new(address.is_ipv6(), host, address.port()))
    }

    pub(super) fn is_ipv6(self) -> bool {
        self.0 >> 24 == 1
    }

    pub(super) fn host(self) -> RelayedHost {
        RelayedHost((self.0 >> 16) as u16)
    }

    pub(super) fn next_port(self) -> Self {
        Self(self.0 + 1)
    }
}

impl From<RelayedAddress> for SocketAddr {
    fn from(address: RelayedAddress) -> Self {
        let (host, port) = ((address.0 >> 16) as u8, address.0 as u16);
        match address.is_ipv6() {
            true => (Ipv6Addr::from_bits(IPV6_NETWORK.to_bits() | u128::from(host)), port).into(),
            false => (Ipv4Addr::from_bits(IPV4_NETWORK.to_bits() | u32::from(host)), port).into(),
        }
    }
}

/// Bytes that are neither STUN nor ChannelData.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Malformed;

pub(super) enum Packet<'a> {
    Stun(Message<'a>),
    Channel(ChannelData<'a>),
}

impl<'a> Packet<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        if is_channel_data(bytes) {
            return ChannelData::parse(bytes).map(Self::Channel).map_err(|_| Malformed);
        }
        if frame_length(bytes)? != Some(bytes.len()) {
            return Err(Malformed);
        }
        Message::from_bytes(bytes).map(Self::Stun).map_err(|_| Malformed)
    }
}

fn is_channel_data(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|first| CHANNELS.contains(&(u16::from(*first) << 8)))
}

/// The length, with its padding, of the packet that a stream's `bytes` begin with, once that is known.
pub(super) fn frame_length(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
    let length = match is_channel_data(bytes) {
        true => ChannelData::parse_header(bytes).map(|(_, length)| 4 + length.next_multiple_of(4)),
        false => MessageHeader::from_bytes(bytes)
            .map(|header| MessageHeader::LENGTH + usize::from(header.data_length())),
    };
    match length {
        Ok(length) if length.is_multiple_of(4) => Ok(Some(length)),
        Err(StunParseError::Truncated { .. }) => Ok(None),
        _ => Err(Malformed),
    }
}

/// The four bytes that go before a payload on a channel.
pub(super) fn channel_header(channel: u16, payload: &[u8]) -> [u8; 4] {
    (u32::from(channel) << 16 | payload.len() as u32).to_be_bytes()
}

/// A STUN message being written into a buffer of [`MAX_PACKET`] bytes, which every message fits.
pub(super) struct Writer<'b>(MessageWriteMutSlice<'b>);

impl<'b> Writer<'b> {
    fn new(kind: MessageType, id: TransactionId, buffer: &'b mut [u8; MAX_PACKET]) -> Self {
        Self(Message::builder(kind, id, MessageWriteMutSlice::new(buffer)))
    }

    pub(super) fn success(request: &Message<'_>, buffer: &'b mut [u8; MAX_PACKET]) -> Self {
        let kind = MessageType::from_class_method(MessageClass::Success, request.method());
        Self::new(kind, request.transaction_id(), buffer)
    }

    pub(super) fn error(request: &Message<'_>, code: u16, buffer: &'b mut [u8; MAX_PACKET]) -> Self {
        let kind = MessageType::from_class_method(MessageClass::Error, request.method());
        let code = ErrorCode::builder(code).build().expect("the code is one of the standard's");
        Self::new(kind, request.transaction_id(), buffer).with(&code)
    }

    /// Writes a Data indication, and gives its length.
    pub(super) fn data(
        from: RelayedAddress,
        payload: &[u8],
        id: TransactionId,
        buffer: &'b mut [u8; MAX_PACKET],
    ) -> usize {
        let kind = MessageType::from_class_method(MessageClass::Indication, turn_types::message::DATA);
        Self::new(kind, id, buffer)
            .with(&XorPeerAddress::new(from.into(), id))
            .with(&Data::new(payload))
            .0
            .finish()
    }

    pub(super) fn with(mut self, attribute: &dyn AttributeWrite) -> Self {
        self.0.add_attribute(attribute).expect("the buffer has room");
        self
    }

    /// Ends a response, with a fingerprint if the request had one, and gives its length.
    pub(super) fn finish(mut self, request: &Message<'_>, key: Option<&IntegrityKey>) -> usize {
        if let Some(key) = key {
            self.0
                .add_message_integrity_with_key(key, IntegrityAlgorithm::Sha1)
                .expect("the buffer has room");
        }
        if request.has_attribute(Fingerprint::TYPE) {
            self.0.add_fingerprint().expect("the buffer has room");
        }
        self.0.finish()
    }
}
