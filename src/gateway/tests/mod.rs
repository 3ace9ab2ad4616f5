//! The gateway's rules, with a given clock.

mod conversations;
mod lists;
mod moderation;
mod presence;
mod users;
mod years;

use std::sync::Arc;

use storage::Payload;

use super::Settings;
use super::error::Error;
use super::state::*;
use super::wire::*;
use crate::api::Limits;
use crate::encoding::fingerprint;
use crate::shard::rig::Rig;
use crate::shard::{Command, Outcome};

const DAY: u64 = 86_400;

struct Scene(Rig<Tables>);

impl Scene {
    fn with(settings: &Settings) -> Self {
        let rules = Arc::new(Rules::new(settings, None, &mut Limits::new(true)));
        Self(Rig::new(move || Tables::new(rules.clone())))
    }

    fn new() -> Self {
        Self::with(&Settings::default())
    }

    /// Runs a command in the partition of a user or a conversation.
    fn at<C: Command<State = Tables>>(&mut self, id: &str, command: C) -> Outcome<C> {
        self.0.call(self.0.place(id.as_bytes()), command)
    }

    fn start(&mut self, user: &str, device: &str) -> Ready {
        self.at(
            user,
            Start {
                user: user.into(),
                device: device.into(),
                token_expires_at: Some(self.0.now),
                client_label: None,
            },
        )
        .unwrap()
    }
}

fn ids(texts: &[&str]) -> Vec<Id> {
    texts.iter().map(|&text| text.into()).collect()
}

fn numbered(count: usize) -> Vec<Id> {
    (0..count).map(|number| number.to_string()[..].into()).collect()
}

/// Conversation `c`, with an owner, an admin and a member.
fn scene() -> Scene {
    let mut scene = Scene::new();
    create(&mut scene, "c", ids(&["admin", "member"])).unwrap();
    govern(&mut scene, "owner", Governance::Promote, ids(&["admin"])).unwrap();
    scene
}

fn create(scene: &mut Scene, conv: &str, members: Vec<Id>) -> Result<(), Error> {
    scene.at(conv, Create { conv_id: conv.into(), owner: "owner".into(), members, is_direct: false })
}

fn govern(scene: &mut Scene, actor: &str, change: Governance, members: Vec<Id>) -> Result<(), Error> {
    scene.at("c", Govern { conv_id: "c".into(), actor: Some(actor.into()), change, members })
}

fn send(scene: &mut Scene, user: &str, msg_id: &str) -> Result<u64, Error> {
    let (id_hash, payload) = (fingerprint(msg_id), Payload::Inline(vec![0; 10_000].into()));
    let send = Send { conv_id: "c".into(), user: user.into(), id_hash, staged: None, payload };
    scene.at("c", send).map(|sent| sent.0)
}

fn ack(scene: &mut Scene, conv: &str, user: &str, device: &str, seq: u64) -> Result<(), Error> {
    scene.at(conv, Ack { conv_id: conv.into(), user: user.into(), device: device.into(), seq })
}

fn open(scene: &mut Scene, user: &str, from_seq: Option<u64>) -> Result<(u64, u64), Error> {
    scene.at("c", Open { conv_id: "c".into(), user: user.into(), device: "d".into(), from_seq })
}

fn listed(scene: &mut Scene, user: &str) -> Vec<Id> {
    let list = ListConversations {
        user: user.into(),
        after: None,
        limit: 9,
        with_archived: false,
        with_muted: true,
    };
    scene.at(user, list).unwrap().items.into_iter().map(|(conv_id, _)| conv_id).collect()
}

fn describe(scene: &mut Scene, user: &str) -> Option<Description> {
    scene.at("c", Describe { conv_ids: ids(&["c"]), user: user.into() }).unwrap().pop()
}
