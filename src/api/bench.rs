//! Benchmarks of parsing JSON.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed benchmark")]

use super::Json;
use crate::workload::Workload;

pub(crate) fn workloads() -> Vec<Workload> {
    let parsing = |(name, lines)| {
        let sdp = r"a=rtpmap:111 opus/48000/2 minptime=10;x\r\n".repeat(lines);
        let body = move || format!(r#"{{"type":"offer","sdp":"{sdp}"}}"#).into_bytes();
        Workload::new(name, body, |body, _| {
            Json::parse(&mut body.clone()).unwrap().get::<&str>("sdp").unwrap().len()
        })
    };
    [("json/200 B", 4), ("json/2 KB", 48)].map(parsing).into()
}
