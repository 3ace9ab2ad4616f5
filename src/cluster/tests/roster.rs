//! Nodes that keep a roster together, with a given clock and no NATS.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{FROM, HERE, LEASE, fixture};
use crate::cluster::error::Fatal;
use crate::cluster::link::Link;
use crate::cluster::messages::Frame;
use crate::cluster::roster::{Build, MemberState, Membership, Progress, Roster, lease_end};

/// A build whose one protocol has this many commands.
fn build(commands: u8) -> Build {
    Build { levels: vec![1, commands], ..Build::default() }
}

/// A node whose partitions load, and go, between one beat and the next.
struct SimulatedNode {
    membership: Membership,
    is_leaving: bool,
    /// The roster as it last wrote it.
    view: Roster,
    wrote_at: Option<Duration>,
    /// The first and the last revision that it has written.
    revisions: (u64, u64),
    links: BTreeMap<u64, Link<Frame>>,
}

impl SimulatedNode {
    fn link(&mut self, other: u64, now: Duration) -> &mut Link<Frame> {
        self.links.entry(other).or_insert_with(|| Link::new(now))
    }

    fn has_lease(&self, id: u64, now: Duration) -> bool {
        let others = self.view.members.keys().filter(|other| **other != id);
        let echoed =
            others.map(|other| self.links.get(other).map_or(Duration::ZERO, |link| link.echoed)).min();
        self.wrote_at.is_some_and(|wrote_at| lease_end(LEASE, wrote_at, echoed) > now)
    }
}

#[derive(Default)]
struct World {
    roster: Roster,
    revision: u64,
    nodes: BTreeMap<u64, SimulatedNode>,
    /// The nodes that NATS says are not connected, and that nobody has heard for their short lease.
    disconnected: Vec<u64>,
    now: Duration,
}

impl World {
    fn with(ids: &[u64]) -> Self {
        let mut world = Self::default();
        ids.iter().for_each(|&id| world.add(id, id));
        world.run(ids, 5);
        world
    }

    fn add(&mut self, id: u64, data_dir_id: u64) {
        self.add_build(id, data_dir_id, build(1));
    }

    fn add_build(&mut self, id: u64, data_dir_id: u64, build: Build) {
        let membership = Membership::new(id, data_dir_id, build, LEASE);
        self.nodes.insert(
            id,
            SimulatedNode {
                membership,
                is_leaving: false,
                view: Roster::default(),
                wrote_at: None,
                revisions: (u64::MAX, 0),
                links: BTreeMap::new(),
            },
        );
    }

    /// Says whether it is still a member.
    fn beat(&mut self, id: u64) -> bool {
        let (node, mut roster) = (self.nodes.get_mut(&id).unwrap(), self.roster.clone());
        let surplus: Vec<_> = node.view.surplus_of(id).collect();
        let progress =
            |partition| if surplus.contains(&partition) { Progress::Vacated } else { Progress::Loaded };
        let state = MemberState { has_tables: true, is_leaving: node.is_leaving, has_left: false };
        let is_member = node
            .membership
            .revise(&mut roster, state, |partition, _| progress(partition), &self.disconnected, self.now)
            .unwrap();
        if is_member {
            node.membership.wrote(self.now);
            self.revision += 1;
            node.revisions = (node.revisions.0.min(self.revision), self.revision);
            (node.wrote_at, node.view, self.roster) = (Some(self.now), roster.clone(), roster);
        }
        is_member
    }

    fn send_packet(&mut self, from: u64, to: u64) {
        let sender = self.nodes.get_mut(&from).unwrap();
        let (revision, link) = (sender.revisions.1, sender.link(to, self.now));
        link.is_beat_due = true;
        let packet = link.packets(FROM, revision, self.now).remove(0);
        let receiver = self.nodes.get_mut(&to).unwrap();
        // An echo would give an evicted node its lease back.
        if receiver.view.members.contains_key(&from) || revision > receiver.revisions.1 {
            receiver.link(from, self.now).receive(packet, self.now);
        }
    }

