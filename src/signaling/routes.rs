//! The signaling routes.

use hyper::StatusCode;

use super::Signaling;
use super::error::Error;
use super::room::Rendered;
use super::state::{Access, Change, Create, IsHost, Join, LookUp, ReadCandidates, ReadSnapshot, Write};
use super::wire::{Candidate, JoinCode, KnownVersions, RoomCode, Sdp, Token, WithIce, etag, user_name};
use crate::api::ice::IceServers;
use crate::api::{Json, Request, Response, Router, reply};
use crate::metrics::Report;
use crate::shard::Shard;
use crate::time::Monotonic;

type Reply = Result<Response, Error>;

struct Api {
    shared: &'static Signaling,
    shard: &'static Shard,
}

pub(super) fn mount(shared: &'static Signaling, shard: &'static Shard, router: &mut Router) {
    router
        .routes(Api { shared, shard }, &["/rooms"])
        .post("/rooms", Api::create)
        .get("/rooms/{code}", Api::snapshot)
        .get("/rooms/{code}/public", Api::public)
        .post("/rooms/{code}/join", Api::join)
        .post("/rooms/{code}/offer", Api::offer)
        .post("/rooms/{code}/answer", Api::answer)
        .post("/rooms/{code}/candidate", Api::candidate)
        .get("/rooms/{code}/candidates", Api::candidates)
        .get("/rooms/{code}/ice-servers", Api::ice_servers)
        .post("/rooms/{code}/close", Api::close);
}

/// Adds the specification's counters, which are sums of the routes' own.
pub(super) fn report(report: &mut Report) {
    let event = |route: &str, status| match (route.split_once(" /rooms")?, status) {
        (_, 429) => Some("rate_limits"),
        (_, 400..) => Some("rejects"),
        (("GET", _), _) => Some("fetches"),
        ((_, ""), _) => Some("creates"),
        ((_, "/{code}/join"), _) => Some("joins"),
        ((_, "/{code}/offer"), _) => Some("offers"),
        ((_, "/{code}/answer"), _) => Some("answers"),
        ((_, "/{code}/candidate"), _) => Some("ice_appends"),
        _ => Some("closes"),
    };
    for name in [
        "creates",
        "joins",
        "offers",
        "answers",
        "ice_appends",
        "fetches",
        "closes",
        "rejects",
        "rate_limits",
    ] {
        let count = crate::api::requests(report, |route, status| event(route, status) == Some(name));
        report
            .counter("signaling_events_total", "Signaling requests, by outcome")
            .add_to(&[("event", &name)], count as f64);
    }
}

impl Api {
    async fn create(&self, mut request: Request) -> Reply {
        self.shared.creates.charge(request.client(), Monotonic::now())?;
        let mut body = self.body(&mut request).await?;
        let host_name = user_name(&Json::parse(&mut body)?, "hostUserName")?.to_owned();
        self.shared.gatekeeper.admit(self.shard, &request).await?;
        let created = self.shard.call(self.shard.any_local(), Create { host_name }).await?;
        let ice = self.ice(&request, created.code, true);
        Ok(reply::json(StatusCode::CREATED, &WithIce { reply: created, ice }))
    }

    async fn public(&self, request: Request) -> Reply {
        self.shared.misses.check(request.client(), Monotonic::now())?;
        let code = self.code(&request)?;
        Ok(reply::ok(&self.counted(&request, self.shard.call(code.partition(), LookUp(code)).await)?))
    }

    async fn join(&self, mut request: Request) -> Reply {
        self.shared.joins.charge(request.client(), Monotonic::now())?;
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let join_code = body.get("joinCode").ok().and_then(JoinCode::parse).ok_or(Error::BadJoinCode)?;
        // No route ever shows the guest's name, so it is checked and not kept.
        user_name(&body, "guestUserName")?;
        let code = self.code(&request)?;
        let joined =
            self.counted(&request, self.shard.call(code.partition(), Join(code, join_code)).await)?;
        Ok(reply::ok(&WithIce { reply: joined, ice: self.ice(&request, code, false) }))
    }

    async fn ice_servers(&self, request: Request) -> Reply {
        let access = self.access(&request)?;
        let is_host =
            self.counted(&request, self.shard.call(access.code.partition(), IsHost(access)).await)?;
        Ok(reply::ok(&self.ice(&request, access.code, is_host).unwrap_or_default()))
    }

