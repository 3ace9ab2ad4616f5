//! Runs futures of one kind without allocating. The box of a finished one is kept for a later one.

use std::cell::RefCell;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

/// Room for a future, whatever its type.
trait Slot<In, Out> {
    fn start(self: Pin<&mut Self>, input: In);
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Out>;
}

pin_project_lite::pin_project! {
    struct TypedSlot<S, F> {
        start: S,
        #[pin]
        future: Option<F>,
    }
}

impl<In, S: Fn(In) -> F, F: Future> Slot<In, F::Output> for TypedSlot<S, F> {
    fn start(self: Pin<&mut Self>, input: In) {
        let mut this = self.project();
        this.future.set(Some((this.start)(input)));
    }

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let mut future = self.project().future;
        let output = ready!(future.as_mut().as_pin_mut().expect("a slot is started first").poll(cx));
        future.set(None);
        Poll::Ready(output)
    }
}

type BoxedSlot<In, Out> = Pin<Box<dyn Slot<In, Out>>>;

/// One core's room for the futures of one function. The box that was used last is used next, while it is in the CPU's cache.
pub struct FuturePool<In, Out> {
    new: Box<dyn Fn() -> BoxedSlot<In, Out>>,
    spare: RefCell<Vec<BoxedSlot<In, Out>>>,
    max_spare: usize,
}

/// A future that [`FuturePool::poll`] runs.
pub struct PooledFuture<In, Out>(Option<BoxedSlot<In, Out>>);

impl<In: 'static, Out: 'static> FuturePool<In, Out> {
    /// A pool for the futures of `start`, which keeps up to `max_spare` boxes that are not in use.
    pub fn new<F: Future<Output = Out> + 'static>(
        max_spare: usize,
        start: impl Fn(In) -> F + Clone + 'static,
    ) -> Self {
        let new = move || Box::pin(TypedSlot { start: start.clone(), future: None }) as _;
        Self { new: Box::new(new), spare: RefCell::default(), max_spare }
    }

    /// Calls the function.
    pub fn start(&self, input: In) -> PooledFuture<In, Out> {
        let mut slot = self.spare.borrow_mut().pop().unwrap_or_else(&self.new);
        slot.as_mut().start(input);
        PooledFuture(Some(slot))
    }

    /// Polls a future, and takes its box back once it has finished.
    pub fn poll(&self, future: &mut PooledFuture<In, Out>, cx: &mut Context<'_>) -> Poll<Out> {
        let output = ready!(future.0.as_mut().expect("a finished future is not polled").as_mut().poll(cx));
        let mut spare = self.spare.borrow_mut();
        let has_room = spare.len() < self.max_spare;
        spare.extend(future.0.take().filter(|_| has_room));
        Poll::Ready(output)
    }
}

/// One that has finished.
impl<In, Out> Default for PooledFuture<In, Out> {
    fn default() -> Self {
        Self(None)
    }
}