    /// A beat, in which the node asks NATS about those that it has not heard for their short lease.
    fn beat_and_probe(&mut self, id: u64, is_cut_off: impl Fn(u64) -> bool) -> bool {
        let SimulatedNode { links, view, revisions: (joined, _), .. } = self.nodes.get_mut(&id).unwrap();
        let is_silent = |other: &u64, link: &Link<Frame>| {
            link.revision >= *joined
                && view
                    .members
                    .get(other)
                    .is_some_and(|member| self.now - link.heard_at >= member.short_lease())
        };
        let gone = links.iter().filter(|(other, link)| is_silent(other, link) && is_cut_off(**other));
        self.disconnected = gone.map(|(other, _)| *other).collect();
        self.beat(id)
    }

    fn run(&mut self, ids: &[u64], seconds: u32) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            assert!(ids.iter().all(|&id| self.beat(id)));
        }
    }

    fn shares(&self) -> Vec<usize> {
        self.roster
            .members
            .keys()
            .map(|&id| self.roster.assigned_to(id).filter(|(_, assignment)| assignment.is_serving).count())
            .collect()
    }
}

#[test]
fn a_newcomer_gets_its_share_and_a_leaver_gives_its_up() {
    let mut world = World::with(&[1, 2]);
    assert_eq!(world.shares(), [128, 128]);
    world.add(3, 3);
    world.run(&[1, 2, 3], 5);
    assert_eq!(world.shares(), [86, 85, 85]);
    world.nodes.get_mut(&1).unwrap().is_leaving = true;
    world.run(&[1, 2, 3], 4);
    assert_eq!(world.shares(), [0, 128, 128]);
}

#[test]
fn a_newcomer_without_the_shared_tables_takes_nothing_from_those_that_have_them() {
    let mut world = World::with(&[1]);
    let mut newcomer = Membership::new(2, 2, build(1), LEASE);
    assert!(
        newcomer
            .revise(&mut world.roster, MemberState::default(), |_, _| Progress::Loading, &[], world.now)
            .unwrap()
    );
    world.run(&[1], 3);
    assert_eq!(world.shares(), [256, 0]);
}

#[test]
fn a_silent_node_is_evicted_after_its_lease_and_finds_that_out() {
    let mut world = World::with(&[1, 2]);
    world.run(&[1], 5);
    assert_eq!(world.shares(), [128, 128]);
    world.run(&[1], 2);
    assert_eq!(world.shares(), [256]);
    assert!(!world.beat(2));
}

#[test]
fn an_outage_of_nats_evicts_nobody() {
    let mut world = World::with(&[1, 2]);
    world.run(&[], 60);
    world.run(&[1], 3);
    world.run(&[1, 2], 1);
    assert_eq!(world.shares(), [128, 128]);
}

#[test]
fn a_restarted_node_need_not_wait_for_its_own_lease() {
    let mut world = World::with(&[1, 2]);
    world.add(3, 2);
    world.run(&[3], 2);
    assert!(world.shares() == [128, 128] && !world.beat(2));
}

#[test]
fn a_disconnected_node_is_evicted_after_its_short_lease_by_when_it_has_stopped_serving() {
    let mut world = World::with(&[1, 2]);
    let (last_write, millis) = (world.now, Duration::from_millis);
    world.disconnected.push(2);
    let evicted_at = (0..).map(|step| last_write + millis(100 * step)).find(|now| {
        world.now = *now;
        world.beat(1) && world.roster.members.len() == 1
    });
    assert_eq!(evicted_at, Some(last_write + millis(1500)));
    let lasts = |echoed| (lease_end(LEASE, last_write, echoed) - last_write).as_millis();
    let echoes = [Some(Duration::ZERO), Some(last_write + millis(2000)), Some(last_write + LEASE), None];
    assert_eq!(echoes.map(lasts), [1425, 3425, 4750, 4750]);
}

#[test]
fn a_new_command_is_agreed_once_every_node_has_it_and_an_older_node_is_then_refused() {
    let mut world = World::with(&[1, 2]);
    world.add_build(3, 1, build(2));
    world.run(&[3, 2], 3);
    assert_eq!((world.shares(), &world.roster.levels[..]), (vec![128, 128], &[1, 1][..]));
    world.add_build(4, 2, build(2));
    world.run(&[4, 3], 1);
    assert_eq!(world.roster.levels, [1, 2]);
    let mut older = Membership::new(5, 5, build(1), LEASE);
    let refusal =
        older.revise(&mut world.roster, MemberState::default(), |_, _| Progress::Loading, &[], world.now);
    assert!(refusal.unwrap_err().is::<Fatal>());
}

