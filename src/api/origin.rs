//! Which web pages may call the server, and the CORS headers that tell a browser so.

use hyper::Version;
use hyper::header::HeaderName;
use hyper::http::uri::Authority;
use net::{Headers, Request};
use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::outbound::is_loopback_host;

const ALLOWED_HEADERS: &str = "authorization, cf-turnstile-response, content-type, idempotency-key, if-none-match, \
    last-event-id, x-access-token, x-agent-pubkey, x-agent-signature, x-agent-timestamp, x-registry-intent, \
    x-registry-version, x-request-timestamp, x-requester-did";
const EXPOSED_HEADERS: &str = "ETag, Retry-After, Lease-Expires, Parley-List-Truncated";
/// A page that was opened from a file sends one of these. So does a sandboxed frame of any site.
const OPAQUE: [&str; 2] = ["file://", "null"];

/// An origin in parts. A port that its scheme implies is filled in.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Parts<'a> {
    scheme: &'a str,
    host: &'a str,
    port: &'a str,
}

impl<'a> Parts<'a> {
    /// The WebSocket libraries of iOS and Android send the socket's own URL as the origin, with its scheme and perhaps its path.
    fn of(origin: &'a str) -> Option<Self> {
        let (scheme, rest) = origin.split_once("://")?;
        let scheme = [("ws", "http"), ("wss", "https")]
            .iter()
            .find(|(socket, _)| *socket == scheme)
            .map_or(scheme, |(_, web)| web);
        Some(Self::with(scheme, rest.split(['/', '?']).next()?))
    }

    fn with(scheme: &'a str, authority: &'a str) -> Self {
        let (host, port) = match (authority.rsplit_once(':').filter(|(_, port)| !port.contains(']')), scheme)
        {
            (Some(given), _) => given,
            (None, "http") => (authority, "80"),
            (None, "https") => (authority, "443"),
            (None, _) => (authority, ""),
        };
        Self { scheme, host, port }
    }

    /// In `self`, a host may be `*` or start with `*.`, and a port may be `*`.
    fn matches(self, origin: Self) -> bool {
        let is_host = match self.host.strip_prefix('*') {
            Some(suffix) => origin.host.len() > suffix.len() && origin.host.ends_with(suffix),
            None => self.host.eq_ignore_ascii_case(origin.host),
        };
        self.scheme == origin.scheme && is_host && (self.port == "*" || self.port == origin.port)
    }
}

/// An entry of `net.allowed_origins`, spelled as a browser would.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Origin(String);

impl Origin {
    pub(crate) fn is_opaque(&self) -> bool {
        OPAQUE.contains(&&self.0[..])
    }
}

impl TryFrom<String> for Origin {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim().to_ascii_lowercase();
        let text = if text.starts_with("file:") { OPAQUE[0] } else { text.trim_end_matches('/') };
        let default_port = if text.starts_with("https:") { ":443" } else { ":80" };
        let text = text.strip_suffix(default_port).unwrap_or(text);
        let is_valid = |Parts { scheme, host, port }| {
            let name = if host == "*" { "any" } else { host.strip_prefix("*.").unwrap_or(host) };
            !text[scheme.len()..]
                .trim_start_matches("s://")
                .trim_start_matches("://")
                .contains(['/', '?', '@'])
                && !scheme.contains('*')
                && !name.contains('*')
                && name.parse::<Authority>().is_ok()
                && (matches!(port, "" | "*") || port.parse::<u16>().is_ok())
        };
        if text == "*" || OPAQUE.contains(&text) || Parts::of(text).is_some_and(is_valid) {
            Ok(Self(text.to_owned()))
        } else {
            Err(
                "expected an origin such as \"https://example.com\", \"https://*.example.com\" or \"http://localhost:*\", in ASCII and with no path",
            )
        }
    }
}

/// The setting `net.public_url`: the server's origin, and the path under which a proxy has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct PublicUrl(pub(crate) String);

