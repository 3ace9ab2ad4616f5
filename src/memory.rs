//! The limit on the process's memory, and the thread that says when it is near.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;
use std::{fs, io, thread};

use rustix::process::{Resource, getrlimit};

pub(crate) const SETTING: &str = "memory.limit_bytes";
/// Memory is short from the first of these percentages of the limit, until it is back under the second. The rest is
/// for compaction, the kernel's socket buffers, the allocator's slack, and a restart.
const SHORT_PERCENT: (u64, u64) = (70, 65);
/// A resource limit also counts what is mapped and never touched: stacks, and the rest of the allocator's arena.
const MAPPED_AND_UNUSED: u64 = 128 << 20;

static IS_SHORT: AtomicBool = AtomicBool::new(false);
static USED: AtomicU64 = AtomicU64::new(0);

/// Whether new data and connections are to be refused.
pub(crate) fn is_short() -> bool {
    IS_SHORT.load(Relaxed)
}

/// The process's resident memory, apart from files.
pub(crate) fn used() -> u64 {
    USED.load(Relaxed)
}

/// The use at which memory becomes short.
pub(crate) fn threshold(limit: u64) -> u64 {
    limit / 100 * SHORT_PERCENT.0
}

/// The least of what the cgroups, the resource limits and the machine allow.
pub(crate) fn available() -> u64 {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let machine = rustix::system::sysinfo();
    let limits =
        [Resource::Data, Resource::As].map(|resource| getrlimit(resource).current.map(resident_part));
    let limits = limits.into_iter().chain([cgroup_limit(Path::new("/sys/fs/cgroup"), &groups)]);
    limits.flatten().fold(u64::from(machine.mem_unit) * machine.totalram, u64::min)
}

fn resident_part(resource_limit: u64) -> u64 {
    resource_limit - MAPPED_AND_UNUSED.min(resource_limit / 2)
}

/// The lowest limit on any of the `groups` that the process is in, or on one above them, in either version of cgroups.
fn cgroup_limit(root: &Path, groups: &str) -> Option<u64> {
    let files = groups.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[1..] {
        ["", path] => Some((root.to_owned(), path, &["memory.max", "memory.high"][..])),
        ["memory", path] => Some((root.join("memory"), path, &["memory.limit_in_bytes"][..])),
        _ => None,
    });
    let limits = files.flat_map(|(root, path, names)| {
        let folders = Path::new(path.trim_start_matches('/')).ancestors().map(move |group| root.join(group));
        folders.flat_map(move |folder| names.iter().map(move |name| fs::read_to_string(folder.join(name))))
    });
    limits.filter_map(|text| text.ok()?.trim().parse().ok()).min()
}

fn measure() -> Option<u64> {
    let text = fs::read_to_string("/proc/self/statm").ok()?;
    let mut pages = text.split(' ').skip(1).map_while(|field| field.parse::<u64>().ok());
    Some((pages.next()? - pages.next()?) * rustix::param::page_size() as u64)
}

/// From now on, keeps [`is_short`] and [`used`] up to date, and has free memory given back to the system.
pub(crate) fn watch(limit: u64) -> io::Result<()> {
    let look = move || {
        let used = measure().unwrap_or_else(used);
        let percent = if is_short() { SHORT_PERCENT.1 } else { SHORT_PERCENT.0 };
        USED.store(used, Relaxed);
        match (IS_SHORT.swap(used >= limit / 100 * percent, Relaxed), is_short()) {
            (false, true) => {
                tracing::warn!(used, limit, "{SETTING} is near; refusing new data and connections")
            }
            (true, false) => tracing::info!(used, limit, "there is memory again"),
            _ => {}
        }
        // A millisecond for each megabyte that is left, which is faster than a flood takes them.
        Duration::from_millis((threshold(limit).abs_diff(used) >> 20).clamp(10, 500))
    };
    look();
    let watcher = move || {
        loop {
            thread::sleep(look());
            net::release_free_memory();
        }
    };
    thread::Builder::new().name("memory".into()).spawn(watcher).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_cgroup_and_those_above_it_counts() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir_all(root.path().join("slice/unit")).unwrap();
        fs::create_dir_all(root.path().join("memory")).unwrap();
        for (file, text) in [
            ("slice/unit/memory.max", "max\n"),
            ("slice/unit/memory.high", "900\n"),
            ("slice/memory.max", "800\n"),
            ("memory/memory.limit_in_bytes", "700\n"),
        ] {
            fs::write(root.path().join(file), text).unwrap();
        }
        let limits = ["0::/slice/unit", "3:cpu:/\n2:memory:/docker/1", "0::/", ""]
            .map(|groups| cgroup_limit(root.path(), groups));
        assert_eq!(limits, [Some(800), Some(700), None, None]);
    }
}
