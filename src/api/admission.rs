//! The caps on connections, and what becomes of one that is over them.
//!
//! At the overall cap, a connection whose client is late makes way for the newcomer, or else one
//! from the address that holds the most. Failing that, or over its address's cap, a connection is a surplus one: it gets one refusal, in its
//! route's envelope. Once there are many of those too, it is closed unanswered.
//!
//! An HTTP/2 connection's own place covers one stream at a time. Each further stream counts as a connection.

use std::any::Any;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::Version;
use net::{BinaryProtocol, Displaced, Drain, Response, Timeouts};

use super::{AddressCap, Client, Exempt, Limits, Quota, QuotaSlot, Refusal, Router};
use crate::metrics::Report;
use crate::shard::{Budget, Share, Unavailable};

const MAX_SURPLUS: usize = 1024;
/// Descriptors that connections leave to storage and to calls to other services.
const RESERVED_DESCRIPTORS: usize = 512;
const BRIEFLY: Duration = Duration::from_secs(2);

/// The counts that all cores share.
pub(crate) struct Admission {
    connections: Budget,
    surplus: Budget,
    per_address: Quota<Client>,
    address_cap: AddressCap,
    exempt: Exempt,
    shed: AtomicUsize,
    unanswered: AtomicUsize,
}

impl Admission {
    /// `connections` is lowered to what `descriptors` allow.
    pub(crate) fn new(
        connections: usize,
        per_address: usize,
        descriptors: usize,
        limits: &mut Limits,
    ) -> Self {
        let usable = descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2);
        let surplus = MAX_SURPLUS.min(usable / 8);
        let (shed, unanswered) = Default::default();
        Self {
            connections: limits.cap("net.max_connections", "connections", connections.min(usable - surplus)),
            surplus: Budget::new(surplus),
            per_address: Quota::new(),
            address_cap: limits.address_cap("net.max_connections_per_address", per_address),
            exempt: limits.exempt.clone(),
            shed,
            unanswered,
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.connections.limit()
    }

    fn address_slot(&self, client: Client) -> Result<QuotaSlot<Client>, Refusal> {
        self.per_address
            .take(client, self.address_cap.of(client))
            .ok_or_else(|| self.address_cap.refuse(Duration::from_secs(1)))
    }

    /// How many connections and requests an address has. One that is exempt counts as having none.
    fn weight(&self, ip: IpAddr) -> usize {
        if self.exempt.includes(ip.into()) { 0 } else { self.per_address.held_by(ip.into()) }
    }

    /// A place in `budget`. At its limit, `make_room` is asked to close a connection.
    fn take(&self, budget: &Budget, make_room: impl FnOnce() -> bool) -> Result<Share, Unavailable> {
        budget.take(1).or_else(|full| {
            make_room().then_some(()).ok_or(full)?;
            self.shed.fetch_add(1, Relaxed);
            Ok(budget.insist(1))
        })
    }

    /// A place for a connection or a stream from `ip`, which its address's count already includes.
    fn place(&self, ip: IpAddr, drain: &Drain) -> Result<Share, Unavailable> {
        self.take(&self.connections, || {
            drain.shed() || drain.displace(Displaced::Any, self.weight(ip).max(1), |other| self.weight(other))
        })
    }

    pub(crate) fn report(&self, report: &mut Report) {
        report.gauge("connections_max", "The cap on connections").add(self.capacity());
        report
            .counter("connections_shed_total", "Connections closed to make room")
            .add(self.shed.load(Relaxed));
        report
            .counter("connections_unanswered_total", "Connections over a cap that were closed with no reply")
            .add(self.unanswered.load(Relaxed));
    }
}

/// What one core admits by itself.
pub(crate) struct CoreAdmission {
    pub(crate) drain: Rc<Drain>,
    pub(crate) long_polls: Budget,
}

