//! Registering, listing and revoking devices, their push tokens, and the Circle.

use hyper::StatusCode;
use serde::Serialize;

use super::signatures::BodySignature;
use super::{Api, Reply, success};
use crate::api::json::{BadField, Label, Object};
use crate::api::{Json, Refusal, Request, reply};
use crate::mailbox::error::{DEVICE_EXISTS, Error, IN_DOUBT, NO_DEVICE};
use crate::mailbox::records::{Device, Registration};
use crate::mailbox::state::{
    ActiveKeys, Enrol, Identify, ListDevices, Reserve, Revoke, SetFriend, SetPushToken, Unreserve,
};
use crate::mailbox::wire::{DeviceSignature, DeviceView, Did, Id, PublicKey, PushToken};
use crate::time::{Monotonic, Timestamp};

/// A device, and when something happened to it.
#[derive(Serialize)]
struct Changed {
    device_id: String,
    #[serde(flatten)]
    when: When,
}

#[derive(Serialize)]
enum When {
    #[serde(rename = "registered_at")]
    Registered(Timestamp),
    #[serde(rename = "revoked_at")]
    Revoked(Timestamp),
    #[serde(rename = "updated_at")]
    Updated(Timestamp),
}

impl PushToken {
    fn unless_empty(self) -> Option<String> {
        Some(self.0).filter(|token| !token.is_empty())
    }
}

impl Api {
    pub(super) async fn register(&self, mut request: Request) -> Reply {
        self.shared.registrations.charge(request.client(), Monotonic::now())?;
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let (Id(device_id), Did(did)) = (body.get("device_id")?, body.get("owner_did")?);
        let (x25519, ed25519): (PublicKey, PublicKey) =
            (body.get("pubkey_x25519")?, body.get("pubkey_ed25519")?);
        let (name, push_token) = (
            body.get::<Label<128>>("device_name")?.0.into(),
            body.get::<Option<PushToken>>("firebase_token")?,
        );
        let sponsor = body.get::<Option<Object<'_>>>("authorized_by")?;
        let sponsor: Option<(Id, DeviceSignature)> =
            sponsor.map(|by| Ok::<_, BadField>((by.get("device_id")?, by.get("signature")?))).transpose()?;

        let claimed = BodySignature::read(body.root(), "current_time_ms")?;
        let signature = claimed.signature()?;
        let ts = claimed
            .time(&request)
            .map(|ts| self.signed(signature, ts, StatusCode::BAD_REQUEST))
            .transpose()?
            .map(|signed| signed.ts);
        let keys = [&x25519.text[..], &ed25519.text];
        if !signature.is_by(
            &ed25519.bytes,
            &[&device_id, &did, keys[0], keys[1], ts.as_deref().unwrap_or("")].concat(),
        ) {
            return Err(Error::BadSignature(
                StatusCode::BAD_REQUEST,
                "The signature is not by pubkey_ed25519, over device_id, owner_did, both keys and any timestamp",
            ));
        }
        let sponsor = match sponsor.zip(ts) {
            Some(((Id(sponsor), signature), ts)) => {
                let signed = ["buds-add-device", &did, &device_id, keys[0], keys[1], &ts].join(":");
                let active = self.at(&did, ActiveKeys(did.clone())).await?;
                active
                    .into_iter()
                    .find(|(id, key)| *id == sponsor && signature.is_by(key, &signed))
                    .map(|(id, _)| id)
            }
            None => None,
        };

        let [push_token_signed_at, registered_at, last_seen_at] = [Timestamp(0); 3];
        let (pubkey_x25519, pubkey_ed25519, key, push_token) =
            (x25519.text, ed25519.text, ed25519.bytes, push_token.and_then(PushToken::unless_empty));
        let device = Device {
            name,
            pubkey_x25519,
            pubkey_ed25519,
            key,
            push_token,
            push_token_signed_at,
            registered_at,
            last_seen_at,
            revoked_at: None,
        };
        let registered_at = self.enrol(Enrol { did, device_id: device_id.clone(), device, sponsor }).await?;
        success(Changed { device_id, when: When::Registered(registered_at) })
    }

