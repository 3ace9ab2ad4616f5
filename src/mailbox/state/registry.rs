//! Which DID each device id belongs to.
//!
//! An id is reserved here before its DID is asked to take the device, because that step's
//! confirmation is a follow-up, which cannot be refused.

use std::time::Duration;

use foldhash::HashMap;

use super::MailboxState;
use crate::mailbox::error::DEVICE_EXISTS;
use crate::mailbox::records::{Registration, Reservation};
use crate::shard::{Command, Cx, Outcome, Timers, key};
use crate::time::Timestamp;

/// A reservation is nearly always confirmed or given up at once. This frees one whose request was dropped.
const RESERVED_FOR: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Registry {
    by_device: HashMap<String, Registration>,
    reserved: HashMap<String, Reservation>,
    expiry: Timers<String>,
}

impl Registry {
    pub(super) fn keep(&mut self, registration: Registration) {
        self.by_device.insert(registration.device_id.clone(), registration);
    }

    pub(super) fn keep_reservation(&mut self, device_id: &str, reservation: Option<Reservation>) {
        let before = self.reserved.remove(device_id).map(|old| old.until);
        self.expiry.shift(before, reservation.as_ref().map(|new| new.until), device_id.into());
        self.reserved.extend(reservation.map(|new| (device_id.into(), new)));
    }

    pub(super) fn confirm(&mut self, registration: Registration, cx: &mut Cx<'_>) {
        self.unreserve(&registration.device_id, cx);
        cx.put(&key(&[&registration.device_id], None), &registration);
        self.keep(registration);
    }

    fn unreserve(&mut self, device_id: &str, cx: &mut Cx<'_>) {
        if self.reserved.contains_key(device_id) {
            cx.delete::<Reservation>(&key(&[device_id], None));
            self.keep_reservation(device_id, None);
        }
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.expiry.next()
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        self.expiry.take_due(now).into_iter().for_each(|device_id| self.keep_reservation(&device_id, None));
    }
}

/// Reserves a device id. Whoever holds it may ask again, since their last attempt may have been cut short.
/// The reply says whether this is their first attempt.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Reserve(pub(crate) Registration);

impl Command for Reserve {
    type State = MailboxState;
    type Reply = bool;
    const ADDS_DATA: bool = true;

    fn run(self, MailboxState { registry, .. }: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let id = self.0.device_id.clone();
        if registry.by_device.contains_key(&id)
            || registry.reserved.get(&id).is_some_and(|held| held.claim != self.0)
        {
            return Err(DEVICE_EXISTS);
        }
        // The reservation is stored because in a cluster this partition can move before the confirmation
        // comes.
        let reservation = Reservation { claim: self.0, until: cx.now + RESERVED_FOR };
        cx.put_until(&key(&[&id], None), &reservation, reservation.until);
        let is_first = !registry.reserved.contains_key(&id);
        registry.keep_reservation(&id, Some(reservation));
        Ok(is_first)
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Unreserve(pub(crate) String);

impl Command for Unreserve {
    type State = MailboxState;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        state.registry.unreserve(&self.0, cx);
        Ok(())
    }
}

/// Finds a device's DID and key. Only the DID's partition knows whether the device is still active.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Identify(pub(crate) String);

impl Command for Identify {
    type State = MailboxState;
    type Reply = Option<Registration>;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, _: &mut Cx<'_>) -> Outcome<Self> {
        Ok(state.registry.by_device.get(&self.0).cloned())
    }
}
