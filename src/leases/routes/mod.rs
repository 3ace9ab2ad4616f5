//! The routes of leases, and what they have in common.

mod admin;
mod identity;
mod leasing;
mod relays;
mod sessions;

use hyper::StatusCode;
use serde::Serialize;

use super::Leases;
use super::auth::{Caller, Tokens};
use super::error::{Error, data};
use super::wire::{Target, WavryId};
use crate::api::json::{BadField, Label, Object};
use crate::api::{Request, Response, Router};
use crate::shard::{Partition, Shard};
use crate::time::{Monotonic, Timestamp};

const PREFIXES: [&str; 9] = [
    "/v1/auth",
    "/v1/relays",
    "/v1/leases",
    "/v1/connect",
    "/v1/sessions",
    "/v1/servers",
    "/v1/feedback",
    "/v1/admin",
    "/.well-known/wavry-",
];
const DEFAULT_PAGE: usize = 100;

type Reply = Result<Response, Error>;

struct Api {
    shared: &'static Leases,
    shard: &'static Shard,
    tokens: Tokens,
}

pub(super) fn mount(shared: &'static Leases, shard: &'static Shard, router: &mut Router) {
    router
        .routes(
            Api { shared, shard, tokens: Tokens::new(shared.rules.clone(), shared.keys.clone()) },
            &PREFIXES,
        )
        .get("/.well-known/wavry-id", Api::current_key)
        .get("/.well-known/wavry-keys.json", Api::all_keys)
        .post("/v1/auth/register", Api::register)
        .post("/v1/auth/register/verify", Api::verify_registration)
        .post("/v1/auth/login", Api::login)
        .post("/v1/auth/login/verify", Api::verify_login)
        .post("/v1/auth/refresh", Api::refresh)
        .post("/v1/auth/logout", Api::logout)
        .post("/v1/relays/register", Api::register_relay)
        .post("/v1/relays/register/verify", Api::verify_relay)
        .post("/v1/relays/heartbeat", Api::heartbeat)
        .get("/v1/relays", Api::relays)
        .delete("/v1/relays/{relay_id}", Api::remove_relay)
        .post("/v1/leases/request", Api::request_lease)
        .post("/v1/leases/renew", Api::renew)
        .get("/v1/leases/pending", Api::pending)
        .post("/v1/feedback", Api::feedback)
        .put("/v1/servers/endpoints", Api::advertise)
        .delete("/v1/servers/endpoints", Api::withdraw)
        .post("/v1/connect", Api::connect)
        .get("/v1/sessions", Api::sessions)
        .post("/v1/sessions/{session_id}/end", Api::end_session)
        .get("/v1/admin/bans", Api::bans)
        .post("/v1/admin/bans", Api::ban)
        .delete("/v1/admin/bans/{ban_id}", Api::lift_ban)
        .get("/v1/admin/stats", Api::stats);
}

impl Api {
    fn user(&self, request: &Request) -> Result<Caller, Error> {
        self.bearer(request, Target::User)
    }

    fn bearer(&self, request: &Request, kind: Target) -> Result<Caller, Error> {
        let caller = self.tokens.check(request.bearer(), kind, Timestamp::now())?;
        Ok(self.shard.check_tables(&caller.id.0).map(|()| caller)?)
    }

    /// A user who is about to be granted a lease.
    fn requester(&self, request: &Request) -> Result<WavryId, Error> {
        let caller = self.user(request)?.id;
        Ok(self.shared.requests.charge(caller, Monotonic::now()).map(|()| caller)?)
    }

    /// A user who is about to make any other change.
    fn writer(&self, request: &Request) -> Result<Caller, Error> {
        let caller = self.user(request)?;
        Ok(self.shared.other_writes.charge(caller.id, Monotonic::now()).map(|()| caller)?)
    }

    /// Admits `admin.token`, or a user's token with the `admin` scope.
    fn admin(&self, request: &Request) -> Result<(), Error> {
        if request.is_admin() || self.user(request)?.is_admin {
            Ok(())
        } else {
            Err(Error::Forbidden("This route is for admins"))
        }
    }

    fn home(&self, id: WavryId) -> Partition {
        self.shard.place(&id.0)
    }

    async fn body(&self, request: &mut Request) -> Result<Vec<u8>, Error> {
        Ok(request.body(self.shared.rules.settings.max_body_bytes).await?)
    }
}

fn ok(reply: impl Serialize) -> Reply {
    Ok(data(StatusCode::OK, reply))
}

/// The reply of a route with nothing to tell.
fn done() -> Reply {
    #[derive(Serialize)]
    struct Done {
        ok: bool,
    }
    ok(Done { ok: true })
}

/// Regions are compared without regard to case. An empty one is none.
fn region(body: Object<'_>) -> Result<Option<String>, BadField> {
    if body.get("region") == Ok("") {
        return Ok(None);
    }
    Ok(body.get::<Option<Label<64>>>("region")?.map(|region| region.0.to_ascii_lowercase()))
}
