//! What a protocol's rules are written against. Nothing here has a thread, a socket or a file.

mod context;
mod events;
mod follow_up;
mod indexed_queue;
mod keys;
mod machine;
mod placement;
mod protocol;
#[cfg(any(test, feature = "bench"))]
pub(crate) mod rig;
mod timers;
mod unavailable;
mod wire;
#[cfg(test)]
pub(crate) mod year;

pub(super) use self::context::Effects;
pub(crate) use self::context::{Cx, Environment, StoreUse, TableUpdate};
pub(super) use self::events::Listeners;
pub(crate) use self::events::{AnyEvent, Event, Listener, RemoteListener, Topic};
pub(super) use self::follow_up::FollowUpState;
pub(crate) use self::follow_up::{AddressedFollowUp, FollowUp};
pub(crate) use self::indexed_queue::{Indexed, IndexedQueue};
pub(crate) use self::keys::{Key, key};
pub(crate) use self::machine::{
    Catalogue, Command, Machine, Numbered, Outcome, PackedOutcome, catalogue, unpack_command,
};
pub(crate) use self::placement::{Partition, Placement};
pub(crate) use self::protocol::{Protocol, stored};
pub(crate) use self::timers::Timers;
pub(crate) use self::unavailable::Unavailable;
pub(crate) use self::wire::{Literal, Wide, Wire, travels_as};