impl TryFrom<String> for PublicUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim().trim_end_matches('/');
        let (origin, path) = text.split_at(text.match_indices('/').nth(2).map_or(text.len(), |(at, _)| at));
        let is_path = path.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#".contains(&byte));
        match Origin::try_from(origin.to_owned()) {
            Ok(origin) if is_path && !origin.is_opaque() && !origin.0.contains('*') => {
                Ok(Self(origin.0 + path))
            }
            _ => Err("expected a URL such as \"https://example.com\" or \"https://example.com/switchboard\""),
        }
    }
}

/// An entry of `net.allowed_headers`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct AllowedHeader(String);

impl AllowedHeader {
    fn covers(&self, name: &str) -> bool {
        self.0 == "*" || self.0.eq_ignore_ascii_case(name)
    }
}

impl TryFrom<String> for AllowedHeader {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let name = text.trim();
        let is_valid = name == "*" || (!name.contains('*') && name.parse::<HeaderName>().is_ok());
        is_valid
            .then(|| Self(name.into()))
            .ok_or("expected one header's whole name, such as \"traceparent\", or \"*\"")
    }
}

/// The origin rules.
pub(crate) struct Origins {
    pub(crate) allowed: Vec<Origin>,
    /// Beside those that the protocols use. Empty allows any.
    pub(crate) allowed_headers: Vec<AllowedHeader>,
    pub(crate) public_url: Option<PublicUrl>,
    pub(crate) dev: bool,
}

impl Origins {
    /// Lets a request pass, giving the CORS headers for its reply.
    pub(super) fn check(&self, request: &Request) -> Result<Headers, Refusal> {
        let (hosts, mut headers) = (request.headers("host").count(), Headers::default());
        // A proxy in front might go by another of them than this server does (RFC 9112, section 3.2).
        if hosts > 1 || (hosts == 0 && request.version() == Version::HTTP_11) {
            return Err(Refusal::HostCount);
        }
        // Otherwise any site could reach an open development server by pointing its name at it.
        let is_loopback = |host: &str| is_loopback_host(Parts::with("", host).host);
        if self.dev && hosts > 0 && !request.header("host").is_some_and(is_loopback) {
            return Err(Refusal::Host);
        }
        let Some(origin) = request.headers("origin").next() else { return Ok(headers) };
        let origin = str::from_utf8(origin).ok().filter(|origin| origin.is_ascii()).ok_or(Refusal::Origin)?;
        if self.names(origin, request.header("host")) {
            // The server has no cookies, but a browser drops the reply to a request that was told to send them.
            headers.add_constant("access-control-allow-credentials", "true");
        } else if !self
            .allowed
            .iter()
            .any(|entry| entry.0 == "*" || (entry.is_opaque() && OPAQUE.contains(&origin)))
        {
            return Err(Refusal::Origin);
        }
        headers.add("access-control-allow-origin", origin);
        headers.add_constant("access-control-expose-headers", EXPOSED_HEADERS);
        headers.add_constant("vary", "Origin");
        Ok(headers)
    }

    /// Whether `origin` is the server's own, or is listed otherwise than as anyone.
    fn names(&self, origin: &str, host: Option<&str>) -> bool {
        if origin.starts_with("http") && self.allowed.iter().any(|entry| entry.0 == origin) {
            return true;
        }
        let Some(page) = Parts::of(origin).filter(|page| !page.host.is_empty()) else { return false };
        let own = match &self.public_url {
            Some(url) => Parts::of(&url.0),
            None => host.filter(|host| !host.contains('*')).map(|host| Parts::with(page.scheme, host)),
        };
        own.into_iter()
            .chain(self.allowed.iter().filter_map(|entry| Parts::of(&entry.0)))
            .any(|pattern| pattern.matches(page))
            || (self.dev && is_loopback_host(page.host))
    }

    /// The server's own URL, with no slash at its end. Without a setting, it is what the client called the server.
    pub(super) fn own(&self, request: &Request, secure: bool) -> String {
        if let Some(own) = &self.public_url {
            return own.0.clone();
        }
        let host = request.header("host").filter(|host| host.parse::<Authority>().is_ok());
        format!("{}://{}", if secure { "https" } else { "http" }, host.unwrap_or("localhost"))
    }

