//! A certificate for the servers under test, and a client that trusts it.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Result, ensure};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, version};

/// Writes `cert.pem` and `key.pem`, for P-256, in `directory`. The client asks for this ALPN `protocol`.
///
/// It never resumes a session, and offers only what every server under test has: TLS 1.3, X25519 and AES-128-GCM.
pub fn certify(directory: &Path, protocol: &str) -> Result<TlsConnector> {
    let request = "req -x509 -nodes -subj /CN=test -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE \
                   -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout key.pem -out cert.pem";
    ensure!(
        Command::new("openssl")
            .args(request.split_whitespace())
            .current_dir(directory)
            .output()?
            .status
            .success(),
        "openssl failed"
    );
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(directory.join("cert.pem"))?)?;
    let provider = CryptoProvider {
        kx_groups: vec![aws_lc_rs::kx_group::X25519],
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
        ..aws_lc_rs::default_provider()
    };
    let builder =
        ClientConfig::builder_with_provider(provider.into()).with_protocol_versions(&[&version::TLS13])?;
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    (config.alpn_protocols, config.resumption) = (vec![protocol.into()], Resumption::disabled());
    Ok(Arc::new(config).into())
}
