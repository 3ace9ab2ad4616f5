//! A piece of work for `cargo bench` to time.

use std::hint::black_box;
use std::time::{Duration, Instant};

/// State is thrown away after this many steps, since a rig keeps its whole log in memory.
const STEPS_PER_STATE: u64 = 1000;

/// One benchmark.
pub struct Workload {
    /// What it is listed and chosen by.
    pub name: &'static str,
    /// Does it this many times, and says how long that took.
    pub time: Box<dyn FnMut(u64) -> Duration>,
}

impl Workload {
    /// Times `step`, which is given a state from `set_up` and the number of steps that this state has had.
    pub(crate) fn new<S, T>(
        name: &'static str,
        set_up: impl Fn() -> S + 'static,
        step: impl Fn(&mut S, u64) -> T + 'static,
    ) -> Self {
        let run = move |steps: u64| {
            let mut state = set_up();
            let started = Instant::now();
            (0..steps).for_each(|number| drop(black_box(step(&mut state, number))));
            started.elapsed()
        };
        let time = move |steps: u64| {
            (0..steps)
                .step_by(STEPS_PER_STATE as usize)
                .map(|done| run(STEPS_PER_STATE.min(steps - done)))
                .sum()
        };
        Self { name, time: Box::new(time) }
    }
}