impl CoreAdmission {
    /// A place for a long poll from `ip`.
    pub(super) fn long_poll(&self, all: &Admission, ip: IpAddr) -> Result<Share, Unavailable> {
        all.take(&self.long_polls, || {
            self.drain.displace(Displaced::LongPoll, all.weight(ip).max(1), |other| all.weight(other))
        })
    }
}

/// One connection.
pub(crate) struct Connection {
    router: &'static Router,
    /// A trusted proxy has no cap of its own. Each of its requests counts against the client that it is for.
    is_proxy: bool,
    refusal: Option<Refusal>,
    /// The HTTP/2 stream that is using the connection's own place has a clone.
    own_place: Rc<(Share, Option<QuotaSlot<Client>>)>,
}

/// What one request holds under the caps, until its reply has been sent.
#[derive(Default)]
struct RequestPlace {
    connections_own: Option<Rc<dyn Any>>,
    place: Option<Share>,
    address_slot: Option<QuotaSlot<Client>>,
}

impl Connection {
    /// Decides on a connection from `ip`. `None` closes it.
    pub(crate) fn admit(router: &'static Router, ip: IpAddr, usual: Timeouts) -> Option<(Self, Timeouts)> {
        let (admission, is_proxy) = (&router.edge.admission, router.edge.proxies.trusts(ip));
        let address_slot = (!is_proxy).then(|| admission.address_slot(ip.into())).transpose();
        let connection =
            |own_place, refusal| Self { router, is_proxy, refusal, own_place: Rc::new(own_place) };
        match address_slot.and_then(|slot| Ok((admission.place(ip, &router.core.drain)?, slot))) {
            Ok(own_place) => Some((connection(own_place, None), usual)),
            Err(refusal) => {
                let place =
                    admission.surplus.take(1).inspect_err(|_| _ = admission.unanswered.fetch_add(1, Relaxed));
                Some((
                    connection((place.ok()?, None), Some(refusal)),
                    Timeouts { head: BRIEFLY, idle: BRIEFLY, send: BRIEFLY },
                ))
            }
        }
    }

    /// `None` if the connection's place is all that the request needs.
    fn admit_request(&self, request: &net::Request) -> Result<Option<Box<RequestPlace>>, Refusal> {
        self.refusal.clone().map_or(Ok(()), Err)?;
        let is_stream = request.version() == Version::HTTP_2;
        if !is_stream && !self.is_proxy {
            return Ok(None);
        }
        let (edge, mut held) = (self.router.edge, RequestPlace::default());
        let is_further_stream = is_stream && Rc::strong_count(&self.own_place) > 1;
        let client = match self.is_proxy {
            true => Some(edge.proxies.source_of(request)).filter(|ip| *ip != request.ip()),
            false => is_further_stream.then(|| request.ip()),
        };
        client.into_iter().for_each(|ip| request.attribute_to(ip));
        held.address_slot = client.map(|ip| edge.admission.address_slot(ip.into())).transpose()?;
        held.place = is_further_stream
            .then(|| edge.admission.place(client.unwrap_or(request.ip()), &self.router.core.drain))
            .transpose()?;
        held.connections_own = (is_stream && !is_further_stream).then(|| self.own_place.clone() as _);
        Ok(Some(held.into()))
    }
}

impl net::Handler for Connection {
    /// A surplus connection has no place that a newcomer could take.
    fn may_be_shed(&self) -> bool {
        self.refusal.is_none()
    }

    fn binary_protocol(&self) -> Option<&'static BinaryProtocol> {
        self.router.binary_protocol.as_deref().filter(|_| self.refusal.is_none())
    }

    fn handle(&self, request: net::Request) -> impl Future<Output = Response> {
        let admitted = self.admit_request(&request);
        let (response, place) =
            (self.router.respond(request, admitted.as_ref().err()), admitted.ok().flatten());
        response.map(|mut response| {
            (response.closes, response.guard) = (self.refusal.is_some(), place.map(|place| place as _));
            response
        })
    }
}
