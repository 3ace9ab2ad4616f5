//! `data verify`, `data backup`, `data restore` and `data salvage`.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use storage::{BlockingDisk, Lock, Loss, Progress, Record, Rejected, Salvage, block_on};

use super::DataDirArg;
use crate::data::DataDir;
use crate::gateway;
use crate::shard::Protocol;
use crate::tokens::KeyFile;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Read and check everything stored, changing nothing. A server may be running
    Verify(DataDirArg),
    /// Copy the data and the keys, as of one moment. A server may be running
    Backup {
        #[command(flatten)]
        data_dir: DataDirArg,
        /// Where the backup goes: a new or empty directory
        #[arg(long, value_name = "DIR")]
        to: PathBuf,
    },
    /// Check a backup, and copy it into a new or empty data directory
    Restore {
        /// The backup
        #[arg(long, value_name = "DIR")]
        from: PathBuf,
        #[command(flatten)]
        data_dir: DataDirArg,
    },
    /// Copy all that is whole in a damaged data directory into a new one, and list what is lost
    Salvage {
        /// The damaged directory, which is only read. No server may be running on it
        #[arg(long, value_name = "DIR")]
        from: PathBuf,
        #[command(flatten)]
        data_dir: DataDirArg,
    },
}

pub(super) fn run(command: Command) -> Result<String> {
    match command {
        Command::Verify(directory) => verify(&directory.open()),
        Command::Backup { data_dir, to } => copy(&data_dir.open(), &DataDir(to)),
        Command::Restore { from, data_dir } => copy(&DataDir(from), &data_dir.open()),
        Command::Salvage { from, data_dir } => salvage(&DataDir(from), &data_dir.open()),
    }
}

fn pin(directory: &DataDir) -> Result<Lock> {
    directory.keys()?;
    directory.check_not_node()?;
    ensure!(directory.has_store().unwrap_or(true), "{} has keys and no data", directory.0.display());
    Lock::pin(&directory.store()).with_context(|| format!("cannot open {}", directory.store().display()))
}

fn disk(directory: &DataDir) -> BlockingDisk {
    BlockingDisk::new(&directory.store())
}

fn verify(directory: &DataDir) -> Result<String> {
    let (_pinned, mut partitions) = (pin(directory)?, crate::server::every_protocol()?);
    check(directory, |record| partitions.restore(record))?
        .with_context(|| format!("in {}", directory.store().display()))
}

/// The outer error is damage that would stop a start. The inner is damaged bulk data, which fails only its readers.
pub(super) fn check(
    directory: &DataDir,
    apply: impl FnMut(Record<'_>) -> Result<(), Rejected>,
) -> Result<Result<String>> {
    let (mut first, mut count) = (None, 0);
    let damaged = |error: storage::Error, record: &Record<'_>| {
        eprintln!("damaged: {}, in {}", describe(record), error.place().unwrap_or_default());
        (first, count) = (first.take().or(Some(error)), count + 1);
    };
    let summary = block_on(storage::verify_all(&disk(directory), apply, reporter(), damaged));
    let summary = summary.with_context(|| format!("in {}", directory.store().display()))?;
    if let Some(first) = first {
        return Ok(Err(anyhow::Error::new(first)
            .context(format!("damaged pieces of bulk data: {count}, and all else is whole"))));
    }
    let torn = match summary.torn_tails {
        0 => "",
        _ => " A log ends in a batch that was not finished, and so not acknowledged; a start drops it.",
    };
    let (path, records, bulk) = (directory.0.display(), summary.records, summary.bulk_bytes);
    Ok(Ok(format!(
        "{path} is in good order: {records} records and {bulk} bytes of bulk data outside the log.{torn}"
    )))
}

/// A backup is itself a data directory, so making one and restoring one are the same copy.
fn copy(from: &DataDir, to: &DataDir) -> Result<String> {
    let pinned = pin(from)?;
    let checked = copy_into(from, to, || {
        block_on(storage::backup(&disk(from), &disk(to), reporter()))?;
        drop(pinned);
        // No protocol's state is built, since that would take as much memory as the server has.
        check(to, |_| Ok(()))
    })?;
    checked.with_context(|| {
        format!("{} has been made, with the damage that {} has", to.0.display(), from.0.display())
    })
}

