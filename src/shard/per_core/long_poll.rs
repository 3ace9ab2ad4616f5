//! Requests that are held until a partition has news for them.

use std::rc::Rc;
use std::time::{Duration, Instant};

use net::Signal;

use super::{Shard, Stage};
use crate::shard::budget::Share;
use crate::shard::rules::{Command, Event, Outcome, Partition, Unavailable};
use crate::shard::subscribers::Sink;

/// How long a request may be held, and its place among those that are.
pub(crate) struct Wait {
    pub(crate) duration: Duration,
    pub(crate) place: Result<Share, Unavailable>,
}

impl Sink for Signal {
    fn receive(self: Rc<Self>, _: &Event) {
        self.raise();
    }

    fn events_lost(self: Rc<Self>) {
        self.raise();
    }
}

impl Shard {
    /// Repeats `command` each time `topic` is notified, until its reply is `fresh` or `wait` is over.
    ///
    /// All that it holds is freed when the future is dropped.
    pub(crate) async fn long_poll<C: Command + Clone>(
        &'static self,
        (partition, topic): (Partition, &[u8]),
        wait: Option<Wait>,
        command: C,
        fresh: impl Fn(&C::Reply) -> bool,
    ) -> Outcome<C> {
        let Some(wait) = wait else { return self.call(partition, command).await };
        // Boxed, so that a request which does not wait is not the size of one that does.
        Box::pin(self.hold((partition, topic), wait, command, fresh)).await
    }

    /// Not an `async fn`, whose future would keep room for its arguments twice.
    fn hold<C: Command + Clone, F: Fn(&C::Reply) -> bool>(
        &'static self,
        (partition, topic): (Partition, &[u8]),
        Wait { duration, place }: Wait,
        command: C,
        fresh: F,
    ) -> impl Future<Output = Outcome<C>> + use<C, F> {
        let (deadline, changed) = (Instant::now() + duration, Rc::new(Signal::default()));
        let subscription = self.subscribe::<C::State, ()>(partition, topic, changed.clone());
        let left = move || deadline.saturating_duration_since(Instant::now());
        async move {
            let _held = &subscription;
            loop {
                match self.call(partition, command.clone()).await? {
                    reply if fresh(&reply) || left().is_zero() || self.stage.get() != Stage::Serving => {
                        return Ok(reply);
                    }
                    _ => place.as_ref().map_err(|full| *full)?,
                };
                net::timeout(left(), changed.wait()).await;
            }
        }
    }
}
