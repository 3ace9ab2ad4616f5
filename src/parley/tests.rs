//! Parley's rules, with a given clock, and its signed bytes. A test's name gives its clauses.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use uuid::Uuid;

use super::Settings;
use super::canonical::{self, Claim, Payload};
use super::error::Error;
use super::state::*;
use super::timestamps::ClientTime;
use super::wire::*;
use crate::api::{Limits, Refusal};
use crate::encoding::from_hex;
use crate::settings::Seconds;
use crate::shard::rig::Rig;
use crate::shard::{Partition, Unavailable};
use crate::time::Timestamp;

const A: AgentKey = AgentKey([1; 32]);
const B: AgentKey = AgentKey([2; 32]);
const C: AgentKey = AgentKey([3; 32]);
const STRANGER: AgentKey = AgentKey([4; 32]);
const HOUR: u64 = 3600;

struct Scene {
    rig: Rig<ParleyState>,
    id: Uuid,
}

fn signed(at: Timestamp) -> Claim {
    Claim { at, signature: Some([0; 64]) }
}

impl Scene {
    /// A's room of one hour, with C and B invited, in that order.
    fn new(max_turns: u16) -> Self {
        Self::with(&Settings { max_open_rooms_per_key: 3, ..Settings::default() }, max_turns)
    }

    fn with(settings: &Settings, max_turns: u16) -> Self {
        let rules = Arc::new(Rules::new(settings, &mut Limits::new(true)));
        let mut scene = Self { rig: Rig::new(move || ParleyState::new(rules.clone())), id: Uuid::nil() };
        scene.id = scene.create(0, max_turns, signed(scene.rig.now)).unwrap();
        scene
    }

    fn create(&mut self, hash: u8, max_turns: u16, claim: Claim) -> Result<Uuid, Error> {
        let create = Create {
            creator: A,
            topic: "t".into(),
            invitees: vec![C, A, B, C],
            max_turns,
            ttl_hours: 1,
            claim,
            hash: [hash; 32],
        };
        self.rig.call(self.rig.place(&A.0), create).map(|room| room.room_summary.room_id)
    }

    fn accept_with(&mut self, agent: AgentKey, claim: Claim) -> Result<i64, Error> {
        self.rig
            .call(Partition::of(self.id), Accept { room_id: self.id, agent, claim })
            .map(|accepted| accepted.accepted_at.0)
    }

    fn accept(&mut self, agent: AgentKey) -> Result<i64, Error> {
        self.accept_with(agent, signed(self.rig.now))
    }

    fn close_with(&mut self, agent: AgentKey, claim: Claim) -> Result<(), Error> {
        self.rig
            .call(
                Partition::of(self.id),
                Close { room_id: self.id, agent, summary: Some("done".into()), claim },
            )
            .map(drop)
    }

    fn close(&mut self, agent: AgentKey) -> Result<(), Error> {
        self.close_with(agent, signed(self.rig.now))
    }

    /// Gives the next turn's owner.
    fn post_with(&mut self, author: AgentKey, turn_n: i64, claim: Claim) -> Result<Option<AgentKey>, Error> {
        let post =
            Post { room_id: self.id, author, turn_n, claim, content: storage::Payload::Inline("x".into()) };
        self.rig.call(Partition::of(self.id), post).map(|posted| posted.next_turn_owner_pubkey)
    }

    fn post(&mut self, author: AgentKey, turn_n: i64) -> Result<Option<AgentKey>, Error> {
        self.post_with(author, turn_n, signed(self.rig.now))
    }

    fn room(&mut self) -> RoomOut {
        self.rig.call(Partition::of(self.id), Describe { room_id: self.id, agent: A }).unwrap()
    }

    fn listed(&mut self, agent: AgentKey) -> Vec<Uuid> {
        self.rig.call(self.rig.place(&agent.0), ListRooms { agent, offset: None, limit: 100 }).unwrap().0
    }
}

#[test]
fn c7_c12_c23_each_agent_is_in_once_and_the_creator_has_accepted_and_holds_turn_one() {
    let room = Scene::new(9).room();
    let participants: Vec<_> = room
        .participants
        .iter()
        .map(|one| (one.agent_pubkey, one.invited_by_pubkey, one.accepted_at.is_some()))
        .collect();
    assert_eq!(participants, [(A, A, true), (C, A, false), (B, A, false)]);
    assert!(room.participants.is_sorted_by(|one, next| one.invited_at < next.invited_at));
    assert_eq!((room.room_summary.turn_n, room.room_summary.turn_owner_pubkey), (0, Some(A)));
}

