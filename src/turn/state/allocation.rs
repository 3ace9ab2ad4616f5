//! One allocation, with its permissions and channels.

use stun_types::message::{IntegrityKey, TransactionId};

use super::FiveTuple;
use super::directory::Reservation;
use super::error::Error;
use crate::api::{Client, QuotaSlot};
use crate::shard::Share;
use crate::throttle::TokenBucket;
use crate::time::Monotonic;
use crate::turn::Settings;
use crate::turn::credentials::Scope;
use crate::turn::wire::{CHANNELS, RelayedAddress, RelayedHost};

pub(super) struct Allocation {
    pub(super) client: FiveTuple,
    pub(super) address: RelayedAddress,
    pub(super) scope: Scope,
    pub(super) expires_at: Monotonic,
    pub(super) sent: TokenBucket,
    pub(super) received: TokenBucket,
    pub(super) peers: Peers,
    /// The hash of the username that made the allocation.
    pub(super) user: blake3::Hash,
    /// The integrity key is kept so that a call outlasts its credential, and a change of keys.
    pub(super) key: IntegrityKey,
    /// The request that made the allocation, which the client may repeat.
    pub(super) transaction: TransactionId,
    pub(super) reservation: Option<Reservation>,
    pub(super) _quotas: (Share, QuotaSlot<blake3::Hash>, QuotaSlot<Client>),
}

struct Channel {
    number: u16,
    peer: RelayedAddress,
    expires_at: Monotonic,
}

/// Whom an allocation exchanges packets with. Both lists are short.
#[derive(Default)]
pub(super) struct Peers {
    permissions: Vec<(RelayedHost, Monotonic)>,
    channels: Vec<Channel>,
}

impl Peers {
    /// Installs or refreshes all of these permissions, or none.
    pub(super) fn permit(
        &mut self,
        hosts: &[RelayedHost],
        settings: &Settings,
        now: Monotonic,
    ) -> Result<(), Error> {
        let mut permissions = self.permissions.clone();
        permissions.retain(|(_, expires_at)| *expires_at > now);
        for &host in hosts {
            permissions.retain(|(other, _)| *other != host);
            permissions.push((host, now + settings.permission_ttl_secs.duration()));
        }
        if permissions.len() > settings.max_permissions {
            return Err(Error::InsufficientCapacity);
        }
        self.permissions = permissions;
        Ok(())
    }

    /// Binds or refreshes a channel, and the permission for its peer.
    pub(super) fn bind(
        &mut self,
        number: u16,
        peer: RelayedAddress,
        settings: &Settings,
        now: Monotonic,
    ) -> Result<(), Error> {
        self.channels.retain(|channel| channel.expires_at > now);
        let conflicts = |channel: &Channel| (channel.number == number) != (channel.peer == peer);
        if !CHANNELS.contains(&number) || self.channels.iter().any(conflicts) {
            return Err(Error::BadRequest);
        }
        if self.channels.iter().filter(|channel| channel.number != number).count() >= settings.max_channels {
            return Err(Error::InsufficientCapacity);
        }
        self.permit(&[peer.host()], settings, now)?;
        self.channels.retain(|channel| channel.number != number);
        self.channels.push(Channel { number, peer, expires_at: now + settings.channel_ttl_secs.duration() });
        Ok(())
    }

    pub(super) fn permits(&self, peer: RelayedAddress, now: Monotonic) -> bool {
        self.permissions.iter().any(|&(host, expires_at)| host == peer.host() && expires_at > now)
    }

    /// A channel needs no permission beside it: aioice refreshes only its channels, and too
    /// seldom for a permission.
    pub(super) fn peer_on(&self, number: u16, now: Monotonic) -> Option<RelayedAddress> {
        self.live_channels(now).find(|channel| channel.number == number).map(|channel| channel.peer)
    }

    pub(super) fn channel_to(&self, peer: RelayedAddress, now: Monotonic) -> Option<u16> {
        self.live_channels(now).find(|channel| channel.peer == peer).map(|channel| channel.number)
    }

    fn live_channels(&self, now: Monotonic) -> impl Iterator<Item = &Channel> {
        self.channels.iter().filter(move |channel| channel.expires_at > now)
    }
}
