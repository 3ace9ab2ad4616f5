//! Starting a session, and granting and renewing its leases. These run in the server's partition.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use uuid::Uuid;

use super::sessions::id_prefix;
use super::{Master, Rules};
use crate::api::Client;
use crate::api::json::BadField;
use crate::leases::directory::{Listing, RelayPreference};
use crate::leases::error::Error;
use crate::leases::records::{Grant, Rating, Session};
use crate::leases::wire::{Endpoint, Role, Target, WavryId};
use crate::shard::{Command, Cx, Outcome, Partition};
use crate::time::Timestamp;

/// Feedback below this counts as a failure of the session.
const FAILING_SCORE: u8 = 20;

/// All that is needed to sign a pair of leases.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Leased {
    pub(crate) session_id: Uuid,
    pub(crate) peers: [WavryId; 2],
    pub(crate) grant: Grant,
    /// The peer that the leases are being handed to.
    pub(crate) role: Role,
}

impl Leased {
    pub(crate) fn new(session: &Session, grant: &Grant, role: Role) -> Self {
        Self { session_id: session.id, peers: session.peers, grant: grant.clone(), role }
    }
}

impl Rules {
    pub(super) fn check_peers(&self, peers: [WavryId; 2], now: Timestamp) -> Result<(), Error> {
        peers.into_iter().try_for_each(|peer| self.check_unbanned(Target::User, peer, now))
    }
}

impl Master {
    /// The server's direct endpoints, if these two may have a session.
    fn admit(&self, peers @ [client, server]: [WavryId; 2], now: Timestamp) -> Result<&[Endpoint], Error> {
        if client == server {
            return Err(BadField::new("server_id", "someone other than the caller").into());
        }
        self.rules.check_peers(peers, now)?;
        // No user is ever removed, so a pair with a session needs no look at the larger table.
        if !self.sessions.pairs.contains_key(&peers) && !self.users.exists(server) {
            return Err(Error::NotFound("server"));
        }
        self.users.reach(client, server, now)
    }

    /// A session that has not been saved yet.
    fn new_session(&self, peers: [WavryId; 2], from: Client, cx: &mut Cx<'_>) -> Result<Session, Error> {
        let pair = self.sessions.pairs.get(&peers);
        let most = self.rules.sessions_per_pair.of(from);
        if pair.is_some_and(|pair| pair.sessions >= most) && self.sessions.open_of(peers).count() >= most {
            return Err(self.rules.sessions_per_pair.refuse(Duration::from_secs(60)).into());
        }
        self.rules.sessions.take(1)?;
        self.rules.new_sessions.charge(from, cx.monotonic)?;
        let id = std::iter::repeat_with(|| cx.mint()).find(|&id| !self.sessions.is_taken(id_prefix(id)));
        Ok(Session {
            id: id.expect("the draws never end"),
            copy_of: Role::Server,
            peers,
            // Recovery finds the pair's newest session by its creation time.
            created_at: pair.map_or(cx.now, |pair| cx.now.max(pair.newest.0 + Duration::from_millis(1))),
            ended_at: None,
            expires_at: cx.now + self.rules.settings.session_ttl_secs,
            ice_ufrag: cx.rng.random(),
            ice_pwd: cx.rng.random(),
            relayed: false,
            failed: false,
            failed_relay: None,
            rated: [false; 2],
            grant: None,
        })
    }

