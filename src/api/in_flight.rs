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
    outlet: Outlet,
}

impl InFlight {
    pub(crate) fn new(outlet: &Outlet) -> Rc<Self> {
        Rc::new(Self { load: Cell::default(), outlet: outlet.clone() })
    }

    /// Counts a command until the returned closure is called. The socket's task is woken if it may be waiting for that.
    pub(crate) fn begin(self: &Rc<Self>, size: usize) -> impl FnOnce() + use<> {
        self.load.update(|(count, bytes)| (count + 1, bytes + size));
        let this = self.clone();
        move || {
            let was_full = !this.has_room();
            this.load.update(|(count, bytes)| (count - 1, bytes - size));
            if was_full || this.is_empty() {
                this.outlet.wake();
            }
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.load.get().0
    }

    pub(crate) fn has_room(&self) -> bool {
        let (count, bytes) = self.load.get();
        count < MAX_COMMANDS && bytes < MAX_BYTES
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count() == 0
    }
}
