//! What the operator can do, with `admin.token`.

use serde::Serialize;

use super::rooms::{read_creation, read_governance};
use super::{Api, Reply, ok};
use crate::api::json::{BadField, Object};
use crate::api::{Page, Refusal, Request, reply};
use crate::gateway::error::Error;
use crate::gateway::state::{
    BanUser, Delete, EraseUser, Governance, LeaveAll, ListUserBans, LogOutUser, UnbanUser,
};
use crate::gateway::wire::Id;
use crate::time::Timestamp;

const DEFAULT_PAGE: usize = 100;
/// How many conversations an erased user leaves at once.
const LEFT_AT_ONCE: usize = 1000;

#[derive(Serialize)]
struct LoggedOut {
    sessions_ended: usize,
}

fn check_admin(request: &Request) -> Result<(), Refusal> {
    request.is_admin().then_some(()).ok_or(Refusal::NotAdmin)
}

impl Api {
    pub(super) async fn log_out_user(&self, request: Request) -> Reply {
        let user: Id = self.parse_admins(request, |body| Ok(body.get("user_id")?)).await?;
        ok(LoggedOut { sessions_ended: self.shard.call(self.home(&user), LogOutUser(user)).await? })
    }

    pub(super) async fn ban_user(&self, request: Request) -> Reply {
        let read = |body: Object<'_>| {
            Ok(BanUser(
                body.get("user_id")?,
                body.get::<Option<u64>>("expires_at")?.map_or(Timestamp::NEVER, Timestamp),
            ))
        };
        let ban = self.parse_admins(request, read).await?;
        if ban.1 <= Timestamp::now() {
            return Err(BadField::new("expires_at", "a time in the future, in Unix milliseconds").into());
        }
        ok(LoggedOut { sessions_ended: self.shard.call(self.home(&ban.0), ban).await? })
    }

    pub(super) async fn unban_user(&self, request: Request) -> Reply {
        let user: Id = self.parse_admins(request, |body| Ok(body.get("user_id")?)).await?;
        ok(self.shard.call(self.home(&user), UnbanUser(user)).await?)
    }

    pub(super) async fn banned_users(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Ban {
            user_id: Id,
            created_at: Timestamp,
            expires_at: Option<Timestamp>,
        }
        #[derive(Serialize)]
        struct Bans {
            bans: Vec<Ban>,
            next_cursor: Option<Id>,
        }
        check_admin(&request)?;
        let limit = request.page_limit(DEFAULT_PAGE)?;
        let mut all = self
            .shard
            .gather(ListUserBans { after: request.query("cursor")?, limit: limit + 1 })
            .await?
            .concat();
        all.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        let views = all.into_iter().map(|(user_id, ban)| Ban {
            user_id,
            created_at: ban.created_at,
            expires_at: Some(ban.expires_at).filter(|end| *end != Timestamp::NEVER),
        });
        let page = Page::take(views, limit, |ban| ban.user_id.clone());
        Ok(reply::ok(&Bans { bans: page.items, next_cursor: page.next }))
    }

    /// If this fails part of the way, repeating it does the rest.
    pub(super) async fn erase_user(&self, request: Request) -> Reply {
        let user: Id = self.parse_admins(request, |body| Ok(body.get("user_id")?)).await?;
        for some in self.shard.call(self.home(&user), EraseUser(user.clone())).await?.chunks(LEFT_AT_ONCE) {
            self.for_each_home(some.to_vec(), |conv_ids| LeaveAll { conv_ids, user: user.clone() }).await?;
        }
        ok(())
    }

    pub(super) async fn create_for_operator(&self, request: Request) -> Reply {
        let create = self.parse_admins(request, |body| read_creation(body, body.get("owner")?)).await?;
        ok(self.shard.call(self.home(&create.conv_id), create).await?)
    }

    pub(super) async fn govern_for_operator(&self, request: Request, change: Governance) -> Reply {
        let govern = self.parse_admins(request, move |body| read_governance(body, None, change)).await?;
        ok(self.shard.call(self.home(&govern.conv_id), govern).await?)
    }

    pub(super) async fn delete_for_operator(&self, request: Request) -> Reply {
        let conv_id: Id = self.parse_admins(request, |body| Ok(body.get("conv_id")?)).await?;
        ok(self.shard.call(self.home(&conv_id), Delete { conv_id, actor: None }).await?)
    }

    async fn parse_admins<T: Send + 'static>(
        &self,
        mut request: Request,
        read: impl FnOnce(Object<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        check_admin(&request)?;
        self.parse(&mut request, read).await
    }
}
