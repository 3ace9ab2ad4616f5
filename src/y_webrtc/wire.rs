//! y-webrtc's messages. A published object is checked to be JSON, and copied as it was written.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::value::RawValue;

use crate::api::skim;

pub(super) const PONG: Bytes = Bytes::from_static(br#"{"type":"pong"}"#);
/// Applications often name a room after the page's URL.
const MAX_TOPIC_BYTES: usize = 1024;

pub(super) type Name = Arc<str>;

#[derive(Debug, PartialEq)]
pub(super) enum Request {
    Subscribe(Vec<Name>),
    Unsubscribe(Vec<Name>),
    Publish(Name),
    Ping,
}

fn name(json: &str) -> Option<Name> {
    skim::string(json).filter(|name| name.len() <= MAX_TOPIC_BYTES).map(|name| Name::from(&*name))
}

/// The items of a list that can name a topic.
fn names(list: &str) -> Option<Vec<Name>> {
    let items: Vec<&RawValue> = serde_json::from_str(list).ok()?;
    Some(items.into_iter().filter_map(|item| name(item.get())).collect())
}

impl Request {
    /// `None` for anything that is to be ignored.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let [kind, topic, topics] = skim::fields(text, ["type", "topic", "topics"])?;
        match &*skim::string(kind?)? {
            "subscribe" => names(topics?).map(Self::Subscribe),
            "unsubscribe" => names(topics?).map(Self::Unsubscribe),
            "publish" => name(topic?).map(Self::Publish),
            "ping" => Some(Self::Ping),
            _ => None,
        }
    }
}

/// A published `object`, with `clients` as its last field. `JSON.parse` takes the last of two fields of one name.
pub(super) fn with_clients(object: &[u8], clients: usize) -> Bytes {
    let fields = object.trim_ascii().strip_suffix(b"}").unwrap_or_default();
    [fields, br#","clients":"#, itoa::Buffer::new().format(clients).as_bytes(), b"}"].concat().into()
}
