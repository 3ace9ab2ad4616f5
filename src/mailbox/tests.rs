//! The mailbox's rules, with a given clock.

use std::sync::Arc;

use storage::Payload;

use super::error::{DEVICE_EXISTS, Error, NOT_SIGNED_BY_DEVICE};
use super::records::{Device, Registration};
use super::state::*;
use super::wire::Receipt;
use super::{Auth, Settings};
use crate::api::{Limits, Refusal};
use crate::settings::Seconds;
use crate::shard::rig::Rig;
use crate::shard::{Command, Outcome, Unavailable, year};
use crate::time::Timestamp;

const ALICE: &str = "did:buds:alice";
const BOB: &str = "did:buds:bob";
/// The route tells a repeat from a conflict, since that takes a read.
const REPEATED: Error = Error::Conflict("the id has been used");
const WEEK: u64 = 7 * 86_400;

struct Scene(Rig<MailboxState>);

impl Scene {
    /// Alice has the device `a`, and Bob `b1` and `b2`, which share a key.
    fn with(settings: &Settings) -> Self {
        let rules = Arc::new(Rules::new(settings, &mut Limits::new(true)));
        let mut scene = Self(Rig::new(move || MailboxState::new(rules.clone())));
        for (did, id, key) in [(ALICE, "a", 1), (BOB, "b1", 2), (BOB, "b2", 2)] {
            scene.enrol(did, id, key, None).unwrap();
        }
        scene
    }

    fn new() -> Self {
        Self::with(&Settings::default())
    }

    fn at<C: Command<State = MailboxState>>(&mut self, id: &str, command: C) -> Outcome<C> {
        self.0.call(self.0.place(id.as_bytes()), command)
    }

    fn enrol(&mut self, did: &str, id: &str, key: u8, sponsor: Option<&str>) -> Result<(), Error> {
        let device = device(key);
        self.at(
            did,
            Enrol { did: did.into(), device_id: id.into(), device, sponsor: sponsor.map(Into::into) },
        )
        .map(drop)
    }

    fn revoke(&mut self, did: &str, id: &str) {
        self.at(did, Revoke { did: did.into(), device_id: id.into(), signer: None }).unwrap();
    }

    /// Alice sends `size` bytes to both of Bob's devices.
    fn send_until(&mut self, id: &str, size: usize, expires_at: Option<Timestamp>) -> Result<Receipt, Error> {
        let recipients = ["b1", "b2"]
            .map(|device| Recipient { did: BOB.into(), device_id: device.into(), wrapped_key_bytes: 0 })
            .into();
        let (hash, stored, payload_bytes) = ([0; 32], Payload::Inline(vec![0; size].into()), size as u32);
        let send = Send {
            id: id.into(),
            sender_did: ALICE.into(),
            hash,
            stored,
            payload_bytes,
            expires_at,
            recipients,
            push_sent: false,
        };
        self.at(id, send)?.map_err(|_| REPEATED)
    }

    fn send(&mut self, id: &str, size: usize) -> Result<Receipt, Error> {
        self.send_until(id, size, None)
    }

    /// The ids in one page of `b1`'s mail, its last stamp, and whether there is more.
    fn fetch(&mut self, since: Timestamp, limit: usize) -> Result<(String, Timestamp, bool), Error> {
        let page = self.at(BOB, Fetch { address: address("b1"), since, limit })?;
        let last = page.messages.last().map_or(since, |(stamp, _)| *stamp);
        assert_eq!(page.next_cursor, page.has_more.then_some(last));
        Ok((page.messages.iter().map(|(_, mail)| &mail.message_id[..]).collect(), last, page.has_more))
    }

    fn acknowledge(&mut self, device: &str, id: &str) -> bool {
        self.at(BOB, Acknowledge(address(device), vec![id.into()])).unwrap()
    }

    fn is_stored(&mut self, id: &str) -> bool {
        ["b1", "b2"]
            .iter()
            .any(|&device| self.at(id, Locate { id: id.into(), device_id: device.into() }).unwrap().is_some())
    }

    fn charge(&mut self, size: u64) -> Result<(), Error> {
        self.at(ALICE, ChargeSend { did: ALICE.into(), device_id: "a".into(), size })
    }

    fn reachable(&mut self, size: u64) -> Result<Vec<(String, Option<String>)>, Error> {
        self.at(BOB, Reachable { did: BOB.into(), device_ids: vec!["a".into(), "b1".into()], size })
    }

