//! The rules of rooms, with a given clock.

use std::sync::Arc;

use serde_json::{Value, json};

use super::Settings;
use super::error::Error;
use super::state::*;
use super::wire::*;
use crate::api::{Json, Limits, Refusal};
use crate::shard::rig::Rig;
use crate::shard::{Partition, Unavailable};

const HERE: Partition = Partition(9);

struct Scene {
    rig: Rig<Rooms>,
    rules: Arc<Rules>,
    room: Created,
    guest: Option<Token>,
}

impl Scene {
    fn open_with(settings: Settings) -> Self {
        let rules = Arc::new(Rules::new(&settings, &mut Limits::new(true)));
        let shared = rules.clone();
        let mut rig = Rig::new(move || Rooms::new(shared.clone()));
        let room = rig.call(HERE, Create { host_name: "Alice".into() }).unwrap();
        Self { rig, rules, room, guest: None }
    }

    fn open() -> Self {
        Self::open_with(Settings::default())
    }

    fn joined() -> Self {
        let mut scene = Self::open();
        scene.join().unwrap();
        scene
    }

    fn paired() -> Self {
        let mut scene = Self::joined();
        scene.host(offer("o")).unwrap();
        scene.guest(answer("a")).unwrap();
        scene
    }

    fn join(&mut self) -> Result<(), Error> {
        self.guest = Some(self.rig.call(HERE, Join(self.room.code, self.room.join_code))?.guest_token);
        Ok(())
    }

    fn guess(&mut self) -> Option<Error> {
        self.rig.call(HERE, Join(self.room.code, JoinCode(self.room.join_code.0 + 1))).err()
    }

    fn access(&self, token: Option<Token>) -> Access {
        Access { code: self.room.code, token }
    }

    fn host(&mut self, change: Change) -> Result<(), Error> {
        self.rig.call(HERE, Write(self.access(Some(self.room.owner_token)), change))
    }

    fn guest(&mut self, change: Change) -> Result<(), Error> {
        self.rig.call(HERE, Write(self.access(self.guest), change))
    }

    fn snapshot(&mut self) -> Result<Value, Error> {
        let rendered = self.rig.call(HERE, ReadSnapshot(self.access(Some(self.room.owner_token))))?;
        Ok(serde_json::from_slice(&rendered.body).unwrap())
    }

    /// The host's candidates, as the guest gets them.
    fn received(&mut self, since: Option<usize>) -> (Vec<String>, usize) {
        let found = self.rig.call(HERE, ReadCandidates { access: self.access(self.guest), since }).unwrap();
        (found.items.iter().map(|item| item.candidate.clone()).collect(), found.last_seq)
    }
}

fn sdp(kind: &'static str, text: &str) -> Sdp {
    let mut body = json!({"type": kind, "sdp": text}).to_string().into_bytes();
    Sdp::parse(&Json::parse(&mut body).unwrap(), kind, 20_480).unwrap()
}

fn offer(text: &str) -> Change {
    Change::Offer(sdp("offer", text))
}

fn answer(text: &str) -> Change {
    Change::Answer(sdp("answer", text))
}

fn keyed(text: &str, key: Option<u128>) -> Change {
    let candidate = Candidate {
        candidate: text.into(),
        sdp_mid: None,
        sdp_m_line_index: Some(0),
        username_fragment: None,
    };
    Change::Candidate(candidate, key)
}

fn candidate(text: &str) -> Change {
    keyed(text, None)
}

#[test]
fn each_status_has_its_own_lifetime_which_reads_do_not_extend() {
    let mut closed = Scene::paired();
    closed.host(Change::Close).unwrap();
    for (mut scene, status, secs) in [
        (Scene::open(), "open", 60),
        (Scene::joined(), "joined", 180),
        (Scene::paired(), "paired", 300),
        (closed, "closed", 15),
    ] {
        scene.rig.advance_secs(secs - 1);
        assert_eq!(scene.snapshot().unwrap()["status"], status);
        scene.rig.advance_secs(1);
        assert_eq!(scene.snapshot(), Err(Error::NotFound));
        assert_eq!((scene.rules.rooms.used(), scene.rules.memory.used()), (0, 0));
    }
}

