//! Who may join a DID, and what its devices may do. Signatures have been verified by now.

use std::time::Duration;

use hyper::StatusCode;

use super::MailboxState;
use super::accounts::{AccountState, Accounts, DeviceState};
use crate::mailbox::Auth;
use crate::mailbox::error::{DEVICE_EXISTS, Error, NO_DEVICE, NOT_SIGNED_BY_DEVICE};
use crate::mailbox::records::{Account, Device, Registration, Revocation};
use crate::shard::{Command, Cx, Outcome, Protocol, key};
use crate::time::Timestamp;

/// The cap on a DID's active and revoked devices together.
const MAX_DEVICES_EVER: usize = 1000;
/// `last_seen_at` is stored once in each such period, so that polling writes next to nothing.
const SEEN_PRECISION: Duration = Duration::from_secs(600);

impl Device {
    pub(super) fn save(&self, did: &str, id: &str, cx: &mut Cx<'_>) {
        cx.put(&key(&[did, id], None), self);
    }

    pub(super) fn touch(&mut self, did: &str, id: &str, cx: &mut Cx<'_>) {
        let period = |time: Timestamp| time.secs() / SEEN_PRECISION.as_secs();
        if period(std::mem::replace(&mut self.last_seen_at, cx.now)) != period(cx.now)
            && cx.check_reserve().is_ok()
        {
            self.save(did, id, cx);
        }
    }
}

impl Accounts {
    pub(super) fn save_account(&mut self, did: &str, account: Account, cx: &mut Cx<'_>) {
        cx.put(&key(&[did], None), &account);
        self.keep_account(did, account);
    }

    /// Revokes a device that is active, dropping its mail and its push token.
    fn remove_device(&mut self, did: &str, id: &str, cx: &mut Cx<'_>) {
        let Some(DeviceState { device, inbox, .. }) = self.active(did, id) else { return };
        (device.revoked_at, device.push_token) = (Some(cx.now), None);
        device.save(did, id, cx);
        for (_, mail) in Vec::from_iter(inbox.after(Timestamp(0))) {
            self.remove_mail(did, id, mail.message_id, cx);
        }
    }
}

/// The rules of the signed mode on who may be a DID's device.
fn check_may_enrol(
    did: &str,
    account_state: Option<&AccountState>,
    new_key: &[u8; 32],
    sponsor: Option<&str>,
) -> Result<(), &'static str> {
    let Some(account_state) = account_state else {
        let derived = did.strip_prefix("did:buds:").and_then(|name| bs58::decode(name).into_vec().ok());
        return match derived {
            Some(bytes) if [20, 32].contains(&bytes.len()) && !new_key.starts_with(&bytes) => {
                Err("This DID is derived from another key")
            }
            _ => Ok(()),
        };
    };
    match account_state.active().next() {
        _ if account_state.is_barred(*new_key) => Err("This key has been revoked"),
        None if account_state.with_key(*new_key).next().is_some() => Ok(()),
        _ if account_state
            .active()
            .any(|(id, device_state)| device_state.device.key == *new_key || Some(&id[..]) == sponsor) =>
        {
            Ok(())
        }
        _ => Err("A later device needs the key of an active one, or authorized_by from one"),
    }
}

/// Adds a device whose id has been reserved.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Enrol {
    pub(crate) did: String,
    pub(crate) device_id: String,
    pub(crate) device: Device,
    /// The device whose `authorized_by` signature verified.
    pub(crate) sponsor: Option<String>,
}

impl Command for Enrol {
    type State = MailboxState;
    type Reply = Timestamp;
    const ADDS_DATA: bool = true;

    fn run(self, MailboxState { accounts, rules, .. }: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let account_state = accounts.by_did.get(&self.did);
        if account_state.is_some_and(|account_state| account_state.devices.contains_key(&self.device_id)) {
            return Err(DEVICE_EXISTS);
        }
        if rules.settings.auth == Auth::Signed {
            check_may_enrol(&self.did, account_state, &self.device.key, self.sponsor.as_deref())
                .map_err(Error::Forbidden)?;
        }
        if account_state.is_some_and(|account_state| {
            account_state.active().count() >= rules.settings.max_devices_per_did
                || account_state.devices.len() >= MAX_DEVICES_EVER
        }) {
            return Err(Error::Conflict("This DID has as many devices as it may"));
        }
        // Charged only now, so that nobody but the DID's owner can use up the allowance.
        let mut registrations =
            account_state.map(|account_state| account_state.registrations).unwrap_or_default();
        registrations.charge(&rules.registrations, cx.monotonic)?;
        if account_state.is_none() {
            accounts.save_account(
                &self.did,
                Account { founding_key: self.device.key, last_stamp: Timestamp(0), sent_bytes: 0 },
                cx,
            );
        }
        accounts.by_did.get_mut(&self.did).expect("it was found or has just been made").registrations =
            registrations;
        let device = Device { registered_at: cx.now, last_seen_at: cx.now, ..self.device };
        device.save(&self.did, &self.device_id, cx);
        let registration = Registration { device_id: self.device_id, did: self.did, key: device.key };
        accounts.keep_device(&registration.did, &registration.device_id, device);
        cx.follow_up(cx.place(registration.device_id.as_bytes()), &registration);
        Ok(cx.now)
    }
}

