//! One request to FCM's HTTP v1 API, and what its answer means.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;
use ureq::http::{Response, StatusCode};

use super::Push;
use super::oauth::{NoToken, ServiceAccount};
use crate::api::{json, reply};
use crate::outbound::{Url, error_code};
use crate::time::Timestamp;

/// What Google asks for after a 429 that names no wait.
const QUOTA_WAIT: Duration = Duration::from_secs(60);

/// A 401 that is about Apple's or a browser's push service, and not about the access token.
const THIRD_PARTY_AUTH_ERROR: &str = "THIRD_PARTY_AUTH_ERROR";

pub(super) enum Verdict {
    Sent,
    /// The token is dead.
    Unregistered,
    /// Try again, no sooner than this. The string is the cause.
    Later(Duration, String),
    Refused(String),
}

#[derive(Serialize)]
struct Body<'a> {
    message: Message<'a>,
}

/// An FCM message. It gives no person's name, and nothing of the mail but its id.
#[derive(Serialize)]
struct Message<'a> {
    token: &'a str,
    notification: Notification,
    data: Data<'a>,
    apns: Apns,
}

#[derive(Serialize)]
struct Notification {
    title: &'static str,
    body: &'static str,
}

#[derive(Serialize)]
struct Data<'a> {
    r#type: &'static str,
    message_id: &'a str,
    sender_did: &'a str,
}

/// Version 1 has no `notification.badge`. It is `apns.payload.aps.badge`.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Apns {
    Payload { aps: Aps },
}

#[derive(Serialize)]
struct Aps {
    badge: u8,
}

pub(super) struct Client {
    account: ServiceAccount,
    agent: ureq::Agent,
    url: String,
}

impl Client {
    pub(super) fn new(credentials: &Path, endpoint: &Url) -> Result<Self> {
        let account = ServiceAccount::read(credentials)?;
        let url =
            format!("{}/v1/projects/{}/messages:send", endpoint.0.trim_end_matches('/'), account.project());
        Ok(Self { account, agent: endpoint.agent(), url })
    }

    pub(super) fn send(&self, push: &Push) -> Verdict {
        let message = Message {
            token: &push.token,
            notification: Notification { title: "New shared memory", body: "Tap to view" },
            data: Data { r#type: "new_message", message_id: &push.message_id, sender_did: &push.sender_did },
            apns: Apns::Payload { aps: Aps { badge: 1 } },
        };
        match self.post(&json::render(&Body { message })) {
            Ok(answer) => answer.judge(),
            Err(error) if matches!(error.downcast_ref(), Some(NoToken::Refused(_))) => {
                Verdict::Refused(error.to_string())
            }
            Err(error) => Verdict::Later(Duration::ZERO, error.to_string()),
        }
    }

    /// Posts to FCM. If the access token is refused, gets another and tries once more.
    fn post(&self, body: &[u8]) -> Result<Answer> {
        let post = |token: &str| {
            self.agent
                .post(&self.url)
                .header("Authorization", format!("Bearer {token}"))
                .content_type(reply::JSON)
                .send(body)
                .map(Answer::read)
        };
        let token = self.account.token(None)?;
        match post(&token)? {
            refused
                if refused.status == StatusCode::UNAUTHORIZED && refused.code != THIRD_PARTY_AUTH_ERROR =>
            {
                Ok(post(&self.account.token(Some(&token))?)?)
            }
            answer => Ok(answer),
        }
    }
}

struct Answer {
    status: StatusCode,
    /// FCM's own error code, or failing that Google's general one.
    code: String,
    retry_after: Option<Duration>,
}

impl Answer {
    fn read(mut reply: Response<ureq::Body>) -> Self {
        let body: Value =
            serde_json::from_slice(&reply.body_mut().read_to_vec().unwrap_or_default()).unwrap_or_default();
        let details = body["error"]["details"].as_array().into_iter().flatten();
        let code =
            details.map(|detail| &detail["errorCode"]).chain([&body["error"]["status"]]).find_map(error_code);
        let retry_after =
            reply.headers().get("retry-after").and_then(|value| retry_after(value.to_str().ok()?));
        Self { status: reply.status(), code: code.unwrap_or_default().into(), retry_after }
    }

    fn judge(self) -> Verdict {
        let advice = match &self.code[..] {
            THIRD_PARTY_AUTH_ERROR => ": the Firebase project's APNs or web push key is missing or not valid",
            "SENDER_ID_MISMATCH" => {
                ": the device's token is from another Firebase project than mailbox.fcm.credentials_file"
            }
            "PERMISSION_DENIED" => {
                ": the service account may not send messages, or the project has the FCM API turned off"
            }
            _ => "",
        };
        let cause = format!("FCM answered {} {}{advice}", self.status.as_u16(), self.code);
        match self.status {
            status if status.is_success() => Verdict::Sent,
            _ if self.code == "UNREGISTERED" => Verdict::Unregistered,
            StatusCode::TOO_MANY_REQUESTS => Verdict::Later(self.retry_after.unwrap_or(QUOTA_WAIT), cause),
            status if status.is_server_error() => Verdict::Later(self.retry_after.unwrap_or_default(), cause),
            _ => Verdict::Refused(cause),
        }
    }
}

/// Parses `Retry-After`, which is seconds or a date.
fn retry_after(value: &str) -> Option<Duration> {
    value.parse().ok().map(Duration::from_secs).or_else(|| {
        let date = jiff::fmt::rfc2822::parse(value).ok()?.timestamp();
        Some(Timestamp(date.as_millisecond().try_into().ok()?).since(Timestamp::now()))
    })
}
