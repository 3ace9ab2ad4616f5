//! The signaling routes.

use serde_json::{Value, json};

use crate::harness::{Call, Client, Raw, Reply, Server, StandIn, eventually, in_parallel, now_ms, text};

pub(crate) struct Room {
    pub(crate) code: String,
    join_code: String,
    pub(crate) host: String,
}

impl Room {
    pub(crate) fn named(server: &Client, name: &str) -> Self {
        let created = server.post("/rooms").json(json!({"name": name})).expect(201);
        Self {
            code: text(&created["code"]),
            join_code: text(&created["joinCode"]),
            host: text(&created["ownerToken"]),
        }
    }

    pub(crate) fn new(server: &Client) -> Self {
        Self::named(server, "Alice")
    }

    fn try_join(&self, server: &Client) -> Reply {
        server
            .post(&format!("/rooms/{}/join", self.code))
            .json(json!({"joinCode": self.join_code, "guestUserName": "Bob"}))
    }

    pub(crate) fn join(&self, server: &Client) -> String {
        text(&self.try_join(server).expect(200)["guestToken"])
    }

    pub(crate) fn get(&self, server: &Client, token: &str, rest: &str) -> Call {
        server.get(&format!("/rooms/{}{rest}", self.code)).header("X-Access-Token", token)
    }

    pub(crate) fn post(&self, server: &Client, token: &str, route: &str) -> Call {
        server.post(&format!("/rooms/{}/{route}", self.code)).header("X-Access-Token", token)
    }

    /// Sends the host's poll, and does not wait for the reply.
    pub(crate) fn hold(&self, server: &Client, rest: &str) -> Raw {
        server.raw(format!(
            "GET /rooms/{}{rest} HTTP/1.1\r\nHost: a\r\nX-Access-Token: {}\r\n\r\n",
            self.code, self.host
        ))
    }
}

#[test]
fn two_peers_go_through_all_nine_routes() {
    let server = Server::start(&[]);
    let room = Room::named(&server, "Алиса 🙂");
    let public = || server.get(&format!("/rooms/{}/public", room.code.to_lowercase())).send();
    let shown = public().expect(200);
    assert_eq!((&shown["status"], &shown["hostUserName"]), (&json!("open"), &json!("Алиса 🙂")));
    assert!(shown["expiresAt"].as_u64().unwrap().abs_diff(now_ms() + 60_000) < 30_000);

    let hosts =
        json!({"candidate": "candidate:1", "sdpMid": "0", "sdpMLineIndex": 0, "usernameFragment": "abcd"});
    room.post(&server, &room.host, "candidate").json(hosts.clone()).expect(204);
    let (offer, answer) =
        (json!({"type": "offer", "sdp": "v=0\r\n\"é\\"}), json!({"type": "answer", "sdp": "v=0"}));
    let posted = room.post(&server, &room.host, "offer").json(offer.clone());
    assert_eq!(
        (posted.status, posted.header("content-type"), posted.header("cache-control")),
        (204, "", "no-store")
    );
    let guest = room.join(&server);
    public().is_error(404, "not_found");
    room.post(&server, &guest, "answer").json(answer.clone()).expect(204);
    room.post(&server, &guest, "candidate").json(json!({"candidate": "", "sdpMid": null})).expect(204);

    let snapshot = room.get(&server, &guest, "").send().expect(200);
    assert_eq!(
        [&snapshot["status"], &snapshot["offer"], &snapshot["answer"]],
        [&json!("paired"), &offer, &answer]
    );
    assert_eq!(snapshot["expiresAt"].as_u64().unwrap() - snapshot["updatedAt"].as_u64().unwrap(), 300_000);
    assert_eq!(
        room.get(&server, &guest, "/candidates").send().json,
        json!({"items": [hosts], "mode": "full", "lastSeq": 0})
    );
    let guests = json!({"candidate": "", "sdpMid": null, "sdpMLineIndex": null});
    assert_eq!(
        room.get(&server, &room.host, "/candidates?since=0").send().json,
        json!({"items": [guests], "mode": "delta", "lastSeq": 1})
    );
    room.post(&server, &room.host, "close").send().expect(204);
    assert_eq!(room.get(&server, &guest, "").send().json["status"], "closed");
}

