//! The gateway's routes, and what they have in common.

mod admin;
mod conversations;
mod keypackages;
mod messages;
mod presence;
mod rooms;
mod sessions;

use foldhash::HashMap;
use futures_util::future::try_join_all;
use serde::Serialize;

use super::error::{Error, NO_SESSION};
use super::frames::{Reader, Routing};
use super::state::{Authenticate, Governance, Preference, Relation, Tables};
use super::wire::{Caller, Credential, Id, Use};
use super::{Gateway, Settings};
use crate::api::json::Object;
use crate::api::{Json, Request, Response, Router, reply};
use crate::shard::{Command, LARGE_BYTES, Partition, Protocol, Shard};
use crate::time::Monotonic;

const PREFIXES: [&str; 9] = [
    "/v1/ws",
    "/v1/sse",
    "/v1/inbox",
    "/v1/session/",
    "/v1/keypackages",
    "/v1/presence",
    "/v1/conversations",
    "/v1/dms/",
    "/v1/admin/gateway",
];

type Reply = Result<Response, Error>;

pub(super) struct Api {
    shared: &'static Gateway,
    pub(super) shard: &'static Shard,
}

pub(super) fn mount(shared: &'static Gateway, shard: &'static Shard, router: &mut Router) {
    router
        .routes(Api { shared, shard }, &PREFIXES)
        .get("/v1/ws", Api::websocket)
        .get("/v1/sse", Api::events)
        .post("/v1/inbox", Api::inbox)
        .post("/v1/session/start", Api::start)
        .post("/v1/session/resume", Api::resume)
        .post("/v1/session/ticket", Api::ticket)
        .post("/v1/session/logout", Api::logout)
        .get("/v1/session/list", Api::list_sessions)
        .post("/v1/session/logout_all", Api::logout_all)
        .post("/v1/session/revoke", Api::revoke)
        .get("/v1/conversations", Api::conversations)
        .post("/v1/conversations/mark_read", Api::mark_read)
        .post("/v1/conversations/mark_all_read", Api::mark_all_read)
        .post("/v1/conversations/title", Api::set_title)
        .post("/v1/conversations/label", Api::set_label)
        .post("/v1/conversations/pin", |api, request| api.set_flag(request, "pinned", Preference::Pinned))
        .post("/v1/conversations/mute", |api, request| api.set_flag(request, "muted", Preference::Muted))
        .post("/v1/conversations/archive", |api, request| {
            api.set_flag(request, "archived", Preference::Archived)
        })
        .post("/v1/dms/create", Api::create_direct)
        .post("/v1/rooms/create", Api::create)
        .post("/v1/rooms/invite", |api, request| api.govern(request, Governance::Invite))
        .post("/v1/rooms/remove", |api, request| api.govern(request, Governance::Remove))
        .post("/v1/rooms/promote", |api, request| api.govern(request, Governance::Promote))
        .post("/v1/rooms/demote", |api, request| api.govern(request, Governance::Demote))
        .post("/v1/rooms/ban", |api, request| api.govern(request, Governance::Ban))
        .post("/v1/rooms/unban", |api, request| api.govern(request, Governance::Unban))
        .post("/v1/rooms/mute", |api, request| api.govern(request, Governance::Mute))
        .post("/v1/rooms/unmute", |api, request| api.govern(request, Governance::Unmute))
        .post("/v1/rooms/leave", Api::leave)
        .post("/v1/rooms/delete", Api::delete)
        .get("/v1/rooms/bans", Api::bans)
        .get("/v1/rooms/mutes", Api::mutes)
        .get("/v1/rooms/members", Api::members)
        .post("/v1/keypackages", Api::publish)
        .post("/v1/keypackages/rotate", Api::rotate)
        .post("/v1/keypackages/fetch", Api::fetch)
        .get("/v1/keypackages/count", Api::count)
        .post("/v1/presence/lease", |api, request| api.lease(request, false))
        .post("/v1/presence/renew", |api, request| api.lease(request, true))
        .post("/v1/presence/watch", |api, request| api.relate(request, Relation::Watch))
        .post("/v1/presence/unwatch", |api, request| api.relate(request, Relation::Unwatch))
        .post("/v1/presence/block", |api, request| api.relate(request, Relation::Block))
        .post("/v1/presence/unblock", |api, request| api.relate(request, Relation::Unblock))
        .post("/v1/presence/status", Api::status)
        .get("/v1/presence/blocklist", Api::blocklist)
        .post("/v1/admin/gateway/logout", Api::log_out_user)
        .post("/v1/admin/gateway/ban", Api::ban_user)
        .post("/v1/admin/gateway/unban", Api::unban_user)
        .post("/v1/admin/gateway/erase", Api::erase_user)
        .post("/v1/admin/gateway/rooms/create", Api::create_for_operator)
        .post("/v1/admin/gateway/rooms/invite", |api, request| {
            api.govern_for_operator(request, Governance::Invite)
        })
        .post("/v1/admin/gateway/rooms/remove", |api, request| {
            api.govern_for_operator(request, Governance::Remove)
        })
        .post("/v1/admin/gateway/rooms/delete", Api::delete_for_operator)
        .get("/v1/admin/gateway/bans", Api::banned_users);
}

