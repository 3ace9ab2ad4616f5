//! The browser modules and pages, embedded in the binary.

mod index;
mod openapi;

use bytes::Bytes;
use hyper::StatusCode;

use crate::api::{PublicUrl, Refusal, Response, Router, json, reply};

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const JAVASCRIPT: &str = "text/javascript; charset=utf-8";
const TYPESCRIPT: &str = "text/plain; charset=utf-8";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// A path, its type and its contents.
type Asset = (&'static str, &'static str, Bytes);

macro_rules! embed {
    ($path:literal, $type:expr, $file:literal) => {
        ($path, $type, Bytes::from_static(include_bytes!($file)))
    };
}

pub(crate) struct Web(Vec<Asset>);

impl Web {
    /// `enabled` names the services that are on. `described` are the other parts of the OpenAPI document.
    pub(crate) fn new(
        enabled: &[&str],
        stun_urls: &[String],
        described: &[&str],
        public_url: Option<&PublicUrl>,
    ) -> Self {
        let mut assets = vec![
            ("/", HTML, index::page(enabled).into()),
            embed!("/style.css", CSS, "style.css"),
            embed!("/admin", HTML, "admin.html"),
            embed!("/admin/console.js", JAVASCRIPT, "admin/console.js"),
            embed!("/admin/attention.js", JAVASCRIPT, "admin/attention.js"),
            embed!("/admin/chart.js", JAVASCRIPT, "admin/chart.js"),
            embed!("/admin/metrics.js", JAVASCRIPT, "admin/metrics.js"),
        ];
        if enabled.contains(&"signaling") {
            assets.extend([
                embed!("/switchboard.js", JAVASCRIPT, "switchboard.js"),
                embed!("/switchboard.d.ts", TYPESCRIPT, "types/switchboard.d.ts"),
                embed!("/demo", HTML, "demo.html"),
                embed!("/demo/demo.js", JAVASCRIPT, "demo/demo.js"),
                ("/demo/stun.json", reply::JSON, json::render(&stun_urls).into()),
            ]);
        }
        if enabled.contains(&"gateway") {
            assets.extend([
                embed!("/gateway.js", JAVASCRIPT, "gateway.js"),
                embed!("/gateway.d.ts", TYPESCRIPT, "types/gateway.d.ts"),
            ]);
        }
        assets.push((openapi::PATH, reply::JSON, openapi::document(described, &assets, public_url).into()));
        Self(assets)
    }

    pub(crate) fn mount(&'static self, router: &mut Router) {
        let routes = self
            .0
            .iter()
            .fold(router.routes((), &[]), |routes, asset| routes.get(asset.0, move |(), _| serve(asset)));
        with_slashes(&self.0)
            .fold(routes, |routes, (path, page)| routes.get(path, move |(), _| redirect(page)));
    }
}

/// Each page's path with a slash after it, as people type it, and without.
fn with_slashes(assets: &[Asset]) -> impl Iterator<Item = (&'static str, &'static str)> {
    [("/admin/", "/admin"), ("/demo/", "/demo")]
        .into_iter()
        .filter(|(_, page)| assets.iter().any(|asset| asset.0 == *page))
}

/// The address is relative, as the pages' own are, so it holds under a proxy's prefix too.
async fn redirect(page: &str) -> Result<Response, Refusal> {
    let mut response = reply::empty(StatusCode::PERMANENT_REDIRECT);
    response.headers.add("location", format!("..{page}"));
    Ok(response)
}

async fn serve((_, content_type, contents): &Asset) -> Result<Response, Refusal> {
    let mut response = reply::content(StatusCode::OK, content_type, contents.clone());
    response.headers.add_constant("content-security-policy", POLICY);
    response.headers.add_constant("x-content-type-options", "nosniff");
    response.headers.add_constant("referrer-policy", "same-origin");
    Ok(response)
}
