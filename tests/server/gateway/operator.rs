//! How sessions are brought to an end: by age, by a change of mode, and by the operator.

use serde_json::{Value, json};

use super::open_server;
use crate::cli::succeeds;
use crate::harness::chat::{Device, Socket};
use crate::harness::wavry::Identity;
use crate::harness::{ADMIN_TOKEN, Reply, Server, eventually};
use crate::leases::ban;

pub(super) fn admin(server: &Server, action: &str, body: Value) -> Reply {
    server.post(&format!("/v1/admin/gateway/{action}")).bearer(ADMIN_TOKEN).json(body)
}

fn resume(server: &Server, ready: &Value) -> Reply {
    server.post("/v1/session/resume").json(json!({"resume_token": ready["resume_token"]}))
}

#[test]
fn a_session_whose_token_has_expired_is_not_resumed_for_ever() {
    let server = Server::start(&["gateway.max_session_age_secs=1"]);
    let mut ready = Value::Null;
    eventually(|| {
        let token = succeeds(server.tool(&["token", "gateway", "--user", "a", "--ttl-secs", "2"]));
        ready = Device::try_start(&server, token.trim()).json;
        ready["user_id"] == "a"
    });
    eventually(|| {
        ready = resume(&server, &ready).json;
        ready["code"] == "resume_failed"
    });
}

#[test]
fn an_expired_login_or_minted_token_is_refused_for_that() {
    let server = Server::start(&["leases.token_ttl_secs=1"]);
    let minted = succeeds(server.tool(&["token", "gateway", "--user", "a", "--ttl-secs", "1"]));
    for token in [minted.trim(), &Identity::user(&server).token] {
        eventually(|| Device::try_start(&server, token).status == 401);
        Device::try_start(&server, token).has(401, "/message", "auth_token has expired");
    }
}

#[test]
fn a_login_that_was_logged_out_is_refused_for_that() {
    let server = Server::start(&[]);
    let user = Identity::user(&server);
    user.post(&server, "/v1/auth/logout", json!({})).expect(200);
    Device::try_start(&server, &user.token).has(401, "/message", "auth_token has been revoked");
}

#[test]
fn a_session_of_the_open_mode_ends_with_it() {
    let mut server = open_server(&[]);
    let alice = Device::start(&server, "alice");
    server.settings.push("gateway.auth=token".into());
    server.crash(2);
    assert_eq!([resume(&server, &alice.0).status, alice.get(&server, "/v1/conversations").status], [401; 2]);
}

#[test]
fn the_operator_logs_out_and_bans_any_user_id() {
    let mut server = open_server(&[]);
    let name = "<b>auth0|\u{e9}";
    for action in ["logout", "ban"] {
        let (mut socket, ready) = Socket::start(&server, name);
        server.post(&format!("/v1/admin/gateway/{action}")).json(json!({"user_id": name})).has(
            401,
            "/code",
            "unauthorized",
        );
        assert_eq!(
            admin(&server, action, json!({"user_id": name})).expect(200),
            json!({"status": "ok", "sessions_ended": 1})
        );
        assert_eq!(
            (socket.expect("error")["code"].take(), resume(&server, &ready).status),
            (json!("unauthorized"), 401)
        );
    }
    admin(&server, "ban", json!({"user_id": "z", "expires_at": 1_900_000_000})).has(
        400,
        "/code",
        "invalid_request",
    );
    admin(&server, "ban", json!({"user_id": "z", "expires_at": 9_000_000_000_000u64})).expect(200);
    admin(&server, "nothing", json!({})).has(404, "/code", "not_found");
    server.crash(2);
    assert_eq!(Device::try_start(&server, name).status, 401);
    let list = |query| server.get(&format!("/v1/admin/gateway/bans?{query}")).bearer(ADMIN_TOKEN).send();
    list("limit=1").has(200, "/bans/0/user_id", name).has(200, "/next_cursor", name);
    assert_eq!(list("cursor=a").expect(200)["bans"][0]["expires_at"], 9_000_000_000_000u64);
    admin(&server, "unban", json!({"user_id": name})).expect(200);
    Device::start(&server, name);
}

#[test]
fn a_ban_in_the_master_holds_though_the_gateway_was_off() {
    let mut server = Server::start(&[]);
    let user = Identity::user(&server);
    let device = Device::start(&server, &user.token);
    server.settings.push("gateway.enabled=false".into());
    server.crash(2);
    ban(&server, "user", &user);
    server.settings.push("gateway.enabled=true".into());
    server.crash(2);
    assert_eq!(
        [resume(&server, &device.0).status, device.get(&server, "/v1/conversations").status],
        [401; 2]
    );
}
