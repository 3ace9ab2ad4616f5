//! The Ed25519 key of a user or a relay, and its file.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64_simd::STANDARD;

use crate::encoding::base64url;
use crate::settings::read_text;

const BEGIN: &str = "-----BEGIN PRIVATE KEY-----";
const END: &str = "-----END PRIVATE KEY-----";

/// A private key. Its public half is its owner's Wavry ID.
pub struct Identity(Ed25519KeyPair);

impl Identity {
    /// The key that these 32 secret bytes give.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed"))
    }

    /// Reads a key in PKCS #8 PEM, as `openssl genpkey -algorithm ed25519` writes it. If there is no
    /// such file, it makes one that only its owner can read.
    pub fn load_or_create(path: &Path) -> io::Result<Self> {
        let blame = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot make {}: {error}", path.display()))
        };
        if !path.try_exists().map_err(blame)? {
            create(path).map_err(blame)?;
        }
        let text = read_text(path).map_err(|error| io::Error::other(format!("{error:#}")))?;
        let invalid = || format!("{} holds no unencrypted Ed25519 private key in PEM", path.display());
        Self::from_pem(&text).ok_or_else(|| io::Error::new(ErrorKind::InvalidData, invalid()))
    }

    fn from_pem(text: &str) -> Option<Self> {
        let encoded: String = text.split_once(BEGIN)?.1.split_once(END)?.0.split_whitespace().collect();
        Ed25519KeyPair::from_pkcs8_maybe_unchecked(&STANDARD.decode_to_vec(encoded).ok()?).ok().map(Self)
    }

    /// The Wavry ID: 43 characters of base64url.
    pub fn id(&self) -> String {
        base64url(self.0.public_key().as_ref())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).as_ref().try_into().expect("a signature has 64 bytes")
    }
}

/// The file appears whole or not at all. Of two processes that make it at once, both read the first's.
fn create(path: &Path) -> io::Result<()> {
    let key = Identity::from_seed(&rand::random()).0.to_pkcs8v1().map_err(io::Error::other)?;
    let draft = path.with_added_extension(format!("{:x}", rand::random::<u64>()));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let written =
        writeln!(file, "{BEGIN}\n{}\n{END}", STANDARD.encode_to_string(key)).and_then(|()| file.sync_all());
    let linked = written.and_then(|()| std::fs::hard_link(&draft, path));
    std::fs::remove_file(draft)?;
    match linked {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => File::open(std::path::absolute(path)?.with_file_name(""))?.sync_all(),
    }
}
