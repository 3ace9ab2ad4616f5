//! The certificate that all cores share, and the answers to an authority's challenges.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use x509_cert::der::Decode;

use crate::tls::{HTTP2, Session};

/// The ALPN protocol by which an authority asks for the answer to a challenge.
pub const ACME_ALPN: &str = "acme-tls/1";

/// Why a certificate cannot be used. It never quotes either file.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    /// A file cannot be read.
    #[error("cannot read {0}: {1}")]
    Unreadable(PathBuf, std::io::Error),
    /// The chain holds no certificate.
    #[error("holds no certificate in PEM")]
    NoCertificate,
    /// The key is missing, or is encrypted.
    #[error("holds no unencrypted private key in PEM")]
    NoKey,
    /// The key is not the certificate's, or is of a kind that rustls does not take.
    #[error("the certificate and the key cannot be used together: {0}")]
    Unusable(#[from] rustls::Error),
    /// The certificate is not valid now, and the one in use is.
    #[error("the new certificate has expired or is not yet valid")]
    OutOfDate,
}

#[derive(Debug, Default)]
struct Certificates {
    /// With when it is valid.
    current: RwLock<Option<(Arc<CertifiedKey>, Range<SystemTime>)>>,
    challenges: RwLock<HashMap<String, Arc<CertifiedKey>>>,
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        match hello.alpn().into_iter().flatten().any(|protocol| protocol == ACME_ALPN.as_bytes()) {
            true => self.challenges.read().get(hello.server_name()?).cloned(),
            false => self.current.read().as_ref().map(|(certified, _)| certified.clone()),
        }
    }
}

/// A listener's TLS. Handshakes fail until it has a certificate.
pub struct Tls {
    certificates: Arc<Certificates>,
    config: Arc<ServerConfig>,
    files: Option<[PathBuf; 2]>,
}

impl Tls {
    /// With or without HTTP/2, for a port that also takes clients which ask for these ALPN protocols.
    pub fn new(offers_http2: bool, other_protocols: &[&str]) -> Result<Self, TlsError> {
        let certificates = Arc::new(Certificates::default());
        let mut config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(certificates.clone());
        let protocols = offers_http2.then_some(HTTP2).into_iter().chain(["http/1.1", "http/1.0"]);
        config.alpn_protocols = protocols.chain(other_protocols.iter().copied()).map(Vec::from).collect();
        config.ticketer = aws_lc_rs::Ticketer::new()?;
        Ok(Self { certificates, config: config.into(), files: None })
    }

    /// Reads a certificate chain and its private key from PEM files.
    pub fn load(cert: &Path, key: &Path) -> Result<Self, TlsError> {
        let tls = Self { files: Some([cert.into(), key.into()]), ..Self::new(true, &[])? };
        tls.reload().map(|()| tls)
    }

    /// Reads the files of [`Tls::load`] again. If that fails, nothing changes.
    pub fn reload(&self) -> Result<(), TlsError> {
        let read = |path: &PathBuf| {
            std::fs::read_to_string(path).map_err(|error| TlsError::Unreadable(path.clone(), error))
        };
        self.files.as_ref().map_or(Ok(()), |[cert, key]| self.install(&read(cert)?, &read(key)?))
    }

    /// Uses a chain and its key, both in PEM, for connections to come. If that fails, nothing changes.
    pub fn install(&self, chain: &str, key: &str) -> Result<(), TlsError> {
        let certified = parse(chain, key)?;
        let leaf =
            x509_cert::Certificate::from_der(&certified.cert[0]).map_err(|_| TlsError::NoCertificate)?;
        let dates = leaf.tbs_certificate().validity();
        let [start, end] =
            [dates.not_before, dates.not_after].map(|time| SystemTime::UNIX_EPOCH + time.to_unix_duration());
        certified.keys_match()?;
        let now = SystemTime::now();
        // An authority's clock may be a little ahead of this one.
        let is_out_of_date = end < now || start > now + std::time::Duration::from_secs(300);
        if is_out_of_date && self.validity().is_some_and(|old| old.contains(&now)) {
            return Err(TlsError::OutOfDate);
        }
        *self.certificates.current.write() = Some((certified.into(), start..end));
        Ok(())
    }

    /// When the certificate in use is valid, if there is one.
    pub fn validity(&self) -> Option<Range<SystemTime>> {
        self.certificates.current.read().as_ref().map(|(_, validity)| validity.clone())
    }

    /// Gives this certificate to clients that ask for `domain` with [`ACME_ALPN`].
    pub fn add_challenge(&self, domain: String, certificate: &str, key: &str) -> Result<(), TlsError> {
        self.certificates.challenges.write().insert(domain, parse(certificate, key)?.into());
        Ok(())
    }

    /// Forgets the answers to all challenges.
    pub fn clear_challenges(&self) {
        self.certificates.challenges.write().clear();
    }

    pub(crate) fn session(&self) -> Box<Session> {
        Session::new(self.config.clone())
    }
}

fn parse(chain: &str, key: &str) -> Result<CertifiedKey, TlsError> {
    // Files that were joined into one may each have had a byte-order mark.
    let [chain, key] = [chain, key].map(|text| text.replace('\u{feff}', ""));
    let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty()).ok_or(TlsError::NoCertificate)?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| TlsError::NoKey)?;
    Ok(CertifiedKey::new(chain, aws_lc_rs::default_provider().key_provider.load_private_key(key)?))
}