/// A DID's active devices, with their keys.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ActiveKeys(pub(crate) String);

impl Command for ActiveKeys {
    type State = MailboxState;
    type Reply = Vec<(String, [u8; 32])>;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, _: &mut Cx<'_>) -> Outcome<Self> {
        let active = state.accounts.by_did.get(&self.0).into_iter().flat_map(AccountState::active);
        Ok(active.map(|(id, device_state)| (id.clone(), device_state.device.key)).collect())
    }
}

/// Revokes a device. If another key signed for that, the device's key is barred, and every device that has it is
/// revoked too. The reply is when the device was first revoked.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Revoke {
    pub(crate) did: String,
    pub(crate) device_id: String,
    /// The device that signed, which must still be active.
    pub(crate) signer: Option<String>,
}

impl Command for Revoke {
    type State = MailboxState;
    type Reply = Timestamp;
    const ADDS_DATA: bool = false;

    fn run(self, MailboxState { accounts, .. }: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let key_of = |signer: String| accounts.active(&self.did, &signer).map(|signer| signer.device.key);
        let signing_key = self
            .signer
            .map(key_of)
            .map(|key| key.ok_or(Error::Forbidden("The signing device has been revoked")))
            .transpose()?;
        let account_state = accounts.by_did.get(&self.did).ok_or(NO_DEVICE)?;
        let Device { key: revoked_key, revoked_at, .. } =
            account_state.devices.get(&self.device_id).ok_or(NO_DEVICE)?.device;
        let revocation = signing_key.map(|key| Revocation { bars_key: key != revoked_key });
        let bars_key = revocation.as_ref().is_some_and(|revocation| revocation.bars_key);
        let affected =
            account_state.with_key(revoked_key).filter(|(id, _)| bars_key || **id == self.device_id);
        for id in Vec::from_iter(affected.map(|(id, _)| id.clone())) {
            accounts.remove_device(&self.did, &id, cx);
        }
        if let Some(revocation) = revocation.filter(|_| bars_key || revoked_at.is_none()) {
            cx.put(&key(&[&self.did, &self.device_id], None), &revocation);
            accounts.keep_revocation(&self.did, &self.device_id, revocation);
        }
        Ok(revoked_at.unwrap_or(cx.now))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct SetPushToken {
    pub(crate) did: String,
    pub(crate) device_id: String,
    pub(crate) token: Option<String>,
    /// The signed time. It must rise, so that an older change cannot be replayed.
    pub(crate) signed_at: Option<Timestamp>,
}

impl Command for SetPushToken {
    type State = MailboxState;
    type Reply = Timestamp;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let device =
            &mut state.accounts.active(&self.did, &self.device_id).ok_or(NOT_SIGNED_BY_DEVICE)?.device;
        if self.signed_at.is_some_and(|signed_at| signed_at <= device.push_token_signed_at) {
            return Err(Error::BadSignature(
                StatusCode::UNAUTHORIZED,
                "The timestamp must be later than that of the last change",
            ));
        }
        device.push_token_signed_at = self.signed_at.unwrap_or(device.push_token_signed_at);
        (device.push_token, device.last_seen_at) = (self.token, cx.now);
        device.save(&self.did, &self.device_id, cx);
        Ok(cx.now)
    }
}

/// Removes a token that FCM says is dead, unless the device has changed it since.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct DropPushToken {
    pub(crate) did: String,
    pub(crate) device_id: String,
    pub(crate) token: String,
}

impl Command for DropPushToken {
    type State = MailboxState;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let device = &mut state.accounts.active(&self.did, &self.device_id).ok_or(NO_DEVICE)?.device;
        if device.push_token.take_if(|token| *token == self.token).is_some() {
            device.save(&self.did, &self.device_id, cx);
        }
        Ok(())
    }
}

/// Counts a send against its sender's rate, if it is within their quota.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ChargeSend {
    pub(crate) did: String,
    pub(crate) device_id: String,
    pub(crate) size: u64,
}

impl Command for ChargeSend {
    type State = MailboxState;
    type Reply = ();
    const ADDS_DATA: bool = true;

    fn run(self, MailboxState { accounts, rules, .. }: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        accounts.active(&self.did, &self.device_id).ok_or(NOT_SIGNED_BY_DEVICE)?.device.touch(
            &self.did,
            &self.device_id,
            cx,
        );
        let account_state = accounts.by_did.get_mut(&self.did).expect("it has that device");
        if account_state.account.sent_bytes + self.size > rules.settings.sender_quota_bytes {
            return Err(Error::OverQuota("Too much that this DID has sent is still waiting to be collected"));
        }
        rules.user_storage.admit(
            Protocol::Mailbox,
            self.did.as_bytes(),
            self.size as usize,
            cx.store_use(),
        )?;
        rules.payload_bytes.take(self.size as usize)?;
        Ok(account_state.sends.charge(&rules.sends, cx.monotonic)?)
    }
}
