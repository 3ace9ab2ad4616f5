//! The sessions that a partition's users are in, and each user's lists of them.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::collections::hash_map::Entry as MapEntry;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use uuid::Uuid;

use super::history::RelayHistory;
use super::{Leased, Master, Rules};
use crate::api::Page;
use crate::leases::directory::Listing;
use crate::leases::error::Error;
use crate::leases::records::{Grant, Session};
use crate::leases::wire::{Role, WavryId};
use crate::shard::{Command, Cx, Outcome, Share, Timers};
use crate::time::Timestamp;

/// How long an ended session stays in the lists.
const KEPT_AFTER_END: Duration = Duration::from_secs(3600);
/// The cap on pending leases in one reply. Each costs a signature.
const MAX_PENDING: usize = 100;

/// The first half of a session's id. Its leases' ids start the same way, and so need no index.
pub(super) fn id_prefix(id: Uuid) -> u64 {
    id.as_u64_pair().0
}

type Key = (u64, Role);

impl Session {
    fn holder(&self) -> WavryId {
        self.peers[self.copy_of as usize]
    }

    pub(super) fn role_of(&self, user: WavryId) -> Result<Role, Error> {
        let role = [Role::Client, Role::Server].into_iter().find(|&role| self.peers[role as usize] == user);
        role.ok_or(Error::Forbidden("The caller is not in this session"))
    }

    /// The grant that the other peer asked for, which is pending for this copy's holder.
    fn offer(&self) -> Option<&Grant> {
        self.grant.as_ref().filter(|grant| grant.asked_by != self.copy_of && self.ended_at.is_none())
    }

    /// What the client's partition needs. Most lease requests leave it unchanged.
    fn client_copy(&self) -> Self {
        let grant = self
            .grant
            .as_ref()
            .filter(|grant| grant.asked_by == Role::Server)
            .map(|grant| Grant { replaced: None, ..grant.clone() });
        Self { copy_of: Role::Client, failed: false, failed_relay: None, rated: [false; 2], grant, ..*self }
    }
}

struct Entry {
    session: Session,
    /// The pending lease that the holder has been shown. Memory only.
    shown: Option<Uuid>,
    /// The relay that the session was last given. Memory only.
    last_relay: Option<Arc<Listing>>,
    slot: Share,
}

/// The sessions of one client with one server.
pub(super) struct Pair {
    pub(super) newest: (Timestamp, u64),
    pub(super) sessions: usize,
    /// Most pairs never have a history.
    pub(super) history: Option<Box<RelayHistory>>,
}

#[derive(Default)]
pub(super) struct Sessions {
    copies: HashMap<Key, Box<Entry>>,
    pub(super) pairs: HashMap<[WavryId; 2], Pair>,
    by_user: BTreeSet<(WavryId, Reverse<SessionCursor>, Role)>,
    offers: BTreeSet<(WavryId, Key)>,
    expiry: Timers<Key>,
    /// The server's copies of sessions that have not ended, by peers and age.
    open: BTreeSet<([WavryId; 2], (Timestamp, u64))>,
}

impl Sessions {
    /// A session whose server is in this partition.
    pub(super) fn get(&self, id_prefix: u64, now: Timestamp) -> Option<&Session> {
        self.copies
            .get(&(id_prefix, Role::Server))
            .map(|entry| &entry.session)
            .filter(|session| session.expires_at > now)
    }

    pub(super) fn newest(&self, peers: [WavryId; 2], now: Timestamp) -> Option<&Session> {
        self.get(self.pairs.get(&peers)?.newest.1, now)
    }

    /// The pair's newest session that has not ended. That is nearly always its newest of all.
    pub(super) fn live(&self, peers: [WavryId; 2], now: Timestamp) -> Option<&Session> {
        self.newest(peers, now)
            .filter(|session| session.ended_at.is_none())
            .or_else(|| self.open_of(peers).rev().find_map(|id_prefix| self.get(id_prefix, now)))
    }

    /// The pair's sessions that have not ended, oldest first.
    pub(super) fn open_of(&self, peers: [WavryId; 2]) -> impl DoubleEndedIterator<Item = u64> {
        let ages = (peers, (Timestamp(0), 0))..(peers, (Timestamp::NEVER, 0));
        self.open.range(ages).map(|(_, (_, id_prefix))| *id_prefix)
    }

