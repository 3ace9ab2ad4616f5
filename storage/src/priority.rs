//! Keeps background work out of the way of a core that shares its CPU.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// How long compaction runs between pauses, each of which costs several microseconds.
const TURN: Duration = Duration::from_micros(200);
const RECORDS_PER_CLOCK_READING: u32 = 64;
const PAUSE: Duration = Duration::from_micros(1);
/// A thread this nice gets about a tenth of a busy CPU.
const NICENESS: i32 = 10;

thread_local! {
    static RECORDS: Cell<u32> = const { Cell::new(0) };
    /// When the next pause is due, on a thread that uses only idle time.
    static TURN_ENDS: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Lowers the calling thread's priority, so that it still gets a little of the CPU. If the system
/// refuses, the cores only lose their precedence.
pub fn lower_priority() {
    let _ = rustix::process::nice(NICENESS);
}

/// Has any other thread take the CPU from the calling one the moment it wakes. If the system
/// refuses, compaction merely competes as it would otherwise.
#[allow(unsafe_code)]
pub(crate) fn use_idle_time_only() {
    TURN_ENDS.set(Some(Instant::now()));
    // SAFETY: all zeros is a valid `sched_param`, and the one that this policy needs. The call
    // only reads it, and it outlives the call.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()) };
}

/// Called for each record. Even an idle thread is picked now and then, and would keep the CPU until
/// the next clock tick, which is milliseconds away. It must sleep: after a yield it is picked again.
pub(crate) fn give_way() {
    RECORDS.set(RECORDS.get().wrapping_add(1));
    if RECORDS.get().is_multiple_of(RECORDS_PER_CLOCK_READING)
        && TURN_ENDS.get().is_some_and(|end| end <= Instant::now())
    {
        std::thread::sleep(PAUSE);
        TURN_ENDS.set(Some(Instant::now() + TURN));
    }
}
