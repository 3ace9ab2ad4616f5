//! Sessions, and their leases.

use std::time::SystemTime;

use super::*;
use crate::leases::{issuer, lease, settings::TimeClaims};
use crate::settings::Seconds;
use crate::tokens::paseto::SigningKey;

/// One relay, which stays healthy.
fn scene() -> Scene {
    let mut scene = Scene::with(&Settings { heartbeat_secs: Seconds(100_000), ..Settings::default() });
    scene.add_relay(0, "eu", 100).unwrap();
    scene
}

fn renew(scene: &mut Scene, caller: WavryId, lease_id: Uuid) -> Option<[Uuid; 2]> {
    scene
        .rig
        .call(
            Partition::of(lease_id),
            Renew { caller, renewed: Renewed::Lease(lease_id), failed_relay: None },
        )
        .ok()
        .map(|leased| leased.grant.ids)
}

/// The ids of a user's pending leases, and whether any is new.
fn pending(scene: &mut Scene, user: WavryId) -> (Vec<Uuid>, bool) {
    let pending = scene.at(user, ListPending(user)).unwrap();
    (pending.leases.iter().map(|leased| leased.grant.ids[leased.role as usize]).collect(), pending.has_news)
}

fn sessions(scene: &mut Scene, user: WavryId) -> Vec<Session> {
    scene.at(user, ListSessions { user, after: None, limit: 100 }).unwrap().items
}

fn advertise(scene: &mut Scene, endpoints_until: Timestamp, allowed_clients: Option<Vec<WavryId>>) {
    scene
        .at(BOB, Advertise(BOB, Advert { endpoints: vec![endpoint()], endpoints_until, allowed_clients }))
        .unwrap();
}

#[test]
fn a_new_request_replaces_the_pair_with_one_record_and_no_further_slot() {
    let mut scene = Scene::new();
    scene.add_relay(0, "eu", 1).unwrap();
    let first = scene.lease(ALICE).unwrap();
    let records = scene.rig.records();
    let second = scene.lease(ALICE).unwrap();
    assert_eq!((second.session_id, scene.rig.records()), (first.session_id, records + 1));
    assert_eq!(renew(&mut scene, ALICE, first.grant.ids[0]), None);
    assert_eq!(scene.lease(CAROL).err(), Some(Error::NoRelays));
    assert!(sessions(&mut scene, CAROL).is_empty());
}

#[test]
fn a_lease_is_renewed_once_by_its_holder_until_thirty_seconds_after_it_expires() {
    let mut scene = scene();
    let [own, servers] = scene.lease(ALICE).unwrap().grant.ids;
    assert_eq!([renew(&mut scene, CAROL, own), renew(&mut scene, ALICE, servers)], [None, None]);
    scene.rig.advance_secs(330);
    let [renewed, _] = renew(&mut scene, ALICE, own).unwrap();
    assert_eq!(renew(&mut scene, ALICE, own), None);
    scene.rig.advance_secs(331);
    assert_eq!(renew(&mut scene, ALICE, renewed), None);
}

#[test]
fn peers_that_renew_together_get_the_same_pair() {
    let mut scene = scene();
    let [clients, servers] = scene.lease(ALICE).unwrap().grant.ids;
    let renewed = renew(&mut scene, BOB, servers).unwrap();
    scene.rig.restart();
    assert_eq!(renew(&mut scene, ALICE, clients), Some(renewed));
    assert_eq!(renew(&mut scene, ALICE, clients), None);
}

#[test]
fn renewal_is_refused_after_an_end_or_a_ban_of_either_peer() {
    let mut scene = scene();
    let (ended, banned) = (scene.lease(ALICE).unwrap(), scene.lease(CAROL).unwrap());
    let end = |caller| EndSession { id: ended.session_id, caller, failed: false };
    assert!(matches!(scene.at(BOB, end(CAROL)), Err(Error::Forbidden(_))));
    scene.at(BOB, end(BOB)).ok().unwrap();
    scene.ban(Target::User, CAROL, Timestamp::NEVER);
    assert_eq!(
        [renew(&mut scene, ALICE, ended.grant.ids[0]), renew(&mut scene, BOB, banned.grant.ids[1])],
        [None, None]
    );
    assert_eq!(pending(&mut scene, BOB), (vec![], false));
    assert!(sessions(&mut scene, ALICE)[0].ended_at.is_some());
    assert_ne!(scene.lease(ALICE).unwrap().session_id, ended.session_id);
}

