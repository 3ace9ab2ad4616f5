//! A request's signature: where it and its time travel, and whether it is good.

use hyper::StatusCode;

use super::Api;
use crate::api::Request;
use crate::api::json::{BadField, Object};
use crate::mailbox::error::Error;
use crate::mailbox::state::ActiveKeys;
use crate::mailbox::wire::{DeviceSignature, Did};
use crate::time::Timestamp;

const NO_TIME: &str = "The request needs the time that it signed, in X-Request-Timestamp or its body";
const STALE: &str = "The timestamp must be Unix milliseconds, close to now";
const NO_SIGNATURE: &str = "The request needs its signature in base64, as Authorization: Bearer";
const WRONG: &str = "The signature is not by an active device that may make this request";

/// A signature and its time, which is fresh.
pub(super) struct Signed {
    signature: DeviceSignature,
    /// The time as it was sent, which is how it is signed.
    pub(super) ts: String,
    pub(super) at: Timestamp,
    /// What this route answers a bad signature with.
    status: StatusCode,
}

impl Signed {
    /// Whichever of `devices` signed `prefix` and then the time.
    pub(super) fn by_one_of<T>(
        &self,
        devices: impl IntoIterator<Item = (T, [u8; 32])>,
        prefix: &str,
    ) -> Result<T, Error> {
        let signed = format!("{prefix}{}", self.ts);
        let signer = devices.into_iter().find(|(_, key)| self.signature.is_by(key, &signed));
        signer.map(|(device, _)| device).ok_or(Error::BadSignature(self.status, WRONG))
    }
}

/// What a body says of its own signature. It owns its text, so that a worker can read it.
pub(super) struct BodySignature {
    signature: String,
    ts: Option<String>,
}

impl BodySignature {
    pub(super) fn read(body: Object<'_>, time_field: &'static str) -> Result<Self, BadField> {
        let ts = body.get::<Option<u64>>(time_field).map(|ts| ts.map(|ts| ts.to_string()));
        let ts =
            ts.or_else(|error| body.get::<&str>(time_field).map(|ts| Some(ts.into())).map_err(|_| error))?;
        Ok(Self { signature: body.get::<&str>("signature")?.chars().take(128).collect(), ts })
    }

    pub(super) fn signature(&self) -> Result<DeviceSignature, BadField> {
        DeviceSignature::parse(&self.signature)
            .ok_or_else(|| BadField::new("signature", "64 bytes in base64"))
    }

    pub(super) fn time<'a>(&'a self, request: &'a Request) -> Option<&'a str> {
        self.ts.as_deref().or(request.header("x-request-timestamp"))
    }
}

impl Api {
    pub(super) fn signed(
        &self,
        signature: DeviceSignature,
        ts: &str,
        status: StatusCode,
    ) -> Result<Signed, Error> {
        let (now, allowed) = (Timestamp::now(), self.settings().freshness_secs.duration());
        let at = ts.parse().ok().map(Timestamp).filter(|at| now.since(*at).max(at.since(now)) <= allowed);
        Ok(Signed { signature, ts: ts.into(), at: at.ok_or(Error::BadSignature(status, STALE))?, status })
    }

    /// A body's signature. In the open mode, a signature with no time cannot be checked, and is `None`.
    pub(super) fn signed_body(
        &self,
        claimed: &BodySignature,
        request: &Request,
        status: StatusCode,
    ) -> Result<Option<Signed>, Error> {
        match claimed.time(request) {
            Some(ts) => self.signed(claimed.signature()?, ts, status).map(Some),
            None if self.is_open() => Ok(None),
            None => {
                Err(claimed.signature().map_or_else(Error::from, |_| Error::BadSignature(status, NO_TIME)))
            }
        }
    }

    /// The signature of a request that has no body.
    pub(super) fn signed_headers(&self, request: &Request) -> Result<Signed, Error> {
        let missing = |message| Error::BadSignature(StatusCode::UNAUTHORIZED, message);
        let signature = request.bearer().and_then(DeviceSignature::parse).ok_or(missing(NO_SIGNATURE))?;
        self.signed(
            signature,
            request.header("x-request-timestamp").ok_or(missing(NO_TIME))?,
            StatusCode::UNAUTHORIZED,
        )
    }

    /// `X-Requester-DID`, if one of its active devices signed `prefix` and then the time.
    pub(super) async fn requester(&self, request: &Request, prefix: &str) -> Result<String, Error> {
        let signed = self.signed_headers(request)?;
        let did = request.header("x-requester-did").and_then(|did| did.parse().ok());
        let Did(did) =
            did.ok_or(Error::BadSignature(StatusCode::UNAUTHORIZED, "The request needs X-Requester-DID"))?;
        signed.by_one_of(self.at(&did, ActiveKeys(did.clone())).await?, prefix).map(|_| did)
    }
}
