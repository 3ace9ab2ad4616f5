//! Bounds the commands that one WebSocket has sent and that have no outcome yet.

use std::cell::Cell;
use std::rc::Rc;

use net::Outlet;

/// Frames are not read while this many commands, or bytes of them, await their outcome.
const MAX_COMMANDS: usize = 128;
const MAX_BYTES: usize = 256 * 1024;

pub(crate) struct InFlight {
    /// How many commands, and their frames' bytes.
    load: Cell<(usize, usize)>,
    /// The socket's task waits for there to be none.
    is_awaited: Cell<bool>,
    outlet: Outlet,
}

impl InFlight {
    pub(crate) fn new(outlet: &Outlet) -> Rc<Self> {
        Rc::new(Self { load: Cell::default(), is_awaited: false.into(), outlet: outlet.clone() })
    }

    /// Counts a command until the returned closure is called. The socket's task is woken if it may be waiting for that.
    pub(crate) fn begin(self: &Rc<Self>, size: usize) -> impl FnOnce() + use<> {
        self.load.update(|(count, bytes)| (count + 1, bytes + size));
        let this = self.clone();
        move || {
            let was_full = !this.has_room();
            this.load.update(|(count, bytes)| (count - 1, bytes - size));
            if was_full || (this.load.get().0 == 0 && this.is_awaited.take()) {
                this.outlet.wake();
            }
        }
    }

    pub(crate) fn has_room(&self) -> bool {
        let (count, bytes) = self.load.get();
        count < MAX_COMMANDS && bytes < MAX_BYTES
    }

    /// Whether every command has had its outcome. If not, the socket's task is woken when they have.
    pub(crate) fn check_finished(&self) -> bool {
        self.is_awaited.set(self.load.get().0 > 0);
        !self.is_awaited.get()
    }
}
