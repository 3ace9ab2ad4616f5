//! What a user can see of their own sessions, and do to them.

use serde::Serialize;

use super::Tables;
use super::sessions::Entry;
use crate::gateway::error::Error;
use crate::gateway::wire::{Caller, Id, Use};
use crate::shard::{Command, Cx, Outcome};
use crate::time::Timestamp;

impl Entry {
    /// A name for the session, from which no part of its tokens can be found.
    fn public_id(&self) -> String {
        let hash = blake3::derive_key("switchboard gateway session id", &self.secrets[Use::Session as usize]);
        format!("sid_{}", hex::encode(&hash[..12]))
    }
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct SessionView {
    pub(crate) session_id: String,
    device_id: Id,
    pub(crate) is_current: bool,
    client_label: String,
    created_at_ms: Timestamp,
    last_seen_at_ms: Timestamp,
    expires_at_ms: Timestamp,
}

/// The caller's session, and then their others by device and id.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ListSessions(pub(crate) Caller);

impl Command for ListSessions {
    type State = Tables;
    type Reply = Vec<SessionView>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let view = |(number, entry): (u64, &Entry)| SessionView {
            session_id: entry.public_id(),
            device_id: entry.device.clone(),
            is_current: number == self.0.token.session,
            client_label: entry.client_label.as_deref().unwrap_or("unknown").into(),
            created_at_ms: entry.started_at,
            last_seen_at_ms: entry.last_seen(cx.now),
            expires_at_ms: entry.expires_at,
        };
        let live = tables.sessions.of_user(&self.0.user).filter(|(_, entry)| entry.expires_at > cx.now);
        let mut views: Vec<_> = live.map(view).collect();
        views.sort_by_cached_key(|view| (!view.is_current, view.device_id.clone(), view.session_id.clone()));
        Ok(views)
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Selection {
    All,
    Session(String),
    Device(Id),
}

/// Ends some of the caller's sessions. The reply is their ids, sorted.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Revoke {
    pub(crate) caller: Caller,
    pub(crate) selection: Selection,
    pub(crate) include_self: bool,
}

impl Command for Revoke {
    type State = Tables;
    type Reply = Vec<String>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let selected =
            tables.sessions.of_user(&self.caller.user).filter(|(_, entry)| match &self.selection {
                Selection::All => true,
                Selection::Session(id) => entry.public_id() == *id,
                Selection::Device(device) => entry.device == *device,
            });
        let (spared, mut ended): (Vec<_>, Vec<_>) = selected
            .map(|(number, entry)| (entry.public_id(), number))
            .partition(|(_, number)| *number == self.caller.token.session && !self.include_self);
        if matches!(self.selection, Selection::Session(_)) && !spared.is_empty() {
            return Err(Error::Invalid("revoking the current session needs include_self"));
        }
        ended.sort_unstable();
        ended.iter().for_each(|(_, number)| tables.end_session(*number, cx));
        Ok(ended.into_iter().map(|(id, _)| id).collect())
    }
}
