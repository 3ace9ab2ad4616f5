//! PeerJS's two HTTP routes, and the request that opens its socket.

use std::cell::Cell;

use hyper::StatusCode;

use super::state::Identity;
use super::wire::{self, MAX_ID_BYTES};
use super::{PeerJs, socket};
use crate::api::{ErrorKind, Refusal, Request, Response, Router, reply};
use crate::shard::Shard;
use crate::tokens::jwt::Rejection;

pub(super) struct Api {
    pub(super) shared: &'static PeerJs,
    pub(super) shard: &'static Shard,
    pub(super) messages: Cell<usize>,
}

/// Why a socket is sent `ERROR` and closed.
#[derive(Debug, thiserror::Error)]
enum Denied {
    #[error("The URL must have an id, a token and a key")]
    Incomplete,
    #[error("An id may have at most {MAX_ID_BYTES} bytes")]
    LongId,
    #[error("The key is not this server's")]
    WrongKey,
    #[error("The token was not accepted: {0}")]
    Token(Rejection),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

pub(super) fn mount(shared: &'static PeerJs, shard: &'static Shard, router: &mut Router) {
    let api: &'static Api = Box::leak(Box::new(Api { shared, shard, messages: Cell::default() }));
    shard.add_reporter(|report| {
        report
            .counter("peerjs_messages_total", "Messages that peers have sent each other")
            .add(api.messages.get());
    });
    let [socket, id, peers] = shared.settings.paths();
    router
        .routes(api, &[])
        .get(socket, |api, request| api.connect(request))
        .get(id, |_, _| new_id())
        .get(peers, |_, _| refuse_discovery());
}

async fn new_id() -> Result<Response, Refusal> {
    let id = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
    Ok(reply::content(StatusCode::OK, "text/plain; charset=utf-8", id.to_string()))
}

async fn refuse_discovery() -> Result<Response, Refusal> {
    let kind = ErrorKind::new(StatusCode::UNAUTHORIZED, "unauthorized");
    Ok(reply::coded_error(&kind, &"This server does not list its peers"))
}

impl Api {
    /// A browser cannot see why an upgrade was refused, so the socket is accepted first and then told.
    async fn connect(&'static self, request: Request) -> Result<Response, Refusal> {
        let (acceptor, client) = (&self.shared.acceptor, request.client());
        match self.identify(&request).await {
            Ok(peer) => acceptor.upgrade(&request, move |socket| socket::serve(self, socket, peer, client)),
            Err(denied) => acceptor.upgrade(&request, async move |socket| {
                socket.outlet().send("", None, &wire::error(&denied));
            }),
        }
    }

    async fn identify(&self, request: &Request) -> Result<Identity, Denied> {
        self.shared.acceptor.charge(request)?;
        let given =
            |name| request.query::<String>(name)?.filter(|text| !text.is_empty()).ok_or(Denied::Incomplete);
        let (id, token, key) = (given("id")?, given("token")?, given("key")?);
        if key != self.shared.settings.key {
            return Err(Denied::WrongKey);
        }
        if id.len() > MAX_ID_BYTES {
            return Err(Denied::LongId);
        }
        if let Some(issuer) = self.shared.issuer {
            issuer.verify(&token, self.shard).await.map_err(Denied::Token)?;
        }
        let token = blake3::hash(token.as_bytes()).as_bytes().as_chunks().0[0];
        Ok(Identity { id: id.into(), token, socket: rand::random() })
    }
}
