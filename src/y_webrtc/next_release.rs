//! A command that only the `next-release` build has. The test of rolling upgrades runs that build beside this one.

use hyper::StatusCode;

use super::state::Topics;
use crate::api::{Refusal, Response, reply};
use crate::shard::{Command, Cx, Outcome, Shard, Unavailable};

#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct Newer;

impl Command for Newer {
    type State = Topics;
    type Reply = ();
    const ADDS_DATA: bool = false;

    fn run(self, _: &mut Topics, _: &mut Cx<'_>) -> Outcome<Self> {
        Ok(())
    }
}

/// Uses the new command in every partition if it may, and otherwise does without.
pub(super) async fn route(shard: &'static Shard) -> Result<Response, Refusal> {
    let way = match shard.gather(Newer).await {
        Ok(_) => "new",
        Err(Unavailable::Upgrading) => "old",
        Err(other) => return Err(other.into()),
    };
    Ok(reply::content(StatusCode::OK, "text/plain", way))
}
