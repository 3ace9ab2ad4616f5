//! Bans, in the control partition.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use uuid::Uuid;

use super::change::TableChange;
use super::{Master, Rules};
use crate::api::Page;
use crate::api::accounts::Banned;
use crate::encoding::base64url;
use crate::leases::error::Error;
use crate::leases::records::Ban;
use crate::leases::wire::{Target, WavryId};
use crate::shard::{Command, Cx, Outcome, Share, Timers};
use crate::time::{Now, Timestamp};

/// Whom a ban is on.
type Subject = (Target, WavryId);

pub(super) struct Bans {
    by_id: BTreeMap<Uuid, Ban>,
    by_subject: BTreeSet<(Subject, Timestamp, Uuid)>,
    expiry: Timers<Uuid>,
    share: Share,
}

impl Ban {
    fn subject(&self) -> Subject {
        (self.target_type, self.target_id)
    }
}

impl Bans {
    pub(super) fn new(rules: &Rules) -> Self {
        let (by_id, by_subject, expiry) = Default::default();
        Self { by_id, by_subject, expiry, share: rules.bans.insist(0) }
    }

    pub(super) fn keep(&mut self, id: Uuid, ban: Option<Ban>) {
        if let Some(old) = self.by_id.remove(&id) {
            self.expiry.cancel(old.expires_at, id);
            self.by_subject.remove(&(old.subject(), old.expires_at, id));
        }
        if let Some(ban) = ban {
            self.expiry.set(ban.expires_at, id);
            self.by_subject.insert((ban.subject(), ban.expires_at, id));
            self.by_id.insert(id, ban);
        }
        self.share.insist(self.by_id.len());
    }

    /// When the subject's last ban ends, if it has any.
    pub(super) fn end(&self, subject: Subject) -> Option<Timestamp> {
        let own = (subject, Timestamp(0), Uuid::nil())..=(subject, Timestamp::NEVER, Uuid::max());
        self.by_subject.range(own).next_back().map(|(_, end, _)| *end)
    }

    pub(super) fn count(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.expiry.next()
    }
}

impl Master {
    /// Puts all the bans in force on every core.
    pub(super) fn publish_bans(&mut self, cx: &mut Cx<'_>) {
        // A subject's later ends come later, and win.
        self.publish(
            TableChange::Bans(self.bans.by_subject.iter().map(|&(subject, end, _)| (subject, end)).collect()),
            cx,
        );
        self.publish_directory(cx);
    }

    pub(super) fn expire_bans(&mut self, cx: &mut Cx<'_>) {
        for id in self.bans.expiry.take_due(cx.trusted_now) {
            self.change_ban(id, self.bans.by_id[&id].subject(), None, cx);
        }
    }

    /// Adds or removes one ban, on every core before the reply.
    fn change_ban(&mut self, id: Uuid, subject: Subject, ban: Option<Ban>, cx: &mut Cx<'_>) {
        self.bans.keep(id, ban);
        self.publish(TableChange::Ban(subject, self.bans.end(subject)), cx);
        if let (Target::Relay, relay) = subject {
            self.publish_listing(relay, cx);
        }
    }

    /// Applies `change` to the shared tables, on a single server just as on each node of a cluster.
    pub(super) fn publish(&self, change: TableChange, cx: &mut Cx<'_>) {
        let (rules, now) = (self.rules.clone(), Now { wall: cx.now, monotonic: cx.monotonic });
        cx.share_change(change, move |change| rules.apply_update(change, now));
    }
}

/// Adds a ban. It is accepted while the store is full, since it may be the remedy.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct AddBan(pub(crate) Ban);

impl Command for AddBan {
    type State = Master;
    type Reply = Uuid;
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        master.rules.bans.take(1)?;
        let id = cx.mint();
        cx.put_until(id.as_bytes(), &self.0, self.0.expires_at);
        if self.0.target_type == Target::User {
            let user = base64url(&self.0.target_id.0);
            cx.follow_up(cx.place(user.as_bytes()), &Banned { user });
        }
        master.change_ban(id, self.0.subject(), Some(self.0), cx);
        Ok(id)
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct LiftBan(pub(crate) Uuid);

impl Command for LiftBan {
    type State = Master;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let subject = master.bans.by_id.get(&self.0).ok_or(Error::NotFound("ban"))?.subject();
        cx.delete::<Ban>(self.0.as_bytes());
        master.change_ban(self.0, subject, None, cx);
        Ok(())
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListBans {
    pub(crate) after: Option<Uuid>,
    pub(crate) limit: usize,
}

impl Command for ListBans {
    type State = Master;
    type Reply = Page<(Uuid, Ban), Uuid>;
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let bans =
            master.bans.by_id.range((self.after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let live = bans.filter(|(_, ban)| ban.expires_at > cx.now).map(|(&id, ban)| (id, ban.clone()));
        Ok(Page::take(live, self.limit, |(id, _)| *id))
    }
}
