//! Who is in a conversation, and who may change that.

use super::conversations::{Conversation, Conversations};
use super::{Rules, Tables};
use crate::gateway::error::{BANNED_HERE, Error, NOT_A_MEMBER, NOT_A_ROOM};
use crate::gateway::records::{RoomBan, RoomMute, Sanction};
use crate::gateway::wire::{Id, Role};
use crate::shard::{Command, Cx, Outcome, key};

const TOO_MANY_MEMBERS: Error = Error::LimitExceeded("members");
/// A conversation may have this many bans for each member that it may have.
const BANS_PER_MEMBER: usize = 4;

impl Conversations {
    /// A conversation in which `actor` has the powers of `role`. The operator, who is `None`, has them all.
    pub(super) fn governed_by(
        &mut self,
        id: &str,
        actor: Option<&Id>,
        role: Role,
    ) -> Result<&mut Conversation, Error> {
        let conversation = self.live(id).ok_or(NOT_A_MEMBER)?;
        match (actor.map_or(Some(Role::Owner), |actor| conversation.role_of(actor)), role) {
            (None, _) => Err(NOT_A_MEMBER),
            (Some(Role::Owner), _) | (Some(Role::Admin), Role::Admin) => Ok(conversation),
            (_, Role::Owner) => Err(Error::Forbidden("only the owner may do that")),
            _ => Err(Error::Forbidden("only an owner or an admin may do that")),
        }
    }

