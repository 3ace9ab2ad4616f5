//! The routes that relays use, and the list of them.

use hyper::StatusCode;
use serde::Serialize;

use super::{Api, DEFAULT_PAGE, Reply, done, ok, region};
use crate::api::json::{BadField, Label, Object};
use crate::api::{Json, Request};
use crate::leases::Settings;
use crate::leases::error::{Error, data};
use crate::leases::records::{Purpose, RelayOffer};
use crate::leases::state::{AddRelay, Flow, Heartbeat, ListRelays, Redeemed, RemoveRelay};
use crate::leases::wire::{Endpoint, Target, WavryId};
use crate::shard::Partition;
use crate::time::Timestamp;

const MAX_SESSIONS: u32 = 100_000;
const MAX_FEATURES: usize = 16;

#[derive(Serialize)]
struct Credentials {
    relay_token: String,
    expires_at: u64,
    heartbeat_url: String,
    heartbeat_secs: u32,
}

fn offer(body: Object<'_>, settings: &Settings) -> Result<RelayOffer, BadField> {
    let endpoints = Endpoint::list(body)?;
    let capacity: Object<'_> = body.get("capacity")?;
    let max_sessions = capacity.get("max_sessions")?;
    let features = body.get::<Option<Vec<Label<32>>>>("features")?.unwrap_or_default();
    match () {
        _ if endpoints.is_empty() => Err(BadField::new("endpoints", "at least one")),
        _ if !settings.allows_endpoints(&endpoints) => {
            Err(BadField::new("endpoints", "public addresses: not loopback, private or multicast"))
        }
        _ if !(1..=MAX_SESSIONS).contains(&max_sessions) => {
            Err(BadField::new("max_sessions", "from 1 to 100000"))
        }
        _ if features.len() > MAX_FEATURES => Err(BadField::new("features", "at most 16")),
        _ => Ok(RelayOffer {
            endpoints,
            region: region(body)?,
            asn: body.get("asn")?,
            max_sessions,
            mbps: capacity.get("mbps")?,
            features: features.iter().map(|feature| feature.0.to_owned()).collect(),
        }),
    }
}

impl Api {
    pub(super) async fn register_relay(&self, request: Request) -> Reply {
        self.challenge(request, |body| {
            self.check_allowed(body.get("relay_id")?)?;
            Ok(Purpose::Relay(Box::new(offer(body.root(), &self.shared.rules.settings)?)))
        })
        .await
    }

    pub(super) async fn verify_relay(&self, mut request: Request) -> Reply {
        let (id, Redeemed::Relay(offer)) = self.redeem(&mut request, Flow::Relay).await? else {
            unreachable!("a challenge is redeemed only in its own flow")
        };
        self.shard.call(Partition::CONTROL, AddRelay { id, offer: *offer, from: request.client() }).await?;
        Ok(data(StatusCode::CREATED, self.credentials(id, &request)))
    }

    pub(super) async fn heartbeat(&self, mut request: Request) -> Reply {
        let id = self.bearer(&request, Target::Relay)?.id;
        self.check_allowed(id)?;
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        if body.get::<WavryId>("relay_id")? != id {
            return Err(Error::Forbidden("`relay_id` is not the token's"));
        }
        let active_sessions = body.get::<Option<u32>>("active_sessions")?.unwrap_or(0);
        let bandwidth_mbps = body.get::<Option<f64>>("bandwidth_mbps")?.unwrap_or(0.0).max(0.0);
        self.shard.call(Partition::CONTROL, Heartbeat { id, active_sessions, bandwidth_mbps }).await?;
        ok(self.credentials(id, &request))
    }

    pub(super) async fn relays(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Relays<T> {
            relays: Vec<T>,
            next_cursor: Option<WavryId>,
        }
        let all = request.query("all")?.unwrap_or(false);
        if all || request.is_admin() {
            self.admin(&request)?
        } else {
            self.user(&request).map(drop)?
        }
        let list =
            ListRelays { after: request.query("cursor")?, limit: request.page_limit(DEFAULT_PAGE)?, all };
        let page = self.shard.call(Partition::CONTROL, list).await?;
        ok(Relays { relays: page.items, next_cursor: page.next })
    }

    pub(super) async fn remove_relay(&self, request: Request) -> Reply {
        let id = request.parameter().parse();
        // A relay may withdraw itself.
        let relay = self.bearer(&request, Target::Relay);
        if !relay.is_ok_and(|relay| id == Ok(relay.id)) {
            self.admin(&request)?;
        }
        let id = id.map_err(|()| Error::NotFound("relay"))?;
        self.shard.call(Partition::CONTROL, RemoveRelay(id)).await?;
        done()
    }

    fn check_allowed(&self, id: WavryId) -> Result<(), Error> {
        if self.shared.rules.settings.allows_relay(id) {
            Ok(())
        } else {
            Err(Error::Forbidden("This id may not be a relay here"))
        }
    }

    fn credentials(&self, id: WavryId, request: &Request) -> Credentials {
        let (relay_token, expires_at) = self.tokens.issue(id, Target::Relay, Timestamp::now());
        let heartbeat_url = request.own_url() + "/v1/relays/heartbeat";
        Credentials {
            relay_token,
            expires_at: expires_at.secs(),
            heartbeat_url,
            heartbeat_secs: self.shared.rules.settings.heartbeat_secs.0,
        }
    }
}
