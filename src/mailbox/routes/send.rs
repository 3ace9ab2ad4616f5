//! Sending a message. Everything that can refuse it is asked before anything is written.

use std::collections::BTreeMap;

use base64_simd::{STANDARD, STANDARD_NO_PAD};
use futures_util::future::try_join_all;
use hyper::StatusCode;
use serde::Serialize;

use super::signatures::BodySignature;
use super::{Api, Reply, success};
use crate::api::json::{self, BadField, Object};
use crate::api::{Json, Refusal, Request};
use crate::mailbox::Settings;
use crate::mailbox::error::{Error, IN_DOUBT, NOT_SIGNED_BY_DEVICE, UNREADABLE};
use crate::mailbox::push::Push;
use crate::mailbox::records::{FirstSend, Origin, Trailer};
use crate::mailbox::state::{
    ActiveKeys, ChargeSend, EarlierSend, FindEarlierSend, Reachable, Recipient, Send,
};
use crate::mailbox::wire::{Did, Id, Receipt};
use crate::shard::Unavailable;
use crate::time::Timestamp;

const MAX_CID_BYTES: usize = 128;
const MAX_WRAPPED_KEY_BYTES: usize = 2048;

/// A send's body.
struct Outgoing {
    id: String,
    origin: Origin,
    payload: Vec<u8>,
    wrapped_keys: BTreeMap<String, String>,
    recipient_dids: Vec<String>,
    expires_at: Option<Timestamp>,
    claimed: BodySignature,
    /// The hash of all that a repeat must match, which excludes the times and the signature.
    hash: [u8; 32],
}

impl Outgoing {
    fn parse(body: Object<'_>, settings: &Settings) -> Result<Self, Error> {
        let (Id(id), Did(sender_did), Id(sender_device_id)) =
            (body.get("message_id")?, body.get("sender_did")?, body.get("sender_device_id")?);
        let is_cid = |cid: &&str| {
            cid.starts_with("bafyre")
                && cid.len() <= MAX_CID_BYTES
                && cid.bytes().all(|byte| byte.is_ascii_graphic())
        };
        let receipt_cid = Some(body.get("receipt_cid")?)
            .filter(is_cid)
            .ok_or_else(|| BadField::new("receipt_cid", "a CID that starts with bafyre"))?;
        let origin = Origin { receipt_cid: receipt_cid.into(), sender_did, sender_device_id };

        let how_many = |field, count| match count {
            count if (1..=settings.max_recipients).contains(&count) => Ok(()),
            _ => Err(BadField::new(field, format!("1 to {} in number", settings.max_recipients))),
        };
        let wrapped = body.get::<Object<'_>>("wrapped_keys")?;
        how_many("wrapped_keys", wrapped.entries().count())?;
        let wrapped_keys = wrapped.entries().map(|(device, key)| {
            let key = key.read::<&str>().filter(|key| (1..=MAX_WRAPPED_KEY_BYTES).contains(&key.len()))?;
            Some((device.parse::<Id>().ok()?.0, key.into()))
        });
        let wrapped_keys: BTreeMap<_, _> = wrapped_keys.collect::<Option<_>>().ok_or_else(|| {
            BadField::new("wrapped_keys", "device ids, each with a string of 1 to 2048 bytes")
        })?;
        let mut recipient_dids: Vec<_> =
            body.get::<Vec<Did>>("recipient_dids")?.into_iter().map(|did| did.0).collect();
        recipient_dids.sort_unstable();
        recipient_dids.dedup();
        how_many("recipient_dids", recipient_dids.len())?;

        let text = body.get::<&str>("encrypted_payload")?;
        if text.trim_end_matches('=').len() * 3 / 4 > settings.max_payload_bytes {
            return Err(Refusal::BodyTooLarge.into());
        }
        let payload = if text.ends_with('=') {
            STANDARD.decode_to_vec(text)
        } else {
            STANDARD_NO_PAD.decode_to_vec(text)
        };
        let payload = payload
            .ok()
            .filter(|bytes| !bytes.is_empty())
            .ok_or_else(|| BadField::new("encrypted_payload", "standard base64 that is not empty"))?;
        let hash = blake3::Hasher::new()
            .update(&json::render(&(&origin, &wrapped_keys, &recipient_dids)))
            .update(&payload)
            .finalize()
            .into();
        let (expires_at, claimed) = (
            body.get::<Option<u64>>("expires_at")?.map(Timestamp),
            BodySignature::read(body, "relay_sent_at_ms")?,
        );
        Ok(Self { id, origin, payload, wrapped_keys, recipient_dids, expires_at, claimed, hash })
    }
}

impl Api {
    pub(super) async fn send(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Sent {
            message_id: String,
            #[serde(flatten)]
            receipt: Receipt,
        }
        self.admit(&request)?;
        // Base64 adds a third, and an encoder that escapes `/` and `+` up to a sixth of that.
        let settings = self.settings();
        let mut body = request.body(settings.max_payload_bytes.saturating_mul(5) / 3 + 128 * 1024).await?;
        let outgoing = self
            .shard
            .sized(body.len(), move |_| Outgoing::parse(Json::parse(&mut body)?.root(), settings))
            .await??;
        self.check_sender(&outgoing, &request).await?;
        let message_id = outgoing.id.clone();
        let receipt = match self.at(&message_id, FindEarlierSend(message_id.clone())).await? {
            Some(earlier) => self.repeat(earlier, outgoing.hash).await?,
            None => self.deliver(outgoing).await?,
        };
        success(Sent { message_id, receipt })
    }

