//! A DID's Circle: who may list its devices.

use super::MailboxState;
use super::accounts::Accounts;
use crate::mailbox::Auth;
use crate::mailbox::error::Error;
use crate::mailbox::records::{Account, Friend, Usage};
use crate::mailbox::wire::DeviceView;
use crate::shard::{Command, Cx, Outcome, key};

const MAX_FRIENDS: usize = 10_000;

impl Accounts {
    /// Says whether the Circle is now as asked, which it is not if it is full.
    fn set_friend(&mut self, did: &str, friend: &str, is_friend: bool, cx: &mut Cx<'_>) -> bool {
        let Some(friends) = self.by_did.get(did).map(|account_state| &account_state.friends) else {
            return false;
        };
        if friends.contains(friend) == is_friend {
            return true;
        }
        if is_friend && friends.len() >= MAX_FRIENDS {
            return false;
        }
        cx.set(&key(&[did, friend], None), is_friend.then_some(&Friend));
        self.keep_friend(did, friend, is_friend).is_some()
    }

    /// Whoever is sent a message may list its sender's devices, in order to reply.
    pub(super) fn note_usage(&mut self, usage: &Usage, cx: &mut Cx<'_>) {
        // A salvage may have lost the account.
        let Some(account) = self.by_did.get(&usage.did).map(|found| found.account) else { return };
        self.save_account(
            &usage.did,
            Account { sent_bytes: account.sent_bytes.saturating_add_signed(usage.bytes), ..account },
            cx,
        );
        for recipient in &usage.recipients {
            self.set_friend(&usage.did, recipient, true, cx);
        }
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct SetFriend {
    pub(crate) did: String,
    pub(crate) friend: String,
    pub(crate) is_friend: bool,
}

impl Command for SetFriend {
    type State = MailboxState;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        if self.is_friend {
            cx.check_room()?;
        }
        state
            .accounts
            .set_friend(&self.did, &self.friend, self.is_friend, cx)
            .then_some(())
            .ok_or(Error::Conflict("This Circle is full"))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListDevices {
    pub(crate) did: String,
    pub(crate) requester: String,
}

impl Command for ListDevices {
    type State = MailboxState;
    type Reply = Vec<DeviceView>;
    const ADDS_DATA: bool = false;

    fn run(self, MailboxState { accounts, rules, .. }: &mut MailboxState, _: &mut Cx<'_>) -> Outcome<Self> {
        let account_state = accounts.by_did.get(&self.did);
        let is_in_circle = self.requester == self.did
            || account_state.is_some_and(|account_state| account_state.friends.contains(&self.requester));
        if rules.settings.auth == Auth::Signed && !is_in_circle {
            return Err(Error::Forbidden("The requester is not in this DID's Circle"));
        }
        let mut active: Vec<_> = account_state
            .into_iter()
            .flat_map(|account_state| account_state.active())
            .map(|(id, device_state)| (id, &device_state.device))
            .collect();
        active.sort_by_key(|(_, device)| device.registered_at);
        let views = active.into_iter().map(|(id, device)| DeviceView {
            device_id: id.clone(),
            owner_did: self.did.clone(),
            device_name: device.name.clone(),
            pubkey_x25519: device.pubkey_x25519.clone(),
            pubkey_ed25519: device.pubkey_ed25519.clone(),
            status: "active",
            last_seen_at: device.last_seen_at,
        });
        Some(views.collect::<Vec<_>>())
            .filter(|views| !views.is_empty())
            .ok_or(Error::NotFound("No devices found for DID"))
    }
}
