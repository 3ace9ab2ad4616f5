//! A request, as a route sees it.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::Range;
use std::rc::Rc;
use std::str::FromStr;
use std::time::Duration;

use hyper::header::{AUTHORIZATION, AsHeaderName};
use net::{BodyError, EventStream, Peer, Response, WebSocket};

use bytes::Bytes;
use hyper::StatusCode;
use serde::Serialize;
use storage::Bulk;

use super::{Client, Edge, Envelope, Refusal, json, reply};
use crate::shard::{LARGE_BYTES, Shard, Share, Stash};

const MAX_PAGE: usize = 1000;

pub(crate) struct Request {
    pub(super) http: net::Request,
    pub(super) peer: Rc<Peer>,
    pub(super) edge: &'static Edge,
    /// Where the route's parameter is in the path.
    pub(super) parameter: Range<usize>,
    pub(super) upload: Option<Share>,
}

impl Request {
    /// The route's one path parameter, percent-decoded.
    pub(crate) fn parameter(&self) -> Cow<'_, str> {
        percent_encoding::percent_decode_str(&self.http.uri().path()[self.parameter.clone()])
            .decode_utf8_lossy()
    }

    /// The method, and the path with its query, as they were sent.
    pub(crate) fn line(&self) -> (&str, &str) {
        (self.http.method().as_str(), self.http.uri().path_and_query().map_or("/", |target| target.as_str()))
    }

    /// A header's value, unless it is absent, empty or not text.
    pub(crate) fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.http.headers().get(name)?.to_str().ok().filter(|value| !value.is_empty())
    }

    /// What follows `scheme` in the `Authorization` header.
    pub(crate) fn credentials(&self, scheme: &str) -> Option<&str> {
        let (given, credentials) = self.header(AUTHORIZATION)?.split_once(' ')?;
        given.eq_ignore_ascii_case(scheme).then(|| credentials.trim_start())
    }

    pub(crate) fn bearer(&self) -> Option<&str> {
        self.credentials("Bearer")
    }

    /// Whether the request bears `admin.token`.
    pub(crate) fn is_admin(&self) -> bool {
        self.edge.admin_token.as_ref().zip(self.bearer()).is_some_and(|(token, given)| token.matches(given))
    }

    /// A query parameter, decoded, if it is there.
    pub(crate) fn query<T: FromStr>(&self, name: &'static str) -> Result<Option<T>, Refusal> {
        let Some(query) = self.http.uri().query() else { return Ok(None) };
        let value = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name);
        value.map(|(_, value)| value.parse().map_err(|_| Refusal::Query(name))).transpose()
    }

    /// How many items a page may have, by `?limit=`.
    pub(crate) fn page_limit(&self, default: usize) -> Result<usize, Refusal> {
        Ok(self.query("limit")?.map_or(default, std::num::NonZeroUsize::get).min(MAX_PAGE))
    }

    /// How long the client is willing to be held, by `?wait=SECONDS`. If that is any time at all,
    /// the route is from now on dropped when the client leaves.
    pub(crate) fn wait(&self) -> Result<Duration, Refusal> {
        let Some(secs) = self.query::<f64>("wait")? else { return Ok(Duration::ZERO) };
        let wait = Duration::try_from_secs_f64(secs.clamp(f64::MIN, self.edge.max_wait.as_secs_f64()));
        if secs > 0.0 {
            self.peer.hold();
        }
        wait.map_err(|_| Refusal::Query("wait"))
    }

    /// The whole body, which may be at most `limit` bytes long. One that may be large first waits
    /// its turn, and keeps its place until the request is dropped.
    pub(crate) async fn body(&mut self, limit: usize) -> Result<Vec<u8>, Refusal> {
        let (edge, mut whole, length) = (self.edge, Vec::new(), self.http.body().length());
        // A chunked body is taken for a small one until it proves not to be.
        let (client, mut held) = (self.client(), None);
        let may_hold =
            |bytes| held.get_or_insert_with(|| edge.buffered.of(client).insist(0)).resize(bytes).is_ok();
        let read =
            self.http.body_mut().read(&mut whole, limit.min(LARGE_BYTES), edge.body_timeout, may_hold).await;
        let size = length.map_or(limit, |declared| declared as usize);
        if read != Err(BodyError::TooLarge) || !(LARGE_BYTES + 1..=limit).contains(&size) {
            return Ok(read.map(|()| whole)?);
        }
        let rest = async {
            self.upload = Some(edge.large.wait(client, size).await?);
            Ok(self.http.body_mut().read(&mut whole, limit, edge.body_timeout, |_| true).await?)
        };
        Box::pin(rest).await.map(|()| whole)
    }

    /// A reply that `build` makes from bulk data, in which `None` is a piece that has been deleted.
    ///
    /// A large one waits its turn, is made on a worker, and keeps its place until it has been sent.
    pub(crate) async fn reply_with<T: Serialize, E: Envelope + Send>(
        &self,
        shard: &'static Shard,
        pieces: Vec<Bulk>,
        build: impl FnOnce(Vec<Option<Bytes>>) -> Result<T, E> + Send + 'static,
    ) -> Result<Response, E> {
        struct Counted(Vec<u8>, #[expect(dead_code, reason = "it is held to be dropped")] Option<Share>);
        impl AsRef<[u8]> for Counted {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        let size: usize = pieces.iter().map(|piece| piece.size()).sum();
        let make = async {
            let place = if size > LARGE_BYTES {
                Some(self.edge.large.wait(self.client(), size).await?)
            } else {
                None
            };
            let read = shard.read_all(pieces).await.into_iter().collect::<Result<_, _>>()?;
            let render = move |_: Stash<'_>| {
                let mut body = Vec::with_capacity(size + size / 2 + 1024);
                json::render_into(&mut body, &build(read)?);
                Ok(reply::content(StatusCode::OK, reply::JSON, Bytes::from_owner(Counted(body, place))))
            };
            shard.sized(size, render).await
        };
        make.await.map_err(Refusal::from)?
    }

    /// The reply that accepts a WebSocket, if that is what is asked for. `serve` is given a share
    /// of the budget for messages that have come in part.
    pub(crate) fn upgrade<F: Future<Output = ()> + 'static>(
        &self,
        max_bytes: usize,
        heartbeat: Duration,
        serve: impl FnOnce(WebSocket, Share) -> F + 'static,
    ) -> Option<Response> {
        let buffered = self.edge.buffered.of(self.client()).insist(0);
        WebSocket::accept(&self.http, &self.peer, max_bytes, heartbeat, |socket| serve(socket, buffered))
    }

    /// The reply that starts a stream of events.
    pub(crate) fn stream<F: Future<Output = ()> + 'static>(
        &self,
        keepalive: Duration,
        serve: impl FnOnce(EventStream) -> F + 'static,
    ) -> Response {
        EventStream::accept(&self.http, &self.peer, keepalive, serve)
    }

    /// The client's address, as far as trusted proxies tell it.
    pub(crate) fn source(&self) -> IpAddr {
        self.edge.proxies.source(self.peer.ip(), self.http.headers())
    }

    pub(crate) fn client(&self) -> Client {
        self.source().into()
    }

    /// The server's origin, as this client can reach it.
    pub(crate) fn own_origin(&self) -> String {
        let forwarded = self.header("x-forwarded-proto").filter(|_| self.edge.proxies.trusts(self.peer.ip()));
        let secure = forwarded.map_or(self.peer.is_secure(), |scheme| scheme == "https");
        self.edge.origins.own(self.http.headers(), secure)
    }
}
