//! A benchmark of the mailbox's hot transitions, with their follow-ups.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed benchmark")]

use std::sync::Arc;

use storage::Payload;

use super::Settings;
use super::records::Device;
use super::state::{Acknowledge, Address, Enrol, MailboxState, Recipient, Rules, Send};
use crate::api::Limits;
use crate::shard::rig::Rig;
use crate::workload::Workload;

const DID: &str = "did:buds:bob";
const DEVICES: [&str; 2] = ["b1", "b2"];

fn with_devices() -> Rig<MailboxState> {
    let rules = Arc::new(Rules::new(&Settings::default(), &mut Limits::new(true)));
    let mut rig = Rig::new(move || MailboxState::new(rules.clone()));
    for id in DEVICES {
        let ([name, pubkey_x25519, pubkey_ed25519], [push_token_signed_at, registered_at, last_seen_at]) =
            Default::default();
        let device = Device {
            name,
            pubkey_x25519,
            pubkey_ed25519,
            key: [2; 32],
            push_token: None,
            push_token_signed_at,
            registered_at,
            last_seen_at,
            revoked_at: None,
        };
        rig.call(
            rig.place(DID.as_bytes()),
            Enrol { did: DID.into(), device_id: id.into(), device, sponsor: None },
        )
        .unwrap();
    }
    rig
}

pub(crate) fn workloads() -> Vec<Workload> {
    vec![Workload::new("mailbox/send to two devices and acknowledge", with_devices, |rig, number| {
        let (id, stored) = (number.to_string(), Payload::Inline(vec![0; 1024].into()));
        let recipients = DEVICES
            .map(|id| Recipient { did: DID.into(), device_id: id.into(), wrapped_key_bytes: 64 })
            .into();
        let send = Send {
            id: id.clone(),
            sender_did: DID.into(),
            hash: [0; 32],
            stored,
            payload_bytes: 1024,
            expires_at: None,
            recipients,
            push_sent: false,
        };
        rig.call(rig.place(id.as_bytes()), send).unwrap().ok().unwrap();
        for device in DEVICES {
            let address = Address { did: DID.into(), device_id: device.into() };
            assert!(rig.call(rig.place(DID.as_bytes()), Acknowledge(address, vec![id.clone()])).unwrap());
        }
    })]
}