    async fn enrol(&self, enrol: Enrol) -> Result<Timestamp, Error> {
        let id = enrol.device_id.clone();
        let claim = Registration { device_id: id.clone(), did: enrol.did.clone(), key: enrol.device.key };
        let is_first = self.at(&id, Reserve(claim)).await?;
        let enrolled = self.at(&enrol.did.clone(), enrol).await;
        // This attempt or an earlier one may have enrolled the device, and then its id must stay held.
        if is_first && enrolled.as_ref().is_err_and(|error| ![IN_DOUBT, DEVICE_EXISTS].contains(error)) {
            // If this fails the reservation runs out, and meanwhile does not block the caller who made it.
            let _ = self.at(&id, Unreserve(id.clone())).await;
        }
        enrolled
    }

    pub(super) async fn list(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Devices {
            devices: Vec<DeviceView>,
        }
        self.admit(&request)?;
        let Did(did) = request.query("did")?.ok_or(Refusal::Query("did"))?;
        let requester = self.requester(&request, &format!("GET:/v1/devices:did={did}:timestamp=")).await?;
        Ok(reply::ok(&Devices { devices: self.at(&did, ListDevices { did: did.clone(), requester }).await? }))
    }

    pub(super) async fn revoke(&self, mut request: Request) -> Reply {
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let (Did(owner), claimed) =
            (body.get("owner_did")?, BodySignature::read(body.root(), "current_time_ms")?);
        let Registration { device_id, did, .. } = self.named_device(&request).await?;
        let signed = self.signed_body(&claimed, &request, StatusCode::FORBIDDEN)?;
        if owner != did {
            return Err(Error::Forbidden("The device is not this DID's"));
        }
        let active = self.at(&did, ActiveKeys(did.clone())).await?;
        let signer =
            signed.map(|signed| signed.by_one_of(active, &format!("{device_id}{did}"))).transpose()?;
        let revoked_at =
            self.at(&did, Revoke { did: did.clone(), device_id: device_id.clone(), signer }).await?;
        success(Changed { device_id, when: When::Revoked(revoked_at) })
    }

    pub(super) async fn set_push_token(&self, mut request: Request) -> Reply {
        let mut body = self.body(&mut request).await?;
        let body = Json::parse(&mut body)?;
        let (token, claimed): (PushToken, _) =
            (body.get("firebase_token")?, BodySignature::read(body.root(), "current_time_ms")?);
        let Registration { device_id, did, key } = self.named_device(&request).await?;
        let signed = self.signed_body(&claimed, &request, StatusCode::UNAUTHORIZED)?;
        let prefix = format!("PUT:/v1/devices/{device_id}/push-token:token={}:timestamp=", token.0);
        let signed_at = signed.map(|signed| signed.by_one_of([(signed.at, key)], &prefix)).transpose()?;
        let change = SetPushToken {
            did: did.clone(),
            device_id: device_id.clone(),
            token: token.unless_empty(),
            signed_at,
        };
        success(Changed { device_id, when: When::Updated(self.at(&did, change).await?) })
    }

    pub(super) async fn set_friend(&self, request: Request, is_friend: bool) -> Reply {
        #[derive(Serialize)]
        struct Granted {
            did: String,
            granted: bool,
        }
        self.admit(&request)?;
        let Did(friend) = request.parameter().parse().map_err(|()| BadField::new("did", "a DID"))?;
        let did =
            self.requester(&request, &format!("{}:/v1/circle/{friend}:timestamp=", request.line().0)).await?;
        self.at(&did, SetFriend { did: did.clone(), friend: friend.clone(), is_friend }).await?;
        success(Granted { did: friend, granted: is_friend })
    }

    async fn named_device(&self, request: &Request) -> Result<Registration, Error> {
        let Id(id) = request.parameter().parse().map_err(|()| NO_DEVICE)?;
        self.at(&id, Identify(id.clone())).await?.ok_or(NO_DEVICE)
    }
}