#[test]
fn a_request_uses_the_pairs_newest_session_that_is_still_live() {
    let mut scene = scene();
    let [oldest, middle, newest] = [(); 3].map(|()| scene.connect(false, None).unwrap().id);
    for id in [newest, middle, oldest] {
        assert_eq!(scene.lease(ALICE).unwrap().session_id, id);
        scene.at(BOB, EndSession { id, caller: ALICE, failed: false }).ok().unwrap();
        if id == middle {
            scene.rig.restart();
        }
    }
    assert!(![oldest, middle, newest].contains(&scene.lease(ALICE).unwrap().session_id));
    assert_eq!(scene.at(BOB, Count).unwrap().sessions, 1);
}

#[test]
fn an_address_may_start_only_so_many_sessions_whatever_its_ids() {
    let mut scene = Scene::with(&Settings { sessions_per_address_per_hour: 2, ..Settings::default() });
    scene.add_relay(0, "eu", 100).unwrap();
    assert!((0..2).all(|_| scene.connect(true, None).is_ok()));
    assert!(matches!(scene.lease(CAROL), Err(Error::Refused(crate::api::Refusal::RateLimited(_)))));
    assert!(scene.lease(ALICE).is_ok());
    let elsewhere = Connect { peers: [CAROL, BOB], from: Client([2; 16]), wants_relay: true, region: None };
    assert!(scene.at(BOB, elsewhere).is_ok());
}

#[test]
fn a_lease_is_pending_for_the_peer_who_did_not_ask_until_it_expires() {
    let mut scene = scene();
    let [_, servers] = scene.lease(ALICE).unwrap().grant.ids;
    assert_eq!(pending(&mut scene, ALICE), (vec![], false));
    assert_eq!([(); 2].map(|()| pending(&mut scene, BOB)), [(vec![servers], true), (vec![servers], false)]);

    scene.rig.listen(&ALICE.0);
    let [clients, _] = renew(&mut scene, BOB, servers).unwrap();
    assert_eq!(
        (pending(&mut scene, ALICE), pending(&mut scene, BOB)),
        ((vec![clients], true), (vec![], false))
    );
    assert_eq!(scene.rig.events.len(), 1);

    scene.lease(ALICE).unwrap();
    assert_eq!(pending(&mut scene, ALICE), (vec![], false));
    scene.rig.advance_secs(300);
    assert_eq!(pending(&mut scene, BOB), (vec![], false));
}

#[test]
fn a_failed_relay_is_left_and_loses_trust_once() {
    let mut scene = scene();
    scene.lease(ALICE).unwrap();
    for _ in 0..3 {
        assert_eq!(scene.request(ALICE, None, Some(relay_id(0))).err(), Some(Error::NoRelays));
    }
    scene.add_relay(1, "us", 100).unwrap();
    assert_eq!(scene.request(ALICE, Some("eu"), Some(relay_id(0))).unwrap().grant.relay, relay_id(1));
    assert_eq!(scene.request(ALICE, Some("eu"), None).unwrap().grant.relay, relay_id(1));
    scene.request(CAROL, None, Some(relay_id(1))).unwrap();
    scene.rig.restart();
    assert_eq!([0, 1].map(|at| scene.relays()[at]["trust"].as_f64()), [Some(0.437), Some(0.5)]);
}

#[test]
fn feedback_counts_once_for_each_participant() {
    let mut scene = scene();
    let session_id = scene.lease(ALICE).unwrap().session_id;
    let mut rate = |caller, relay| {
        scene
            .at(BOB, Feedback { caller, session_id, rating: Rating { relay: relay_id(relay), score: 100 } })
            .ok()
    };
    assert_eq!(
        [rate(CAROL, 0), rate(ALICE, 1), rate(ALICE, 0), rate(ALICE, 0), rate(BOB, 0)],
        [None, None, Some(true), Some(false), Some(true)]
    );
    assert_eq!(scene.relays()[0]["trust"], 0.616);
}

#[test]
fn connect_adds_a_relay_when_asked_or_nothing_is_advertised_or_the_last_session_failed() {
    let mut scene = scene();
    assert!(scene.connect(false, None).unwrap().grant.is_some());
    advertise(&mut scene, Timestamp::NEVER, None);
    assert!(scene.connect(true, None).unwrap().grant.is_some());
    let direct = scene.connect(false, None).unwrap();
    assert!(direct.grant.is_none());
    scene.at(BOB, EndSession { id: direct.id, caller: ALICE, failed: true }).ok().unwrap();
    scene.rig.restart();
    assert_eq!([(); 2].map(|()| scene.connect(false, None).unwrap().grant.is_some()), [true, false]);
}

#[test]
fn the_list_of_allowed_clients_outlasts_the_endpoints() {
    let mut scene = scene();
    let until = scene.rig.now + Seconds(10);
    advertise(&mut scene, until, Some(vec![ALICE]));
    scene.rig.advance_secs(10);
    assert!(scene.connect(false, None).unwrap().grant.is_some());
    assert!(matches!(scene.lease(CAROL), Err(Error::Forbidden(_))));
    scene.at(BOB, Withdraw(BOB)).unwrap();
    assert!(scene.lease(CAROL).is_ok());
}

