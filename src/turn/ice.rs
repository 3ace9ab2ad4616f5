//! What clients are told: the URLs that can work for them, with credentials.

use std::sync::{Arc, Once};

use super::Settings;
use super::credentials::Credentials;
use super::settings::IceUrl;
use crate::api::Request;
use crate::api::ice::{IceProvider, IceServer, IceServers, Login};
use crate::time::Timestamp;

pub(super) struct Ice {
    urls: Vec<IceUrl>,
    has_udp: bool,
    credentials: Arc<Credentials>,
}

impl Ice {
    pub(super) fn new(settings: &Settings, has_udp: bool, credentials: Arc<Credentials>) -> Self {
        Self { urls: settings.urls.clone(), has_udp, credentials }
    }

    /// The servers for a client that is in no room of ours.
    pub(super) fn for_shared_scope(&self, request: &Request) -> IceServers {
        self.servers(request, || self.credentials.for_shared_scope(Timestamp::now()))
    }

    fn servers(&self, request: &Request, login: impl FnOnce() -> Login) -> IceServers {
        let urls = if self.urls.is_empty() { self.own_urls(request) } else { self.urls.clone() };
        let (turn, stun): (Vec<_>, Vec<_>) = urls.into_iter().partition(IceUrl::is_turn);
        let server =
            |urls: Vec<IceUrl>, login| IceServer { urls: urls.into_iter().map(|url| url.0).collect(), login };
        let stun = (!stun.is_empty()).then(|| server(stun, None));
        let turn = (!turn.is_empty()).then(|| server(turn, Some(login())));
        IceServers { ice_servers: stun.into_iter().chain(turn).collect() }
    }

    /// This server, at the host and port by which the request reached it.
    fn own_urls(&self, request: &Request) -> Vec<IceUrl> {
        let Some((address, is_tls)) = request.direct_address() else {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!("offering no TURN server to clients behind a proxy: set turn.urls")
            });
            return Vec::new();
        };
        let udp = [format!("stun:{address}"), format!("turn:{address}?transport=udp")];
        let stream = format!("{}:{address}?transport=tcp", if is_tls { "turns" } else { "turn" });
        let urls = udp.into_iter().filter(|_| self.has_udp).chain([stream]);
        urls.filter_map(|url| url.try_into().ok()).collect()
    }
}

impl IceProvider for Ice {
    fn for_room(&self, request: &Request, room: &[u8], is_host: bool) -> IceServers {
        self.servers(request, || self.credentials.for_room(room, is_host, Timestamp::now()))
    }
}