    /// Gives `session` a new pair of leases in place of any that it has, and says on which relay.
    fn grant(
        &self,
        session: &mut Session,
        asked_by: Role,
        preference: RelayPreference<'_>,
        cx: &mut Cx<'_>,
    ) -> Result<Arc<Listing>, Error> {
        let (settings, directory) = (&self.rules.settings, self.rules.directory.load());
        let held =
            session.grant.as_ref().filter(|grant| grant.expires_at + settings.renew_grace_secs > cx.now);
        let current = held.map(|grant| grant.relay);
        // With no region asked for, a session that must move stays near where it was.
        let last =
            || directory.get(current?).or(self.sessions.last_relay(session.id))?.offer.region.as_deref();
        let preference = RelayPreference { current, region: preference.region.or_else(last), ..preference };
        // A relay that has failed this pair lately is a last resort.
        let history = self.sessions.pairs.get(&session.peers).and_then(|pair| pair.history.as_ref());
        let avoided = history
            .map(|history| Vec::from_iter(history.failed(cx.now).chain(preference.avoid.iter().copied())));
        let avoiding_failed = avoided.as_ref().map(|avoid| RelayPreference { avoid, ..preference });
        let listing = avoiding_failed
            .into_iter()
            .chain([preference])
            .find_map(|preference| directory.select(preference, cx.rng, cx.now))
            .ok_or(Error::NoRelays)?;

        let mut ports: Vec<_> = listing.offer.endpoints.iter().map(|endpoint| endpoint.port).collect();
        ports.sort_unstable();
        ports.dedup();
        let issued_at = Timestamp::from_secs(cx.now.secs());
        let expires_at = issued_at + settings.lease_ttl_secs;
        let ids = [(); 2].map(|()| Uuid::from_u64_pair(id_prefix(session.id), cx.mint().as_u64_pair().1));
        let (relay, endpoint, nonces) = (listing.id, listing.endpoint_for(false), cx.rng.random());
        session.grant = Some(Grant {
            relay,
            endpoint,
            ports,
            issued_at,
            expires_at,
            asked_by,
            ids,
            nonces,
            replaced: None,
        });
        session.relayed = true;
        // The session's expiry is moved only now and then, because each move is a follow-up to the
        // client's partition.
        let renewable_until = expires_at + settings.renew_grace_secs;
        if session.expires_at < renewable_until.max(cx.now + settings.session_ttl_secs.duration() / 2) {
            session.expires_at = renewable_until + settings.session_ttl_secs;
        }
        Ok(listing.clone())
    }

    /// Passes a peer's opinion of a relay on to the control partition, and says whether it counts.
    fn rate(&mut self, session: &Session, by: Role, rating: &Rating, cx: &mut Cx<'_>) -> bool {
        let history = self.sessions.history(session.peers);
        if rating.score < FAILING_SCORE {
            history.note_failure(rating.relay, cx.now);
        }
        let counts = history.admit_rating(rating.relay, by, cx.now);
        if counts {
            cx.follow_up(Partition::CONTROL, rating);
        }
        counts
    }

    /// Grants a pair of leases and saves the session. A report that the session's relay failed counts
    /// even if no other is left.
    fn lease(
        &mut self,
        mut session: Session,
        role: Role,
        preference: RelayPreference<'_>,
        replaced: Option<(Uuid, Timestamp)>,
        cx: &mut Cx<'_>,
    ) -> Result<Leased, Error> {
        let (id, in_use) = (session.id, session.grant.as_ref().map(|grant| grant.relay));
        let failed =
            in_use.filter(|&relay| preference.avoid.contains(&relay) && session.failed_relay != Some(relay));
        if let Some(relay) = failed {
            (session.failed, session.failed_relay) = (true, failed);
            self.rate(&session, role, &Rating { relay, score: 0 }, cx);
        }
        let granted = self.grant(&mut session, role, preference, cx).map(|relay| {
            let grant = session.grant.as_mut().expect("it has just been granted");
            grant.replaced = replaced;
            (relay, Leased { session_id: session.id, peers: session.peers, grant: grant.clone(), role })
        });
        if granted.is_ok() || failed.is_some() {
            self.sessions.save(session, &self.rules, cx);
        }
        let (relay, leased) = granted?;
        self.sessions.set_last_relay(id, relay);
        Ok(leased)
    }
}

/// Starts a session, with a lease if it looks as if one will be needed.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Connect {
    pub(crate) peers: [WavryId; 2],
    pub(crate) from: Client,
    pub(crate) wants_relay: bool,
    pub(crate) region: Option<String>,
}

impl Command for Connect {
    type State = Master;
    /// The session, and the server's direct endpoints.
    type Reply = (Session, Vec<Endpoint>);
    const ADDS_DATA: bool = true;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let direct = master.admit(self.peers, cx.now)?.to_vec();
        let last_failed = master.sessions.newest(self.peers, cx.now).is_some_and(|last| last.failed);
        let mut session = master.new_session(self.peers, self.from, cx)?;
        let preference = RelayPreference { region: self.region.as_deref(), ..RelayPreference::default() };
        let relay = match direct.is_empty() {
            true => Some(master.grant(&mut session, Role::Client, preference, cx)?),
            // With no relay to be had, the direct endpoints are still worth a try.
            false if self.wants_relay || last_failed => {
                master.grant(&mut session, Role::Client, preference, cx).ok()
            }
            false => None,
        };
        master.sessions.save(session.clone(), &master.rules, cx);
        relay.into_iter().for_each(|relay| master.sessions.set_last_relay(session.id, relay));
        Ok((session, direct))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct RequestLease {
    pub(crate) peers: [WavryId; 2],
    pub(crate) from: Client,
    pub(crate) session_id: Option<Uuid>,
    pub(crate) region: Option<String>,
    pub(crate) failed_relay: Option<WavryId>,
}

impl Command for RequestLease {
    type State = Master;
    type Reply = Leased;
    const ADDS_DATA: bool = true;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        master.admit(self.peers, cx.now)?;
        let is_usable = |session: &&Session| session.peers == self.peers && session.ended_at.is_none();
        let session = match self.session_id {
            Some(id) => master
                .sessions
                .find(id, cx.now)
                .ok()
                .filter(is_usable)
                .ok_or(Error::NotFound("live session"))?
                .clone(),
            None => master
                .sessions
                .live(self.peers, cx.now)
                .cloned()
                .map_or_else(|| master.new_session(self.peers, self.from, cx), Ok)?,
        };
        let preference = RelayPreference {
            region: self.region.as_deref(),
            current: None,
            avoid: self.failed_relay.as_slice(),
        };
        master.lease(session, Role::Client, preference, None, cx)
    }
}

