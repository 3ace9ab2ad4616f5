//! The relay's figures for Prometheus, on an address of their own.

use std::net::TcpListener;
use std::rc::Rc;
use std::time::Duration;

use hyper::StatusCode;
use net::{Drain, Request, Response, Timeouts};

use super::state::{Dropped, Traffic};
use super::transport::Shared;
use crate::api::reply;
use crate::leases::datagram::{Refusal, Reply};
use crate::metrics::{self, Report};

const MAX_CONNECTIONS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(10);

/// What has happened on one core since the start.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) traffic: Traffic,
    pub(super) dropped: [u64; Dropped::LABELS.len()],
    pub(super) accepted: u64,
    pub(super) refused: [u64; Refusal::ALL.len()],
}

impl Counts {
    pub(super) fn count(&mut self, reply: Reply) {
        let refusal = Refusal::ALL.iter().position(|(refusal, _)| reply == Reply::Refused(*refusal));
        *refusal.map_or(&mut self.accepted, |at| &mut self.refused[at]) += 1;
    }

    fn report(&self, report: &mut Report) {
        for (name, help, count) in [
            ("relay_forwarded_packets_total", "Datagrams forwarded", self.traffic.packets),
            ("relay_forwarded_bytes_total", "Their bytes", self.traffic.bytes),
            (
                "relay_over_soft_limit_bytes_total",
                "Those of them that were over a soft limit",
                self.traffic.bytes_over_soft_limit,
            ),
            ("relay_accepted_total", "Leases accepted", self.accepted),
        ] {
            report.counter(name, help).add(count as usize);
        }
        let refused = report.counter("relay_refused_total", "Refusals sent");
        for ((_, reason), count) in Refusal::ALL.iter().zip(self.refused) {
            refused.add_to(&[("reason", reason)], count as f64);
        }
        let dropped = report.counter("relay_dropped_packets_total", "Datagrams dropped");
        for (reason, count) in Dropped::LABELS.iter().zip(self.dropped) {
            dropped.add_to(&[("reason", reason)], count as f64);
        }
    }
}

struct Endpoint(&'static Shared);

impl net::Handler for Endpoint {
    async fn handle(&self, request: Request) -> Response {
        if request.path() != "/metrics" {
            return reply::empty(StatusCode::NOT_FOUND);
        }
        let (mut report, sessions) = (Report::default(), &self.0.rules.sessions);
        report.gauge("relay_sessions", "Open sessions").add(sessions.used());
        report.gauge("relay_sessions_max", "The cap on sessions").add(sessions.limit());
        self.0.counts.iter().for_each(|counts| counts.lock().report(&mut report));
        report.add_process();
        reply::content(StatusCode::OK, metrics::CONTENT_TYPE, report.to_string())
    }
}

pub(super) async fn serve(shared: &'static Shared, listener: TcpListener) {
    let (drain, timeouts) =
        (Rc::new(Drain::default()), Timeouts { head: TIMEOUT, idle: TIMEOUT, send: TIMEOUT });
    let open = drain.clone();
    let admit = move |_| (open.connections() < MAX_CONNECTIONS).then_some((Endpoint(shared), timeouts));
    net::serve(listener, None, drain, admit).await.expect("a bound socket can be listened on");
}
