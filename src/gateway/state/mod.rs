//! One partition's share of the gateway. Each file below has some of its tables, and their commands.

mod bans;
mod contacts;
mod conversations;
mod history;
mod keypackages;
mod messages;
mod presence;
mod rooms;
mod salvage;
mod session_list;
mod sessions;
mod usage;
mod user_index;
mod views;

use std::sync::Arc;
use std::time::Duration;

use storage::{Record, Rejected, Value};

pub(super) use self::bans::{BanUser, EraseUser, ListUserBans, LogOutUser, UnbanUser};
pub(super) use self::contacts::{Blocklist, Relate, Relation};
pub(super) use self::conversations::ConversationEvent;
pub(super) use self::keypackages::{CountPackages, Fetch, Publish};
pub(super) use self::messages::{Ack, Open, Read, Send, Sent};
pub(super) use self::presence::{GetPresence, Lease};
pub(super) use self::rooms::{Create, Delete, Govern, Governance, Leave, LeaveAll, SetTitle};
pub(crate) use self::salvage::{describe, note_loss, note_salvage};
pub(super) use self::session_list::{ListSessions, Revoke, Selection, SessionView};
pub(super) use self::sessions::{Attach, Authenticate, Detach, Logout, Resume, Start};
pub(super) use self::user_index::{Cursors, ListConversations, Prefer, Preference};
pub(super) use self::views::{Describe, Description, MarkRead, Members, ReadState, Sanctions};
use super::Settings;
use super::error::Error;
use super::records::{
    ConsumedPackage, Contact, Conversation, ConversationV2, Cursor, CursorCopy, DirectBlock, Interest,
    Invisibility, KeyPackage, LastResort, LostMessages, Member, Membership, MembershipV2, Message,
    Preferences, PresenceChange, ReadMarker, RoomBan, RoomMute, Salvaged, SavedPresence, Session, SessionV2,
    Title, Usage, UserBan,
};
use super::wire::{Presence, RoleChange};
use crate::api::accounts::{Accounts, Banned};
use crate::api::{Limiter, Limits, Rate, UserStorage};
use crate::metrics::Report;
use crate::shard::{Budget, Catalogue, Cx, FollowUp, Key, Machine, Protocol, catalogue};
use crate::time::{ClockStep, Timestamp};

/// The settings, budgets and rate limits that all partitions share.
pub(crate) struct Rules {
    pub(crate) settings: Settings,
    /// The accounts whose bans apply to the gateway.
    accounts: Option<Arc<dyn Accounts>>,
    /// The store is a copy, and may lack messages that clients have seen.
    pub(crate) is_restored: bool,
    sessions: Budget,
    conversations: Budget,
    memberships: Budget,
    bans: Budget,
    pub(crate) user_storage: Arc<UserStorage>,
    /// Rate limits by conversation, actor and kind of change.
    membership_changes: Arc<Limiter>,
    /// Rate limits on fetched KeyPackages, by fetching user and owner.
    packages_taken: Arc<Limiter>,
}

impl Rules {
    pub(crate) fn new(settings: &Settings, accounts: Option<Arc<dyn Accounts>>, limits: &mut Limits) -> Self {
        Self {
            settings: settings.clone(),
            accounts,
            is_restored: false,
            bans: limits.cap("gateway.max_bans", "bans", settings.max_bans),
            user_storage: limits.user_storage.clone(),
            sessions: limits.cap("gateway.max_sessions", "sessions", settings.max_sessions),
            conversations: limits.cap(
                "gateway.max_conversations",
                "conversations",
                settings.max_conversations,
            ),
            memberships: limits.cap("gateway.max_memberships", "memberships", settings.max_memberships),
            membership_changes: limits.table(
                "gateway.membership_changes_per_min",
                Rate::per_minute(settings.membership_changes_per_min),
            ),
            packages_taken: limits.table(
                "gateway.keypackages_per_pair_per_hour",
                Rate::Window(settings.keypackages_per_pair_per_hour, Duration::from_secs(3600)),
            ),
        }
    }

