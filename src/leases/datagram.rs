//! The datagrams between a peer and a relay. docs/relay.md gives their format.

use ed25519_dalek::Signature;
use uuid::Uuid;

use super::identity::Identity;
use super::wire::{Role, WavryId};
use crate::time::Timestamp;

/// The most that one datagram carries.
pub const MAX_PAYLOAD: usize = 1400;
/// No datagram is longer. The master's longest lease needs about half of it.
pub(crate) const MAX_DATAGRAM: usize = 2048;
/// The offset of the byte that assigns a session to a core. That byte is random in any UUID.
pub(crate) const STEERING_BYTE: usize = HEADER - 1;

const HEADER: usize = 20;
const MAGIC: u8 = 0x57;
const VERSION: u8 = 1;
const PRESENT: u8 = 0x01;
const ACCEPTED: u8 = 0x02;
const REFUSED: u8 = 0x03;
const FORWARD: u8 = 0x10;
const PROOF_CONTEXT: &[u8] = b"wavry-relay-present";

/// Why a relay refuses a lease. The value is the code that is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// Expired, or not yet valid.
    OutOfDate = 1,
    BadLeaseOrProof = 2,
    WrongRelay = 3,
    Full = 4,
    RateLimited = 6,
}

impl Refusal {
    /// Each refusal, with its label in the metrics.
    pub(crate) const ALL: [(Self, &str); 5] = [
        (Self::OutOfDate, "out_of_date"),
        (Self::BadLeaseOrProof, "bad_lease_or_proof"),
        (Self::WrongRelay, "wrong_relay"),
        (Self::Full, "full"),
        (Self::RateLimited, "rate_limited"),
    ];
}

/// A relay's answer to a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reply {
    Accepted { expires_at: Timestamp, soft_kbps: u32, hard_kbps: u32 },
    Refused(Refusal),
}

impl Reply {
    /// The length of a refusal, which is the shortest.
    pub(crate) const MIN_BYTES: usize = HEADER + 2;

    pub(crate) fn write(self, session: Uuid, buffer: &mut [u8; HEADER + 16]) -> &[u8] {
        let (head, body) = buffer.split_at_mut(HEADER);
        match self {
            Self::Accepted { expires_at, soft_kbps, hard_kbps } => {
                head.copy_from_slice(&header(ACCEPTED, session));
                body[..8].copy_from_slice(&expires_at.0.to_be_bytes());
                body[8..].copy_from_slice([soft_kbps, hard_kbps].map(u32::to_be_bytes).as_flattened());
                buffer
            }
            Self::Refused(refusal) => {
                head.copy_from_slice(&header(REFUSED, session));
                body[..2].copy_from_slice(&(refusal as u16).to_be_bytes());
                &buffer[..Self::MIN_BYTES]
            }
        }
    }
}

/// What follows the header.
pub(crate) enum Body<'a> {
    /// A presented lease, or `None` if it is malformed.
    Present(Option<Present<'a>>),
    Reply(Reply),
    Forward {
        sequence: u64,
        payload: &'a [u8],
    },
}

/// A datagram's session and body, unless it is none of ours.
pub(crate) fn parse(datagram: &[u8]) -> Option<(Uuid, Body<'_>)> {
    let (&[MAGIC, VERSION, kind, 0, ref session @ ..], body) = datagram.split_first_chunk::<HEADER>()? else {
        return None;
    };
    let body = match kind {
        FORWARD => {
            let (sequence, payload) =
                body.split_first_chunk().filter(|(_, payload)| payload.len() <= MAX_PAYLOAD)?;
            Body::Forward { sequence: u64::from_be_bytes(*sequence), payload }
        }
        PRESENT if datagram.len() <= MAX_DATAGRAM => Body::Present(Present::parse(datagram)),
        ACCEPTED => {
            let fields = u128::from_be_bytes(body.try_into().ok()?);
            let (expires_at, soft_kbps) = (Timestamp((fields >> 64) as u64), (fields >> 32) as u32);
            Body::Reply(Reply::Accepted { expires_at, soft_kbps, hard_kbps: fields as u32 })
        }
        REFUSED => {
            let code = u16::from_be_bytes(body.try_into().ok()?);
            Body::Reply(Reply::Refused(Refusal::ALL.into_iter().find(|(known, _)| *known as u16 == code)?.0))
        }
        _ => return None,
    };
    Some((Uuid::from_bytes(*session), body))
}

fn header(kind: u8, session: Uuid) -> [u8; HEADER] {
    let mut header = [0; HEADER];
    header[..3].copy_from_slice(&[MAGIC, VERSION, kind]);
    header[4..].copy_from_slice(session.as_bytes());
    header
}

pub(crate) fn forward(session: Uuid, sequence: u64, payload: &[u8]) -> Vec<u8> {
    [&header(FORWARD, session), &sequence.to_be_bytes()[..], payload].concat()
}

pub(crate) fn present(
    session: Uuid,
    role: Role,
    lease: &str,
    time: Timestamp,
    identity: &Identity,
) -> Vec<u8> {
    let (header, length) = (header(PRESENT, session), (lease.len() as u16).to_be_bytes());
    let signed = [&header, &[role as u8][..], &length, lease.as_bytes(), &time.0.to_be_bytes()].concat();
    [&signed, &identity.sign(&[PROOF_CONTEXT, &signed].concat())[..]].concat()
}

/// A lease, with proof that its bearer has the key of the peer that it names.
pub(crate) struct Present<'a> {
    pub(crate) role: Role,
    pub(crate) lease: &'a str,
    pub(crate) time: Timestamp,
    signed: &'a [u8],
    signature: Signature,
}

impl<'a> Present<'a> {
    fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (signed, signature) = datagram.split_last_chunk()?;
        let (rest, time) = signed.get(HEADER..)?.split_last_chunk()?;
        let (&[role, high, low], lease) = rest.split_first_chunk()?;
        (lease.len() == usize::from(u16::from_be_bytes([high, low]))).then_some(())?;
        Some(Self {
            role: *[Role::Client, Role::Server].get(usize::from(role))?,
            lease: str::from_utf8(lease).ok()?,
            time: Timestamp(u64::from_be_bytes(*time)),
            signed,
            signature: Signature::from_bytes(signature),
        })
    }

    pub(crate) fn is_signed_by(&self, id: &str) -> bool {
        let key =
            id.parse::<WavryId>().ok().and_then(|id| ed25519_dalek::VerifyingKey::from_bytes(&id.0).ok());
        key.is_some_and(|key| {
            key.verify_strict(&[PROOF_CONTEXT, self.signed].concat(), &self.signature).is_ok()
        })
    }
}
