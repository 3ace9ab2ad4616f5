//! Fetching and acknowledging mail.

use base64_simd::STANDARD;
use bytes::Bytes;
use futures_util::future::try_join_all;
use serde::Serialize;
use storage::Bulk;

use super::{Api, Reply, success};
use crate::api::json::{BadField, Long};
use crate::api::{Refusal, Request, reply};
use crate::mailbox::error::{Error, IN_DOUBT, NOT_SIGNED_BY_DEVICE, UNREADABLE};
use crate::mailbox::records::{Mail, Origin, Trailer};
use crate::mailbox::state::{Acknowledge, Address, Fetch, Identify, Locate};
use crate::mailbox::wire::{Fetched, Id};
use crate::shard::Unavailable;
use crate::time::{Monotonic, Timestamp};

#[derive(Serialize)]
struct MessageView {
    message_id: String,
    #[serde(flatten)]
    origin: Origin,
    encrypted_payload: Long<String>,
    wrapped_key: String,
    relay_sent_at_ms: Timestamp,
}

impl MessageView {
    /// A message of the first release comes with its `origin`. Any other has that, and its keys, after its payload.
    fn new(
        stamp: Timestamp,
        mail: Mail,
        origin: Option<Origin>,
        stored: &[u8],
        device_id: &str,
    ) -> Option<Self> {
        let (payload, origin, wrapped_key) = match origin {
            Some(origin) => (stored, origin, mail.wrapped_key),
            None => {
                let (payload, Trailer { origin, wrapped_keys }) = Trailer::split(stored)?;
                (payload, origin, wrapped_keys.into_iter().find(|(device, _)| device == device_id)?.1)
            }
        };
        let encrypted_payload = Long(STANDARD.encode_to_string(payload));
        Some(Self {
            message_id: mail.message_id,
            origin,
            encrypted_payload,
            wrapped_key,
            relay_sent_at_ms: stamp,
        })
    }
}

impl Api {
    pub(super) async fn fetch(&self, mut request: Request) -> Reply {
        let since = Timestamp(request.query("since")?.unwrap_or(0));
        let limit = request.query("limit")?.unwrap_or(self.settings().default_page_messages);
        let limit = limit.min(self.settings().max_page_messages).get();
        let Some(address) = self.mailbox(&request, "GET:/v1/messages").await? else {
            return self.empty_fetch();
        };
        self.shared.fetches.charge(&address.device_id, Monotonic::now())?;
        let topic = (self.shard.place(address.did.as_bytes()), address.device_id.as_bytes());
        let page = self.shard.long_poll(
            topic,
            request.wait()?,
            Fetch { address: address.clone(), since, limit },
            |page| !page.messages.is_empty(),
        );
        let Fetched { messages, has_more, next_cursor } = page.await?;
        if messages.is_empty() {
            return self.empty_fetch();
        }

        // A message that has expired or been acknowledged in the meantime is left out.
        let locate = |(_, mail): &(_, Mail)| {
            self.at(
                &mail.message_id,
                Locate { id: mail.message_id.clone(), device_id: address.device_id.clone() },
            )
        };
        let located = try_join_all(messages.iter().map(locate)).await?;
        let found = messages
            .into_iter()
            .zip(located)
            .filter_map(|(mail, located)| located.map(|(origin, bulk)| ((mail, origin), bulk)));
        let (found, pieces): (Vec<_>, Vec<_>) = found.unzip();
        let ids: Vec<_> = found.iter().map(|((_, mail), _)| mail.message_id.clone()).collect();
        let device_id = address.device_id.clone();
        let response = request.reply_with(self.shard, pieces.clone(), move |payloads| {
            let view = |(((stamp, mail), origin), stored): (_, Option<Bytes>)| {
                Some(MessageView::new(stamp, mail, origin, &stored?, &device_id).ok_or(UNREADABLE))
            };
            let messages = found.into_iter().zip(payloads).filter_map(view).collect::<Result<_, _>>()?;
            Ok::<_, Error>(Fetched { messages, has_more, next_cursor })
        });
        let response = match response.await {
            Err(Error::Refused(UNREADABLE)) => return Err(self.find_unreadable(ids, pieces).await),
            response => response?,
        };
        if self.settings().delete_on_fetch && request.line().0 == "GET" {
            // If the mail may be gone, this reply may be its only copy.
            let acknowledged = self.at(&address.did.clone(), Acknowledge(address, ids)).await;
            acknowledged.err().filter(|error| *error != IN_DOUBT).map_or(Ok(()), Err)?;
        }
        Ok(response)
    }

    /// Names the first message that cannot be read, which would otherwise block the mailbox until it expired.
    async fn find_unreadable(&self, ids: Vec<String>, pieces: Vec<Bulk>) -> Error {
        for (id, piece) in ids.into_iter().zip(pieces) {
            if self.shard.read(piece).await == Err(Unavailable::Unreadable) {
                return Error::Unreadable(id);
            }
        }
        UNREADABLE.into()
    }

    pub(super) async fn acknowledge(&self, request: Request) -> Reply {
        #[derive(Serialize)]
        struct Acknowledged {
            message_id: String,
            deleted: bool,
        }
        let Id(message_id) =
            request.parameter().parse().map_err(|()| BadField::new("message_id", "an id"))?;
        let deleted = match self.mailbox(&request, &format!("DELETE:/v1/messages/{message_id}")).await? {
            Some(address) => {
                self.at(&address.did.clone(), Acknowledge(address, vec![message_id.clone()])).await?
            }
            None => false,
        };
        success(Acknowledged { message_id, deleted })
    }

    /// The mailbox of `?device_id=`, which must have signed. In the open mode, an unknown device gives
    /// `None`.
    async fn mailbox(&self, request: &Request, action: &str) -> Result<Option<Address>, Error> {
        self.admit(request)?;
        let Id(device_id) = request.query("device_id")?.ok_or(Refusal::Query("device_id"))?;
        let signed = (!self.is_open()).then(|| self.signed_headers(request)).transpose()?;
        let known = self.at(&device_id, Identify(device_id.clone())).await?;
        if let Some(signed) = signed {
            let key = known.as_ref().map(|known| ((), known.key));
            signed
                .by_one_of(key, &format!("{action}:device_id={device_id}:timestamp="))
                .map_err(|_| NOT_SIGNED_BY_DEVICE)?;
        }
        Ok(known.map(|known| Address { did: known.did, device_id }))
    }

    fn empty_fetch(&self) -> Reply {
        if self.settings().empty_fetch_is_ok {
            Ok(reply::ok(&Fetched::<()>::default()))
        } else {
            Err(Error::NoMessages)
        }
    }
}
