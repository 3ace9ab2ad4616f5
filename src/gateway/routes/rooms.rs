//! Creating conversations, governing them, and ending them.

use serde::Serialize;

use super::{Api, Reply, ok};
use crate::api::json::{BadField, Object};
use crate::api::{Refusal, Request, reply};
use crate::gateway::error::{BLOCKED, Error};
use crate::gateway::frames::distinct;
use crate::gateway::records::Sanction;
use crate::gateway::state::{Blocklist, Create, Delete, Govern, Governance, Leave, Members, Sanctions};
use crate::gateway::wire::Id;
use crate::time::Timestamp;

const MAX_DIRECT_ID_BYTES: usize = 128;

pub(super) fn read_creation(body: Object<'_>, owner: Id) -> Result<Create, Error> {
    let members = distinct(body.get::<Option<_>>("members")?.unwrap_or_default());
    Ok(Create { conv_id: body.get("conv_id")?, owner, members, is_direct: false })
}

pub(super) fn read_governance(
    body: Object<'_>,
    actor: Option<Id>,
    change: Governance,
) -> Result<Govern, Error> {
    Ok(Govern { conv_id: body.get("conv_id")?, actor, change, members: distinct(body.get("members")?) })
}

/// The id that a direct conversation was asked to have, or else a new one.
fn direct_id(given: Option<&str>) -> Result<Id, BadField> {
    let Some(id) = given else { return Ok(format!("dm_{:032x}", rand::random::<u128>())[..].into()) };
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    let fits = (1..=MAX_DIRECT_ID_BYTES).contains(&id.len()) && id.bytes().all(is_allowed);
    fits.then(|| id.into()).ok_or_else(|| BadField::new("conv_id", "1 to 128 of A-Z, a-z, 0-9, _ and -"))
}

impl Api {
    /// The caller, if they may create a conversation now.
    async fn creator(&self, request: &Request) -> Result<Id, Error> {
        let caller = self.caller(request).await?;
        if !self.settings().clients_create {
            return Err(Error::Forbidden("only the application's server creates conversations here"));
        }
        self.charge(&caller, "create").map(|()| caller.user)
    }

    pub(super) async fn create(&self, mut request: Request) -> Reply {
        let owner = self.creator(&request).await?;
        let create = self.parse(&mut request, |body| read_creation(body, owner)).await?;
        ok(self.shard.call(self.home(&create.conv_id), create).await?)
    }

    pub(super) async fn create_direct(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Created {
            conv_id: Id,
        }
        let owner = self.creator(&request).await?;
        let (peer, conv_id): (Id, _) = self
            .parse(&mut request, |body| Ok((body.get("peer_user_id")?, direct_id(body.get("conv_id")?)?)))
            .await?;
        if peer == owner {
            return Err(BadField::new("peer_user_id", "another user").into());
        }
        if self.either_blocks(&owner, &peer).await? {
            return Err(BLOCKED);
        }
        let create = Create {
            conv_id: conv_id.clone(),
            owner: owner.clone(),
            members: vec![peer.clone()],
            is_direct: true,
        };
        self.shard.call(self.home(&conv_id), create).await?;
        // A block is passed on to the conversations that exist by then, so one that came just now has missed this one.
        if self.either_blocks(&owner, &peer).await? {
            return self
                .shard
                .call(self.home(&conv_id), Delete { conv_id, actor: None })
                .await
                .and(Err(BLOCKED));
        }
        ok(Created { conv_id })
    }

    async fn either_blocks(&self, one: &Id, other: &Id) -> Result<bool, Error> {
        let blocklist = |user: &Id| self.shard.call(self.home(user), Blocklist(user.clone()));
        Ok(blocklist(one).await?.contains(other) || blocklist(other).await?.contains(one))
    }

    pub(super) async fn govern(&self, mut request: Request, change: Governance) -> Reply {
        let actor = Some(self.caller(&request).await?.user);
        let govern = self.parse(&mut request, move |body| read_governance(body, actor, change)).await?;
        ok(self.shard.call(self.home(&govern.conv_id), govern).await?)
    }

    pub(super) async fn leave(&self, mut request: Request) -> Reply {
        let user = self.caller(&request).await?.user;
        let conv_id: Id = self.parse(&mut request, |body| Ok(body.get("conv_id")?)).await?;
        ok(self.shard.call(self.home(&conv_id), Leave { conv_id, user }).await?)
    }

    pub(super) async fn delete(&self, mut request: Request) -> Reply {
        let actor = Some(self.caller(&request).await?.user);
        let conv_id: Id = self.parse(&mut request, |body| Ok(body.get("conv_id")?)).await?;
        ok(self.shard.call(self.home(&conv_id), Delete { conv_id, actor }).await?)
    }

    /// The caller, and the conversation that the query names.
    async fn caller_and_conversation(&self, request: &Request) -> Result<(Id, Id), Error> {
        Ok((self.caller(request).await?.user, request.query("conv_id")?.ok_or(Refusal::Query("conv_id"))?))
    }

    pub(super) async fn members(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Roster<T> {
            conv_id: Id,
            members: Vec<T>,
        }
        let (user, conv_id) = self.caller_and_conversation(&request).await?;
        let members =
            self.shard.call(self.home(&conv_id), Members { conv_id: conv_id.clone(), user }).await?;
        Ok(reply::ok(&Roster { conv_id, members }))
    }

    async fn sanctions<T>(
        &self,
        request: Request,
        wants_bans: bool,
        view: fn((Id, Sanction)) -> T,
    ) -> Result<(Id, Vec<T>), Error> {
        let (actor, conv_id) = self.caller_and_conversation(&request).await?;
        let found = self
            .shard
            .call(self.home(&conv_id), Sanctions { conv_id: conv_id.clone(), actor, wants_bans })
            .await?;
        Ok((conv_id, found.into_iter().map(view).collect()))
    }

    pub(super) async fn bans(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Ban {
            user_id: Id,
            banned_by_user_id: String,
            banned_at_ms: Timestamp,
        }
        #[derive(Serialize)]
        struct Bans {
            conv_id: Id,
            bans: Vec<Ban>,
        }
        let view = |(user_id, Sanction { by, at })| Ban { user_id, banned_by_user_id: by, banned_at_ms: at };
        let (conv_id, bans) = self.sanctions(request, true, view).await?;
        Ok(reply::ok(&Bans { conv_id, bans }))
    }

    pub(super) async fn mutes(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Mute {
            user_id: Id,
            muted_by_user_id: String,
            muted_at_ms: Timestamp,
        }
        #[derive(Serialize)]
        struct Mutes {
            conv_id: Id,
            mutes: Vec<Mute>,
        }
        let view = |(user_id, Sanction { by, at })| Mute { user_id, muted_by_user_id: by, muted_at_ms: at };
        let (conv_id, mutes) = self.sanctions(request, false, view).await?;
        Ok(reply::ok(&Mutes { conv_id, mutes }))
    }
}
