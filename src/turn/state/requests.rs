//! The requests: Binding, Allocate, Refresh, CreatePermission and ChannelBind.

use std::time::Duration;

use stun_types::AddressFamily;
use stun_types::attribute::{
    Attribute, AttributeFromRaw, AttributeStaticType, AttributeType, MessageIntegrity,
    MessageIntegritySha256, Nonce, RawAttribute, Realm, UnknownAttributes, Username, XorMappedAddress,
};
use stun_types::message::{BINDING, Message, StunParseError};
use turn_types::attribute::{
    ChannelNumber, Data, DontFragment, EvenPort, Lifetime, RequestedAddressFamily, RequestedTransport,
    ReservationToken, XorPeerAddress, XorRelayedAddress,
};
use turn_types::message::{ALLOCATE, CHANNEL_BIND, CREATE_PERMISSION, REFRESH};

use super::allocation::Allocation;
use super::auth::{REALM, Sender};
use super::directory::Reservation;
use super::error::{Dropped, Error};
use super::{Allocations, FiveTuple};
use crate::time::{Monotonic, Now};
use crate::turn::wire::{RelayedAddress, Writer};

/// The comprehension-required attributes that are understood.
const KNOWN: [AttributeType; 14] = [
    ChannelNumber::TYPE,
    Data::TYPE,
    DontFragment::TYPE,
    EvenPort::TYPE,
    Lifetime::TYPE,
    MessageIntegrity::TYPE,
    MessageIntegritySha256::TYPE,
    Nonce::TYPE,
    Realm::TYPE,
    RequestedAddressFamily::TYPE,
    RequestedTransport::TYPE,
    ReservationToken::TYPE,
    Username::TYPE,
    XorPeerAddress::TYPE,
];
/// A 420 names at most this many, so that it stays small.
const MAX_UNKNOWN: usize = 4;

/// What a request that succeeded is told.
enum Success {
    Allocated { address: RelayedAddress, lifetime: Duration, reservation: Option<Reservation> },
    Refreshed(Duration),
    Done,
}

impl Allocations {
    /// Writes the response to `request` into the buffer, and gives its length.
    pub(super) fn respond(
        &mut self,
        client: FiveTuple,
        request: &Message<'_>,
        now: Now,
    ) -> Result<usize, Dropped> {
        if request.has_method(BINDING) {
            return self.respond_unauthenticated(client, request, only_known(request), now.monotonic);
        }
        let key = self.live(client, now.monotonic);
        let sender = match self.rules.authenticate(request, client, key.map(|key| &self.table[key]), now) {
            Ok(sender) => sender,
            Err(error) => return self.respond_unauthenticated(client, request, Err(error), now.monotonic),
        };
        let outcome =
            only_known(request).and_then(|()| self.run(client, key, request, &sender, now.monotonic));
        let seconds = |lifetime: Duration| Lifetime::new(lifetime.as_secs() as u32);
        let (id, buffer) = (request.transaction_id(), &mut *self.buffer);
        let response = match outcome {
            Ok(Success::Allocated { address, lifetime, reservation }) => {
                let response = Writer::success(request, buffer)
                    .with(&XorRelayedAddress::new(address.into(), id))
                    .with(&XorMappedAddress::new(client.remote(), id))
                    .with(&seconds(lifetime));
                reservation
                    .into_iter()
                    .fold(response, |response, token| response.with(&ReservationToken::new(token.0)))
            }
            Ok(Success::Refreshed(lifetime)) => Writer::success(request, buffer).with(&seconds(lifetime)),
            Ok(Success::Done) => Writer::success(request, buffer),
            Err(error) => self.refusal(request, error),
        };
        Ok(response.finish(request, Some(&sender.key)))
    }

