//! Starting, resuming, listing and ending sessions.

use serde::Serialize;

use super::{Api, Reply, flag, ok, session_token};
use crate::api::{Client, Request, reply};
use crate::gateway::error::{Error, NO_SESSION};
use crate::gateway::frames::Opening;
use crate::gateway::state::{
    Ack, Cursors, ListSessions, Logout, Resume, Revoke, Selection, SessionView, Start,
};
use crate::gateway::wire::{Caller, Credential, Position, Ready};
use crate::time::Monotonic;

impl Api {
    pub(super) async fn start(&self, mut request: Request) -> Reply {
        let opening = self.parse(&mut request, |body| Ok(Opening::start(body)?)).await?;
        Ok(reply::ok(&self.open_session(opening, request.client()).await?))
    }

    pub(super) async fn resume(&self, mut request: Request) -> Reply {
        let opening = self.parse(&mut request, |body| Ok(Opening::resume(body)?)).await?;
        Ok(reply::ok(&self.open_session(opening, request.client()).await?))
    }

    pub(super) async fn ticket(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Ticket {
            ticket: Credential,
        }
        Ok(reply::ok(&Ticket { ticket: self.caller(&request).await?.ticket }))
    }

    pub(super) async fn logout(&self, request: Request) -> Reply {
        let token = session_token(&request)?;
        ok(self.shard.call(token.partition(), Logout(token)).await?)
    }

    pub(super) async fn list_sessions(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct List<'a> {
            current_session_id: &'a str,
            sessions: &'a [SessionView],
        }
        let caller = self.caller(&request).await?;
        let sessions = &self.shard.call(caller.token.partition(), ListSessions(caller)).await?;
        let current = sessions.first().filter(|first| first.is_current).ok_or(NO_SESSION)?;
        Ok(reply::ok(&List { current_session_id: &current.session_id, sessions }))
    }

    pub(super) async fn logout_all(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct LoggedOut {
            invalidated: usize,
            kept_current: bool,
        }
        let caller = self.caller(&request).await?;
        let include_self =
            self.parse_optional(&mut request, |body| flag(body, "include_self", false)).await?;
        let ended = self
            .shard
            .call(caller.token.partition(), Revoke { caller, selection: Selection::All, include_self })
            .await?;
        ok(LoggedOut { invalidated: ended.len(), kept_current: !include_self })
    }

    pub(super) async fn revoke(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Revoked {
            revoked: usize,
            revoked_session_ids: Vec<String>,
        }
        let caller = self.caller(&request).await?;
        let revoke = self.parse(&mut request, |body| {
            let selection = match (body.get::<Option<&str>>("session_id")?, body.get("device_id")?) {
                (Some(id), None) => Selection::Session(id.into()),
                (None, Some(device)) => Selection::Device(device),
                _ => return Err(Error::Invalid("give one of session_id and device_id")),
            };
            Ok(Revoke { caller, selection, include_self: flag(body, "include_self", false)? })
        });
        let revoke = revoke.await?;
        let ended = self.shard.call(revoke.caller.token.partition(), revoke).await?;
        ok(Revoked { revoked: ended.len(), revoked_session_ids: ended })
    }

    /// Starts or resumes a session, over HTTP and over a WebSocket alike.
    pub(in crate::gateway) async fn open_session(
        &self,
        opening: Opening,
        from: Client,
    ) -> Result<Ready, Error> {
        self.shared.session_starts.charge(from, Monotonic::now())?;
        let ready = match opening {
            Opening::Start { auth_token, device, client_label } => {
                let (user, token_expires_at) =
                    self.shared.authenticator.user_of(&auth_token, self.shard).await?;
                self.shard
                    .call(self.home(&user), Start { user, device, token_expires_at, client_label })
                    .await?
            }
            Opening::Resume(token, hint) => {
                let token = token.ok_or(Error::ResumeFailed)?;
                let mut ready = self.shard.call(token.partition(), Resume(token)).await?;
                // The cursor is only a hint, so failing to apply it does not fail the resume.
                if let Some(hint) = hint
                    && let Ok(cursors) = self.take_hint(&ready.caller, hint).await
                {
                    ready.cursors = cursors;
                }
                ready
            }
        };
        Ok(Ready { epoch: self.shared.epoch.clone(), ..ready })
    }

    async fn take_hint(
        &self,
        Caller { user, device, .. }: &Caller,
        Position { conv_id, next_seq }: Position,
    ) -> Result<Vec<Position>, Error> {
        self.shard
            .call(
                self.home(&conv_id),
                Ack { conv_id, user: user.clone(), device: device.clone(), seq: next_seq - 1 },
            )
            .await?;
        self.shard.call(self.home(user), Cursors { user: user.clone(), device: device.clone() }).await
    }
}
