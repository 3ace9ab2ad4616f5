//! Which partition something lives in.

use uuid::Uuid;

/// One of the 256 partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Partition(pub(crate) u8);

impl Partition {
    /// Owns what every core reads: bans and the relay directory.
    pub(crate) const CONTROL: Self = Self(0);

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    /// Where an id from [`super::Cx::mint`] was made.
    pub(crate) fn of(id: Uuid) -> Self {
        Self(id.as_bytes()[0])
    }

    /// The core that runs it.
    pub(crate) fn core(self, cores: usize) -> usize {
        usize::from(self.0) % cores
    }
}

/// Places the keys that clients choose. It is keyed, so that no client can aim at one partition.
#[derive(Clone, Copy)]
pub(crate) struct Placement(pub(crate) [u8; 32]);

impl Placement {
    pub(crate) fn of(&self, key: &[u8]) -> Partition {
        Partition(blake3::keyed_hash(&self.0, key).as_bytes()[0])
    }
}
