//! The `y_webrtc` settings.

use serde::{Deserialize, Serialize};

use crate::api::text_socket::SocketSettings;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    pub(super) max_topics_per_socket: usize,
    pub(super) max_subscribers_per_topic: usize,
    pub(super) max_subscriptions: usize,
    #[serde(flatten)]
    pub(crate) socket: SocketSettings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: false,
            max_topics_per_socket: 256,
            max_subscribers_per_topic: 256,
            max_subscriptions: 65_536,
            socket: SocketSettings::default(),
        }
    }
}
