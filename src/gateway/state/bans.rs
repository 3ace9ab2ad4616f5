//! The operator's logout, bans and erasure, in their user's partition. They work for any user id.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::{Rules, Tables};
use crate::gateway::records::UserBan;
use crate::gateway::wire::Id;
use crate::shard::{Command, Cx, Outcome, Share, Timers, key};
use crate::time::Timestamp;

#[derive(Default)]
pub(super) struct Bans {
    by_user: BTreeMap<Id, (UserBan, Share)>,
    expiry: Timers<Id>,
}

impl Bans {
    pub(super) fn keep(&mut self, user: Id, ban: Option<UserBan>, rules: &Rules) {
        let before = self.by_user.remove(&user).map(|(old, _)| old.expires_at);
        self.expiry.shift(before, ban.map(|ban| ban.expires_at), user.clone());
        self.by_user.extend(ban.map(|ban| (user, (ban, rules.bans.insist(1)))));
    }

    pub(super) fn includes(&self, user: &str, now: Timestamp) -> bool {
        self.by_user.get(user).is_some_and(|(ban, _)| ban.expires_at > now)
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.expiry.next()
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        self.expiry.take_due(now).iter().for_each(|user| _ = self.by_user.remove(user));
    }
}

/// Ends a user's sessions. The reply is how many there were.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct LogOutUser(pub(crate) Id);

impl Command for LogOutUser {
    type State = Tables;
    type Reply = usize;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        Ok(tables.end_sessions(&self.0, cx))
    }
}

/// Deletes what a user's own partition has of them, except a ban. The reply is the conversations that they must then leave.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct EraseUser(pub(crate) Id);

impl Command for EraseUser {
    type State = Tables;
    type Reply = Vec<Id>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        tables.end_sessions(&self.0, cx);
        tables.packages.erase(&self.0, &tables.rules, cx);
        tables.presence.erase(&self.0, &tables.contacts, cx);
        tables.contacts.erase(&self.0, &tables.user_index, cx);
        Ok(tables.user_index.traces_of(&self.0))
    }
}

/// As [`LogOutUser`], and refuses new sessions until the given time. It is accepted while the store is full,
/// since it may be the remedy.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct BanUser(pub(crate) Id, pub(crate) Timestamp);

impl Command for BanUser {
    type State = Tables;
    type Reply = usize;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let Tables { bans, rules, .. } = tables;
        rules.bans.take(usize::from(!bans.by_user.contains_key(&self.0)))?;
        let ban = UserBan { created_at: cx.now, expires_at: self.1 };
        cx.put_until(&key(&[&self.0], None), &ban, ban.expires_at);
        bans.keep(self.0.clone(), Some(ban), rules);
        Ok(tables.end_sessions(&self.0, cx))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct UnbanUser(pub(crate) Id);

impl Command for UnbanUser {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, Tables { bans, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        cx.delete::<UserBan>(&key(&[&self.0], None));
        bans.keep(self.0, None, rules);
        Ok(())
    }
}

/// One partition's bans, in order of user.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListUserBans {
    pub(crate) after: Option<Id>,
    pub(crate) limit: usize,
}

impl Command for ListUserBans {
    type State = Tables;
    type Reply = Vec<(Id, UserBan)>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let later = tables
            .bans
            .by_user
            .range((self.after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let live =
            later.map(|(user, (ban, _))| (user.clone(), *ban)).filter(|(_, ban)| ban.expires_at > cx.now);
        Ok(live.take(self.limit).collect())
    }
}