    async fn check_sender(
        &self,
        Outgoing { id, origin, claimed, .. }: &Outgoing,
        request: &Request,
    ) -> Result<(), Error> {
        let signed = self.signed_body(claimed, request, StatusCode::UNAUTHORIZED)?;
        let active = self.at(&origin.sender_did, ActiveKeys(origin.sender_did.clone())).await?;
        let sender = active
            .into_iter()
            .find(|(device_id, _)| *device_id == origin.sender_device_id)
            .ok_or(NOT_SIGNED_BY_DEVICE)?;
        signed.map_or(Ok(()), |signed| {
            signed.by_one_of([sender], &[id, &origin.receipt_cid[..], &origin.sender_did].concat()).map(drop)
        })
    }

    /// The reply to a message whose id has been used: the first reply again, if it is the same message.
    async fn repeat(&self, earlier: EarlierSend, hash: [u8; 32]) -> Result<Receipt, Error> {
        let first: FirstSend = match earlier {
            EarlierSend::InMemory(first) => first,
            EarlierSend::OnDisk(bulk) => {
                // If it has just been forgotten, the next try is a new message.
                let stored = self.shard.read(bulk).await?.ok_or(Unavailable::Overloaded)?;
                storage::decode(&stored).map_err(|_| UNREADABLE)?
            }
        };
        (first.hash == hash)
            .then_some(first.receipt)
            .ok_or(Error::Conflict("This message_id has been used for another message"))
    }

    async fn deliver(&self, outgoing: Outgoing) -> Result<Receipt, Error> {
        let Outgoing { id, origin, payload, wrapped_keys, recipient_dids, expires_at, hash, .. } = outgoing;
        if expires_at.is_some_and(|expires_at| expires_at <= Timestamp::now()) {
            return Err(BadField::new("expires_at", "in the future, in Unix milliseconds").into());
        }
        let (payload_bytes, longest_key) =
            (payload.len(), wrapped_keys.values().map(String::len).max().unwrap_or(0));
        let (size, device_ids) =
            ((payload_bytes + longest_key) as u64, Vec::from_iter(wrapped_keys.keys().cloned()));
        let reach =
            |did: &String| self.at(did, Reachable { did: did.clone(), device_ids: device_ids.clone(), size });
        // Mailboxes are checked before the sender is charged, so that a full mailbox costs the sender
        // nothing.
        let reached = try_join_all(recipient_dids.iter().map(reach)).await?;
        let kept_keys = Vec::from_iter(
            reached
                .iter()
                .flatten()
                .map(|(device_id, _)| (device_id.clone(), wrapped_keys[device_id].clone())),
        );
        let size = kept_keys.iter().map(|(_, key)| key.len()).chain([payload_bytes]).sum::<usize>() as u64;
        self.at(
            &origin.sender_did,
            ChargeSend { did: origin.sender_did.clone(), device_id: origin.sender_device_id.clone(), size },
        )
        .await?;
        let (mut recipients, mut pushes) = (Vec::new(), Vec::new());
        for (did, devices) in recipient_dids.iter().zip(reached) {
            for (device_id, token) in devices {
                let push = |token| Push {
                    did: did.clone(),
                    device_id: device_id.clone(),
                    token,
                    message_id: id.clone(),
                    sender_did: origin.sender_did.clone(),
                };
                // The push's slot in the queue is taken now, since the stored reply says whether there
                // was one.
                pushes.extend(
                    self.shared
                        .pusher
                        .as_ref()
                        .zip(token)
                        .and_then(|(pusher, token)| pusher.reserve(push(token), self.shard.all.clone())),
                );
                recipients.push(Recipient {
                    did: did.clone(),
                    wrapped_key_bytes: wrapped_keys[&device_id].len() as u32,
                    device_id,
                });
            }
        }
        recipients.sort_by(|one, other| one.device_id.cmp(&other.device_id));
        let (sender_did, trailer) = (origin.sender_did.clone(), Trailer { origin, wrapped_keys: kept_keys });
        let stored = self
            .shard
            .sized(payload_bytes, move |payloads| payloads.keep(trailer.append_to(payload).into()))
            .await??;
        let send = Send {
            id: id.clone(),
            sender_did,
            hash,
            stored,
            payload_bytes: payload_bytes as u32,
            expires_at,
            recipients,
            push_sent: !pushes.is_empty(),
        };
        let sent = self.at(&id, send).await;
        // A retry of a send that did take effect pushes nothing, and a needless push does no harm.
        let may_be_new = sent.as_ref().map_or_else(|error| *error == IN_DOUBT, Result::is_ok);
        pushes.into_iter().filter(|_| may_be_new).for_each(|push| push.queue());
        match sent? {
            Ok(receipt) => Ok(receipt),
            Err(earlier) => self.repeat(earlier, hash).await,
        }
    }
}
