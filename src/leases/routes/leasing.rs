//! Requesting, renewing and collecting leases.

use std::net::IpAddr;

use serde::Serialize;
use uuid::Uuid;

use super::{Api, Reply, ok, region};
use crate::api::json::{BadField, Long};
use crate::api::{Json, Request};
use crate::leases::error::Error;
use crate::leases::issuer::signer;
use crate::leases::records::Rating;
use crate::leases::state::{Feedback, Leased, ListPending, Renew, Renewed, RequestLease};
use crate::leases::wire::{Role, Target, WavryId};
use crate::shard::Partition;
use crate::time::Timestamp;

#[derive(Serialize)]
struct Pair {
    client_lease: Long<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    server_lease: Option<Long<String>>,
    lease_id: Uuid,
    session_id: Uuid,
    relay_id: WavryId,
    expires_at: u64,
}

#[derive(Serialize)]
struct Offer {
    lease: Long<String>,
    lease_id: Uuid,
    session_id: Uuid,
    client_id: WavryId,
    expires_at: u64,
}

/// A success, with `Lease-Expires` if it carries a lease.
pub(super) fn with_expiry(body: impl Serialize, expires_at: Option<Timestamp>) -> Reply {
    let mut response = ok(body)?;
    expires_at.into_iter().for_each(|time| response.headers.add_number("lease-expires", time.secs()));
    Ok(response)
}

impl Api {
    pub(super) async fn request_lease(&'static self, mut request: Request) -> Reply {
        let caller = self.requester(&request)?;
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let peers @ [client, server] = [body.get("client_id")?, body.get("server_id")?];
        if client != caller {
            return Err(Error::Forbidden("`client_id` must be the caller"));
        }
        let (session_id, failed_relay) = (body.get("session_id")?, body.get("failed_relay_id")?);
        let source = request.source();
        let lease = RequestLease {
            peers,
            from: source.into(),
            session_id,
            region: region(body.root())?,
            failed_relay,
        };
        self.shard.call_then(self.home(server), lease, move |leased| self.pair(leased, source)).await?
    }

    pub(super) async fn renew(&'static self, mut request: Request) -> Reply {
        let caller = self.writer(&request)?.id;
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let renewed = match body.get::<Option<Uuid>>("lease_id")? {
            None if body.get::<Option<Uuid>>("session_id")?.is_some() => {
                Renewed::Session(body.get("session_id")?)
            }
            _ => Renewed::Lease(body.get("lease_id")?),
        };
        let (renew, source) =
            (Renew { caller, renewed, failed_relay: body.get("failed_relay_id")? }, request.source());
        self.shard
            .call_then(Partition::of(renewed.id()), renew, move |leased| self.pair(leased, source))
            .await?
    }

    pub(super) async fn pending(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Offers {
            leases: Vec<Offer>,
        }
        let (caller, token) = (self.user(&request)?.id, request.bearer().map(Box::<str>::from));
        let topic = (self.home(caller), &caller.0[..]);
        let mut pending = self
            .shard
            .long_poll(topic, request.wait()?, ListPending(caller), |pending| pending.has_news)
            .await?;
        // The token may have been revoked while the request was held.
        self.tokens.check(token.as_deref(), Target::User, Timestamp::now())?;
        pending
            .leases
            .iter_mut()
            .for_each(|leased| self.shared.rules.localize(&mut leased.grant, request.source()));
        let offer = |leased: &Leased| Offer {
            lease: self.own_lease(leased),
            lease_id: leased.grant.ids[leased.role as usize],
            session_id: leased.session_id,
            client_id: leased.peers[Role::Client as usize],
            expires_at: leased.grant.expires_at.secs(),
        };
        let soonest = pending.leases.iter().map(|leased| leased.grant.expires_at).min();
        with_expiry(Offers { leases: pending.leases.iter().map(offer).collect() }, soonest)
    }

    pub(super) async fn feedback(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Counted {
            counted: bool,
        }
        let caller = self.writer(&request)?.id;
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let score = body.get("quality_score").ok().filter(|score: &f64| (0.0..=100.0).contains(score));
        let score =
            score.ok_or_else(|| BadField::new("quality_score", "a number from 0 to 100"))?.round() as u8;
        let feedback = Feedback {
            caller,
            session_id: body.get("session_id")?,
            rating: Rating { relay: body.get("relay_id")?, score },
        };
        ok(Counted { counted: self.shard.call(Partition::of(feedback.session_id), feedback).await? })
    }

    /// Signs the one lease of a pair that is the caller's.
    pub(super) fn own_lease(&self, leased: &Leased) -> Long<String> {
        signer(leased, &self.shared.rules.settings, self.shared.keys.load().signer())(leased.role)
    }

    fn pair(&self, mut leased: Leased, caller: IpAddr) -> Reply {
        self.shared.rules.localize(&mut leased.grant, caller);
        let (settings, keys, grant) = (&self.shared.rules.settings, self.shared.keys.load(), &leased.grant);
        let sign = signer(&leased, settings, keys.signer());
        let pair = Pair {
            client_lease: sign(Role::Client),
            server_lease: (leased.role == Role::Server || !settings.withhold_server_lease)
                .then(|| sign(Role::Server)),
            lease_id: grant.ids[leased.role as usize],
            session_id: leased.session_id,
            relay_id: grant.relay,
            expires_at: grant.expires_at.secs(),
        };
        with_expiry(pair, Some(grant.expires_at))
    }
}
