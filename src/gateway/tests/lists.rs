//! What a user's list of conversations shows, and what they are told when it changes.

use super::*;
use crate::gateway::error::NOT_A_MEMBER;
use crate::gateway::records::{Envelope, EnvelopeV2};

fn mark(scene: &mut Scene, to_seq: u64) -> (Option<u64>, u64) {
    let (_, read) =
        scene.at("c", MarkRead { conv_ids: ids(&["c"]), user: "member".into(), to_seq }).unwrap()[0];
    (read.last_read_seq, read.unread_count)
}

#[test]
fn a_read_marker_is_clamped_never_goes_back_and_counts_only_what_is_kept() {
    let mut scene = scene();
    let send_three = |scene: &mut Scene, ids: [&str; 3]| ids.map(|id| send(scene, "owner", id).unwrap());
    send_three(&mut scene, ["a", "b", "c"]);
    assert_eq!(
        describe(&mut scene, "member").unwrap().read,
        ReadState { last_read_seq: None, unread_count: 3 }
    );
    assert_eq!([2, 1, 99].map(|seq| mark(&mut scene, seq)), [(Some(2), 1), (Some(2), 1), (Some(3), 0)]);
    scene.0.advance_secs(DAY);
    scene.0.advance(std::time::Duration::from_millis(7));
    let (_, sent_at) = (send_three(&mut scene, ["d", "e", "f"]), scene.0.now);
    scene.0.advance_secs(29 * DAY);
    scene.0.restart();
    let [member, admin] = ["member", "admin"].map(|user| describe(&mut scene, user).unwrap());
    assert_eq!(
        (member.read.last_read_seq, member.latest_ts_ms, admin.read.unread_count),
        (Some(3), Some(sent_at), 3)
    );
}

#[test]
fn removal_drops_a_users_cursors_marker_and_settings() {
    let mut scene = scene();
    let archive = |scene: &mut Scene| {
        scene.at(
            "member",
            Prefer { user: "member".into(), conv_id: "c".into(), preference: Preference::Archived(true) },
        )
    };
    send(&mut scene, "owner", "a").unwrap();
    ack(&mut scene, "c", "member", "d", 1).unwrap();
    mark(&mut scene, 1);
    archive(&mut scene).unwrap();
    govern(&mut scene, "owner", Governance::Promote, ids(&["member"])).unwrap();
    scene.0.restart();
    assert!(listed(&mut scene, "member").is_empty());
    govern(&mut scene, "owner", Governance::Remove, ids(&["member"])).unwrap();
    assert_eq!(archive(&mut scene), Err(NOT_A_MEMBER));
    govern(&mut scene, "owner", Governance::Invite, ids(&["member"])).unwrap();
    scene.0.restart();
    assert_eq!((listed(&mut scene, "member"), scene.start("member", "d").cursors), (ids(&["c"]), vec![]));
    assert_eq!(
        (open(&mut scene, "member", None), describe(&mut scene, "member").unwrap().read.unread_count),
        (Ok((1, 1)), 1)
    );
}

#[test]
fn a_user_is_told_of_each_change_of_role_and_of_no_other_change() {
    use Governance::*;
    let mut scene = scene();
    scene.0.listen(&user_topic("x"));
    for change in [Invite, Invite, Mute, Promote, Demote, Ban, Unban] {
        govern(&mut scene, "owner", change, ids(&["x"])).unwrap();
    }
    let role = |event: &crate::shard::Event| match event.downcast_ref() {
        Some(UserEvent::Membership(change)) => change.role,
        _ => panic!("another event"),
    };
    assert_eq!(
        Vec::from_iter(scene.0.events.iter().map(role)),
        [Some(Role::Member), Some(Role::Admin), Some(Role::Member), None]
    );
}

#[test]
fn a_send_stores_and_tells_no_more_for_a_thousand_absent_members_than_for_none() {
    let costs = [0, 1000].map(|members| {
        let mut scene = Scene::new();
        create(&mut scene, "c", numbered(members)).unwrap();
        numbered(members).iter().for_each(|member| scene.0.listen(&user_topic(member)));
        let before = scene.0.records();
        send(&mut scene, "owner", "a").unwrap();
        (scene.0.records() - before, scene.0.events.len())
    });
    assert_eq!(costs[0], costs[1]);
}

proptest::proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn an_envelope_of_either_version_is_read_as_what_it_is(id in ".{1,12}", device in ".{1,12}", env in ".{0,12}") {
        let old = storage::encode(&Envelope { msg_id: id.clone(), sender_device_id: device.clone(), env: env.clone() }, Vec::new());
        let upgraded = EnvelopeV2::decode(&old).unwrap();
        let new = EnvelopeV2 { sender_user_id: "u".into(), ..EnvelopeV2::decode(&old).unwrap() }.encode();
        for (read, user) in [(upgraded, ""), (EnvelopeV2::decode(&new).unwrap(), "u")] {
            assert_eq!([&read.msg_id, &read.sender_user_id, &read.sender_device_id, &read.env], [&id[..], user, &device, &env]);
        }
    }
}
