//! Membership, the log, cursors and retention.

use super::*;
use crate::api::Refusal;
use crate::gateway::error::{NOT_A_MEMBER, Window};

fn roles(scene: &mut Scene) -> Vec<Role> {
    let members = scene.at("c", Members { conv_id: "c".into(), user: "owner".into() }).unwrap();
    members.iter().map(|member| member.role).collect()
}

#[test]
fn a_repeated_message_keeps_its_seq_and_makes_no_event_even_after_a_restart() {
    let mut scene = scene();
    scene.0.listen(b"c");
    assert_eq!(["a", "b", "a"].map(|id| send(&mut scene, "member", id)), [Ok(1), Ok(2), Ok(1)]);
    scene.0.restart();
    assert_eq!(["b", "c"].map(|id| send(&mut scene, "owner", id)), [Ok(2), Ok(3)]);
    assert_eq!(scene.0.events.len(), 3);
}

#[test]
fn a_stranger_learns_nothing_and_changes_nothing() {
    let mut scene = scene();
    send(&mut scene, "owner", "a").unwrap();
    let records = scene.0.records();
    let refusals = [
        send(&mut scene, "stranger", "a").err(),
        open(&mut scene, "stranger", None).err(),
        ack(&mut scene, "c", "stranger", "d", 1).err(),
        ack(&mut scene, "unknown", "owner", "d", 1).err(),
        govern(&mut scene, "stranger", Governance::Invite, ids(&["stranger"])).err(),
    ];
    assert!(refusals.iter().all(|refusal| *refusal == Some(NOT_A_MEMBER)) && scene.0.records() == records);
    assert_eq!(create(&mut scene, "c", vec![]), Err(Error::Exists));
}

#[test]
fn each_role_has_its_own_powers_and_the_owner_is_untouchable() {
    use Governance::*;
    for (actor, allowed) in
        [("owner", [true; 4]), ("admin", [true, true, false, false]), ("member", [false; 4])]
    {
        assert_eq!(
            [Invite, Remove, Promote, Demote]
                .map(|change| govern(&mut scene(), actor, change, ids(&["x"])).is_ok()),
            allowed
        );
    }
    let mut scene = scene();
    assert!(matches!(
        govern(&mut scene, "admin", Remove, ids(&["member", "owner"])),
        Err(Error::Forbidden(_))
    ));
    for change in [Invite, Promote, Demote] {
        govern(&mut scene, "owner", change, ids(&["owner"])).unwrap();
    }
    govern(&mut scene, "owner", Promote, ids(&["stranger"])).unwrap();
    govern(&mut scene, "owner", Invite, ids(&["admin"])).unwrap();
    assert_eq!(roles(&mut scene), [Role::Owner, Role::Admin, Role::Member]);
    govern(&mut scene, "owner", Demote, ids(&["admin"])).unwrap();
    govern(&mut scene, "owner", Remove, ids(&["member"])).unwrap();
    scene.0.restart();
    assert_eq!(roles(&mut scene), [Role::Owner, Role::Member]);
    assert_eq!([listed(&mut scene, "admin"), listed(&mut scene, "member")], [ids(&["c"]), vec![]]);
}

#[test]
fn members_are_capped_and_each_actor_has_sixty_changes_a_minute() {
    let mut scene = scene();
    let too_many = Err(Error::LimitExceeded("members"));
    assert_eq!(
        [create(&mut scene, "big", numbered(1024)), create(&mut scene, "big", numbered(1023))],
        [too_many.clone(), Ok(())]
    );
    assert_eq!(
        (govern(&mut scene, "admin", Governance::Invite, numbered(1022)), roles(&mut scene).len()),
        (too_many, 3)
    );
    assert!((0..60).all(|_| govern(&mut scene, "owner", Governance::Invite, ids(&["x"])).is_ok()));
    assert!(matches!(
        govern(&mut scene, "owner", Governance::Invite, ids(&["y"])),
        Err(Error::Refused(Refusal::RateLimited(_)))
    ));
    govern(&mut scene, "owner", Governance::Remove, ids(&["x"])).unwrap();
    govern(&mut scene, "admin", Governance::Invite, ids(&["y"])).unwrap();
}

#[test]
fn a_cursor_belongs_to_a_user_and_a_device_and_never_goes_back() {
    let mut scene = scene();
    create(&mut scene, "b", vec![]).unwrap();
    for (conv, seq) in [("c", 5), ("c", 3), ("b", 1)] {
        ack(&mut scene, conv, "owner", "d", seq).unwrap();
    }
    scene.0.restart();
    assert_eq!([open(&mut scene, "owner", None), open(&mut scene, "member", None)], [Ok((6, 0)), Ok((1, 0))]);
    let position = |conv: &str, next_seq| Position { conv_id: conv.into(), next_seq };
    assert_eq!(scene.start("owner", "d").cursors, [position("b", 2), position("c", 6)]);
    assert!(scene.start("owner", "e").cursors.is_empty() && scene.start("member", "d").cursors.is_empty());
}

#[test]
fn retention_moves_the_window_and_seq_goes_on_even_when_nothing_is_kept() {
    let mut scene = scene();
    (0..1500).for_each(|number| drop(send(&mut scene, "owner", &number.to_string())));
    scene.0.advance_secs(DAY);
    send(&mut scene, "owner", "later").unwrap();
    scene.0.restart();
    scene.0.advance_secs(29 * DAY);
    let exceeded = Err(Error::ReplayWindowExceeded(Window { earliest_seq: 1501, latest_seq: 1501 }));
    assert_eq!(
        [None, Some(1500), Some(1501)].map(|from| open(&mut scene, "owner", from)),
        [exceeded.clone(), exceeded, Ok((1501, 1501))]
    );
    scene.0.advance_secs(DAY);
    scene.0.restart();
    assert_eq!(send(&mut scene, "owner", "later"), Ok(1502));
}

#[test]
fn a_page_of_the_log_is_bounded_in_bytes() {
    let mut scene = scene();
    (0..20).for_each(|number| drop(send(&mut scene, "owner", &number.to_string())));
    let pages = [1, 15, 21, 99].map(|from_seq| {
        scene.at("c", Read { conv_id: "c".into(), user: "member".into(), from_seq }).unwrap().len()
    });
    assert_eq!(pages, [14, 6, 0, 0]);
}

#[test]
fn memberships_are_capped_across_conversations() {
    let mut scene = Scene::with(&Settings { max_memberships: 5, ..Settings::default() });
    let full = Err(crate::shard::Unavailable::AtCap("memberships").into());
    create(&mut scene, "c", ids(&["a", "b"])).unwrap();
    assert_eq!(create(&mut scene, "d", ids(&["a", "b"])), full);
    create(&mut scene, "d", ids(&["a"])).unwrap();
    assert_eq!(govern(&mut scene, "owner", Governance::Invite, ids(&["e"])), full);
    govern(&mut scene, "owner", Governance::Remove, ids(&["a"])).unwrap();
    govern(&mut scene, "owner", Governance::Invite, ids(&["e"])).unwrap();
}
