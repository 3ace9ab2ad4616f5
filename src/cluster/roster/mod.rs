//! Who is in the cluster, and who has which partition.
//!
//! The roster is one value in the key-value bucket. Each node rewrites it about twice a second by
//! compare-and-set, and that is its lease on all of its partitions. No clocks are compared: a node
//! counts its lease from before it wrote, and the others count it from after they read.

mod first;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rkyv::{Archive, Deserialize, Serialize};

use super::error::Fatal;
use super::nats::Nats;
use super::sealed::{format_of, seal, unseal};
use crate::shard::Partition;

pub(super) const KEY: &str = "roster";
const FORMAT: u32 = 2;

/// The part of a lease that holds even if the node's connection to NATS has closed.
fn short(lease: Duration) -> Duration {
    lease * 3 / 10
}

/// The end of a lease that was renewed by a write begun at `wrote_at`. `echoed` is the last time at which all other nodes
/// are known to have heard this one, and `None` if there are no others.
pub(super) fn lease_end(lease: Duration, wrote_at: Duration, echoed: Option<Duration>) -> Duration {
    // One clock may run a little faster than another.
    let (long, short) = (lease.mul_f64(0.95), short(lease).mul_f64(0.95));
    echoed.map_or(Duration::MAX, |echoed| echoed.max(wrote_at) + short).min(wrote_at + long)
}

/// This type, and every type in it, is a stored format.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(super) struct Roster {
    pub(super) members: BTreeMap<u64, Member>,
    /// One for each partition.
    pub(super) assignments: Vec<Assignment>,
    /// The [`Build::levels`] that every member has had at one time, and that may therefore be used. They never fall.
    pub(super) levels: Vec<u8>,
}

/// What a node is, and what it understands.
#[derive(Clone, Default, PartialEq, Archive, Serialize, Deserialize)]
pub(super) struct Build {
    pub(super) release: String,
    pub(super) host: String,
    /// Those that it has routes for. It holds the data of all.
    pub(super) protocols: Vec<String>,
    pub(super) forwarding_threads: u8,
    /// The level of its messages, and then how many commands each protocol has. The first release has none.
    pub(super) levels: Vec<u8>,
}

fn level(levels: &[u8], index: usize) -> u8 {
    levels.get(index).copied().unwrap_or(0)
}

#[derive(Clone, PartialEq, Archive, Serialize, Deserialize)]
pub(super) struct Member {
    pub(super) beats: u64,
    lease_ms: u64,
    /// Identifies the node's data directory, on its machine, since the machine started.
    data_dir_id: u64,
    pub(super) build: Build,
    pub(super) has_tables: bool,
    pub(super) is_leaving: bool,
}

impl Member {
    pub(super) fn short_lease(&self) -> Duration {
        short(Duration::from_millis(self.lease_ms))
    }
}

#[derive(Clone, Copy, Default, PartialEq, Archive, Serialize, Deserialize)]
pub(super) struct Assignment {
    pub(super) node: Option<u64>,
    /// How many times the partition has been assigned.
    pub(super) term: u64,
    pub(super) is_serving: bool,
    /// The partition has been served before, so its log cannot be empty.
    pub(super) has_served: bool,
    /// Its log cannot be loaded.
    pub(super) is_damaged: bool,
}

impl Assignment {
    pub(super) fn is(&self, node: u64, term: u64) -> bool {
        self.node == Some(node) && self.term == term
    }
}

impl Default for Roster {
    fn default() -> Self {
        Self {
            members: BTreeMap::new(),
            assignments: vec![Assignment::default(); storage::PARTITIONS],
            levels: Vec::new(),
        }
    }
}

impl From<first::Roster> for Roster {
    fn from(old: first::Roster) -> Self {
        let member = |(id, first::Member { beats, lease_ms, data_dir_id, build, has_tables, is_leaving })| {
            let build = Build { release: build, ..Build::default() };
            (id, Member { beats, lease_ms, data_dir_id, build, has_tables, is_leaving })
        };
        let assignment = |first::Assignment { node, term, is_serving, has_served }| Assignment {
            node,
            term,
            is_serving,
            has_served,
            is_damaged: false,
        };
        Self {
            members: old.members.into_iter().map(member).collect(),
            assignments: old.assignments.into_iter().map(assignment).collect(),
            levels: Vec::new(),
        }
    }
}

