//! Stores that the first release's binary wrote come through their first start and compaction, wherever the power is cut.

use std::collections::BTreeMap;
use std::path::Path;

use switchboard_storage::{BulkReader, Effort, Error, Log, Options, Record, block_on, open};

use crate::damage::Files;
use crate::disk::FakeDisk;
use crate::model::options;

fn fixture(name: &str) -> Files {
    let store = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures").join(name).join("store");
    let paths = std::fs::read_dir(store).unwrap().map(|entry| entry.unwrap().path());
    paths
        .map(|path| (path.file_name().unwrap().to_str().unwrap().into(), std::fs::read(&path).unwrap()))
        .collect()
}

type TableAndKey = ([u8; 3], Vec<u8>);

/// Every value and its bulk data, by partition, protocol, kind and key.
fn values(disk: &FakeDisk) -> BTreeMap<TableAndKey, [Vec<u8>; 2]> {
    let mut found = BTreeMap::new();
    let apply = |record: Record<'_>| {
        let identity = ([record.partition, record.tag.protocol, record.tag.kind], record.key.to_vec());
        match record.value {
            Some(value) => found.insert(identity, (value.to_vec(), record.bulk())),
            None => found.remove(&identity),
        };
        Ok(())
    };
    let store = block_on(open(disk, options(1, [9; 32]), apply)).unwrap().store;
    let reader = BulkReader::new(store, disk.clone(), 0);
    let read = |bulk| block_on(reader.read(bulk)).unwrap().to_vec();
    found
        .into_iter()
        .map(|(identity, (value, bulk))| (identity, [value, bulk.map(read).unwrap_or_default()]))
        .collect()
}

async fn upgrade(disk: &FakeDisk) -> Result<(), Error> {
    let store =
        open(disk, Options { compaction_memory: 1 << 20, ..options(1, [1; 32]) }, |_| Ok(())).await?.store;
    let log = Log::open(store.clone(), disk.clone(), 0).await?;
    store.compact(disk, 0, Effort::Purge).await?;
    store.compact(disk, 0, Effort::Purge).await?;
    log.finish();
    store.close(disk).await
}

#[test]
fn format_1_opens_whole_after_a_crash_at_any_step_of_the_upgrade() {
    for name in ["gateway-1", "mailbox-1", "parley-1", "signaling-and-leases-1"] {
        let files = fixture(name);
        let whole = values(&FakeDisk::with_files(files.clone()));
        assert!(files["manifest"][8] == 1 && whole.len() > 5);
        for pauses in 1.. {
            let disk = FakeDisk::new(pauses as u64).holding(files.clone());
            let has_ended = disk.crash_after(pauses, async { upgrade(&disk).await.unwrap() });
            assert!(!has_ended || disk.files()["manifest"][8] == 2);
            assert!(values(&disk) == whole, "{name} after {pauses}");
            if has_ended {
                break;
            }
        }
    }
}
