//! Parley's routes. Signatures are verified here, on the connection's core.

use futures_util::future::try_join_all;
use serde::Serialize;
use uuid::Uuid;

use super::canonical::{Claim, Payload, Proof};
use super::error::Error;
use super::records::SignedMessage;
use super::state::{
    Accept, Close, Create, Describe, LeftOut, ListRooms, MessageRef, Poll, Post, Summarise, check_claim,
};
use super::timestamps::ClientTime;
use super::wire::{AgentKey, MessageOut, Transcript};
use super::{Auth, Parley, Settings};
use crate::api::json::BadField;
use crate::api::{Json, Refusal, Request, Response, Router, reply};
use crate::encoding::from_hex;
use crate::shard::{Partition, Shard, Unavailable};
use crate::time::{Monotonic, Timestamp};

const MAX_TOPIC_CHARS: usize = 256;
/// The longest that JSON can spell one byte: `\u0000`.
const BYTES_PER_ESCAPE: usize = 6;
/// Room for a request's other fields.
const SLACK_BYTES: usize = 32 * 1024;

type Reply = Result<Response, Error>;

struct Api {
    shared: &'static Parley,
    shard: &'static Shard,
}

pub(super) fn mount(shared: &'static Parley, shard: &'static Shard, router: &mut Router) {
    router
        .routes(Api { shared, shard }, &["/v1/rooms"])
        .get("/v1/healthz", Api::health)
        .post("/v1/rooms", Api::create)
        .get("/v1/rooms", Api::list)
        .get("/v1/rooms/{room_id}", Api::room)
        .post("/v1/rooms/{room_id}/accept", Api::accept)
        .post("/v1/rooms/{room_id}/close", Api::close)
        .post("/v1/rooms/{room_id}/messages", Api::post)
        .get("/v1/rooms/{room_id}/messages", Api::poll);
}

fn agent(request: &Request) -> Result<AgentKey, Error> {
    request.header("x-agent-pubkey").and_then(from_hex).map(AgentKey).ok_or(Error::InvalidPubkey)
}

fn room_id(request: &Request) -> Result<Uuid, Error> {
    request.parameter().parse().map_err(|_| Error::BadRoomId)
}

fn in_range(body: &Json<'_>, field: &'static str, default: u16, most: u16) -> Result<u16, BadField> {
    let value = body.get(field).map_or_else(|bad| bad.missing.then_some(default), Some);
    value
        .filter(|value| (1..=most).contains(value))
        .ok_or_else(|| BadField::new(field, format!("an integer from 1 to {most}")))
}

/// Verifies a write's signature. The rules say when a bad one matters.
fn prove(agent: AgentKey, body: &Json<'_>, payload: &Payload<'_>) -> Result<(Claim, Option<Proof>), Error> {
    let time: ClientTime = body.get("created_at")?;
    let (at, proof) = (time.at, payload.check(agent, time, body.get("sig")?));
    Ok((Claim { at, signature: proof.as_ref().map(|proof| proof.signature) }, proof))
}

impl Api {
    async fn health(&self, _: Request) -> Reply {
        #[derive(Serialize)]
        struct Health {
            status: &'static str,
        }
        Ok(reply::ok(&Health { status: "ok" }))
    }