impl Roster {
    /// The roster, and its revision.
    pub(super) async fn read(nats: &Nats) -> Result<(u64, Self)> {
        let Some((revision, bytes)) = nats.value(KEY).await? else { return Ok((0, Self::default())) };
        Ok((revision, Self::unseal(&bytes).context("the cluster's roster")?))
    }

    pub(super) fn unseal(bytes: &[u8]) -> Result<Self> {
        match format_of(bytes) {
            Some(1) => unseal::<first::Roster>(1, bytes).map(Self::from),
            _ => unseal(FORMAT, bytes),
        }
    }

    pub(super) fn seal(&self) -> Bytes {
        seal(FORMAT, self)
    }

    pub(super) fn damaged(&self) -> Vec<Partition> {
        let all = Partition::all().zip(&self.assignments);
        all.filter_map(|(partition, assignment)| assignment.is_damaged.then_some(partition)).collect()
    }

    /// Admits a build, and raises the levels to what all members have.
    fn agree_on_levels(&mut self, own: &Build) -> Result<()> {
        ensure!(
            self.members.values().all(|member| !member.build.levels.is_empty()),
            "a node of the first release is running. Stop every one of those: this is the only upgrade that needs it"
        );
        ensure!(
            (0..self.levels.len()).all(|index| level(&own.levels, index) >= self.levels[index]),
            Fatal(format!(
                "the cluster has been upgraded past this node's release, {}. Run the later one",
                own.release
            ))
        );
        let least = |index| self.members.values().map(|member| level(&member.build.levels, index)).min();
        self.levels = (0..own.levels.len())
            .map(|index| least(index).unwrap_or(0).max(level(&self.levels, index)))
            .collect();
        Ok(())
    }

    pub(super) fn assigned_to(&self, node: u64) -> impl Iterator<Item = (Partition, &Assignment)> {
        Partition::all().zip(&self.assignments).filter(move |(_, assignment)| assignment.node == Some(node))
    }

    /// How many partitions a node should have. A newcomer has none until it has the shared tables,
    /// unless nobody else could take them.
    fn share_of(&self, node: u64) -> usize {
        let staying = || self.members.iter().filter(|(_, member)| !member.is_leaving);
        let is_settled =
            |(id, member): &(&u64, &Member)| member.has_tables || self.assigned_to(**id).next().is_some();
        let anyone_is_settled = staying().any(|member| is_settled(&member));
        let sharers: Vec<_> =
            staying().filter(|member| !anyone_is_settled || is_settled(member)).map(|(id, _)| *id).collect();
        let place = sharers.iter().position(|id| *id == node);
        place.map_or(0, |place| (self.assignments.len() - place).div_ceil(sharers.len()))
    }

    /// The partitions that a node should hand on.
    pub(super) fn surplus_of(&self, node: u64) -> impl Iterator<Item = Partition> {
        self.assigned_to(node).skip(self.share_of(node)).map(|(partition, _)| partition)
    }

    pub(super) fn have_all_written_since(&self, before: &Self) -> bool {
        self.members
            .iter()
            .all(|(id, member)| before.members.get(id).is_none_or(|old| old.beats < member.beats))
    }

    /// Whether other nodes have anything to do about the change from `before`.
    pub(super) fn concerns_others_since(&self, before: &Self) -> bool {
        let status = |(id, member): (&u64, &Member)| (*id, member.has_tables, member.is_leaving);
        self.assignments != before.assignments
            || self.levels != before.levels
            || !self.members.iter().map(status).eq(before.members.iter().map(status))
    }
}

/// How far a node has got with a partition that it has been assigned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Loading,
    Loaded,
    /// It goes on trying to load it.
    Damaged,
    /// The node has let go of the partition, willingly or not.
    Vacated,
}