    /// Removes users. An owner's place goes to the first admin, or else member. If nobody is left, it is deleted.
    fn remove(&mut self, id: &Id, users: Vec<Id>, rules: &Rules, cx: &mut Cx<'_>) {
        let Some(conversation) = self.live(id) else { return };
        conversation.remove(id, users, cx);
        match conversation.members.iter().min_by_key(|(user, member)| (member.role as u8, *user)) {
            None => self.delete(id, rules, cx),
            Some((_, first)) if first.role == Role::Owner => {}
            Some((heir, _)) => conversation.assign(id, heir.clone(), Some(Role::Owner), None, cx),
        }
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Create {
    pub(crate) conv_id: Id,
    pub(crate) owner: Id,
    /// The users, with no duplicates.
    pub(crate) members: Vec<Id>,
    /// It is between the owner and one member, for good.
    pub(crate) is_direct: bool,
}

impl Command for Create {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = true;

    fn run(mut self, Tables { conversations, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        self.members.retain(|member| *member != self.owner);
        if conversations.live(&self.conv_id).is_some() {
            return Err(Error::Exists);
        }
        if self.members.len() >= rules.settings.max_members {
            return Err(TOO_MANY_MEMBERS);
        }
        rules.conversations.take(1)?;
        rules.memberships.take(1 + self.members.len())?;
        let conversation = conversations.create(&self.conv_id, self.is_direct, rules, cx);
        let peer = self.members.first().filter(|_| self.is_direct);
        conversation.assign(&self.conv_id, self.owner.clone(), Some(Role::Owner), peer, cx);
        for member in self.members {
            conversation.assign(
                &self.conv_id,
                member,
                Some(Role::Member),
                self.is_direct.then_some(&self.owner),
                cx,
            );
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Governance {
    Invite,
    Remove,
    Promote,
    Demote,
    Ban,
    Unban,
    Mute,
    Unmute,
}

/// Applies one change to some users: to all of them, or to none.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Govern {
    pub(crate) conv_id: Id,
    /// `None` for the operator.
    pub(crate) actor: Option<Id>,
    pub(crate) change: Governance,
    /// The users, with no duplicates.
    pub(crate) members: Vec<Id>,
}

impl Governance {
    /// Whether it changes anything for `user`.
    fn affects(self, user: &Id, conversation: &Conversation) -> bool {
        let (role, is_banned) = (conversation.role_of(user), conversation.bans.contains_key(user));
        let is_muted = conversation.members.get(user).is_some_and(|member| member.mute.is_some());
        match self {
            Self::Invite => role.is_none(),
            Self::Remove => role.is_some(),
            Self::Promote => role == Some(Role::Member),
            Self::Demote => role == Some(Role::Admin),
            Self::Ban => role != Some(Role::Owner) && !is_banned,
            Self::Unban => is_banned,
            Self::Mute => matches!(role, Some(Role::Admin | Role::Member)) && !is_muted,
            Self::Unmute => is_muted,
        }
    }
}

impl Govern {
    /// Whether the change can be made to all of its users.
    fn check(&self, conversation: &Conversation, rules: &Rules, cx: &Cx<'_>) -> Result<(), Error> {
        use Governance::{Ban, Invite, Mute, Remove, Unmute};
        let (count, max_members) = (self.members.len(), rules.settings.max_members);
        let names_owner = self.members.iter().any(|user| conversation.role_of(user) == Some(Role::Owner));
        match self.change {
            Remove if names_owner && self.actor.is_some() => {
                Err(Error::Forbidden("the owner cannot be removed"))
            }
            Mute | Unmute if conversation.is_direct => Err(NOT_A_ROOM),
            Invite if self.members.iter().any(|user| conversation.bans.contains_key(user)) => {
                Err(BANNED_HERE)
            }
            Invite if conversation.is_direct && count > 0 => Err(NOT_A_ROOM),
            Invite if conversation.members.len() + count > max_members => Err(TOO_MANY_MEMBERS),
            Ban if conversation.bans.len() + count > max_members.saturating_mul(BANS_PER_MEMBER) => {
                Err(Error::LimitExceeded("bans"))
            }
            Invite => Ok(cx.check_room().and_then(|()| rules.memberships.take(count)).map(drop)?),
            // Banning a member frees as much as it takes, so it goes on at the cap.
            Ban => {
                let strangers = self.members.iter().filter(|user| conversation.role_of(user).is_none());
                Ok(rules.memberships.take(strangers.count()).map(drop)?)
            }
            _ => Ok(()),
        }
    }
}

impl Command for Govern {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(mut self, Tables { conversations, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        use Governance::{Ban, Demote, Invite, Mute, Promote, Remove, Unban, Unmute};
        let needed = if matches!(self.change, Promote | Demote) { Role::Owner } else { Role::Admin };
        let conversation = conversations.governed_by(&self.conv_id, self.actor.as_ref(), needed)?;
        if let Some(actor) = &self.actor {
            rules.membership_changes.charge((&self.conv_id, actor, self.change), cx.monotonic)?;
        }
        self.members.retain(|user| self.change.affects(user, conversation));
        self.check(conversation, rules, cx)?;
        let sanction = Sanction { by: self.actor.as_deref().unwrap_or_default().into(), at: cx.now };
        let (id, change) = (&self.conv_id, self.change);
        for user in self.members.iter().cloned() {
            match change {
                Invite | Demote => conversation.assign(id, user, Some(Role::Member), None, cx),
                Promote => conversation.assign(id, user, Some(Role::Admin), None, cx),
                Ban | Unban => {
                    conversation.save_ban(id, user, (change == Ban).then(|| RoomBan(sanction.clone())), cx)
                }
                Mute | Unmute => {
                    let mute = (change == Mute).then(|| RoomMute(sanction.clone()));
                    cx.set(&key(&[id, &user], None), mute.as_ref());
                    conversation
                        .members
                        .entry(user)
                        .and_modify(|member| member.mute = mute.map(|mute| mute.0.into()));
                }
                Remove => {}
            }
        }
        if let Remove | Ban = change {
            conversations.remove(id, self.members, rules, cx);
        }
        Ok(())
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Leave {
    pub(crate) conv_id: Id,
    pub(crate) user: Id,
}

impl Command for Leave {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, Tables { conversations, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        conversations.of_member(&self.conv_id, &self.user)?;
        conversations.remove(&self.conv_id, vec![self.user], rules, cx);
        Ok(())
    }
}

/// As [`Leave`], for each of these conversations that has the user, or cursors that the first release kept for them.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct LeaveAll {
    pub(crate) conv_ids: Vec<Id>,
    pub(crate) user: Id,
}

impl Command for LeaveAll {
    type State = Tables;
    type Reply = Vec<()>;
    const ADDS_DATA: bool = false;

    fn run(self, Tables { conversations, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        Ok(self
            .conv_ids
            .iter()
            .map(|id| conversations.remove(id, vec![self.user.clone()], rules, cx))
            .collect())
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Delete {
    pub(crate) conv_id: Id,
    /// `None` for the operator.
    pub(crate) actor: Option<Id>,
}

impl Command for Delete {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, Tables { conversations, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        conversations.governed_by(&self.conv_id, self.actor.as_ref(), Role::Owner)?;
        conversations.delete(&self.conv_id, rules, cx);
        Ok(())
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct SetTitle {
    pub(crate) conv_id: Id,
    pub(crate) actor: Id,
    pub(crate) title: String,
}

impl Command for SetTitle {
    type State = Tables;
    type Reply = ();
    const ADDS_DATA: bool = true;

    fn run(self, tables: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let conversation = tables.conversations.governed_by(&self.conv_id, Some(&self.actor), Role::Admin)?;
        conversation.save_title(&self.conv_id, self.title, cx);
        Ok(())
    }
}
