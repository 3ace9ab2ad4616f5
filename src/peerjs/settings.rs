//! The `peerjs` settings.

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use crate::api::text_socket::SocketSettings;
use crate::settings::Seconds;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    pub(super) key: String,
    pub(super) path: String,
    pub(super) queue_secs: Seconds,
    pub(super) max_peers: usize,
    pub(super) max_queued_bytes: usize,
    #[serde(flatten)]
    pub(super) socket: SocketSettings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: false,
            key: "peerjs".into(),
            path: "/".into(),
            queue_secs: Seconds(5),
            max_peers: 16_384,
            max_queued_bytes: 64 << 20,
            socket: SocketSettings::default(),
        }
    }
}

impl Settings {
    pub(crate) fn validate(&self) -> anyhow::Result<()> {
        let is_segment = |text: &str| {
            text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte))
                && !matches!(text, "" | "." | "..")
        };
        ensure!(is_segment(&self.key), "peerjs.key must be letters, digits, and any of - . _ ~");
        ensure!(
            self.prefix().split_terminator('/').skip(1).all(is_segment),
            "peerjs.path must be a path such as /myapp, of letters, digits, and any of - . _ ~"
        );
        self.socket.validate("peerjs")
    }

    /// The path with a slash at each end. The client adds those too, if they are missing.
    fn prefix(&self) -> String {
        match self.path.trim_matches('/') {
            "" => "/".into(),
            path => format!("/{path}/"),
        }
    }

    /// The paths of the socket, of a new id and of the list of peers. They live as long as the process.
    pub(super) fn paths(&self) -> [&'static str; 3] {
        let (prefix, key) = (self.prefix(), &self.key);
        [format!("{prefix}peerjs"), format!("{prefix}{key}/id"), format!("{prefix}{key}/peers")]
            .map(|path| &*path.leak())
    }
}