#[test]
fn both_peers_page_through_their_sessions_newest_first_until_they_expire() {
    let mut scene = scene();
    let made: Vec<_> = (0..5).map(|_| scene.connect(false, None).unwrap().id).collect();
    scene.rig.restart();
    for user in [ALICE, BOB] {
        let (mut listed, mut after) = (Vec::new(), None);
        for _ in 0..3 {
            let page = scene.at(user, ListSessions { user, after, limit: 2 }).unwrap();
            listed.extend(page.items.iter().map(|session| session.id));
            after = page.next;
        }
        assert!(after.is_none() && listed.iter().rev().eq(&made));
    }
    scene.rig.advance_secs(86_400);
    assert!(sessions(&mut scene, ALICE).is_empty() && scene.at(BOB, Count).unwrap().sessions == 0);
}

#[test]
fn sessions_are_bounded_for_a_pair_and_in_all() {
    let mut scene =
        Scene::with(&Settings { max_sessions_per_pair: 2, max_sessions: 3, ..Settings::default() });
    scene.add_relay(0, "eu", 100).unwrap();
    assert_eq!([(); 3].map(|()| scene.connect(false, None).is_ok()), [true, true, false]);
    assert!(scene.lease(CAROL).is_ok());
    assert!(
        scene.at(BOB, Connect { peers: [CAROL, BOB], from: HOME, wants_relay: true, region: None }).is_err()
    );
}

#[test]
fn a_relay_checks_the_signature_the_times_and_its_own_id() {
    let mut scene = scene();
    let (leased, signer) = (scene.lease(ALICE).unwrap(), SigningKey::from_seed(&[5; 32]));
    let key = |signer: &SigningKey| hex::encode(signer.public).parse::<lease::MasterKey>().unwrap();
    let own = serde_json::json!(relay_id(0)).as_str().unwrap().to_owned();
    for (time_claims, set_back) in [(TimeClaims::Rfc3339, 30), (TimeClaims::Unix, 0)] {
        let token =
            issuer::signer(&leased, &Settings { time_claims, ..Settings::default() }, &signer)(Role::Server)
                .0;
        let at = |secs: i64| {
            SystemTime::UNIX_EPOCH
                + std::time::Duration::from_secs(scene.rig.now.secs().strict_add_signed(secs))
        };
        let check = |secs| lease::verify(&token, &key(&signer), &own, at(secs)).map(|claims| claims.role);
        assert_eq!([check(300), check(301)], [Ok(Role::Server), Err(lease::Error::Expired)]);
        assert_eq!(
            [check(-30 - set_back), check(-31 - set_back)],
            [Ok(Role::Server), Err(lease::Error::NotYetValid)]
        );
        assert_eq!(lease::verify(&token, &key(&signer), "another", at(0)), Err(lease::Error::WrongRelay));
        assert_eq!(
            lease::verify(&token, &key(&SigningKey::from_seed(&[6; 32])), &own, at(0)),
            Err(lease::Error::BadSignature)
        );
    }
}

#[test]
fn connect_gives_the_direct_endpoints_when_no_relay_has_room() {
    let mut scene = Scene::new();
    assert_eq!(scene.connect(true, None).err(), Some(Error::NoRelays));
    advertise(&mut scene, Timestamp::NEVER, None);
    let connect = Connect { peers: [ALICE, BOB], from: HOME, wants_relay: true, region: None };
    let (session, direct) = scene.at(BOB, connect).unwrap();
    assert_eq!((session.grant.is_none(), direct), (true, vec![endpoint()]));
}

#[test]
fn a_peer_that_lost_a_reply_renews_by_its_session() {
    let mut scene = scene();
    let first = scene.lease(ALICE).unwrap();
    let lost = renew(&mut scene, BOB, first.grant.ids[1]).unwrap();
    let by_session = |scene: &mut Scene, caller, id| {
        let renewed = scene.at(BOB, Renew { caller, renewed: Renewed::Session(id), failed_relay: None });
        renewed.ok().map(|leased| (leased.role, leased.grant.ids))
    };
    assert_eq!(by_session(&mut scene, CAROL, first.session_id), None);
    assert_eq!(by_session(&mut scene, BOB, lost[1]), None);
    let (role, ids) = by_session(&mut scene, BOB, first.session_id).unwrap();
    assert!(role == Role::Server && ids != lost);
    assert_eq!(pending(&mut scene, ALICE).0, [ids[0]]);
    scene.rig.advance_secs(331);
    assert_eq!(by_session(&mut scene, BOB, first.session_id), None);
}
