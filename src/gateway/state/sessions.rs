//! Sessions, in their user's partition.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use rand::RngExt;

use super::{Rules, Tables, UserEvent, user_topic};
use crate::gateway::Auth;
use crate::gateway::error::{BANNED, Error, NO_SESSION};
use crate::gateway::records::{Session, SessionV2};
use crate::gateway::wire::{Caller, Credential, Id, Ready, Use};
use crate::shard::{Command, Cx, Outcome, Share, Timers};
use crate::time::Timestamp;

/// The cap on sessions over all of a user's devices.
const MAX_SESSIONS_PER_USER: usize = 4096;

/// How out of date the stored time of a session's last use may be.
const USE_STORED_EVERY: Duration = Duration::from_mins(10);

/// The start of a session that the first release stored.
const UNDATED: Timestamp = Timestamp(0);

pub(super) struct Entry {
    user: Id,
    pub(super) device: Id,
    pub(super) secrets: [[u8; 16]; 3],
    pub(super) expires_at: Timestamp,
    pub(super) started_at: Timestamp,
    token_expires_at: Option<Timestamp>,
    pub(super) client_label: Option<String>,
    /// `None` if it has not been used since its start.
    used_at: Option<Timestamp>,
    stored_used_at: Option<Timestamp>,
    /// Its sockets and streams. One on a node that has died stays counted.
    sockets: u32,
    _slot: Share,
}

#[derive(Default)]
pub(super) struct Sessions {
    by_number: HashMap<u64, Entry>,
    /// Each user's sessions, in the order in which they were stored.
    by_user: HashMap<Id, Vec<u64>>,
    expiry: Timers<u64>,
}

impl Sessions {
    pub(super) fn keep(&mut self, number: u64, session: Option<SessionV2>, rules: &Rules) {
        let old = self.by_number.remove(&number);
        if let Some(old) = &old {
            self.expiry.cancel(old.expires_at, number);
            let own = self.by_user.get_mut(&old.user).expect("each session is listed under its user");
            own.retain(|other| *other != number);
            if own.is_empty() {
                self.by_user.remove(&old.user);
            }
        }
        if let Some(SessionV2 {
            user,
            device,
            secrets,
            expires_at,
            started_at,
            token_expires_at,
            client_label,
            used_at,
        }) = session
        {
            let user = Id::from(&user[..]);
            self.by_user.entry(user.clone()).or_default().push(number);
            self.expiry.set(expires_at, number);
            self.by_number.insert(
                number,
                Entry {
                    user,
                    device: device[..].into(),
                    secrets,
                    expires_at,
                    started_at,
                    token_expires_at,
                    client_label,
                    used_at,
                    stored_used_at: used_at,
                    sockets: old.map_or(0, |old| old.sockets),
                    _slot: rules.sessions.insist(1),
                },
            );
        }
    }

    /// Keeps a session of the first release, which [`Sessions::start`] completes.
    pub(super) fn keep_undated(&mut self, number: u64, session: Option<Session>, rules: &Rules) {
        let complete = |Session { user, device, secrets, expires_at }| SessionV2 {
            user,
            device,
            secrets,
            expires_at,
            started_at: UNDATED,
            token_expires_at: Some(Timestamp(0)),
            client_label: None,
            used_at: None,
        };
        self.keep(number, session.map(complete), rules);
    }

    /// A ban in the master ends its user's sessions, unless the gateway is off at the time. So it is looked for here too.
    fn find(&mut self, credential: &Credential, rules: &Rules, now: Timestamp) -> Option<&mut Entry> {
        let entry = self.by_number.get_mut(&credential.session)?;
        (credential.opens(&entry.secrets)
            && entry.expires_at > now
            && !rules.is_account_banned(&entry.user, now))
        .then_some(entry)
    }

    pub(super) fn of_user(&self, user: &str) -> impl Iterator<Item = (u64, &Entry)> + Clone {
        self.by_user.get(user).into_iter().flatten().map(|number| (*number, &self.by_number[number]))
    }

    /// The session that must end if a device is to have another: an abandoned one, or else the least recently used.
    fn eviction(&self, user: &str, device: &Id, rules: &Rules) -> Option<u64> {
        let own = self.of_user(user);
        let is_device_full = own.clone().filter(|(_, entry)| entry.device == *device).count()
            >= rules.settings.max_sessions_per_device;
        let is_user_full = own.clone().count() >= MAX_SESSIONS_PER_USER;
        own.filter(|(_, entry)| if is_device_full { entry.device == *device } else { is_user_full })
            .min_by_key(|(_, entry)| (entry.sockets > 0, entry.used_at, entry.started_at))
            .map(|(number, _)| number)
    }

