//! The roster of format 1, which is only read. These types are a released format.

use std::collections::BTreeMap;

use rkyv::{Archive, Deserialize, Serialize};

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Roster {
    pub(super) members: BTreeMap<u64, Member>,
    pub(super) assignments: Vec<Assignment>,
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Member {
    pub(super) beats: u64,
    pub(super) lease_ms: u64,
    pub(super) data_dir_id: u64,
    pub(super) build: String,
    pub(super) has_tables: bool,
    pub(super) is_leaving: bool,
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Assignment {
    pub(super) node: Option<u64>,
    pub(super) term: u64,
    pub(super) is_serving: bool,
    pub(super) has_served: bool,
}
