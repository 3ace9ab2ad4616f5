//! The rules of STUN and TURN, on two cores and a given clock.

mod allocating;
mod packets;
mod relaying;
#[path = "../../../tests/server/harness/stun.rs"]
mod stun;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::stun::{Arrival, Login, Request, Response, channel_data, send_indication};
use super::Settings;
use super::credentials::Credentials;
use super::state::{Allocations, Dropped, FiveTuple, Output, Rules};
use crate::api::Limits;
use crate::time::{Monotonic, Now, Timestamp};
use crate::tokens::{KeyFile, Keys};

const CHANNEL: u16 = 0x4000;

struct Scene {
    cores: [Allocations; 2],
    rules: Arc<Rules>,
    credentials: Arc<Credentials>,
    key_file: KeyFile,
    keys: Keys,
    now: Now,
    clients: u16,
}

#[derive(Clone)]
struct Client {
    core: usize,
    tuple: FiveTuple,
    login: Login,
}

impl Scene {
    fn new() -> Self {
        Self::with(|_| ())
    }

    fn with(change: impl FnOnce(&mut Settings)) -> Self {
        Self::limited(true, change)
    }

    fn limited(has_limits: bool, change: impl FnOnce(&mut Settings)) -> Self {
        let (mut settings, key_file) = (Settings::default(), KeyFile::generate());
        change(&mut settings);
        let keys = Arc::new(ArcSwap::from_pointee((&key_file).into()));
        let credentials = Arc::new(Credentials::new(&settings, &keys));
        let rules = Arc::new(Rules::new(&settings, credentials.clone(), &mut Limits::new(has_limits)));
        let cores =
            [0, 1].map(|core| Allocations::new(rules.clone(), core, StdRng::seed_from_u64(core as u64)));
        let now = Now { monotonic: Monotonic(0), wall: Timestamp::from_secs(1_800_000_000) };
        Self { cores, rules, credentials, key_file, keys, now, clients: 0 }
    }

    fn pass(&mut self, secs: u64) {
        self.now = self.now + Duration::from_secs(secs);
    }

    /// A client at an address of its own, over UDP. Each is on the other core from the last.
    fn client(&mut self, room: Option<&str>) -> Client {
        self.clients += 1;
        let login = match room {
            Some(room) => self.credentials.for_room(room.as_bytes(), self.clients % 2 == 1, self.now.wall),
            None => self.credentials.for_shared_scope(self.now.wall),
        };
        let remote = SocketAddr::from(([198, 51, 100, self.clients as u8], 5000));
        let login = Login::new(&login.username, &login.credential);
        Client { core: usize::from(self.clients % 2), tuple: FiveTuple::Udp(remote.into()), login }
    }

    /// Whom the server sends what to, when `client` sends `packet`.
    fn send(&mut self, client: &Client, packet: &[u8]) -> Result<(FiveTuple, Vec<u8>), Dropped> {
        let (core, route, payload) = match self.cores[client.core].receive(client.tuple, packet, self.now)? {
            Output::Response(bytes) => return Ok((client.tuple, bytes.into())),
            Output::Relayed(to, parts) => return Ok((to, parts.concat())),
            Output::ForCore(core, route, payload) => (core, route, payload.to_vec()),
        };
        match self.cores[core].deliver(route, &payload, self.now.monotonic)? {
            Output::Relayed(to, parts) => Ok((to, parts.concat())),
            other => panic!("a packet crosses once: {other:?}"),
        }
    }

    fn relay(&mut self, client: &Client, packet: &[u8]) -> Result<(FiveTuple, Arrival), Dropped> {
        self.send(client, packet).map(|(to, packet)| (to, Arrival::parse(&packet)))
    }

    fn call(&mut self, client: &mut Client, request: &Request) -> Result<Response, u16> {
        let sender = client.clone();
        client.login.call(request, |packet| self.send(&sender, packet).unwrap().1)
    }

    fn refusal(&mut self, client: &mut Client, request: Request) -> Option<u16> {
        self.call(client, &request).err()
    }

    fn allocate(&mut self, client: &mut Client) -> SocketAddr {
        self.call(client, &Request::allocate()).unwrap().relayed()
    }

    /// Gives each an allocation, and a channel to the other's. It gives their relayed addresses.
    fn connect(&mut self, alice: &mut Client, bob: &mut Client) -> [SocketAddr; 2] {
        let addresses = [self.allocate(alice), self.allocate(bob)];
        self.call(alice, &Request::channel(CHANNEL, addresses[1])).unwrap();
        self.call(bob, &Request::channel(CHANNEL, addresses[0])).unwrap();
        addresses
    }

    fn pair(&mut self) -> (Client, Client, [SocketAddr; 2]) {
        let (mut alice, mut bob) = (self.client(Some("room")), self.client(Some("room")));
        let addresses = self.connect(&mut alice, &mut bob);
        (alice, bob, addresses)
    }
}

impl Client {
    /// The same client, from another port.
    fn on_port(&self, port: u16) -> Self {
        let FiveTuple::Udp(path) = self.tuple else { panic!("it is on UDP") };
        Self { tuple: FiveTuple::Udp(SocketAddr::new(path.remote.ip(), port).into()), ..self.clone() }
    }

    fn on_stream(self) -> Self {
        let FiveTuple::Udp(path) = self.tuple else { panic!("it is on UDP") };
        Self { tuple: FiveTuple::Stream { id: 7, remote: path.remote }, ..self }
    }
}
