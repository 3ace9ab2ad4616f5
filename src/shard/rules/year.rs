//! A year of honest use of one protocol, to find the tables that grow without end.
//!
//! `SIMULATION_USERS` sets how many users there are. With `--nocapture` it prints each table's size.

use std::collections::{BTreeMap, HashMap};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use storage::Tag;

use super::Machine;
use super::rig::Rig;

/// One user in this many is active on each day.
const ACTIVE_ONE_IN: usize = 30;
/// The most memory that a table which is known to grow may take for each record.
const BYTES_PER_RECORD: i64 = 1024;

pub(crate) fn users() -> usize {
    std::env::var("SIMULATION_USERS").map_or(600, |users| users.parse().unwrap())
}

/// Has users `visit` every day for a year. Asserts that from the sixth month to the twelfth, only the tables
/// that are `growing` get more records, and that memory grows by no more than those explain.
pub(crate) fn assert_bounded<M: Machine>(
    rig: &mut Rig<M>,
    growing: &[Tag],
    mut visit: impl FnMut(&mut Rig<M>, usize, &mut StdRng),
) {
    let (mut rng, mut stored, mut memory) = (StdRng::seed_from_u64(1), HashMap::new(), 0);
    // Freeing the set-up's log must not count as the first half-year's memory.
    drop(rig.take_log());
    let [(early, early_memory), (late, late_memory)] = [182, 183].map(|days| {
        let half_year = || {
            for _ in 0..days {
                for _ in 0..users() / ACTIVE_ONE_IN {
                    visit(rig, rng.random_range(0..users()), &mut rng);
                }
                rig.advance_secs(86_400);
                let log = rig.take_log();
                allocation_counter::opt_out(|| {
                    for record in log.records().filter(|record| record.tag.protocol == M::protocol() as u8) {
                        let identity = (record.tag.kind, record.partition, record.key.to_vec());
                        match record.value {
                            Some(_) => stored.insert(identity, record.expires.unwrap_or(u64::MAX)),
                            None => stored.remove(&identity),
                        };
                    }
                });
            }
        };
        memory += allocation_counter::measure(half_year).bytes_current;
        stored.retain(|_, expires| *expires > rig.now.0);
        let mut counts = BTreeMap::<u8, i64>::new();
        stored.keys().for_each(|(kind, ..)| *counts.entry(*kind).or_default() += 1);
        (counts, memory)
    });
    println!(
        "records by kind: {early:?}, then {late:?}. Bytes of memory: {early_memory}, then {late_memory}"
    );
    let before = |kind: &u8| early.get(kind).copied().unwrap_or(0);
    let grown: BTreeMap<_, _> = late
        .iter()
        .map(|(kind, count)| (*kind, count - before(kind)))
        .filter(|(kind, more)| *more > before(kind) / 5 + 20)
        .collect();
    assert_eq!(Vec::from_iter(grown.keys().copied()), Vec::from_iter(growing.iter().map(|tag| tag.kind)));
    assert!(late_memory - early_memory <= early_memory / 4 + BYTES_PER_RECORD * grown.values().sum::<i64>());
}
