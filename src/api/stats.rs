//! What one core has counted of one route.

use std::cell::RefCell;
use std::time::Duration;

use hyper::StatusCode;

use crate::metrics::{Histogram, Report};

const REQUESTS: &str = "http_requests_total";

#[derive(Default)]
pub(super) struct RouteStats(RefCell<Counts>);

#[derive(Default)]
struct Counts {
    by_status: Vec<(StatusCode, u64, Histogram)>,
    received: u64,
    sent: u64,
    long_polls: Option<Histogram>,
}

impl RouteStats {
    pub(super) fn record(&self, status: StatusCode, time: Duration, received: u64, sent: u64) {
        let counts = &mut *self.0.borrow_mut();
        let at = counts.by_status.iter().position(|(seen, ..)| *seen == status).unwrap_or_else(|| {
            counts.by_status.push((status, 0, Histogram::default()));
            counts.by_status.len() - 1
        });
        let (_, count, times) = &mut counts.by_status[at];
        *count += 1;
        times.record(time);
        counts.received += received;
        counts.sent += sent;
    }

    /// For a request that has been recorded, and that asked to be held.
    pub(super) fn record_long_poll(&self, time: Duration) {
        self.0.borrow_mut().long_polls.get_or_insert_default().record(time);
    }

    pub(super) fn report(&self, route: &str, report: &mut Report) {
        let Counts { by_status, received, sent, long_polls } = &*self.0.borrow();
        for (status, count, times) in by_status {
            let labels = [("route", &route as _), ("status", &status.as_str() as _)];
            report.counter(REQUESTS, "Requests answered").add_to(&labels, *count as f64);
            report
                .histogram(
                    "http_request_duration_seconds",
                    "From a request's head to its reply, long polls included",
                )
                .observe(&labels, times);
        }
        let labels = [("route", &route as _)];
        if let Some(times) = long_polls {
            report
                .histogram(
                    "http_long_poll_duration_seconds",
                    "The part of http_request_duration_seconds that is long polls",
                )
                .observe(&labels, times);
        }
        report
            .counter("http_request_bytes_total", "Declared lengths of the bodies of requests that succeeded")
            .add_to(&labels, *received as f64);
        report
            .counter("http_response_bytes_total", "Bodies of replies, apart from streams")
            .add_to(&labels, *sent as f64);
    }
}

/// How many requests in `report` had a route and a status that are `wanted`.
pub(crate) fn requests(report: &Report, wanted: impl Fn(&str, u16) -> bool) -> usize {
    report.total(REQUESTS, |labels| labels[1].1.parse().is_ok_and(|status| wanted(&labels[0].1, status)))
}
