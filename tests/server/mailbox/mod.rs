//! The mailbox's routes.

mod access;
mod mail;
mod push;

use base64_simd::STANDARD;
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};

use crate::harness::{Call, Client, Reply, now_ms};

pub(crate) struct Device {
    pub(crate) id: String,
    pub(crate) did: String,
    pub(crate) key: SigningKey,
}

impl Device {
    /// Devices of one person share a key.
    pub(crate) fn named(person: &str, id: &str) -> Self {
        Self {
            id: id.into(),
            did: format!("did:buds:{person}"),
            key: SigningKey::from_bytes(blake3::hash(person.as_bytes()).as_bytes()),
        }
    }

    fn sign(&self, text: &str) -> String {
        STANDARD.encode_to_string(self.key.sign(text.as_bytes()).to_bytes())
    }

    /// With no time, as in the specification.
    pub(crate) fn registration(&self) -> Value {
        let (x25519, ed25519) =
            (STANDARD.encode_to_string([9; 32]), STANDARD.encode_to_string(self.key.verifying_key()));
        let signature = self.sign(&format!("{}{}{x25519}{ed25519}", self.id, self.did));
        json!({"device_id": self.id, "owner_did": self.did, "device_name": "Phone", "pubkey_x25519": x25519, "pubkey_ed25519": ed25519, "firebase_token": self.id, "signature": signature})
    }

    pub(crate) fn register(server: &Client, person: &str, id: &str) -> Self {
        let device = Self::named(person, id);
        server.post("/v1/devices").json(device.registration()).has(200, "/device_id", id);
        device
    }

    /// Signs `prefix` and the time, in the headers.
    fn signed(&self, call: Call, prefix: &str, ts: u64) -> Call {
        call.bearer(&self.sign(&format!("{prefix}:timestamp={ts}")))
            .header("X-Request-Timestamp", &ts.to_string())
            .header("X-Requester-DID", &self.did)
    }

    pub(crate) fn list(&self, server: &Client, did: &str) -> Reply {
        self.signed(
            server.get(&format!("/v1/devices?did={}", did.replace(':', "%3A"))),
            &format!("GET:/v1/devices:did={did}"),
            now_ms(),
        )
        .send()
    }

    pub(crate) fn fetch(&self, server: &Client, query: &str) -> Reply {
        self.signed(
            server.get(&format!("/v1/messages?device_id={}{query}", self.id)),
            &format!("GET:/v1/messages:device_id={}", self.id),
            now_ms(),
        )
        .send()
    }

    pub(crate) fn acknowledge(&self, server: &Client, message_id: &str) -> Reply {
        let call = server.delete(&format!("/v1/messages/{message_id}?device_id={}", self.id));
        self.signed(call, &format!("DELETE:/v1/messages/{message_id}:device_id={}", self.id), now_ms()).send()
    }

    fn revoke(&self, server: &Client, target: &Self) -> Reply {
        let ts = now_ms();
        let signature = self.sign(&format!("{}{}{ts}", target.id, target.did));
        server
            .delete(&format!("/v1/devices/{}", target.id))
            .json(json!({"owner_did": target.did, "current_time_ms": ts, "signature": signature}))
    }

    fn set_token(&self, server: &Client, token: &str, ts: u64) -> Reply {
        let path = format!("/v1/devices/{}/push-token", self.id);
        let body = json!({"firebase_token": token, "signature": self.sign(&format!("PUT:{path}:token={token}:timestamp={ts}"))});
        server.call("PUT", &path).header("X-Request-Timestamp", &ts.to_string()).json(body)
    }

    pub(crate) fn message(&self, id: &str, to: &[&Self], payload: &[u8]) -> Value {
        let (ts, wrapped_keys) =
            (now_ms(), to.iter().map(|device| (&device.id, format!("key-{}", device.id))).collect::<Value>());
        json!({
            "message_id": id, "receipt_cid": "bafyreiabc", "encrypted_payload": STANDARD.encode_to_string(payload), "wrapped_keys": wrapped_keys,
            "sender_did": self.did, "sender_device_id": self.id, "recipient_dids": to.iter().map(|device| &device.did[..]).collect::<Value>(),
            "relay_sent_at_ms": ts, "signature": self.sign(&format!("{id}bafyreiabc{}{ts}", self.did)),
        })
    }

    pub(crate) fn send(&self, server: &Client, id: &str, to: &[&Self], payload: &[u8]) -> Reply {
        server.post("/v1/messages").json(self.message(id, to, payload))
    }
}
