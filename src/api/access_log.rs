//! One log line for each request, when `log.access` is on. It has no secret, body or raw address.

use std::time::Duration;

use net::Response;

use super::Request;

/// A line whose request has not been answered yet.
pub(super) struct Entry {
    event: &'static str,
    code: Option<String>,
    ip_hash: String,
}

impl Entry {
    pub(super) fn begin(request: &Request, event: &'static str, pattern: &str) -> Option<Box<Self>> {
        let hash = blake3::keyed_hash(request.edge.access_log.as_ref()?, &request.client().0);
        // Only a room code is logged. Other protocols' ids let their holder read.
        let code = pattern.contains("{code}").then(|| request.parameter().into_owned());
        let code =
            code.filter(|code| code.len() <= 8 && code.bytes().all(|byte| byte.is_ascii_alphanumeric()));
        Some(Box::new(Self { event, code, ip_hash: hex::encode(&hash.as_bytes()[..8]) }))
    }

    pub(super) fn finish(&self, response: &Response, time: Duration) {
        tracing::info!(
            target: "access",
            event = self.event,
            code = self.code,
            ipHash = self.ip_hash,
            status = response.status.as_u16(),
            bytes = response.body.length().unwrap_or(0),
            latencyMs = time.as_micros() as f64 / 1000.0,
        );
    }
}
