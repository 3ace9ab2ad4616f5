//! Disk use follows live data.

use switchboard_storage::{Batch, Cursor, Effort, Log, Options, Payload, Store, block_on, open};

use crate::disk::FakeDisk;
use crate::model::{Text, options, read_all};

struct Bench {
    disk: FakeDisk,
    store: Store,
    cursor: Cursor,
    log: Log<FakeDisk>,
}

impl Bench {
    fn new(options: Options) -> Self {
        Self::on(FakeDisk::new(0), options)
    }

    fn on(disk: FakeDisk, options: Options) -> Self {
        let mut opened = block_on(open(&disk, options, |_| Ok(()))).unwrap();
        let log = block_on(Log::open(opened.store.clone(), disk.clone(), 0)).unwrap();
        Self { disk, store: opened.store, cursor: opened.cursors.swap_remove(0), log }
    }

    fn commit<T>(&mut self, fill: impl FnOnce(&mut Batch, &mut Cursor) -> T) {
        let mut batch = Batch::default();
        fill(&mut batch, &mut self.cursor);
        block_on(self.log.append(&mut batch)).unwrap();
    }

    fn compact(&mut self, now: u64, effort: Effort) {
        self.store.request_rolls();
        block_on(self.log.tend()).unwrap();
        block_on(self.store.compact(&self.disk, now, effort)).unwrap();
    }

    /// Stores bulk data under each of `keys`, with the janitor's work in between, until the store is full.
    fn fill(&mut self, keys: std::ops::Range<u8>, mut each: impl FnMut(&mut Self, u8)) {
        for key in keys {
            block_on(self.store.measure(&self.disk)).unwrap();
            if self.store.is_full() {
                return;
            }
            self.commit(|batch, cursor| {
                batch.attach(cursor, &[key], &Text(vec![]), Payload::Inline(vec![key; 900].into()))
            });
            each(self, key);
            if self.store.needs_compaction() {
                self.compact(0, Effort::Routine);
            }
        }
    }

    fn delete(&mut self, key: u8) {
        self.commit(|batch, cursor| batch.delete::<Text>(cursor, &[key]));
    }

    fn holds(&self, marker: u8) -> bool {
        self.disk.files().values().any(|bytes| bytes.windows(16).any(|window| window == [marker; 16]))
    }
}

#[test]
fn overwriting_a_small_set_does_not_grow_the_store() {
    let mut bench = Bench::new(options(1, [1; 32]));
    for round in 0..2000u32 {
        bench.commit(|batch, cursor| {
            batch.attach(cursor, &[round as u8 % 4], &Text(vec![]), Payload::Inline(vec![1; 90].into()))
        });
        if bench.store.needs_compaction() {
            bench.compact(0, Effort::Routine);
        }
        assert!(bench.disk.0.borrow().used() < 8 * 1024, "after {round}");
    }
    assert_eq!(read_all(&bench.disk).unwrap().1.len(), 4);
}

#[test]
fn deleted_and_expired_data_leaves_the_disk() {
    let mut bench = Bench::new(options(1, [1; 32]));
    let staged = block_on(bench.store.stage(&bench.disk, &[0xa1; 500])).unwrap();
    drop(block_on(bench.store.stage(&bench.disk, &[0xa0; 500])).unwrap());
    bench.commit(|batch, cursor| {
        batch.attach(cursor, &[1], &Text(vec![]), Payload::Staged(staged));
        batch.attach(cursor, &[2], &Text(vec![0xa2; 16]), Payload::Inline(vec![0xa3; 16].into()));
        batch.put(cursor, &[4], &Text(vec![0xa4; 16]), Some(100));
        batch.attach(cursor, &[5], &Text(vec![]), Payload::Inline(vec![0xa5; 600].into()))
    });
    bench.compact(99, Effort::Purge);
    let held =
        |bench: &Bench| [0xa0, 0xa1, 0xa2, 0xa3, 0xa4, 0xa5].map(|marker| u8::from(bench.holds(marker)));
    assert_eq!(held(&bench), [0, 1, 1, 1, 1, 1]);
    assert_eq!((bench.store.may_hold_garbage(99), bench.store.may_hold_garbage(100)), (false, true));

    bench.commit(|batch, cursor| [1, 2].map(|key| batch.delete::<Text>(cursor, &[key])));
    block_on(bench.store.sweep(&bench.disk)).unwrap();
    assert_eq!(held(&bench), [0, 0, 1, 1, 1, 1], "a blob needs no compaction");
    bench.compact(100, Effort::Purge);
    assert!(bench.store.has_dead_bulk());
    bench.compact(100, Effort::Purge);
    assert_eq!(held(&bench), [0, 0, 0, 0, 0, 1]);
    assert!(!bench.store.may_hold_garbage(u64::MAX));
}

#[test]
fn the_store_is_full_near_its_quota_or_the_end_of_the_disk_and_then_has_room_again() {
    let mut bench =
        Bench::new(Options { quota_bytes: Some(4096), min_free_bytes: 2048, ..options(1, [1; 32]) });
    let mut keys = 0;
    while !bench.store.is_full() {
        bench.commit(|batch, cursor| batch.put(cursor, &[keys], &Text(vec![1; 400]), None));
        keys += 1;
    }
    assert!(bench.disk.0.borrow().used() > 4096);
    bench.commit(|batch, cursor| (0..keys).for_each(|key| batch.delete::<Text>(cursor, &[key])));
    bench.compact(0, Effort::Purge);
    assert!(!bench.store.is_full());

    for (free, is_full) in [(2000, true), (3000, false)] {
        let used = bench.disk.0.borrow().used();
        bench.disk.0.borrow_mut().capacity = used + free;
        block_on(bench.store.measure(&bench.disk)).unwrap();
        assert_eq!(bench.store.is_full(), is_full);
    }
}

