//! Bounds the wait for a reply, for a backend whose commits and follow-ups may never finish.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::rules::Unavailable;

type Reply = Rc<RefCell<Option<Box<dyn FnOnce(Result<(), Unavailable>)>>>>;

fn answer(reply: &Reply, outcome: Result<(), Unavailable>) {
    reply.take().into_iter().for_each(|reply| reply(outcome));
}

pub(crate) struct TimeLimit {
    usual: Duration,
    waiting: RefCell<Vec<(Instant, Reply)>>,
}

impl TimeLimit {
    pub(crate) fn new(usual: Duration) -> Self {
        Self { usual, waiting: RefCell::default() }
    }

    /// Has `reply` called once: through the result, or when time runs out. Each megabyte of `bytes` adds a second.
    pub(super) fn watch<F>(&self, bytes: usize, reply: F) -> impl FnOnce(Result<(), Unavailable>) + use<F>
    where
        F: FnOnce(Result<(), Unavailable>) + 'static,
    {
        let reply: Reply = Rc::new(RefCell::new(Some(Box::new(reply))));
        let deadline = Instant::now() + self.usual + Duration::from_micros(bytes as u64);
        self.waiting.borrow_mut().push((deadline, reply.clone()));
        move |outcome| answer(&reply, outcome)
    }

    /// Tells those whose deadline `is_past` that their outcome is unknown.
    pub(crate) fn expire(&self, is_past: impl Fn(Instant) -> bool) {
        let is_over =
            |(deadline, reply): &mut (Instant, Reply)| reply.borrow().is_none() || is_past(*deadline);
        let over: Vec<_> = self.waiting.borrow_mut().extract_if(.., is_over).collect();
        over.iter().for_each(|(_, reply)| answer(reply, Err(Unavailable::Unknown)));
    }
}
