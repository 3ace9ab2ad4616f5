//! What all routes share: the router, requests and replies, JSON, addresses, origins and limits.

mod access_log;
pub(crate) mod accounts;
mod admission;
mod client;
pub(crate) mod encoding;
pub(crate) mod json;
mod limits;
mod origin;
mod page;
mod rations;
mod refusal;
mod render;
pub(crate) mod reply;
mod request;
mod router;
mod tally;

use std::time::Duration;

pub(crate) use net::Response;

pub(crate) use self::admission::{Admission, Visitor};
pub(crate) use self::client::{Client, Proxies};
pub(crate) use self::json::Json;
pub(crate) use self::limits::{Limiter, Limits, Meter, Rate};
pub(crate) use self::origin::{Origin, Origins};
pub(crate) use self::page::Page;
pub(crate) use self::rations::{Rations, Turns};
pub(crate) use self::refusal::{Envelope, Refusal};
pub(crate) use self::request::Request;
pub(crate) use self::router::Router;
pub(crate) use self::tally::requests;
use crate::config::Secret;
use crate::metrics::Report;
use crate::shard::{Bulletin, Partitions, Shard};

/// What every request passes through, whatever its protocol.
pub(crate) struct Edge {
    pub(crate) admission: Admission,
    pub(crate) origins: Origins,
    pub(crate) proxies: Proxies,
    pub(crate) admin_token: Option<Secret>,
    pub(crate) body_timeout: Duration,
    pub(crate) max_wait: Duration,
    /// For bodies and messages that have come in part.
    pub(crate) buffered: Rations,
    /// For large bodies and replies, which would otherwise crowd the others out.
    pub(crate) large: Turns,
    /// The key that hides addresses in the access log, if that is on.
    pub(crate) access_log: Option<[u8; 32]>,
}

/// A protocol, as the server sees it: what all its cores share.
pub(crate) trait Service: Send + Sync {
    /// Puts the protocol's state in every partition.
    fn host(&self, partitions: &mut Partitions);

    /// Adds the protocol's routes on one core.
    fn mount(&'static self, shard: &'static Shard, router: &mut Router);

    /// In a cluster, takes news for the tables that all cores read. It may be any protocol's.
    fn hear(&self, _bulletin: &Bulletin) {}

    /// The protocol's part of the OpenAPI document, as JSON.
    fn openapi(&self) -> &'static str;

    /// Adds its figures to those that the cores have given.
    fn report(&self, report: &mut Report);
}