    fn ice(&self, request: &Request, code: RoomCode, is_host: bool) -> Option<IceServers> {
        self.shared.ice.as_ref().map(|ice| ice.for_room(request, &code.key(), is_host))
    }

    async fn offer(&self, request: Request) -> Reply {
        let max_bytes = self.shared.rules.settings.max_sdp_bytes;
        self.write(request, |body| Sdp::parse(body, "offer", max_bytes).map(Change::Offer)).await
    }

    async fn answer(&self, request: Request) -> Reply {
        let max_bytes = self.shared.rules.settings.max_sdp_bytes;
        self.write(request, |body| Sdp::parse(body, "answer", max_bytes).map(Change::Answer)).await
    }

    async fn candidate(&self, request: Request) -> Reply {
        let hash = |key: &str| u128::from_le_bytes(blake3::hash(key.as_bytes()).as_bytes().as_chunks().0[0]);
        let (key, max_bytes) =
            (request.header("idempotency-key").map(hash), self.shared.rules.settings.max_candidate_bytes);
        self.write(request, |body| Ok(Change::Candidate(Candidate::parse(body, max_bytes)?, key))).await
    }

    async fn close(&self, request: Request) -> Reply {
        self.apply(&request, Write(self.access(&request)?, Change::Close)).await
    }

    async fn snapshot(&self, mut request: Request) -> Reply {
        let (access, since) = (self.access(&request)?, request.query::<i64>("sinceVersion")?);
        let known = KnownVersions::parse(request.header("if-none-match"));
        let is_cached = |room: &Rendered| known.includes(room.version);
        let is_news =
            |room: &Rendered| !is_cached(room) && since.is_none_or(|since| room.version as i64 > since);
        let topic = (access.code.partition(), &access.code.key()[..]);
        let room = self.shard.long_poll(topic, request.wait()?, ReadSnapshot(access), is_news).await;
        let room = self.counted(&request, room)?;
        let mut response = match is_cached(&room) {
            true => reply::empty(StatusCode::NOT_MODIFIED),
            false => reply::content(StatusCode::OK, reply::JSON, room.body),
        };
        response.headers.add("etag", etag(room.version, &mut [0; _]));
        Ok(response)
    }

    async fn candidates(&self, mut request: Request) -> Reply {
        let read = ReadCandidates { access: self.access(&request)?, since: request.query("since")? };
        let topic = (read.access.code.partition(), &read.access.code.key()[..]);
        let found = self
            .shard
            .long_poll(topic, request.wait()?, read, |found| found.closed || !found.items.is_empty());
        Ok(reply::ok(&self.counted(&request, found.await)?))
    }

    async fn write(
        &self,
        mut request: Request,
        parse: impl FnOnce(&Json<'_>) -> Result<Change, Error>,
    ) -> Reply {
        let access = self.access(&request)?;
        let change = parse(&Json::parse(&mut self.body(&mut request).await?)?)?;
        self.apply(&request, Write(access, change)).await
    }

    async fn apply(&self, request: &Request, write: Write) -> Reply {
        self.counted(request, self.shard.call(write.0.code.partition(), write).await)?;
        Ok(reply::empty(StatusCode::NO_CONTENT))
    }

    async fn body(&self, request: &mut Request) -> Result<Vec<u8>, Error> {
        Ok(request.body(self.shared.rules.settings.max_body_bytes).await?)
    }

    fn code(&self, request: &Request) -> Result<RoomCode, Error> {
        self.counted(request, RoomCode::parse(&request.parameter()).ok_or(Error::NotFound))
    }

    fn access(&self, request: &Request) -> Result<Access, Error> {
        let token = request.header("x-access-token").ok_or(Error::Forbidden)?;
        Ok(Access { code: self.code(request)?, token: Token::parse(token) })
    }

    /// Counts a lookup that missed. Past the limit, a wrong token is refused in the same words, or
    /// it would still show which rooms exist. A right token is never refused.
    fn counted<T>(&self, request: &Request, outcome: Result<T, Error>) -> Result<T, Error> {
        match outcome {
            Err(Error::NotFound) => self.shared.misses.charge(request.client(), Monotonic::now())?,
            Err(Error::Forbidden) => self.shared.misses.check(request.client(), Monotonic::now())?,
            _ => {}
        }
        outcome
    }
}