    pub(super) fn next_due(&self) -> Option<Timestamp> {
        self.expiry.next()
    }
}

impl Entry {
    fn record(&self) -> SessionV2 {
        let Self { secrets, expires_at, started_at, token_expires_at, .. } = *self;
        SessionV2 {
            user: self.user.to_string(),
            device: self.device.to_string(),
            secrets,
            expires_at,
            started_at,
            token_expires_at,
            client_label: self.client_label.clone(),
            used_at: self.used_at,
        }
    }

    pub(super) fn last_seen(&self, now: Timestamp) -> Timestamp {
        if self.sockets > 0 { now } else { self.used_at.unwrap_or(self.started_at) }
    }

    /// Notes a use. That there was one is stored, so that the order of eviction holds after a restart.
    fn touch(&mut self, number: u64, cx: &mut Cx<'_>) {
        self.used_at = Some(cx.now);
        if self.stored_used_at.is_none_or(|stored| stored + USE_STORED_EVERY <= cx.now)
            && cx.check_room().is_ok()
        {
            cx.put_until(&number.to_be_bytes(), &self.record(), self.expires_at);
            self.stored_used_at = self.used_at;
        }
    }

    /// An old session is renewed only while the token that started it is good.
    fn may_resume(&self, rules: &Rules, now: Timestamp) -> bool {
        now < self.started_at + rules.settings.max_session_age_secs
            || self.token_expires_at.is_none_or(|expiry| now < expiry)
    }

    fn credential(&self, session: u64, purpose: Use) -> Credential {
        Credential { purpose, session, secret: self.secrets[purpose as usize] }
    }

    fn caller(&self, number: u64) -> Caller {
        let (token, ticket) = (self.credential(number, Use::Session), self.credential(number, Use::Ticket));
        Caller { user: self.user.clone(), device: self.device.clone(), token, ticket }
    }
}

impl Tables {
    /// Dates the first release's sessions from now, and ends those of the open mode unless it is still on.
    pub(super) fn start_sessions(&mut self, cx: &mut Cx<'_>) {
        let is_open = self.rules.settings.auth == Auth::Open;
        for number in Vec::from_iter(self.sessions.by_number.keys().copied()) {
            let entry = self.sessions.by_number.get_mut(&number).expect("only this one is changed");
            if entry.started_at == UNDATED {
                (entry.started_at, entry.token_expires_at) =
                    (cx.trusted_now, entry.token_expires_at.filter(|_| !is_open));
                cx.put_until(&number.to_be_bytes(), &entry.record(), entry.expires_at);
            } else if entry.token_expires_at.is_none() && !is_open {
                self.end_session(number, cx);
            }
        }
    }

    /// Ends a session, and with it its sockets and streams. A device's presence ends with its last session.
    pub(super) fn end_session(&mut self, number: u64, cx: &mut Cx<'_>) {
        let Caller { user, device, .. } = self.sessions.by_number[&number].caller(number);
        // Even one that has expired is deleted, or setting the clock back would revive it.
        cx.delete::<SessionV2>(&number.to_be_bytes());
        cx.publish(&user_topic(&user), || Arc::new(UserEvent::SessionEnded(number)));
        self.sessions.keep(number, None, &self.rules);
        if !self.sessions.of_user(&user).any(|(_, other)| other.device == device) {
            self.presence.end(&user, &device, &self.contacts, cx);
        }
    }

    /// Ends a user's sessions, and says how many there were.
    pub(super) fn end_sessions(&mut self, user: &str, cx: &mut Cx<'_>) -> usize {
        let own = self.sessions.by_user.get(user).cloned().unwrap_or_default();
        own.iter().for_each(|number| self.end_session(*number, cx));
        own.len()
    }

    pub(super) fn expire_sessions(&mut self, cx: &mut Cx<'_>) {
        self.sessions
            .expiry
            .take_due(cx.trusted_now)
            .into_iter()
            .for_each(|number| self.end_session(number, cx));
    }