    /// The relay that a session was last given, whose region is wanted even after it has left the pool.
    pub(super) fn last_relay(&self, id: Uuid) -> Option<&Arc<Listing>> {
        self.copies.get(&(id_prefix(id), Role::Server))?.last_relay.as_ref()
    }

    pub(super) fn set_last_relay(&mut self, id: Uuid, relay: Arc<Listing>) {
        self.copies.entry((id_prefix(id), Role::Server)).and_modify(|entry| entry.last_relay = Some(relay));
    }

    /// The relay history of a pair, which must have a saved session.
    pub(super) fn history(&mut self, peers: [WavryId; 2]) -> &mut RelayHistory {
        self.pairs
            .get_mut(&peers)
            .expect("a pair lasts as long as its sessions")
            .history
            .get_or_insert_default()
    }

    /// Keeps a session that recovery has read.
    pub(super) fn restore(&mut self, session: Session, rules: &Rules) {
        let (peers, failure) =
            (session.peers, session.failed_relay.zip(session.grant.as_ref().map(|grant| grant.issued_at)));
        self.keep(session, rules);
        failure.into_iter().for_each(|(relay, at)| self.history(peers).note_failure(relay, at));
    }

    pub(super) fn is_taken(&self, id_prefix: u64) -> bool {
        self.copies.contains_key(&(id_prefix, Role::Server))
    }

    pub(super) fn find(&self, id: Uuid, now: Timestamp) -> Result<&Session, Error> {
        self.get(id_prefix(id), now).filter(|session| session.id == id).ok_or(Error::NotFound("session"))
    }

    pub(super) fn count(&self) -> usize {
        self.open.len()
    }

    /// Saves a session, and sends the client's partition its copy if that has changed.
    pub(super) fn save(&mut self, session: Session, rules: &Rules, cx: &mut Cx<'_>) {
        let copy = session.client_copy();
        if self
            .copies
            .get(&(id_prefix(session.id), Role::Server))
            .is_none_or(|before| before.session.client_copy() != copy)
        {
            cx.follow_up(cx.place(&copy.holder().0), &copy);
        }
        self.store(session, rules, cx);
    }

    /// Saves the server's or the client's copy of a session.
    pub(super) fn store(&mut self, session: Session, rules: &Rules, cx: &mut Cx<'_>) {
        let mut key = [session.copy_of as u8; 17];
        key[..16].copy_from_slice(session.id.as_bytes());
        cx.put_until(&key, &session, session.expires_at);
        if session.offer().is_some() {
            cx.notify(&session.holder().0);
        }
        self.keep(session, rules);
    }

    fn keep(&mut self, session: Session, rules: &Rules) {
        let (key, holder) = ((id_prefix(session.id), session.copy_of), session.holder());
        let (age, is_original) = ((session.created_at, key.0), session.copy_of == Role::Server);
        if is_original && session.ended_at.is_some() {
            self.open.remove(&(session.peers, age));
        }
        let entry = self.copies.entry(key);
        let had_offer = matches!(&entry, MapEntry::Occupied(known) if known.get().session.offer().is_some());
        match (had_offer, session.offer()) {
            (false, Some(_)) => _ = self.offers.insert((holder, key)),
            (true, None) => _ = self.offers.remove(&(holder, key)),
            _ => {}
        }
        let budget = if session.ended_at.is_some() { &rules.ended_sessions } else { &rules.sessions };
        match entry {
            MapEntry::Occupied(known) => {
                let Entry { session: known, slot, .. } = &mut **known.into_mut();
                if known.ended_at != session.ended_at {
                    *slot = budget.insist(usize::from(is_original));
                }
                self.expiry.shift(Some(known.expires_at), Some(session.expires_at), key);
                *known = session;
            }
            MapEntry::Vacant(new) => {
                self.expiry.set(session.expires_at, key);
                self.by_user.insert((holder, Reverse(SessionCursor(age)), session.copy_of));
                if is_original {
                    self.open.extend(session.ended_at.is_none().then_some((session.peers, age)));
                    let pair = self.pairs.entry(session.peers).or_insert(Pair {
                        newest: age,
                        sessions: 0,
                        history: None,
                    });
                    (pair.newest, pair.sessions) = (pair.newest.max(age), pair.sessions + 1);
                }
                let slot = budget.insist(usize::from(is_original));
                new.insert(Box::new(Entry { session, shown: None, last_relay: None, slot }));
            }
        }
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.expiry.next()
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        for key in self.expiry.take_due(now) {
            let session = self.copies.remove(&key).expect("each copy has one timer").session;
            self.by_user.remove(&(
                session.holder(),
                Reverse(SessionCursor((session.created_at, key.0))),
                key.1,
            ));
            self.offers.remove(&(session.holder(), key));
            if let (Role::Server, MapEntry::Occupied(mut pair)) = (key.1, self.pairs.entry(session.peers)) {
                self.open.remove(&(session.peers, (session.created_at, key.0)));
                pair.get_mut().sessions -= 1;
                if pair.get().sessions == 0 {
                    pair.remove();
                }
            }
        }
    }
}

