//! The master's rules, with a given clock.

mod identity;
mod leasing;
mod pool;
mod years;

use std::sync::Arc;

use serde_json::Value;
use uuid::Uuid;

use super::Settings;
use super::error::Error;
use super::records::*;
use super::state::*;
use super::wire::*;
use crate::api::{Client, Limits};
use crate::shard::rig::Rig;
use crate::shard::{Command, Outcome, Partition};
use crate::time::Timestamp;

const ALICE: WavryId = WavryId([1; 32]);
const BOB: WavryId = WavryId([2; 32]);
const CAROL: WavryId = WavryId([3; 32]);
const HOME: Client = Client([1; 16]);

fn relay_id(number: u8) -> WavryId {
    WavryId([100 + number; 32])
}

fn endpoint() -> Endpoint {
    Endpoint { ip: [203, 0, 113, 1].into(), port: 4000, proto: Transport::Udp }
}

struct Scene {
    rig: Rig<Master>,
    rules: Arc<Rules>,
}

impl Scene {
    /// Three users, and no relay.
    fn with(settings: &Settings) -> Self {
        let rules = Arc::new(Rules::new(settings, &mut Limits::new(true)));
        let shared = rules.clone();
        let mut scene = Self { rig: Rig::new(move || Master::new(shared.clone())), rules };
        for id in [ALICE, BOB, CAROL] {
            let challenge =
                scene.challenge(id, Purpose::Register { display_name: "someone".into() }, HOME).unwrap();
            scene.at(id, Redeem { id, flow: Flow::Register, challenge }).ok().unwrap();
        }
        scene
    }

    fn new() -> Self {
        Self::with(&Settings::default())
    }

    /// Runs a command in a user's partition.
    fn at<C: Command<State = Master>>(&mut self, user: WavryId, command: C) -> Outcome<C> {
        self.rig.call(self.rig.place(&user.0), command)
    }

    fn challenge(&mut self, id: WavryId, purpose: Purpose, from: Client) -> Result<[u8; 32], Error> {
        self.at(id, StartChallenge { id, purpose, from }).map(|(bytes, _)| bytes)
    }

    fn add_relay(&mut self, number: u8, region: &str, max_sessions: u32) -> Result<(), Error> {
        let region = Some(region.to_owned());
        let offer = RelayOffer {
            endpoints: vec![endpoint()],
            region,
            asn: None,
            max_sessions,
            mbps: None,
            features: Vec::new(),
        };
        self.rig.call(Partition::CONTROL, AddRelay { id: relay_id(number), offer, from: HOME })
    }

    fn heartbeat(&mut self, number: u8, active_sessions: u32) -> Result<(), Error> {
        self.rig.call(
            Partition::CONTROL,
            Heartbeat { id: relay_id(number), active_sessions, bandwidth_mbps: 0.0 },
        )
    }

    fn relays(&mut self) -> Value {
        let page =
            self.rig.call(Partition::CONTROL, ListRelays { after: None, limit: 100, all: true }).unwrap();
        serde_json::to_value(page.items).unwrap()
    }

    fn ban(&mut self, target_type: Target, target_id: WavryId, expires_at: Timestamp) -> Uuid {
        let ban = Ban { target_type, target_id, reason: None, created_at: self.rig.now, expires_at };
        self.rig.call(Partition::CONTROL, AddBan(ban)).unwrap()
    }

    /// `client` asks for a lease to Bob.
    fn request(
        &mut self,
        client: WavryId,
        region: Option<&str>,
        failed_relay: Option<WavryId>,
    ) -> Result<Leased, Error> {
        self.at(
            BOB,
            RequestLease {
                peers: [client, BOB],
                from: HOME,
                session_id: None,
                region: region.map(Into::into),
                failed_relay,
            },
        )
    }

    fn lease(&mut self, client: WavryId) -> Result<Leased, Error> {
        self.request(client, None, None)
    }

    fn connect(&mut self, wants_relay: bool, region: Option<&str>) -> Result<Session, Error> {
        self.at(BOB, Connect { peers: [ALICE, BOB], from: HOME, wants_relay, region: region.map(Into::into) })
            .map(|(session, _)| session)
    }
}