    fn is_account_banned(&self, user: &str, now: Timestamp) -> bool {
        self.accounts.as_ref().is_some_and(|accounts| accounts.is_banned(user, now))
    }

    pub(crate) fn report(&self, report: &mut Report) {
        report.gauge("gateway_sessions", "Live sessions").add(self.sessions.used());
        report.gauge("gateway_conversations", "Conversations").add(self.conversations.used());
    }
}

/// What a user's sockets and streams are told.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum UserEvent {
    SessionEnded(u64),
    Presence(Presence),
    Membership(RoleChange),
}

/// The topic of a user's events. It is not UTF-8, so it cannot collide with a conversation's topic,
/// which is its id.
pub(crate) fn user_topic(user: &str) -> Vec<u8> {
    [b"\xff", user.as_bytes()].concat()
}

pub(crate) struct Tables {
    rules: Arc<Rules>,
    conversations: conversations::Conversations,
    sessions: sessions::Sessions,
    bans: bans::Bans,
    user_index: user_index::UserIndex,
    packages: keypackages::Pools,
    contacts: contacts::Contacts,
    presence: presence::Leases,
    salvage: salvage::SalvageNotes,
    /// Messages appended since the start.
    appended: usize,
}

impl Tables {
    pub(crate) fn new(rules: Arc<Rules>) -> Self {
        let (conversations, sessions, bans, user_index, packages, contacts, presence, salvage) =
            Default::default();
        Self {
            rules,
            conversations,
            sessions,
            bans,
            user_index,
            packages,
            contacts,
            presence,
            salvage,
            appended: 0,
        }
    }

    /// Applies a record whose key begins with a conversation's id.
    fn restore_conversation(&mut self, record: &Record<'_>) -> Result<(), Rejected> {
        let Self { conversations, salvage, rules, .. } = self;
        salvage.observe(record, conversations, rules)?;
        let mut key = Key(record.key);
        let id = key.text()?;
        let own = match record.tag {
            Conversation::TAG => record.decode::<Conversation>()?.map(Into::into),
            ConversationV2::TAG => record.decode()?,
            _ => {
                return conversations
                    .by_id
                    .get_mut(id)
                    .ok_or(Rejected::Malformed)?
                    .restore(record, key, rules);
            }
        };
        match own {
            Some(own) => _ = conversations.keep(id.into(), &own, record.partition, rules),
            None => _ = conversations.by_id.remove(id),
        }
        Ok(())
    }
}

catalogue! {
    Ack, Authenticate, Blocklist, CountPackages, Create, Cursors, Describe, Fetch, Govern, Lease,
    ListConversations, Logout, GetPresence, Members, Open, Publish, Read, Relate, Resume, Send, Start,
    BanUser, ListUserBans, LogOutUser, UnbanUser, Attach, Detach, ListSessions, Revoke, Leave, LeaveAll, Delete,
    SetTitle, Sanctions, MarkRead, Prefer, EraseUser,
}

impl Machine for Tables {
    type Error = Error;

    fn protocol() -> Protocol {
        Protocol::Gateway
    }

    fn catalogue() -> Catalogue {
        CATALOGUE
    }

