//! Times the server's hot paths with criterion. They are private, so each module's `bench.rs` sets its own up.

use std::time::Duration;

use criterion::Criterion;

fn main() -> std::io::Result<()> {
    // On the build's disk, since the usual temporary folder may be in memory, where a sync is free.
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    for mut workload in switchboard::workloads(scratch.path()) {
        criterion.bench_function(workload.name, |bencher| bencher.iter_custom(&mut workload.time));
    }
    criterion.final_summary();
    Ok(())
}
