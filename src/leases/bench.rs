//! Benchmarks of the parts of a lease request: the token, the grant and the signatures.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed benchmark")]

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::Settings;
use super::auth::{Logins, Tokens};
use super::issuer::signer;
use super::records::{Purpose, RelayOffer};
use super::state::{AddRelay, Flow, Leased, Master, Redeem, RequestLease, Rules, StartChallenge};
use super::wire::{Endpoint, Role, Target, Transport, WavryId};
use crate::api::accounts::Accounts;
use crate::api::{Client, Limits};
use crate::shard::Partition;
use crate::shard::rig::Rig;
use crate::time::Timestamp;
use crate::tokens::{KeyFile, Keyring};
use crate::workload::Workload;

const PEERS: [WavryId; 2] = [WavryId([1; 32]), WavryId([2; 32])];
const HOME: Client = Client([1; 16]);

/// Two users and a relay.
fn with_users() -> (Rig<Master>, Arc<Rules>) {
    let rules = Arc::new(Rules::new(&Settings::default(), &mut Limits::new(true)));
    let shared = rules.clone();
    let mut rig = Rig::new(move || Master::new(shared.clone()));
    for id in PEERS {
        let (home, purpose) = (rig.place(&id.0), Purpose::Register { display_name: "someone".into() });
        let (challenge, _) = rig.call(home, StartChallenge { id, purpose, from: HOME }).unwrap();
        rig.call(home, Redeem { id, flow: Flow::Register, challenge }).unwrap();
    }
    let endpoints = vec![Endpoint { ip: [203, 0, 113, 1].into(), port: 4000, proto: Transport::Udp }];
    let offer = RelayOffer {
        endpoints,
        region: None,
        asn: None,
        max_sessions: 1000,
        mbps: None,
        features: Vec::new(),
    };
    rig.call(Partition::CONTROL, AddRelay { id: WavryId([3; 32]), offer, from: HOME }).unwrap();
    (rig, rules)
}

fn lease(rig: &mut Rig<Master>) -> Leased {
    let request =
        RequestLease { peers: PEERS, from: HOME, session_id: None, region: None, failed_relay: None };
    rig.call(rig.place(&PEERS[1].0), request).unwrap()
}

pub(crate) fn workloads() -> Vec<Workload> {
    let ((mut rig, rules), now) = (with_users(), Timestamp::now());
    let (leased, keys) =
        (lease(&mut rig), Arc::new(ArcSwap::from_pointee(Keyring::from(&KeyFile::generate()))));
    let (tokens, logins) =
        (Tokens::new(rules.clone(), keys.clone()), Logins { rules: rules.clone(), keys: keys.clone() });
    let (token, _) = tokens.issue(PEERS[0], Target::User, now);
    let token = move || token.clone();
    vec![
        Workload::new("leases/grant", with_users, |(rig, _), _| lease(rig)),
        Workload::new("leases/token, cached", token.clone(), move |token, _| {
            tokens.check(Some(token), Target::User, now).unwrap()
        }),
        Workload::new("leases/token, decrypted", token, move |token, _| logins.user_of(token, now).unwrap()),
        Workload::new(
            "leases/sign a pair",
            move || keys.load_full(),
            move |keys, _| [Role::Client, Role::Server].map(signer(&leased, &rules.settings, keys.signer())),
        ),
    ]
}