#[test]
fn writes_refresh_a_room_for_an_hour_at_most() {
    let mut scene = Scene::open();
    for _ in 0..71 {
        scene.rig.advance_secs(50);
        scene.host(offer("again")).unwrap();
    }
    scene.rig.advance_secs(50);
    assert_eq!(scene.host(offer("again")), Err(Error::NotFound));
}

#[test]
fn a_join_code_works_once() {
    assert_eq!(Scene::joined().join(), Err(Error::NotOpen));
    assert_eq!(Scene::paired().join(), Err(Error::AlreadyPaired));
    let mut scene = Scene::open();
    scene.host(Change::Close).unwrap();
    assert_eq!(scene.join(), Err(Error::NotFound));
}

#[test]
fn a_room_takes_ten_guesses_a_minute_and_twenty_in_all() {
    let mut scene = Scene::open_with(Settings {
        room_ttl_open_secs: crate::settings::Seconds(600),
        ..Settings::default()
    });
    assert!((0..10).all(|_| scene.guess() == Some(Error::BadJoinCode)));
    assert!(matches!(scene.join(), Err(Error::Refused(Refusal::RateLimited(_)))));
    scene.rig.advance_secs(60);
    assert!((0..10).all(|_| scene.guess() == Some(Error::BadJoinCode)));
    scene.rig.advance_secs(60);
    assert_eq!(scene.join(), Err(Error::NotFound));
    assert!(scene.rig.call(HERE, LookUp(scene.room.code)).is_err());
}

#[test]
fn an_answer_needs_an_offer_and_a_second_offer_replaces_the_first() {
    let mut scene = Scene::joined();
    assert_eq!(scene.guest(answer("a")), Err(Error::NoOffer));
    scene.host(offer("one")).unwrap();
    scene.host(offer("two")).unwrap();
    assert_eq!(scene.snapshot().unwrap()["offer"], json!({"type": "offer", "sdp": "two"}));
}

#[test]
fn a_paired_room_takes_candidates_but_no_second_answer_or_offer() {
    let mut scene = Scene::paired();
    assert_eq!(
        (scene.guest(answer("b")), scene.host(offer("p"))),
        (Err(Error::AlreadyPaired), Err(Error::AlreadyPaired))
    );
    assert_eq!(scene.host(candidate("c")), Ok(()));
}

#[test]
fn a_token_allows_only_its_own_role() {
    let mut scene = Scene::joined();
    let refused = [scene.guest(offer("o")), scene.host(answer("a")), scene.guest(Change::Close)];
    assert_eq!(refused, [const { Err(Error::Forbidden) }; 3]);
    assert_eq!(Scene::open().guest(candidate("c")), Err(Error::Forbidden));
}

#[test]
fn closing_again_extends_nothing_and_other_writes_are_refused() {
    let mut scene = Scene::paired();
    scene.host(Change::Close).unwrap();
    let closed = scene.snapshot();
    scene.rig.advance_secs(10);
    assert_eq!(scene.host(Change::Close), Ok(()));
    assert_eq!(
        [scene.host(offer("o")), scene.guest(answer("a")), scene.host(candidate("c"))],
        [const { Err(Error::NotOpen) }; 3]
    );
    assert_eq!(scene.snapshot(), closed);
}

#[test]
fn the_41st_candidate_is_refused_but_a_duplicate_is_not() {
    let mut scene = Scene::joined();
    (0..40).for_each(|number| scene.host(candidate(&number.to_string())).unwrap());
    assert_eq!(
        (scene.host(candidate("40")), scene.host(candidate("7"))),
        (Err(Error::TooManyCandidates), Ok(()))
    );
    assert_eq!(scene.received(Some(38)), (vec!["38".into(), "39".into()], 40));
    assert_eq!(scene.guest(candidate("its own list")), Ok(()));
}

