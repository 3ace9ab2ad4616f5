//! The `tls.acme` settings.

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use crate::outbound::Url;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) domains: Vec<String>,
    /// An e-mail address.
    pub(super) contact: Option<String>,
    pub(super) directory_url: Url,
}

impl Default for Settings {
    fn default() -> Self {
        let directory_url = Url(instant_acme::LetsEncrypt::Production.url().into());
        Self { domains: Vec::new(), contact: None, directory_url }
    }
}

impl Settings {
    pub(crate) fn is_on(&self) -> bool {
        !self.domains.is_empty()
    }

    /// The domains in lower case, in order, and once each.
    pub(super) fn names(&self) -> Vec<String> {
        let names = self.domains.iter().map(|domain| domain.trim_end_matches('.').to_ascii_lowercase());
        names.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
    }

    pub(super) fn contact_uri(&self) -> Option<String> {
        self.contact.as_ref().map(|address| format!("mailto:{}", address.trim_start_matches("mailto:")))
    }

    pub(crate) fn validate(&self) -> anyhow::Result<()> {
        let is_label = |label: &str| {
            (1..64).contains(&label.len())
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let is_name =
            |name: &String| name.split('.').all(is_label) && name.parse::<std::net::IpAddr>().is_err();
        ensure!(
            self.names().iter().all(is_name),
            "tls.acme.domains must be names such as example.com, in ASCII, with no scheme, port or wildcard"
        );
        ensure!(
            self.contact
                .as_ref()
                .is_none_or(|address| address.contains('@') && !address.contains([' ', ','])),
            "tls.acme.contact must be one e-mail address"
        );
        ensure!(
            self.is_on() || self.contact.is_none(),
            "tls.acme.contact does nothing without tls.acme.domains"
        );
        Ok(())
    }
}