    /// Headers are allowed by name, since a wildcard would cover neither `Authorization` nor a request with cookies.
    pub(super) fn preflight(&self, request: &Request, methods: &str, headers: &mut Headers) {
        let asked =
            request.headers("access-control-request-headers").filter_map(|line| str::from_utf8(line).ok());
        let is_allowed = |name: &&str| {
            !name.is_empty()
                && (self.allowed_headers.is_empty()
                    || self.allowed_headers.iter().any(|listed| listed.covers(name)))
        };
        let names = asked.flat_map(|line| line.split(',')).map(str::trim).filter(is_allowed);
        headers.add("access-control-allow-methods", methods);
        headers.add(
            "access-control-allow-headers",
            Vec::from_iter([ALLOWED_HEADERS].into_iter().chain(names)).join(", "),
        );
        headers.add_constant("access-control-max-age", "7200");
        if request.header("access-control-request-private-network").is_some() {
            headers.add_constant("access-control-allow-private-network", "true");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowed_header_that_could_never_match_is_refused() {
        let entries = ["X-Trace", " * ", "x-*", "a, b", "a:", ""];
        let are_taken = entries.map(|entry| AllowedHeader::try_from(entry.to_owned()).is_ok());
        assert_eq!(are_taken, [true, true, false, false, false, false]);
    }

    fn allows(entry: &str, public_url: Option<&str>, host: &str, origin: &str) -> bool {
        let public_url = public_url.map(|url| url.to_owned().try_into().unwrap());
        Origins {
            allowed: vec![entry.to_owned().try_into().unwrap()],
            allowed_headers: Vec::new(),
            public_url,
            dev: false,
        }
        .names(origin, Some(host))
    }

    #[test]
    fn a_wildcard_stands_for_subdomains_or_a_port_and_nothing_more() {
        for (entry, origin, is_allowed) in [
            ("https://*.example.com", "https://a.example.com", true),
            ("https://*.example.com", "https://a.b.example.com", true),
            ("https://*.example.com", "https://example.com", false),
            ("https://*.example.com", "https://evilexample.com", false),
            ("https://*.example.com", "https://a.example.com.evil.example", false),
            ("https://*.example.com", "https://evil.example/a.example.com", false),
            ("https://*.example.com", "http://a.example.com", false),
            ("https://*.example.com", "https://a.example.com:8443", false),
            ("http://localhost:*", "http://localhost:5173", true),
            ("http://localhost:*", "http://localhost", true),
            ("http://localhost:*", "http://localhost.evil.example:80", false),
            ("http://[::1]:*", "http://[::1]:3000", true),
            ("capacitor://localhost", "capacitor://localhost", true),
            ("moz-extension://*", "moz-extension://0a1b", true),
        ] {
            assert_eq!(allows(entry, None, "own.example", origin), is_allowed, "{entry} {origin}");
        }
    }

    #[test]
    fn the_servers_own_origin_is_known_however_an_app_spells_it() {
        for public_url in [None, Some("https://Own.example/Prefix/")] {
            for (host, origin) in [
                ("own.example:443", "wss://own.example"),
                ("own.example", "https://own.example:443"),
                ("own.example", "wss://own.example/v1/ws"),
            ] {
                assert!(allows("https://other.example", public_url, host, origin), "{host} {origin}");
            }
            assert!(!allows("https://other.example", public_url, "own.example", "https://own.example:8443"));
        }
        assert_eq!(
            PublicUrl::try_from("https://Own.example:443/Prefix/".to_owned()).unwrap().0,
            "https://own.example/Prefix"
        );
    }

    #[test]
    fn an_entry_that_could_never_match_is_refused() {
        for entry in [
            "example.com",
            "https://a*.example.com",
            "https://*.*.example.com",
            "*://example.com",
            "https://example.com/app",
            "https://me@example.com",
            "https://example.com:8*",
            "https://bücher.example",
        ] {
            assert!(Origin::try_from(entry.to_owned()).is_err(), "{entry}");
        }
    }
}
