//! Bans, mutes, direct conversations, leaving, deleting and erasing.

use storage::Value;

use super::*;
use crate::gateway::error::{BANNED_HERE, BLOCKED, MUTED, NOT_A_MEMBER, NOT_A_ROOM, Window};
use crate::gateway::records::Message;
use Governance::*;

fn sanctioned(scene: &mut Scene, wants_bans: bool) -> Vec<Id> {
    let found = scene.at("c", Sanctions { conv_id: "c".into(), actor: "owner".into(), wants_bans }).unwrap();
    found.into_iter().map(|(user, _)| user).collect()
}

fn leave(scene: &mut Scene, user: &str) -> Result<(), Error> {
    scene.at("c", Leave { conv_id: "c".into(), user: user.into() })
}

fn delete(scene: &mut Scene, actor: &str) -> Result<(), Error> {
    scene.at("c", Delete { conv_id: "c".into(), actor: Some(actor.into()) })
}

#[test]
fn a_ban_removes_passes_over_the_owner_and_fails_an_invitation_whole() {
    let mut scene = scene();
    assert!(govern(&mut scene, "member", Ban, ids(&["admin"])).is_err());
    govern(&mut scene, "admin", Ban, ids(&["member", "owner", "stranger"])).unwrap();
    scene.0.restart();
    assert_eq!(sanctioned(&mut scene, true), ids(&["member", "stranger"]));
    assert_eq!(govern(&mut scene, "owner", Invite, ids(&["fine", "member"])), Err(BANNED_HERE));
    assert_eq!(
        ["fine", "member"].map(|user| send(&mut scene, user, "m")),
        [Err(NOT_A_MEMBER), Err(NOT_A_MEMBER)]
    );
    govern(&mut scene, "owner", Unban, ids(&["member"])).unwrap();
    govern(&mut scene, "owner", Invite, ids(&["member"])).unwrap();
    assert_eq!(govern(&mut scene, "owner", Ban, numbered(4096)), Err(Error::LimitExceeded("bans")));
}

#[test]
fn a_muted_member_reads_but_cannot_send_until_unmuted_or_removed() {
    for remedy in [&[Unmute][..], &[Remove, Invite]] {
        let mut scene = scene();
        send(&mut scene, "member", "before").unwrap();
        govern(&mut scene, "admin", Mute, ids(&["member", "owner", "stranger"])).unwrap();
        scene.0.restart();
        assert_eq!(sanctioned(&mut scene, false), ids(&["member"]));
        assert_eq!(["before", "after"].map(|id| send(&mut scene, "member", id)), [Ok(1), Err(MUTED)]);
        assert_eq!(open(&mut scene, "member", None), Ok((1, 1)));
        remedy.iter().for_each(|change| govern(&mut scene, "owner", *change, ids(&["member"])).unwrap());
        scene.0.restart();
        assert_eq!(send(&mut scene, "member", "after"), Ok(2));
    }
}

#[test]
fn a_block_by_either_user_stops_a_direct_conversation_and_no_other() {
    for (is_direct, user, other) in [(true, "a", "b"), (true, "b", "a"), (false, "a", "b")] {
        let mut scene = Scene::new();
        scene
            .at("c", Create { conv_id: "c".into(), owner: "a".into(), members: ids(&["b"]), is_direct })
            .unwrap();
        let sent = [Relation::Block, Relation::Unblock].map(|relation| {
            scene.0.restart();
            scene.at(user, Relate { user: user.into(), relation, contacts: ids(&[other]) }).unwrap();
            scene.0.restart();
            ["a", "b"].map(|sender| send(&mut scene, sender, sender).err())
        });
        let while_blocked = is_direct.then_some(BLOCKED);
        assert_eq!(sent, [[while_blocked.clone(), while_blocked], [None, None]]);
        for change in [Mute, Invite] {
            assert_eq!(
                govern(&mut scene, "a", change, ids(&["b", "x"])).err(),
                is_direct.then_some(NOT_A_ROOM)
            );
        }
    }
}