#[test]
fn each_bad_request_gets_its_own_code() {
    let server = Server::start(&[]);
    let room = Room::new(&server);
    for name in [json!(""), json!("a".repeat(65)), json!("a\nb"), json!(7), Value::Null] {
        server.post("/rooms").json(json!({"name": name})).is_error(400, "bad_username");
    }
    server.post("/rooms").json(json!({"hostUserName": "字".repeat(64)})).expect(201);
    let join = |code: Value| {
        server.post(&format!("/rooms/{}/join", room.code)).json(json!({"joinCode": code, "name": "Bob"}))
    };
    let wrong = format!("{:06}", (room.join_code.parse::<u32>().unwrap() + 1) % 1_000_000);
    for code in [json!(123_456), json!("12345"), json!(wrong)] {
        join(code).is_error(400, "bad_join_code");
    }
    for (route, body, status, code) in [
        ("offer", json!({"type": "answer", "sdp": "x"}), 400, "bad_sdp"),
        ("offer", json!({"type": "offer", "sdp": ""}), 400, "bad_sdp"),
        ("offer", json!({"type": "offer", "sdp": "x".repeat(20_481)}), 413, "bad_sdp"),
        ("offer", json!({"type": "offer", "sdp": "x".repeat(65_536)}), 413, "body_too_large"),
        ("answer", json!({"type": "answer", "sdp": "x"}), 403, "forbidden"),
        ("candidate", json!({"sdpMid": "0"}), 400, "bad_candidate"),
        ("candidate", json!({"candidate": "c", "sdpMLineIndex": 65_536}), 400, "bad_candidate"),
        ("candidate", json!({"candidate": "c", "sdpMid": "m".repeat(257)}), 400, "bad_candidate"),
        ("candidate", json!({"candidate": "c".repeat(1025)}), 413, "bad_candidate"),
    ] {
        room.post(&server, &room.host, route).json(body).is_error(status, code);
    }
    assert_eq!(room.get(&server, &room.host, "").send().json["version"], 1);
    room.post(&server, &room.host, "offer")
        .json(json!({"type": "offer", "sdp": "\n".repeat(20_480)}))
        .expect(204);
    room.get(&server, &Room::new(&server).host, "").send().is_error(403, "forbidden");
    server.get("/rooms/AAAAAAAA").send().is_error(403, "forbidden");
    server.get("/rooms/AAAAAAAA").header("X-Access-Token", "x").send().is_error(404, "not_found");
    for query in ["?wait=soon", "?wait=-1", "?wait=NaN", "?sinceVersion=x", "/candidates?since=-1"] {
        room.get(&server, &room.host, query).send().is_error(400, "invalid_request");
    }
}

#[test]
fn of_many_guests_with_the_code_one_gets_in() {
    let server = Server::start(&[]);
    let room = Room::new(&server);
    let mut statuses = in_parallel(8, |_| room.try_join(&server).status);
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409, 409, 409, 409, 409, 409, 409]);
}

#[test]
fn a_matching_etag_gives_304_and_a_repeated_key_appends_nothing() {
    let server = Server::start(&["net.max_wait_secs=1"]);
    let room = Room::new(&server);
    let etag = room.get(&server, &room.host, "").send().header("etag").to_owned();
    let again = |query| {
        room.get(&server, &room.host, query).header("If-None-Match", &format!("\"0\", W/{etag}")).send()
    };
    assert_eq!([again("").status, again("?wait=9999").status], [304, 304]);
    for candidate in ["a", "b"] {
        room.post(&server, &room.host, "candidate")
            .header("Idempotency-Key", "k")
            .json(json!({"candidate": candidate}))
            .expect(204);
    }
    assert_eq!(again("").expect(200)["version"], 2);
    assert_eq!(room.get(&server, &room.host, "?wait=0.1&sinceVersion=2").send().expect(200)["version"], 2);
}

#[test]
fn long_polls_on_every_core_wake_for_a_change_and_for_expiry() {
    let server = Server::start(&["signaling.room_ttl_closed_secs=1"]);
    let room = Room::new(&server);
    let mut snapshots: Vec<_> = (0..12).map(|_| room.hold(&server, "?wait=25&sinceVersion=1")).collect();
    let mut candidates = room.hold(&server, "/candidates?wait=25&since=0");
    let guest = room.join(&server);
    assert!(snapshots.iter_mut().all(|poll| poll.reply().json["status"] == "joined"));
    room.post(&server, &guest, "candidate").json(json!({"candidate": "c"})).expect(204);
    assert_eq!(candidates.reply().json["lastSeq"], 1);
    room.post(&server, &room.host, "close").send().expect(204);
    room.hold(&server, "?wait=25&sinceVersion=99").reply().is_error(404, "not_found");
}

