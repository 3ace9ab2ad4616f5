//! A disk in memory that is as unkind as a real one is allowed to be.
//!
//! Until it is synced, any sector of a write and any change of name may or may not survive a power
//! loss, whatever happened to those around it. A sync that fails forgets the writes that it owed,
//! as Linux does, though they can still be read until the power goes.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use switchboard_storage::{Disk, DiskFile};

/// Far smaller than a real one, so that small frames tear too.
const SECTOR: usize = 32;

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

impl Change {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Write(offset, data) => {
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[*offset..][..data.len()].copy_from_slice(data);
            }
            Self::Truncate(length) => bytes.resize(*length, 0),
        }
    }
}

#[derive(Clone, Default)]
struct Inode {
    visible: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

type Node = Rc<RefCell<Inode>>;
type Names = BTreeMap<String, Node>;
/// Names that are set or removed together.
type Renaming = Vec<(String, Option<Node>)>;

fn rename(names: &mut Names, renaming: &Renaming) {
    for (name, node) in renaming {
        match node {
            Some(node) => names.insert(name.clone(), node.clone()),
            None => names.remove(name),
        };
    }
}

pub(crate) struct State {
    rng: StdRng,
    visible: Names,
    durable: Names,
    unsynced: Vec<Renaming>,
    pub(crate) steps: u64,
    pub(crate) error_rate: f64,
    pub(crate) capacity: u64,
    /// As on btrfs, even overwriting takes room, and so fails on a full disk.
    pub(crate) copies_on_write: bool,
    /// As on btrfs, this much is said to be free that cannot be used.
    pub(crate) unusable: u64,
    /// Syncs of files whose name ends in this do nothing. `/` is the directory.
    pub(crate) ignored_sync: Option<&'static str>,
}

impl State {
    pub(crate) fn used(&self) -> u64 {
        self.visible.values().map(|node| node.borrow().visible.len() as u64).sum()
    }

    fn change_names(&mut self, renaming: Renaming) {
        rename(&mut self.visible, &renaming);
        self.unsynced.push(renaming);
    }

    fn find(&self, name: &str) -> io::Result<Node> {
        self.visible.get(name).cloned().ok_or(ErrorKind::NotFound.into())
    }

    /// Makes some of the unsynced sectors durable, in any order, and forgets the rest.
    fn scatter(&mut self, inode: &mut Inode) {
        let survival = [0.0, 0.5, 0.9, 1.0][self.rng.random_range(0..4)];
        inode.unsynced.shuffle(&mut self.rng);
        for change in inode.unsynced.drain(..) {
            let Change::Write(mut offset, data) = change else {
                self.rng.random_bool(survival).then(|| change.apply(&mut inode.durable));
                continue;
            };
            let (first, rest) = data.split_at(data.len().min(SECTOR - offset % SECTOR));
            for sector in [first].into_iter().chain(rest.chunks(SECTOR)) {
                self.rng
                    .random_bool(survival)
                    .then(|| Change::Write(offset, sector.to_vec()).apply(&mut inode.durable));
                offset += sector.len();
            }
        }
    }
}

#[derive(Clone)]
pub(crate) struct FakeDisk(pub(crate) Rc<RefCell<State>>);

impl FakeDisk {
    pub(crate) fn new(seed: u64) -> Self {
        let (rng, visible, durable) = (StdRng::seed_from_u64(seed), Names::new(), Names::new());
        let state = State {
            rng,
            visible,
            durable,
            unsynced: Vec::new(),
            steps: 0,
            error_rate: 0.0,
            capacity: u64::MAX,
            copies_on_write: false,
            unusable: 0,
            ignored_sync: None,
        };
        Self(Rc::new(RefCell::new(state)))
    }

    pub(crate) fn lose_power(&self) {
        let state = &mut *self.0.borrow_mut();
        for renaming in std::mem::take(&mut state.unsynced) {
            state.rng.random_bool(0.5).then(|| rename(&mut state.durable, &renaming));
        }
        state.visible = state.durable.clone();
        for node in state.visible.clone().values() {
            let inode = &mut *node.borrow_mut();
            state.scatter(inode);
            inode.visible = inode.durable.clone();
        }
    }

    /// Lets the test itself use the disk, with no error injected and no step counted.
    pub(crate) fn faultless<T>(&self, work: impl FnOnce() -> T) -> T {
        let steps = self.0.borrow().steps;
        let error_rate = std::mem::take(&mut self.0.borrow_mut().error_rate);
        let outcome = work();
        let state = &mut *self.0.borrow_mut();
        (state.steps, state.error_rate) = (steps, error_rate);
        outcome
    }

    /// Every file's contents.
    pub(crate) fn files(&self) -> BTreeMap<String, Vec<u8>> {
        self.0
            .borrow()
            .visible
            .iter()
            .map(|(name, node)| (name.clone(), node.borrow().visible.clone()))
            .collect()
    }

    pub(crate) fn with_files(files: BTreeMap<String, Vec<u8>>) -> Self {
        Self::new(0).holding(files)
    }