fn salvage(from: &DataDir, to: &DataDir) -> Result<String> {
    let (_pinned, mut partitions) = (pin(from)?, crate::server::every_protocol()?);
    let mut lines = Vec::new();
    copy_into(from, to, || {
        let (source, target) = (disk(from), disk(to));
        let mut salvage = block_on(Salvage::read(&source, |loss| lines.push(describe_loss(&loss))))?;
        gateway::note_salvage(&mut salvage);
        let (apply, lost) = (
            |record: Record<'_>| partitions.restore(record),
            |loss: Loss<'_>| lines.push(describe_loss(&loss)),
        );
        Ok(block_on(salvage.write((&source, &target), rand::random(), apply, lost, reporter()))?)
    })?;
    let verdict = match lines.iter().filter(|line| line.starts_with("lost")).count() {
        0 => "Nothing is lost.".into(),
        count => format!(
            "{count} losses are listed above. A lost record may have been a deletion, a ban or a revocation."
        ),
    };
    lines.push(format!("{} has all that is whole in {}. {verdict}", to.0.display(), from.0.display()));
    Ok(lines.join("\n"))
}

fn describe_loss(loss: &Loss<'_>) -> String {
    match loss {
        Loss::Mended(file, offset) => format!("mended: a flipped bit in {file}, at or after offset {offset}"),
        Loss::Bytes(file, range) => {
            format!("lost: the records in {file} from offset {} to {}", range.start, range.end)
        }
        Loss::File(file) => format!("lost: all of {file}"),
        Loss::Bulk(file, record) => format!("lost: {}, in {file}", describe(record)),
        Loss::Orphan(record) => format!("lost: {}, which depends on a lost record", describe(record)),
    }
}

fn describe(record: &Record<'_>) -> String {
    let (protocol, kind) = (Protocol::name(record.tag.protocol), record.tag.kind);
    gateway::describe(record)
        .unwrap_or_else(|| format!("a {protocol} record of kind {kind} in partition {}", record.partition))
}

fn copy_into<T>(from: &DataDir, to: &DataDir, fill: impl FnOnce() -> Result<T>) -> Result<T> {
    create(from, to, || from.keys(), fill)
        .with_context(|| format!("cannot copy {} to {}", from.0.display(), to.0.display()))
}

/// Makes `to` a data directory with these `keys`, in a new epoch, and with the store that `fill` writes.
pub(super) fn create<T>(
    from: &DataDir,
    to: &DataDir,
    keys: impl FnOnce() -> Result<KeyFile>,
    fill: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let is_unused = |entry: &fs::DirEntry| entry.file_name() == "lost+found";
    if fs::read_dir(&to.0)
        .is_ok_and(|mut entries| entries.any(|entry| !entry.is_ok_and(|entry| is_unused(&entry))))
    {
        bail!(
            "{} is not empty. Nothing is ever overwritten: move it away, or choose another",
            to.0.display()
        );
    }
    // Root works for the service's user: the one that the target was made for, or else the source's.
    let owner = [to, from].into_iter().filter_map(DataDir::owner).find(|(user, _)| *user != 0);
    let _owned = to.own()?;
    let create = || -> Result<T> {
        let outcome = fill()?;
        // The keys go last: a copy that was cut short has none, and so cannot be started.
        let keys = keys()?.in_new_epoch();
        to.bind(&keys)?;
        to.write_keys(&keys)?;
        owner.filter(|_| rustix::process::geteuid().is_root()).map(|owner| to.give_to(owner)).transpose()?;
        Ok(outcome)
    };
    create().inspect_err(|_| {
        // These are ours, since the directory was empty. The first error is the one to report.
        let _ = fs::remove_dir_all(to.store());
        let _ = ["keys.json", "lock"].map(|name| fs::remove_file(to.0.join(name)));
    })
}

/// Reports progress on standard error, once a second.
fn reporter() -> impl FnMut(Progress) {
    let mut last = Instant::now();
    move |Progress { step, done, total }| {
        if last.elapsed() >= Duration::from_secs(1) {
            last = Instant::now();
            eprintln!("{step}: {} of {} MiB", done >> 20, total >> 20);
        }
    }
}
