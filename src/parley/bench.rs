//! Benchmarks of the parts of a Parley post: canonical JSON, the signature and the turn.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed benchmark")]

use std::sync::Arc;

use ed25519_dalek::{Signer, SigningKey};
use uuid::Uuid;

use super::Settings;
use super::canonical::{self, Claim, Payload};
use super::state::{Create, ParleyState, Post, Rules};
use super::wire::AgentKey;
use crate::api::Limits;
use crate::shard::Partition;
use crate::shard::rig::Rig;
use crate::workload::Workload;

const AGENT: AgentKey = AgentKey([1; 32]);

fn with_room() -> (Rig<ParleyState>, Uuid) {
    let rules = Arc::new(Rules::new(&Settings::default(), &mut Limits::new(true)));
    let mut rig = Rig::new(move || ParleyState::new(rules.clone()));
    let claim = Claim { at: rig.now, signature: Some([0; 64]) };
    let create = Create {
        creator: AGENT,
        topic: "t".into(),
        invitees: Vec::new(),
        max_turns: 1000,
        ttl_hours: 1,
        claim,
        hash: [0; 32],
    };
    let room_id = rig.call(rig.place(&AGENT.0), create).unwrap().room_summary.room_id;
    (rig, room_id)
}

pub(crate) fn workloads() -> Vec<Workload> {
    let (key, body) = (SigningKey::from_bytes(&[1; 32]), || "word ".repeat(50));
    let author_pubkey = AgentKey(key.verifying_key().to_bytes());
    let canonical = move |body: &str| {
        Payload::Post { room_id: Uuid::nil(), author_pubkey, turn_n: 1, body }
            .bytes("2026-01-01T00:00:00+00:00")
    };
    let signature = hex::encode(key.sign(&canonical(&body())).to_bytes());
    vec![
        Workload::new("parley/canonical JSON", body, move |body, _| canonical(body)),
        Workload::new(
            "parley/verify",
            move || canonical(&body()),
            move |signed, _| canonical::verify(author_pubkey, signed, &signature).unwrap(),
        ),
        Workload::new("parley/post", with_room, |(rig, room_id), number| {
            let (claim, content) =
                (Claim { at: rig.now, signature: Some([0; 64]) }, storage::Payload::Inline("x".into()));
            let post = Post { room_id: *room_id, author: AGENT, turn_n: number as i64 + 1, claim, content };
            rig.call(Partition::of(*room_id), post).unwrap()
        }),
    ]
}
