//! Durable bytes that change or vanish are reported, and never skipped or served.

use std::collections::BTreeMap;

use switchboard_storage::{
    Batch, Cursor, Effort, Error, Log, Payload, Rejected, backup, block_on, open, verify,
};

use crate::disk::FakeDisk;
use crate::model::{Contents, Text, options, read_all};

pub(crate) type Files = BTreeMap<String, Vec<u8>>;

#[derive(PartialEq)]
pub(crate) enum Ending {
    Crash,
    IdleThenCrash,
    CleanStop,
}

/// A store with a snapshot, a pack, a blob and four segments.
pub(crate) fn build(ending: &Ending) -> Files {
    let disk = FakeDisk::new(0);
    block_on(async {
        let mut opened = open(&disk, options(1, [1; 32]), |_| Ok(())).await?;
        let (store, cursor) = (opened.store, &mut opened.cursors[7]);
        let (mut log, mut batch) = (Log::open(store.clone(), disk.clone(), 0).await?, Batch::default());
        for key in 0..16u8 {
            let payload = match key {
                1 => Payload::Staged(store.stage(&disk, &[key; 50]).await?),
                _ => Payload::Inline(vec![key; 100].into()),
            };
            batch.attach(cursor, &[key], &Text(vec![key; 10]), payload);
            log.append(&mut batch).await?;
            if key == 4 {
                store.request_rolls();
                log.tend().await?;
                store.compact(&disk, 0, Effort::Routine).await?;
            }
        }
        match ending {
            Ending::Crash => Ok(()),
            Ending::IdleThenCrash => log.tend().await.and(log.tend().await),
            Ending::CleanStop => {
                log.finish();
                store.close(&disk).await
            }
        }
    })
    .unwrap();
    disk.files()
}

pub(crate) fn read(files: &Files) -> Result<Contents, Error> {
    read_all(&FakeDisk::with_files(files.clone())).map(|(_, contents)| contents)
}

fn check(files: &Files) -> Result<u64, Error> {
    block_on(verify(&FakeDisk::with_files(files.clone()), |_| Ok(()), drop)).map(|summary| summary.records)
}

pub(crate) fn segments(files: &Files) -> Vec<String> {
    files.keys().filter(|name| name.ends_with(".log")).cloned().collect()
}

#[test]
fn a_changed_byte_anywhere_is_reported_or_is_harmless() {
    for ending in [Ending::IdleThenCrash, Ending::CleanStop] {
        let files = build(&ending);
        let whole = read(&files).unwrap();
        assert_eq!((whole.len(), segments(&files).len()), (16, 4));
        for (name, bytes) in &files {
            for at in (0..bytes.len()).step_by(3) {
                let mut changed = files.clone();
                changed.get_mut(name).unwrap()[at] ^= 0x10;
                match read(&changed) {
                    Ok(contents) => {
                        // Nothing reads a watermark after a clean stop, nor anything but the pieces in a file of bulk data.
                        let is_unused = match name.ends_with(".log") {
                            true => (64..96).contains(&at) || *name == segments(&files)[0],
                            false => at < 64 && (name.ends_with(".blob") || name.ends_with(".pack")),
                        };
                        assert!(
                            contents == whole && (ending != Ending::CleanStop || is_unused),
                            "{name} at {at}"
                        )
                    }
                    Err(Error::Damaged { .. } | Error::Newer { .. }) => {
                        assert!(check(&changed).is_err(), "{name} at {at}")
                    }
                    Err(other) => panic!("{name} at {at}: {other}"),
                }
            }
        }
    }
}

#[test]
fn a_missing_or_shortened_file_is_named() {
    for files in [Ending::Crash, Ending::CleanStop].iter().map(build) {
        for name in files.keys() {
            let (mut missing, mut shortened) = (files.clone(), files.clone());
            missing.remove(name);
            shortened.get_mut(name).unwrap().pop();
            for broken in [missing, shortened] {
                for error in [read(&broken).unwrap_err(), check(&broken).unwrap_err()] {
                    assert!(
                        error.to_string().contains(name) && error.to_string().contains("restore"),
                        "{error}"
                    );
                }
            }
        }
    }
}

#[test]
fn a_torn_tail_loses_only_its_own_batch() {
    let mut files = build(&Ending::Crash);
    let tail = files.get_mut(segments(&files).last().unwrap()).unwrap();
    let end = tail.iter().rposition(|&byte| byte != 0).unwrap();
    tail[end - 20..].fill(0);
    assert_eq!(
        block_on(verify(&FakeDisk::with_files(files.clone()), |_| Ok(()), drop)).unwrap().torn_tails,
        1
    );
    assert!(read(&files).unwrap().keys().map(|(_, key)| *key).eq(0..15));
}

