//! The disk interface, and its two real implementations.

#![allow(async_fn_in_trait, reason = "these futures stay on their thread")]

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use monoio::buf::IoBufMut;

/// One flat directory. A change of names is durable only after [`Disk::sync`].
pub trait Disk {
    /// An open file.
    type File: DiskFile;

    /// Makes an empty file, replacing any of that name.
    async fn create(&self, name: &str) -> io::Result<Self::File>;
    /// Opens a file that exists.
    async fn open(&self, name: &str, writable: bool) -> io::Result<Self::File>;
    /// Every file's name and length.
    async fn list(&self) -> io::Result<Vec<(String, u64)>>;
    /// Renames a file atomically, replacing any of the new name.
    async fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file's name. Those who have it open can still read it.
    async fn remove(&self, name: &str) -> io::Result<()>;
    /// Shortens a file.
    async fn truncate(&self, name: &str, length: u64) -> io::Result<()>;
    /// Makes the directory's names durable.
    async fn sync(&self) -> io::Result<()>;
    /// How many more bytes would fit.
    async fn available(&self) -> io::Result<u64>;
}

/// An open file. Writes are durable only after [`DiskFile::sync`].
pub trait DiskFile {
    /// Reads `length` bytes, or fewer at the end of the file.
    async fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// Writes all of `bytes`, and hands the buffer back.
    async fn write_at(&self, offset: u64, bytes: Vec<u8>) -> io::Result<Vec<u8>>;
    /// Makes the file's contents and length durable.
    async fn sync(&self) -> io::Result<()>;

    /// As [`DiskFile::write_at`], handing the buffer back even after a failure.
    async fn write_keeping(&self, offset: u64, bytes: Vec<u8>) -> (io::Result<()>, Vec<u8>) {
        (self.write_at(offset, bytes.clone()).await.map(drop), bytes)
    }

    /// Makes the file `length` long, with room set aside that reads as zeros, but without writing those.
    /// It is `Unsupported` where that cannot be done.
    async fn allocate(&self, _length: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// A real directory, used with blocking calls. For tools and background threads.
pub type BlockingDisk = Directory<fs::File>;
/// A real directory whose reads, writes and syncs go through the calling core's ring.
pub type RingDisk = Directory<monoio::fs::File>;

/// A real directory whose files are opened as `F`.
pub struct Directory<F> {
    path: PathBuf,
    /// Opened before any name changes, so that a lack of descriptors is never taken for a failed sync.
    handle: OnceLock<F>,
}

impl<F> Directory<F> {
    /// The directory at `path`, which must exist.
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), handle: OnceLock::new() }
    }
}

/// A [`DiskFile`] on a real descriptor.
pub trait RealFile: DiskFile + Sized {
    /// Takes the descriptor over.
    fn adopt(file: fs::File) -> io::Result<Self>;
    /// A full `fsync`, as directories need.
    async fn sync_all(&self) -> io::Result<()>;
}

impl<F: RealFile> Directory<F> {
    fn handle(&self) -> io::Result<&F> {
        match self.handle.get() {
            Some(handle) => Ok(handle),
            None => F::adopt(fs::File::open(&self.path)?).map(|opened| self.handle.get_or_init(|| opened)),
        }
    }
}

impl<F: RealFile> Disk for Directory<F> {
    type File = F;

    async fn create(&self, name: &str) -> io::Result<F> {
        self.handle()?;
        let mut options = OpenOptions::new();
        F::adopt(
            options
                .read(true)
                .write(true)
                .create(true)
                .truncate(true)
                .mode(0o600)
                .open(self.path.join(name))?,
        )
    }

    async fn open(&self, name: &str, writable: bool) -> io::Result<F> {
        F::adopt(OpenOptions::new().read(true).write(writable).open(self.path.join(name))?)
    }