#[test]
fn c24_turns_go_round_in_order_of_invitation_and_skip_those_who_have_not_accepted() {
    let mut scene = Scene::new(9);
    assert_eq!(scene.post(A, 1), Ok(Some(A)));
    let accepted_at = scene.accept(B);
    scene.rig.advance_secs(1);
    assert_eq!((scene.accept(B), scene.room().room_summary.turn_owner_pubkey), (accepted_at, Some(A)));
    assert_eq!(scene.post(A, 2), Ok(Some(B)));
    scene.accept(C).unwrap();
    scene.rig.restart();
    assert_eq!(
        [scene.post(B, 3), scene.post(A, 4), scene.post(C, 5)],
        [Ok(Some(A)), Ok(Some(C)), Ok(Some(B))]
    );
}

#[test]
fn c8_c10_c18_c19_a_post_is_checked_in_the_specified_order_and_a_refusal_stores_nothing() {
    let mut scene = Scene::new(9);
    scene.accept(B).unwrap();
    let (records, unsigned) = (scene.rig.records(), Claim { at: scene.rig.now, signature: None });
    let stale = Claim { at: Timestamp(0), signature: None };
    let attempts =
        [(STRANGER, 7, stale), (C, 7, stale), (B, 7, stale), (A, 7, stale), (A, 1, stale), (A, 1, unsigned)];
    let conflict = Error::TurnConflict { expected: 1, got: 7 };
    let expected = [
        Error::NotAParticipant,
        Error::NotAParticipant,
        Error::NotTurnOwner,
        conflict,
        Error::StaleTimestamp,
        Error::BadSignature,
    ];
    assert_eq!(
        attempts.map(|(author, turn_n, claim)| scene.post_with(author, turn_n, claim).unwrap_err()),
        expected
    );
    let others = [
        scene.create(1, 9, unsigned).err(),
        scene.accept_with(C, unsigned).err(),
        scene.close_with(A, unsigned).err(),
    ];
    assert!(others == [const { Some(Error::BadSignature) }; 3] && scene.rig.records() == records);
    scene.post(A, 1).unwrap();
    assert_eq!(scene.post(B, 1), Err(Error::TurnConflict { expected: 2, got: 1 }));
}

#[test]
fn c20_every_write_must_be_within_a_minute_either_way() {
    for (offset, is_fresh) in [(-60_001, false), (-60_000, true), (60_000, true), (60_001, false)] {
        let mut scene = Scene::new(9);
        let claim = signed(Timestamp(scene.rig.now.0.strict_add_signed(offset)));
        let errors = [
            scene.create(1, 9, claim).err(),
            scene.accept_with(B, claim).err(),
            scene.post_with(A, 1, claim).err(),
            scene.close_with(A, claim).err(),
        ];
        assert!(
            errors.iter().all(|error| *error == (!is_fresh).then_some(Error::StaleTimestamp)),
            "{offset}"
        );
    }
}

#[test]
fn c21_the_last_turn_closes_the_room_with_no_closer() {
    let mut scene = Scene::new(2);
    assert_eq!(
        [scene.post(A, 1), scene.post(A, 2), scene.post(A, 3)],
        [Ok(Some(A)), Ok(None), Err(Error::RoomClosed)]
    );
    scene.rig.restart();
    let room = scene.room();
    assert_eq!(
        (room.room_summary.status, room.room_summary.turn_owner_pubkey, room.closed_by_pubkey),
        (Status::Closed, None, None)
    );
}

#[test]
fn c15_the_creator_or_the_turns_owner_may_close_and_the_owner_stays() {
    for closer in [A, B] {
        let mut scene = Scene::new(9);
        scene.accept(B).and(scene.post(A, 1)).and(scene.accept(C)).unwrap();
        assert_eq!(
            [scene.close(C), scene.close(STRANGER), scene.close(closer)],
            [Err(Error::NotAParticipant), Err(Error::NotAParticipant), Ok(())]
        );
        let room = scene.room();
        assert_eq!(
            (room.room_summary.turn_owner_pubkey, room.closed_by_pubkey, room.summary),
            (Some(B), Some(closer), Some("done".into()))
        );
        assert_eq!(scene.close(STRANGER), Err(Error::RoomClosed));
    }
}

#[test]
fn c17_c22_an_expired_room_takes_no_write_and_is_not_changed() {
    let mut scene = Scene::new(9);
    scene.rig.advance(Duration::from_millis(HOUR * 1000 - 1));
    scene.post(A, 1).unwrap();
    scene.rig.advance(Duration::from_millis(1));
    assert_eq!(
        [scene.post(A, 2).err(), scene.accept(B).err(), scene.close(A).err()],
        [const { Some(Error::RoomClosed) }; 3]
    );
    assert_eq!(scene.room().room_summary.status, Status::Open);
}

