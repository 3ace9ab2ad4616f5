//! Benchmarks of signaling's hot transitions.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed benchmark")]

use std::sync::Arc;
use std::time::Duration;

use super::Settings;
use super::state::{Access, Change, Create, Join, ReadSnapshot, Rooms, Rules, Write};
use super::wire::Sdp;
use crate::api::{Json, Limits};
use crate::shard::Partition;
use crate::shard::rig::Rig;
use crate::workload::Workload;

const HERE: Partition = Partition(9);

/// A room that has been joined, and its host's access.
fn joined() -> (Rig<Rooms>, Access) {
    let rules = Arc::new(Rules::new(&Settings::default(), &mut Limits::new(true)));
    let mut rig = Rig::new(move || Rooms::new(rules.clone()));
    let room = rig.call(HERE, Create { host_name: "Alice".into() }).unwrap();
    rig.call(HERE, Join(room.code, room.join_code)).unwrap();
    (rig, Access { code: room.code, token: Some(room.owner_token) })
}

pub(crate) fn workloads() -> Vec<Workload> {
    let offer =
        format!(r#"{{"type":"offer","sdp":"{}"}}"#, "a=rtpmap:111 opus/48000/2 minptime=10;x=y".repeat(50));
    vec![
        Workload::new("signaling/poll", joined, |(rig, host), _| {
            rig.call(HERE, ReadSnapshot(*host)).unwrap()
        }),
        Workload::new("signaling/offer and poll", joined, move |(rig, host), _| {
            let sdp = Sdp::parse(&Json::parse(&mut offer.clone().into_bytes()).unwrap(), "offer", usize::MAX)
                .unwrap();
            rig.call(HERE, Write(*host, Change::Offer(sdp))).unwrap();
            // The room's own rate limit stays on.
            rig.now = rig.now + Duration::from_secs(3);
            rig.call(HERE, ReadSnapshot(*host)).unwrap()
        }),
    ]
}
