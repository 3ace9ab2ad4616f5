//! The request that opens y-webrtc's socket.

use std::cell::Cell;

use hyper::StatusCode;

use super::{YWebrtc, socket};
use crate::api::gatekeeper::Denied;
use crate::api::{Refusal, Request, Response, Router, reply};
use crate::shard::{Shard, Unavailable};

pub(super) struct Api {
    pub(super) shared: &'static YWebrtc,
    pub(super) shard: &'static Shard,
    pub(super) messages: Cell<usize>,
    pub(super) refused_subscriptions: Cell<usize>,
}

pub(super) fn mount(shared: &'static YWebrtc, shard: &'static Shard, router: &mut Router) {
    let (messages, refused_subscriptions) = Default::default();
    let api: &'static Api = Box::leak(Box::new(Api { shared, shard, messages, refused_subscriptions }));
    shard.add_reporter(|report| {
        report.counter("y_webrtc_messages_total", "Messages published").add(api.messages.get());
        report
            .counter(
                "y_webrtc_refused_subscriptions_total",
                "Subscriptions that were ignored because of a cap",
            )
            .add(api.refused_subscriptions.get());
    });
    router.routes(api, &[]).get("/y-webrtc", |api, request| api.connect(request));
    #[cfg(feature = "next-release")]
    router.routes(shard, &[]).get("/next-release", |shard, _| super::next_release::route(shard));
}

impl Api {
    /// Every refusal comes before the upgrade, since after one the client reconnects with no delay.
    async fn connect(&'static self, request: Request) -> Result<Response, Denied> {
        if request.header("upgrade").is_none() {
            return Ok(reply::content(StatusCode::OK, "text/plain; charset=utf-8", "okay"));
        }
        let YWebrtc { acceptor, issuer, subscriptions, .. } = self.shared;
        acceptor.charge(&request)?;
        match () {
            _ if self.shard.is_draining() => Err(Refusal::from(Unavailable::Stopping))?,
            _ if self.shard.is_cut_off() => Err(Refusal::from(Unavailable::Unreachable))?,
            _ => {}
        }
        if let Some(issuer) = issuer {
            let token: String = request.query("token")?.ok_or(Denied::NoQueryToken)?;
            issuer.verify(&token, self.shard).await.map_err(Denied::Token)?;
        }
        let share = subscriptions.share(request.client());
        Ok(acceptor.upgrade(&request, move |socket| socket::serve(self, socket, share))?)
    }
}
