//! The real log, snapshot and recovery code, on a fake disk.
//!
//! `SIMULATION_SEEDS=0..5000` runs more seeds, and `SIMULATION_SEEDS=17..18` replays one.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod damage;
mod disk;
mod migration;
mod model;
mod salvage;
mod space;
mod world;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use world::World;

const LIVES: usize = 25;

/// Gives the world after its last life, unless a check failed.
fn run(seed: u64, ignored_sync: Option<&'static str>) -> Option<World> {
    let world = World::new(seed);
    world.disk.0.borrow_mut().copies_on_write = seed % 4 == 3;
    world.disk.0.borrow_mut().ignored_sync = ignored_sync;
    catch_unwind(AssertUnwindSafe(|| (0..LIVES).for_each(|_| world.live()))).ok().map(|()| world)
}

#[test]
fn every_acknowledged_record_survives_any_crash() {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or("0..60".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let seeds = first.parse::<u64>().unwrap()..end.parse().unwrap();
    let mut tally = BTreeMap::<_, u64>::new();
    for seed in seeds.clone() {
        let world = run(seed, None)
            .unwrap_or_else(|| panic!("replay this with SIMULATION_SEEDS={seed}..{}", seed + 1));
        world.tally.take().into_iter().for_each(|(what, count)| *tally.entry(what).or_default() += count);
    }
    println!("{tally:#?}");
    assert!(seeds.count() < 60 || tally.len() == 10, "some kind of event never happened");
}

/// In these, a segment's only batch is torn in its bulk data, and the recovery that drops the segment crashes.
#[test]
fn a_dropped_segment_that_outlasts_a_crash_is_no_damage() {
    assert!([916, 5037, 10013].into_iter().all(|seed| run(seed, None).is_some()));
}

#[test]
fn a_seed_replays_exactly() {
    let [one, other] = [(); 2].map(|()| run(3, None).unwrap());
    assert!(one.disk.files() == other.disk.files() && one.tally == other.tally);
}

#[test]
fn leaving_out_any_kind_of_sync_is_caught() {
    for ignored in [".log", ".snap", ".pack", ".blob", "manifest.new", "/"] {
        assert!((0..60).any(|seed| run(seed, Some(ignored)).is_none()), "{ignored}");
    }
}
