//! What the store should hold, and a reading of what it does hold.

use std::collections::BTreeMap;

use switchboard_storage::{
    Bulk, BulkReader, Error, Opened, Options, Record, Rejected, Tag, Value, block_on, open,
};

use crate::disk::FakeDisk;

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Text(pub(crate) Vec<u8>);

impl Value for Text {
    const TAG: Tag = Tag { protocol: 1, kind: 1, version: 1 };
}

/// A partition and a key.
pub(crate) type Key = (u8, u8);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stored {
    pub(crate) value: Vec<u8>,
    pub(crate) expires: Option<u64>,
    pub(crate) bulk: Option<Vec<u8>>,
}

pub(crate) type Contents = BTreeMap<Key, Stored>;

pub(crate) fn apply(contents: &mut Contents, changes: &[(Key, Option<Stored>)]) {
    for (key, stored) in changes {
        match stored {
            Some(stored) => contents.insert(*key, stored.clone()),
            None => contents.remove(key),
        };
    }
}

/// Compaction may or may not have dropped what has expired.
pub(crate) fn unexpired(contents: &Contents, now: u64) -> Vec<(&Key, &Stored)> {
    contents.iter().filter(|(_, stored)| stored.expires.is_none_or(|expires| expires > now)).collect()
}

pub(crate) fn options(logs: usize, entropy: [u8; 32]) -> Options {
    Options {
        logs,
        segment_bytes: 1024,
        quota_bytes: None,
        min_free_bytes: 0,
        compaction_memory: 1500,
        entropy,
    }
}

/// The values that recovery presents, with their bulk data not yet read.
#[derive(Default)]
pub(crate) struct Recovered(BTreeMap<Key, (Stored, Option<Bulk>)>);

impl Recovered {
    pub(crate) fn apply(&mut self, record: Record<'_>) -> Result<(), Rejected> {
        let key = (record.partition, record.key[0]);
        match record.decode()? {
            Some(Text(value)) => {
                self.0.insert(key, (Stored { value, expires: record.expires, bulk: None }, record.bulk()))
            }
            None => self.0.remove(&key),
        };
        Ok(())
    }

    pub(crate) fn handles(&self) -> BTreeMap<Key, Bulk> {
        self.0.iter().filter_map(|(key, (_, bulk))| Some((*key, (*bulk)?))).collect()
    }

    pub(crate) fn contents(&self, opened: &Opened, disk: &FakeDisk) -> Result<Contents, Error> {
        self.readable(opened, disk).collect()
    }

    pub(crate) fn readable(
        &self,
        opened: &Opened,
        disk: &FakeDisk,
    ) -> impl Iterator<Item = Result<(Key, Stored), Error>> {
        let reader = BulkReader::new(opened.store.clone(), disk.clone(), 0);
        let read = move |(key, (stored, bulk)): (&Key, &(Stored, Option<Bulk>))| {
            let bulk = bulk.map(|bulk| block_on(reader.read(bulk))).transpose()?.map(Vec::from);
            Ok((*key, Stored { bulk, ..stored.clone() }))
        };
        self.0.iter().map(read)
    }
}

/// Opens the store on a disk that has no faults, and reads all of it.
pub(crate) fn read_all(disk: &FakeDisk) -> Result<(Opened, Contents), Error> {
    let mut recovered = Recovered::default();
    let opened = block_on(open(disk, options(1, [9; 32]), |record| recovered.apply(record)))?;
    let contents = recovered.contents(&opened, disk)?;
    Ok((opened, contents))
}