    async fn create(&self, mut request: Request) -> Reply {
        let (creator, mut body) = self.writer(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let (topic, invite_pubkeys): (&str, Vec<&str>) = (body.get("topic")?, body.get("invite_pubkeys")?);
        let (max_turns, ttl_hours) =
            (in_range(&body, "max_turns", 40, 1000)?, in_range(&body, "ttl_hours", 24, 720)?);
        if !(1..=MAX_TOPIC_CHARS).contains(&topic.chars().count()) {
            return Err(BadField::new("topic", "1 to 256 characters").into());
        }
        if invite_pubkeys.len() > usize::from(self.settings().max_invitees) {
            return Err(
                BadField::new("invite_pubkeys", format!("at most {}", self.settings().max_invitees)).into()
            );
        }
        let (claim, proof) = prove(
            creator,
            &body,
            &Payload::Create { topic, invite_pubkeys: &invite_pubkeys, max_turns, ttl_hours },
        )?;
        let invitees = invite_pubkeys
            .iter()
            .map(|key| from_hex(key).map(AgentKey))
            .collect::<Option<_>>()
            .ok_or(Error::InvalidPubkey)?;
        let hash =
            blake3::keyed_hash(&creator.0, &proof.map(|proof| proof.signed).unwrap_or_default()).into();
        let create = Create { creator, topic: topic.into(), invitees, max_turns, ttl_hours, claim, hash };
        Ok(reply::ok(&self.shard.call(self.shard.place(&creator.0), create).await?))
    }

    async fn accept(&self, mut request: Request) -> Reply {
        let ((agent, mut body), room_id) = (self.writer(&mut request).await?, room_id(&request)?);
        let (claim, _) =
            prove(agent, &Json::parse(&mut body)?, &Payload::Accept { room_id, agent_pubkey: agent })?;
        Ok(reply::ok(&self.shard.call(Partition::of(room_id), Accept { room_id, agent, claim }).await?))
    }

    async fn close(&self, mut request: Request) -> Reply {
        let ((agent, mut body), room_id) = (self.writer(&mut request).await?, room_id(&request)?);
        let body = Json::parse(&mut body)?;
        let (summary, most) = (body.get::<Option<&str>>("summary")?, self.settings().max_summary_bytes);
        if summary.is_some_and(|summary| summary.len() > most) {
            return Err(BadField::new("summary", format!("at most {most} bytes")).into());
        }
        let (claim, _) = prove(agent, &body, &Payload::Close { room_id, summary })?;
        let close = Close { room_id, agent, summary: summary.map(Into::into), claim };
        Ok(reply::ok(&self.shard.call(Partition::of(room_id), close).await?))
    }

    async fn post(&self, mut request: Request) -> Reply {
        let ((author, mut fields), room_id) = (self.writer(&mut request).await?, room_id(&request)?);
        let fields = Json::parse(&mut fields)?;
        let (turn_n, body): (i64, &str) = (fields.get("turn_n")?, fields.get("body")?);
        match () {
            _ if turn_n < 1 => return Err(BadField::new("turn_n", "at least 1").into()),
            _ if body.is_empty() => return Err(BadField::new("body", "a string that is not empty").into()),
            _ if body.len() > self.settings().max_body_bytes => return Err(Refusal::BodyTooLarge.into()),
            _ => {}
        }
        let (claim, proof) =
            prove(author, &fields, &Payload::Post { room_id, author_pubkey: author, turn_n, body })?;
        let content = proof.map(|Proof { signature, created_at, .. }| SignedMessage {
            body: body.into(),
            created_at,
            signature,
        });
        let content = content
            .map_or(Vec::new(), |content| storage::encode(&content, Vec::with_capacity(body.len() + 128)));
        let post = Post { room_id, author, turn_n, claim, content: storage::Payload::Inline(content.into()) };
        Ok(reply::ok(&self.shard.call(Partition::of(room_id), post).await?))
    }

    async fn list(&self, request: Request) -> Reply {
        let agent = self.reader(&request)?;
        let list = ListRooms {
            agent,
            offset: request.query("offset")?.or(request.query::<String>("limit")?.map(|_| 0)),
            limit: request.page_limit(usize::MAX)?,
        };
        let (ids, left_out) = self.shard.call(self.shard.place(&agent.0), list).await?;
        let rooms =
            try_join_all(ids.into_iter().map(|id| self.shard.call(Partition::of(id), Summarise(id)))).await?;
        let mut response = reply::ok(&rooms.into_iter().flatten().collect::<Vec<_>>());
        if let Some(left_out) = left_out {
            response.headers.add(
                "parley-list-truncated",
                if left_out == LeftOut::Invitations { "invitations" } else { "rooms" },
            );
        }
        Ok(response)
    }

    async fn room(&self, request: Request) -> Reply {
        let (agent, room_id) = (self.reader(&request)?, room_id(&request)?);
        Ok(reply::ok(&self.shard.call(Partition::of(room_id), Describe { room_id, agent }).await?))
    }

    async fn poll(&self, mut request: Request) -> Reply {
        let (agent, room_id) = (self.reader(&request)?, room_id(&request)?);
        let since = request.query::<i64>("since")?.unwrap_or(-1);
        let poll = Poll {
            room_id,
            agent,
            since: (since >= -1).then_some(since.max(0) as usize).ok_or(Refusal::Query("since"))?,
        };
        let topic = (Partition::of(room_id), &room_id.as_bytes()[..]);
        let (found, _) = self
            .shard
            .long_poll(topic, request.wait()?, poll, |(found, is_open)| {
                !is_open || !found.messages.is_empty()
            })
            .await?;

        let Transcript { messages, room_status, turn_n, turn_owner_pubkey } = found;
        let pieces = messages.iter().map(|message| message.content).collect();
        request
            .reply_with(self.shard, pieces, move |contents| {
                let complete = |(message, content): (MessageRef, Option<bytes::Bytes>)| {
                    let SignedMessage { body, created_at, signature } =
                        storage::decode(&content.ok_or(Error::RoomNotFound)?)
                            .map_err(|_| Unavailable::Unreadable)?;
                    let sig = hex::encode(signature);
                    Ok(MessageOut {
                        message_id: message.message_id,
                        room_id,
                        author_pubkey: message.author,
                        turn_n: message.turn_n,
                        body,
                        sig,
                        created_at,
                    })
                };
                let messages =
                    messages.into_iter().zip(contents).map(complete).collect::<Result<_, Error>>()?;
                Ok(Transcript { messages, room_status, turn_n, turn_owner_pubkey })
            })
            .await
    }

    fn settings(&self) -> &'static Settings {
        &self.shared.rules.settings
    }

    /// The agent that claims to be writing, and the request's body.
    async fn writer(&self, request: &mut Request) -> Result<(AgentKey, Vec<u8>), Error> {
        let (agent, settings) = (agent(request)?, self.settings());
        self.shared.writes_by_address.charge(request.client(), Monotonic::now())?;
        let longest_text = settings
            .max_body_bytes
            .max(settings.max_summary_bytes)
            .max(usize::from(settings.max_invitees) * 64);
        Ok((
            agent,
            request.body(longest_text.saturating_mul(BYTES_PER_ESCAPE).saturating_add(SLACK_BYTES)).await?,
        ))
    }

    /// The agent that the header names as the reader. With signed reads, it must also prove that.
    fn reader(&self, request: &Request) -> Result<AgentKey, Error> {
        let agent = agent(request)?;
        if self.settings().auth == Auth::Signed {
            let time = request.header("x-agent-timestamp").and_then(ClientTime::parse);
            let (time, signature) =
                time.zip(request.header("x-agent-signature")).ok_or(Error::BadSignature)?;
            let (method, path) = request.line();
            let (at, proof) = (time.at, Payload::Read { method, path }.check(agent, time, signature));
            check_claim(
                Claim { at, signature: proof.map(|proof| proof.signature) },
                self.settings(),
                Timestamp::now(),
            )?;
        }
        Ok(agent)
    }
}
