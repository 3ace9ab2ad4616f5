//! What must hold over years: caps, a clock that steps, and tables that do not grow.

use rand::RngExt;

use super::*;
use crate::settings::Seconds;
use crate::shard::{Unavailable, year};

#[test]
fn an_ended_session_makes_room_in_all_and_for_its_pair() {
    for settings in [
        Settings { max_sessions: 1, ..Settings::default() },
        Settings { max_sessions_per_pair: 1, ..Settings::default() },
    ] {
        let mut scene = Scene::with(&settings);
        scene.add_relay(0, "eu", 100).unwrap();
        for _ in 0..3 {
            let id = scene.connect(true, None).ok().unwrap().id;
            assert!(scene.connect(true, None).is_err());
            scene.at(BOB, EndSession { id, caller: ALICE, failed: false }).ok().unwrap();
        }
    }
}

#[test]
fn a_refusal_at_a_cap_says_what_is_full() {
    let mut scene = Scene::with(&Settings { max_relays: 1, ..Settings::default() });
    scene.add_relay(0, "eu", 100).unwrap();
    assert_eq!(scene.add_relay(1, "eu", 100), Err(Unavailable::AtCap("relays").into()));
}

#[test]
fn a_relay_lives_and_dies_by_the_monotonic_clock() {
    for step in [-3600, 7200] {
        let mut scene = Scene::new();
        scene.add_relay(0, "eu", 100).unwrap();
        scene.rig.step_clock(step);
        let leased = [89, 2].map(|secs| {
            scene.rig.advance_secs(secs);
            scene.lease(ALICE).is_ok()
        });
        assert_eq!(leased, [true, false]);
    }
}

#[test]
fn a_revocation_outlasts_a_leap_and_its_token_by_an_hour() {
    let (mut scene, token_id) = (Scene::new(), Uuid::max());
    scene.at(ALICE, Revoke { token_id, until: scene.rig.now + Seconds(10) }).unwrap();
    [7200, -7200].into_iter().for_each(|secs| scene.rig.step_clock(secs));
    let kept = [3610, 60].map(|secs| {
        scene.rig.advance_secs(secs);
        scene.rules.revoked.contains(&token_id)
    });
    assert_eq!(kept, [true, false]);
}

#[test]
fn in_a_year_no_table_grows() {
    let settings = Settings { heartbeat_secs: Seconds(86_400), ..Settings::default() };
    let rules = Arc::new(Rules::new(&settings, &mut Limits::new(false)));
    let shared = rules.clone();
    let mut scene = Scene { rig: Rig::new(move || Master::new(shared.clone())), rules };
    let id = |user: usize| WavryId(*blake3::hash(&user.to_le_bytes()).as_bytes());
    let sign_in = |rig: &mut Rig<Master>, id: WavryId, purpose: Purpose| {
        let (home, flow) = (rig.place(&id.0), purpose.flow());
        let (challenge, _) = rig.call(home, StartChallenge { id, purpose, from: HOME }).unwrap();
        rig.call(home, Redeem { id, flow, challenge }).ok().unwrap();
    };
    (0..year::users()).for_each(|user| {
        sign_in(&mut scene.rig, id(user), Purpose::Register { display_name: "someone".into() })
    });
    // What the registrations left behind goes before memory is measured.
    scene.rig.advance_secs(86_400);
    scene.add_relay(0, "eu", 100_000).unwrap();
    year::assert_bounded(&mut scene.rig, &[], |rig, user, rng| {
        let peers @ [client, server] = [id(user), id((user + rng.random_range(1..100)) % year::users())];
        sign_in(rig, client, Purpose::Login);
        rig.call(Partition::CONTROL, Heartbeat { id: relay_id(0), active_sessions: 0, bandwidth_mbps: 0.0 })
            .unwrap();
        let home = rig.place(&server.0);
        let (session, _) =
            rig.call(home, Connect { peers, from: HOME, wants_relay: true, region: None }).ok().unwrap();
        if rng.random() {
            rig.call(home, EndSession { id: session.id, caller: client, failed: false }).ok().unwrap();
        }
        rig.call(
            rig.place(&client.0),
            Revoke { token_id: Uuid::from_u128(rng.random()), until: rig.now + Seconds(3600) },
        )
        .unwrap();
    });
}
