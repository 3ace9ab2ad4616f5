//! Signs in to NATS, and refuses a server that the cluster cannot run on.

use std::time::Duration;

use anyhow::{Result, ensure};
use async_nats::{Client, ConnectErrorKind, ConnectOptions};

use super::MESSAGE_BYTES;
use crate::cluster::error::Fatal;
use crate::cluster::settings::Settings;

/// Room for the longest message, with its headers.
const MIN_PAYLOAD: usize = MESSAGE_BYTES + 64 * 1024;

/// A new connection, which the calling thread's runtime drives.
pub(in crate::cluster) async fn connect(settings: &Settings) -> Result<Client> {
    // rustls has two providers built in, and will not choose. An earlier choice stands.
    let _ = async_nats::rustls::crypto::aws_lc_rs::default_provider().install_default();
    let mut options = ConnectOptions::new()
        .name("switchboard")
        .ignore_discovered_servers()
        .ping_interval(Duration::from_secs(1))
        .connection_timeout(Duration::from_secs(2))
        .reconnect_delay_callback(|attempts| {
            Duration::from_millis(50) * attempts.saturating_sub(1).min(5) as u32
        });
    if let (Some(user), Some(password)) = (&settings.user, &settings.password) {
        options = options.user_and_password(user.clone(), password.expose().into());
    }
    if let Some(token) = &settings.token {
        options = options.token(token.expose().into());
    }
    if let Some(path) = &settings.credentials_file {
        let unreadable = |_| Fatal(format!("{} is not a NATS credentials file", path.display()));
        options = options.credentials_file(path).await.map_err(unreadable)?;
    }
    if let Some(path) = &settings.tls_ca {
        options = options.add_root_certificates(path.clone()).require_tls(true);
    }
    if let (Some(cert), Some(key)) = (&settings.tls_cert, &settings.tls_key) {
        options = options.add_client_certificate(cert.clone(), key.clone()).require_tls(true);
    }
    let client = options.connect(settings.servers()?).await.map_err(|error| match error.kind() {
        ConnectErrorKind::Authentication
        | ConnectErrorKind::AuthorizationViolation
        | ConnectErrorKind::Tls => Fatal(format!("cannot sign in to NATS: {error}")).into(),
        _ => anyhow::anyhow!("{error}"),
    })?;
    let server = client.server_info();
    ensure!(
        client.is_server_compatible(2, 10, 0),
        Fatal(format!("NATS is version {}, and a cluster needs 2.10 or later", server.version))
    );
    ensure!(
        server.max_payload >= MIN_PAYLOAD,
        Fatal(format!(
            "NATS's max_payload is {} bytes, and a cluster needs at least {MIN_PAYLOAD}. Its default of 1 MB will do",
            server.max_payload
        ))
    );
    Ok(client)
}