    /// Finds a live session, and counts this as a use of it.
    fn use_session(&mut self, credential: &Credential, cx: &mut Cx<'_>) -> Result<&mut Entry, Error> {
        let entry = self.sessions.find(credential, &self.rules, cx.now).ok_or(NO_SESSION)?;
        entry.touch(credential.session, cx);
        Ok(entry)
    }

    /// Stores a session with a full lifetime.
    fn grant(&mut self, number: u64, session: SessionV2, cx: &mut Cx<'_>) -> Ready {
        let expires_at = cx.now + self.rules.settings.session_ttl_secs;
        let session = SessionV2 { expires_at, ..session };
        cx.put_until(&number.to_be_bytes(), &session, expires_at);
        self.sessions.keep(number, Some(session), &self.rules);
        let entry = &self.sessions.by_number[&number];
        let (caller, resume_token) = (entry.caller(number), entry.credential(number, Use::Resume));
        let cursors = self.user_index.cursors(&entry.user, &entry.device);
        Ready {
            user_id: entry.user.clone(),
            session_token: caller.token,
            resume_token,
            expires_at,
            cursors,
            epoch: String::new(),
            caller,
        }
    }
}

/// Starts a session. At a cap another is ended, so a client that keeps crashing is not locked out.
///
/// Sessions expire by themselves, and reading needs one, so they start even while the store is full.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Start {
    pub(crate) user: Id,
    pub(crate) device: Id,
    /// `None` in the open mode.
    pub(crate) token_expires_at: Option<Timestamp>,
    pub(crate) client_label: Option<String>,
}

impl Command for Start {
    type State = Tables;
    type Reply = Ready;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        cx.check_reserve()?;
        let Tables { sessions, bans, rules, .. } = tables;
        // A ban that came into force after this check sends a follow-up that ends the session.
        if rules.is_account_banned(&self.user, cx.now) || bans.includes(&self.user, cx.now) {
            return Err(BANNED);
        }
        let evicted = sessions.eviction(&self.user, &self.device, rules);
        rules.sessions.take(usize::from(evicted.is_none()))?;
        let mut numbers = std::iter::repeat_with(|| cx.rng.random::<u64>() << 8 | u64::from(cx.partition.0));
        let number =
            numbers.find(|number| !sessions.by_number.contains_key(number)).expect("the draws never end");
        let session = SessionV2 {
            user: self.user.to_string(),
            device: self.device.to_string(),
            secrets: cx.rng.random(),
            expires_at: cx.now,
            started_at: cx.now,
            token_expires_at: self.token_expires_at,
            client_label: self.client_label,
            used_at: None,
        };
        let ready = tables.grant(number, session, cx);
        evicted.into_iter().for_each(|number| tables.end_session(number, cx));
        Ok(ready)
    }
}

/// Renews a session, and replaces its resume token.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Resume(pub(crate) Credential);

impl Command for Resume {
    type State = Tables;
    type Reply = Ready;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        cx.check_reserve()?;
        let entry = tables
            .sessions
            .find(&self.0, &tables.rules, cx.now)
            .filter(|entry| entry.may_resume(&tables.rules, cx.now));
        let mut session = entry.ok_or(Error::ResumeFailed)?.record();
        (session.secrets[Use::Resume as usize], session.used_at) = (cx.rng.random(), Some(cx.now));
        Ok(tables.grant(self.0.session, session, cx))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Authenticate(pub(crate) Credential);

impl Command for Authenticate {
    type State = Tables;
    type Reply = Caller;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        Ok(tables.use_session(&self.0, cx)?.caller(self.0.session))
    }
}

/// Checks a session for a socket or a stream, and counts that. It is repeated when the partition may have moved.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Attach {
    pub(crate) token: Credential,
    pub(crate) is_new: bool,
}

impl Command for Attach {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let entry = tables.use_session(&self.token, cx)?;
        entry.sockets = entry.sockets.saturating_add(self.is_new.into()).max(1);
        Ok(())
    }
}

/// A session's socket or stream has ended.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Detach(pub(crate) Credential);

impl Command for Detach {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        tables.use_session(&self.0, cx).map(|entry| entry.sockets = entry.sockets.saturating_sub(1))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Logout(pub(crate) Credential);

impl Command for Logout {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        tables.sessions.find(&self.0, &tables.rules, cx.now).ok_or(NO_SESSION)?;
        tables.end_session(self.0.session, cx);
        Ok(())
    }
}
