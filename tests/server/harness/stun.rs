//! A TURN client's messages, with no sockets. The rule tests, the fuzzer and the load generator use it too.

#![allow(dead_code, reason = "each of those uses a part")]

use std::net::SocketAddr;

use stun_types::attribute::{AttributeWrite, ErrorCode, Nonce, Realm, Username, XorMappedAddress};
use stun_types::message::{
    IntegrityAlgorithm, IntegrityKey, LongTermKeyCredentials, Message, MessageClass, MessageType,
    MessageWrite, MessageWriteExt, MessageWriteVec, Method, TransactionId,
};
use turn_types::attribute::{
    ChannelNumber, Data, Lifetime, RequestedTransport, XorPeerAddress, XorRelayedAddress,
};
use turn_types::channel::ChannelData;
use turn_types::message::{ALLOCATE, CHANNEL_BIND, CREATE_PERMISSION, REFRESH, SEND};

/// A request that has not been written yet.
pub(crate) struct Request {
    method: Method,
    id: TransactionId,
    attributes: Vec<Box<dyn AttributeWrite>>,
}

impl Request {
    pub(crate) fn new(method: Method) -> Self {
        Self { method, id: TransactionId::generate(), attributes: Vec::new() }
    }

    pub(crate) fn with(mut self, attribute: impl AttributeWrite + 'static) -> Self {
        self.attributes.push(Box::new(attribute));
        self
    }

    pub(crate) fn with_peer(self, peer: SocketAddr) -> Self {
        let id = self.id;
        self.with(XorPeerAddress::new(peer, id))
    }

    pub(crate) fn binding() -> Self {
        Self::new(stun_types::message::BINDING)
    }

    pub(crate) fn allocate() -> Self {
        Self::new(ALLOCATE).with(RequestedTransport::new(RequestedTransport::UDP))
    }

    pub(crate) fn refresh(secs: u32) -> Self {
        Self::new(REFRESH).with(Lifetime::new(secs))
    }

    pub(crate) fn permission(peer: SocketAddr) -> Self {
        Self::new(CREATE_PERMISSION).with_peer(peer)
    }

    pub(crate) fn channel(number: u16, peer: SocketAddr) -> Self {
        Self::new(CHANNEL_BIND).with(ChannelNumber::new(number)).with_peer(peer)
    }

    fn start(&self, class: MessageClass) -> MessageWriteVec {
        let mut message = Message::builder(
            MessageType::from_class_method(class, self.method),
            self.id,
            MessageWriteVec::new(),
        );
        self.attributes.iter().for_each(|attribute| message.add_attribute(&**attribute).unwrap());
        message
    }

    pub(crate) fn unsigned(&self) -> Vec<u8> {
        self.start(MessageClass::Request).finish()
    }
}

pub(crate) fn send_indication(peer: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let mut message = Request::new(SEND).with_peer(peer).start(MessageClass::Indication);
    message.add_attribute(&Data::new(payload)).unwrap();
    message.finish()
}

/// With the padding that a stream needs.
pub(crate) fn channel_data(number: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = [&number.to_be_bytes(), &(payload.len() as u16).to_be_bytes(), payload].concat();
    packet.resize(packet.len().next_multiple_of(4), 0);
    packet
}

/// A username and a password, and what the server has challenged them with.
#[derive(Clone)]
pub(crate) struct Login {
    pub(crate) username: String,
    pub(crate) password: String,
    /// The realm and the nonce.
    pub(crate) challenge: Option<(String, String)>,
}

impl Login {
    pub(crate) fn new(username: &str, password: &str) -> Self {
        Self { username: username.into(), password: password.into(), challenge: None }
    }

    /// By the TURN REST API.
    pub(crate) fn from_secret(secret: &str, username: &str) -> Self {
        use aws_lc_rs::hmac;
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, secret.as_bytes());
        Self::new(username, &base64_simd::STANDARD.encode_to_string(hmac::sign(&key, username.as_bytes())))
    }

    fn key(&self, realm: &str) -> IntegrityKey {
        LongTermKeyCredentials::new(self.username.clone(), self.password.clone(), realm.into())
            .make_key(IntegrityAlgorithm::Sha1)
    }

    /// The request's bytes, signed if there has been a challenge.
    pub(crate) fn sign(&self, request: &Request) -> Vec<u8> {
        let mut message = request.start(MessageClass::Request);
        if let Some((realm, nonce)) = &self.challenge {
            message.add_attribute(&Username::new(&self.username).unwrap()).unwrap();
            message.add_attribute(&Realm::new(realm).unwrap()).unwrap();
            message.add_attribute(&Nonce::new(nonce).unwrap()).unwrap();
            message.add_message_integrity_with_key(&self.key(realm), IntegrityAlgorithm::Sha1).unwrap();
        }
        message.finish()
    }

    /// Makes a request through `exchange`, and once more if it is challenged. An error is its code.
    pub(crate) fn call(
        &mut self,
        request: &Request,
        mut exchange: impl FnMut(&[u8]) -> Vec<u8>,
    ) -> Result<Response, u16> {
        let mut response = Response(exchange(&self.sign(request)));
        if let Some(challenge) = response.challenge() {
            self.challenge = Some(challenge);
            response = Response(exchange(&self.sign(request)));
        }
        assert_eq!(response.message().transaction_id(), request.id);
        if let Some(code) = response.error() {
            return Err(code);
        }
        if let Some((realm, _)) = &self.challenge {
            response.message().validate_integrity_with_key(&self.key(realm)).unwrap();
        }
        Ok(response)
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Response(pub(crate) Vec<u8>);

impl Response {
    pub(crate) fn message(&self) -> Message<'_> {
        Message::from_bytes(&self.0).unwrap()
    }

    pub(crate) fn error(&self) -> Option<u16> {
        self.message().attribute::<ErrorCode>().ok().map(|error| error.code())
    }

    pub(crate) fn challenge(&self) -> Option<(String, String)> {
        let message = self.message();
        Some((
            message.attribute::<Realm>().ok()?.realm().into(),
            message.attribute::<Nonce>().ok()?.nonce().into(),
        ))
    }

    pub(crate) fn mapped(&self) -> SocketAddr {
        self.message().attribute::<XorMappedAddress>().unwrap().addr(self.message().transaction_id())
    }

    pub(crate) fn relayed(&self) -> SocketAddr {
        self.message().attribute::<XorRelayedAddress>().unwrap().addr(self.message().transaction_id())
    }

    pub(crate) fn lifetime(&self) -> u32 {
        self.message().attribute::<Lifetime>().unwrap().seconds()
    }
}

/// A payload from a peer, as it arrived.
#[derive(Debug, PartialEq)]
pub(crate) enum Arrival {
    Channel(u16, Vec<u8>),
    Data(SocketAddr, Vec<u8>),
}

impl Arrival {
    pub(crate) fn parse(packet: &[u8]) -> Self {
        if let Ok(data) = ChannelData::parse(packet) {
            return Self::Channel(data.id(), data.data().into());
        }
        let message = Message::from_bytes(packet).unwrap();
        assert!(message.has_method(turn_types::message::DATA), "{message}");
        let peer = message.attribute::<XorPeerAddress>().unwrap().addr(message.transaction_id());
        Self::Data(peer, message.attribute::<Data>().unwrap().data().into())
    }
}
