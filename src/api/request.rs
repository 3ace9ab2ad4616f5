//! A request, as a route sees it.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use hyper::http::uri::Authority;
use net::{Response, WebSocket};

use bytes::Bytes;
use hyper::StatusCode;
use serde::Serialize;
use storage::Bulk;

use super::{AddressShare, Client, CoreAdmission, Edge, Envelope, Refusal, json, reply};
use crate::shard::{LARGE_BYTES, PayloadStore, Shard, Wait};

const MAX_PAGE: usize = 1000;
/// This much of a large body must arrive before room is set aside for the rest.
const LARGE_BODY_START: usize = 64 * 1024;

pub(crate) struct Request {
    pub(super) http: net::Request,
    pub(super) edge: &'static Edge,
    pub(super) core: &'static CoreAdmission,
    /// Where the route's parameter is in the path.
    pub(super) parameter: Range<usize>,
    /// A large body's share of the budget.
    pub(super) upload: Option<AddressShare>,
    /// The client's address, once the request is held and its headers are forgotten.
    pub(super) held_source: Option<IpAddr>,
}

impl Request {
    /// The route's one path parameter, percent-decoded.
    pub(crate) fn parameter(&self) -> Cow<'_, str> {
        match &self.http.path()[self.parameter.clone()] {
            text if text.contains('%') => percent_encoding::percent_decode_str(text).decode_utf8_lossy(),
            text => text.into(),
        }
    }

    /// The method, and the path with its query, as they were sent.
    pub(crate) fn line(&self) -> (&str, &str) {
        (self.http.method().as_str(), self.http.target())
    }

    /// A header's value, unless it is absent, empty or not text.
    #[inline]
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.http.header(name).filter(|value| !value.is_empty())
    }

    /// What follows `scheme` in the `Authorization` header.
    pub(crate) fn credentials(&self, scheme: &str) -> Option<&str> {
        let (given, credentials) = self.header("authorization")?.split_once(' ')?;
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
        let Some(query) = self.http.query() else { return Ok(None) };
        let value = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name);
        value.map(|(_, value)| value.parse().map_err(|_| Refusal::Query(name))).transpose()
    }

    /// Whether the client has asked to be held.
    pub(super) fn is_long_poll(&self) -> bool {
        self.http
            .query()
            .is_some_and(|query| query.split('&').any(|pair| pair.starts_with("wait=") && pair != "wait=0"))
    }

    /// How many items a page may have, by `?limit=`.
    pub(crate) fn page_limit(&self, default: usize) -> Result<usize, Refusal> {
        Ok(self.query("limit")?.map_or(default, std::num::NonZeroUsize::get).min(MAX_PAGE))
    }

    /// How long the client is willing to be held, by `?wait=SECONDS`. If that is any time at all,
    /// the route is from now on dropped when the client leaves, and can no longer read the path or the headers.
    pub(crate) fn wait(&mut self) -> Result<Option<Wait>, Refusal> {
        let Some(secs) = self.query::<f64>("wait")?.filter(|secs| *secs != 0.0) else { return Ok(None) };
        let duration = Duration::try_from_secs_f64(secs.clamp(f64::MIN, self.edge.max_wait.as_secs_f64()));
        let (duration, source) = (duration.map_err(|_| Refusal::Query("wait"))?, self.source());
        let place = self.core.long_poll(&self.edge.admission, source);
        (self.held_source, self.parameter) = (Some(source), 0..0);
        self.http.hold();
        Ok(Some(Wait { duration, place }))
    }

    /// The whole body, which may be at most `limit` bytes long. It is charged as it arrives. One that proves
    /// large then waits for room for all of it, and keeps that until the request is dropped.
    pub(crate) async fn body(&mut self, limit: usize) -> Result<Vec<u8>, Refusal> {
        let (edge, client, mut whole) = (self.edge, self.client(), Vec::new());
        // A chunked body is taken for a small one until it proves not to be.
        let (size, start) = match self.http.body_length() {
            Some(length) if length > limit as u64 => return Err(Refusal::BodyTooLarge),
            Some(length) if length > LARGE_BYTES as u64 => (length as usize, LARGE_BODY_START),
            _ => (limit, limit.min(LARGE_BYTES) + 1),
        };
        let mut held = None;
        let mut hold = |bytes| held.get_or_insert_with(|| edge.buffered.share(client)).resize(bytes);
        self.http.read_start(&mut whole, start, edge.body_timeout, |bytes| hold(bytes).is_ok()).await?;
        if let Some(cause) = super::unreadable::cause(&whole, &self.http).filter(|_| whole.len() <= limit) {
            return Err(Refusal::Unreadable(cause));
        }
        match whole.len() {
            length if length < start => return Ok(whole),
            length if length > limit => return Err(Refusal::BodyTooLarge),
            _ => hold(whole.capacity())?,
        }
        let rest = async {
            let upload = self.upload.insert(edge.large.wait(client, size).await?);
            drop(held);
            Ok(self.http.read_body(&mut whole, limit, edge.body_timeout, |_| upload.keep().is_ok()).await?)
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
        struct Counted(
            Vec<u8>,
            #[expect(dead_code, reason = "it is held to be dropped")] Option<AddressShare>,
        );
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
            let render = move |_: &dyn PayloadStore| {
                let mut body = Vec::with_capacity(size + size / 2 + 1024);
                json::render_into(&mut body, &build(read)?);
                Ok::<_, E>(Bytes::from_owner(Counted(body, place)))
            };
            shard.sized(size, render).await
        };
        Ok(reply::content(StatusCode::OK, reply::JSON, make.await.map_err(Refusal::from)??))
    }

    /// The reply that accepts a WebSocket. `serve` is given a share
    /// of the budget for messages that have come in part.
    pub(crate) fn upgrade<F: Future<Output = ()> + 'static>(
        &self,
        max_bytes: usize,
        heartbeat: Duration,
        serve: impl FnOnce(WebSocket, AddressShare) -> F + 'static,
    ) -> Result<Response, Refusal> {
        let buffered = self.edge.buffered.share(self.client());
        Ok(WebSocket::accept(&self.http, max_bytes, heartbeat, |socket| serve(socket, buffered))?)
    }

    /// The client's address, as far as trusted proxies tell it.
    pub(crate) fn source(&self) -> IpAddr {
        self.held_source.unwrap_or_else(|| self.edge.proxies.source_of(&self.http))
    }

    pub(crate) fn client(&self) -> Client {
        self.source().into()
    }

    /// The host and port at which this client reaches the listener, and whether that has TLS.
    /// `None` if there is an HTTP proxy in between.
    pub(crate) fn direct_address(&self) -> Option<(String, bool)> {
        let (origin, is_tls) = (self.own_url(), self.http.is_secure());
        let is_forwarded = ["forwarded", "x-forwarded-for", "x-forwarded-proto"]
            .iter()
            .any(|name| self.header(name).is_some());
        (!is_forwarded && !self.edge.proxies.trusts(self.http.ip())).then_some(())?;
        let address: Authority =
            origin.strip_prefix(if is_tls { "https://" } else { "http://" })?.parse().ok()?;
        let port = address.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
        Some((format!("{}:{port}", address.host()), is_tls))
    }

    /// The server's URL, as this client can reach it.
    pub(crate) fn own_url(&self) -> String {
        let forwarded = self.header("x-forwarded-proto").filter(|_| self.edge.proxies.trusts(self.http.ip()));
        let secure = forwarded.map_or(self.http.is_secure(), |scheme| scheme == "https");
        self.edge.origins.own(&self.http, secure)
    }
}
