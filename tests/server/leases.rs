//! The routes of leases.

use std::time::SystemTime;

use base64_simd::{STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use switchboard::lease::{self, Role};

use crate::harness::wavry::Identity;
use crate::harness::{ADMIN_TOKEN, Call, Client, Server, eventually, in_parallel, now_ms, text};

pub(crate) fn ban(server: &Client, kind: &str, target: &Identity) -> String {
    let ban = json!({"target_type": kind, "target_id": target.id, "reason": "abuse"});
    text(&server.post("/v1/admin/bans").bearer(ADMIN_TOKEN).json(ban).expect(201)["data"]["ban_id"])
}

fn claims(server: &Client, lease: &Value, relay: &Identity) -> lease::Claims {
    let key = text(&server.get("/.well-known/wavry-id").send().expect(200)["paserk"]).parse().unwrap();
    lease::verify(&text(lease), &key, &relay.id, SystemTime::now()).unwrap()
}

fn payload(lease: &Value) -> Value {
    let body = URL_SAFE_NO_PAD.decode_to_vec(&text(lease)["v4.public.".len()..]).unwrap();
    serde_json::from_slice(&body[..body.len() - 64]).unwrap()
}

#[test]
fn a_signature_may_be_spelled_five_ways_and_a_bad_one_uses_up_nothing() {
    let server = Server::start(&[]);
    let user = Identity::user(&server);
    for spelling in [None, Some(STANDARD), Some(STANDARD_NO_PAD), Some(URL_SAFE), Some(URL_SAFE_NO_PAD)] {
        let challenge = server.post("/v1/auth/login").json(json!({"wavry_id": user.id})).expect(200)["data"]
            ["challenge"]
            .take();
        let verify = |signer: &Identity| {
            let signature = spelling.as_ref().map_or(hex::encode(signer.sign(&challenge)), |base64| {
                base64.encode_to_string(signer.sign(&challenge))
            });
            server.post("/v1/auth/login/verify").json(json!({"wavry_id": user.id, "signature": signature}))
        };
        verify(&Identity::new()).is_error(401, "invalid_signature");
        assert!(text(&verify(&user).expect(200)["data"]["session_token"]).starts_with("v4.local."));
        verify(&user).is_error(400, "challenge_expired");
    }
    Identity::new().log_in(&server).is_error(404, "not_found");
    assert!(user.try_register(&server).is_some());
    for id in ["A".repeat(43), "short".into()] {
        server.post("/v1/auth/register").json(json!({"wavry_id": id, "display_name": "a"})).has(
            400,
            "/error/details/field",
            "wavry_id",
        );
    }
}

#[test]
fn a_token_is_refreshed_once_and_then_refused_on_every_core() {
    let server = Server::start(&[]);
    let user = Identity::user(&server);
    let refreshed: Vec<_> = in_parallel(8, |_| user.post(&server, "/v1/auth/refresh", json!({})))
        .into_iter()
        .filter(|reply| reply.status == 200)
        .collect();
    assert_eq!(refreshed.len(), 1);
    assert!((0..12).all(|_| user.get(&server, "/v1/sessions").json["error"]["code"] == "token_revoked"));
    let user = Identity { token: text(&refreshed[0].json["data"]["session_token"]), ..user };
    server.post("/v1/auth/logout").bearer(&user.token).send().expect(200);
    user.get(&server, "/v1/sessions").is_error(401, "token_revoked");
    server.get("/v1/sessions").send().is_error(401, "unauthorized");
    server.get("/v1/sessions").bearer("v4.local.AAAA").send().is_error(401, "invalid_token");
}

#[test]
fn an_expired_token_cannot_be_refreshed() {
    let server = Server::start(&["leases.token_ttl_secs=1"]);
    let user = Identity::user(&server);
    eventually(|| user.get(&server, "/v1/sessions").status == 401);
    user.post(&server, "/v1/auth/refresh", json!({})).is_error(401, "token_expired");
}

#[test]
fn a_lease_pair_has_every_claim_and_reaches_the_server() {
    let server = Server::start(&[]);
    let (client, host) = (Identity::user(&server), Identity::user(&server));
    assert_eq!(
        client.try_lease(&server, &host).unwrap().is_error(503, "no_relays_available").header("retry-after"),
        "5"
    );
    let relay = Identity::relay(&server);
    let mut waiting = server.raw(format!(
        "GET /v1/leases/pending?wait=25 HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}\r\n\r\n",
        host.token
    ));
    let reply = client.try_lease(&server, &host).unwrap();
    let pair = &reply.json["data"];
    let (own, other) =
        (claims(&server, &pair["client_lease"], &relay), claims(&server, &pair["server_lease"], &relay));
    assert_eq!(
        (own.role, other.role, &own.peers),
        (Role::Client, Role::Server, &[client.id.clone(), host.id.clone()])
    );
    assert_eq!(
        json!([own.jti, own.sub, own.relay_id, own.exp]),
        json!([pair["lease_id"], pair["session_id"], pair["relay_id"], pair["expires_at"]])
    );
    assert_eq!(
        (&own.relay_endpoint[..], &own.allowed_ports[..], own.exp - own.nbf),
        ("203.0.113.42:4000", &[4000, 4001][..], 330)
    );
    assert_eq!((own.rate_limit.soft_mbps, own.rate_limit.hard_mbps, own.seq_window), (50, 100, 1024));
    assert!(
        own.jti != other.jti && own.nonce != other.nonce && payload(&pair["client_lease"])["exp"].is_string()
    );
    assert_eq!(reply.header("lease-expires"), own.exp.to_string());

    let offer = json!({"lease": pair["server_lease"], "lease_id": other.jti, "session_id": own.sub, "client_id": client.id, "expires_at": own.exp});
    assert_eq!(waiting.reply().json["data"]["leases"], json!([offer]));
    let renewed = host.post(&server, "/v1/leases/renew", json!({"lease_id": other.jti})).expect(200);
    assert_eq!(
        client.get(&server, "/v1/leases/pending").json["data"]["leases"][0]["lease"],
        renewed["data"]["client_lease"]
    );
    let feedback = json!({"session_id": own.sub, "relay_id": relay.id, "quality_score": 90});
    assert_eq!(client.post(&server, "/v1/feedback", feedback).expect(200)["data"]["counted"], true);

    client
        .post(&server, "/v1/leases/request", json!({"client_id": host.id, "server_id": client.id}))
        .is_error(403, "forbidden");
    client.try_lease(&server, &Identity::new()).unwrap().is_error(404, "not_found");
}

#[test]
fn settings_give_integer_times_and_withhold_the_servers_lease() {
    let server = Server::start(&["leases.time_claims=unix", "leases.withhold_server_lease=true"]);
    Identity::relay(&server);
    let pair = Identity::user(&server).lease(&server, &Identity::user(&server));
    let claims = payload(&pair["client_lease"]);
    assert_eq!(
        (claims["exp"].as_u64().unwrap() - claims["nbf"].as_u64().unwrap(), pair.get("server_lease")),
        (300, None)
    );
}

#[test]
fn connect_offers_direct_and_relay_candidates_and_both_peers_see_the_session() {
    let server = Server::start(&[]);
    let (client, host, relay) = (Identity::user(&server), Identity::user(&server), Identity::relay(&server));
    let endpoints = json!([{"ip": "192.168.1.100", "port": 4000, "proto": "udp"}]);
    let advertise = |body| server.call("PUT", "/v1/servers/endpoints").bearer(&host.token).json(body);
    advertise(json!({"endpoints": vec![&endpoints[0]; 9]})).is_error(400, "invalid_request");
    advertise(json!({"endpoints": endpoints, "allowed_clients": [client.id]})).expect(200);
    let stranger = Identity::user(&server);
    stranger.post(&server, "/v1/connect", json!({"server_id": host.id})).is_error(403, "forbidden");

    let connected =
        client.post(&server, "/v1/connect", json!({"server_id": host.id, "relay": true})).expect(200)["data"]
            .take();
    assert_eq!(connected["candidates"][0], json!({"type": "direct", "priority": 1, "endpoints": endpoints}));
    assert_eq!(claims(&server, &connected["candidates"][1]["lease"], &relay).sub, connected["session_id"]);
    assert_eq!(
        host.get(&server, "/v1/sessions").json["data"]["sessions"][0]["ice_credentials"],
        connected["ice_credentials"]
    );
    assert_eq!(client.lease(&server, &host)["session_id"], connected["session_id"]);
    server
        .post(&format!("/v1/sessions/{}/end", text(&connected["session_id"])))
        .bearer(&host.token)
        .send()
        .expect(200);
    assert_eq!(client.get(&server, "/v1/sessions").json["data"]["sessions"][0]["status"], "ended");

    server.delete("/v1/servers/endpoints").bearer(&host.token).send().expect(200);
    assert_eq!(
        stranger.post(&server, "/v1/connect", json!({"server_id": host.id})).json["data"]["candidates"][0]["type"],
        "relay"
    );
    let first = host.get(&server, "/v1/sessions?limit=1").json["data"].take();
    let second =
        host.get(&server, &format!("/v1/sessions?cursor={}", text(&first["next_cursor"]))).json["data"]
            .take();
    assert_eq!(
        (&second["sessions"][0]["session_id"], &second["next_cursor"]),
        (&connected["session_id"], &Value::Null)
    );
}

#[test]
fn a_relay_heartbeats_with_its_own_token_until_it_is_removed() {
    let server = Server::start(&["net.public_url=https://master.example/wavry"]);
    let (user, relay) = (Identity::user(&server), Identity::relay(&server));
    let beat = |from: &Identity, id: &str| {
        from.post(&server, "/v1/relays/heartbeat", json!({"relay_id": id, "active_sessions": 12}))
    };
    let answer = beat(&relay, &relay.id).expect(200)["data"].take();
    assert!(
        answer["relay_token"] != relay.token
            && answer["heartbeat_url"] == "https://master.example/wavry/v1/relays/heartbeat"
    );
    for refused in [
        beat(&user, &user.id),
        beat(&relay, &user.id),
        relay.get(&server, "/v1/relays"),
        user.get(&server, "/v1/admin/stats"),
    ] {
        refused.is_error(403, "forbidden");
    }
    let listed = user.get(&server, "/v1/relays").json["data"]["relays"][0].take();
    assert_eq!(
        json!([listed["relay_id"], listed["status"], listed["active_sessions"]]),
        json!([relay.id, "healthy", 12])
    );
    server.delete(&format!("/v1/relays/{}", relay.id)).bearer(ADMIN_TOKEN).send().expect(200);
    beat(&relay, &relay.id).is_error(404, "not_found");
}

#[test]
fn private_endpoints_need_development_mode_and_an_allow_list_restricts_relays() {
    let relay = Identity::new();
    let server = Server::start(&[&format!("leases.allowed_relays={}", relay.id)]);
    relay.offer(&server, "10.0.0.1").is_error(400, "invalid_request");
    Identity::new().offer(&server, "203.0.113.1").is_error(403, "forbidden");
    relay.offer(&server, "203.0.113.1").expect(201);
    relay.offer(&Server::start(&["--dev"]), "127.0.0.1").expect(201);
}

#[test]
fn relays_that_stricter_settings_would_refuse_are_gone_after_the_restart() {
    let mut server = Server::start(&["leases.allow_private_endpoints=true"]);
    let [private, unlisted, kept] = [(); 3].map(|()| Identity::new());
    for (relay, ip) in [(&private, "10.0.0.1"), (&unlisted, "203.0.113.1"), (&kept, "203.0.113.2")] {
        relay.offer(&server, ip).expect(201);
    }
    server.settings.push("leases.allow_private_endpoints=false".into());
    server.settings.push(format!("leases.allowed_relays={},{}", private.id, kept.id));
    server.stop();
    server.run();
    let relays =
        server.get("/v1/relays?all=true").bearer(ADMIN_TOKEN).send().expect(200)["data"]["relays"].take();
    assert_eq!((relays.as_array().unwrap().len(), text(&relays[0]["relay_id"])), (1, kept.id));
}

#[test]
fn a_ban_holds_on_every_core_as_soon_as_it_is_acknowledged() {
    let admin = Identity::new();
    let server = Server::start(&[&format!("leases.admins={}", admin.id)]);
    let (admin, user, relay) =
        (admin.try_register(&server).unwrap(), Identity::user(&server), Identity::relay(&server));
    assert!((0..12).all(|_| user.get(&server, "/v1/sessions").status == 200));
    let ban_id = ban(&server, "user", &user);
    assert!((0..12).all(|_| user.get(&server, "/v1/sessions").json["error"]["code"] == "user_banned"));
    user.log_in(&server).is_error(403, "user_banned");
    ban(&server, "relay", &relay);
    relay.offer(&server, "203.0.113.1").is_error(403, "relay_banned");
    relay.post(&server, "/v1/relays/heartbeat", json!({"relay_id": relay.id})).is_error(403, "relay_banned");

    let stats = admin.get(&server, "/v1/admin/stats").expect(200)["data"].take();
    assert_eq!(json!([stats["users"], stats["relays"], stats["bans"]]), json!([2, 1, 2]));
    assert_eq!(
        [(); 2].map(|()| server
            .delete(&format!("/v1/admin/bans/{ban_id}"))
            .bearer(&admin.token)
            .send()
            .status),
        [200, 404]
    );
    user.try_lease(&server, &admin).unwrap().is_error(503, "no_relays_available");
    let past = json!({"target_type": "user", "target_id": user.id, "expires_at": now_ms() / 1000 - 1});
    admin.post(&server, "/v1/admin/bans", past).is_error(400, "invalid_request");
}

#[test]
fn challenges_and_lease_requests_are_rate_limited() {
    let server = Server::start(&["rate_limits.enabled=true"]);
    let (client, host, _) = (Identity::user(&server), Identity::user(&server), Identity::relay(&server));
    assert_eq!((0..65).filter(|_| client.try_lease(&server, &host).unwrap().status == 200).count(), 60);
    assert!(
        !client
            .try_lease(&server, &host)
            .unwrap()
            .is_error(429, "rate_limited")
            .header("retry-after")
            .is_empty()
    );
    host.lease(&server, &client);
    assert_eq!((0..35).filter(|_| host.log_in(&server).status == 200).count(), 27);
}

#[test]
fn rotation_reaches_a_running_server_and_old_tokens_and_leases_stay_good() {
    let mut server = Server::start(&[]);
    let (client, host, relay) = (Identity::user(&server), Identity::user(&server), Identity::relay(&server));
    let before = client.lease(&server, &host);
    assert!(server.tool(&["keys", "rotate"]).output().unwrap().status.success());
    let published =
        |server: &Client| server.get("/.well-known/wavry-keys.json").send().json["signing_keys"].take();
    eventually(|| published(&server)[1].is_object());
    server.crash(2);
    let (after, keys) = (client.lease(&server, &host), published(&server));
    for (pair, key, other) in [(&after, &keys[0], &keys[1]), (&before, &keys[1], &keys[0])] {
        let verify = |key: &Value| {
            server
                .tool(&[
                    "lease",
                    "verify",
                    "--key",
                    &text(&key["public_key"]),
                    "--relay-id",
                    &relay.id,
                    &text(&pair["client_lease"]),
                ])
                .output()
                .unwrap()
        };
        assert_eq!(serde_json::from_slice::<Value>(&verify(key).stdout).unwrap()["kid"], key["key_id"]);
        assert_eq!(verify(other).status.code(), Some(1));
    }
}

#[test]
fn a_relay_may_withdraw_itself_and_no_other() {
    let server = Server::start(&[]);
    let [relay, other] = [(); 2].map(|()| Identity::relay(&server));
    let remove = |token: &str| server.delete(&format!("/v1/relays/{}", relay.id)).bearer(token).send();
    remove(&other.token).is_error(403, "forbidden");
    remove(&relay.token).expect(200);
    relay.post(&server, "/v1/relays/heartbeat", json!({"relay_id": relay.id})).is_error(404, "not_found");
    let [alice, bob] = [(); 2].map(|()| Identity::user(&server));
    assert_eq!(alice.lease(&server, &bob)["relay_id"], other.id);
}

#[test]
fn each_peer_is_told_the_relays_address_in_its_own_family() {
    let server = Server::start(&["net.trusted_proxies=127.0.0.1"]);
    let (_relay, [alice, bob]) = (Identity::relay(&server), [(); 2].map(|()| Identity::user(&server)));
    let named = |lease: &Value| {
        let signed = URL_SAFE_NO_PAD.decode_to_vec(&text(lease)["v4.public.".len()..]).unwrap();
        text(&serde_json::from_slice::<Value>(&signed[..signed.len() - 64]).unwrap()["relay_endpoint"])
    };
    let over_ipv6 =
        |call: Call, user: &Identity| call.bearer(&user.token).header("X-Forwarded-For", "2001:db8:1::1");
    let connected =
        over_ipv6(server.post("/v1/connect"), &alice).json(json!({"server_id": bob.id})).expect(200)["data"]
            .take();
    assert_eq!(connected["candidates"][0]["endpoint"]["ip"], "2001:db8::1");
    assert_eq!(
        named(&bob.get(&server, "/v1/leases/pending").json["data"]["leases"][0]["lease"]),
        "203.0.113.42:4000"
    );
    let renewed =
        bob.post(&server, "/v1/leases/renew", json!({"session_id": connected["session_id"]})).expect(200);
    assert_eq!(named(&renewed["data"]["server_lease"]), "203.0.113.42:4000");
    let pending = over_ipv6(server.get("/v1/leases/pending"), &alice).send().expect(200);
    assert_eq!(named(&pending["data"]["leases"][0]["lease"]), "[2001:db8::1]:4001");
}
