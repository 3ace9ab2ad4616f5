//! How a signaling protocol tells its peers of STUN and TURN servers, without importing TURN.

use serde::Serialize;

use super::Request;

/// An `RTCIceServer`.
#[derive(Serialize)]
pub(crate) struct IceServer {
    pub(crate) urls: Vec<String>,
    #[serde(flatten)]
    pub(crate) login: Option<Login>,
}

#[derive(Serialize)]
pub(crate) struct Login {
    pub(crate) username: String,
    pub(crate) credential: String,
}

/// The reply of the `ice-servers` routes, which is also an `RTCConfiguration`.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct IceServers {
    pub(crate) ice_servers: Vec<IceServer>,
}

/// Issues credentials for TURN.
pub(crate) trait IceProvider: Send + Sync {
    /// The servers for one of a room's peers. The credentials reach only that room's allocations.
    fn for_room(&self, request: &Request, room: &[u8], is_host: bool) -> IceServers;
}
