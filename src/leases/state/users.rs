//! Users, the endpoints that they advertise, and their revoked tokens.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use uuid::Uuid;

use super::change::TableChange;
use super::{Master, Rules};
use crate::leases::error::Error;
use crate::leases::records::{Advert, Revocation, User};
use crate::leases::wire::{Endpoint, WavryId};
use crate::shard::{Command, Cx, Outcome, Timers};
use crate::time::{MAX_UNNOTICED_LEAP, Timestamp};

/// How long a revocation outlasts its token. A clock that is stepped back by up to an hour, or ahead and then back
/// again, therefore brings no revoked token back to life.
const KEPT_AFTER_EXPIRY: Duration = Duration::from_hours(1).saturating_add(MAX_UNNOTICED_LEAP);

#[derive(Default)]
pub(super) struct Users {
    users: HashMap<WavryId, User>,
    adverts: HashMap<WavryId, Advert>,
    revoked: HashSet<Uuid>,
    revocation_expiry: Timers<Uuid>,
}

impl Users {
    pub(super) fn keep(&mut self, id: WavryId, user: User) {
        self.users.insert(id, user);
    }

    pub(super) fn keep_advert(&mut self, id: WavryId, advert: Option<Advert>) {
        match advert {
            Some(advert) => self.adverts.insert(id, advert),
            None => self.adverts.remove(&id),
        };
    }

    pub(super) fn keep_revocation(&mut self, token_id: Uuid, revocation: &Revocation) {
        self.revoked.insert(token_id);
        self.revocation_expiry.set(revocation.until, token_id);
    }

    pub(super) fn exists(&self, id: WavryId) -> bool {
        self.users.contains_key(&id)
    }

    pub(super) fn count(&self) -> usize {
        self.users.len()
    }

    /// Notes that `id` has proved its key, making the user if they are new. Gives their name.
    pub(super) fn sign_in(&mut self, id: WavryId, new_name: Option<Box<str>>, cx: &mut Cx<'_>) -> Box<str> {
        let known = self.users.get(&id);
        let display_name =
            new_name.or_else(|| known.map(|user| user.display_name.clone())).unwrap_or_default();
        let created_at = known.map_or(cx.now, |user| user.created_at);
        let user = User { display_name: display_name.clone(), created_at, last_seen: cx.now };
        cx.put(&id.0, &user);
        self.keep(id, user);
        display_name
    }

    /// The direct endpoints of `server`, if `client` may connect to it.
    pub(super) fn reach(
        &self,
        client: WavryId,
        server: WavryId,
        now: Timestamp,
    ) -> Result<&[Endpoint], Error> {
        match self.adverts.get(&server) {
            Some(advert)
                if advert.allowed_clients.as_ref().is_some_and(|allowed| !allowed.contains(&client)) =>
            {
                Err(Error::Forbidden("This server does not accept this client"))
            }
            Some(advert) if advert.endpoints_until > now => Ok(&advert.endpoints),
            _ => Ok(&[]),
        }
    }

    pub(super) fn resend_tables(&self, cx: &mut Cx<'_>) {
        if !self.revoked.is_empty() {
            cx.announce(|| TableChange::Revoked(self.revocation_expiry.iter().copied().collect()));
        }
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.revocation_expiry.next()
    }

    pub(super) fn expire(&mut self, rules: &Rules, now: Timestamp) {
        for token_id in self.revocation_expiry.take_due(now) {
            self.revoked.remove(&token_id);
            rules.revoked.remove(&token_id);
        }
    }
}

/// Revokes a token. Of two that race, only one succeeds, so a token is refreshed at most once.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Revoke {
    pub(crate) token_id: Uuid,
    pub(crate) until: Timestamp,
}

impl Command for Revoke {
    type State = Master;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        if master.users.revoked.contains(&self.token_id) {
            return Err(Error::TokenRevoked);
        }
        let until = self.until + KEPT_AFTER_EXPIRY;
        let (revocation, rules) = (Revocation { until }, master.rules.clone());
        cx.put_until(self.token_id.as_bytes(), &revocation, until);
        master.users.keep_revocation(self.token_id, &revocation);
        cx.share(
            || TableChange::Revoked(vec![(until, self.token_id)]),
            move || {
                rules.revoked.insert(self.token_id);
            },
        );
        Ok(())
    }
}

/// Says how a server can be reached, in place of what it said before.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Advertise(pub(crate) WavryId, pub(crate) Advert);

impl Command for Advertise {
    type State = Master;
    type Reply = ();
    const ADDS_DATA: bool = true;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        cx.put(&self.0.0, &self.1);
        master.users.keep_advert(self.0, Some(self.1));
        Ok(())
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Withdraw(pub(crate) WavryId);

impl Command for Withdraw {
    type State = Master;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        if master.users.adverts.contains_key(&self.0) {
            cx.delete::<Advert>(&self.0.0);
            master.users.keep_advert(self.0, None);
        }
        Ok(())
    }
}
