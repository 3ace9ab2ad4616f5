//! The wall clock steps, in the server's process alone.

use std::time::Duration;

use serde_json::json;

use crate::harness::chat::Device;
use crate::harness::wavry::Identity;
use crate::harness::{Server, eventually, now_ms, text};
use crate::mailbox;
use crate::parley::{Agent, iso};

const YEAR: i64 = 365 * 86_400;

fn shiftable(settings: &[&str]) -> Server {
    let mut server = Server::prepare(settings);
    server.run_shifted(0);
    server
}

/// Leaves the clock ahead for long enough that timers and compaction act on it.
fn await_leap(server: &Server, earlier_leaps: usize) {
    eventually(|| server.log().matches("the clock has leapt ahead").count() > earlier_leaps);
    assert!(server.metric("clock_leap_seconds") > 7000.0);
    std::thread::sleep(Duration::from_millis(1500));
}

#[test]
fn set_back_an_hour_it_limits_nobody_and_keeps_no_dead_relay() {
    let server = shiftable(&["rate_limits.enabled=true", "leases.heartbeat_secs=1"]);
    let (client, host, _) = (Identity::user(&server), Identity::user(&server), Identity::relay(&server));
    let create = || server.post("/rooms").json(json!({"name": "A"})).status;
    assert_eq!(create(), 201);
    server.shift_clock(-3600);
    assert_eq!(create(), 201);
    eventually(|| server.metric("leases_healthy_relays") == 0.0);
    std::thread::sleep(Duration::from_secs(3));
    client.try_lease(&server, &host).unwrap().is_error(503, "no_relays_available");
}

#[test]
fn a_revocation_and_a_room_outlast_a_leap() {
    let server = shiftable(&["storage.purge_interval_secs=1", "signaling.room_ttl_open_secs=600"]);
    let (user, room) =
        (Identity::user(&server), server.post("/rooms").json(json!({"name": "A"})).expect(201));
    user.post(&server, "/v1/auth/logout", json!({})).expect(200);
    server.shift_clock(3 * 3600);
    await_leap(&server, 0);
    server.shift_clock(0);
    user.post(&server, "/v1/auth/refresh", json!({})).is_error(401, "token_revoked");
    server.get(&format!("/rooms/{}/public", text(&room["code"]))).send().expect(200);
}

#[test]
fn a_year_ahead_while_running_or_at_a_start_destroys_nothing() {
    let mut server = shiftable(&["gateway.auth=open", "storage.purge_interval_secs=1"]);
    let (chatter, agent, phone) =
        (Device::start(&server, "a"), Agent::new(), mailbox::Device::register(&server, "bob", "b"));
    chatter.rooms(&server, "create", &[]);
    chatter.say(&server, "m", "aGk=").expect(200);
    phone.send(&server, "m", &[&phone], b"mail").expect(200);
    let room = agent.room(&server, &[]);

    server.shift_clock(YEAR);
    await_leap(&server, 0);
    server.kill();
    server.run_shifted(YEAR);
    await_leap(&server, 1);
    server.shift_clock(0);
    server.await_log("the clock is back");
    assert_eq!(server.metric("clock_leap_seconds"), 0.0);

    server.crash(2);
    assert_eq!(chatter.events(&server, "conv_id=c&from_seq=1", "").event()["body"]["env"], "aGk=");
    phone.fetch(&server, "").has(200, "/messages/0/message_id", "m");
    agent.get(&server, "").has(200, "/0/room_id", &room);
}

#[test]
fn a_parley_room_lasts_its_hour_after_the_clock_has_been_a_day_ahead() {
    let (server, agent) = (shiftable(&[]), Agent::new());
    server.shift_clock(86_400);
    agent.create(&server, json!({"created_at": iso(now_ms() + 86_400_000)})).expect(200);
    server.shift_clock(0);
    let room = agent.create(&server, json!({"ttl_hours": 1})).expect(200);
    let ends_at: jiff::Timestamp = text(&room["ttl_until"]).parse().unwrap();
    assert!(ends_at.as_millisecond() as u64 <= now_ms() + 3_600_001);
}
