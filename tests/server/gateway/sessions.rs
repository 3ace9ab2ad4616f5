//! Who may start a session, and how sessions and sockets end.

use base64_simd::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey, Header, encode};
use serde_json::json;
use tungstenite::Message;

use super::open_server;
use crate::cli::succeeds;
use crate::harness::chat::{Device, Socket, frame};
use crate::harness::wavry::Identity;
use crate::harness::{ADMIN_TOKEN, Server, in_parallel, now_ms};
use crate::leases::ban;

fn minted(server: &Server) -> String {
    succeeds(server.tool(&["token", "gateway", "--user", "ops"])).trim_end().to_owned()
}

#[test]
fn by_default_a_login_or_a_minted_token_is_needed_and_a_ban_ends_its_sessions() {
    let server = Server::start(&[]);
    let refused = Device::try_start(&server, "alice");
    assert!(
        refused.has(401, "/code", "unauthorized").text.contains("switchboard token gateway")
            && refused.header("cache-control") == "no-store"
    );
    assert_eq!(Device::start(&server, &minted(&server)).0["user_id"], "ops");
    server.get("/v1/sessions").bearer(&minted(&server)).send().is_error(401, "invalid_token");
    assert_eq!(Device::try_start(&server, &Identity::relay(&server).token).status, 401);

    let user = Identity::user(&server);
    let (mut socket, ready) = Socket::start(&server, &format!("Bearer {}", user.token));
    assert_eq!(ready["user_id"], user.id);
    let ban_id = ban(&server, "user", &user);
    assert_eq!(
        (socket.expect("error")["code"].take(), socket.next()),
        (json!("unauthorized"), json!({"close": 1008}))
    );
    Device::try_start(&server, &user.token).has(401, "/message", "the user is banned");
    server.delete(&format!("/v1/admin/bans/{ban_id}")).bearer(ADMIN_TOKEN).send().expect(200);
    Device(ready).get(&server, "/v1/conversations").has(401, "/code", "unauthorized");
    Device::start(&server, &user.token);
}

#[test]
fn with_an_issuer_its_jwts_are_taken_and_logins_are_not() {
    use aws_lc_rs::signature::{
        ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
    };
    let (ed, ec) = (Ed25519KeyPair::generate().unwrap(), EcdsaKeyPair::generate(&P256).unwrap());
    let (rsa_key, rsa_jwk) = crate::harness::rsa_key();
    let base64 = |bytes: &[u8]| URL_SAFE_NO_PAD.encode_to_string(bytes);
    let point = ec.public_key().as_ref();
    let keys = json!({"keys": [
        {"kty": "OKP", "crv": "Ed25519", "x": base64(ed.public_key().as_ref())},
        {"kty": "EC", "crv": "P-256", "x": base64(&point[1..33]), "y": base64(&point[33..])},
        rsa_jwk,
    ]});
    let mut server = Server::prepare(&["gateway.jwt.jwks_file=jwks.json", "gateway.jwt.issuer=us"]);
    std::fs::write(server.home.path().join("jwks.json"), keys.to_string()).unwrap();
    server.run();
    let claims = json!({"sub": "alice", "iss": "us", "exp": now_ms() / 1000 + 600});
    for (algorithm, key, status) in [
        (Algorithm::EdDSA, EncodingKey::from_ed_der(ed.to_pkcs8v1().unwrap().as_ref()), 200),
        (Algorithm::ES256, EncodingKey::from_ec_der(ec.to_pkcs8v1().unwrap().as_ref()), 200),
        (Algorithm::RS256, EncodingKey::from_rsa_pem(rsa_key.as_bytes()).unwrap(), 200),
        (Algorithm::HS256, EncodingKey::from_secret(ed.public_key().as_ref()).unwrap(), 401),
    ] {
        let start = |claims: &serde_json::Value| {
            Device::try_start(&server, &encode(&Header::new(algorithm), claims, &key).unwrap()).status
        };
        assert_eq!(
            [
                start(&claims),
                start(&json!({"sub": "alice", "iss": "us"})),
                start(&json!({"sub": "alice", "exp": claims["exp"]}))
            ],
            [status, 401, 401]
        );
    }
    assert_eq!(
        [Identity::user(&server).token, minted(&server)]
            .map(|token| Device::try_start(&server, &token).status),
        [401, 200]
    );
}

#[test]
fn a_session_survives_a_kill_resumes_once_and_ends_at_logout() {
    let mut server = open_server(&[]);
    let alice = Device::start(&server, "Bearer alice");
    alice.rooms(&server, "create", &[]);
    server.crash(3);
    let resume = json!({"resume_token": alice.0["resume_token"], "cursor": {"conv_id": "c", "after_seq": 4}});
    let mut replies = in_parallel(6, |_| server.post("/v1/session/resume").json(resume.clone()));
    replies.sort_by_key(|reply| reply.status);
    assert!(
        replies[1..].iter().all(|reply| reply.json
            == json!({"code": "resume_failed", "message": "resume token invalid or expired"}))
    );

    let mut socket = Socket::connect(&server);
    socket.send_text(json!({"v": 1, "t": "session.resume", "id": "r", "body": {"resume_token": replies[0].json["resume_token"]}}));
    let ready = socket.next();
    assert_eq!(
        json!([ready["id"], ready["body"]["session_token"], ready["body"]["cursors"]]),
        json!(["r", alice.token(), [{"conv_id": "c", "next_seq": 5}]])
    );
    let mut stream = alice.events(&server, "conv_id=c", "");
    alice.post(&server, "/v1/session/logout", json!({})).expect(200);
    assert!(
        socket.expect("error")["code"] == "unauthorized"
            && stream.event()["body"]["code"] == "unauthorized"
            && stream.ends()
    );
    alice.get(&server, "/v1/conversations").expect(401);
}