    fn may_list(&mut self, requester: &str, did: &str) -> bool {
        !matches!(
            self.at(did, ListDevices { did: did.into(), requester: requester.into() }),
            Err(Error::Forbidden(_))
        )
    }
}

fn device(key: u8) -> Device {
    let ([name, pubkey_x25519, pubkey_ed25519], [push_token_signed_at, registered_at, last_seen_at]) =
        Default::default();
    let (key, push_token) = ([key; 32], Some("old".into()));
    Device {
        name,
        pubkey_x25519,
        pubkey_ed25519,
        key,
        push_token,
        push_token_signed_at,
        registered_at,
        last_seen_at,
        revoked_at: None,
    }
}

fn address(device: &str) -> Address {
    Address { did: BOB.into(), device_id: device.into() }
}

#[test]
fn a_later_device_needs_an_active_ones_key_or_word_and_a_revoked_key_stays_out() {
    let mut scene = Scene::new();
    let mut enrols = |id, key, sponsor| scene.enrol(ALICE, id, key, sponsor).is_ok();
    assert_eq!(
        [enrols("x", 9, None), enrols("x", 9, Some("b1")), enrols("x", 9, Some("a"))],
        [false, false, true]
    );
    scene.revoke(ALICE, "a");
    assert!(scene.enrol(ALICE, "y", 1, None).is_err() && scene.enrol(ALICE, "y", 8, Some("a")).is_err());
    // With no signer, a revocation bars any key but the founding one.
    scene.revoke(ALICE, "x");
    scene.0.restart();
    assert_eq!([9, 8, 1].map(|key| scene.enrol(ALICE, "y", key, None).is_ok()), [false, false, true]);
}

#[test]
fn a_did_that_spells_a_key_can_be_claimed_only_with_that_key() {
    for length in [20, 32] {
        let (mut scene, did) =
            (Scene::new(), format!("did:buds:{}", bs58::encode(vec![7; length]).into_string()));
        assert_eq!([6, 7].map(|key| scene.enrol(&did, "d", key, None).is_ok()), [false, true]);
    }
    assert!(
        Scene::with(&Settings { auth: Auth::Open, ..Settings::default() }).enrol(ALICE, "x", 9, None).is_ok()
    );
}

#[test]
fn only_its_owner_uses_up_a_dids_five_registrations_a_day_and_ten_devices() {
    let mut scene = Scene::new();
    assert!((0..20).all(|_| matches!(scene.enrol(ALICE, "x", 9, None), Err(Error::Forbidden(_)))));
    let enrolled = [0, 1, 2].map(|day| {
        let count =
            (0..9).filter(|number| scene.enrol(ALICE, &format!("{day}-{number}"), 1, None).is_ok()).count();
        scene.0.advance_secs(86_400);
        count
    });
    assert_eq!(enrolled, [4, 5, 0]);
}

#[test]
fn a_device_id_is_held_while_it_is_reserved_and_for_ever_once_used() {
    let mut scene = Scene::new();
    scene.revoke(ALICE, "a");
    scene.0.restart();
    let reserve = |scene: &mut Scene, id: &str, did: &str| {
        scene.at(id, Reserve(Registration { device_id: id.into(), did: did.into(), key: [1; 32] })).is_ok()
    };
    assert_eq!(["a", "new"].map(|id| reserve(&mut scene, id, ALICE)), [false, true]);
    scene.0.restart();
    assert_eq!([BOB, ALICE].map(|did| reserve(&mut scene, "new", did)), [false, true]);
    scene.0.advance_secs(600);
    assert_eq!(["a", "new"].map(|id| reserve(&mut scene, id, BOB)), [false, true]);
    assert_eq!(scene.enrol(BOB, "b1", 2, None), Err(DEVICE_EXISTS));
}

#[test]
fn the_circle_is_oneself_those_granted_and_those_written_to() {
    let mut scene = Scene::new();
    assert_eq!(
        [scene.may_list(BOB, BOB), scene.may_list(BOB, ALICE), scene.may_list(BOB, "did:buds:nobody")],
        [true, false, false]
    );
    scene.send("m", 1).unwrap();
    scene.0.restart();
    assert_eq!([scene.may_list(BOB, ALICE), scene.may_list(ALICE, BOB)], [true, false]);
    for is_friend in [true, false] {
        scene.at(BOB, SetFriend { did: BOB.into(), friend: ALICE.into(), is_friend }).unwrap();
        assert_eq!(scene.may_list(ALICE, BOB), is_friend);
    }
}

