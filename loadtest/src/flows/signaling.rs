//! Signaling's flows.

use anyhow::Result;
use futures_util::future::LocalBoxFuture;

use super::Repeat;
use crate::http::{Connection, request};
use crate::measure::{Flow, prepare};
use crate::target::Target;

/// A room with both peers in it.
struct Room {
    path: String,
    /// The host's token header, then the guest's.
    headers: [String; 2],
}

impl Room {
    async fn open(connection: &mut Connection) -> Result<Self> {
        let created = connection.call(&request("POST", "/rooms", "", r#"{"name":"Alice1996"}"#), 201).await?;
        let (path, host) =
            (format!("/rooms/{}", created.field("code", 8)?), created.field("ownerToken", 32)?);
        let join = format!(r#"{{"joinCode":"{}","name":"Bob1997"}}"#, created.field("joinCode", 6)?);
        let guest = connection
            .call(&request("POST", &format!("{path}/join"), "", &join), 200)
            .await?
            .field("guestToken", 32)?;
        Ok(Self { path, headers: [host, guest].map(|token| format!("X-Access-Token: {token}\r\n")) })
    }
}

/// Unconditional polls of `rooms` joined rooms.
pub async fn polls(target: &Target, rooms: usize) -> Result<Repeat> {
    polls_with(target, rooms, "").await
}

/// With `Host` and the token, these make the 13 headers of Chromium's `fetch` from another origin.
pub const BROWSER_HEADERS: &str = "Connection: keep-alive\r\nsec-ch-ua-platform: \"Linux\"\r\n\
    User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36\r\n\
    Accept: */*\r\nOrigin: https://game.example\r\nSec-Fetch-Site: cross-site\r\nSec-Fetch-Mode: cors\r\nSec-Fetch-Dest: empty\r\n\
    Referer: https://game.example/\r\nAccept-Encoding: gzip, deflate, br, zstd\r\nAccept-Language: en-GB,en;q=0.9\r\n";

/// As [`polls`], with further `headers`.
pub async fn polls_with(target: &Target, rooms: usize, headers: &str) -> Result<Repeat> {
    let poll = async |connection: &mut Connection, _| {
        let room = Room::open(connection).await?;
        Ok(request("GET", &room.path, &format!("{headers}{}", room.headers[1]), ""))
    };
    Ok(Repeat { requests: prepare(target, rooms, poll).await?, expected: r#""status":"joined""# })
}

/// Whole handshakes: create, join, 2 KB of SDP and four candidates each way, each read once, and close.
pub struct Handshakes {
    descriptions: [String; 2],
}

impl Default for Handshakes {
    fn default() -> Self {
        let sdp = r"a=rtpmap:111 opus/48000/2 minptime=10;x\r\n".repeat(50);
        Self { descriptions: ["offer", "answer"].map(|kind| format!(r#"{{"type":"{kind}","sdp":"{sdp}"}}"#)) }
    }
}

impl Flow for Handshakes {
    fn step<'a>(&'a self, connection: &'a mut Connection, _: usize) -> LocalBoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Room { path, headers } = Room::open(connection).await?;
            for (side, kind) in ["offer", "answer"].into_iter().enumerate() {
                let (own, other) = (&headers[side], &headers[1 - side]);
                connection
                    .call(&request("POST", &format!("{path}/{kind}"), own, &self.descriptions[side]), 204)
                    .await?;
                connection
                    .call(&request("GET", &path, other, ""), 200)
                    .await?
                    .check(&format!(r#""type":"{kind}""#))?;
                for port in 50_000..50_004 {
                    let candidate = format!(
                        r#"{{"candidate":"candidate:842163049 1 udp 1677729535 203.0.113.{side} {port} typ srflx raddr 0.0.0.0 rport 0","sdpMid":"0","sdpMLineIndex":0}}"#
                    );
                    connection
                        .call(&request("POST", &format!("{path}/candidate"), own, &candidate), 204)
                        .await?;
                }
                connection
                    .call(&request("GET", &format!("{path}/candidates"), other, ""), 200)
                    .await?
                    .check(" 50003 ")?;
            }
            connection.call(&request("POST", &format!("{path}/close"), &headers[0], ""), 204).await.map(drop)
        })
    }
}