/// What a renewal names.
#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Renewed {
    Lease(Uuid),
    /// Whichever of the session's leases is the caller's now. It is for a peer that has lost a reply.
    Session(Uuid),
}

impl Renewed {
    /// The lease's or the session's id. Both start with the same prefix.
    pub(crate) fn id(self) -> Uuid {
        let (Self::Lease(id) | Self::Session(id)) = self;
        id
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Renew {
    pub(crate) caller: WavryId,
    pub(crate) renewed: Renewed,
    pub(crate) failed_relay: Option<WavryId>,
}

impl Command for Renew {
    type State = Master;
    type Reply = Leased;
    const ADDS_DATA: bool = true;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        const UNKNOWN: Error = Error::NotFound("lease that can be renewed");
        let session = master
            .sessions
            .get(id_prefix(self.renewed.id()), cx.now)
            .filter(|session| session.ended_at.is_none());
        let mut session = session.ok_or(UNKNOWN)?.clone();
        let role = session.role_of(self.caller).map_err(|_| UNKNOWN)?;
        master.admit(session.peers, cx.now)?;
        let grant = session.grant.as_mut().ok_or(UNKNOWN)?;
        let renewable_until = grant.expires_at + master.rules.settings.renew_grace_secs;
        let lease_id = match self.renewed {
            Renewed::Lease(id) => id,
            Renewed::Session(id) if id == session.id => grant.ids[role as usize],
            Renewed::Session(_) => return Err(UNKNOWN),
        };
        let is_current = grant.ids[role as usize] == lease_id && cx.now <= renewable_until;
        let was_replaced = grant.asked_by != role
            && grant.replaced.is_some_and(|(id, until)| id == lease_id && cx.now <= until);
        if !is_current && !was_replaced {
            return Err(UNKNOWN);
        }
        let is_usable = self.failed_relay != Some(grant.relay) && grant.expires_at > cx.now;
        if was_replaced
            && is_usable
            && master.rules.check_unbanned(Target::Relay, grant.relay, cx.now).is_ok()
        {
            // Both peers renewed at about the same time. They must end up with the same pair.
            grant.replaced = None;
            let leased = Leased { session_id: session.id, peers: session.peers, grant: grant.clone(), role };
            master.sessions.save(session, &master.rules, cx);
            return Ok(leased);
        }
        let replaced = (grant.ids[role.other() as usize], renewable_until);
        master.lease(
            session,
            role,
            RelayPreference { avoid: self.failed_relay.as_slice(), ..RelayPreference::default() },
            Some(replaced),
            cx,
        )
    }
}

/// A peer's opinion of its session's relay. The reply says whether it moved the relay's trust.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Feedback {
    pub(crate) caller: WavryId,
    pub(crate) session_id: Uuid,
    pub(crate) rating: Rating,
}

impl Command for Feedback {
    type State = Master;
    type Reply = bool;
    const ADDS_DATA: bool = false;

    fn run(self, master: &mut Master, cx: &mut Cx<'_>) -> Outcome<Self> {
        let mut session = master.sessions.find(self.session_id, cx.now)?.clone();
        let role = session.role_of(self.caller)?;
        if ![session.grant.as_ref().map(|grant| grant.relay), session.failed_relay]
            .contains(&Some(self.rating.relay))
        {
            return Err(BadField::new("relay_id", "a relay that this session used").into());
        }
        if std::mem::replace(&mut session.rated[role as usize], true) {
            return Ok(false);
        }
        session.failed |= self.rating.score < FAILING_SCORE;
        let counts = master.rate(&session, role, &self.rating, cx);
        master.sessions.save(session, &master.rules, cx);
        Ok(counts)
    }
}