    async fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            match entry.metadata() {
                Ok(metadata) => {
                    files.push((entry.file_name().to_string_lossy().into_owned(), metadata.len()))
                }
                // A running server removed it since the directory was read.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(files)
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.handle()?;
        fs::rename(self.path.join(from), self.path.join(to))
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        self.handle()?;
        fs::remove_file(self.path.join(name))
    }

    async fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        OpenOptions::new().write(true).open(self.path.join(name))?.set_len(length)
    }

    async fn sync(&self) -> io::Result<()> {
        self.handle()?.sync_all().await
    }

    async fn available(&self) -> io::Result<u64> {
        let volume = rustix::fs::statvfs(&self.path)?;
        Ok(volume.f_bavail.saturating_mul(volume.f_frsize))
    }
}

impl DiskFile for fs::File {
    async fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        let mut filled = 0;
        while filled < length {
            match FileExt::read_at(self, &mut bytes[filled..], offset + filled as u64)? {
                0 => break,
                count => filled += count,
            }
        }
        bytes.truncate(filled);
        Ok(bytes)
    }

    async fn write_at(&self, offset: u64, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        self.write_all_at(&bytes, offset).map(|()| bytes)
    }

    async fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    async fn write_keeping(&self, offset: u64, bytes: Vec<u8>) -> (io::Result<()>, Vec<u8>) {
        (self.write_all_at(&bytes, offset), bytes)
    }

    async fn allocate(&self, length: u64) -> io::Result<()> {
        Ok(rustix::fs::fallocate(self, rustix::fs::FallocateFlags::empty(), 0, length)?)
    }
}

impl RealFile for fs::File {
    fn adopt(file: fs::File) -> io::Result<Self> {
        Ok(file)
    }

    async fn sync_all(&self) -> io::Result<()> {
        fs::File::sync_all(self)
    }
}

impl DiskFile for monoio::fs::File {
    async fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let filled = bytes.len();
            let (count, slice) = self.read_at(bytes.slice_mut(filled..length), offset + filled as u64).await;
            bytes = slice.into_inner();
            if count? == 0 {
                break;
            }
        }
        Ok(bytes)
    }

    async fn write_at(&self, offset: u64, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        let (result, bytes) = self.write_all_at(bytes, offset).await;
        result.map(|()| bytes)
    }

    async fn sync(&self) -> io::Result<()> {
        self.sync_data().await
    }

    async fn write_keeping(&self, offset: u64, bytes: Vec<u8>) -> (io::Result<()>, Vec<u8>) {
        self.write_all_at(bytes, offset).await
    }
}

impl RealFile for monoio::fs::File {
    fn adopt(file: fs::File) -> io::Result<Self> {
        Self::from_std(file)
    }

    async fn sync_all(&self) -> io::Result<()> {
        monoio::fs::File::sync_all(self).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The kernel refuses to sync anything in `/proc`, which shows that it was asked.
    #[test]
    fn every_sync_reaches_the_kernel() {
        async fn outcomes(disk: impl Disk) -> [Option<io::ErrorKind>; 2] {
            let file = disk.open("stat", false).await.unwrap();
            [file.sync().await, disk.sync().await].map(|outcome| outcome.err().map(|error| error.kind()))
        }
        let (path, refused) = (Path::new("/proc/self"), [Some(io::ErrorKind::InvalidInput); 2]);
        assert_eq!(pollster::block_on(outcomes(BlockingDisk::new(path))), refused);
        let mut runtime = monoio::RuntimeBuilder::<monoio::LegacyDriver>::new().build().unwrap();
        assert_eq!(runtime.block_on(outcomes(RingDisk::new(path))), refused);
    }

    #[test]
    fn syncing_a_new_name_opens_nothing() {
        let home = tempfile::tempdir().unwrap();
        let (path, elsewhere) = (home.path().join("store"), home.path().join("moved"));
        fs::create_dir(&path).unwrap();
        let disk = BlockingDisk::new(&path);
        pollster::block_on(disk.create("file")).unwrap();
        fs::rename(path, elsewhere).unwrap();
        pollster::block_on(disk.sync()).unwrap();
    }
}
