//! The sequence numbers that one sender has used lately.

/// A longer window than this is cut to it, which bounds a session's memory.
const MAX_SIZE: u32 = 1 << 16;

/// A bit for each of the last `size` numbers, in a ring of words (RFC 6479).
pub(super) struct Window {
    highest: u64,
    size: u32,
    words: Box<[u64]>,
}

impl Window {
    pub(super) fn new(size: u32) -> Self {
        let size = size.clamp(1, MAX_SIZE);
        // The spare word lets a whole word be cleared when the window reaches it.
        Self { highest: 0, size, words: vec![0; size.div_ceil(64) as usize + 1].into() }
    }

    fn index(&self, word: u64) -> usize {
        (word % self.words.len() as u64) as usize
    }

    /// Whether `sequence` is neither a repeat nor older than the window.
    pub(super) fn is_new(&self, sequence: u64) -> bool {
        sequence > self.highest
            || (self.highest - sequence < self.size.into()
                && self.words[self.index(sequence / 64)] >> (sequence % 64) & 1 == 0)
    }

    /// Notes a number that is new.
    pub(super) fn mark(&mut self, sequence: u64) {
        for word in (self.highest / 64 + 1..=sequence / 64).take(self.words.len()) {
            self.words[self.index(word)] = 0;
        }
        self.highest = self.highest.max(sequence);
        self.words[self.index(sequence / 64)] |= 1 << (sequence % 64);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn it_agrees_with_a_set_of_every_number_seen(
            size in 1..300u32,
            start in prop_oneof![Just(0), Just(u64::MAX - 2000), any::<u64>()],
            steps in prop::collection::vec(prop_oneof![-3..4i64, -400..400i64], 0..300),
        ) {
            let (mut window, mut seen, mut sequence) = (Window::new(size), BTreeSet::new(), start);
            for step in steps {
                sequence = sequence.saturating_add_signed(step);
                let is_old = seen.last().is_some_and(|highest: &u64| highest.saturating_sub(sequence) >= size.into());
                let is_new = !is_old && seen.insert(sequence);
                prop_assert_eq!(window.is_new(sequence), is_new);
                if is_new {
                    window.mark(sequence);
                }
            }
        }
    }
}
