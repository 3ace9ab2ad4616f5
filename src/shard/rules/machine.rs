//! What a protocol implements to live in a partition.

use std::any::Any;

use bytes::Bytes;
use storage::{Record, Rejected};

use super::{Cx, FollowUp, Protocol, Unavailable, Wire};
use crate::metrics::Report;
use crate::time::{ClockStep, Timestamp};

/// One protocol's state in one partition. It has no socket, clock or file: it is handed a [`Cx`].
pub(crate) trait Machine: Any + Send {
    /// What its commands fail with.
    type Error: From<Unavailable> + Send + Wire
    where
        Self: Sized;

    fn protocol() -> Protocol
    where
        Self: Sized;

    /// Its commands, from [`catalogue`].
    fn catalogue() -> Catalogue
    where
        Self: Sized;

    /// Applies a record during recovery. Its value may have expired since.
    fn restore(&mut self, record: &Record<'_>) -> Result<(), Rejected>;

    /// Runs once, after recovery and before any command.
    fn start(&mut self, _cx: &mut Cx<'_>) {}

    /// In a cluster, repeats every update from [`Cx::share`] that still holds, for a node that has missed them.
    fn resend_tables(&mut self, _cx: &mut Cx<'_>) {}

    /// When [`Machine::tick`] next has something to do.
    fn next_due(&self) -> Option<Timestamp>;

    /// Does a bounded amount of what is due. Stored data is due by [`Cx::trusted_now`].
    fn tick(&mut self, cx: &mut Cx<'_>);

    /// Moves the time-outs of what is only in memory with the wall clock, so that they last as long as
    /// the monotonic clock says. It runs before any rule sees the step.
    fn clock_stepped(&mut self, _step: ClockStep, _cx: &mut Cx<'_>) {}

    /// Applies a follow-up from another partition. Each arrives once, in its sender's order.
    fn follow(&mut self, _follow_up: &FollowUp, _cx: &mut Cx<'_>) -> Result<(), Rejected> {
        Err(Rejected::Unknown)
    }

    /// Adds this partition's counts. They must be quick to find.
    fn report(&self, _report: &mut Report) {}

    /// Runs once on a graceful stop or a move to another node, after the last command.
    fn stop(&mut self, _cx: &mut Cx<'_>) {}
}

/// A request to one partition. It owns its bytes, so that it can go to another core or node.
pub(crate) trait Command: Send + Wire + Numbered + 'static {
    type State: Machine;
    type Reply: Send + Wire + 'static;

    /// Whether it can make the store grow, and so is refused while the store is full.
    const ADDS_DATA: bool;

    fn run(self, state: &mut Self::State, cx: &mut Cx<'_>) -> Outcome<Self>;
}

/// What running `C` gives.
pub(crate) type Outcome<C> = Result<<C as Command>::Reply, <<C as Command>::State as Machine>::Error>;

/// An [`Outcome`] on its way between nodes: the packed reply, or the packed error.
pub(crate) type PackedOutcome = Result<Bytes, Bytes>;

/// A command that has come from another node.
pub(crate) struct UnpackedCommand {
    pub(crate) adds_data: bool,
    pub(crate) run: Box<PackedRule>,
}

type PackedRule = dyn FnOnce(&mut dyn Machine, &mut Cx<'_>) -> PackedOutcome;

impl dyn Machine {
    /// Runs a command of this machine's protocol.
    pub(crate) fn run<C: Command>(&mut self, command: C, cx: &mut Cx<'_>) -> Outcome<C> {
        command.run((self as &mut dyn Any).downcast_mut().expect("a slot holds its protocol's machine"), cx)
    }
}

pub(crate) fn unpack_command<C: Command>(packed: &[u8]) -> Option<UnpackedCommand> {
    let command = C::unpack(packed)?;
    let run = |machine: &mut dyn Machine, cx: &mut Cx<'_>| {
        machine.run(command, cx).map(|reply| reply.pack()).map_err(|error| error.pack())
    };
    Some(UnpackedCommand { adds_data: C::ADDS_DATA, run: Box::new(run) })
}

/// A command's place in its protocol's [`Catalogue`].
pub(crate) trait Numbered {
    const NUMBER: u8;
}

/// The function that unpacks each of a protocol's commands.
pub(crate) type Catalogue = &'static [fn(&[u8]) -> Option<UnpackedCommand>];

/// Makes a protocol's `CATALOGUE`. A command that is left out of it does not compile.
///
/// A command's place is its number between nodes, so a new one goes at the end, and none is ever removed.
macro_rules! catalogue {
    ($($command:ident),+ $(,)?) => {
        const CATALOGUE: $crate::shard::Catalogue = &[$($crate::shard::unpack_command::<$command>),+];
        const _: () = {
            enum Number { $($command),+ }
            $(impl $crate::shard::Numbered for $command { const NUMBER: u8 = Number::$command as u8; })+
        };
    };
}
pub(crate) use catalogue;
