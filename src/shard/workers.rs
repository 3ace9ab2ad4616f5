//! Threads for work that would stall a core.

use std::io;

use crossbeam_channel::{Sender, bounded};

type Task = Box<dyn FnOnce() + Send>;

/// A few threads behind a bounded queue.
pub(crate) struct Workers(Sender<Task>);

impl Workers {
    pub(crate) fn start(name: &str, threads: usize, queue: usize) -> io::Result<Self> {
        let (sender, tasks) = bounded::<Task>(queue);
        for _ in 0..threads {
            let tasks = tasks.clone();
            std::thread::Builder::new().name(name.into()).spawn(move || {
                storage::lower_priority();
                tasks.iter().for_each(|task| task());
            })?;
        }
        Ok(Self(sender))
    }

    /// Says whether the queue had room.
    pub(crate) fn submit(&self, task: impl FnOnce() + Send + 'static) -> bool {
        self.0.try_send(Box::new(task)).is_ok()
    }
}