    pub(crate) fn holding(self, files: BTreeMap<String, Vec<u8>>) -> Self {
        let node = |bytes: Vec<u8>| {
            Rc::new(RefCell::new(Inode { visible: bytes.clone(), durable: bytes, unsynced: Vec::new() }))
        };
        let names: Names = files.into_iter().map(|(name, bytes)| (name, node(bytes))).collect();
        self.0.borrow_mut().durable.clone_from(&names);
        self.0.borrow_mut().visible = names;
        self
    }

    /// Runs `work` until it ends or has paused this often, and then cuts the power. Says whether it ended.
    pub(crate) fn crash_after(&self, pauses: usize, work: impl Future) -> bool {
        let (mut work, mut cx) = (Box::pin(work), Context::from_waker(Waker::noop()));
        let has_ended = (0..pauses).any(|_| work.as_mut().poll(&mut cx).is_ready());
        drop(work);
        self.lose_power();
        has_ended
    }

    /// Has something else take all the room but this much.
    pub(crate) fn leave_free(&self, bytes: u64) {
        let state = &mut *self.0.borrow_mut();
        state.capacity = state.used() + bytes;
    }

    /// Comes before each operation. Other tasks may run here, or the world may end.
    async fn step(&self) -> io::Result<()> {
        pause().await;
        let state = &mut *self.0.borrow_mut();
        state.steps += 1;
        if state.rng.random_bool(state.error_rate) { Err(io::Error::other("injected")) } else { Ok(()) }
    }
}

/// Lets the scheduler choose again.
pub(crate) async fn pause() {
    let mut paused = false;
    std::future::poll_fn(|cx| {
        cx.waker().wake_by_ref();
        if std::mem::replace(&mut paused, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

impl Disk for FakeDisk {
    type File = FakeFile;

    async fn create(&self, name: &str) -> io::Result<FakeFile> {
        self.step().await?;
        let node = self.0.borrow().find(name).unwrap_or_default();
        self.0.borrow_mut().change_names(vec![(name.into(), Some(node.clone()))]);
        let file = FakeFile { disk: self.clone(), name: name.into(), node };
        file.change(Change::Truncate(0));
        Ok(file)
    }

    async fn open(&self, name: &str, _: bool) -> io::Result<FakeFile> {
        self.step().await?;
        Ok(FakeFile { disk: self.clone(), name: name.into(), node: self.0.borrow().find(name)? })
    }

    async fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.step().await?;
        Ok(self
            .0
            .borrow()
            .visible
            .iter()
            .map(|(name, node)| (name.clone(), node.borrow().visible.len() as u64))
            .collect())
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.step().await?;
        let node = self.0.borrow().find(from)?;
        self.0.borrow_mut().change_names(vec![(from.into(), None), (to.into(), Some(node))]);
        Ok(())
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        self.step().await?;
        self.0.borrow().find(name)?;
        self.0.borrow_mut().change_names(vec![(name.into(), None)]);
        Ok(())
    }

    async fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        self.open(name, true).await.map(|file| file.change(Change::Truncate(length as usize)))
    }

    async fn sync(&self) -> io::Result<()> {
        self.step().await?;
        let state = &mut *self.0.borrow_mut();
        if state.ignored_sync != Some("/") {
            state.durable = state.visible.clone();
            state.unsynced.clear();
        }
        Ok(())
    }

    async fn available(&self) -> io::Result<u64> {
        self.step().await?;
        let state = self.0.borrow();
        Ok(state.capacity.saturating_sub(state.used()).saturating_add(state.unusable))
    }
}

pub(crate) struct FakeFile {
    disk: FakeDisk,
    name: String,
    node: Node,
}

impl FakeFile {
    fn change(&self, change: Change) {
        let inode = &mut *self.node.borrow_mut();
        change.apply(&mut inode.visible);
        inode.unsynced.push(change);
    }
}

impl DiskFile for FakeFile {
    async fn read_at(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.disk.step().await?;
        let bytes = &self.node.borrow().visible;
        let rest = bytes.get(offset as usize..).unwrap_or_default();
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    /// It is done in two halves, so that a reader, an error or a crash can come between them.
    async fn write_at(&self, offset: u64, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        let middle = bytes.len() / 2;
        for (offset, half) in
            [(offset as usize, &bytes[..middle]), (offset as usize + middle, &bytes[middle..])]
        {
            self.disk.step().await?;
            let growth = match self.disk.0.borrow().copies_on_write {
                true => half.len(),
                false => (offset + half.len()).saturating_sub(self.node.borrow().visible.len()),
            } as u64;
            if growth > 0 && self.disk.0.borrow().used() + growth > self.disk.0.borrow().capacity {
                return Err(ErrorKind::StorageFull.into());
            }
            self.change(Change::Write(offset, half.to_vec()));
        }
        Ok(bytes)
    }

    async fn sync(&self) -> io::Result<()> {
        let outcome = self.disk.step().await;
        let (state, inode) = (&mut *self.disk.0.borrow_mut(), &mut *self.node.borrow_mut());
        if outcome.is_err() {
            state.scatter(inode);
        } else if !state.ignored_sync.is_some_and(|suffix| self.name.ends_with(suffix)) {
            inode.unsynced.drain(..).for_each(|change| change.apply(&mut inode.durable));
        }
        outcome
    }
}
