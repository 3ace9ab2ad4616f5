//! A user's list of conversations, and what they can set in it.

use std::cmp::Reverse;

use foldhash::HashMap;
use serde::Serialize;

use super::{Api, Reply, flag, is_set, ok};
use crate::api::json::{BadField, Object};
use crate::api::{Page, Refusal, Request, reply};
use crate::gateway::error::{Error, NOT_A_MEMBER};
use crate::gateway::records::Preferences;
use crate::gateway::state::{
    Describe, Description, ListConversations, MarkRead, Prefer, Preference, ReadState, SetTitle,
};
use crate::gateway::wire::{Caller, Id};
use crate::time::Timestamp;

/// What must look at all of a user's conversations looks at this many, the first by id.
const MAX_SELECTED: usize = 10_000;
const MAX_NAME_CHARS: usize = 64;

#[derive(Serialize)]
struct Item {
    #[serde(flatten)]
    shared: Description,
    home_gateway: &'static str,
    label: String,
    pinned: bool,
    pinned_at_ms: u64,
    muted: bool,
    archived: bool,
    display_name: String,
}

/// An item's place with `order=pinned`: the latest pin first, and then the oldest conversation.
type Rank<'a> = (Reverse<u64>, u64, &'a str);

impl Item {
    fn new(shared: Description, own: Preferences, user: &Id, home_gateway: &'static str) -> Self {
        let display_name = match shared.members.as_deref() {
            _ if !own.label.is_empty() => own.label.clone(),
            _ if !shared.title.is_empty() => shared.title.clone(),
            Some([one, other]) => format!("DM with {}", if one == user { &other[..] } else { one }),
            _ => shared.conv_id.to_string(),
        };
        let Preferences { label, pinned_at, is_muted: muted, is_archived: archived } = own;
        let (pinned, pinned_at_ms) = (pinned_at.is_some(), pinned_at.map_or(0, |at| at.0));
        Self { shared, home_gateway, label, pinned, pinned_at_ms, muted, archived, display_name }
    }

    fn rank(&self) -> Rank<'_> {
        (Reverse(self.pinned_at_ms), self.shared.created_at_ms.0, &self.shared.conv_id)
    }

    fn cursor(&self) -> String {
        let (Reverse(pinned_at), created_at, conv_id) = self.rank();
        format!("{pinned_at}.{created_at}.{conv_id}")
    }
}

fn rank_of(cursor: &str) -> Option<Rank<'_>> {
    let mut parts = cursor.splitn(3, '.');
    Some((Reverse(parts.next()?.parse().ok()?), parts.next()?.parse().ok()?, parts.next()?))
}

/// A title or a label, as `tidy` leaves it.
fn name(body: Object<'_>, field: &'static str, tidy: fn(&str) -> String) -> Result<String, BadField> {
    Some(tidy(body.get(field)?))
        .filter(|name| name.chars().count() <= MAX_NAME_CHARS && !name.contains(char::is_control))
        .ok_or_else(|| BadField::new(field, "at most 64 characters, with no control characters"))
}

/// A reply about one conversation.
#[derive(Serialize)]
struct About<T> {
    conv_id: Id,
    #[serde(flatten)]
    rest: T,
}

impl Api {
    pub(super) async fn conversations(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct List {
            items: Vec<Item>,
            #[serde(skip_serializing_if = "Option::is_none")]
            next_cursor: Option<String>,
        }
        let user = self.caller(&request).await?.user;
        let (limit, with_archived) = (request.page_limit(usize::MAX)?, is_set(&request, "include_archived")?);
        let all =
            ListConversations { user, after: None, limit: MAX_SELECTED, with_archived, with_muted: true };
        let page = match request.query::<String>("order")?.as_deref() {
            None | Some("id") => {
                self.items(ListConversations { after: request.query("cursor")?, limit, ..all }).await?
            }
            Some("pinned") => {
                let cursor = request.query::<String>("cursor")?;
                let after = cursor
                    .as_deref()
                    .map(|cursor| rank_of(cursor).ok_or(Refusal::Query("cursor")))
                    .transpose()?;
                let mut items = self.items(all).await?.items;
                items.sort_unstable_by(|one, other| one.rank().cmp(&other.rank()));
                Page::take(items.into_iter().filter(|item| Some(item.rank()) > after), limit, Item::cursor)
            }
            Some(_) => return Err(Refusal::Query("order").into()),
        };
        Ok(reply::ok(&List { items: page.items, next_cursor: page.next }))
    }

