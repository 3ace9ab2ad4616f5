//! Sends each request to its partition's owner, in order, even while the partition moves.
//!
//! A partition's requests go to a new owner only once the old one has answered or given back all
//! that it was sent. Requests that it gave back go first. The reply to a command, or to a wait for a chain,
//! may need follow-ups to get through, so each of the three has a route of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::messages::{RemoteReply, RemoteRequest};
use crate::shard::{Partition, Unavailable};

/// A node that serves a partition, and its term there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Owner {
    pub(super) node: u64,
    pub(super) term: u64,
}

/// What the router wants done, in order.
pub(super) enum Step<T> {
    Send {
        id: u64,
        owner: Owner,
        partition: Partition,
        request: RemoteRequest,
    },
    /// The partition has a new owner, who knows of no listener here.
    Attach(Partition),
    Finish(T, RemoteReply),
}

struct Call<T> {
    partition: Partition,
    request: RemoteRequest,
    deadline: Duration,
    caller: T,
}

#[derive(Default)]
struct Route {
    /// The owner that requests have been going to.
    current: Option<Owner>,
    /// The owner that the roster names.
    named: Option<Owner>,
    /// `current` has given a request back.
    has_moved: bool,
    sent: BTreeSet<u64>,
    waiting: BTreeSet<u64>,
}

impl Route {
    fn open(&self) -> Option<Owner> {
        self.current.filter(|_| self.current == self.named && !self.has_moved)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lane {
    Commands,
    FollowUps,
    Chains,
}

const LANES: [Lane; 3] = [Lane::Commands, Lane::FollowUps, Lane::Chains];

type RouteKey = (Partition, Lane);

impl<T> Call<T> {
    fn key(&self) -> RouteKey {
        let lane = match self.request {
            RemoteRequest::Command(_) => Lane::Commands,
            RemoteRequest::FollowUps(_) | RemoteRequest::Locate(_) => Lane::FollowUps,
            RemoteRequest::AwaitChain(_) => Lane::Chains,
        };
        (self.partition, lane)
    }
}

/// `T` is the way to answer a caller.
pub(super) struct Router<T> {
    last_id: u64,
    calls: BTreeMap<u64, Call<T>>,
    routes: Vec<[Route; LANES.len()]>,
    pub(super) steps: Vec<Step<T>>,
}

impl<T> Default for Router<T> {
    fn default() -> Self {
        Self {
            last_id: 0,
            calls: BTreeMap::new(),
            routes: Partition::all().map(|_| Default::default()).collect(),
            steps: Vec::new(),
        }
    }
}

impl<T> Router<T> {
    pub(super) fn request(
        &mut self,
        partition: Partition,
        request: RemoteRequest,
        deadline: Duration,
        caller: T,
    ) {
        self.last_id += 1;
        let (id, call) = (self.last_id, Call { partition, request, deadline, caller });
        let key = call.key();
        self.calls.insert(id, call);
        self.route(key).waiting.insert(id);
        self.advance(key);
    }

    pub(super) fn replied(&mut self, by: u64, id: u64, reply: RemoteReply) {
        let Some(key) = self.calls.get(&id).map(Call::key) else { return };
        let route = self.route(key);
        if route.current.is_none_or(|owner| owner.node != by) || !route.sent.remove(&id) {
            return;
        }
        if let RemoteReply::Moved = reply {
            route.has_moved = true;
            route.waiting.insert(id);
        } else {
            self.finish(id, reply);
        }
        self.advance(key);
    }

    /// Takes in a new roster. What was sent to a node that has gone will never be answered.
    pub(super) fn follow(
        &mut self,
        owner_of: impl Fn(Partition) -> Option<Owner>,
        is_member: impl Fn(u64) -> bool,
    ) {
        for key in Partition::all().flat_map(|partition| LANES.map(|lane| (partition, lane))) {
            let route = self.route(key);
            route.named = owner_of(key.0);
            if route.current.is_some_and(|owner| !is_member(owner.node)) {
                std::mem::take(&mut route.sent)
                    .into_iter()
                    .for_each(|id| self.finish(id, RemoteReply::Refused(Unavailable::Unknown)));
            }
            self.advance(key);
        }
    }

    /// Gives up on the requests whose time has run out.
    pub(super) fn expire(&mut self, now: Duration) {
        let late: Vec<_> = self
            .calls
            .iter()
            .filter(|(_, call)| call.deadline <= now)
            .map(|(id, call)| (*id, call.key()))
            .collect();
        for &(id, key) in &late {
            let route = self.route(key);
            let was_sent = route.sent.remove(&id) || !route.waiting.remove(&id);
            self.finish(
                id,
                RemoteReply::Refused(if was_sent { Unavailable::Unknown } else { Unavailable::Unreachable }),
            );
        }
        late.into_iter().for_each(|(_, key)| self.advance(key));
    }

    /// The node that has this node's listeners for a partition.
    pub(super) fn attached_to(&mut self, partition: Partition) -> Option<u64> {
        self.route((partition, Lane::Commands)).current.map(|owner| owner.node)
    }

    fn route(&mut self, (partition, lane): RouteKey) -> &mut Route {
        &mut self.routes[usize::from(partition.0)][lane as usize]
    }

    fn finish(&mut self, id: u64, reply: RemoteReply) {
        self.steps.extend(self.calls.remove(&id).map(|call| Step::Finish(call.caller, reply)));
    }

    fn advance(&mut self, key @ (partition, lane): RouteKey) {
        let route = self.route(key);
        if route.named.is_some() && route.named != route.current && route.sent.is_empty() {
            (route.current, route.has_moved) = (route.named, false);
            self.steps.extend((lane == Lane::Commands).then_some(Step::Attach(partition)));
        }
        while let Some(owner) = self.route(key).open()
            && let Some(id) = self.route(key).waiting.pop_first()
        {
            self.route(key).sent.insert(id);
            self.steps.push(Step::Send { id, owner, partition, request: self.calls[&id].request.clone() });
        }
    }
}