#[test]
fn a_bad_first_frame_closes_the_socket_and_a_later_one_does_not() {
    let server = open_server(&[]);
    let bad = [
        ("{".to_owned(), "invalid_request"),
        ("[".repeat(100_000), "invalid_request"),
        (json!({"v": 2, "t": "ping"}).to_string(), "unsupported_version"),
        (frame("conv.send", json!({"conv_id": "c", "env": ""})).to_string(), "invalid_request"),
        (frame("conv.ack", json!({"conv_id": "c".repeat(257), "seq": 1})).to_string(), "invalid_request"),
        (frame("session.start", json!({"auth_token": "a"})).to_string(), "invalid_request"),
        (frame("nonsense", json!({})).to_string(), "invalid_request"),
    ];
    let mut seasoned = Socket::start(&server, "alice").0;
    for (text, code) in &bad {
        let mut fresh = Socket::connect(&server);
        for socket in [&mut fresh, &mut seasoned] {
            socket.send_text(text);
            assert_eq!(socket.expect("error")["code"], *code);
        }
        assert_eq!(fresh.next(), json!({"close": 1008}));
    }
    seasoned.0.send(Message::binary(vec![1])).unwrap();
    seasoned.say("m", &"e".repeat((1 << 20) + 1));
    assert_eq!(
        [seasoned.expect("error")["code"].take(), seasoned.next()["id"].take()],
        ["invalid_request", "m"]
    );

    let mut oversized = Socket::start(&server, "mallory").0;
    oversized.send_text(" ".repeat((2 << 20) + 1));
    assert_eq!(oversized.next(), json!({"close": 1009}));
    seasoned.settle();
    server.get("/v1/ws").send().has(400, "/code", "invalid_request");
    server.post("/v1/session/start").bytes("[]").has(400, "/code", "invalid_request");
    server.get("/v1/rooms/create").send().has(405, "/code", "method_not_allowed");
}

#[test]
fn silence_is_met_with_two_pings_and_then_a_close_and_a_stop_says_1001() {
    let mut server = open_server(&["gateway.heartbeat_secs=3", "gateway.sse_keepalive_secs=1"]);
    let (mut silent, ready) = Socket::start(&server, "alice");
    let ping = json!({"v": 1, "t": "ping"});
    assert_eq!(silent.next(), ping);
    silent.0.send(Message::Ping("".into())).unwrap();
    assert_eq!([(); 3].map(|()| silent.next()), [ping.clone(), ping, json!({"close": 1001})]);
    assert_eq!(Device(ready).events(&server, "presence=1", "").line(), ": ping");
    server.settings.push("gateway.heartbeat_secs=30".into());
    server.crash(2);
    let mut socket = Socket::start(&server, "alice").0;
    server.stop();
    assert_eq!(socket.next(), json!({"close": 1001}));
}

#[test]
fn a_user_lists_and_revokes_their_sessions() {
    let mut server = open_server(&[]);
    let [own, phone, _, _] = [("z", "web 2"), ("phone", "Not Fit"), ("tablet", ""), ("tablet", "")]
        .map(|(device, label)| Device::start_on(&server, "alice", device, label));
    let bob = Device::start(&server, "bob");
    server.crash(2);
    let list = own.get(&server, "/v1/session/list").expect(200);
    let column = |field| {
        serde_json::Value::from_iter(
            list["sessions"].as_array().unwrap().iter().map(|one| one[field].clone()),
        )
    };
    assert_eq!(
        [column("device_id"), column("client_label")],
        [json!(["z", "phone", "tablet", "tablet"]), json!(["web 2", "unknown", "unknown", "unknown"])]
    );
    let ids = column("session_id");
    assert!(list["current_session_id"] == ids[0] && ids[0].as_str().unwrap().starts_with("sid_"));
    let revoke = |by: &Device, body| by.post(&server, "/v1/session/revoke", body);
    revoke(&own, json!({"session_id": ids[0]})).has(400, "/code", "invalid_request");
    assert_eq!(revoke(&bob, json!({"session_id": ids[1]})).expect(200)["revoked"], 0);
    assert_eq!(
        revoke(&own, json!({"device_id": "tablet"})).expect(200),
        json!({"status": "ok", "revoked": 2, "revoked_session_ids": [ids[2], ids[3]]})
    );
    let mut socket = Socket::start(&server, "alice").0;
    let everywhere = server.post("/v1/session/logout_all").bearer(&own.token()).send().expect(200);
    assert_eq!(everywhere, json!({"status": "ok", "invalidated": 2, "kept_current": true}));
    assert_eq!(socket.expect("error")["code"], "unauthorized");
    assert_eq!(
        own.post(&server, "/v1/session/logout_all", json!({"include_self": true})).expect(200)["invalidated"],
        1
    );
    assert_eq!(
        [own, phone, bob].map(|device| device.get(&server, "/v1/session/list").status),
        [401, 401, 200]
    );
}

#[test]
fn a_client_that_keeps_abandoning_sessions_keeps_those_that_it_uses() {
    let server = open_server(&[]);
    let (mut socket, in_use) = (Socket::start(&server, "alice").0, Device::start(&server, "alice"));
    socket.settle();
    in_use.get(&server, "/v1/conversations").expect(200);
    (0..40).for_each(|_| drop(Device::start(&server, "alice")));
    assert_eq!(in_use.get(&server, "/v1/session/list").expect(200)["sessions"].as_array().unwrap().len(), 16);
    socket.settle();
}