    fn restore(&mut self, record: &Record<'_>) -> Result<(), Rejected> {
        let mut key = Key(record.key);
        match record.tag {
            Salvaged::TAG => self.salvage.keep(record.key, record.decode()?),
            Conversation::TAG
            | ConversationV2::TAG
            | Member::TAG
            | Cursor::TAG
            | Message::TAG
            | Usage::TAG
            | LostMessages::TAG
            | Title::TAG
            | RoomBan::TAG
            | RoomMute::TAG
            | ReadMarker::TAG
            | DirectBlock::TAG => self.restore_conversation(record)?,
            UserBan::TAG => self.bans.keep(key.id()?, record.decode()?, &self.rules),
            Session::TAG => self.sessions.keep_undated(key.number()?, record.decode()?, &self.rules),
            SessionV2::TAG => self.sessions.keep(key.number()?, record.decode()?, &self.rules),
            Membership::TAG => self.user_index.keep_membership(
                key.id()?,
                key.id()?,
                record.decode::<Membership>()?.map(Into::into).as_ref(),
            ),
            MembershipV2::TAG => {
                self.user_index.keep_membership(key.id()?, key.id()?, record.decode()?.as_ref())
            }
            Preferences::TAG => self.user_index.keep_preferences((key.id()?, key.id()?), record.decode()?),
            LastResort::TAG => self.packages.keep_last_resort(
                (key.id()?, key.id()?),
                record.decode()?.zip(record.bulk()),
                &self.rules,
            ),
            CursorCopy::TAG => self.user_index.keep_cursor(
                (key.id()?, key.id()?, key.id()?),
                record.decode::<CursorCopy>()?.and_then(|copy| copy.next_seq),
            ),
            KeyPackage::TAG => {
                self.packages.keep(key.id()?, key.number()?, record.decode()?.zip(record.bulk()), &self.rules)
            }
            Contact::TAG => self.contacts.keep(key.id()?, key.id()?, record.decode()?.unwrap_or_default()),
            Invisibility::TAG => self.presence.keep_invisibility(key.id()?, key.id()?, record.decode()?),
            ConsumedPackage::TAG => {
                let (user, hash) = (key.id()?, key.0.try_into().map_err(|_| Rejected::Malformed)?);
                self.packages.keep_consumed(user, hash, record.decode()?.ok_or(Rejected::Malformed)?);
            }
            SavedPresence::TAG => self.presence.restore(record.decode()?),
            _ => return Err(Rejected::Unknown),
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Cx<'_>) {
        std::mem::take(&mut self.salvage).start(&mut self.conversations, cx);
        self.conversations.set_timers(&self.rules);
        self.presence.start(&self.contacts, cx);
        self.start_sessions(cx);
    }

    fn stop(&mut self, cx: &mut Cx<'_>) {
        self.presence.save(cx);
    }

    fn report(&self, report: &mut Report) {
        report.counter("gateway_messages_total", "Messages added to conversations").add(self.appended);
    }

    fn next_due(&self) -> Option<Timestamp> {
        [
            self.conversations.next_due(),
            self.sessions.next_due(),
            self.bans.next_due(),
            self.presence.next_due(),
            self.packages.next_due(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn tick(&mut self, cx: &mut Cx<'_>) {
        self.conversations.trim(&self.rules, cx);
        self.expire_sessions(cx);
        self.bans.expire(cx.trusted_now);
        self.packages.expire(cx.trusted_now);
        self.presence.expire(&self.contacts, cx);
    }

    fn clock_stepped(&mut self, step: ClockStep, _: &mut Cx<'_>) {
        self.presence.clock_stepped(step);
    }

    fn follow(&mut self, follow_up: &FollowUp, cx: &mut Cx<'_>) -> Result<(), Rejected> {
        match follow_up.tag {
            Membership::TAG => self.user_index.note_membership(&follow_up.open::<Membership>()?.into(), cx),
            MembershipV2::TAG => self.user_index.note_membership(&follow_up.open()?, cx),
            DirectBlock::TAG => self.conversations.note_block(&follow_up.open()?, cx),
            CursorCopy::TAG => self.user_index.note_cursor(&follow_up.open()?, cx),
            Interest::TAG => self.contacts.note_interest(&follow_up.open()?, cx),
            PresenceChange::TAG => presence::relay(&follow_up.open()?, &self.contacts, cx),
            Banned::TAG if self.rules.accounts.is_some() => {
                self.end_sessions(&follow_up.open::<Banned>()?.user, cx);
            }
            Banned::TAG => {}
            _ => return Err(Rejected::Unknown),
        }
        Ok(())
    }
}
