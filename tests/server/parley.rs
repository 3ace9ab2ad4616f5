//! Parley's routes. A test's name gives its clauses.

use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};

use crate::cli::{fails, succeeds};
use crate::harness::{Call, Client, Reply, Server, eventually, in_parallel, is_cluster, now_ms, text};

pub(crate) struct Agent(pub(crate) SigningKey);

/// As JavaScript spells it, which is not as Python does.
pub(crate) fn iso(millis: u64) -> String {
    format!("{:.3}", jiff::Timestamp::from_millisecond(millis as i64).unwrap())
}

fn merged(mut base: Value, more: &Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

impl Agent {
    pub(crate) fn new() -> Self {
        Self(SigningKey::from_bytes(&rand::random()))
    }

    pub(crate) fn id(&self) -> String {
        hex::encode(self.0.verifying_key())
    }

    fn sign(&self, payload: &Value) -> String {
        hex::encode(self.0.sign(payload.to_string().as_bytes()).to_bytes())
    }

    /// `body` with a time, and a signature that also covers `implied`.
    fn seal(&self, body: Value, implied: Value) -> Value {
        let body = merged(json!({"created_at": iso(now_ms())}), &body);
        merged(json!({"sig": self.sign(&merged(implied, &body))}), &body)
    }

    pub(crate) fn call(&self, server: &Client, method: &str, path: &str) -> Call {
        server.call(method, &format!("/v1/rooms{path}")).header("X-Agent-Pubkey", &self.id())
    }

    pub(crate) fn get(&self, server: &Client, path: &str) -> Reply {
        self.call(server, "GET", path).send()
    }

    pub(crate) fn charter(&self, fields: &Value) -> Value {
        self.seal(
            merged(json!({"topic": rand::random::<u64>().to_string(), "invite_pubkeys": []}), fields),
            json!({"max_turns": 40, "ttl_hours": 24}),
        )
    }

    pub(crate) fn create(&self, server: &Client, fields: Value) -> Reply {
        self.call(server, "POST", "").json(self.charter(&fields))
    }

    pub(crate) fn room(&self, server: &Client, invited: &[&Self]) -> String {
        text(
            &self
                .create(
                    server,
                    json!({"invite_pubkeys": invited.iter().map(|agent| agent.id()).collect::<Vec<_>>()}),
                )
                .expect(200)["room_id"],
        )
    }

    pub(crate) fn speech(&self, room: &str, turn_n: u16, body: &str) -> Value {
        self.seal(
            json!({"turn_n": turn_n, "body": body}),
            json!({"room_id": room, "author_pubkey": self.id()}),
        )
    }

    fn post(&self, server: &Client, room: &str, turn_n: u16, body: &str) -> Reply {
        self.call(server, "POST", &format!("/{room}/messages")).json(self.speech(room, turn_n, body))
    }
}

impl Reply {
    #[track_caller]
    fn is_invalid(&self, place: &str, field: &str) {
        assert_eq!(self.has(422, "/detail/0/loc/0", place).json["detail"][0]["loc"][1], field);
    }
}

#[test]
fn c1_c2_c26_a_conversation_has_every_field_in_lower_case_hex_and_survives_a_kill() {
    let mut server = Server::start(&[]);
    server.await_log("Parley reads are unsigned");
    let (alice, bob) = (Agent::new(), Agent::new());
    let created = alice
        .create(&server, json!({"topic": "t", "invite_pubkeys": [bob.id().to_uppercase()], "max_turns": 3}))
        .expect(200);
    let (room, at) = (text(&created["room_id"]), &created["created_at"]);
    let participants = json!([
        {"agent_pubkey": alice.id(), "invited_by_pubkey": alice.id(), "invited_at": at, "accepted_at": at},
        {"agent_pubkey": bob.id(), "invited_by_pubkey": alice.id(), "invited_at": created["participants"][1]["invited_at"], "accepted_at": null},
    ]);
    let summary = json!({"room_id": room, "topic": "t", "status": "open", "turn_n": 0, "turn_owner_pubkey": alice.id(), "created_at": at, "ttl_until": created["ttl_until"], "closed_at": null});
    let rest = json!({"creator_pubkey": alice.id(), "max_turns": 3, "closed_by_pubkey": null, "summary": null, "participants": participants});
    assert!(
        created == merged(rest, &summary)
            && text(at).ends_with("+00:00")
            && bob.get(&server, "").json == json!([summary])
    );

    let mut accept = bob.seal(json!({}), json!({"room_id": room, "agent_pubkey": bob.id()}));
    accept["sig"] = text(&accept["sig"]).to_uppercase().into();
    bob.call(&server, "POST", &format!("/{}/accept", room.to_uppercase())).json(accept).has(
        200,
        "/agent_pubkey",
        &bob.id(),
    );
    let speech = alice.speech(&room, 1, "\0é");
    alice.call(&server, "POST", &format!("/{room}/messages")).json(speech.clone()).has(
        200,
        "/next_turn_owner_pubkey",
        &bob.id(),
    );
    bob.post(&server, &room, 2, "two").expect(200);
    server.crash(3);
    let read = bob.get(&server, &format!("/{room}/messages")).expect(200);
    let ids = json!({"message_id": read["messages"][0]["message_id"], "room_id": room, "author_pubkey": alice.id()});
    assert_eq!((&read["messages"][0], &read["turn_n"]), (&merged(ids, &speech), &json!(2)));
    bob.get(&server, &format!("/{room}/messages?since=1")).has(200, "/messages/0/body", "two");
    Agent::new().get(&server, &format!("/{room}/messages")).has(403, "/detail", "not_a_participant");
}

#[test]
fn c3_c5_c6_c9_c25_bad_input_gets_its_own_4xx_and_changes_nothing() {
    let server = Server::start(&[]);
    let alice = Agent::new();
    for header in ["", "abc", &"g".repeat(64)] {
        server.get("/v1/rooms").header("X-Agent-Pubkey", header).send().has(400, "/detail", "invalid_pubkey");
    }
    for (field, values) in [
        ("topic", vec![json!(""), json!("字".repeat(257)), json!(1)]),
        ("max_turns", vec![json!(0), json!(1001), json!(1.5), json!("4"), Value::Null]),
        ("ttl_hours", vec![json!(0), json!(721), json!(-1)]),
        ("invite_pubkeys", vec![Value::Null, json!([1]), json!(vec![alice.id(); 257])]),
        ("created_at", vec![json!("2026-04-24T12:00:00"), json!(1)]),
    ] {
        values
            .into_iter()
            .for_each(|value| alice.create(&server, json!({field: value})).is_invalid("body", field));
    }
    alice.create(&server, json!({"invite_pubkeys": ["abc"]})).has(400, "/detail", "invalid_pubkey");
    alice.create(&server, json!({"created_at": "0001-01-01T00:00:00Z"})).has(
        400,
        "/detail",
        "stale_timestamp",
    );
    for sig in [String::new(), "0".repeat(128), text(&alice.charter(&json!({}))["sig"])] {
        alice.create(&server, json!({"sig": sig})).has(401, "/detail", "bad_signature");
    }
    for body in ["", "[]", r#"{"topic": "\ud800"}"#] {
        alice.call(&server, "POST", "").bytes(body).has(422, "/detail/0/type", "json_invalid");
    }
    assert_eq!(alice.get(&server, "").json, json!([]));

    let room = text(
        &alice
            .create(&server, json!({"topic": "字".repeat(256), "max_turns": 1000, "ttl_hours": 720}))
            .expect(200)["room_id"],
    );
    let nowhere = uuid::Uuid::nil().to_string();
    alice.post(&server, &room, 1, "").is_invalid("body", "body");
    alice.post(&server, &nowhere, 1, &"é".repeat(8193)).has(413, "/detail", "body_too_large");
    alice.post(&server, &nowhere, 1, "x").has(404, "/detail", "room_not_found");
    alice.post(&server, &room, 2, "x").has(409, "/detail", "turn_conflict: expected 1, got 2");
    let close = alice.seal(json!({"summary": "é".repeat(8193)}), json!({"room_id": room}));
    alice.call(&server, "POST", &format!("/{room}/close")).json(close).is_invalid("body", "summary");
    alice.get(&server, "/nonsense").is_invalid("path", "room_id");
    ["-2", "x", "1.5"].iter().for_each(|since| {
        alice.get(&server, &format!("/{room}/messages?since={since}")).is_invalid("query", "since")
    });
    (1..=20).for_each(|turn| drop(alice.post(&server, &room, turn, &"\0".repeat(16_384)).expect(200)));
    assert_eq!(
        alice.get(&server, &format!("/{room}/messages")).json["messages"][19]["body"],
        "\0".repeat(16_384)
    );
}

#[test]
fn c4_a_time_sent_one_way_and_signed_pythons_way_is_returned_as_signed() {
    let server = Server::start(&[]);
    let alice = Agent::new();
    let (room, now) = (alice.room(&server, &[]), iso(now_ms() / 1000 * 1000 + 123));
    let python = now.replace('Z', "000+00:00");
    let speech = alice.seal(
        json!({"turn_n": 1, "body": "x", "created_at": python}),
        json!({"room_id": room, "author_pubkey": alice.id()}),
    );
    alice
        .call(&server, "POST", &format!("/{room}/messages"))
        .json(merged(speech, &json!({"created_at": now})))
        .expect(200);
    alice.get(&server, &format!("/{room}/messages")).has(200, "/messages/0/created_at", &python);
}

#[test]
fn c8_of_many_posts_for_one_turn_exactly_one_is_stored() {
    let server = Server::start(&[]);
    let alice = Agent::new();
    let room = alice.room(&server, &[]);
    let statuses = in_parallel(12, |number| alice.post(&server, &room, 1, &number.to_string()).status);
    let winner = statuses.iter().position(|status| *status == 200).unwrap();
    assert_eq!(statuses.iter().filter(|status| **status == 409).count(), 11);
    assert_eq!(
        alice
            .get(&server, &format!("/{room}/messages"))
            .has(200, "/messages/0/body", &winner.to_string())
            .json["turn_n"],
        1
    );
}

#[test]
fn c28_a_create_replayed_on_any_connection_or_after_a_kill_is_refused() {
    let mut server = Server::start(&[]);
    let (alice, bob) = (Agent::new(), Agent::new());
    let charter = alice.charter(&json!({}));
    let statuses = in_parallel(8, |_| alice.call(&server, "POST", "").json(charter.clone()).status);
    assert_eq!(statuses.iter().filter(|status| **status == 200).count(), 1);
    server.crash(3);
    alice.call(&server, "POST", "").json(charter.clone()).has(
        409,
        "/detail",
        "replay_detected: duplicate signed payload",
    );
    bob.create(&server, json!({"topic": charter["topic"], "created_at": charter["created_at"]})).expect(200);
}

#[test]
fn every_participant_lists_a_room_at_once_and_all_agree_after_a_kill_at_any_point() {
    let mut server = Server::start(&[]);
    let agents = [(); 6].map(|()| Agent::new());
    let invitees = json!({"invite_pubkeys": agents.each_ref().map(Agent::id)});
    let listed = |server: &Client, agent: &Agent| -> Option<Vec<Value>> {
        let rooms = agent.call(server, "GET", "").try_bytes(&[])?.expect(200);
        Some(rooms.as_array().unwrap().iter().map(|room| room["room_id"].clone()).collect())
    };
    for (round, cores) in (1..).zip([1, 3, 4]) {
        let acknowledged = in_parallel(5, |number| {
            let create = || {
                let id = agents[number]
                    .call(&server, "POST", "")
                    .try_json(&agents[number].charter(&invitees))?
                    .expect(200)["room_id"]
                    .take();
                assert!(listed(&server, &agents[5]).is_none_or(|rooms| rooms.contains(&id)));
                Some(id)
            };
            if number == 0 {
                eventually(|| listed(&server, &agents[0]).unwrap().len() > 10 * round);
                server.signal(rustix::process::Signal::KILL);
            }
            std::iter::from_fn(create).take(60).collect::<Vec<_>>()
        });
        server.crash(cores);
        let lists = || agents.each_ref().map(|agent| listed(&server, agent).unwrap());
        let all_agree = || lists().is_sorted_by(|one, next| one == next);
        assert!(lists().iter().all(|list| acknowledged.concat().iter().all(|id| list.contains(id))));
        // A cluster serves while it finishes the follow-ups of creates that were never acknowledged.
        if is_cluster() { eventually(all_agree) } else { assert!(all_agree()) }
    }
}

#[test]
fn a_poll_is_held_until_a_message_or_the_close() {
    let server = Server::start(&[]);
    let alice = Agent::new();
    let room = alice.room(&server, &[]);
    let hold = |since| {
        server.raw(format!("GET /v1/rooms/{room}/messages?since={since}&wait=25 HTTP/1.1\r\nHost: a\r\nX-Agent-Pubkey: {}\r\n\r\n", alice.id()))
    };
    let (mut first, mut second) = (hold(0), hold(1));
    alice.post(&server, &room, 1, "news").expect(200);
    first.reply().has(200, "/messages/0/body", "news");
    let close = alice.seal(json!({}), json!({"room_id": room, "summary": null}));
    assert!(
        alice.call(&server, "POST", &format!("/{room}/close")).json(close).has(200, "/status", "closed").json
            ["summary"]
            .is_null()
    );
    second.reply().has(200, "/room_status", "closed");
}

#[test]
fn signed_reads_need_a_fresh_signature_over_the_path_and_its_query() {
    let server = Server::start(&["parley.auth=signed"]);
    let alice = Agent::new();
    let path = format!("/{}/messages?since=0", alice.room(&server, &[]));
    let read = |signer: &Agent, signed_path: &str, at: u64| {
        let signature = signer.sign(
            &json!({"created_at": iso(at), "method": "GET", "path": format!("/v1/rooms{signed_path}")}),
        );
        alice
            .call(&server, "GET", &path)
            .header("X-Agent-Timestamp", &iso(at))
            .header("X-Agent-Signature", &signature)
            .send()
            .status
    };
    alice.get(&server, "").has(401, "/detail", "bad_signature");
    let statuses = [
        read(&alice, &path, now_ms()),
        read(&Agent::new(), &path, now_ms()),
        read(&alice, &path.replace("=0", "=1"), now_ms()),
        read(&alice, &path, 1),
    ];
    assert!(statuses == [200, 401, 401, 400] && !server.log().contains("unsigned"));
}

#[test]
fn only_its_own_signatures_use_up_a_keys_limit() {
    let server = Server::start(&["rate_limits.enabled=true", "parley.writes_per_key_per_min=1"]);
    let alice = Agent::new();
    let statuses =
        [json!({"sig": "00"}), json!({}), json!({})].map(|fields| alice.create(&server, fields).status);
    assert_eq!(statuses, [401, 200, 429]);
}

#[test]
fn parley_and_the_gateway_share_a_path_and_keep_their_own_errors() {
    let server = Server::start(&[]);
    assert_eq!(server.get("/v1/healthz").send().json, json!({"status": "ok"}));
    server.post("/v1/rooms/create").send().has(401, "/code", "unauthorized");
    server.get("/v1/rooms/members").send().has(401, "/code", "unauthorized");
    server.get("/v1/rooms/created").send().has(400, "/detail", "invalid_pubkey");
    server.post("/v1/rooms/create/accept").send().has(400, "/detail", "invalid_pubkey");
    server.delete("/v1/rooms").send().has(405, "/detail", "method_not_allowed");
    server.get("/v1/rooms/a/b/c").send().has(404, "/detail", "not_found");
}

#[test]
fn the_verifier_names_the_first_bad_message() {
    let server = Server::start(&[]);
    let alice = Agent::new();
    let room = alice.room(&server, &[]);
    (1..=3).for_each(|turn| drop(alice.post(&server, &room, turn, "x").expect(200)));
    let good = alice.get(&server, &format!("/{room}/messages")).json;
    let verify = |change: fn(&mut Vec<Value>)| {
        let mut saved = good.clone();
        change(saved["messages"].as_array_mut().unwrap());
        std::fs::write(server.home.path().join("saved.json"), format!("\u{feff}{saved:#}")).unwrap();
        server.tool(&["parley", "verify", "saved.json"])
    };
    assert!(succeeds(verify(|_| ())).contains("All 3 messages"));
    let second = format!("message 2 ({}) is bad: its signature", text(&good["messages"][1]["message_id"]));
    fails(
        verify(|messages| messages[1..].iter_mut().for_each(|message| message["body"] = "y".into())),
        &second,
    );
    fails(verify(|messages| drop(messages.remove(1))), "it is turn 3, where turn 2 is due");
    fails(verify(|messages| drop(messages.pop())), "the room is at turn 3");
}