    /// The response to a Binding request, or to one that did not authenticate. It stores nothing.
    fn respond_unauthenticated(
        &mut self,
        client: FiveTuple,
        request: &Message<'_>,
        outcome: Result<(), Error>,
        now: Monotonic,
    ) -> Result<usize, Dropped> {
        // A stream's address cannot be forged, and its client would not ask again.
        if matches!(client, FiveTuple::Udp(_))
            && !self.rules.exempt.includes(client.source())
            && !self.rules.unauthenticated.take(client.source(), now)
        {
            return Err(Dropped::Throttled);
        }
        let response = match outcome {
            Ok(()) => {
                self.counts.bindings += 1;
                let address = XorMappedAddress::new(client.remote(), request.transaction_id());
                Writer::success(request, &mut self.buffer).with(&address)
            }
            Err(error @ (Error::Unauthenticated | Error::StaleNonce)) => {
                let nonce = self.rules.nonce(client, now);
                self.refusal(request, error)
                    .with(&RawAttribute::new(Realm::TYPE, REALM.as_bytes()))
                    .with(&RawAttribute::new(Nonce::TYPE, nonce.as_bytes()))
            }
            Err(error) => self.refusal(request, error),
        };
        Ok(response.finish(request, None))
    }

    fn refusal(&mut self, request: &Message<'_>, error: Error) -> Writer<'_> {
        *self.counts.refusals.entry(error as u16).or_default() += 1;
        let response = Writer::error(request, error as u16, &mut self.buffer);
        match error {
            Error::UnknownAttribute => {
                response.with(&UnknownAttributes::new(&Vec::from_iter(unknown(request).take(MAX_UNKNOWN))))
            }
            _ => response,
        }
    }

    /// `key` is that of the client's allocation, if it has one.
    fn run(
        &mut self,
        client: FiveTuple,
        key: Option<usize>,
        request: &Message<'_>,
        sender: &Sender,
        now: Monotonic,
    ) -> Result<Success, Error> {
        if request.has_method(ALLOCATE) {
            let key = key.map_or_else(|| self.allocate(client, request, sender, now), Ok)?;
            let Allocation { address, expires_at, reservation, transaction, user, .. } = self.table[key];
            // A request that is repeated, because its response was lost, succeeds again.
            return match (transaction, user) == (request.transaction_id(), sender.user) {
                true => Ok(Success::Allocated { address, lifetime: expires_at.since(now), reservation }),
                false => Err(Error::AllocationMismatch),
            };
        }
        if ![REFRESH, CREATE_PERMISSION, CHANNEL_BIND].contains(&request.method()) {
            return Err(Error::BadRequest);
        }
        let key = key.ok_or(Error::AllocationMismatch)?;
        let Allocation { address, peers, user, .. } = &mut self.table[key];
        if *user != sender.user {
            return Err(Error::WrongCredentials);
        }
        let named = named_peers(request, *address);
        match request.method() {
            REFRESH => return self.refresh(key, request, now).map(Success::Refreshed),
            CREATE_PERMISSION => {
                peers.permit(
                    &Vec::from_iter(named?.into_iter().map(RelayedAddress::host)),
                    &self.rules.settings,
                    now,
                )?;
            }
            _ => peers.bind(
                request.attribute::<ChannelNumber>()?.channel(),
                named?[0],
                &self.rules.settings,
                now,
            )?,
        }
        Ok(Success::Done)
    }

    fn allocate(
        &mut self,
        client: FiveTuple,
        request: &Message<'_>,
        sender: &Sender,
        now: Monotonic,
    ) -> Result<usize, Error> {
        if request.attribute::<RequestedTransport>()?.protocol() != RequestedTransport::UDP {
            return Err(Error::UnsupportedTransport);
        }
        let (family, even_port) = (requested_family(request)?, optional::<EvenPort>(request)?);
        let token = optional::<ReservationToken>(request)?.map(|token| Reservation(token.token()));
        if token.is_some() && (family.is_some() || even_port.is_some()) {
            return Err(Error::BadRequest);
        }
        let (rules, expires_at) = (&self.rules, now + self.lifetime(optional(request)?));
        let per_credential = rules
            .per_credential
            .take(sender.claims.holder, rules.settings.max_allocations_per_credential)
            .ok_or(Error::QuotaReached)?;
        let per_address = rules
            .per_address
            .take(client.source(), rules.address_cap.of(client.source()))
            .ok_or_else(|| {
                rules.address_cap.refuse(Duration::ZERO);
                Error::QuotaReached
            })?;
        let overall = rules.allocations.take(1).map_err(|_| Error::InsufficientCapacity)?;
        let reserves = even_port.is_some_and(|even_port| even_port.requested());
        let claimed = match token {
            Some(token) => rules.directory.redeem(self.core, token).map(|address| (address, None)),
            None => {
                rules.directory.claim(self.core, family == Some(AddressFamily::IPV6), reserves, &mut self.rng)
            }
        };
        let (address, reservation) = claimed.ok_or(Error::InsufficientCapacity)?;
        let (sent, received, peers) = Default::default();
        Ok(self.insert(Allocation {
            client,
            address,
            scope: sender.claims.scope,
            expires_at,
            sent,
            received,
            peers,
            user: sender.user,
            key: sender.key.clone(),
            transaction: request.transaction_id(),
            reservation,
            _quotas: (overall, per_credential, per_address),
        }))
    }

    fn refresh(&mut self, key: usize, request: &Message<'_>, now: Monotonic) -> Result<Duration, Error> {
        let is_ipv6 = self.table[key].address.is_ipv6();
        if requested_family(request)?.is_some_and(|family| (family == AddressFamily::IPV6) != is_ipv6) {
            return Err(Error::PeerAddressFamilyMismatch);
        }
        let asked = optional::<Lifetime>(request)?;
        if asked.as_ref().is_some_and(|asked| asked.seconds() == 0) {
            self.remove(key);
            return Ok(Duration::ZERO);
        }
        let lifetime = self.lifetime(asked);
        let before = std::mem::replace(&mut self.table[key].expires_at, now + lifetime);
        self.expiry.shift(Some(before), Some(now + lifetime), key);
        Ok(lifetime)
    }

    fn lifetime(&self, asked: Option<Lifetime>) -> Duration {
        let (settings, asked) = (&self.rules.settings, asked.map_or(0, |asked| asked.seconds()));
        Duration::from_secs(
            asked.clamp(settings.allocation_ttl_secs.0, settings.max_allocation_ttl_secs.0).into(),
        )
    }
}

/// The attributes that the message needs understood, and that are not.
pub(super) fn unknown(message: &Message<'_>) -> impl Iterator<Item = AttributeType> {
    let kinds = message.iter_attributes().map(|(_, attribute)| attribute.get_type());
    kinds.filter(|kind| kind.comprehension_required() && !KNOWN.contains(kind))
}

fn only_known(request: &Message<'_>) -> Result<(), Error> {
    unknown(request).next().map_or(Ok(()), |_| Err(Error::UnknownAttribute))
}

fn optional<'a, A: AttributeFromRaw<'a> + AttributeStaticType>(
    request: &'a Message<'a>,
) -> Result<Option<A>, StunParseError> {
    request.raw_attribute(A::TYPE).map(A::from_raw).transpose()
}

fn requested_family(request: &Message<'_>) -> Result<Option<AddressFamily>, Error> {
    let family = optional::<RequestedAddressFamily>(request).map_err(|_| Error::AddressFamilyNotSupported)?;
    Ok(family.map(|family| family.family()))
}

/// The peers that a request names for the allocation at `own`. There is at least one.
fn named_peers(request: &Message<'_>, own: RelayedAddress) -> Result<Vec<RelayedAddress>, Error> {
    let peer = |attribute| {
        let address = XorPeerAddress::from_raw(attribute)?.addr(request.transaction_id());
        let peer = RelayedAddress::parse(address).ok_or(Error::Forbidden)?;
        if peer.is_ipv6() == own.is_ipv6() { Ok(peer) } else { Err(Error::PeerAddressFamilyMismatch) }
    };
    let attributes = request.iter_attributes().map(|(_, attribute)| attribute);
    let peers = attributes.filter(|attribute| attribute.get_type() == XorPeerAddress::TYPE).map(peer);
    Some(peers.collect::<Result<Vec<_>, _>>()?).filter(|peers| !peers.is_empty()).ok_or(Error::BadRequest)
}
