//! The KeyPackage directory.

use bytes::Bytes;
use serde::Serialize;
use storage::Payload;

use super::{Api, Reply, check_device, flag, ok};
use crate::api::json::{BadField, Object};
use crate::api::{Request, reply};
use crate::encoding::fingerprint;
use crate::gateway::error::Error;
use crate::gateway::state::{CountPackages, Fetch, Publish};
use crate::gateway::wire::{Caller, Id};
use crate::shard::Unavailable;
use crate::time::Monotonic;

const MAX_PACKAGE_BYTES: usize = 16 * 1024;
const MAX_FETCHED: u64 = 100;

#[derive(Serialize)]
struct ServedBy {
    served_by: &'static str,
    user_home_gateway: &'static str,
}

fn package(text: &str) -> Option<([u8; 16], Payload)> {
    let payload = || Payload::Inline(Bytes::copy_from_slice(text.as_bytes()));
    (1..=MAX_PACKAGE_BYTES).contains(&text.len()).then(|| (fingerprint(text), payload()))
}

fn packages(field: &'static str, texts: Option<Vec<&str>>) -> Result<Vec<([u8; 16], Payload)>, Error> {
    let packages: Option<_> = texts.into_iter().flatten().map(package).collect();
    Ok(packages.ok_or_else(|| BadField::new(field, "a list of strings of 1 to 16384 bytes"))?)
}

impl Api {
    pub(super) async fn publish(&self, request: Request) -> Reply {
        self.store(request, |body| Ok((false, packages("keypackages", Some(body.get("keypackages")?))?)))
            .await
    }

    pub(super) async fn rotate(&self, request: Request) -> Reply {
        self.store(request, |body| {
            Ok((flag(body, "revoke", false)?, packages("replacement", body.get("replacement")?)?))
        })
        .await
    }

    pub(super) async fn fetch(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Fetched<'a> {
            keypackages: Vec<&'a str>,
            #[serde(flatten)]
            served_by: ServedBy,
        }
        let taker = self.caller(&request).await?.user;
        self.shared.fetches.charge(&taker, Monotonic::now())?;
        let fetch = self.parse(&mut request, |body| {
            let (count, per_device) = (body.get::<Option<u64>>("count")?, flag(body, "per_device", false)?);
            let count = if per_device { MAX_FETCHED } else { count.unwrap_or(1).min(MAX_FETCHED) } as usize;
            Ok(Fetch { user: body.get::<Id>("user_id")?, taker, count, per_device })
        });
        let fetch = fetch.await?;
        let taken = self.shard.call(self.home(&fetch.user), fetch).await?;
        // Compaction may drop a package between its being taken and read. The caller is then told to try again,
        // since a shorter list would leave a device out in silence.
        let read = self.shard.read_all(taken).await.into_iter();
        let read = read.map(|bytes| bytes?.ok_or(Unavailable::Unknown)).collect::<Result<Vec<_>, _>>()?;
        let keypackages = read.iter().map(|bytes| str::from_utf8(bytes).map_err(|_| Unavailable::Unreadable));
        Ok(reply::ok(&Fetched {
            keypackages: keypackages.collect::<Result<_, _>>()?,
            served_by: self.served_by(),
        }))
    }

    pub(super) async fn count(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Count {
            count: usize,
        }
        let Caller { user, device, .. } = self.caller(&request).await?;
        Ok(reply::ok(&Count {
            count: self.shard.call(self.home(&user), CountPackages { user, device }).await?,
        }))
    }

    /// `read` gives whether to revoke, and what to add.
    async fn store(
        &self,
        mut request: Request,
        read: impl FnOnce(Object<'_>) -> Result<(bool, Vec<([u8; 16], Payload)>), Error> + Send + 'static,
    ) -> Reply {
        let caller = self.caller(&request).await?;
        let over_limit =
            self.shared.actions.charge((&caller.user, "publish", &caller.device), Monotonic::now()).err();
        let publish = self.parse(&mut request, |body| {
            check_device(body, &caller.device)?;
            let (revoke, packages) = read(body)?;
            let checked = |text| {
                package(text).ok_or_else(|| BadField::new("last_resort", "a string of 1 to 16384 bytes"))
            };
            let last_resort = body.get::<Option<&str>>("last_resort")?.map(checked).transpose()?;
            Ok(Publish {
                user: caller.user,
                device: caller.device,
                revoke,
                packages,
                last_resort,
                over_limit,
            })
        });
        let publish = publish.await?;
        self.shard.call(self.home(&publish.user), publish).await?;
        ok(self.served_by())
    }

    fn served_by(&self) -> ServedBy {
        ServedBy { served_by: &self.settings().id, user_home_gateway: &self.settings().id }
    }
}
