//! Runs a route's handler without allocating.

use std::future::poll_fn;
use std::rc::Rc;

use futures_util::FutureExt;
use net::{FuturePool, Response};

use super::{Envelope, Request};

/// How many finished calls a core keeps for each route.
const MAX_SPARE: usize = 256;

/// A route's handler, whatever its type.
pub(super) struct Handler(FuturePool<Request, Response>);

impl Handler {
    pub(super) fn new<F, E: Envelope>(handler: impl Fn(Request) -> F + 'static) -> Self
    where
        F: Future<Output = Result<Response, E>> + 'static,
    {
        let handler = Rc::new(handler);
        Self(FuturePool::new(MAX_SPARE, move |request| {
            handler(request).map(|outcome| outcome.unwrap_or_else(E::into_response))
        }))
    }

    pub(super) fn call(&self, request: Request) -> impl Future<Output = Response> {
        let mut call = self.0.start(request);
        poll_fn(move |cx| self.0.poll(&mut call, cx))
    }
}
