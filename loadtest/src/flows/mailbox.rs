//! The mailbox's flows, in its signed mode.

use std::cell::Cell;

use anyhow::Result;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64_simd::STANDARD;
use futures_util::future::LocalBoxFuture;
use tokio::io::AsyncWriteExt;

use super::{key, scattered};
use crate::http::{Connection, bearer, request};
use crate::measure::{Flow, prepare};
use crate::target::Target;

/// A DID's only device.
pub struct Device {
    key: Ed25519KeyPair,
    id: String,
    did: String,
    sent: Cell<usize>,
}

fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

impl Device {
    fn sign(&self, text: &str) -> String {
        STANDARD.encode_to_string(self.key.sign(text.as_bytes()))
    }

    /// Sends `payload`, which is base64, and gives the message's id.
    pub async fn send(&self, connection: &mut Connection, to: &Self, payload: &str) -> Result<String> {
        let (Self { id, did, .. }, ts) = (self, now());
        let message = format!("{id}-{}", self.sent.replace(self.sent.get() + 1));
        let signature = self.sign(&format!("{message}bafyreiabc{did}{ts}"));
        let start = format!(
            r#"{{"message_id":"{message}","receipt_cid":"bafyreiabc","sender_did":"{did}","sender_device_id":"{id}","recipient_dids":["{}"],"wrapped_keys":{{"{}":"a2V5"}},"relay_sent_at_ms":{ts},"signature":"{signature}","encrypted_payload":""#,
            to.did, to.id
        );
        let head = format!(
            "POST /v1/messages HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{start}",
            start.len() + payload.len() + 2
        );
        // A large payload is not copied, so that the generator stays free to measure.
        let rest = if payload.len() > 65_536 {
            connection.socket().write_all(head.as_bytes()).await?;
            for piece in payload.as_bytes().chunks(65_536) {
                connection.socket().write_all(piece).await?;
                tokio::task::yield_now().await;
            }
            "\"}".into()
        } else {
            format!("{head}{payload}\"}}")
        };
        connection.call(rest.as_bytes(), 200).await?.check(&format!(r#""delivered_to":["{}"]"#, to.id))?;
        Ok(message)
    }

    pub async fn acknowledge(&self, connection: &mut Connection, id: &str) -> Result<()> {
        let request = self.about_mail("DELETE", &format!("/v1/messages/{id}"));
        connection.call(&request, 200).await?.check(r#""deleted":true"#).map(drop)
    }

    fn about_mail(&self, method: &str, path: &str) -> Vec<u8> {
        let ts = now();
        let signature = self.sign(&format!("{method}:{path}:device_id={}:timestamp={ts}", self.id));
        request(
            method,
            &format!("{path}?device_id={}", self.id),
            &format!("{}X-Request-Timestamp: {ts}\r\n", bearer(&signature)),
            "",
        )
    }
}

/// Devices that send each other 1 KiB, fetch it and acknowledge it.
pub struct Deliveries(pub Vec<Device>);

pub async fn deliveries(target: &Target, devices: usize) -> Result<Deliveries> {
    let register = async |connection: &mut Connection, number| {
        let device = Device {
            key: key("device", number)?,
            id: format!("d{number}"),
            did: format!("did:buds:p{number}"),
            sent: Cell::new(0),
        };
        let (Device { id, did, .. }, public) = (&device, STANDARD.encode_to_string(device.key.public_key()));
        let signature = device.sign(&format!("{id}{did}{public}{public}"));
        let body = format!(
            r#"{{"device_id":"{id}","owner_did":"{did}","device_name":"Phone","pubkey_x25519":"{public}","pubkey_ed25519":"{public}","signature":"{signature}"}}"#
        );
        connection.call(&request("POST", "/v1/devices", "", &body), 200).await?;
        Ok(device)
    };
    prepare(target, devices, register).await.map(Deliveries)
}

impl Flow for Deliveries {
    fn step<'a>(&'a self, connection: &'a mut Connection, turn: usize) -> LocalBoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (from, to, payload) = (
                scattered(&self.0, turn),
                scattered(&self.0, turn + 1),
                STANDARD.encode_to_string([7; 1024]),
            );
            let id = from.send(connection, to, &payload).await?;
            connection.call(&to.about_mail("GET", "/v1/messages"), 200).await?.check(&payload)?;
            to.acknowledge(connection, &id).await
        })
    }
}
