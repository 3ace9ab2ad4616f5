//! Carries datagrams between two users of a master, through a relay. `switchboard tunnel` is built on it.
//!
//! It signs in, renews leases and moves to another relay by itself, on threads of its own. **It adds
//! no encryption.** Like UDP, it may lose or reorder datagrams.
//!
//! ```no_run
//! use switchboard::tunnel::{Identity, Peer};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let host_id = "";
//! let identity = Identity::load_or_create("client.key".as_ref())?;
//! let peer = Peer::new("https://example.com", identity, |_, event| println!("{event}"))?;
//! let connection = peer.connect(host_id)?;
//! connection.send(b"ping")?;
//! println!("{:?}", connection.recv()?);
//! # Ok(())
//! # }
//! ```

mod account;
mod link;
mod session;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fmt, io};

use crossbeam_channel::{Receiver, Sender, bounded};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use uuid::Uuid;

use self::account::Account;
use self::link::Lease;
use self::session::Session;
use crate::lease::Role;
pub use crate::leases::client::Error;
use crate::leases::client::Master;
pub use crate::leases::datagram::MAX_PAYLOAD;
pub use crate::leases::identity::Identity;

/// The sessions that a host serves at a time. Further clients wait.
const MAX_SESSIONS: usize = 256;
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Something that has happened to a [`Connection`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The peers hear each other.
    Connected {
        /// The relay's address.
        relay: SocketAddr,
        /// The relay's id.
        relay_id: String,
    },
    /// The peers hear each other through another relay than before.
    Moved {
        /// The new relay's address.
        relay: SocketAddr,
        /// The new relay's id.
        relay_id: String,
    },
    /// The other peer has not been heard for some seconds.
    Silent,
    /// The relay keeps refusing the lease or its proof, most likely because this machine's clock is wrong.
    Refused,
    /// A renewal failed, and is being tried again. Datagrams flow until the lease and its grace end.
    CannotRenew(Error),
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connected { relay, relay_id } => {
                write!(f, "connected through relay {} at {relay}", relay_id.escape_debug())
            }
            Self::Moved { relay, relay_id } => {
                write!(f, "moved to relay {} at {relay}", relay_id.escape_debug())
            }
            Self::Silent => write!(f, "waiting: nothing is coming through"),
            Self::Refused => write!(f, "waiting: the relay refuses the lease. Check this machine's clock"),
            Self::CannotRenew(error) => write!(f, "waiting to renew the lease: {error}"),
        }
    }
}

type OnEvent = Arc<dyn Fn(&str, Event) + Send + Sync>;

/// One user of a master. It can connect to hosts, and be one.
pub struct Peer(Arc<Shared>);

struct Shared {
    account: Arc<Account>,
    on_event: OnEvent,
    sessions: Mutex<HashMap<Uuid, Weak<Session>>>,
    /// The clients that are allowed, and where their connections go.
    hosting: Mutex<Option<(Vec<String>, Sender<Connection>)>>,
}

impl Peer {
    /// `on_event` is told the other peer's id, and what has happened to the connection with it.
    pub fn new(
        master_url: &str,
        identity: Identity,
        on_event: impl Fn(&str, Event) + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let account = Arc::new(Account::new(Master::new(master_url)?, identity));
        Ok(Self(Arc::new(Shared {
            account,
            on_event: Arc::new(on_event),
            sessions: Mutex::default(),
            hosting: None.into(),
        })))
    }

    /// Starts a session with a host, and waits until the host is heard.
    pub fn connect(&self, server_id: &str) -> Result<Connection, Error> {
        let connection = self.0.open(self.0.account.connect(server_id)?)?;
        let session = Arc::downgrade(&connection.session);
        self.0.watch(move || session.strong_count() > 0)?;
        while !connection.session.has_met_peer() {
            connection.check()?;
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(connection)
    }

    /// Lets the users with these ids connect, and no others. It replaces any endpoints that this user has advertised.
    pub fn listen(&self, allowed: &[String]) -> Result<Listener, Error> {
        self.0.account.allow(allowed)?;
        let (sender, connections) = bounded(MAX_SESSIONS);
        *self.0.hosting.lock() = Some((allowed.into(), sender));
        let shared = self.0.clone();
        self.0.watch(move || shared.hosting.lock().is_some())?;
        Ok(Listener { connections, shared: self.0.clone() })
    }
}

impl Shared {
    fn open(&self, lease: Lease) -> Result<Connection, Error> {
        let (session, payloads) =
            Session::start(self.account.clone(), lease, self.on_event.clone()).map_err(closed)?;
        self.sessions.lock().insert(session.id, Arc::downgrade(&session));
        Ok(Connection { session, payloads })
    }

