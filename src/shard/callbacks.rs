//! Ways for work that finishes later, or on another thread, to say so.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

use net::Signal;
use slab::Slab;

/// A callback, and a future of what it is called with. Dropping the future cancels nothing.
pub(crate) fn promise<T: 'static>() -> (impl FnOnce(T), impl Future<Output = T>) {
    let shared = Rc::new((Cell::new(None), Signal::default()));
    let kept = shared.clone();
    let fulfil = move |value| {
        kept.0.set(Some(value));
        kept.1.raise();
    };
    let value = async move {
        shared.1.wait().await;
        shared.0.take().expect("the signal follows the value")
    };
    (fulfil, value)
}

/// Calls back once a number of things have happened. If it is dropped first, it never does.
#[derive(Clone)]
pub(crate) struct Countdown(Rc<(Cell<usize>, Cell<Option<Done>>)>);

type Done = Box<dyn FnOnce()>;

impl Countdown {
    pub(crate) fn new(count: usize, done: impl FnOnce() + 'static) -> Self {
        Self(Rc::new((count.into(), Cell::new(Some(Box::new(done))))))
    }

    pub(crate) fn count_down(self) {
        let (left, done) = &*self.0;
        left.update(|left| left - 1);
        if let Some(done) = (left.get() == 0).then(|| done.take()).flatten() {
            done();
        }
    }
}

/// Names a callback that waits on some core. It can go to any thread.
pub(crate) struct ReturnAddress {
    pub(super) core: usize,
    pub(super) key: usize,
}

/// It takes its value out of an `Option`, which spares the value a box.
type Callback = Box<dyn FnOnce(&mut dyn Any)>;

/// One core's callbacks that wait for a value from another thread.
#[derive(Default)]
pub(super) struct Callbacks(RefCell<Slab<Callback>>);

impl Callbacks {
    pub(super) fn insert<T: 'static>(&self, done: impl FnOnce(T) + 'static) -> usize {
        let callback = |value: &mut dyn Any| {
            done(
                value.downcast_mut().and_then(Option::take).expect("a reply has the type that was asked for"),
            );
        };
        self.0.borrow_mut().insert(Box::new(callback))
    }

    pub(super) fn remove(&self, key: usize) -> Callback {
        self.0.borrow_mut().remove(key)
    }
}
