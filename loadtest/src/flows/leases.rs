//! The flows of leases.

use anyhow::Result;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64_simd::URL_SAFE_NO_PAD as BASE64;

use super::{Repeat, key};
use crate::http::{Body, Connection, bearer, request};
use crate::measure::prepare;
use crate::target::Target;

pub fn id(key: &Ed25519KeyPair) -> String {
    BASE64.encode_to_string(key.public_key())
}

/// Registers a user or a relay. `fields` follow the id in the first request.
async fn register<'a>(
    connection: &'a mut Connection,
    path: &str,
    key: &Ed25519KeyPair,
    fields: &str,
) -> Result<Body<'a>> {
    let id = format!(r#""{}":"{}""#, if path.contains("relays") { "relay_id" } else { "wavry_id" }, id(key));
    let challenge = connection
        .call(&request("POST", path, "", &format!("{{{id},{fields}}}")), 200)
        .await?
        .field("challenge", 43)?;
    let signature = BASE64.encode_to_string(key.sign(&BASE64.decode_to_vec(challenge)?));
    connection
        .call(
            &request(
                "POST",
                &format!("{path}/verify"),
                "",
                &format!(r#"{{{id},"signature":"{signature}"}}"#),
            ),
            201,
        )
        .await
}

/// Lease requests among `pairs` distinct pairs of users, each of which already has a session.
/// User `n` is the client of user `n + 1`.
pub async fn requests(target: &Target, pairs: usize, relays: usize) -> Result<Repeat> {
    let relay = async |connection: &mut Connection, number| {
        let offer = r#""endpoints":[{"ip":"203.0.113.42","port":4000}],"region":"eu-west-1","capacity":{"max_sessions":100000}"#;
        register(connection, "/v1/relays/register", &key("relay", number)?, offer).await.map(drop)
    };
    prepare(target, relays, relay).await?;
    let user = async |connection: &mut Connection, number| {
        let key = key("user", number)?;
        let registered =
            register(connection, "/v1/auth/register", &key, r#""display_name":"someone""#).await?;
        Ok((id(&key), registered.field("session_token", 293)?))
    };
    let users = prepare(target, pairs, user).await?;
    let first = async |connection: &mut Connection, number: usize| {
        let ((client, token), (server, _)) = (&users[number], &users[(number + 1) % pairs]);
        let lease = request(
            "POST",
            "/v1/leases/request",
            &bearer(token),
            &format!(r#"{{"client_id":"{client}","server_id":"{server}"}}"#),
        );
        connection.call(&lease, 200).await?;
        Ok(lease)
    };
    Ok(Repeat { requests: prepare(target, pairs, first).await?, expected: r#""server_lease":"v4.public."# })
}
