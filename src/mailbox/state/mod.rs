//! One partition's share of the mailbox. Each file below has some of its tables, and their commands.

mod accounts;
mod circle;
mod devices;
mod inbox;
mod mailboxes;
mod messages;
mod messages_v1;
mod registry;

use std::sync::Arc;
use std::time::Duration;

use storage::{Record, Rejected, Value};

pub(super) use self::circle::{ListDevices, SetFriend};
pub(super) use self::devices::{ActiveKeys, ChargeSend, DropPushToken, Enrol, Revoke, SetPushToken};
pub(super) use self::mailboxes::{Acknowledge, Address, Fetch, Reachable};
pub(super) use self::messages::{EarlierSend, FindEarlierSend, Locate, Recipient, Send};
pub(super) use self::registry::{Identify, Reserve, Unreserve};
use super::Settings;
use super::error::Error;
use super::records::{
    Account, Ciphertext, Delivery, Device, Friend, HeldMessage, Holders, Mail, Message, Registration,
    Release, Reservation, Revocation, SentMessage, Usage,
};
use crate::api::{Limits, Rate, RateLimit, UserStorage};
use crate::metrics::Report;
use crate::shard::{Budget, Catalogue, Command, Cx, FollowUp, Key, Machine, Outcome, Protocol, catalogue};
use crate::time::Timestamp;

const DAY: Duration = Duration::from_hours(24);

/// The settings, rates and budget that all partitions share.
pub(crate) struct Rules {
    pub(crate) settings: Settings,
    sends: RateLimit,
    registrations: RateLimit,
    user_storage: Arc<UserStorage>,
    payload_bytes: Budget,
}

impl Rules {
    pub(crate) fn new(settings: &Settings, limits: &mut Limits) -> Self {
        Self {
            settings: settings.clone(),
            sends: limits.rate("mailbox.sends_per_hour", Rate::per_hour(settings.sends_per_hour)),
            user_storage: limits.user_storage.clone(),
            registrations: limits
                .rate("mailbox.registrations_per_day", Rate::Window(settings.registrations_per_day, DAY)),
            payload_bytes: limits.cap("mailbox.total_quota_bytes", "stored mail", settings.total_quota_bytes),
        }
    }

    pub(crate) fn report(&self, report: &mut Report) {
        report
            .gauge("mailbox_payload_bytes", "Payloads and wrapped keys that await collection")
            .add(self.payload_bytes.used());
    }
}

pub(crate) struct MailboxState {
    rules: Arc<Rules>,
    accounts: accounts::Accounts,
    registry: registry::Registry,
    messages: messages::Messages,
    messages_v1: messages_v1::FirstReleaseMessages,
}

impl MailboxState {
    pub(crate) fn new(rules: Arc<Rules>) -> Self {
        let (accounts, messages) =
            (accounts::Accounts::new(rules.user_storage.clone()), messages::Messages::new(&rules));
        Self { rules, accounts, registry: Default::default(), messages, messages_v1: Default::default() }
    }
}

catalogue! {
    Acknowledge, ActiveKeys, ChargeSend, Count, DropPushToken, Enrol, Fetch, Identify, ListDevices,
    Locate, Reachable, FindEarlierSend, Reserve, Revoke, Send, SetFriend, SetPushToken, Unreserve,
}

impl Machine for MailboxState {
    type Error = Error;

    fn protocol() -> Protocol {
        Protocol::Mailbox
    }

    fn catalogue() -> Catalogue {
        CATALOGUE
    }

    fn restore(&mut self, record: &Record<'_>) -> Result<(), Rejected> {
        if let SentMessage::TAG | HeldMessage::TAG | Holders::TAG = record.tag {
            return self.messages.restore(record)?.ok_or(Rejected::Malformed);
        }
        let mut key = Key(record.key);
        let first = key.text()?;
        let applied = match record.tag {
            Account::TAG => record.decode()?.map(|account| self.accounts.keep_account(first, account)),
            Device::TAG => {
                self.accounts.keep_device(first, key.text()?, record.decode()?.ok_or(Rejected::Malformed)?)
            }
            Mail::TAG => {
                self.accounts.keep_mail(first, key.text()?, Timestamp(key.number()?), record.decode()?)
            }
            Revocation::TAG => self.accounts.keep_revocation(
                first,
                key.text()?,
                record.decode()?.ok_or(Rejected::Malformed)?,
            ),
            Friend::TAG => self.accounts.keep_friend(first, key.text()?, record.value.is_some()),
            Registration::TAG => record.decode()?.map(|registration| self.registry.keep(registration)),
            Reservation::TAG => {
                self.registry.keep_reservation(first, record.decode()?);
                Some(())
            }
            Message::TAG => {
                self.messages_v1.keep(first, record.decode()?, &self.rules);
                Some(())
            }
            Ciphertext::TAG => self.messages_v1.keep_payload(first, record.bulk(), &self.rules),
            _ => return Err(Rejected::Unknown),
        };
        applied.ok_or(Rejected::Malformed)
    }

    fn report(&self, report: &mut Report) {
        report.gauge("mailbox_dids", "DIDs that have registered a device").add(self.accounts.by_did.len());
        report
            .gauge("mailbox_messages", "Messages that are remembered, collected or not")
            .add(self.messages.count() + self.messages_v1.count());
    }

    fn next_due(&self) -> Option<Timestamp> {
        [
            self.accounts.next_due(),
            self.registry.next_due(),
            self.messages.next_due(&self.rules),
            self.messages_v1.next_due(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn tick(&mut self, cx: &mut Cx<'_>) {
        self.accounts.expire(cx.trusted_now);
        self.registry.expire(cx.trusted_now);
        self.messages_v1.expire(&self.rules, cx);
        self.messages.expire(&self.rules, cx);
    }

    fn follow(&mut self, follow_up: &FollowUp, cx: &mut Cx<'_>) -> Result<(), Rejected> {
        match follow_up.tag {
            Registration::TAG => self.registry.confirm(follow_up.open()?, cx),
            Delivery::TAG => self.accounts.deliver(follow_up.open()?, cx),
            Release::TAG => {
                let release = follow_up.open()?;
                self.messages.release(&release, cx);
                self.messages_v1.release(&release, &self.rules, cx);
            }
            Usage::TAG => self.accounts.note_usage(&follow_up.open()?, cx),
            _ => return Err(Rejected::Unknown),
        }
        Ok(())
    }
}

/// One partition's figures. Messages count for as long as they are remembered.
#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Counts {
    pub(crate) devices: u64,
    pub(crate) devices_today: u64,
    pub(crate) messages: u64,
    pub(crate) messages_today: u64,
    pub(crate) message_bytes: u64,
}

#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Count;

impl Command for Count {
    type State = MailboxState;
    type Reply = Counts;
    const ADDS_DATA: bool = false;

    fn run(self, state: &mut MailboxState, cx: &mut Cx<'_>) -> Outcome<Self> {
        let (devices, yesterday) = (|| state.accounts.devices(), cx.now - DAY);
        let messages = || {
            let older =
                state.messages_v1.all().map(|message| (message.receipt.relay_sent_at_ms, message.size));
            state.messages.all().chain(older)
        };
        Ok(Counts {
            devices: devices().count() as u64,
            devices_today: devices()
                .filter(|device| device.revoked_at.is_none() && device.last_seen_at > yesterday)
                .count() as u64,
            messages: messages().count() as u64,
            messages_today: messages().filter(|(sent_at, _)| *sent_at > yesterday).count() as u64,
            message_bytes: messages().map(|(_, size)| size).sum(),
        })
    }
}
