//! Core threads, listeners, TLS, HTTP, WebSocket, server-sent events and batched UDP on monoio. This
//! crate knows no protocol.
//!
//! A core calls [`run`] once, and inside it [`serve`]s one of the sockets that [`listen`] returned.
//! Everything here but [`Bell`], [`PacketQueue`] and [`Tls`] stays on the thread that made it.

mod allocator;
mod byte_stream;
mod certificate;
pub mod clock;
mod connection;
mod doorbell;
mod drain;
mod events;
mod flush;
mod future_pool;
mod handler;
mod http;
mod link;
mod listener;
mod operation;
mod outlet;
mod packet_queue;
mod peer;
mod pipe;
mod proxy_header;
mod runtime;
mod socket;
mod task;
mod timer;
mod tls;
mod udp;
mod websocket;

pub use allocator::release_free_memory;
pub use byte_stream::{ByteStream, PacketSender, StreamEvent};
pub use certificate::{ACME_ALPN, Tls, TlsError};
pub use doorbell::{Bell, Doorbell};
pub use drain::{Displaced, Drain};
pub use events::EventStream;
pub use future_pool::{FuturePool, PooledFuture};
pub use futures_util::future::LocalBoxFuture;
pub use handler::{BinaryProtocol, Handler, Timeouts};
pub use http::{Body, BodyError, Headers, Request, Response};
pub use listener::{listen, patiently, serve, serve_behind_proxies};
pub use outlet::Outlet;
pub use packet_queue::{PacketQueue, PacketReceiver};
pub use runtime::{Driver, allowed_cpus, pin_to, probe_uring, run};
pub use task::{Signal, spawn, spawn_vital, yield_now};
pub use timer::{sleep, timeout};
pub use udp::{Path, Received, UdpSocket, listen_udp, steer_by_byte};
pub use websocket::{CloseCode, HandshakeError, Input, Text, WebSocket};