/// A position in a user's list of sessions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct SessionCursor((Timestamp, u64));

impl FromStr for SessionCursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let number = u128::from_str_radix(text, 16).map_err(drop)?;
        Ok(Self((Timestamp((number >> 64) as u64), number as u64)))
    }
}

impl serde::Serialize for SessionCursor {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:x}{:016x}", self.0.0.0, self.0.1))
    }
}

/// A user's sessions, newest first.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListSessions {
    pub(crate) user: WavryId,
    pub(crate) after: Option<SessionCursor>,
    pub(crate) limit: usize,
}

impl Command for ListSessions {
    type State = Master;
    type Reply = Page<Session, SessionCursor>;
    const ADDS_DATA: bool = false;

    fn run(self, Master { sessions, .. }: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let after = self.after.unwrap_or(SessionCursor((Timestamp::NEVER, u64::MAX)));
        let listed = sessions.by_user.range((self.user, Reverse(after), Role::Client)..);
        let own = listed.take_while(|(user, ..)| *user == self.user).filter(|(_, place, _)| place.0 != after);
        let own = own.map(|&(_, Reverse(SessionCursor((_, id_prefix))), role)| {
            &sessions.copies[&(id_prefix, role)].session
        });
        let live = own.filter(|session| session.expires_at > cx.now).cloned();
        Ok(Page::take(live, self.limit, |session| SessionCursor((session.created_at, id_prefix(session.id)))))
    }
}

/// The live leases that other peers asked for on a user's behalf, those not yet shown first.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListPending(pub(crate) WavryId);

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Pending {
    pub(crate) leases: Vec<Leased>,
    pub(crate) has_news: bool,
}

impl Command for ListPending {
    type State = Master;
    type Reply = Pending;
    const ADDS_DATA: bool = false;

    fn run(self, Master { sessions, rules, .. }: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let Sessions { copies, offers, .. } = sessions;
        let (mut fresh, mut shown) = (Vec::new(), Vec::new());
        let own = (self.0, (0, Role::Client))..=(self.0, (u64::MAX, Role::Server));
        // An offer that has lapsed leaves the index here, where it is noticed.
        let lapsed = offers.extract_if(own, |(_, key)| {
            let entry = copies.get_mut(key).expect("an offer goes with its copy");
            let Some(grant) = entry.session.offer().filter(|grant| grant.expires_at > cx.now) else {
                return true;
            };
            let is_fresh = entry.shown != Some(grant.ids[0]);
            let list = if is_fresh { &mut fresh } else { &mut shown };
            if list.len() < MAX_PENDING && rules.check_peers(entry.session.peers, cx.now).is_ok() {
                entry.shown = Some(grant.ids[0]);
                list.push(Leased::new(&entry.session, grant, key.1));
            }
            false
        });
        lapsed.for_each(drop);
        let has_news = !fresh.is_empty();
        Ok(Pending { leases: fresh.into_iter().chain(shown).take(MAX_PENDING).collect(), has_news })
    }
}

/// Ends a session. Ending it again changes nothing.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct EndSession {
    pub(crate) id: Uuid,
    pub(crate) caller: WavryId,
    pub(crate) failed: bool,
}

impl Command for EndSession {
    type State = Master;
    type Reply = Session;
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let mut session = master.sessions.find(self.id, cx.now)?.clone();
        session.role_of(self.caller)?;
        if session.ended_at.is_none() {
            session.ended_at = Some(cx.now);
            let kept_for = master.rules.ended_sessions.take(1).map_or(Duration::ZERO, |_| KEPT_AFTER_END);
            session.expires_at = session.expires_at.min(cx.now + kept_for);
            session.failed |= self.failed;
            if let Some(grant) = session.grant.as_ref().filter(|_| self.failed) {
                master.sessions.history(session.peers).note_failure(grant.relay, cx.now);
            }
            master.sessions.save(session.clone(), &master.rules, cx);
        }
        Ok(session)
    }
}
