//! A relay's datagrams, written from the manual alone. The fuzzer and the load generator use it too.

#![allow(dead_code, reason = "each of those uses a part")]

use std::time::SystemTime;

use ed25519_dalek::{Signer, SigningKey};
use uuid::Uuid;

pub(crate) const PRESENT: u8 = 0x01;
pub(crate) const ACCEPTED: u8 = 0x02;
pub(crate) const REFUSED: u8 = 0x03;
pub(crate) const FORWARD: u8 = 0x10;

pub(crate) fn header(kind: u8, session: Uuid) -> Vec<u8> {
    [&[0x57, 1, kind, 0], &session.as_bytes()[..]].concat()
}

pub(crate) fn present(session: Uuid, role: u8, lease: &str, key: &SigningKey) -> Vec<u8> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let mut datagram = header(PRESENT, session);
    datagram.push(role);
    datagram.extend([&(lease.len() as u16).to_be_bytes(), lease.as_bytes(), &now.to_be_bytes()].concat());
    datagram.extend(key.sign(&[b"wavry-relay-present", &datagram[..]].concat()).to_bytes());
    datagram
}

pub(crate) fn forward(session: Uuid, sequence: u64, payload: &[u8]) -> Vec<u8> {
    [&header(FORWARD, session), &sequence.to_be_bytes()[..], payload].concat()
}
