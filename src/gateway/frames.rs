//! Frames: what a client may send over a WebSocket or to the inbox, and what it is sent.

use bytes::Bytes;
use net::Outlet;
use serde::Serialize;

use super::error::Error;
use super::records::EnvelopeV2;
use super::state::{Relation, Send};
use super::wire::{Caller, Credential, Id, Position, Use};
use crate::api::json::{self, BadField, Long, Object};
use crate::api::{Json, Refusal};
use crate::encoding::fingerprint;
use crate::shard::{LARGE_BYTES, PayloadStore, Unavailable};

const MAX_REQUEST_ID_BYTES: usize = 256;
const MAX_CLIENT_LABEL_BYTES: usize = 32;

/// A client's name for its frame, which the reply repeats.
#[derive(Clone, Serialize)]
#[serde(untagged)]
pub(super) enum RequestId {
    Text(Box<str>),
    Number(i64),
}

/// What a frame asks for.
pub(super) enum Action {
    Open(Opening),
    Subscribe { conv_id: Id, from_seq: Option<u64> },
    Send { msg_id: Id, command: Send },
    Ack { conv_id: Id, seq: u64 },
    Relate(Relation, Vec<Id>),
    WatchMemberships,
    Ping,
    Pong,
}

/// How a session is begun.
pub(super) enum Opening {
    Start {
        auth_token: String,
        device: Id,
        client_label: Option<String>,
    },
    /// The resume token, and the deprecated cursor hint.
    Resume(Option<Credential>, Option<Position>),
}

impl Opening {
    pub(super) fn start(body: Object<'_>) -> Result<Self, BadField> {
        // The device's MLS credential is for its peers to judge, so only its type is checked.
        body.get::<Option<&str>>("device_credential")?;
        let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b' ' | b'_' | b'-');
        let fits = |label: &&str| {
            (1..=MAX_CLIENT_LABEL_BYTES).contains(&label.len()) && label.bytes().all(is_allowed)
        };
        Ok(Self::Start {
            auth_token: body.get::<&str>("auth_token")?.into(),
            device: body.get("device_id")?,
            client_label: body.get("client_label").ok().filter(fits).map(Into::into),
        })
    }

    pub(super) fn resume(body: Object<'_>) -> Result<Self, BadField> {
        let hint = body.get::<Object<'_>>("cursor").ok().and_then(|cursor| {
            let after: u64 = cursor.get("after_seq").or_else(|_| cursor.get("seq")).ok()?;
            Some(Position { conv_id: cursor.get("conv_id").ok()?, next_seq: after.checked_add(1)? })
        });
        Ok(Self::Resume(Credential::parse(body.get("resume_token")?, Use::Resume), hint))
    }
}

/// A list of ids, sorted and without repeats.
pub(super) fn distinct(mut ids: Vec<Id>) -> Vec<Id> {
    ids.sort_unstable();
    ids.dedup();
    ids
}

/// Where a subscription starts: at `from_seq`, or else after the deprecated `after_seq`.
pub(super) fn start_of(from_seq: Option<u64>, after_seq: Option<i64>) -> Option<u64> {
    from_seq.or(after_seq.map(|after| after.saturating_add(1).max(1) as u64))
}

/// What parsing needs to know. Before there is a session there is no caller.
pub(super) struct Reader {
    pub(super) caller: Option<Caller>,
    pub(super) max_env_bytes: usize,
    /// Why the caller may store nothing. A large message is written while it is parsed, so this is found out first.
    pub(super) no_room: Option<Refusal>,
}

impl Reader {
    /// A frame's id, as far as it can be told, and its meaning.
    pub(super) fn parse(
        &self,
        bytes: &mut [u8],
        payloads: &dyn PayloadStore,
    ) -> (Option<RequestId>, Result<Action, Error>) {
        let frame = match Json::parse(bytes) {
            Ok(frame) => frame,
            Err(refusal) => return (None, Err(refusal.into())),
        };
        let id = match frame.get::<Option<&str>>("id") {
            Ok(text) => {
                text.filter(|id| id.len() <= MAX_REQUEST_ID_BYTES).map(|id| RequestId::Text(id.into()))
            }
            Err(_) => frame.get("id").ok().map(RequestId::Number),
        };
        (id, self.action(&frame, payloads))
    }

