//! The data directory: a lock, the keys, and the store.

mod settings;

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, chown, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use storage::Lock;

pub(crate) use self::settings::Settings;
use crate::time::Timestamp;
use crate::tokens::KeyFile;

const FORMAT: u32 = 1;

/// Says whose keys a store was written with. Other keys would look for everything in the wrong partitions.
#[derive(Serialize, Deserialize)]
struct Installation {
    format: u32,
    id: String,
}

/// A recent time at which a server was running here.
#[derive(Serialize, Deserialize)]
struct StoredTime {
    format: u32,
    unix_ms: u64,
}

pub(crate) struct DataDir(pub(crate) PathBuf);

impl DataDir {
    pub(crate) fn store(&self) -> PathBuf {
        self.0.join("store")
    }

    fn keys_path(&self) -> PathBuf {
        self.0.join("keys.json")
    }

    fn node_path(&self) -> PathBuf {
        self.0.join("node.json")
    }

    fn installation_path(&self) -> PathBuf {
        self.store().join("installation.json")
    }

    /// Makes the directory if need be, and becomes its one owner.
    pub(crate) fn own(&self) -> Result<Lock> {
        let own = || {
            DirBuilder::new().recursive(true).mode(0o700).create(self.store())?;
            // Any of the directories on the path may be new. One that we cannot read was not made by us.
            for directory in
                self.0.canonicalize()?.ancestors().map_while(|directory| File::open(directory).ok())
            {
                directory.sync_all().or_else(|error| match error.kind() {
                    io::ErrorKind::InvalidInput | io::ErrorKind::ReadOnlyFilesystem => Ok(()),
                    _ => Err(error),
                })?;
            }
            Lock::own(&self.0)
        };
        own().with_context(|| format!("cannot use the data directory {}", self.0.display()))
    }

    pub(crate) fn keys(&self) -> Result<KeyFile> {
        let path = self.keys_path();
        if !path.try_exists().unwrap_or(true) {
            bail!(
                "{} does not exist. Is --data-dir right? `switchboard serve` makes it on its first start",
                path.display()
            );
        }
        let read = || KeyFile::parse(&fs::read(&path)?);
        let keys = read().with_context(|| format!("cannot read {}", path.display()))?;
        self.check_binding(&keys).map(|_| keys)
    }

    /// Says whether the store is bound to these keys. It is an error if it is bound to others.
    fn check_binding(&self, keys: &KeyFile) -> Result<bool> {
        let path = self.installation_path();
        let found = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            found => found.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let (path, keys_path) = (path.display(), self.keys_path());
        let Ok(Installation { format, id }) = serde_json::from_slice(&found) else {
            bail!(
                "{path} is damaged. If the keys are this installation's, remove it: the next start makes it again"
            );
        };
        ensure!(
            format <= FORMAT,
            "{path} has format {format}. Run the release that wrote it, or a later one"
        );
        ensure!(
            id == keys.installation_id(),
            "{} does not match {path}. Put back this installation's keys from a backup: others would corrupt its data",
            keys_path.display()
        );
        Ok(true)
    }

    /// Has the store refuse any other installation's keys from now on.
    pub(crate) fn bind(&self, keys: &KeyFile) -> Result<()> {
        if self.check_binding(keys)? {
            return Ok(());
        }
        let installation = Installation { format: FORMAT, id: keys.installation_id() };
        replace(&self.installation_path(), &serde_json::to_vec(&installation)?)
    }

    /// The keys, unless there are none yet. It is an error if there is data that they belong to.
    pub(crate) fn keys_if_any(&self) -> Result<Option<KeyFile>> {
        let path = self.keys_path();
        match path.try_exists()? {
            true => self.keys().map(Some),
            false if self.has_store()? => {
                bail!(
                    "{} is missing. Put it back from a backup: new keys could not open this data",
                    path.display()
                )
            }
            false => Ok(None),
        }
    }

    pub(crate) fn keys_or_new(&self) -> Result<KeyFile> {
        if self.keys_if_any()?.is_none() {
            self.write_keys(&KeyFile::generate())?;
        } else if !self.store().join("manifest").try_exists()? {
            ensure!(
                !self.installation_path().try_exists()?,
                "{} has lost its manifest. Keep a copy, then run `switchboard data restore` from a backup, or `switchboard data salvage`",
                self.store().display()
            );
            if !self.has_store()? {
                tracing::warn!(
                    "there are keys, but {} is empty; starting with no data",
                    self.store().display()
                );
            }
        }
        self.keys()
    }