#[test]
fn a_waiter_is_freed_when_its_client_leaves() {
    let server = Server::start(&[
        "cores=1",
        "net.max_waiters=1",
        "net.max_wait_secs=600",
        "signaling.room_ttl_open_secs=600",
    ]);
    let room = Room::new(&server);
    let poll = || room.hold(&server, "?wait=600&sinceVersion=1");
    let await_waiters = |count| eventually(|| server.metric(r#"long_polls{core="0"}"#) == count);
    let mut first = poll();
    await_waiters(1.0);
    assert_eq!(poll().reply().is_error(503, "unavailable").header("retry-after"), "1");
    // Its leaving is seen even behind bytes that nobody has read.
    first.send("G");
    drop(first);
    await_waiters(0.0);
    let mut next = poll();
    await_waiters(1.0);
    room.join(&server);
    assert_eq!(next.reply().expect(200)["status"], "joined");
}

#[test]
fn limits_count_by_address_and_never_refuse_a_peers_poll() {
    let server = Server::start(&[
        "rate_limits.enabled=true",
        "net.trusted_proxies=127.0.0.1",
        "signaling.misses_per_min=3",
    ]);
    let create = |from| server.post("/rooms").header("X-Forwarded-For", from).json(json!({"name": "A"}));
    assert!((0..5).all(|_| create("192.0.2.1").status == 201));
    let refused = create("203.0.113.7, 192.0.2.1");
    assert_eq!(
        refused.is_error(429, "rate_limited").header("retry-after"),
        refused.json["error"]["retryAfterSec"].to_string()
    );
    assert!(refused.json["error"]["retryable"] == true && create("192.0.2.2").status == 201);

    let room = Room::new(&server);
    assert_eq!([(); 4].map(|()| server.get("/rooms/AAAAAAAA/public").send().status), [404, 404, 404, 429]);
    assert_eq!(room.get(&server, "guess", "").send().status, 429);
    assert!((0..100).all(|_| room.get(&server, &room.host, "").send().status == 200));

    let guess = || {
        server
            .post(&format!("/rooms/{}/join", room.code))
            .header("X-Forwarded-For", "192.0.2.3")
            .json(json!({}))
            .status
    };
    assert_eq!((0..15).filter(|_| guess() == 429).count(), 5);
    room.join(&server);
}

#[test]
fn a_forwarded_address_from_a_stranger_is_ignored_with_one_warning() {
    let server = Server::start(&["rate_limits.enabled=true", "signaling.creates_per_min=1"]);
    let statuses = ["192.0.2.1", "192.0.2.2"]
        .map(|from| server.post("/rooms").header("X-Forwarded-For", from).json(json!({"name": "A"})).status);
    server.await_log("X-Forwarded-For");
    assert_eq!((statuses, server.log().matches("X-Forwarded-For").count()), ([201, 429], 1));
}

#[test]
fn only_allowed_origins_pass_and_even_errors_tell_them_so() {
    let server = Server::start(&["net.allowed_origins=https://game.example"]);
    for path in ["/rooms", "/rooms/AAAAAAAA", "/rooms/AAAAAAAA/candidates"] {
        let preflight = server.call("OPTIONS", path).header("Origin", "https://game.example").send();
        assert_eq!(
            (preflight.status, preflight.header("access-control-allow-origin")),
            (204, "https://game.example")
        );
        assert!(
            ["x-registry-version", "content-type", "x-access-token"]
                .iter()
                .all(|name| preflight.header("access-control-allow-headers").contains(name))
        );
    }
    let from = |origin: &str| {
        server.get("/rooms/AAAAAAAA/public").header("Host", "own.example").header("Origin", origin).send()
    };
    assert!(
        from("https://game.example")
            .is_error(404, "not_found")
            .header("access-control-expose-headers")
            .contains("ETag, Retry-After")
    );
    from("http://own.example").is_error(404, "not_found");
    for origin in ["https://game.example.evil.example", "http://localhost:3000", "null"] {
        assert_eq!(from(origin).is_error(403, "forbidden").header("access-control-allow-origin"), "");
    }
}

#[test]
fn turnstile_guards_creation_behind_the_rate_limit() {
    let verifier = StandIn::start(|_, request| match &request.text[..] {
        "secret=s3cret&response=good&remoteip=127.0.0.1" => ("200 OK", r#"{"success":true}"#.into()),
        form if form.contains("outage") => ("502 Bad Gateway", "<html>".into()),
        _ => ("200 OK", r#"{"success":false}"#.into()),
    });
    let url = format!("signaling.turnstile.url={}", verifier.url);
    let server = Server::start(&[
        &url,
        "signaling.turnstile.secret=s3cret",
        "rate_limits.enabled=true",
        "signaling.creates_per_min=4",
    ]);
    let statuses = ["", "bad", "outage", "good", "good"].map(|response| {
        server.post("/rooms").header("CF-Turnstile-Response", response).json(json!({"name": "A"})).status
    });
    assert_eq!((statuses, verifier.calls()), ([400, 401, 503, 201, 429], 3));
    assert!(!server.log().contains("s3cret"));
}

#[test]
fn a_turnstile_failure_that_is_not_the_users_is_retryable_and_logged_once() {
    let verifier = StandIn::start(|_, request| {
        let code = request.text.split('&').find_map(|pair| pair.strip_prefix("response="));
        ("200 OK", json!({"success": false, "error-codes": [code]}).to_string())
    });
    let url = format!("signaling.turnstile.url={}", verifier.url);
    let server = Server::start(&[&url, "signaling.turnstile.secret=wrong"]);
    let node = server.each_node().next().unwrap();
    let create = |code| node.post("/rooms").header("CF-Turnstile-Response", code).json(json!({"name": "A"}));
    create("timeout-or-duplicate").is_error(401, "turnstile_failed");
    assert_eq!(server.total("turnstile_failing"), 0.0);
    for code in ["invalid-input-secret", "invalid-input-secret", "internal-error"] {
        assert_eq!(create(code).expect(503)["error"]["retryable"], true);
    }
    server.await_log("internal-error");
    assert_eq!(server.log().matches("invalid-input-secret: check signaling.turnstile.secret").count(), 1);
    assert_eq!(server.total("turnstile_failing"), 1.0);
}

#[test]
fn a_jwt_is_required_or_accepted_instead_of_turnstile() {
    use jsonwebtoken::{EncodingKey, Header, encode};
    let jwt = ["signaling.jwt.hs256_secret=issuer-secret", "signaling.jwt.audience=game"];
    let either = Server::start(&[
        jwt[0],
        jwt[1],
        "signaling.turnstile.secret=s",
        "signaling.turnstile.url=http://127.0.0.1:1",
    ]);
    let sign = |secret: &str, claims| {
        encode(&Header::default(), &claims, &EncodingKey::from_secret(secret.as_bytes()).unwrap()).unwrap()
    };
    let soon = now_ms() / 1000 + 600;
    for (server, without) in [(Server::start(&jwt), 401), (either, 400)] {
        let create = |token: &str| server.post("/rooms").bearer(token).json(json!({"name": "A"})).status;
        assert_eq!(create(&sign("issuer-secret", json!({"exp": soon, "aud": "game"}))), 201);
        assert_eq!(create(&sign("another", json!({"exp": soon, "aud": "game"}))), 401);
        for claims in [
            json!({"exp": 1, "aud": "game"}),
            json!({"aud": "game"}),
            json!({"exp": soon}),
            json!({"exp": soon, "aud": "x"}),
        ] {
            assert_eq!(create(&sign("issuer-secret", claims)), 401);
        }
        assert_eq!(server.post("/rooms").json(json!({"name": "A"})).status, without);
    }
}

#[test]
fn the_access_log_has_the_specified_fields_and_no_secret() {
    let server = Server::start(&["log.access=true", "log.format=json"]);
    let room = Room::new(&server);
    room.post(&server, &room.host, "offer").json(json!({"type": "offer", "sdp": "private-sdp"})).expect(204);
    server.await_log(r#""POST /rooms""#);
    server.await_log("/offer");
    let log = server.log();
    let line: Value =
        serde_json::from_str(log.lines().find(|line| line.contains("/offer")).unwrap()).unwrap();
    assert_eq!(
        json!([line["event"], line["code"], line["status"], line["bytes"]]),
        json!(["POST /rooms/{code}/offer", room.code, 204, 0])
    );
    assert!(line["ipHash"].is_string() && line["latencyMs"].is_number());
    assert!(["private-sdp", &room.host, "127.0.0.1"].iter().all(|secret| !log.contains(secret)));
}