#[test]
fn only_a_real_change_makes_a_version_and_wakes_waiters() {
    let mut scene = Scene::joined();
    scene.rig.listen(&scene.room.code.key());
    for change in
        [keyed("a", Some(1)), keyed("b", Some(1)), keyed("a", Some(2)), keyed("c", Some(2)), candidate("d")]
    {
        scene.host(change).unwrap();
    }
    assert_eq!(scene.received(None), (vec!["a".into(), "d".into()], 0));
    assert_eq!((scene.snapshot().unwrap()["version"].as_u64(), scene.rig.events.len()), (Some(4), 2));
}

#[test]
fn candidates_expire_but_keep_their_numbers() {
    let mut scene = Scene::paired();
    for text in ["a", "b", "c"] {
        scene.host(candidate(text)).unwrap();
        scene.rig.advance_secs(200);
    }
    assert_eq!(scene.received(Some(0)), (vec!["b".into(), "c".into()], 3));
    assert_eq!(scene.received(Some(2)), (vec!["c".into()], 3));
}

#[test]
fn only_token_holders_use_up_the_write_budget() {
    let mut scene = Scene::open();
    assert!((0..300).all(|_| scene.guest(candidate("c")) == Err(Error::Forbidden)));
    assert!((0..200).all(|_| scene.host(candidate("c")).is_ok()));
    assert!(matches!(scene.host(offer("o")), Err(Error::Refused(Refusal::RateLimited(_)))));
    assert!(scene.snapshot().is_ok() && scene.host(Change::Close).is_ok());
}

#[test]
fn rooms_and_their_memory_are_bounded() {
    let mut scene =
        Scene::open_with(Settings { max_rooms: 1, max_memory_bytes: 4096, ..Settings::default() });
    let full = |things| Some(Error::from(Unavailable::AtCap(things)));
    assert_eq!(scene.rig.call(HERE, Create { host_name: "Bob".into() }).err(), full("rooms"));
    assert_eq!(scene.host(offer(&"x".repeat(2000))).err(), full("memory for rooms"));
    assert_eq!(scene.host(offer("small")), Ok(()));
}

#[test]
fn a_stop_keeps_rooms_for_one_start_and_nothing_else_is_logged() {
    let mut scene = Scene::paired();
    scene.host(keyed("c", Some(1))).unwrap();
    let before = scene.snapshot();
    assert_eq!(scene.rig.records(), 0);
    scene.rig.stop();
    scene.rig.restart();
    scene.host(keyed("another", Some(1))).unwrap();
    assert_eq!((scene.snapshot(), scene.received(None).0), (before, vec!["c".into()]));
    scene.rig.restart();
    assert_eq!(scene.snapshot(), Err(Error::NotFound));
}

#[test]
fn codes_have_no_look_alikes_fold_case_and_name_their_partition() {
    let mut rng = <rand::rngs::StdRng as rand::SeedableRng>::seed_from_u64(1);
    for partition in Partition::all() {
        let code = RoomCode::draw(partition, &mut rng);
        let text = json!(code).as_str().unwrap().to_owned();
        assert!(text.len() == 8 && !text.contains(['0', 'O', '1', 'I', 'L']));
        assert_eq!((RoomCode::parse(&text.to_lowercase()), code.partition()), (Some(code), partition));
    }
    assert_eq!(json!(JoinCode::parse(" 001 234").unwrap()), "001234");
    assert!(
        ["12345", "1234567", "+12345", "１２３４５６"].iter().all(|text| JoinCode::parse(text).is_none())
    );
}

#[test]
fn a_room_and_its_limits_last_as_long_whichever_way_the_clock_steps() {
    for step in [-3600, 86_400] {
        let mut scene = Scene::open();
        scene.rig.step_clock(step);
        let lives = [59, 1].map(|secs| {
            scene.rig.advance_secs(secs);
            scene.rig.call(HERE, LookUp(scene.room.code)).is_ok()
        });
        assert_eq!(lives, [true, false]);
    }
}

#[test]
fn in_a_year_no_table_grows() {
    crate::shard::year::assert_bounded(&mut Scene::open().rig, &[], |rig, user, _| {
        let here = Partition(user as u8);
        let room = rig.call(here, Create { host_name: "Alice".into() }).unwrap();
        rig.call(here, Join(room.code, room.join_code)).unwrap();
    });
}
