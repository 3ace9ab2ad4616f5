//! y-webrtc's messages. A published object is checked to be JSON, and copied as it was written.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::api::text_socket::skim;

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

#[derive(Deserialize)]
struct Fields<'a> {
    #[serde(borrow, rename = "type")]
    kind: Cow<'a, str>,
    #[serde(borrow)]
    topic: Option<&'a RawValue>,
    #[serde(borrow)]
    topics: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

fn name(value: &RawValue) -> Option<Name> {
    let Text(name) = serde_json::from_str(value.get()).ok()?;
    (name.len() <= MAX_TOPIC_BYTES).then(|| Name::from(&*name))
}

/// The items of a list that can name a topic.
fn names(list: &RawValue) -> Option<Vec<Name>> {
    Some(serde_json::from_str::<Vec<&RawValue>>(list.get()).ok()?.into_iter().filter_map(name).collect())
}

impl Request {
    /// `None` for anything that is to be ignored.
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let Fields { kind, topic, topics } = skim(text)?;
        match &*kind {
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
