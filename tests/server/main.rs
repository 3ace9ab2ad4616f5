//! The real binary, through real sockets.
//!
//! Servers run with `TEST_CORES` cores (4 unless set) on the `TEST_IO` driver (`auto` unless set).
//! With `TEST_CLUSTER` set to the settings that reach NATS, each is three nodes.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod cli;
mod clock;
mod durability;
mod fairness;
mod fitting_in;
mod fixtures;
mod gateway;
mod harness;
mod http;
mod issuers;
mod leases;
mod lifecycle;
mod mailbox;
mod operations;
mod overload;
mod parley;
mod peerjs;
mod recovery;
mod relay;
mod signaling;
mod spelling;
mod turn;
mod y_webrtc;