#[test]
fn an_owners_place_goes_to_the_first_admin_or_else_member_and_the_last_to_leave_deletes_it() {
    let mut scene = scene();
    govern(&mut scene, "owner", Invite, ids(&["a"])).unwrap();
    for (leaver, heir) in [("owner", "admin"), ("admin", "a"), ("a", "member")] {
        leave(&mut scene, leaver).unwrap();
        scene.0.restart();
        assert_eq!(
            (describe(&mut scene, heir).unwrap().role, leave(&mut scene, leaver)),
            (Role::Owner, Err(NOT_A_MEMBER))
        );
    }
    leave(&mut scene, "member").unwrap();
    assert_eq!(create(&mut scene, "c", vec![]), Ok(()));
}

#[test]
fn a_deleted_conversation_frees_its_place_and_its_id_goes_on_from_its_seq_for_the_retention_period() {
    let mut scene =
        Scene::with(&Settings { max_conversations: 1, max_memberships: 2, ..Settings::default() });
    create(&mut scene, "c", ids(&["member"])).unwrap();
    (0..2500).for_each(|number| drop(send(&mut scene, "owner", &number.to_string())));
    assert!(matches!(delete(&mut scene, "member"), Err(Error::Forbidden(_))));
    // Its id is used again, and deleted again, before any message has been purged.
    for seq in [2501, 2502] {
        delete(&mut scene, "owner").unwrap();
        scene.0.restart();
        assert!(listed(&mut scene, "member").is_empty());
        create(&mut scene, "c", ids(&["other"])).unwrap();
        assert_eq!(send(&mut scene, "owner", "0"), Ok(seq));
    }
    scene.0.advance_secs(1);
    scene.0.restart();
    assert_eq!(scene.0.stored().iter().filter(|tag| **tag == Message::TAG).count(), 1);
    let exceeded = Error::ReplayWindowExceeded(Window { earliest_seq: 2502, latest_seq: 2502 });
    assert_eq!(open(&mut scene, "other", Some(1)), Err(exceeded));
    delete(&mut scene, "owner").unwrap();
    scene.0.advance_secs(30 * DAY);
    scene.0.restart();
    assert_eq!(scene.0.stored(), []);
    create(&mut scene, "c", vec![]).unwrap();
    assert_eq!(send(&mut scene, "owner", "0"), Ok(1));
}

#[test]
fn erasing_everyone_leaves_nothing_stored() {
    let mut scene = scene();
    scene.at("c", SetTitle { conv_id: "c".into(), actor: "admin".into(), title: "t".into() }).unwrap();
    govern(&mut scene, "owner", Ban, ids(&["stranger"])).unwrap();
    govern(&mut scene, "owner", Mute, ids(&["member"])).unwrap();
    send(&mut scene, "owner", "m").unwrap();
    scene
        .at(
            "dm",
            Create { conv_id: "dm".into(), owner: "owner".into(), members: ids(&["admin"]), is_direct: true },
        )
        .unwrap();
    let users = ids(&["member", "owner", "admin"]);
    for user in &users {
        let (own, device, package) =
            (|| user.clone(), || Id::from("d"), || ([1; 16], Payload::Inline("p".into())));
        scene.start(user, "d");
        ack(&mut scene, "c", user, "d", 1).unwrap();
        scene.at("c", MarkRead { conv_ids: ids(&["c"]), user: own(), to_seq: 1 }).unwrap();
        scene
            .at(user, Prefer { user: own(), conv_id: "c".into(), preference: Preference::Pinned(true) })
            .unwrap();
        scene.at(user, Relate { user: own(), relation: Relation::Watch, contacts: users.clone() }).unwrap();
        scene.at(user, Relate { user: own(), relation: Relation::Block, contacts: ids(&["admin"]) }).unwrap();
        scene
            .at(
                user,
                Lease {
                    user: own(),
                    device: device(),
                    ttl_secs: 60,
                    is_invisible: Some(true),
                    visible_to: None,
                },
            )
            .unwrap();
        scene
            .at(
                user,
                Publish {
                    user: own(),
                    device: device(),
                    revoke: false,
                    packages: vec![package()],
                    last_resort: Some(package()),
                    over_limit: None,
                },
            )
            .unwrap();
    }
    for user in users {
        scene.0.restart();
        for conv_id in scene.at(&user, EraseUser(user.clone())).unwrap() {
            scene.at(&conv_id, LeaveAll { conv_ids: vec![conv_id.clone()], user: user.clone() }).unwrap();
        }
    }
    scene.0.advance_secs(30 * DAY);
    assert_eq!(scene.0.stored(), []);
}