#[test]
fn nobody_joins_nodes_of_the_first_release_until_their_leases_have_ended() {
    let (roster, mut newer) =
        (Roster::unseal(&fixture("roster")).unwrap(), Membership::new(9, 9, build(1), LEASE));
    let mut joins = |now| {
        newer.revise(&mut roster.clone(), MemberState::default(), |_, _| Progress::Loading, &[], now).is_ok()
    };
    assert_eq!([Duration::ZERO, LEASE / 2, LEASE].map(&mut joins), [false, false, true]);
}

#[test]
fn a_partition_is_marked_as_damaged_until_it_is_served() {
    let (mut roster, mut node) = (Roster::default(), Membership::new(1, 1, build(1), LEASE));
    let mut damaged = |seventh| {
        let (state, progress) =
            (MemberState { has_tables: true, ..MemberState::default() }, |partition, _| {
                if partition == HERE { seventh } else { Progress::Loaded }
            });
        node.revise(&mut roster, state, progress, &[], Duration::ZERO).unwrap();
        roster.damaged() == [HERE]
    };
    let steps =
        [Progress::Loading, Progress::Damaged, Progress::Vacated, Progress::Loading, Progress::Loaded];
    assert_eq!(steps.map(&mut damaged), [false, true, true, true, false]);
}

/// What can go wrong with a node. It knows of none of it.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Paused,
    /// NATS has closed its connection, and tells the others so.
    CutOff,
    /// Its packets get through, and its writes to the roster do not.
    CannotWrite,
}

#[test]
fn no_partition_is_ever_under_two_leases() {
    let (mut early_evictions, mut late_evictions) = (0, 0);
    for seed in 0..8 {
        let (mut rng, mut world, mut last_id) = (StdRng::seed_from_u64(seed), World::with(&[1, 2, 3]), 3);
        let mut faults = BTreeMap::new();
        for _ in 0..1500 {
            world.now += Duration::from_millis(rng.random_range(0..200));
            let (ids, now) = (Vec::from_iter(world.nodes.keys().copied()), world.now);
            let id = ids[rng.random_range(0..3)];
            faults.retain(|_, (_, until)| *until > now);
            if rng.random_ratio(1, if faults.contains_key(&id) { 10 } else { 50 }) {
                let fault = [Fault::Paused, Fault::CutOff, Fault::CannotWrite][rng.random_range(0..3)];
                faults.insert(id, (fault, now + Duration::from_millis(rng.random_range(0..10_000))));
            }
            let fault = |id| faults.get(&id).map(|(fault, _)| *fault);
            let talks = |id| matches!(fault(id), None | Some(Fault::CannotWrite));
            ids.iter()
                .filter(|&&to| to != id && talks(id) && talks(to))
                .for_each(|&to| world.send_packet(id, to));

            let before = world.roster.clone();
            if fault(id).is_none() && !world.beat_and_probe(id, |other| fault(other) == Some(Fault::CutOff)) {
                last_id += 1;
                world.nodes.remove(&id);
                world.add(last_id, last_id);
            }
            for evicted in before.members.keys().filter(|id| !world.roster.members.contains_key(id)) {
                let is_early = world.nodes[evicted].wrote_at.is_some_and(|wrote_at| now - wrote_at < LEASE);
                *if is_early { &mut early_evictions } else { &mut late_evictions } += 1;
            }
            let holders = world.nodes.iter().filter(|(id, node)| node.has_lease(**id, now));
            let mut held: Vec<_> = holders
                .flat_map(|(&id, node)| node.view.assigned_to(id))
                .map(|(partition, _)| partition.0)
                .collect();
            held.sort_unstable();
            assert!(held.is_sorted_by(|one, next| one < next), "seed {seed}");
        }
    }
    assert!(early_evictions > 10 && late_evictions > 10, "{early_evictions} and {late_evictions}");
}
