//! Keeps a core's commands in order when their partition arrives on that very core.
//!
//! Commands for a core's own partition run in place. But earlier ones may still be on their way round through a
//! forwarding thread, so later commands, and events, wait here until those have been answered.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

/// What one core has under way for one partition.
#[derive(Default)]
pub(super) struct LocalOrder {
    forwarded: Cell<usize>,
    held: RefCell<VecDeque<Box<dyn FnOnce()>>>,
}

impl LocalOrder {
    /// Whether something new must wait its turn. `is_here` says that this core serves the partition.
    pub(super) fn must_wait(&self, is_here: bool) -> bool {
        (is_here && self.forwarded.get() > 0) || !self.held.borrow().is_empty()
    }

    pub(super) fn hold(&self, job: impl FnOnce() + 'static) {
        self.held.borrow_mut().push_back(Box::new(job));
    }

    pub(super) fn note_forwarded(&self) {
        self.forwarded.update(|count| count + 1);
    }

    pub(super) fn note_answered(&self) {
        self.forwarded.update(|count| count - 1);
    }

    /// Runs what need wait no longer.
    pub(super) fn resume(&self, is_here: bool) {
        let next = || self.held.borrow_mut().pop_front_if(|_| !is_here || self.forwarded.get() == 0);
        while let Some(job) = next() {
            job();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn what_is_held_runs_in_order_once_the_forwarded_are_answered_or_the_partition_leaves() {
        let (order, ran) = (LocalOrder::default(), Rc::new(RefCell::new(Vec::new())));
        let hold = |number| {
            let ran = ran.clone();
            order.hold(move || ran.borrow_mut().push(number));
        };
        order.note_forwarded();
        assert_eq!([order.must_wait(false), order.must_wait(true)], [false, true]);
        [1, 2].into_iter().for_each(hold);
        order.resume(true);
        assert!(ran.borrow().is_empty() && order.must_wait(false));
        order.note_answered();
        order.resume(true);
        order.note_forwarded();
        hold(3);
        order.resume(false);
        assert_eq!(*ran.borrow(), [1, 2, 3]);
    }
}
