//! A user's calls to the master. It signs in by itself, and keeps its token fresh.

use std::sync::Arc;
use std::time::Duration;

use hyper::Method;
use parking_lot::Mutex;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::link::{Lease, Renewal};
use crate::lease::Role;
use crate::leases::client::{Call, Error, Master};
use crate::leases::identity::Identity;
use crate::time::Timestamp;

const WAIT: Duration = Duration::from_secs(25);
/// A token is refreshed no sooner, even if this machine's clock says that it has expired.
const MIN_TOKEN_USE: Duration = Duration::from_secs(1);

pub(super) struct Account {
    master: Master,
    pub(super) identity: Arc<Identity>,
    /// The token, and when to refresh it.
    token: Mutex<Option<(String, Timestamp)>>,
}

#[derive(Deserialize)]
struct SignedIn {
    session_token: String,
    expires_at: u64,
}

fn lease(token: Option<String>) -> Result<Lease, Error> {
    token.and_then(Lease::parse).ok_or_else(|| Error::Unreachable("it gave no lease for a relay".into()))
}

impl Account {
    pub(super) fn new(master: Master, identity: Identity) -> Self {
        Self { master, identity: identity.into(), token: None.into() }
    }

    /// Lets only these clients connect, and only through a relay.
    pub(super) fn allow(&self, allowed_clients: &[String]) -> Result<(), Error> {
        #[derive(Serialize)]
        struct Advert<'a> {
            endpoints: [(); 0],
            allowed_clients: &'a [String],
        }
        let advert = Advert { endpoints: [], allowed_clients };
        self.call(|master| master.call(Method::PUT, "/v1/servers/endpoints").json(&advert))
            .map(|IgnoredAny| ())
    }

    /// Starts a session.
    pub(super) fn connect(&self, server_id: &str) -> Result<Lease, Error> {
        #[derive(Serialize)]
        struct Connect<'a> {
            server_id: &'a str,
            relay: bool,
        }
        #[derive(Deserialize)]
        struct Connected {
            candidates: Vec<Candidate>,
        }
        #[derive(Deserialize)]
        struct Candidate {
            lease: Option<String>,
        }
        let Connected { candidates } = self.call(|master| {
            master.call(Method::POST, "/v1/connect").json(&Connect { server_id, relay: true })
        })?;
        lease(candidates.into_iter().find_map(|candidate| candidate.lease))
    }

    /// Renews a lease. The request names the session, and so works whichever lease the master holds to
    /// be current.
    pub(super) fn renew(&self, session_id: Uuid, role: Role, renewal: &Renewal) -> Result<Lease, Error> {
        #[derive(Serialize)]
        struct Renew<'a> {
            session_id: Uuid,
            failed_relay_id: Option<&'a str>,
        }
        #[derive(Deserialize)]
        struct Pair {
            client_lease: Option<String>,
            server_lease: Option<String>,
        }
        let renew = Renew { session_id, failed_relay_id: renewal.failed_relay.as_deref() };
        let pair: Pair = self.call(|master| master.call(Method::POST, "/v1/leases/renew").json(&renew))?;
        lease(if role == Role::Client { pair.client_lease } else { pair.server_lease })
    }

    /// Long-polls if `waits`, and returns the leases that other peers have asked for.
    pub(super) fn pending(&self, waits: bool) -> Result<Vec<Lease>, Error> {
        #[derive(Deserialize)]
        struct Offers {
            leases: Vec<Offer>,
        }
        #[derive(Deserialize)]
        struct Offer {
            lease: String,
        }
        let Offers { leases } = self.call(|master| {
            // Only a call refreshes the token, so this one ends when that is due.
            let fresh_for = self.token.lock().as_ref().map_or(WAIT, |(_, due)| due.since(Timestamp::now()));
            let wait = if waits { WAIT.as_secs().min(fresh_for.as_secs() + 1) } else { 0 };
            master.call(Method::GET, &format!("/v1/leases/pending?wait={wait}")).waiting(WAIT)
        })?;
        Ok(leases.into_iter().filter_map(|offer| Lease::parse(offer.lease)).collect())
    }

    pub(super) fn end(&self, session: Uuid) -> Result<(), Error> {
        self.call(|master| master.call(Method::POST, &format!("/v1/sessions/{session}/end")))
            .map(|IgnoredAny| ())
    }

    /// A token that is refused is replaced, and the call is made once more.
    fn call<T: DeserializeOwned>(&self, call: impl Fn(&Master) -> Call<'_>) -> Result<T, Error> {
        let token = self.token(None)?;
        match call(&self.master).bearer(&token).data() {
            Err(error) if error.status() == Some(401) => {
                call(&self.master).bearer(&self.token(Some(&token))?).data()
            }
            outcome => outcome,
        }
    }

    fn token(&self, refused: Option<&str>) -> Result<String, Error> {
        let (mut current, now) = (self.token.lock(), Timestamp::now());
        let SignedIn { session_token, expires_at } =
            match current.take().filter(|(token, _)| Some(&token[..]) != refused) {
                Some(fresh) if fresh.1 > now => return Ok(current.insert(fresh).0.clone()),
                Some((token, _)) => self
                    .master
                    .call(Method::POST, "/v1/auth/refresh")
                    .bearer(&token)
                    .data()
                    .or_else(|_| self.sign_in())?,
                None => self.sign_in()?,
            };
        let refresh_at = now + (Timestamp::from_secs(expires_at).since(now) / 2).max(MIN_TOKEN_USE);
        Ok(current.insert((session_token, refresh_at)).0.clone())
    }

    /// Logging in comes first, since registering again would replace the user's name.
    fn sign_in(&self) -> Result<SignedIn, Error> {
        #[derive(Serialize)]
        struct User {
            wavry_id: String,
            display_name: &'static str,
        }
        let user = User { wavry_id: self.identity.id(), display_name: "tunnel" };
        match self.master.prove(&self.identity, ("/v1/auth/login", "wavry_id"), &user) {
            Err(error) if error.status() == Some(404) => {
                self.master.prove(&self.identity, ("/v1/auth/register", "wavry_id"), &user)
            }
            outcome => outcome,
        }
    }
}
