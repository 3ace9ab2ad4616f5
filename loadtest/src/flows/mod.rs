//! What clients of each protocol do.

pub mod chat;
pub mod leases;
pub mod mailbox;
pub mod parley;
pub mod signaling;

use anyhow::Result;
use aws_lc_rs::signature::Ed25519KeyPair;
use futures_util::future::LocalBoxFuture;

use crate::http::Connection;
use crate::measure::Flow;
use crate::target::Target;

/// Sends prepared requests in turn. Each reply must be a 200 that contains `expected`.
pub struct Repeat {
    pub requests: Vec<Vec<u8>>,
    pub expected: &'static str,
}

impl Flow for Repeat {
    fn step<'a>(&'a self, connection: &'a mut Connection, turn: usize) -> LocalBoxFuture<'a, Result<()>> {
        let request = scattered(&self.requests, turn);
        Box::pin(async move { connection.call(request, 200).await?.check(self.expected).map(drop) })
    }
}

/// Makes each step of a flow on a new connection, which the client then closes.
pub struct Reconnect<'a>(pub &'a Target, pub &'a dyn Flow);

impl Flow for Reconnect<'_> {
    fn step<'a>(&'a self, idle: &'a mut Connection, turn: usize) -> LocalBoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let started = std::time::Instant::now();
            self.1.step(&mut self.0.connect().await?, turn).await?;
            Ok(idle.latencies.record(started.elapsed().as_nanos() as u64)?)
        })
    }
}

/// Goes round `items` by a large prime stride, so that consecutive requests touch unrelated state.
fn scattered<T>(items: &[T], turn: usize) -> &T {
    &items[turn * 7919 % items.len()]
}

/// The key of the `number`th made-up `kind` of party.
pub fn key(kind: &str, number: usize) -> Result<Ed25519KeyPair> {
    Ok(Ed25519KeyPair::from_seed_unchecked(&seed(kind, number))?)
}

pub fn seed(kind: &str, number: usize) -> [u8; 32] {
    blake3::derive_key(kind, &number.to_le_bytes())
}