    /// Whether a server that was not in a cluster has run on this directory.
    pub(crate) fn has_store(&self) -> io::Result<bool> {
        Ok(fs::read_dir(self.store())?.next().is_some())
    }

    /// Notes that the data is from now on in the cluster `name`, so that any data in this directory is
    /// out of date.
    pub(crate) fn mark_as_node(&self, name: &str) -> Result<()> {
        #[derive(Serialize)]
        struct Node<'a> {
            format: u32,
            cluster: &'a str,
        }
        let path = self.node_path();
        if path.try_exists()? {
            return Ok(());
        }
        replace(&path, &serde_json::to_vec(&Node { format: FORMAT, cluster: name })?)
    }

    /// A node that served alone would accept revoked tokens, and writes that the cluster never sees.
    pub(crate) fn check_not_node(&self) -> Result<()> {
        ensure!(
            !self.node_path().exists(),
            "{} is a node's: its cluster's data is in NATS, and serving needs cluster.nats_url. To use it without that data, remove {}",
            self.0.display(),
            self.node_path().display()
        );
        Ok(())
    }

    /// An id that two processes share only if they would compete for [`DataDir::own`]. A copy of the
    /// directory has another id.
    pub(crate) fn identity(&self) -> u64 {
        let known = fs::read_to_string("/proc/sys/kernel/random/boot_id").and_then(|boot| {
            let lock = fs::metadata(self.0.join("lock"))?;
            Ok(blake3::hash(format!("{boot} {} {}", lock.dev(), lock.ino()).as_bytes()))
        });
        known.map_or_else(|_| rand::random(), |hash| u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]))
    }

    /// The stored time. Failing that, when a file of the store was last written.
    pub(crate) fn last_known_time(&self) -> Option<Timestamp> {
        let stored =
            fs::read(self.0.join("clock.json")).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        stored.map(|StoredTime { unix_ms, .. }| Timestamp(unix_ms)).or_else(|| {
            let written = fs::read_dir(self.store())
                .ok()?
                .filter_map(|entry| Some(entry.ok()?.metadata().ok()?.mtime()));
            Some(Timestamp::from_secs(written.max()?.try_into().ok()?))
        })
    }

    pub(crate) fn store_time(&self, time: Timestamp) -> Result<()> {
        replace(
            &self.0.join("clock.json"),
            &serde_json::to_vec(&StoredTime { format: FORMAT, unix_ms: time.0 })?,
        )
    }

    /// Changes the keys, whether or not a server is running.
    pub(crate) fn update_keys(&self, change: impl FnOnce(&mut KeyFile)) -> Result<KeyFile> {
        self.keys()?;
        let one_at_a_time = File::open(&self.0)?;
        one_at_a_time.lock()?;
        let mut keys = self.keys()?;
        change(&mut keys);
        self.write_keys(&keys).map(|()| keys)
    }

    /// Brings a key file of format 1 up to date. If that cannot be done now, the next start tries again.
    pub(crate) fn add_key_checksum(&self) {
        if fs::read(self.keys_path()).is_ok_and(|text| KeyFile::lacks_checksum(&text))
            && let Err(error) = self.update_keys(|_| ())
        {
            tracing::warn!("{error:#}; the keys stay without a checksum");
        }
    }

    /// The user and the group that own the directory.
    pub(crate) fn owner(&self) -> Option<(u32, u32)> {
        fs::metadata(&self.0).ok().map(|directory| (directory.uid(), directory.gid()))
    }

    /// Gives the directory and all that is in it to a user and a group. Only root can.
    pub(crate) fn give_to(&self, (user, group): (u32, u32)) -> io::Result<()> {
        for directory in [self.store(), self.0.clone()] {
            for entry in fs::read_dir(&directory)? {
                lchown(entry?.path(), Some(user), Some(group))?;
            }
        }
        chown(&self.0, Some(user), Some(group))
    }

    pub(crate) fn write_keys(&self, keys: &KeyFile) -> Result<()> {
        replace(&self.keys_path(), &keys.encode())
    }
}

/// Replaces a secret file atomically and durably.
pub(crate) fn replace(path: &Path, contents: &[u8]) -> Result<()> {
    let write = || {
        let draft = path.with_extension("new");
        let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        // If root does this for a service's user, that user must still be able to read it.
        if let Ok(old) = fs::metadata(path) {
            std::os::unix::fs::fchown(&file, Some(old.uid()), None)?;
        }
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.with_file_name("."))?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
