//! The mailbox's routes, and what they have in common.

mod collect;
mod devices;
mod send;
mod signatures;
mod status;

use serde::Serialize;

use super::error::Error;
use super::state::MailboxState;
use super::{Auth, Mailbox, Settings};
use crate::api::{Request, Response, Router, reply};
use crate::shard::{Command, Outcome, Shard};
use crate::time::Monotonic;

/// The cap on every request body but a send's.
const MAX_BODY_BYTES: usize = 32 * 1024;

type Reply = Result<Response, Error>;

struct Api {
    shared: &'static Mailbox,
    shard: &'static Shard,
}

pub(super) fn mount(shared: &'static Mailbox, shard: &'static Shard, router: &mut Router) {
    router
        .routes(Api { shared, shard }, &["/v1/devices", "/v1/messages", "/v1/circle", "/v1/metrics"])
        .post("/v1/devices", Api::register)
        .get("/v1/devices", Api::list)
        .delete("/v1/devices/{device_id}", Api::revoke)
        .put("/v1/devices/{device_id}/push-token", Api::set_push_token)
        .put("/v1/circle/{did}", |api, request| api.set_friend(request, true))
        .delete("/v1/circle/{did}", |api, request| api.set_friend(request, false))
        .post("/v1/messages", Api::send)
        .get("/v1/messages", Api::fetch)
        .delete("/v1/messages/{message_id}", Api::acknowledge)
        .get("/health", Api::health)
        .get("/v1/metrics", Api::metrics);
}

impl Api {
    fn settings(&self) -> &'static Settings {
        &self.shared.rules.settings
    }

    fn is_open(&self) -> bool {
        self.settings().auth == Auth::Open
    }

    /// Anyone can make the server verify signatures, so every route is limited by address.
    fn admit(&self, request: &Request) -> Result<(), Error> {
        Ok(self.shared.requests.charge(request.client(), Monotonic::now())?)
    }

    async fn body(&self, request: &mut Request) -> Result<Vec<u8>, Error> {
        self.admit(request)?;
        Ok(request.body(MAX_BODY_BYTES).await?)
    }

    /// Runs a command in the partition of a DID, a device id or a message id.
    fn at<C: Command<State = MailboxState>>(
        &self,
        id: &str,
        command: C,
    ) -> impl Future<Output = Outcome<C>> + use<C> {
        self.shard.call(self.shard.place(id.as_bytes()), command)
    }
}

/// `{"success": true}`, with the fields of `rest`.
fn success(rest: impl Serialize) -> Reply {
    #[derive(Serialize)]
    struct Success<T> {
        success: bool,
        #[serde(flatten)]
        rest: T,
    }
    Ok(reply::ok(&Success { success: true, rest }))
}
