//! Devices' mailboxes: what goes in, and how it is read and removed.

use std::time::Duration;

use super::MailboxState;
use super::accounts::Accounts;
use crate::mailbox::Auth;
use crate::mailbox::error::{Error, NOT_SIGNED_BY_DEVICE};
use crate::mailbox::records::{Account, Delivery, Mail, Release};
use crate::mailbox::wire::Fetched;
use crate::shard::{Command, Cx, Outcome, key};
use crate::time::Timestamp;

fn release(message_id: String, device_id: String, cx: &mut Cx<'_>) {
    cx.follow_up(cx.place(message_id.as_bytes()), &Release { message_id, device_id });
}

impl Accounts {
    /// Puts a copy in a mailbox, stamped in this partition and later than any before it. A reader who
    /// has seen a stamp can then ask for what is after it, and miss nothing that was still on its way.
    pub(super) fn deliver(&mut self, Delivery { did, device_id, mail }: Delivery, cx: &mut Cx<'_>) {
        if self.active(&did, &device_id).is_none() {
            return release(mail.message_id, device_id, cx);
        }
        let account = self.by_did[&did].account;
        let stamp = cx.now.max(account.last_stamp + Duration::from_millis(1));
        self.save_account(&did, Account { last_stamp: stamp, ..account }, cx);
        cx.put_until(&key(&[&did, &device_id], Some(stamp.0)), &mail, mail.expires_at);
        cx.notify(device_id.as_bytes());
        self.keep_mail(&did, &device_id, stamp, Some(mail));
    }

    /// Removes a device's copy of a message, and says whether there was one.
    pub(super) fn remove_mail(
        &mut self,
        did: &str,
        device_id: &str,
        message_id: String,
        cx: &mut Cx<'_>,
    ) -> bool {
        let Some(stamp) = self.by_did[did].devices[device_id].inbox.find(&message_id) else { return false };
        cx.delete::<Mail>(&key(&[did, device_id], Some(stamp.0)));
        self.keep_mail(did, device_id, stamp, None);
        release(message_id, device_id.into(), cx);
        true
    }
}

/// Which of `device_ids` are active devices of a DID, with their push tokens, if all have room.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Reachable {
    pub(crate) did: String,
    pub(crate) device_ids: Vec<String>,
    pub(crate) size: u64,
}

impl Command for Reachable {
    type State = MailboxState;
    type Reply = Vec<(String, Option<String>)>;
    const ADDS_DATA: bool = false;

    fn run(self, MailboxState { accounts, rules, .. }: &mut MailboxState, _: &mut Cx<'_>) -> Outcome<Self> {
        let reach = |id: String| {
            let device_state = accounts.active(&self.did, &id)?;
            let has_room = device_state.inbox.len() < rules.settings.max_messages_per_mailbox
                && device_state.inbox.bytes() + self.size <= rules.settings.mailbox_quota_bytes;
            let token = device_state.device.push_token.clone();
            Some(if has_room { Ok((id, token)) } else { Err(Error::MailboxFull(id)) })
        };
        self.device_ids.into_iter().filter_map(reach).collect()
    }
}

/// A device's mailbox.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Address {
    pub(crate) did: String,
    pub(crate) device_id: String,
}

impl MailboxState {
    /// Whether the mailbox exists. If so, its device is marked as seen. In the signed mode, a revoked
    /// device's signature counts for nothing.
    fn touch_mailbox(
        &mut self,
        Address { did, device_id }: &Address,
        cx: &mut Cx<'_>,
    ) -> Result<bool, Error> {
        match self.accounts.active(did, device_id) {
            Some(device_state) => device_state.device.touch(did, device_id, cx),
            None if self.rules.settings.auth == Auth::Signed => return Err(NOT_SIGNED_BY_DEVICE),
            None => return Ok(false),
        }
        Ok(true)
    }
}

/// The copies stamped after `since`, oldest first. A page has at least one, however large.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Fetch {
    pub(crate) address: Address,
    pub(crate) since: Timestamp,
    pub(crate) limit: usize,
}

impl Command for Fetch {
    type State = MailboxState;
    type Reply = Fetched<(Timestamp, Mail)>;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let mut page = Fetched::default();
        if !state.touch_mailbox(&self.address, cx)? {
            return Ok(page);
        }
        let mailbox = &state.accounts.by_did[&self.address.did].devices[&self.address.device_id].inbox;
        let mut bytes = 0;
        for (stamp, mail) in mailbox.after(self.since).filter(|(_, mail)| mail.expires_at > cx.now) {
            bytes += mail.size;
            if let Some((last, _)) = page.messages.last()
                && (page.messages.len() >= self.limit || bytes > state.rules.settings.max_page_bytes as u64)
            {
                (page.has_more, page.next_cursor) = (true, Some(*last));
                break;
            }
            page.messages.push((stamp, mail));
        }
        Ok(page)
    }
}

/// Removes a device's copies. The reply says whether it had any of them.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Acknowledge(pub(crate) Address, pub(crate) Vec<String>);

impl Command for Acknowledge {
    type State = MailboxState;
    type Reply = bool;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let Address { did, device_id } = &self.0;
        Ok(state.touch_mailbox(&self.0, cx)?
            && self.1.into_iter().fold(false, |any, message_id| {
                state.accounts.remove_mail(did, device_id, message_id, cx) | any
            }))
    }
}
