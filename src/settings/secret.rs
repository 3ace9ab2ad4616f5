//! A setting that is never printed.

use serde::{Deserialize, Serialize, Serializer};
use subtle::ConstantTimeEq;

const PLACEHOLDER: &str = "<hidden>";

/// A secret that is not empty. It has no `Debug`, and serialises as a placeholder.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Secret(String);

impl Secret {
    pub(crate) fn generate() -> Self {
        Self(crate::encoding::base64url(&rand::random::<[u8; 24]>()))
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    /// Without the line break that a file or an orchestrator's secret often ends in, and that no header can carry.
    pub(crate) fn trimmed(&self) -> Self {
        Self(self.0.trim().into())
    }

    /// Compares in constant time.
    pub(crate) fn matches(&self, given: &str) -> bool {
        self.0.as_bytes().ct_eq(given.as_bytes()).into()
    }
}

impl TryFrom<String> for Secret {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.trim() {
            "" => Err("a secret cannot be empty; leave it out instead"),
            PLACEHOLDER => Err("this is the placeholder that `config print` shows; put the real secret here"),
            _ => Ok(Self(text)),
        }
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(PLACEHOLDER)
    }
}
