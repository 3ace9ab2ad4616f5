//! A queue of numbered items that can also be found by id, for tables with many millions of them.
//!
//! Beside the items themselves it takes 6 to 12 bytes for each, and growing never copies them.

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

/// The items of one chunk have the same number, apart from the remainder after dividing by this.
const CHUNK: u64 = 1024;

pub(crate) trait Indexed {
    type Id: Copy + Eq + Hash;

    fn id(&self) -> Self::Id;
}

pub(crate) struct IndexedQueue<T> {
    items: Chunks<T>,
    /// The low half of each item's number.
    by_id: HashTable<u32>,
    hasher: RandomState,
}

struct Chunks<T> {
    first: u64,
    next: u64,
    chunks: VecDeque<VecDeque<T>>,
}

impl<T> Chunks<T> {
    /// The chunk of an item, and its place there.
    fn place(&self, number: u64) -> (usize, usize) {
        let chunk = number / CHUNK - self.first / CHUNK;
        (chunk as usize, if chunk == 0 { number - self.first } else { number % CHUNK } as usize)
    }

    fn number(&self, low: u32) -> u64 {
        self.first + u64::from(low.wrapping_sub(self.first as u32))
    }

    fn at(&self, number: u64) -> &T {
        let (chunk, place) = self.place(number);
        &self.chunks[chunk][place]
    }
}

impl<T: Indexed> IndexedQueue<T> {
    /// An empty queue, whose first item will have this number.
    pub(crate) fn starting_at(first: u64) -> Self {
        let items = Chunks { first, next: first, chunks: VecDeque::new() };
        Self { items, by_id: HashTable::new(), hasher: RandomState::default() }
    }

    /// The numbers of the items that it holds.
    pub(crate) fn numbers(&self) -> std::ops::Range<u64> {
        self.items.first..self.items.next
    }

    pub(crate) fn get(&self, number: u64) -> Option<&T> {
        self.numbers().contains(&number).then(|| self.items.at(number))
    }

    /// The caller must not change the item's id.
    pub(crate) fn get_mut(&mut self, number: u64) -> Option<&mut T> {
        let (chunk, place) = self.numbers().contains(&number).then(|| self.items.place(number))?;
        Some(&mut self.items.chunks[chunk][place])
    }

    pub(crate) fn front(&self) -> Option<&T> {
        self.get(self.items.first)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.items.chunks.iter().flatten()
    }

    /// The number of an item with this id.
    pub(crate) fn find(&self, id: T::Id) -> Option<u64> {
        let is_it = |low: &u32| self.items.at(self.items.number(*low)).id() == id;
        self.by_id.find(self.hasher.hash_one(id), is_it).map(|low| self.items.number(*low))
    }

    /// Adds an item, and gives its number.
    pub(crate) fn push(&mut self, item: T) -> u64 {
        let Self { items, by_id, hasher } = self;
        let number = items.next;
        if items.chunks.is_empty() || number.is_multiple_of(CHUNK) {
            items.chunks.reserve_exact(usize::from(items.chunks.is_empty()));
            items.chunks.push_back(VecDeque::new());
        }
        let chunk = items.chunks.back_mut().expect("there is one by now");
        if chunk.len() == chunk.capacity() {
            chunk.reserve_exact((chunk.len() / 2 + 1).min((CHUNK - number % CHUNK) as usize));
        }
        chunk.push_back(item);
        items.next += 1;
        let hash = |low: &u32| hasher.hash_one(items.at(items.number(*low)).id());
        by_id.insert_unique(hash(&(number as u32)), number as u32, hash);
        number
    }

    /// Removes the oldest item, and gives it with its number.
    pub(crate) fn pop(&mut self) -> Option<(u64, T)> {
        let Self { items, by_id, hasher } = self;
        let (number, item) = (items.first, items.chunks.front_mut()?.pop_front()?);
        items.chunks.pop_front_if(|chunk| chunk.is_empty());
        items.first += 1;
        by_id
            .find_entry(hasher.hash_one(item.id()), |low| *low == number as u32)
            .expect("`push` indexed it")
            .remove();
        if by_id.len() <= by_id.capacity() / 4 {
            by_id.shrink_to_fit(|low| hasher.hash_one(items.at(items.number(*low)).id()));
        }
        Some((number, item))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    impl Indexed for u64 {
        type Id = u64;

        fn id(&self) -> u64 {
            *self
        }
    }

    #[test]
    fn it_agrees_with_a_plain_queue_across_chunks_and_past_32_bits() {
        let (mut rng, mut first) = (StdRng::seed_from_u64(1), (1 << 32) - 3000);
        let (mut queue, mut plain) = (IndexedQueue::starting_at(first), VecDeque::<u64>::new());
        for step in 0..30_000 {
            if rng.random_bool(if step / 5000 % 2 == 0 { 0.8 } else { 0.15 }) {
                plain.push_back(rng.random());
                assert_eq!(queue.push(plain[plain.len() - 1]), first + plain.len() as u64 - 1);
            } else {
                let gone = plain.pop_front();
                assert_eq!(queue.pop(), gone.map(|item| (first, item)));
                assert!(gone.is_none_or(|item| queue.find(item).is_none()));
                first += u64::from(gone.is_some());
            }
            let at = rng.random_range(0..=plain.len());
            assert_eq!(queue.get(first + at as u64), plain.get(at));
            assert!(plain.get(at).is_none_or(|item| queue.find(*item) == Some(first + at as u64)));
        }
        assert!(first > 1 << 32 && queue.iter().eq(&plain));
    }
}
