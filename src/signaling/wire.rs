//! What signaling clients send and receive.

use std::sync::Arc;

use rand::{Rng, RngExt};
use rkyv::Archive;
use serde::{Serialize, Serializer};
use subtle::ConstantTimeEq;

use super::error::Error;
use crate::api::Json;
use crate::api::ice::IceServers;
use crate::api::json::{BadField, Label, Long, Verbatim, render_into};
use crate::encoding::{base64url_in, from_base64url};
use crate::shard::{Literal, Partition};
use crate::time::Timestamp;

const MAX_MID_BYTES: usize = 256;
/// ICE's own limit.
const MAX_FRAGMENT_BYTES: usize = 256;

/// Eight letters and digits, none of which looks like another. Its last byte is its partition.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
)]
pub(super) struct RoomCode(pub(super) u64);

impl RoomCode {
    const ALPHABET: &[u8; 31] = b"23456789ABCDEFGHJKMNPQRSTUVWXYZ";
    const LENGTH: usize = 8;
    /// Each byte's place in the alphabet, in either case.
    const DIGITS: [Option<u8>; 256] = {
        let (mut digits, mut at) = ([None; 256], 0);
        while at < Self::ALPHABET.len() {
            digits[Self::ALPHABET[at] as usize] = Some(at as u8);
            digits[Self::ALPHABET[at].to_ascii_lowercase() as usize] = Some(at as u8);
            at += 1;
        }
        digits
    };

    pub(super) fn draw(partition: Partition, rng: &mut impl Rng) -> Self {
        Self(rng.random_range(0..31u64.pow(Self::LENGTH as u32) >> 8) << 8 | u64::from(partition.0))
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let digit = |letter: u8| Self::DIGITS[usize::from(letter)].map(u64::from);
        let letters: [u8; Self::LENGTH] = text.trim().as_bytes().try_into().ok()?;
        letters.into_iter().try_fold(0, |code, letter| Some(code * 31 + digit(letter)?)).map(Self)
    }

    pub(super) fn partition(self) -> Partition {
        Partition(self.0 as u8)
    }

    /// Its key in the store, and its topic.
    pub(super) fn key(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }
}

impl Serialize for RoomCode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let letter = |place: u32| char::from(Self::ALPHABET[(self.0 / 31u64.pow(place) % 31) as usize]);
        serializer.serialize_str(&(0..Self::LENGTH as u32).rev().map(letter).collect::<String>())
    }
}

/// Six digits.
#[derive(Clone, Copy, Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct JoinCode(pub(super) u32);

impl JoinCode {
    pub(super) fn draw(rng: &mut impl Rng) -> Self {
        Self(rng.random_range(0..1_000_000))
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let digits: String = text.split_whitespace().collect();
        (digits.len() == 6 && digits.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| digits.parse().ok().map(Self))?
    }

    pub(super) fn matches(self, other: Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Serialize for JoinCode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:06}", self.0))
    }
}

/// A peer's capability for one room.
#[derive(Clone, Copy, Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct Token(pub(super) [u64; 3]);

impl Token {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let bytes: [u8; 24] = from_base64url(text)?;
        Some(Self(std::array::from_fn(|word| u64::from_le_bytes(bytes.as_chunks().0[word]))))
    }

    pub(super) fn matches(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Serialize for Token {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(base64url_in(self.0.map(u64::to_le_bytes).as_flattened(), &mut [0; 64]))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Archive, rkyv::Serialize, rkyv::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Status {
    Open,
    Joined,
    Paired,
    Closed,
}

/// A peer's name, from `name` or the field that the protocol's own client uses.
pub(super) fn user_name<'t>(body: &'t Json<'_>, alias: &'static str) -> Result<&'t str, Error> {
    let name =
        body.get::<Option<Label<64>>>("name").and_then(|name| name.map_or_else(|| body.get(alias), Ok));
    name.ok().map(|name| name.0).filter(|name| !name.trim().is_empty()).ok_or(Error::BadUsername)
}

/// An offer or an answer, already rendered as the JSON that is sent.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct Sdp(pub(super) Vec<u8>);