    /// While `is_wanted`, follows the leases that other peers ask for: new sessions, renewals and moves.
    fn watch(self: &Arc<Self>, is_wanted: impl Fn() -> bool + Send + 'static) -> Result<(), Error> {
        let shared = self.clone();
        let watch = move || {
            // The master may have shown some leases to an earlier run, and would not wake this one for them.
            let (mut seen, mut waits) = (HashSet::default(), false);
            while is_wanted() {
                let pending = shared.account.pending(waits);
                waits = pending.is_ok();
                let leases = pending.inspect_err(|_| std::thread::sleep(RETRY_AFTER));
                if let Ok(leases) = leases {
                    let before = std::mem::replace(
                        &mut seen,
                        leases.iter().map(|lease| lease.claims.jti.clone()).collect(),
                    );
                    leases
                        .into_iter()
                        .filter(|lease| !before.contains(&lease.claims.jti))
                        .for_each(|lease| shared.take(lease));
                }
            }
        };
        std::thread::Builder::new().name("tunnel".into()).spawn(watch).map(drop).map_err(closed)
    }

    fn take(&self, lease: Lease) {
        // Held throughout, so that two watchers do not both open one session.
        let hosting = self.hosting.lock();
        let mut sessions = self.sessions.lock();
        sessions.retain(|_, session| session.upgrade().is_some_and(|session| session.ending().is_none()));
        let (known, has_room) =
            (sessions.get(&lease.session).and_then(Weak::upgrade), sessions.len() < MAX_SESSIONS);
        drop(sessions);
        match (known, &*hosting) {
            (Some(session), _) => session.adopt(lease),
            // The master has the list too, but a lease may be older than the list.
            (None, Some((allowed, connections)))
                if has_room
                    && lease.claims.role == Role::Server
                    && allowed.contains(&lease.claims.peers[0]) =>
            {
                self.open(lease).into_iter().for_each(|connection| drop(connections.try_send(connection)));
            }
            _ => {}
        }
    }
}

fn closed(error: io::Error) -> Error {
    Error::Closed(error.to_string())
}

/// Accepts a host's connections from its clients.
pub struct Listener {
    connections: Receiver<Connection>,
    shared: Arc<Shared>,
}

impl Listener {
    /// Waits for a client to start a session.
    pub fn accept(&self) -> Result<Connection, Error> {
        self.connections.recv().map_err(|_| Error::Closed("another listener has replaced this one".into()))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A later listener may have replaced this one, which disconnects its channel.
        let mut hosting = self.shared.hosting.lock();
        let mut waiting = std::iter::repeat_with(|| self.connections.try_recv());
        if waiting.find_map(Result::err).is_some_and(|end| end.is_empty()) {
            hosting.take();
        }
    }
}

/// One session with another peer. It can be shared between threads.
pub struct Connection {
    session: Arc<Session>,
    payloads: Receiver<Vec<u8>>,
}

impl Connection {
    /// The other peer's id.
    pub fn peer_id(&self) -> &str {
        &self.session.peer_id
    }

    /// Sends one datagram, which must have from 1 to [`MAX_PAYLOAD`] bytes.
    pub fn send(&self, payload: &[u8]) -> io::Result<()> {
        self.check().map_err(|error| io::Error::new(io::ErrorKind::NotConnected, error))?;
        if !(1..=MAX_PAYLOAD).contains(&payload.len()) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "a datagram must have from 1 to 1400 bytes",
            ));
        }
        self.session.send(payload);
        Ok(())
    }

    /// Waits for a datagram. An error says why the connection has ended.
    pub fn recv(&self) -> Result<Vec<u8>, Error> {
        self.payloads.recv().or_else(|_| self.check().map(|()| Vec::new()))
    }

    /// Ends the connection, as dropping it does. A client also tells the master, and waits for that.
    pub fn close(&self) {
        let was_open = self.check().is_ok();
        self.session.close(Error::Closed("it was closed on this side".into()));
        // A host leaves its sessions be, so that its clients find it again after a restart.
        if was_open && self.session.role == Role::Client {
            // The session would expire by itself.
            let _ = self.session.account.end(self.session.id);
        }
    }

    fn check(&self) -> Result<(), Error> {
        self.session.ending().cloned().map_or(Ok(()), Err)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}
