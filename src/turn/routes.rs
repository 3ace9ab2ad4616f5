//! `GET /v1/ice-servers`, for applications that do their signaling some other way.

use super::Turn;
use crate::api::gatekeeper::Denied;
use crate::api::{Request, Response, Router, reply};
use crate::shard::Shard;
use crate::time::Monotonic;

struct Api {
    shared: &'static Turn,
    shard: &'static Shard,
}

pub(super) fn mount(shared: &'static Turn, shard: &'static Shard, router: &mut Router) {
    router.routes(Api { shared, shard }, &[]).get("/v1/ice-servers", Api::ice_servers);
}

impl Api {
    async fn ice_servers(&self, request: Request) -> Result<Response, Denied> {
        self.shared.requests.charge(request.client(), Monotonic::now())?;
        self.shared.gatekeeper.admit(self.shard, &request).await?;
        Ok(reply::ok(&self.shared.ice.for_shared_scope(&request)))
    }
}