impl Sdp {
    pub(super) fn parse(body: &Json<'_>, kind: &'static str, max_bytes: usize) -> Result<Self, Error> {
        #[derive(Serialize)]
        struct Description<'a> {
            r#type: &'a str,
            sdp: Long<&'a str>,
        }
        if body.get("type") != Ok(kind) {
            return Err(Error::BadSdp(BadField::new("type", format!("\"{kind}\""))));
        }
        match body.get::<&str>("sdp").map_err(Error::BadSdp)? {
            "" => Err(Error::BadSdp(BadField::new("sdp", "a string that is not empty"))),
            sdp if sdp.len() > max_bytes => Err(Error::SdpTooLarge),
            sdp => {
                // Each line break takes two more bytes.
                let mut rendered = Vec::with_capacity(sdp.len() + sdp.len() / 8 + 32);
                render_into(&mut rendered, &Description { r#type: kind, sdp: Long(sdp) });
                Ok(Self(rendered))
            }
        }
    }

    pub(super) fn size(&self) -> usize {
        self.0.len()
    }
}

/// An `RTCIceCandidateInit`.
#[derive(Clone, Serialize, Archive, rkyv::Serialize, rkyv::Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Candidate {
    pub(super) candidate: String,
    pub(super) sdp_mid: Option<String>,
    pub(super) sdp_m_line_index: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) username_fragment: Option<String>,
}

impl Candidate {
    pub(super) fn parse(body: &Json<'_>, max_bytes: usize) -> Result<Self, Error> {
        let bounded = |field, max: usize| match body.get::<Option<&str>>(field)? {
            Some(text) if text.len() > max => Err(BadField::new(field, format!("at most {max} bytes"))),
            text => Ok(text.map(str::to_owned)),
        };
        let read = || {
            Ok(Self {
                candidate: body.get::<&str>("candidate")?.to_owned(),
                sdp_mid: bounded("sdpMid", MAX_MID_BYTES)?,
                sdp_m_line_index: body.get("sdpMLineIndex")?,
                username_fragment: bounded("usernameFragment", MAX_FRAGMENT_BYTES)?,
            })
        };
        Some(read().map_err(Error::BadCandidate)?)
            .filter(|read| read.candidate.len() <= max_bytes)
            .ok_or(Error::CandidateTooLarge)
    }

    /// What a repeat of it has too.
    pub(super) fn identity(&self) -> (&str, Option<&str>, Option<u16>) {
        (&self.candidate, self.sdp_mid.as_deref(), self.sdp_m_line_index)
    }

    pub(super) fn size(&self) -> usize {
        let optional = [&self.sdp_mid, &self.username_fragment].into_iter().flatten().map(String::len);
        size_of::<Self>() + self.candidate.len() + optional.sum::<usize>()
    }
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Created {
    pub(super) code: RoomCode,
    pub(super) owner_token: Token,
    pub(super) join_code: JoinCode,
    pub(super) expires_at: Timestamp,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct PublicRoom {
    pub(super) status: Status,
    pub(super) expires_at: Timestamp,
    pub(super) host_user_name: String,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Joined {
    pub(super) guest_token: Token,
    pub(super) expires_at: Timestamp,
}

/// A reply, with `iceServers` if the server has any to offer.
#[derive(Serialize)]
pub(super) struct WithIce<T> {
    #[serde(flatten)]
    pub(super) reply: T,
    #[serde(flatten)]
    pub(super) ice: Option<IceServers>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Snapshot<'a> {
    pub(super) status: Status,
    pub(super) offer: Option<Verbatim<'a>>,
    pub(super) answer: Option<Verbatim<'a>>,
    pub(super) updated_at: Timestamp,
    pub(super) expires_at: Timestamp,
    pub(super) version: u64,
}

#[derive(Serialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Candidates {
    pub(super) items: Vec<Arc<Candidate>>,
    #[rkyv(with = Literal)]
    pub(super) mode: &'static str,
    pub(super) last_seq: usize,
    /// No more can come.
    #[serde(skip)]
    pub(super) closed: bool,
}

/// A snapshot's `ETag`, which is its version in quotes.
pub(super) fn etag(version: u64, buffer: &mut [u8; 22]) -> &[u8] {
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(version).as_bytes();
    buffer.fill(b'"');
    buffer[1..=digits.len()].copy_from_slice(digits);
    &buffer[..digits.len() + 2]
}

/// The versions that a client's `If-None-Match` names.
pub(super) enum KnownVersions {
    Any,
    One(Option<u64>),
    Several(Vec<u64>),
}

impl KnownVersions {
    pub(super) fn parse(header: Option<&str>) -> Self {
        let Some(tags) = header.map(|tags| tags.split(',').map(str::trim)) else { return Self::One(None) };
        let version = |tag: &str| {
            let tag = tag.trim_start_matches("W/");
            tag.trim_matches('"').parse().ok().filter(|version| etag(*version, &mut [0; _]) == tag.as_bytes())
        };
        match tags.clone().count() {
            _ if tags.clone().any(|tag| tag == "*") => Self::Any,
            1 => Self::One(tags.filter_map(version).next()),
            _ => Self::Several(tags.filter_map(version).collect()),
        }
    }

    pub(super) fn includes(&self, version: u64) -> bool {
        match self {
            Self::Any => true,
            Self::One(known) => *known == Some(version),
            Self::Several(known) => known.contains(&version),
        }
    }
}
