//! One order from the authority, through `instant-acme`.

use std::pin::Pin;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::Request;
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, Error, HttpClient, Identifier,
    NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};
use net::Tls;
use rcgen::{CertificateParams, CustomExtension, KeyPair};

use super::{Certificate, Settings, Stored};

const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_secs(120));

/// The server's one HTTP client. It blocks, which costs nothing here: the thread has no other work.
struct Http(ureq::Agent);

impl HttpClient for Http {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let agent = self.0.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let Ok(body) = body.collect().await.map(|body| body.to_bytes());
            let exchange = || {
                let reply = match body.is_empty() {
                    true => agent.run(Request::from_parts(head, ())),
                    false => agent.run(Request::from_parts(head, &body[..])),
                };
                let (head, mut body) = reply?.into_parts();
                Ok(hyper::Response::from_parts(head, Full::new(Bytes::from(body.read_to_vec()?))).into())
            };
            exchange().map_err(|error: ureq::Error| Error::Other(error.into()))
        })
    }
}

pub(super) fn is_unknown_account(error: &anyhow::Error) -> bool {
    let kind = "urn:ietf:params:acme:error:accountDoesNotExist";
    matches!(error.downcast_ref(), Some(Error::Api(problem)) if problem.r#type.as_deref() == Some(kind))
}

/// The stored account, or a new one, which is put in `stored`. So is one for a contact that has changed.
pub(super) async fn account(settings: &Settings, stored: &mut Stored) -> Result<Account> {
    let (builder, contact) =
        (Account::builder_with_http(Box::new(Http(settings.directory_url.agent()))), settings.contact_uri());
    let unreachable = || format!("at {}", settings.directory_url.0);
    let known = stored.account.clone().filter(|_| stored.contact == contact);
    if let Some(credentials) = known.and_then(|json| serde_json::from_str(&json.to_string()).ok()) {
        return builder.from_credentials(credentials).await.with_context(unreachable);
    }
    let new = NewAccount {
        contact: &Vec::from_iter(contact.as_deref()),
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let (account, credentials) =
        builder.create(&new, settings.directory_url.0.clone(), None).await.with_context(unreachable)?;
    (stored.account, stored.contact) = (Some(serde_json::to_value(credentials)?), contact);
    Ok(account)
}

pub(super) async fn certificate(account: &Account, domains: Vec<String>, tls: &Tls) -> Result<Certificate> {
    let identifiers = Vec::from_iter(domains.iter().cloned().map(Identifier::Dns));
    let mut order = account.new_order(&NewOrder::new(&identifiers)).await?;
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending {
            let mut challenge = authorization
                .challenge(ChallengeType::TlsAlpn01)
                .context("the authority does not offer TLS-ALPN-01")?;
            prepare(
                tls,
                challenge.identifier().to_string(),
                challenge.key_authorization().digest().as_ref(),
            )?;
            challenge.set_ready().await?;
        }
    }
    let status = order.poll_ready(&POLLING).await;
    if !matches!(status, Ok(OrderStatus::Ready)) {
        let cause = failed_challenge(&mut order).await.or(status.err().map(|error| error.to_string()));
        bail!(
            "{}. Each domain must lead to this server, on TCP port 443",
            cause.unwrap_or("the order has failed".into())
        );
    }
    let key = order.finalize().await?;
    Ok(Certificate { chain: order.poll_certificate(&POLLING).await?, key, domains })
}

/// Has the listener answer for `domain` with a certificate that holds `digest` (RFC 8737).
fn prepare(tls: &Tls, domain: String, digest: &[u8]) -> Result<()> {
    let (mut fields, key) = (CertificateParams::new([domain.clone()])?, KeyPair::generate()?);
    fields.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
    Ok(tls.add_challenge(domain, &fields.self_signed(&key)?.pem(), &key.serialize_pem())?)
}

/// What the authority says of the first challenge that failed.
async fn failed_challenge(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    loop {
        let mut authorization = authorizations.next().await?.ok()?;
        let state = authorization.refresh().await.ok()?;
        if let Some(problem) = state.challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
            return Some(format!("the authority could not check {}: {problem}", state.identifier()));
        }
    }
}