/// What a node has to say of itself.
#[derive(Clone, Copy, Default)]
pub(super) struct MemberState {
    pub(super) has_tables: bool,
    pub(super) is_leaving: bool,
    /// The node has no partitions and no unanswered requests.
    pub(super) has_left: bool,
}

/// One node's part in keeping the roster. Times are that node's own.
pub(super) struct Membership {
    id: u64,
    data_dir_id: u64,
    build: Build,
    lease: Duration,
    /// When this node last wrote the roster.
    wrote_at: Option<Duration>,
    /// Each other node's count of beats, and since when that count has not changed.
    watched: BTreeMap<u64, (u64, Duration)>,
}

impl Membership {
    pub(super) fn new(id: u64, data_dir_id: u64, build: Build, lease: Duration) -> Self {
        Self { id, data_dir_id, build, lease, wrote_at: None, watched: BTreeMap::new() }
    }

    /// Turns the roster that was read by `now` into the one to write. `false` means that this node has been evicted.
    /// The `disconnected` nodes have only their short lease.
    pub(super) fn revise(
        &mut self,
        roster: &mut Roster,
        state: MemberState,
        progress: impl Fn(Partition, u64) -> Progress,
        disconnected: &[u64],
        now: Duration,
    ) -> Result<bool> {
        let beats = roster.members.remove(&self.id).map(|member| member.beats);
        if beats.is_none() && self.wrote_at.is_some() {
            return Ok(false);
        }
        self.evict(roster, disconnected, now);
        if !state.has_left {
            let MemberState { has_tables, is_leaving, .. } = state;
            let (beats, lease_ms, build) =
                (beats.unwrap_or(0) + 1, self.lease.as_millis() as u64, self.build.clone());
            roster.members.insert(
                self.id,
                Member { beats, lease_ms, data_dir_id: self.data_dir_id, build, has_tables, is_leaving },
            );
        }
        roster.agree_on_levels(&self.build)?;
        for (partition, assignment) in Partition::all().zip(&mut roster.assignments) {
            let own = (assignment.node == Some(self.id)).then(|| progress(partition, assignment.term));
            if own == Some(Progress::Vacated)
                || assignment.node.is_some_and(|node| !roster.members.contains_key(&node))
            {
                (assignment.node, assignment.is_serving) = (None, false);
            } else if own == Some(Progress::Loaded) && state.has_tables {
                (assignment.is_serving, assignment.has_served, assignment.is_damaged) = (true, true, false);
            } else if own == Some(Progress::Damaged) {
                assignment.is_damaged = true;
            }
        }
        let wanted = roster.share_of(self.id).saturating_sub(roster.assigned_to(self.id).count());
        for assignment in
            roster.assignments.iter_mut().filter(|assignment| assignment.node.is_none()).take(wanted)
        {
            (assignment.node, assignment.term) = (Some(self.id), assignment.term + 1);
        }
        Ok(true)
    }

    /// Notes that a revision which was begun at `begun` has been written.
    pub(super) fn wrote(&mut self, begun: Duration) {
        self.wrote_at = Some(begun);
    }

    /// Removes the members whose leases have run out.
    fn evict(&mut self, roster: &mut Roster, disconnected: &[u64], now: Duration) {
        // While this node could not write, the others probably could not either. They start afresh.
        if self.wrote_at.is_some_and(|wrote_at| now - wrote_at > self.lease / 2) {
            self.watched.clear();
        }
        roster.members.retain(|id, member| {
            let watched = self.watched.entry(*id).or_insert((member.beats, now));
            if watched.0 != member.beats {
                *watched = (member.beats, now);
            }
            let lease = if disconnected.contains(id) {
                member.short_lease()
            } else {
                Duration::from_millis(member.lease_ms)
            };
            // This process holds the directory's lock, so an earlier process there is dead.
            member.data_dir_id != self.data_dir_id && now - watched.1 < lease
        });
        self.watched.retain(|id, _| roster.members.contains_key(id));
    }
}