#[test]
fn damage_before_the_tail_names_its_offset_and_changes_nothing() {
    let mut files = build(&Ending::Crash);
    let first = segments(&files)[1].clone();
    files.get_mut(&first).unwrap()[130] ^= 1;
    let disk = FakeDisk::with_files(files.clone());
    assert!(matches!(read_all(&disk), Err(Error::Damaged { file, offset: 96, .. }) if file == first));
    assert!(disk.files() == files);
}

#[test]
fn whole_batches_from_another_segment_never_validate() {
    let mut files = build(&Ending::Crash);
    let (whole, names) = (read(&files).unwrap(), segments(&files));
    let stale = files[&names[1]].clone();
    let tail = files.get_mut(&names[3]).unwrap();
    let end = tail.iter().rposition(|&byte| byte != 0).unwrap() + 1;
    tail[end..].iter_mut().zip(&stale[end..]).for_each(|(byte, stale)| *byte = *stale);
    assert_eq!(read(&files).unwrap(), whole);
}

#[test]
fn a_newer_format_or_record_stops_the_start() {
    let files = build(&Ending::CleanStop);
    for name in files
        .keys()
        .filter(|name| !name.ends_with(".blob") && !name.ends_with(".pack") && **name != segments(&files)[0])
    {
        let mut newer = files.clone();
        newer.get_mut(name).unwrap()[8] = 3;
        assert!(matches!(read(&newer), Err(Error::Newer { file, .. }) if file == *name));
    }
    let unknown =
        block_on(open(&FakeDisk::with_files(files), options(1, [1; 32]), |_| Err(Rejected::Unknown)));
    assert!(unknown.err().unwrap().to_string().contains("protocol 1, kind 1, version 1"));
}

#[test]
fn a_bad_last_block_is_damage_once_the_log_has_been_quiet() {
    let mut files = build(&Ending::IdleThenCrash);
    let last = segments(&files).pop().unwrap();
    files.get_mut(&last).unwrap()[96..].fill(0);
    assert!(matches!(read(&files), Err(Error::Damaged { file, offset: 96, .. }) if file == last));
}

/// A store whose one log has these batches of one record, and was not stopped.
fn logged(batches: &[(u64, u8)]) -> Files {
    let disk = FakeDisk::new(0);
    let store = block_on(open(&disk, options(1, [1; 32]), |_| Ok(()))).unwrap().store;
    let (mut log, mut batch) = (block_on(Log::open(store, disk.clone(), 0)).unwrap(), Batch::default());
    for &(seq, value) in batches {
        batch.put(&mut Cursor::after(0, seq - 1), &[seq as u8], &Text(vec![value]), None);
        block_on(log.append(&mut batch)).unwrap();
    }
    disk.files()
}

#[test]
fn a_whole_batch_that_followed_another_than_the_one_before_it_is_not_replayed() {
    let (mut files, other) = (logged(&[(1, 1)]), logged(&[(1, 2), (2, 2)]));
    let name = segments(&files).remove(0);
    let second = other[&name].windows(3).rposition(|marker| marker == b"\xf5SB").unwrap();
    files.get_mut(&name).unwrap()[second..].copy_from_slice(&other[&name][second..]);
    assert_eq!([&files, &other].map(|files| read(files).unwrap().len()), [1, 2]);
}

#[test]
fn a_gap_in_a_partitions_records_is_damage() {
    let error = read(&logged(&[(1, 1), (3, 1)])).unwrap_err().to_string();
    assert!(error.contains("partition 0 has record 3 where 2 is due"), "{error}");
}

#[test]
fn a_backup_that_a_restart_overtakes_is_refused() {
    let (disk, copy, mut is_restarted) = (FakeDisk::with_files(logged(&[(1, 1)])), FakeDisk::new(0), false);
    let restart = |_| {
        if !std::mem::replace(&mut is_restarted, true) {
            read_all(&disk).unwrap();
        }
    };
    assert!(matches!(block_on(backup(&disk, &copy, restart)), Err(Error::Interrupted)));
    assert!(!copy.files().contains_key("manifest"));
}

#[test]
fn a_backup_that_a_power_cut_ends_is_whole_or_has_no_manifest() {
    let files = build(&Ending::CleanStop);
    let (whole, disk) = (read(&files).unwrap(), FakeDisk::with_files(files));
    for pauses in 1.. {
        let copies = Vec::from_iter((0..4).map(|seed| FakeDisk::new(4 * pauses + seed)));
        let ended = copies
            .iter()
            .filter(|copy| copy.crash_after(pauses as usize, backup(&disk, *copy, drop)))
            .count();
        for copy in copies.iter().filter(|copy| ended > 0 || copy.files().contains_key("manifest")) {
            assert_eq!(read(&copy.files()).unwrap(), whole, "after {pauses}");
        }
        if ended > 0 {
            break;
        }
    }
}
