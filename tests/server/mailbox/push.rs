//! Push, against a stand-in for Google that checks what its documentation asks for.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Value, json};

use super::Device;
use crate::harness::{Server, StandIn, eventually, now_ms, rsa_key, text};

const EMAIL: &str = "push@project.example";

/// Each push's device token, access token and time of arrival.
type Pushes = Arc<Mutex<Vec<(String, String, Instant)>>>;

struct Google {
    oauth: StandIn,
    _fcm: StandIn,
    pushes: Pushes,
    server: Server,
}

impl Google {
    /// `answer` is given a push's device token, and how many came for it before.
    fn start(
        settings: &[&str],
        answer: impl Fn(&str, usize) -> (&'static str, String) + Send + Sync + 'static,
    ) -> Self {
        let ((private_key, jwk), granted, pushes) = (rsa_key(), Mutex::new(0), Pushes::default());
        let oauth = StandIn::start(move |_, request| {
            let form: HashMap<_, _> = form_urlencoded::parse(request.text.as_bytes()).into_owned().collect();
            let mut validation = Validation::new(Algorithm::RS256);
            validation.set_audience(&[format!("http://{}/token", request.header("host"))]);
            let key = DecodingKey::from_jwk(&serde_json::from_value(jwk.clone()).unwrap()).unwrap();
            let jwt = jsonwebtoken::decode::<Value>(&form["assertion"], &key, &validation).unwrap();
            let (claims, granted) = (jwt.claims, &mut *granted.lock().unwrap());
            assert_eq!(
                (&form["grant_type"][..], jwt.header.kid.as_deref()),
                ("urn:ietf:params:oauth:grant-type:jwt-bearer", Some("key-1"))
            );
            assert!(
                claims["iss"] == EMAIL
                    && claims["scope"] == "https://www.googleapis.com/auth/firebase.messaging"
            );
            assert!(claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap() <= 3600);
            *granted += 1;
            ("200 OK", json!({"access_token": format!("access-{granted}"), "expires_in": 3600, "token_type": "Bearer"}).to_string())
        });
        let seen = pushes.clone();
        let fcm = StandIn::start(move |line, request| {
            let message = &request.json["message"];
            let data = json!({"type": "new_message", "message_id": text(&message["data"]["message_id"]), "sender_did": "did:buds:alice"});
            let notification = json!({"title": "New shared memory", "body": "Tap to view"});
            assert_eq!(
                *message,
                json!({"token": message["token"], "notification": notification, "data": data, "apns": {"payload": {"aps": {"badge": 1}}}})
            );
            assert_eq!(
                (line, request.header("content-type")),
                ("POST /v1/projects/project-1/messages:send HTTP/1.1", "application/json")
            );
            let (token, mut seen) = (text(&message["token"]), seen.lock().unwrap());
            let before = seen.iter().filter(|(other, ..)| *other == token).count();
            seen.push((token.clone(), request.header("authorization").into(), Instant::now()));
            drop(seen);
            answer(&token, before)
        });
        let endpoint = format!("mailbox.fcm.endpoint={}", fcm.url);
        let mut server =
            Server::prepare(&[&["mailbox.fcm.credentials_file=account.json", &endpoint], settings].concat());
        let account = json!({"project_id": "project-1", "client_email": EMAIL, "private_key": private_key, "private_key_id": "key-1", "token_uri": format!("{}/token", oauth.url)});
        std::fs::write(server.home.path().join("account.json"), account.to_string()).unwrap();
        server.run();
        Self { oauth, _fcm: fcm, pushes, server }
    }

    fn pushes_to(&self, token: &str) -> Vec<(String, Instant)> {
        self.pushes
            .lock()
            .unwrap()
            .iter()
            .filter(|(other, ..)| other == token)
            .map(|(_, access, at)| (access.clone(), *at))
            .collect()
    }
}

#[test]
fn each_answer_is_acted_on_and_one_access_token_serves_until_it_is_refused() {
    let google = Google::start(&[], |token, before| match (token, before) {
        ("dead", _) => (
            "404 Not Found",
            json!({"error": {"status": "NOT_FOUND", "details": [{"errorCode": "UNREGISTERED"}]}}).to_string(),
        ),
        ("busy", 0) => ("429 Too Many Requests\r\nRetry-After: 2", String::new()),
        ("flaky", 0) => ("503 Service Unavailable", String::new()),
        ("invalid", _) => ("400 Bad Request", String::new()),
        ("expired", _) => ("401 Unauthorized", String::new()),
        _ => ("200 OK", "{}".into()),
    });
    let (server, alice) = (&google.server, Device::register(&google.server, "alice", "a"));
    let [fine, dead, busy, flaky, invalid, expired] =
        ["fine", "dead", "busy", "flaky", "invalid", "expired"].map(|id| Device::register(server, "bob", id));
    for _ in 0..2 {
        assert_eq!(
            alice.send(server, "m", &[&fine, &dead, &busy, &flaky, &invalid], b"x").json["push_sent"],
            true
        );
    }
    eventually(|| google.pushes_to("busy").len() == 2 && google.pushes_to("flaky").len() == 2);
    let busy = google.pushes_to("busy");
    assert!(busy[1].1 - busy[0].1 >= Duration::from_secs(2) && google.oauth.calls() == 1);
    assert_eq!(["fine", "dead", "invalid"].map(|token| google.pushes_to(token).len()), [1, 1, 1]);

    assert_eq!(alice.send(server, "n", &[&dead], b"x").json["push_sent"], false);
    dead.set_token(server, "revived", now_ms()).expect(200);
    alice.send(server, "o", &[&dead, &expired], b"x").expect(200);
    eventually(|| server.log().contains("answered 401") && google.pushes_to("revived").len() == 1);
    assert!(
        google
            .pushes_to("expired")
            .iter()
            .map(|(access, _)| access)
            .eq(["Bearer access-1", "Bearer access-2"])
    );
    assert!(!server.log().contains("access-") && !server.log().contains("PRIVATE"));
}

#[test]
fn a_stuck_fcm_fills_its_queue_and_delays_no_send() {
    let gate = Arc::new(std::sync::RwLock::new(()));
    let (closed, waiting) = (gate.write().unwrap(), gate.clone());
    let google = Google::start(&["mailbox.fcm.queue_length=3"], move |_, _| {
        drop(waiting.read());
        ("200 OK", "{}".into())
    });
    let [alice, bob] = ["alice", "bob"].map(|name| Device::register(&google.server, name, name));
    let push_sent = |id: usize| {
        alice.send(&google.server, &id.to_string(), &[&bob], b"x").expect(200)["push_sent"] == true
    };
    assert_eq!([0, 1, 2, 3, 4].map(push_sent), [true, true, true, false, false]);
    drop(closed);
    assert_eq!(google.server.metric(r#"mailbox_pushes_total{outcome="dropped"}"#), 2.0);
    google.server.await_log("mailbox.fcm.queue_length is used up");
    let mut ids = 5..;
    eventually(|| push_sent(ids.next().unwrap()));
}

#[test]
fn a_refusal_is_logged_with_its_cause_and_costs_no_access_token() {
    let google = Google::start(&[], |token, _| {
        let (status, code) = match token {
            "apple" => ("401 Unauthorized", "THIRD_PARTY_AUTH_ERROR"),
            _ => ("403 Forbidden", "SENDER_ID_MISMATCH"),
        };
        (status, json!({"error": {"details": [{"errorCode": code}]}}).to_string())
    });
    let (server, alice) = (&google.server, Device::register(&google.server, "alice", "a"));
    let [apple, other] = ["apple", "other"].map(|id| Device::register(server, "bob", id));
    alice.send(server, "m", &[&apple, &other], b"x").expect(200);
    eventually(|| {
        ["APNs or web push key", "another Firebase project"].iter().all(|cause| server.log().contains(cause))
    });
    assert_eq!((google.oauth.calls(), google.pushes.lock().unwrap().len()), (1, 2));
    assert_eq!(server.metric(r#"mailbox_pushes_total{outcome="failed"}"#), 2.0);
    assert_eq!(server.metric("mailbox_push_failing"), 1.0);
}

#[test]
fn a_revoked_service_account_is_named_and_is_not_tried_for_every_push() {
    let oauth = StandIn::start(|_, _| ("400 Bad Request", json!({"error": "invalid_grant"}).to_string()));
    let endpoint = format!("mailbox.fcm.endpoint={}", oauth.url);
    let mut server = Server::prepare(&["mailbox.fcm.credentials_file=account.json", &endpoint]);
    let account = json!({"project_id": "p", "client_email": EMAIL, "private_key": rsa_key().0, "private_key_id": "k", "token_uri": oauth.url});
    std::fs::write(server.home.path().join("account.json"), account.to_string()).unwrap();
    server.run();
    let alice = Device::register(&server, "alice", "a");
    let devices = Vec::from_iter((0..5).map(|id| Device::register(&server, "bob", &id.to_string())));
    alice.send(&server, "m", &Vec::from_iter(&devices), b"x").expect(200);
    eventually(|| server.metric(r#"mailbox_pushes_total{outcome="failed"}"#) == 5.0);
    server.await_log("invalid_grant: check that the key");
    assert_eq!(oauth.calls(), 1);
}

/// With replies that take 100 ms, that is 1,200 a second.
#[test]
fn a_hundred_and_twenty_pushes_are_in_flight_at_once() {
    let all_have_come = std::sync::Barrier::new(120);
    let google = Google::start(&[], move |_, _| {
        all_have_come.wait();
        ("200 OK", "{}".into())
    });
    let (server, alice) = (&google.server, Device::register(&google.server, "alice", "a"));
    let devices = Vec::from_iter((0..10).map(|id| Device::register(server, "bob", &id.to_string())));
    let recipients = Vec::from_iter(&devices);
    crate::harness::in_parallel(12, |id| alice.send(server, &id.to_string(), &recipients, b"x").expect(200));
    eventually(|| server.metric(r#"mailbox_pushes_total{outcome="sent"}"#) == 120.0);
    assert_eq!(google.pushes.lock().unwrap().len(), 120);
}