    /// A page in order of id. It leaves out what the user has been removed from since their list was read.
    async fn items(&self, list: ListConversations) -> Result<Page<Item, String>, Error> {
        let user = list.user.clone();
        let page = self.shard.call(self.home(&user), list).await?;
        let conv_ids = page.items.iter().map(|(conv_id, _)| conv_id.clone());
        let described =
            self.for_each_home(conv_ids, |conv_ids| Describe { conv_ids, user: user.clone() }).await?;
        let mut described: HashMap<_, _> =
            described.into_iter().map(|one| (one.conv_id.clone(), one)).collect();
        let item =
            |(conv_id, own)| Some(Item::new(described.remove(&conv_id)?, own, &user, &self.settings().id));
        Ok(Page {
            items: page.items.into_iter().filter_map(item).collect(),
            next: page.next.map(|id| id.to_string()),
        })
    }

    pub(super) async fn mark_read(&self, mut request: Request) -> Reply {
        let user = self.caller(&request).await?.user;
        let (conv_id, to_seq): (Id, Option<u64>) =
            self.parse(&mut request, |body| Ok((body.get("conv_id")?, body.get("to_seq")?))).await?;
        let (home, to_seq) = (self.home(&conv_id), to_seq.unwrap_or(u64::MAX));
        let mut marked = self.shard.call(home, MarkRead { conv_ids: vec![conv_id], user, to_seq }).await?;
        let (conv_id, rest): (Id, ReadState) = marked.pop().ok_or(NOT_A_MEMBER)?;
        ok(About { conv_id, rest })
    }

    pub(super) async fn mark_all_read(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Marked {
            updated: usize,
            updated_conv_ids: Vec<Id>,
        }
        let caller = self.caller(&request).await?;
        self.charge(&caller, "mark all read")?;
        let read = |body: Object<'_>| {
            Ok((flag(body, "include_archived", false)?, flag(body, "include_muted", true)?))
        };
        let (user, (with_archived, with_muted)) =
            (caller.user, self.parse_optional(&mut request, read).await?);
        let list = ListConversations {
            user: user.clone(),
            after: None,
            limit: MAX_SELECTED,
            with_archived,
            with_muted,
        };
        let selected =
            self.shard.call(self.home(&user), list).await?.items.into_iter().map(|(conv_id, _)| conv_id);
        let marked = self
            .for_each_home(selected, |conv_ids| MarkRead { conv_ids, user: user.clone(), to_seq: u64::MAX })
            .await?;
        let mut conv_ids: Vec<_> = marked.into_iter().map(|(conv_id, _)| conv_id).collect();
        conv_ids.sort_unstable();
        ok(Marked { updated: conv_ids.len(), updated_conv_ids: conv_ids })
    }

    pub(super) async fn set_title(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Titled {
            title: String,
        }
        let caller = self.caller(&request).await?;
        self.charge(&caller, "title")?;
        let tidy = |text: &str| Vec::from_iter(text.split_whitespace()).join(" ");
        let (conv_id, title): (Id, _) = self
            .parse(&mut request, move |body| Ok((body.get("conv_id")?, name(body, "title", tidy)?)))
            .await?;
        let set = SetTitle { conv_id: conv_id.clone(), actor: caller.user, title: title.clone() };
        self.shard.call(self.home(&conv_id), set).await?;
        ok(About { conv_id, rest: Titled { title } })
    }

    pub(super) async fn set_label(&self, mut request: Request) -> Reply {
        #[derive(Serialize)]
        struct Labelled {
            label: String,
        }
        let caller = self.caller(&request).await?;
        let read =
            |body: Object<'_>| Ok((body.get("conv_id")?, name(body, "label", |text| text.trim().into())?));
        let (conv_id, label) = self.parse(&mut request, read).await?;
        let Preferences { label, .. } = self.prefer(caller, &conv_id, Preference::Label(label)).await?;
        ok(About { conv_id, rest: Labelled { label } })
    }

    /// Sets the preference whose value is in `field`.
    pub(super) async fn set_flag(
        &self,
        mut request: Request,
        field: &'static str,
        preference: fn(bool) -> Preference,
    ) -> Reply {
        #[derive(Serialize)]
        struct Flagged {
            #[serde(flatten)]
            flag: HashMap<&'static str, bool>,
            #[serde(skip_serializing_if = "Option::is_none")]
            pinned_at_ms: Option<Timestamp>,
        }
        let caller = self.caller(&request).await?;
        let (conv_id, value) =
            self.parse(&mut request, move |body| Ok((body.get("conv_id")?, body.get(field)?))).await?;
        let own = self.prefer(caller, &conv_id, preference(value)).await?;
        let pinned_at_ms =
            matches!(preference(value), Preference::Pinned(_)).then(|| own.pinned_at.unwrap_or_default());
        ok(About { conv_id, rest: Flagged { flag: HashMap::from_iter([(field, value)]), pinned_at_ms } })
    }

    async fn prefer(
        &self,
        caller: Caller,
        conv_id: &Id,
        preference: Preference,
    ) -> Result<Preferences, Error> {
        self.charge(&caller, std::mem::discriminant(&preference))?;
        self.shard
            .call(self.home(&caller.user), Prefer { user: caller.user, conv_id: conv_id.clone(), preference })
            .await
    }
}