#[test]
fn stamps_rise_within_one_millisecond_and_past_deleted_mail_and_pages_are_bounded() {
    let mut scene = Scene::with(&Settings { max_page_bytes: 100, ..Settings::default() });
    for (id, size) in [("1", 1), ("2", 1), ("3", 1), ("4", 200), ("5", 1)] {
        scene.send(id, size).unwrap();
    }
    let mut since = Timestamp(0);
    for expected in [("12", true), ("3", true), ("4", true), ("5", false)] {
        let (ids, last, has_more) = scene.fetch(since, 2).unwrap();
        assert_eq!((&ids[..], has_more), expected);
        since = last;
    }
    scene.acknowledge("b1", "5");
    scene.0.restart();
    scene.send("6", 1).unwrap();
    assert_eq!(scene.fetch(since, 2).unwrap().0, "6");
}

#[test]
fn the_payload_goes_with_the_last_copy_and_a_repeat_brings_none_back() {
    let mut scene = Scene::new();
    scene.send("m", 1).unwrap();
    assert_eq!(
        [scene.acknowledge("b1", "m"), scene.acknowledge("b1", "m"), scene.is_stored("m")],
        [true, false, true]
    );
    scene.0.restart();
    scene.revoke(BOB, "b2");
    scene.0.advance_secs(WEEK - 1);
    assert!(!scene.is_stored("m") && scene.send("m", 1) == Err(REPEATED));
    assert_eq!(scene.fetch(Timestamp(0), 9).unwrap().0, "");

    // A device that is revoked while a message is on its way holds no copy.
    scene.send("n", 1).unwrap();
    scene.revoke(BOB, "b1");
    assert!(!scene.is_stored("n") && scene.fetch(Timestamp(0), 9) == Err(NOT_SIGNED_BY_DEVICE));
}

#[test]
fn mail_expires_when_asked_and_within_a_week() {
    let mut scene = Scene::new();
    scene
        .send_until("s", 1, Some(scene.0.now + Seconds(10)))
        .and(scene.send_until("l", 1, Some(Timestamp::NEVER)))
        .unwrap();
    scene.0.restart();
    for (secs, left) in [(9, "sl"), (1, "l"), (WEEK - 11, "l"), (1, "")] {
        scene.0.advance_secs(secs);
        assert_eq!(scene.fetch(Timestamp(0), 9).unwrap().0, left);
        assert_eq!(["s", "l"].map(|id| scene.is_stored(id)), ["s", "l"].map(|id| left.contains(id)));
    }
    scene.0.restart();
    assert!(scene.send("s", 2).is_ok());
}

#[test]
fn each_quota_refuses_what_would_pass_it_until_mail_is_collected() {
    let mut scene = Scene::with(&Settings {
        sender_quota_bytes: 100,
        mailbox_quota_bytes: 110,
        total_quota_bytes: 120,
        ..Settings::default()
    });
    scene.send("m", 60).unwrap();
    scene.0.restart();
    assert_eq!([40, 41].map(|size| scene.charge(size).is_ok()), [true, false]);
    assert_eq!([50, 51].map(|size| scene.reachable(size).is_ok()), [true, false]);
    assert_eq!(scene.send("n", 61), Err(Unavailable::AtCap("stored mail").into()));
    assert!(scene.acknowledge("b1", "m") && scene.acknowledge("b2", "m"));
    assert!(scene.charge(100).is_ok() && scene.reachable(110).is_ok() && scene.send("n", 100).is_ok());
    assert_eq!(
        (0..110).filter(|_| !matches!(scene.charge(0), Err(Error::Refused(Refusal::RateLimited(_))))).count(),
        98
    );
}

#[test]
fn a_push_token_changes_only_forwards_and_is_dropped_only_if_it_is_still_the_dead_one() {
    let mut scene = Scene::new();
    let mut set = |at| {
        scene
            .at(
                BOB,
                SetPushToken {
                    did: BOB.into(),
                    device_id: "b1".into(),
                    token: Some("new".into()),
                    signed_at: Some(Timestamp(at)),
                },
            )
            .is_ok()
    };
    assert_eq!([set(5), set(5), set(4), set(6)], [true, false, false, true]);
    for (dead, left) in [("old", Some("new".into())), ("new", None)] {
        scene.at(BOB, DropPushToken { did: BOB.into(), device_id: "b1".into(), token: dead.into() }).unwrap();
        scene.0.restart();
        assert_eq!(scene.reachable(0), Ok(vec![("b1".into(), left)]));
    }
}