    fn action(&self, frame: &Json<'_>, payloads: &dyn PayloadStore) -> Result<Action, Error> {
        if frame.get("v") != Ok(1u64) {
            return Err(Error::UnsupportedVersion);
        }
        let body = frame.get::<Object<'_>>("body");
        let relate = |relation, body: Object<'_>| {
            Ok::<_, BadField>(Action::Relate(relation, distinct(body.get("contacts")?)))
        };
        Ok(match (frame.get("t")?, &self.caller) {
            ("session.start", None) => Action::Open(Opening::start(body?)?),
            ("session.resume", None) => Action::Open(Opening::resume(body?)?),
            (_, None) => {
                return Err(Error::Invalid("the first frame must be session.start or session.resume"));
            }
            ("conv.send", Some(caller)) => self.send(body?, caller, payloads)?,
            ("conv.subscribe", _) => {
                let body = body?;
                Action::Subscribe {
                    conv_id: body.get("conv_id")?,
                    from_seq: start_of(body.get("from_seq")?, body.get("after_seq")?),
                }
            }
            ("conv.ack", _) => Action::Ack { conv_id: body.clone()?.get("conv_id")?, seq: body?.get("seq")? },
            ("presence.watch", _) => relate(Relation::Watch, body?)?,
            ("presence.unwatch", _) => relate(Relation::Unwatch, body?)?,
            ("conversations.watch", _) => Action::WatchMemberships,
            ("ping", _) => Action::Ping,
            ("pong", _) => Action::Pong,
            _ => return Err(Error::Invalid("`t` is not a frame that can be sent here")),
        })
    }

    fn send(&self, body: Object<'_>, caller: &Caller, payloads: &dyn PayloadStore) -> Result<Action, Error> {
        let (conv_id, msg_id, env): (Id, Id, &str) =
            (body.get("conv_id")?, body.get("msg_id")?, body.get("env")?);
        if env.len() > self.max_env_bytes {
            return Err(BadField::new("env", format!("at most {} bytes", self.max_env_bytes)).into());
        }
        self.no_room.clone().map_or(Ok(()), Err)?;
        let envelope = EnvelopeV2 {
            msg_id: msg_id[..].into(),
            sender_user_id: caller.user[..].into(),
            sender_device_id: caller.device[..].into(),
            env: env.into(),
        };
        let envelope = Bytes::from(envelope.encode());
        let staged = (envelope.len() > LARGE_BYTES).then(|| envelope.clone());
        let (payload, id_hash) = (payloads.keep(envelope)?, fingerprint(&msg_id));
        Ok(Action::Send {
            msg_id,
            command: Send { conv_id, user: caller.user.clone(), id_hash, payload, staged },
        })
    }
}

#[derive(Serialize)]
struct Frame<'a, B> {
    v: u8,
    t: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<&'a RequestId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<B>,
}

pub(super) fn send(outlet: &Outlet, t: &'static str, id: Option<&RequestId>, body: Option<impl Serialize>) {
    outlet.send_with(t, |out| json::render_into(out, &Frame { v: 1, t, id, body }));
}

/// Every message is sequenced by the gateway that accepted it.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Routing<'a> {
    conv_home: &'a str,
    origin_gateway: &'a str,
}

impl<'a> Routing<'a> {
    pub(super) fn at(gateway: &'a str) -> Self {
        Self { conv_home: gateway, origin_gateway: gateway }
    }
}

/// The `conv.event` of an encoded envelope.
pub(super) fn event(
    conv_id: &str,
    seq: u64,
    envelope: &[u8],
    routing: Routing<'_>,
) -> Result<Bytes, Unavailable> {
    #[derive(Serialize)]
    struct Event<'a> {
        conv_id: &'a str,
        seq: u64,
        msg_id: &'a str,
        env: Long<&'a str>,
        #[serde(skip_serializing_if = "str::is_empty")]
        sender_user_id: &'a str,
        sender_device_id: &'a str,
        #[serde(flatten)]
        routing: Routing<'a>,
    }
    let EnvelopeV2 { msg_id, sender_user_id, sender_device_id, env } =
        &EnvelopeV2::decode(envelope).map_err(|_| Unavailable::Unreadable)?;
    let mut frame = Vec::with_capacity(envelope.len() + conv_id.len() + 256);
    let body =
        Some(Event { conv_id, seq, msg_id, env: Long(env), sender_user_id, sender_device_id, routing });
    json::render_into(&mut frame, &Frame { v: 1, t: "conv.event", id: None, body });
    Ok(frame.into())
}
