//! Challenges, tokens and bans.

use arc_swap::ArcSwap;

use super::*;
use crate::api::Refusal;
use crate::leases::auth::Tokens;
use crate::settings::Seconds;
use crate::tokens::KeyFile;

const STRANGER: Client = Client([2; 16]);
const DAVE: WavryId = WavryId([4; 32]);

fn named(name: &str) -> Purpose {
    Purpose::Register { display_name: name.into() }
}

fn redeem(scene: &mut Scene, id: WavryId, flow: Flow, challenge: [u8; 32]) -> Result<String, Error> {
    match scene.at(id, Redeem { id, flow, challenge })? {
        Redeemed::User { display_name } => Ok(display_name.into()),
        Redeemed::Relay(_) => panic!("not a user"),
    }
}

#[test]
fn a_stranger_can_neither_displace_a_challenge_nor_swap_its_name() {
    let mut scene = Scene::new();
    let own = scene.challenge(DAVE, named("Dave"), HOME).unwrap();
    let flood: Vec<_> = (0..100).map(|_| scene.challenge(DAVE, named("Mallory"), STRANGER)).collect();
    assert_eq!(flood.iter().flatten().count(), 16);
    assert!(matches!(flood[16], Err(Error::Refused(Refusal::RateLimited(_)))));
    for address in 3..50 {
        scene.challenge(DAVE, named("Mallory"), Client([address; 16])).unwrap();
    }
    let list = |from, named| ListChallenges { id: DAVE, flow: Flow::Register, from, named };
    assert_eq!(scene.at(DAVE, list(HOME, None)).unwrap()[0], own);
    assert_eq!(scene.at(DAVE, list(STRANGER, Some(own))), Ok(vec![own]));
    assert_eq!(redeem(&mut scene, DAVE, Flow::Register, own), Ok("Dave".into()));
}

#[test]
fn a_challenge_serves_its_own_flow_once_within_a_minute() {
    let mut scene = Scene::new();
    let [used, late] = [(); 2].map(|()| scene.challenge(ALICE, Purpose::Login, HOME).unwrap());
    scene.rig.advance_secs(59);
    assert_eq!(redeem(&mut scene, ALICE, Flow::Register, used), Err(Error::ChallengeExpired));
    assert_eq!(redeem(&mut scene, ALICE, Flow::Login, used), Ok("someone".into()));
    assert_eq!(redeem(&mut scene, ALICE, Flow::Login, used), Err(Error::ChallengeExpired));
    scene.rig.advance_secs(1);
    assert_eq!(redeem(&mut scene, ALICE, Flow::Login, late), Err(Error::ChallengeExpired));
    assert_eq!(scene.challenge(DAVE, Purpose::Login, HOME), Err(Error::NotFound("user")));
}

#[test]
fn challenges_are_bounded_and_expiry_makes_room() {
    let mut scene = Scene::with(&Settings { max_challenges: 2, ..Settings::default() });
    assert_eq!([(); 3].map(|()| scene.challenge(ALICE, Purpose::Login, HOME).is_ok()), [true, true, false]);
    scene.rig.advance_secs(60);
    assert!(scene.challenge(ALICE, Purpose::Login, HOME).is_ok());
}

#[test]
fn a_cached_token_obeys_expiry_revocation_and_bans_at_once() {
    let mut scene = Scene::new();
    let tokens =
        Tokens::new(scene.rules.clone(), Arc::new(ArcSwap::from_pointee((&KeyFile::generate()).into())));
    let (now, check) = (scene.rig.now, |token: &str, now| {
        tokens.check(Some(token), Target::User, now).map(|caller| caller.id)
    });
    let (token, expires_at) = tokens.issue(ALICE, Target::User, now);
    assert_eq!(
        (check(&token, now + Seconds(3599)), check(&token, now + Seconds(3600))),
        (Ok(ALICE), Err(Error::TokenExpired))
    );

    scene.ban(Target::User, ALICE, now + Seconds(10));
    assert_eq!((check(&token, now), check(&token, now + Seconds(10))), (Err(Error::UserBanned), Ok(ALICE)));

    let token_id = tokens.check(Some(&token), Target::User, now + Seconds(10)).unwrap().token_id;
    let revocations = [(); 2].map(|()| scene.at(ALICE, Revoke { token_id, until: expires_at }));
    assert_eq!(
        (revocations, check(&token, now)),
        ([Ok(()), Err(Error::TokenRevoked)], Err(Error::TokenRevoked))
    );
    scene.rig.advance_secs(2 * 3600 + 60);
    assert!(scene.rules.revoked.is_empty());
}

#[test]
fn an_id_stays_banned_until_its_last_ban_ends() {
    let mut scene = Scene::new();
    let forever = scene.ban(Target::User, BOB, Timestamp::NEVER);
    scene.ban(Target::User, BOB, scene.rig.now + Seconds(5));
    scene.rig.advance_secs(5);
    scene.rig.restart();
    assert_eq!(scene.lease(ALICE).err(), Some(Error::UserBanned));
    scene.rig.call(Partition::CONTROL, LiftBan(forever)).unwrap();
    scene.rig.restart();
    assert_eq!(scene.lease(ALICE).err(), Some(Error::NoRelays));
}

#[test]
fn an_id_has_one_spelling_and_is_not_a_weak_key() {
    let good = WavryId(ed25519_dalek::SigningKey::from_bytes(&[7; 32]).verifying_key().to_bytes());
    let text = serde_json::json!(good).as_str().unwrap().to_owned();
    assert!(text.parse() == Ok(good) && good.key("id").is_ok());
    let last = text.as_bytes()[42];
    let respellings =
        [format!("{text}="), format!(" {text}"), format!("{}{}", &text[..42], char::from(last + 1))];
    assert!(respellings.iter().all(|text| text.parse::<WavryId>().is_err()));
    let identity = std::array::from_fn(|at| u8::from(at == 0));
    assert!([[0; 32], identity].iter().all(|weak| WavryId(*weak).key("id").is_err()));
}

#[test]
fn a_challenge_outlasts_a_graceful_stop_and_does_not_come_back_once_used() {
    let mut scene = Scene::new();
    let challenge = scene.challenge(ALICE, Purpose::Login, HOME).unwrap();
    scene.rig.stop();
    let outcomes = [(); 2].map(|()| {
        scene.rig.restart();
        redeem(&mut scene, ALICE, Flow::Login, challenge)
    });
    assert_eq!(outcomes, [Ok("someone".into()), Err(Error::ChallengeExpired)]);
}
