//! Presence leases, watchlists and blocklists.

use futures_util::future::try_join_all;
use serde::Serialize;

use super::{Api, Reply, check_device, ok};
use crate::api::{Request, reply};
use crate::gateway::error::Error;
use crate::gateway::frames::distinct;
use crate::gateway::state::{Blocklist, GetPresence, Lease, Relate, Relation};
use crate::gateway::wire::{Caller, Id, Presence};
use crate::time::Timestamp;

const DEFAULT_TTL_SECS: i64 = 120;

impl Api {
    /// A new lease starts from the defaults, and a renewal from what the lease was.
    pub(super) async fn lease(&self, mut request: Request, is_renewal: bool) -> Reply {
        #[derive(Serialize)]
        struct Granted {
            expires_at: Timestamp,
        }
        let caller = self.caller(&request).await?;
        self.charge(&caller, ("lease", is_renewal))?;
        let lease = self.parse(&mut request, move |body| {
            check_device(body, &caller.device)?;
            Ok(Lease {
                user: caller.user,
                device: caller.device,
                ttl_secs: body.get::<Option<_>>("ttl_seconds")?.unwrap_or(DEFAULT_TTL_SECS),
                is_invisible: body.get::<Option<_>>("invisible")?.or((!is_renewal).then_some(false)),
                visible_to: body.get::<Option<_>>("visible_to")?.or((!is_renewal).then(Vec::new)),
            })
        });
        let lease = lease.await?;
        ok(Granted { expires_at: self.shard.call(self.home(&lease.user), lease).await? })
    }

    pub(super) async fn relate(&self, mut request: Request, relation: Relation) -> Reply {
        let caller = self.caller(&request).await?;
        let contacts = self.parse(&mut request, |body| Ok(distinct(body.get("contacts")?))).await?;
        self.apply_relation(&caller, relation, contacts).await
    }

    pub(super) async fn status(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Statuses {
            statuses: Vec<Presence>,
        }
        let caller = self.caller(&request).await?;
        self.charge(&caller, "status")?;
        let contacts: Vec<Id> = self.parse(&mut request, |body| Ok(body.get("contacts")?)).await?;
        if contacts.len() > self.settings().max_contacts {
            return Err(Error::LimitExceeded("contacts"));
        }
        let get_presence = |target: Id| {
            self.shard.call(self.home(&target), GetPresence { target, watcher: caller.user.clone() })
        };
        Ok(reply::ok(&Statuses { statuses: try_join_all(contacts.into_iter().map(get_presence)).await? }))
    }

    pub(super) async fn blocklist(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Blocked {
            blocked: Vec<Id>,
        }
        let caller = self.caller(&request).await?;
        self.charge(&caller, "blocklist")?;
        Ok(reply::ok(&Blocked {
            blocked: self.shard.call(self.home(&caller.user), Blocklist(caller.user)).await?,
        }))
    }

    /// The command for a change of list, if the caller is within their limit.
    pub(in crate::gateway) fn relation(
        &self,
        caller: &Caller,
        relation: Relation,
        contacts: Vec<Id>,
    ) -> Result<Relate, Error> {
        self.charge(caller, relation).map(|()| Relate { user: caller.user.clone(), relation, contacts })
    }

    pub(super) async fn apply_relation(
        &self,
        caller: &Caller,
        relation: Relation,
        contacts: Vec<Id>,
    ) -> Reply {
        #[derive(Serialize)]
        #[serde(rename_all = "lowercase")]
        enum Length {
            Watching(usize),
            Blocked(usize),
        }
        let length =
            self.shard.call(self.home(&caller.user), self.relation(caller, relation, contacts)?).await?;
        ok(if matches!(relation, Relation::Watch | Relation::Unwatch) {
            Length::Watching(length)
        } else {
            Length::Blocked(length)
        })
    }
}