fn large_segments() -> Options {
    Options {
        segment_bytes: 16 * 1024,
        min_free_bytes: 16 * 1024,
        compaction_memory: 1 << 20,
        ..options(1, [1; 32])
    }
}

#[test]
fn a_disk_that_the_store_has_filled_is_empty_again_once_all_is_deleted() {
    for copies_on_write in [false, true] {
        let mut bench = Bench::new(large_segments());
        block_on(bench.store.replenish(&bench.disk)).unwrap();
        bench.disk.0.borrow_mut().copies_on_write = copies_on_write;
        bench.disk.leave_free(100_000);
        let empty = bench.disk.0.borrow().used();
        for _ in 0..3 {
            bench.fill(0..255, |bench, key| {
                if key % 3 == 0 {
                    bench.delete(key)
                }
            });
            assert!(bench.store.is_full());
            // Every file is partly live, and there is no room to copy them all.
            bench.compact(0, Effort::Purge);
            (0..255).for_each(|key| bench.delete(key));
            (0..2).for_each(|_| bench.compact(0, Effort::Purge));
            block_on(bench.store.replenish(&bench.disk)).unwrap();
            block_on(bench.store.measure(&bench.disk)).unwrap();
            assert!(!bench.store.is_full() && bench.disk.0.borrow().used() < empty + 1024);
        }
    }
}

#[test]
fn on_a_disk_that_something_else_has_filled_the_store_stops_starts_and_deletes() {
    for copies_on_write in [false, true] {
        let mut bench = Bench::new(large_segments());
        block_on(bench.store.replenish(&bench.disk)).unwrap();
        bench.fill(0..60, |_, _| ());
        let Bench { disk, store, log, .. } = bench;
        disk.0.borrow_mut().copies_on_write = copies_on_write;
        disk.leave_free(0);
        log.finish();
        block_on(store.close(&disk)).unwrap();
        disk.leave_free(0);
        let mut bench = Bench::on(disk, large_segments());
        assert!(bench.store.is_full());
        bench.disk.leave_free(0);
        (1..60).for_each(|key| bench.delete(key));
        (0..3).for_each(|_| bench.compact(0, Effort::Purge));
        block_on(bench.store.measure(&bench.disk)).unwrap();
        assert!(!bench.store.is_full() && !bench.holds(59));
        assert_eq!(read_all(&bench.disk).unwrap().1.len(), 1);
    }
}

#[test]
fn compaction_keeps_the_reserve_for_when_there_is_something_to_free() {
    for unusable in [0, 3000, 100_000] {
        let mut bench = Bench::new(large_segments());
        block_on(bench.store.replenish(&bench.disk)).unwrap();
        bench.fill(0..60, |_, _| ());
        bench.disk.0.borrow_mut().unusable = unusable;
        for key in 60..80 {
            bench.commit(|batch, cursor| {
                batch.attach(cursor, &[key], &Text(vec![]), Payload::Inline(vec![key; 900].into()))
            });
            bench.store.request_rolls();
            block_on(bench.log.tend()).unwrap();
            bench.disk.leave_free(0);
            block_on(bench.store.compact(&bench.disk, 0, Effort::Purge)).unwrap();
            assert!(bench.disk.files()["reserve"].len() >= 30 * 1024, "after {key}, with {unusable}");
            bench.disk.leave_free(40_000);
        }
        bench.disk.leave_free(0);
        (0..80).for_each(|key| bench.delete(key));
        bench.compact(0, Effort::Purge);
        assert!(!bench.holds(59) && !bench.holds(79));
    }
}

#[test]
fn a_compaction_that_finds_no_room_takes_none() {
    let mut bench = Bench::new(large_segments());
    (0..60)
        .for_each(|key| bench.commit(|batch, cursor| batch.put(cursor, &[key], &Text(vec![1; 500]), None)));
    bench.disk.leave_free(0);
    let full = bench.disk.0.borrow().used();
    for _ in 0..20 {
        bench.store.request_rolls();
        let outcome =
            block_on(bench.log.tend()).and(block_on(bench.store.compact(&bench.disk, 0, Effort::Purge)));
        assert!(outcome.unwrap_err().is_out_of_space() && bench.disk.0.borrow().used() <= full);
    }
}

#[test]
fn bulk_data_is_written_once_while_most_of_its_file_is_live() {
    let mut bench = Bench::new(large_segments());
    bench.fill(0..200, |bench, key| {
        if key % 4 == 0 {
            bench.delete(key)
        }
    });
    (0..2).for_each(|_| bench.compact(0, Effort::Routine));
    // Only the segments that a compaction closed while they were nearly empty have been copied.
    let packs = bench.disk.files().into_iter().filter(|(name, _)| name.ends_with(".pack"));
    assert!(packs.map(|(_, bytes)| bytes.len()).sum::<usize>() < 150 * 900 / 10);
    (0..200).filter(|key| key % 4 != 1).for_each(|key| bench.delete(key));
    (0..2).for_each(|_| bench.compact(0, Effort::Routine));
    assert!(bench.disk.0.borrow().used() < 50 * 1024 + 2 * 16 * 1024);
    assert_eq!(read_all(&bench.disk).unwrap().1.len(), 50);
}