#[test]
fn a_revocation_by_another_key_bars_the_key_and_every_device_that_has_it() {
    let mut scene = Scene::new();
    let revoke = |scene: &mut Scene, id: &str, signer: &str| {
        scene.at(BOB, Revoke { did: BOB.into(), device_id: id.into(), signer: Some(signer.into()) }).is_ok()
    };
    // The founding key is stolen, and its owner has another.
    scene.enrol(BOB, "owner", 3, Some("b1")).unwrap();
    assert!(revoke(&mut scene, "b1", "owner") && !revoke(&mut scene, "owner", "b2"));
    assert_eq!(scene.at(BOB, ActiveKeys(BOB.into())).unwrap(), [("owner".into(), [3; 32])]);
    assert!(scene.enrol(BOB, "thief", 2, Some("owner")).is_err());

    // A device that revokes itself takes no key with it.
    assert!(revoke(&mut scene, "owner", "owner"));
    scene.0.restart();
    assert_eq!([2, 9, 3].map(|key| scene.enrol(BOB, "new", key, None).is_ok()), [false, false, true]);
    scene.enrol(BOB, "twin", 3, None).unwrap();
    assert!(revoke(&mut scene, "twin", "new"));
    assert_eq!(scene.at(BOB, ActiveKeys(BOB.into())).unwrap().len(), 1);
}

#[test]
fn a_leap_of_the_clock_hides_mail_and_destroys_none() {
    let mut scene = Scene::new();
    scene.send("m", 1).unwrap();
    for (secs, visible) in [(WEEK as i64, ""), (-(WEEK as i64), "m")] {
        scene.0.step_clock(secs);
        assert_eq!(scene.fetch(Timestamp(0), 9).unwrap().0, visible);
        assert!(scene.is_stored("m"));
    }
}

#[test]
fn in_a_year_only_the_ids_of_replaced_devices_pile_up() {
    use rand::RngExt;
    use storage::Value;

    let mut scene = Scene::new();
    let (did, mut devices) = (|user| format!("did:buds:user-{user}"), vec![0; year::users()]);
    let name = |user, device| format!("{user}-{device}");
    for user in 0..year::users() {
        scene.enrol(&did(user), &name(user, 0), 1, None).unwrap();
        scene.at(&did(user), SetFriend { did: did(user), friend: did(user ^ 1), is_friend: true }).unwrap();
    }
    let growing = [Device::TAG, Registration::TAG, super::records::Revocation::TAG];
    year::assert_bounded(&mut scene.0, &growing, |rig, user, rng| {
        let (home, friend) = (rig.place(did(user).as_bytes()), user ^ 1);
        let address = Address { did: did(user), device_id: name(user, devices[user]) };
        let page =
            rig.call(home, Fetch { address: address.clone(), since: Timestamp(0), limit: 50 }).unwrap();
        rig.call(
            home,
            Acknowledge(
                address.clone(),
                page.messages.into_iter().map(|(_, mail)| mail.message_id).collect(),
            ),
        )
        .unwrap();
        let (id, stored) = (rng.random::<u64>().to_string(), Payload::Inline(vec![0; 64].into()));
        let recipients = vec![Recipient {
            did: did(friend),
            device_id: name(friend, devices[friend]),
            wrapped_key_bytes: 8,
        }];
        let send = Send {
            id: id.clone(),
            sender_did: did(user),
            hash: [0; 32],
            stored,
            payload_bytes: 56,
            expires_at: None,
            recipients,
            push_sent: false,
        };
        assert!(rig.call(rig.place(id.as_bytes()), send).unwrap().is_ok());
        if rng.random_ratio(1, 12) {
            devices[user] += 1;
            let device_id = name(user, devices[user]);
            rig.call(
                home,
                Enrol { did: did(user), device_id: device_id.clone(), device: device(1), sponsor: None },
            )
            .unwrap();
            rig.call(home, Revoke { did: did(user), device_id: address.device_id, signer: Some(device_id) })
                .unwrap();
        }
    });
}
