//! The address that a server listens on.

use std::net::SocketAddr;

use serde::{Deserialize, Deserializer, de};

/// For `deserialize_with`. A port alone is refused, since it does not say whether the whole internet may connect.
pub(crate) fn listen_address<'de, D: Deserializer<'de>>(from: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(from).unwrap_or_default().to_ascii_lowercase();
    text.trim().replace("localhost:", "127.0.0.1:").parse().map_err(|_| {
        de::Error::custom("expected an IP address and a port, such as \"127.0.0.1:8080\" for this machine alone or \"[::]:8080\" for all")
    })
}
