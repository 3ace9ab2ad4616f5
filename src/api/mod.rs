//! What all routes share: the router, requests and replies, JSON, addresses, origins and limits.

mod access_log;
pub(crate) mod accounts;
mod admission;
#[cfg(feature = "bench")]
pub(crate) mod bench;
mod budgets;
mod client;
pub(crate) mod gatekeeper;
mod handler;
pub(crate) mod ice;
mod in_flight;
pub(crate) mod json;
mod limits;
mod origin;
mod page;
mod quota;
mod refusal;
mod render;
pub(crate) mod reply;
mod request;
mod router;
pub(crate) mod skim;
mod stats;
pub(crate) mod text_socket;
mod unreadable;

use std::time::Duration;

pub(crate) use net::Response;

pub(crate) use self::admission::{Admission, Connection, CoreAdmission};
pub(crate) use self::budgets::{AddressShare, LargeBodyQueue, PerAddressBudget};
pub(crate) use self::client::{Client, Exempt, Proxies};
pub(crate) use self::in_flight::InFlight;
pub(crate) use self::json::Json;
pub(crate) use self::limits::{
    AddressCap, AddressLimiter, CapWarning, Holding, Limiter, Limits, Meter, Rate, RateLimit, UserStorage,
};
pub(crate) use self::origin::{AllowedHeader, Origin, Origins, PublicUrl};
pub(crate) use self::page::Page;
pub(crate) use self::quota::{Quota, QuotaSlot};
pub(crate) use self::refusal::{Envelope, ErrorKind, PARTIAL_BODIES, Refusal, from_unavailable};
pub(crate) use self::request::Request;
pub(crate) use self::router::Router;
pub(crate) use self::stats::requests;
use crate::metrics::Report;
use crate::settings::Secret;
use crate::shard::{Partitions, Shard, TableUpdate};

/// What every request passes through, whatever its protocol.
pub(crate) struct Edge {
    pub(crate) admission: Admission,
    pub(crate) origins: Origins,
    pub(crate) proxies: Proxies,
    pub(crate) admin_token: Option<Secret>,
    pub(crate) body_timeout: Duration,
    pub(crate) max_wait: Duration,
    /// For bodies and messages that have come in part.
    pub(crate) buffered: PerAddressBudget,
    /// For large bodies and replies, which would otherwise crowd the others out.
    pub(crate) large: LargeBodyQueue,
    /// The key that hides addresses in the access log, if that is on.
    pub(crate) access_log: Option<[u8; 32]>,
}

/// A protocol, as the server sees it: what all its cores share.
pub(crate) trait Service: Send + Sync {
    /// Puts the protocol's state in every partition.
    fn host(&self, _partitions: &mut Partitions) {}

    /// Adds the protocol's routes on one core.
    fn mount(&'static self, shard: &'static Shard, router: &mut Router);

    /// In a cluster, applies a change to a table that all cores read. The change may be any protocol's.
    fn apply_update(&self, _update: &TableUpdate) {}

    /// The protocol's part of the OpenAPI document, as JSON.
    fn openapi(&self) -> &'static str;

    /// Adds its figures to those that the cores have given.
    fn report(&self, _report: &mut Report) {}
}
