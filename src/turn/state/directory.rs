//! Which core has the allocation at each relayed address. Any core reads it with one atomic load.
//!
//! An address has one slot, which other addresses share. A new allocation draws addresses until it
//! finds one whose slot is free, so nothing is ever probed for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::{Rng, RngExt};

use crate::turn::wire::RelayedAddress;

/// A slot is zero when it is free. Otherwise its low half is the address, and its high half is
/// this bit and the core, or else the secret part of a reservation's token.
const ALLOCATED: u64 = 1 << 63;
/// How many random addresses are tried. At least half of all draws succeed.
const DRAWS: usize = 64;

/// A RESERVATION-TOKEN: what the slot of a reserved address holds.
#[derive(Clone, Copy)]
pub(super) struct Reservation(pub(super) u64);

impl Reservation {
    fn address(self) -> RelayedAddress {
        RelayedAddress(self.0 as u32)
    }
}

pub(super) struct Directory(Box<[AtomicU64]>);

impl Directory {
    /// Only even ports are drawn, so that half of the slots are for reservations.
    pub(super) fn new(allocations: usize) -> Self {
        Self((0..(4 * allocations).next_power_of_two()).map(|_| 0.into()).collect())
    }

    fn slot(&self, address: RelayedAddress) -> &AtomicU64 {
        &self.0[address.0 as usize & (self.0.len() - 1)]
    }

    fn replace(&self, address: RelayedAddress, old: u64, new: u64) -> bool {
        self.slot(address).compare_exchange(old, new, Relaxed, Relaxed).is_ok()
    }

    pub(super) fn core_of(&self, address: RelayedAddress) -> Option<usize> {
        let slot = self.slot(address).load(Relaxed);
        (slot & ALLOCATED != 0 && slot as u32 == address.0).then_some(((slot ^ ALLOCATED) >> 32) as usize)
    }

    /// Gives `core` a free address. If it `reserves`, the next port is held for the bearer of the token.
    pub(super) fn claim(
        &self,
        core: usize,
        is_ipv6: bool,
        reserves: bool,
        rng: &mut impl Rng,
    ) -> Option<(RelayedAddress, Option<Reservation>)> {
        (0..DRAWS).find_map(|_| {
            let address = RelayedAddress::draw(is_ipv6, rng);
            self.replace(address, 0, allocated(address, core)).then_some(())?;
            let token = rng.random::<u64>() >> 33 << 32 | u64::from(address.next_port().0);
            if reserves && !self.replace(address.next_port(), 0, token) {
                self.release(address, None);
                return None;
            }
            Some((address, reserves.then_some(Reservation(token))))
        })
    }

    /// Gives `core` the address that a token reserves, once.
    pub(super) fn redeem(&self, core: usize, token: Reservation) -> Option<RelayedAddress> {
        let (address, is_token) = (token.address(), (1..ALLOCATED).contains(&token.0));
        (is_token && self.replace(address, token.0, allocated(address, core))).then_some(address)
    }

    /// Frees an address, and the one that it reserved unless that has been redeemed.
    pub(super) fn release(&self, address: RelayedAddress, reservation: Option<Reservation>) {
        self.slot(address).store(0, Relaxed);
        if let Some(token) = reservation {
            self.replace(token.address(), token.0, 0);
        }
    }
}

fn allocated(address: RelayedAddress, core: usize) -> u64 {
    ALLOCATED | (core as u64) << 32 | u64::from(address.0)
}
