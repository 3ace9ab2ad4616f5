//! The values that requests and replies are made of.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use ed25519_dalek::{Signature, VerifyingKey};
use rkyv::Archive;
use serde::{Deserialize, Serialize};

use crate::api::json::{BadField, FromJson, Object, Value, from_json_string};
use crate::encoding::{fixed_id, from_any_base64, from_hex};

const MAX_ENDPOINTS: usize = 8;
const ID_SPELLING: &str = "an Ed25519 public key as 43 characters of unpadded base64url";

fixed_id! {
    /// A user's or a relay's public key. It has one spelling, so that no other can dodge a ban.
    #[derive(Deserialize)]
    #[serde(try_from = "String")]
    struct WavryId([u8; 32]), from_base64url, base64url_in
}

impl WavryId {
    /// The key, unless it is off the curve, or so weak that anyone could sign for it.
    pub(crate) fn key(self, field: &'static str) -> Result<VerifyingKey, BadField> {
        let key = VerifyingKey::from_bytes(&self.0).ok().filter(|key| !key.is_weak());
        key.filter(|key| key.to_edwards().compress().0 == self.0)
            .ok_or_else(|| BadField::new(field, ID_SPELLING))
    }
}

impl TryFrom<String> for WavryId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map_err(|()| format!("expected {ID_SPELLING}"))
    }
}

from_json_string!(WavryId, ID_SPELLING, |text| text.parse().ok());

/// A signature of a challenge.
pub(crate) struct Proof(pub(super) Signature);

from_json_string!(Proof, "64 bytes in base64 or hex", |text| {
    from_hex(text).or_else(|| from_any_base64(text)).map(|bytes| Proof(Signature::from_bytes(&bytes)))
});

/// Which side of a session someone is on.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// The peer that connects.
    Client,
    /// The peer that is connected to.
    Server,
}

impl Role {
    pub(crate) fn other(self) -> Self {
        if self == Self::Client { Self::Server } else { Self::Client }
    }
}

/// What a ban is on.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Target {
    User,
    Relay,
}

from_json_string!(Target, "\"user\" or \"relay\"", |text| match text {
    "user" => Some(Target::User),
    "relay" => Some(Target::Relay),
    _ => None,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Archive, rkyv::Serialize, rkyv::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Transport {
    Udp,
    Tcp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Endpoint {
    pub(crate) ip: IpAddr,
    pub(crate) port: u16,
    pub(crate) proto: Transport,
}

impl Endpoint {
    pub(crate) fn list(body: Object<'_>) -> Result<Vec<Self>, BadField> {
        let endpoints: Vec<Self> = body.get("endpoints")?;
        Some(endpoints)
            .filter(|list| list.len() <= MAX_ENDPOINTS)
            .ok_or_else(|| BadField::new("endpoints", "at most 8"))
    }

    /// Whether peers across the internet could be sent there. The ranges for documentation pass.
    pub(crate) fn is_public(&self) -> bool {
        match self.ip {
            IpAddr::V4(ip) => {
                let is_special = matches!(
                    ip.octets(),
                    [0, ..] | [100, 64..128, ..] | [198, 18 | 19, ..] | [224..=255, ..]
                );
                !(is_special || ip.is_loopback() || ip.is_private() || ip.is_link_local())
            }
            IpAddr::V6(ip) => ip.segments()[0] >> 13 == 1,
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::new(self.ip, self.port).fmt(f)
    }
}

impl<'t> FromJson<'t> for Endpoint {
    fn expected() -> String {
        r#"{"ip": an IP address, "port": 1 to 65535, "proto": "udp" or "tcp"}"#.into()
    }

    fn from_json(value: Value<'t>) -> Option<Self> {
        let fields: Object<'_> = value.read()?;
        Some(Self {
            ip: fields.get::<&str>("ip").ok()?.parse::<IpAddr>().ok()?.to_canonical(),
            port: fields.get("port").ok().filter(|port| *port != 0)?,
            proto: match fields.get("proto").ok()? {
                None | Some("udp") => Transport::Udp,
                Some("tcp") => Transport::Tcp,
                Some(_) => return None,
            },
        })
    }
}
