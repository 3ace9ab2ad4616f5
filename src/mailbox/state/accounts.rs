//! The DIDs of a partition, with their devices and those devices' mail.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::inbox::Inbox;
use crate::api::{Holding, Meter, UserStorage};
use crate::mailbox::records::{Account, Device, Mail, Revocation};
use crate::shard::{Protocol, Timers};
use crate::time::Timestamp;

pub(super) struct AccountState {
    pub(super) account: Account,
    /// Includes revoked devices, since their keys may not come back.
    pub(super) devices: BTreeMap<String, DeviceState>,
    pub(super) friends: HashSet<String>,
    holding: Holding,
    pub(super) sends: Meter,
    pub(super) registrations: Meter,
}

/// A device and its mailbox.
pub(super) struct DeviceState {
    pub(super) device: Device,
    pub(super) inbox: Inbox,
    pub(super) revocation: Option<Revocation>,
}

impl AccountState {
    /// The devices that have this key, or had it when they were revoked.
    pub(super) fn with_key(&self, key: [u8; 32]) -> impl Iterator<Item = (&String, &DeviceState)> {
        self.devices.iter().filter(move |(_, device_state)| device_state.device.key == key)
    }

    /// A revocation with no known signer bars its key, unless that is the founding one.
    pub(super) fn is_barred(&self, key: [u8; 32]) -> bool {
        self.with_key(key).any(|(_, DeviceState { device, revocation, .. })| match revocation {
            Some(revocation) => revocation.bars_key,
            None => device.revoked_at.is_some() && key != self.account.founding_key,
        })
    }

    pub(super) fn active(&self) -> impl Iterator<Item = (&String, &DeviceState)> {
        self.devices.iter().filter(|(_, device_state)| device_state.device.revoked_at.is_none())
    }
}

pub(super) struct Accounts {
    pub(super) by_did: HashMap<String, AccountState>,
    /// When mail next expires, by DID and device.
    expiry: Timers<(Box<str>, Box<str>)>,
    user_storage: Arc<UserStorage>,
}

impl Accounts {
    pub(super) fn new(user_storage: Arc<UserStorage>) -> Self {
        Self { by_did: HashMap::default(), expiry: Timers::default(), user_storage }
    }

    pub(super) fn keep_account(&mut self, did: &str, account: Account) {
        let new = || AccountState {
            account,
            devices: BTreeMap::new(),
            friends: HashSet::default(),
            holding: self.user_storage.holding(Protocol::Mailbox, did.as_bytes()),
            sends: Meter::default(),
            registrations: Meter::default(),
        };
        let account_state = self.by_did.entry(did.into()).or_insert_with(new);
        account_state.account = account;
        account_state.holding.set(account.sent_bytes);
    }

    pub(super) fn keep_device(&mut self, did: &str, id: &str, device: Device) -> Option<()> {
        let devices = &mut self.by_did.get_mut(did)?.devices;
        match devices.get_mut(id) {
            Some(device_state) => device_state.device = device,
            None => drop(
                devices.insert(id.into(), DeviceState { device, inbox: Inbox::default(), revocation: None }),
            ),
        }
        Some(())
    }

    pub(super) fn keep_mail(
        &mut self,
        did: &str,
        id: &str,
        stamp: Timestamp,
        mail: Option<Mail>,
    ) -> Option<()> {
        self.change_inbox(did, id, |inbox| inbox.keep(stamp, mail))
    }

    fn change_inbox(&mut self, did: &str, id: &str, change: impl FnOnce(&mut Inbox)) -> Option<()> {
        let inbox = &mut self.by_did.get_mut(did)?.devices.get_mut(id)?.inbox;
        let before = inbox.next_expiry();
        change(inbox);
        self.expiry.shift(before, inbox.next_expiry(), (did.into(), id.into()));
        Some(())
    }

    pub(super) fn keep_revocation(&mut self, did: &str, id: &str, revocation: Revocation) -> Option<()> {
        self.by_did.get_mut(did)?.devices.get_mut(id)?.revocation = Some(revocation);
        Some(())
    }

    pub(super) fn keep_friend(&mut self, did: &str, friend: &str, is_friend: bool) -> Option<()> {
        let friends = &mut self.by_did.get_mut(did)?.friends;
        if is_friend {
            friends.insert(friend.into())
        } else {
            friends.remove(friend)
        };
        Some(())
    }

    /// A device that has not been revoked.
    pub(super) fn active(&mut self, did: &str, id: &str) -> Option<&mut DeviceState> {
        self.by_did
            .get_mut(did)?
            .devices
            .get_mut(id)
            .filter(|device_state| device_state.device.revoked_at.is_none())
    }

    pub(super) fn devices(&self) -> impl Iterator<Item = &Device> {
        self.by_did
            .values()
            .flat_map(|account_state| account_state.devices.values())
            .map(|device_state| &device_state.device)
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.expiry.next()
    }

    /// A copy and its payload expire together, so neither need tell the other.
    pub(super) fn expire(&mut self, now: Timestamp) {
        for (did, id) in self.expiry.take_due(now) {
            self.change_inbox(&did, &id, |inbox| inbox.expire(now));
        }
    }
}
