//! Wakes a core from any thread.
//!
//! A ring arrives as I/O, so a core that is rung all the time still parks and serves its sockets.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use monoio::buf::VecBuf;
use monoio::io::AsyncReadRent;
use monoio::net::UnixStream;
use rustix::event::{EventfdFlags, eventfd};

use crate::Signal;

/// The bells that a core is to ring at the end of its turn.
#[derive(Default)]
struct Deferred {
    bells: RefCell<Vec<Bell>>,
    due: Signal,
}

thread_local! {
    /// `None` on a thread that is not a core.
    static DEFERRED: Cell<Option<&'static Deferred>> = const { Cell::new(None) };
}

/// The task that rings the calling core's deferred bells, for ever.
pub(crate) fn ring_deferred() -> impl Future<Output = ()> {
    let deferred: &Deferred = Box::leak(Box::default());
    DEFERRED.set(Some(deferred));
    async {
        loop {
            deferred.due.wait().await;
            deferred.bells.borrow_mut().drain(..).for_each(|bell| bell.ring());
        }
    }
}

/// Wakes one listener. Rings merge until the core has answered, so only the first costs a system call.
#[derive(Clone)]
pub struct Bell(Arc<Shared>);

struct Shared {
    event: OwnedFd,
    rung: AtomicBool,
}

impl Bell {
    /// A bell that nobody listens to yet.
    pub fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC)?;
        Ok(Self(Arc::new(Shared { event, rung: AtomicBool::new(false) })))
    }

    /// Wakes the listener, who then sees everything written before this call.
    pub fn ring(&self) {
        if !self.0.rung.swap(true, Ordering::AcqRel) {
            rustix::io::write(&self.0.event, &1u64.to_ne_bytes()).expect("the counter never exceeds one");
        }
    }

    /// As [`Bell::ring`], but a core first runs its other tasks that are ready. The listener then wakes
    /// once for all that they have sent it.
    pub fn ring_soon(&self) {
        let Some(deferred) = DEFERRED.get() else { return self.ring() };
        let mut bells = deferred.bells.borrow_mut();
        if !bells.iter().any(|bell| Arc::ptr_eq(&bell.0, &self.0)) {
            bells.push(self.clone());
            deferred.due.raise();
        }
    }

    /// Listens on the calling core. A bell has one listener.
    pub fn listen(&self) -> io::Result<Doorbell> {
        let event = self.0.event.try_clone()?;
        rustix::io::ioctl_fionbio(&event, monoio::utils::is_legacy())?;
        // monoio has no type for an eventfd, but a stream's `readv` works on any descriptor.
        Ok(Doorbell { event: UnixStream::from_std(event.into())?, bell: self.clone(), buffer: None })
    }
}

/// The listening end of a [`Bell`].
pub struct Doorbell {
    event: UnixStream,
    bell: Bell,
    /// Takes the count, which is not needed.
    buffer: Option<VecBuf>,
}

impl Doorbell {
    /// Waits for a ring. The future must be run to its end, or a ring may be lost.
    pub async fn wait(&mut self) {
        loop {
            let buffer = self.buffer.take().unwrap_or_else(|| VecBuf::from(vec![vec![0; 8]]));
            let (outcome, buffer) = self.event.readv(buffer).await;
            self.buffer = Some(buffer);
            match outcome {
                Ok(_) => break,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => panic!("an open eventfd can be read: {error}"),
            }
        }
        self.bell.0.rung.swap(false, Ordering::AcqRel);
    }
}