#[test]
fn c28_a_create_dated_ahead_is_remembered_for_as_long_as_it_is_fresh() {
    let mut scene = Scene::new(9);
    let claim = signed(scene.rig.now + Seconds(60));
    scene.create(1, 9, claim).unwrap();
    scene.rig.restart();
    scene.rig.advance_secs(120);
    assert_eq!(scene.create(1, 9, claim), Err(Error::ReplayDetected));
    scene.rig.advance(Duration::from_millis(1));
    assert_eq!(scene.create(1, 9, claim), Err(Error::StaleTimestamp));
}

#[test]
fn open_rooms_are_capped_and_a_room_goes_ninety_days_after_it_ends() {
    let mut scene = Scene::new(9);
    let create = |scene: &mut Scene, hash| scene.create(hash, 9, signed(scene.rig.now));
    let [second, third, refused] = [1, 2, 3].map(|hash| create(&mut scene, hash));
    assert_eq!(refused, Err(Error::TooManyRooms));
    scene.accept(B).and(scene.post(A, 1)).and(scene.close(A)).unwrap();
    let newer = [create(&mut scene, 3).unwrap(), third.unwrap(), second.unwrap()];
    assert_eq!(scene.listed(B), [&newer[..], &[scene.id]].concat());
    scene.rig.advance_secs(90 * 24 * HOUR);
    scene.rig.restart();
    assert_eq!((scene.listed(B), scene.accept(B)), (newer.to_vec(), Err(Error::RoomNotFound)));
    scene.rig.advance_secs(HOUR + 1);
    assert!(scene.listed(A).is_empty() && create(&mut scene, 4).is_ok());
}

#[test]
fn participants_are_capped_across_rooms() {
    let mut scene = Scene::with(&Settings { max_participants: 6, ..Settings::default() }, 40);
    let created = [1, 2].map(|hash| scene.create(hash, 40, signed(scene.rig.now)).err());
    assert_eq!(created, [None, Some(Unavailable::AtCap("participants").into())]);
}

#[test]
fn a_write_that_is_sent_again_does_not_use_up_its_keys_limit() {
    let mut scene = Scene::with(&Settings { writes_per_key_per_min: 3, ..Settings::default() }, 40);
    for _ in 0..5 {
        let _ = (scene.create(0, 40, signed(scene.rig.now)), scene.post(A, 1));
    }
    scene.post(A, 2).unwrap();
    assert!(matches!(scene.post(A, 3), Err(Error::Refused(Refusal::RateLimited(_)))));
    assert!((0..5).all(|_| scene.accept(B).is_ok()));
}

#[test]
fn c4_times_are_signed_as_python_spells_them_and_need_a_zone() {
    for (sent, signed) in [
        ("Z", "+00:00"),
        ("z", "+00:00"),
        ("-00:00", "+00:00"),
        ("+0000", "+00:00"),
        (".000Z", "+00:00"),
        (".123Z", ".123000+00:00"),
        (".123456789Z", ".123456+00:00"),
        (".0000009Z", "+00:00"),
        ("-03:30", "-03:30"),
    ] {
        assert_eq!(
            ClientTime::parse(&format!("2026-04-24T12:00:00{sent}")).unwrap().spellings[0],
            format!("2026-04-24T12:00:00{signed}")
        );
    }
    assert_eq!(ClientTime::parse("1970-01-01T02:00:01+02:00").unwrap().at, Timestamp(1000));
    assert!(
        ["2026-04-24T12:00:00", "2026-04-24", "2026-02-30T12:00:00Z", "2026-04-24T12:00:00-05:00:59", "soon"]
            .iter()
            .all(|text| ClientTime::parse(text).is_none())
    );
}

#[test]
fn c4_only_quotes_backslashes_and_control_characters_are_escaped() {
    let encoded =
        canonical::encode(&json!({"b": "\"\\\u{8}\u{c}\n\r\t\0\u{1f}/\u{7f}\u{2028}é", "a": [true, null]}));
    assert_eq!(
        encoded,
        "{\"a\":[true,null],\"b\":\"\\\"\\\\\\b\\f\\n\\r\\t\\u0000\\u001f/\u{7f}\u{2028}é\"}".as_bytes()
    );
}

#[test]
fn c11_c13_c14_c16_c27_each_payload_has_its_own_keys() {
    let (room_id, agent) = (Uuid::nil(), A);
    for (payload, keys) in [
        (
            Payload::Create { topic: "", invite_pubkeys: &[], max_turns: 1, ttl_hours: 1 },
            "created_at invite_pubkeys max_turns topic ttl_hours",
        ),
        (Payload::Accept { room_id, agent_pubkey: agent }, "agent_pubkey created_at room_id"),
        (Payload::Close { room_id, summary: None }, "created_at room_id summary"),
        (
            Payload::Post { room_id, author_pubkey: agent, turn_n: 1, body: "" },
            "author_pubkey body created_at room_id turn_n",
        ),
        (Payload::Read { method: "GET", path: "/" }, "created_at method path"),
    ] {
        let signed: Value = serde_json::from_slice(&payload.bytes("")).unwrap();
        assert!(signed.as_object().unwrap().keys().eq(keys.split(' ')), "{signed}");
    }
}

