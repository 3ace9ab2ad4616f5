//! Watchlists and blocklists. Presence flows only between two users who watch, and do not block, each other.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::Tables;
use super::user_index::UserIndex;
use crate::gateway::error::Error;
use crate::gateway::records::{Contact, Interest};
use crate::gateway::wire::Id;
use crate::shard::{Command, Cx, Outcome, key};

impl Contact {
    fn is_wanted(self) -> bool {
        self.is_watched && !self.is_blocked
    }
}

/// One user's contacts.
#[derive(Default)]
struct ContactList {
    /// The contacts that the user watches or blocks, which are capped.
    listed: BTreeMap<Id, Contact>,
    /// Anyone else who watches the user. They are kept apart, so that they never slow a lookup.
    other_watchers: HashSet<Id>,
}

#[derive(Default)]
pub(super) struct Contacts(HashMap<Id, ContactList>);

impl Contacts {
    pub(super) fn keep(&mut self, user: Id, other: Id, contact: Contact) {
        let list = self.0.entry(user.clone()).or_default();
        list.listed.remove(&other);
        list.other_watchers.remove(&other);
        if contact.is_watched || contact.is_blocked {
            list.listed.insert(other, contact);
        } else if contact.is_interested {
            list.other_watchers.insert(other);
        } else if list.listed.is_empty() && list.other_watchers.is_empty() {
            self.0.remove(&user);
        }
    }

    fn get(&self, user: &str, other: &str) -> Contact {
        let Some(list) = self.0.get(user) else { return Contact::default() };
        list.listed
            .get(other)
            .copied()
            .unwrap_or(Contact { is_interested: list.other_watchers.contains(other), ..Contact::default() })
    }

    fn listed(&self, user: &str) -> impl Iterator<Item = (&Id, &Contact)> {
        self.0.get(user).into_iter().flat_map(|list| &list.listed)
    }

    fn save(&mut self, user: Id, other: Id, contact: Contact, cx: &mut Cx<'_>) {
        cx.set(
            &key(&[&user, &other], None),
            Some(&contact).filter(|contact| **contact != Contact::default()),
        );
        self.keep(user, other, contact);
    }

    pub(super) fn note_interest(
        &mut self,
        Interest { watcher, target, is_interested }: &Interest,
        cx: &mut Cx<'_>,
    ) {
        let contact = Contact { is_interested: *is_interested, ..self.get(target, watcher) };
        self.save(target[..].into(), watcher[..].into(), contact, cx);
    }

    /// Changes whether `user` watches or blocks `other`, and tells the partitions that need to know.
    fn change(&mut self, user: &Id, other: Id, after: Contact, index: &UserIndex, cx: &mut Cx<'_>) {
        let before = self.get(user, &other);
        if before.is_wanted() != after.is_wanted() {
            let interest = Interest {
                watcher: user.to_string(),
                target: other.to_string(),
                is_interested: after.is_wanted(),
            };
            cx.follow_up(cx.place(other.as_bytes()), &interest);
        }
        if before.is_blocked != after.is_blocked {
            index.pass_on_block(user, &other, after.is_blocked, cx);
        }
        self.save(user.clone(), other, after, cx);
    }

    /// Empties a user's lists. That others watch them is part of the others' lists, and stays.
    pub(super) fn erase(&mut self, user: &Id, index: &UserIndex, cx: &mut Cx<'_>) {
        for (other, before) in
            Vec::from_iter(self.listed(user).map(|(other, contact)| (other.clone(), *contact)))
        {
            self.change(user, other, Contact { is_watched: false, is_blocked: false, ..before }, index, cx);
        }
    }

    /// Whether presence flows between `user`, who is in this partition, and `other`.
    pub(super) fn are_mutual(&self, user: &str, other: &str) -> bool {
        let contact = self.get(user, other);
        contact.is_wanted() && contact.is_interested
    }

    pub(super) fn mutuals(&self, user: &str) -> impl Iterator<Item = &Id> {
        self.listed(user)
            .filter(|(_, contact)| contact.is_wanted() && contact.is_interested)
            .map(|(other, _)| other)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Relation {
    Watch,
    Unwatch,
    Block,
    Unblock,
}

/// Changes a list, wholly or not at all. The reply is its length.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Relate {
    pub(crate) user: Id,
    pub(crate) relation: Relation,
    /// The users, with no duplicates.
    pub(crate) contacts: Vec<Id>,
}

impl Command for Relate {
    type State = Tables;
    type Reply = usize;
    const ADDS_DATA: bool = false;

    fn run(self, Tables { contacts, user_index, rules, .. }: &mut Tables, cx: &mut Cx<'_>) -> Outcome<Self> {
        let change = |other: Id| {
            let before = contacts.get(&self.user, &other);
            let after = match self.relation {
                Relation::Watch => Contact { is_watched: before.is_watched || !before.is_blocked, ..before },
                Relation::Unwatch => Contact { is_watched: false, ..before },
                Relation::Block => Contact { is_blocked: true, ..before },
                Relation::Unblock => Contact { is_blocked: false, ..before },
            };
            (after != before && other != self.user).then_some((other, after))
        };
        let changes: Vec<_> = self.contacts.into_iter().filter_map(change).collect();
        let is_watchlist = matches!(self.relation, Relation::Watch | Relation::Unwatch);
        let listed = contacts
            .listed(&self.user)
            .filter(|(_, contact)| if is_watchlist { contact.is_watched } else { contact.is_blocked })
            .count();
        let length = match self.relation {
            Relation::Unwatch | Relation::Unblock => listed - changes.len(),
            _ if listed + changes.len() > rules.settings.max_contacts => {
                return Err(Error::LimitExceeded("contacts"));
            }
            Relation::Watch => cx.check_room().map(|()| listed + changes.len())?,
            Relation::Block => listed + changes.len(),
        };
        changes
            .into_iter()
            .for_each(|(other, after)| contacts.change(&self.user, other, after, user_index, cx));
        Ok(length)
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Blocklist(pub(crate) Id);

impl Command for Blocklist {
    type State = Tables;
    type Reply = Vec<Id>;
    const ADDS_DATA: bool = false;

    fn run(self, tables: &mut Tables, _: &mut Cx<'_>) -> Outcome<Self> {
        Ok(tables
            .contacts
            .listed(&self.0)
            .filter(|(_, contact)| contact.is_blocked)
            .map(|(other, _)| other.clone())
            .collect())
    }
}
