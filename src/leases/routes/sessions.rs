//! Matchmaking: servers advertise, clients connect, and either ends the session.

use std::time::Duration;

use base64_simd::STANDARD;
use serde::Serialize;
use uuid::Uuid;

use super::leasing::with_expiry;
use super::{Api, DEFAULT_PAGE, Reply, done, ok, region};
use crate::api::json::{BadField, Long};
use crate::api::{Json, Request};
use crate::leases::error::Error;
use crate::leases::records::{Advert, Session};
use crate::leases::state::{Advertise, Connect, EndSession, Leased, ListSessions, SessionCursor, Withdraw};
use crate::leases::wire::{Endpoint, Role, WavryId};
use crate::shard::Partition;
use crate::time::Timestamp;

const MAX_ALLOWED_CLIENTS: usize = 256;

/// Standard base64 has just the characters that ICE allows.
#[derive(Serialize)]
struct IceCredentials {
    ufrag: String,
    pwd: String,
}

impl From<&Session> for IceCredentials {
    fn from(session: &Session) -> Self {
        Self {
            ufrag: STANDARD.encode_to_string(session.ice_ufrag),
            pwd: STANDARD.encode_to_string(session.ice_pwd),
        }
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Candidate {
    Direct { priority: u8, endpoints: Vec<Endpoint> },
    Relay { priority: u8, relay_id: WavryId, endpoint: Endpoint, lease: Long<String>, lease_id: Uuid },
}

#[derive(Serialize)]
struct Connected {
    session_id: Uuid,
    server_wavry_id: WavryId,
    candidates: Vec<Candidate>,
    ice_credentials: IceCredentials,
}

#[derive(Serialize)]
struct SessionView {
    session_id: Uuid,
    client_id: WavryId,
    server_id: WavryId,
    status: &'static str,
    created_at: u64,
    ended_at: Option<u64>,
    ice_credentials: IceCredentials,
}

impl From<&Session> for SessionView {
    fn from(session: &Session) -> Self {
        Self {
            session_id: session.id,
            client_id: session.peers[0],
            server_id: session.peers[1],
            status: match session.ended_at {
                Some(_) => "ended",
                None if session.relayed => "active",
                None => "pending",
            },
            created_at: session.created_at.secs(),
            ended_at: session.ended_at.map(Timestamp::secs),
            ice_credentials: session.into(),
        }
    }
}

impl Api {
    pub(super) async fn advertise(&self, mut request: Request) -> Reply {
        let caller = self.writer(&request)?.id;
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let endpoints_until = match body.get::<Option<u64>>("ttl_secs")? {
            Some(0) => return Err(BadField::new("ttl_secs", "at least 1").into()),
            Some(secs) => Timestamp::now() + Duration::from_secs(secs),
            None => Timestamp::NEVER,
        };
        let advert = Advert {
            endpoints: Endpoint::list(body.root())?,
            endpoints_until,
            allowed_clients: body.get("allowed_clients")?,
        };
        if advert.allowed_clients.as_ref().is_some_and(|allowed| allowed.len() > MAX_ALLOWED_CLIENTS) {
            return Err(BadField::new("allowed_clients", "at most 256").into());
        }
        self.shard.call(self.home(caller), Advertise(caller, advert)).await?;
        done()
    }

    pub(super) async fn withdraw(&self, request: Request) -> Reply {
        let caller = self.writer(&request)?.id;
        self.shard.call(self.home(caller), Withdraw(caller)).await?;
        done()
    }

    pub(super) async fn connect(&self, mut request: Request) -> Reply {
        let caller = self.requester(&request)?;
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let (server, wants_relay) =
            (body.get("server_id")?, body.get::<Option<bool>>("relay")?.unwrap_or(false));
        let connect = Connect {
            peers: [caller, server],
            from: request.client(),
            wants_relay,
            region: region(body.root())?,
        };
        let (mut session, endpoints) = self.shard.call(self.home(server), connect).await?;
        session.grant.iter_mut().for_each(|grant| self.shared.rules.localize(grant, request.source()));

        let direct = (!endpoints.is_empty()).then_some(Candidate::Direct { priority: 1, endpoints });
        let relayed = session.grant.as_ref().map(|grant| Candidate::Relay {
            priority: 2,
            relay_id: grant.relay,
            endpoint: grant.endpoint,
            lease: self.own_lease(&Leased::new(&session, grant, Role::Client)),
            lease_id: grant.ids[Role::Client as usize],
        });
        let candidates = direct.into_iter().chain(relayed).collect();
        let connected = Connected {
            session_id: session.id,
            server_wavry_id: server,
            candidates,
            ice_credentials: (&session).into(),
        };
        with_expiry(connected, session.grant.map(|grant| grant.expires_at))
    }

    pub(super) async fn sessions(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Sessions {
            sessions: Vec<SessionView>,
            next_cursor: Option<SessionCursor>,
        }
        let user = self.user(&request)?.id;
        let list =
            ListSessions { user, after: request.query("cursor")?, limit: request.page_limit(DEFAULT_PAGE)? };
        let page = self.shard.call(self.home(user), list).await?;
        ok(Sessions { sessions: page.items.iter().map(Into::into).collect(), next_cursor: page.next })
    }

    pub(super) async fn end_session(&self, mut request: Request) -> Reply {
        let caller = self.writer(&request)?.id;
        let id = request.parameter().parse().map_err(|_| Error::NotFound("session"))?;
        let mut body = self.body(&mut request).await?;
        let failed = !body.is_empty() && Json::parse(&mut body)?.get::<Option<bool>>("failed")? == Some(true);
        ok(SessionView::from(&self.shard.call(Partition::of(id), EndSession { id, caller, failed }).await?))
    }
}
