//! The caps on connections, and what becomes of one that is over them.
//!
//! At the overall cap, a connection whose client is late makes way for the newcomer. Failing
//! that, or over its address's cap, a connection is a surplus one: it gets one refusal, in its
//! route's envelope. Once there are many of those too, it is closed unanswered.

use std::cell::Cell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use hyper::StatusCode;
use hyper::body::Body;
use hyper::header::{CONNECTION, HeaderValue};
use net::{Drain, Peer, Response, Timeouts};

use super::{Client, Refusal, Router};
use crate::metrics::Report;
use crate::shard::{Budget, Share, Unavailable};

const MAX_SURPLUS: usize = 1024;
/// Descriptors that connections leave to storage and to calls to other services.
const RESERVED_DESCRIPTORS: usize = 512;
const BRIEFLY: Duration = Duration::from_secs(2);
const TOO_MANY: Refusal = Refusal::RateLimited(Duration::from_secs(1));

/// The counts that all cores share.
pub(crate) struct Admission {
    connections: Budget,
    surplus: Budget,
    per_address: usize,
    /// It takes short locks.
    addresses: DashMap<Client, usize, RandomState>,
    shed: AtomicUsize,
    unanswered: AtomicUsize,
}

impl Admission {
    /// `connections` is lowered to what `descriptors` allow.
    pub(crate) fn new(connections: usize, per_address: usize, descriptors: usize) -> Self {
        let usable = descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2);
        let surplus = MAX_SURPLUS.min(usable / 8);
        let (addresses, shed, unanswered) = Default::default();
        let (connections, surplus) = (Budget::new(connections.min(usable - surplus)), Budget::new(surplus));
        Self { connections, surplus, per_address, addresses, shed, unanswered }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.connections.limit()
    }

    fn seat(&'static self, client: Client) -> Result<Seat, Refusal> {
        match &mut *self.addresses.entry(client).or_insert(0) {
            count if *count >= self.per_address => return Err(TOO_MANY),
            count => *count += 1,
        }
        Ok(Seat(self, client))
    }

    fn place(&self, drain: &Drain) -> Result<Share, Unavailable> {
        self.connections.take(1).or_else(|full| {
            drain.shed().then_some(()).ok_or(full)?;
            self.shed.fetch_add(1, Relaxed);
            Ok(self.connections.insist(1))
        })
    }

    pub(crate) fn report(&self, report: &mut Report) {
        report.gauge("connections_max", "The cap on connections").add(self.capacity());
        report
            .counter("connections_shed_total", "Late connections closed to make room")
            .add(self.shed.load(Relaxed));
        report
            .counter("connections_unanswered_total", "Connections over a cap that were closed with no reply")
            .add(self.unanswered.load(Relaxed));
    }
}

/// One of an address's connections.
struct Seat(&'static Admission, Client);

impl Drop for Seat {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.0.addresses.entry(self.1) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// One connection.
pub(crate) struct Visitor {
    router: &'static Router,
    /// A trusted proxy has no seat. Each of its requests takes that of the client that it is for.
    is_proxy: bool,
    seat: Cell<Option<Seat>>,
    refusal: Option<Refusal>,
    _place: Share,
}

impl Visitor {
    /// Decides on a connection from `ip`. `None` closes it.
    pub(crate) fn admit(
        router: &'static Router,
        ip: IpAddr,
        drain: &Drain,
        usual: Timeouts,
    ) -> Option<(Self, Timeouts)> {
        let (admission, is_proxy) = (&router.edge.admission, router.edge.proxies.trusts(ip));
        let seat = (!is_proxy).then(|| admission.seat(ip.into())).transpose();
        let visitor =
            |seat, refusal, _place| Self { router, is_proxy, seat: Cell::new(seat), refusal, _place };
        match (seat.and_then(|seat| Ok((seat, admission.place(drain)?))), &admission.surplus) {
            (Ok((seat, place)), _) => Some((visitor(seat, None, place), usual)),
            (Err(refusal), surplus) => {
                let place = surplus.take(1).inspect_err(|_| _ = admission.unanswered.fetch_add(1, Relaxed));
                Some((
                    visitor(None, Some(refusal), place.ok()?),
                    Timeouts { head: BRIEFLY, idle: BRIEFLY, send: BRIEFLY },
                ))
            }
        }
    }
}

impl net::Handler for Visitor {
    /// A surplus connection has no place that a newcomer could take.
    fn may_be_shed(&self) -> bool {
        self.refusal.is_none()
    }

    async fn handle(&self, http: net::Request, peer: Rc<Peer>) -> Response {
        let edge = self.router.edge;
        let client = self.is_proxy.then(|| edge.proxies.source(peer.ip(), http.headers()));
        let seat = client.filter(|&ip| ip != peer.ip()).map(|ip| edge.admission.seat(ip.into())).transpose();
        let refusal = self.refusal.as_ref().or(seat.as_ref().err());
        let mut response = self.router.respond(http, peer, refusal).await;
        if self.refusal.is_some() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        } else if let Ok(seat @ Some(_)) = seat
            && (response.status() == StatusCode::SWITCHING_PROTOCOLS
                || response.size_hint().exact().is_none())
        {
            // A stream keeps the connection to itself.
            self.seat.set(seat);
        }
        response
    }
}