#[test]
#[ignore = "needs the published vectors, in the folder that SWITCHBOARD_VECTORS names"]
fn published_vectors_pass() {
    let folder = std::env::var("SWITCHBOARD_VECTORS").unwrap();
    let read = |name| {
        serde_json::from_slice::<Vec<Value>>(&std::fs::read(format!("{folder}/parley/{name}.json")).unwrap())
            .unwrap()
    };
    let [encodings, signatures, mutations] = ["canonical_json", "signatures", "mutation"].map(read);
    assert_eq!([encodings.len(), signatures.len(), mutations.len()], [15, 4, 6]);
    let text = |vector: &Value, field: &str| vector[field].as_str().unwrap().to_owned();
    let verifies = |vector: &Value, bytes: &[u8], field| {
        canonical::verify(AgentKey(from_hex(&text(vector, "pk_hex")).unwrap()), bytes, &text(vector, field))
            .is_some()
    };
    for vector in &encodings {
        assert_eq!(canonical::encode(&vector["input"]), text(vector, "expected_bytes_utf8").as_bytes());
    }
    for vector in &signatures {
        let bytes = canonical::encode(&vector["payload"]);
        assert!(
            bytes == text(vector, "canonical_bytes_utf8").as_bytes()
                && verifies(vector, &bytes, "expected_sig_hex")
        );
    }
    for vector in &mutations {
        let sent = vector
            .get("non_canonical_wire_utf8")
            .unwrap_or(&vector["canonical_bytes_utf8"])
            .as_str()
            .unwrap();
        let bytes = canonical::encode(&serde_json::from_str::<Value>(sent).unwrap());
        assert_eq!(verifies(vector, &bytes, "sig_hex"), vector["must_verify"], "{}", vector["name"]);
    }
}

#[test]
fn a_list_that_is_too_long_leaves_out_invitations_first_unless_it_is_paged() {
    let mut scene = Scene::new(40);
    scene.accept(B).unwrap();
    let create = |scene: &mut Scene, creator: AgentKey, hash| {
        scene.rig.advance_secs(1);
        let claim = signed(scene.rig.now);
        let create = Create {
            creator,
            topic: "t".into(),
            invitees: vec![B],
            max_turns: 9,
            ttl_hours: 1,
            claim,
            hash: [hash; 32],
        };
        scene.rig.call(scene.rig.place(&creator.0), create).unwrap().room_summary.room_id
    };
    let own = create(&mut scene, B, 9);
    let invitations = [1, 2, 3].map(|hash| create(&mut scene, STRANGER, hash));
    scene.rig.restart();
    let accepted = scene.id;
    let mut list =
        |offset, limit| scene.rig.call(scene.rig.place(&B.0), ListRooms { agent: B, offset, limit }).unwrap();
    assert_eq!(list(None, 3), (vec![invitations[2], own, accepted], Some(LeftOut::Invitations)));
    assert_eq!(list(None, 1), (vec![own], Some(LeftOut::Rooms)));
    assert_eq!(list(Some(1), 2), (vec![invitations[1], invitations[0]], Some(LeftOut::Rooms)));
    assert_eq!(list(None, 5).1, None);
}

#[test]
fn a_room_lasts_its_hour_after_the_clock_has_been_ahead() {
    let mut scene = Scene::new(40);
    scene.rig.step_clock(86_400);
    scene.create(1, 40, signed(scene.rig.now)).unwrap();
    scene.rig.step_clock(-86_400);
    scene.id = scene.create(2, 40, signed(scene.rig.now)).unwrap();
    scene.rig.advance_secs(HOUR);
    assert_eq!(scene.accept(B), Err(Error::RoomClosed));
}

#[test]
fn in_a_year_no_table_grows() {
    use rand::RngExt;

    let agent = |user: usize| AgentKey(*blake3::hash(&user.to_le_bytes()).as_bytes());
    crate::shard::year::assert_bounded(
        &mut Scene::with(&Settings::default(), 40).rig,
        &[],
        |rig, user, rng| {
            let (creator, guest, claim) = (agent(user), agent(user + 1), signed(rig.now));
            let create = Create {
                creator,
                topic: "t".into(),
                invitees: vec![guest],
                max_turns: 9,
                ttl_hours: 24,
                claim,
                hash: rng.random(),
            };
            let home = rig.place(&creator.0);
            let room_id = rig.call(home, create).unwrap().room_summary.room_id;
            rig.call(home, Accept { room_id, agent: guest, claim }).unwrap();
            rig.call(
                home,
                Post {
                    room_id,
                    author: creator,
                    turn_n: 1,
                    claim,
                    content: storage::Payload::Inline("x".into()),
                },
            )
            .unwrap();
        },
    );
}
