//! PeerJS's messages. A payload is checked to be JSON, and copied as it was written.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::api::json::{self, Verbatim};
use crate::api::skim;

pub(super) const OPEN: Bytes = Bytes::from_static(br#"{"type":"OPEN"}"#);
pub(super) const ID_TAKEN: Bytes =
    Bytes::from_static(br#"{"type":"ID-TAKEN","payload":{"msg":"ID is taken"}}"#);
pub(super) const MAX_ID_BYTES: usize = 256;

pub(super) type PeerId = Arc<str>;

/// The types of message that go from one peer to another.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub(super) enum Kind {
    Offer,
    Answer,
    Candidate,
    Leave,
    Expire,
}

impl Kind {
    /// Whether it waits for a peer that is absent.
    pub(super) fn is_queued(self) -> bool {
        matches!(self, Self::Offer | Self::Answer | Self::Candidate)
    }
}

#[derive(Serialize)]
pub(super) struct Message<'a> {
    #[serde(rename = "type")]
    pub(super) kind: Kind,
    /// The server says who sent a message, whatever the sender claims.
    src: &'a str,
    pub(super) dst: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<Verbatim<'a>>,
}

impl<'a> Message<'a> {
    /// `None` for a heartbeat, and for anything else that is not for another peer.
    pub(super) fn parse(text: &'a str, src: &'a str) -> Option<Self> {
        let [kind, dst, payload] = skim::fields(text, ["type", "dst", "payload"])?;
        let kind = serde_json::from_str(kind?).ok()?;
        let dst = skim::string(dst?).filter(|dst| dst.len() <= MAX_ID_BYTES)?;
        Some(Self { kind, src, dst, payload: payload.map(|json| Verbatim(json.as_bytes())) })
    }

    /// Tells `sender` that its messages for `absent` were not delivered.
    pub(super) fn expire(absent: &'a str, sender: &'a str) -> Self {
        Self { kind: Kind::Expire, src: absent, dst: sender.into(), payload: None }
    }

    pub(super) fn render(&self) -> Bytes {
        let length = self.src.len() + self.dst.len() + self.payload.as_ref().map_or(0, |json| json.0.len());
        let mut text = Vec::with_capacity(length + 64);
        json::assemble_into(&mut text, self);
        text.into()
    }
}

pub(super) fn error(cause: &impl ToString) -> Bytes {
    #[derive(Serialize)]
    #[serde(tag = "type", content = "payload", rename_all = "UPPERCASE")]
    enum Frame {
        Error { msg: String },
    }
    json::render(&Frame::Error { msg: cause.to_string() }).into()
}
