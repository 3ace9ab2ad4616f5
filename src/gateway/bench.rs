//! A benchmark of the gateway's hot transition.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed benchmark")]

use std::sync::Arc;

use storage::Payload;

use super::Settings;
use super::state::{Create, Rules, Send, Tables};
use crate::api::Limits;
use crate::shard::rig::Rig;
use crate::workload::Workload;

fn with_conversation() -> Rig<Tables> {
    let rules = Arc::new(Rules::new(&Settings::default(), None, &mut Limits::new(true)));
    let mut rig = Rig::new(move || Tables::new(rules.clone()));
    rig.call(
        rig.place(b"c"),
        Create { conv_id: "c".into(), owner: "owner".into(), members: Vec::new(), is_direct: false },
    )
    .unwrap();
    rig
}

pub(crate) fn workloads() -> Vec<Workload> {
    vec![Workload::new("gateway/send", with_conversation, |rig, number| {
        let (id_hash, payload) = (u128::from(number).to_le_bytes(), Payload::Inline(vec![0; 400].into()));
        let send = Send { conv_id: "c".into(), user: "owner".into(), id_hash, staged: None, payload };
        rig.call(rig.place(b"c"), send).unwrap()
    })]
}