impl Api {
    pub(super) fn settings(&self) -> &'static Settings {
        &self.shared.rules.settings
    }

    pub(super) fn routing(&self) -> Routing<'static> {
        Routing::at(&self.settings().id)
    }

    /// What parses a frame of `size` bytes.
    pub(super) fn reader(&self, caller: Option<Caller>, size: usize) -> Reader {
        let admit = |caller: &Caller| {
            self.shared.rules.user_storage.admit(
                Protocol::Gateway,
                caller.user.as_bytes(),
                0,
                self.shard.store_use(),
            )
        };
        let no_room = caller.as_ref().filter(|_| size > LARGE_BYTES).and_then(|caller| admit(caller).err());
        Reader { caller, max_env_bytes: self.settings().max_env_bytes, no_room }
    }

    /// The partition of a user or a conversation.
    pub(super) fn home(&self, id: &str) -> Partition {
        self.shard.place(id.as_bytes())
    }

    async fn caller(&self, request: &Request) -> Result<Caller, Error> {
        self.authenticate(session_token(request)?).await
    }

    async fn authenticate(&self, credential: Credential) -> Result<Caller, Error> {
        self.shard.call(credential.partition(), Authenticate(credential)).await
    }

    /// Counts one of a user's actions, each kind against its own limit.
    fn charge(&self, caller: &Caller, action: impl std::hash::Hash) -> Result<(), Error> {
        Ok(self.shared.actions.charge((&caller.user, action), Monotonic::now())?)
    }

    /// Reads the body, which may be large, with `read`.
    async fn parse<T: Send + 'static>(
        &self,
        request: &mut Request,
        read: impl FnOnce(Object<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let mut body = request.body(self.settings().max_message_bytes).await?;
        self.shard.sized(body.len(), move |_| read(Json::parse(&mut body)?.root())).await?
    }

    /// As [`Api::parse`], for a route whose small body may be left out.
    async fn parse_optional<T>(
        &self,
        request: &mut Request,
        read: impl FnOnce(Object<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut body = request.body(LARGE_BYTES.min(self.settings().max_message_bytes)).await?;
        if body.is_empty() {
            body.extend(b"{}");
        }
        read(Json::parse(&mut body)?.root())
    }

    /// Sends one command to each partition that has any of these conversations, and joins the replies.
    async fn for_each_home<T, C: Command<State = Tables, Reply = Vec<T>>>(
        &self,
        conv_ids: impl IntoIterator<Item = Id>,
        command: impl Fn(Vec<Id>) -> C,
    ) -> Result<Vec<T>, Error> {
        let mut groups = HashMap::<_, Vec<_>>::default();
        conv_ids.into_iter().for_each(|id| groups.entry(self.home(&id)).or_default().push(id));
        let calls = groups.into_iter().map(|(partition, ids)| self.shard.call(partition, command(ids)));
        Ok(try_join_all(calls).await?.into_iter().flatten().collect())
    }
}

/// Whether a query parameter is there, and is on.
fn is_set(request: &Request, name: &'static str) -> Result<bool, Error> {
    Ok(matches!(request.query::<String>(name)?.as_deref(), Some("1" | "true")))
}

fn flag(body: Object<'_>, field: &'static str, default: bool) -> Result<bool, Error> {
    Ok(body.get::<Option<bool>>(field)?.unwrap_or(default))
}

fn session_token(request: &Request) -> Result<Credential, Error> {
    let token = request.bearer().or_else(|| request.credentials("Session"));
    token.and_then(|token| Credential::parse(token, Use::Session)).ok_or(NO_SESSION)
}

fn check_device(body: Object<'_>, own: &Id) -> Result<(), Error> {
    if body.get::<Id>("device_id")? == *own {
        Ok(())
    } else {
        Err(Error::Unauthorized("device_id is not the session's"))
    }
}

/// `{"status": "ok"}`, with the fields of `rest`.
fn ok(rest: impl Serialize) -> Reply {
    #[derive(Serialize)]
    struct Done<T> {
        status: &'static str,
        #[serde(flatten)]
        rest: T,
    }
    Ok(reply::ok(&Done { status: "ok", rest }))
}
