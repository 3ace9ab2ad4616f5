//! What operators, load balancers and Prometheus ask of the server.

use hyper::StatusCode;

use crate::api::{Refusal, Request, Response, Router, reply};
use crate::metrics::{self, Report};
use crate::shard::Shard;

const TEXT: &str = "text/plain; charset=utf-8";

pub(crate) const OPENAPI: &str = include_str!("openapi.json");

struct Api {
    shard: &'static Shard,
    /// Adds the figures that belong to no one core.
    complete: Box<dyn Fn(&mut Report)>,
}

pub(crate) fn mount(shard: &'static Shard, router: &mut Router, complete: impl Fn(&mut Report) + 'static) {
    router
        .routes(Api { shard, complete: Box::new(complete) }, &[])
        .even_when_full()
        .get("/healthz", Api::health)
        .get("/readyz", Api::readiness)
        .get("/metrics", Api::metrics);
}

impl Api {
    async fn health(&self, _: Request) -> Result<Response, Refusal> {
        Ok(reply::content(StatusCode::OK, TEXT, "ok"))
    }

    /// Nothing is served before recovery is complete, so there is no answer for that.
    async fn readiness(&self, _: Request) -> Result<Response, Refusal> {
        let unready = |why| reply::content(StatusCode::SERVICE_UNAVAILABLE, TEXT, why);
        Ok(match () {
            _ if self.shard.is_draining() => unready("draining"),
            _ if self.shard.is_cut_off() => unready("out of touch with NATS"),
            _ => reply::content(StatusCode::OK, TEXT, "ready"),
        })
    }

    async fn metrics(&self, request: Request) -> Result<Response, Refusal> {
        if !request.is_admin() {
            return Err(Refusal::NotAdmin);
        }
        let mut report = self.shard.collect_metrics().await;
        (self.complete)(&mut report);
        report.add_process();
        Ok(reply::content(StatusCode::OK, metrics::CONTENT_TYPE, report.to_string()))
    }
}
