//! The settings under a protocol's `jwt`.

use std::path::PathBuf;

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use crate::outbound::Url;
use crate::settings::{Seconds, Secret};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(super) hs256_secret: Option<Secret>,
    pub(super) jwks_file: Option<PathBuf>,
    pub(super) jwks_url: Option<Url>,
    pub(super) jwks_refresh_secs: Seconds,
    pub(super) issuer: Option<String>,
    audience: Option<Audience>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a string, or a list of strings")]
enum Audience {
    One(String),
    Several(Vec<String>),
}

impl Default for Settings {
    fn default() -> Self {
        let (hs256_secret, jwks_file, jwks_url, issuer, audience) = Default::default();
        Self { hs256_secret, jwks_file, jwks_url, jwks_refresh_secs: Seconds(300), issuer, audience }
    }
}

impl Settings {
    /// A token must name one of these, if there are any.
    pub(super) fn audiences(&self) -> &[String] {
        match &self.audience {
            Some(Audience::One(audience)) => std::slice::from_ref(audience),
            Some(Audience::Several(audiences)) => audiences,
            None => &[],
        }
    }

    pub(crate) fn validate(&self, protocol: &str) -> anyhow::Result<()> {
        ensure!(
            self.jwks_url.is_none() || !self.audiences().is_empty(),
            "{protocol}.jwt.jwks_url needs {protocol}.jwt.audience too, or tokens that the issuer made for other applications would be accepted"
        );
        Ok(())
    }

    pub(crate) fn warning(&self, protocol: &str) -> Option<String> {
        (self.jwks_file.is_some() && self.audiences().is_empty()).then(|| {
            format!("{protocol}.jwt.audience is not set, so tokens that the issuer made for ANY OTHER APPLICATION are accepted. A hosted issuer may share its keys among its customers")
        })
    }
}
