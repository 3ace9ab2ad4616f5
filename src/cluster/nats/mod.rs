//! The connection to NATS, and the three things that a cluster keeps there: a stream of logs, an
//! object store, and a key-value bucket.

mod connection;
mod objects;
mod space;

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_nats::connection::State;
use async_nats::jetstream::context::{CreateStreamError, CreateStreamErrorKind};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{self, DiscardPolicy, RawMessageError, RawMessageErrorKind, Stream};
use async_nats::jetstream::{self, ErrorCode, kv};
use async_nats::{Client, Request, RequestErrorKind};
use bytes::Bytes;
use foldhash::HashMap;
use futures_util::{TryFutureExt, TryStreamExt};

pub(super) use self::connection::connect;
pub(super) use self::objects::Layout;
use super::error::{Damaged, Fatal};
use super::settings::Settings;
use super::tasks::retried;
use crate::shard::Partition;

/// A request to a leader that has died is never answered, and the next may find its successor.
const REQUEST_TIMEOUT: Duration = Duration::from_millis(1500);
/// The same for a chunk of an object, which waits behind others, and whose loss costs the whole upload.
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(5);
const PROBE_TIMEOUT: Duration = Duration::from_millis(200);
/// No published message is more than a little longer than this. NATS takes 1 MB unless told otherwise.
pub(super) const MESSAGE_BYTES: usize = 256 * 1024;

pub(super) struct Nats {
    name: String,
    pub(super) client: Client,
    jetstream: jetstream::Context,
    /// The same, with the time limit for uploads.
    patient: jetstream::Context,
    log: Stream,
    objects: Stream,
    bucket: kv::Store,
    bucket_stream: Stream,
}

fn context(client: &Client, timeout: Duration) -> jetstream::Context {
    let mut jetstream = jetstream::new(client.clone());
    jetstream.set_timeout(timeout);
    jetstream
}

fn explain(error: CreateStreamError) -> anyhow::Error {
    let code = match error.kind() {
        CreateStreamErrorKind::JetStream(cause) => Some(cause.error_code()),
        _ => None,
    };
    match code {
        Some(ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED) => {
            Fatal("NATS is one server, not a cluster. To use it even so, set cluster.replicas = 1".into())
                .into()
        }
        Some(ErrorCode::STREAM_MAX_BYTES_REQUIRED) => Fatal(
            "the NATS account has max_bytes_required, and the cluster's streams have no fixed size. \
             Turn that off, and give the account a max_file in its place"
                .into(),
        )
        .into(),
        Some(ErrorCode::MAXIMUM_STREAMS_LIMIT) => {
            Fatal("the NATS account's max_streams leaves no room for the cluster's three streams".into())
                .into()
        }
        _ => anyhow!("cannot make the cluster's stream; is JetStream on, and has it a leader? {error}"),
    }
}

/// `None` if there is no such message.
fn found(message: Result<StreamMessage, RawMessageError>) -> Result<Option<(u64, Bytes)>> {
    match message {
        Ok(message) => Ok(Some((message.sequence, message.payload))),
        Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

impl Nats {
    /// Connects, and makes whatever the cluster does not have yet.
    pub(super) async fn connect(settings: &Settings) -> Result<Self> {
        let client = connect(settings).await?;
        let jetstream = context(&client, REQUEST_TIMEOUT);
        let (name, num_replicas) = (settings.name.clone(), settings.replicas);
        // Without direct access, every read is answered by a stream's leader.
        let stream = |name, subjects| stream::Config {
            name,
            subjects,
            num_replicas,
            discard: DiscardPolicy::New,
            ..Default::default()
        };
        jetstream
            .get_or_create_stream(stream(name.clone(), vec![format!("{name}.log.*")]))
            .await
            .map_err(explain)?;
        let parts = ["C", "M"].map(|part| format!("$O.{name}.{part}.>")).into();
        let objects = stream::Config { allow_rollup: true, ..stream(format!("OBJ_{name}"), parts) };
        jetstream.get_or_create_stream(objects).await.map_err(explain)?;
        if jetstream.get_key_value(&name).await.is_err() {
            let bucket = kv::Config { bucket: name.clone(), num_replicas, history: 1, ..Default::default() };
            jetstream.create_key_value(bucket).await?;
        }
        Self::attach(client, name).await
    }

    /// Connects for a command that makes no cluster.
    pub(super) async fn open_existing(settings: &Settings) -> Result<Self> {
        settings.check_named()?;
        let client = connect(settings).await.context("cannot reach NATS")?;
        let attached = retried(async || Self::attach(client.clone(), settings.name.clone()).await).await;
        attached.with_context(|| format!("cannot find the cluster `{}` in NATS", settings.name))
    }

    async fn attach(client: Client, name: String) -> Result<Self> {
        let (jetstream, patient) = (context(&client, REQUEST_TIMEOUT), context(&client, UPLOAD_TIMEOUT));
        Ok(Self {
            log: jetstream.get_stream(&name).await?,
            objects: jetstream.get_stream(format!("OBJ_{name}")).await?,
            bucket: jetstream.get_key_value(&name).await?,
            bucket_stream: jetstream.get_stream(format!("KV_{name}")).await?,
            name,
            client,
            jetstream,
            patient,
        })
    }

    pub(super) fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    /// Whether NATS says that nobody listens to `subject`, as it does once a node's connection has closed.
    pub(super) async fn has_no_subscriber(&self, subject: String) -> bool {
        let reply = self.client.send_request(subject, Request::new().timeout(Some(PROBE_TIMEOUT))).await;
        reply.is_err_and(|error| error.kind() == RequestErrorKind::NoResponders)
    }

    /// Where a node says that it has changed the roster.
    pub(super) fn roster_subject(&self) -> String {
        format!("{}.roster", self.name)
    }

    fn log_subject(&self, Partition(number): Partition) -> String {
        format!("{}.log.{number}", self.name)
    }

    /// A key's revision and value, from the bucket's leader. A replica could go on giving an old one.
    pub(super) async fn value(&self, key: &str) -> Result<Option<(u64, Bytes)>> {
        found(self.bucket_stream.get_last_raw_message_by_subject(&format!("$KV.{}.{key}", self.name)).await)
    }

    /// Sets a key if it is still at `revision`, which is 0 for one that has never been set.
    pub(super) async fn swap(&self, key: &str, revision: u64, value: Bytes) -> Result<u64> {
        Ok(self.bucket.update(key, value, revision).await?)
    }

    pub(super) async fn put(&self, key: &str, value: Bytes) -> Result<()> {
        Ok(self.bucket.put(key, value).await.map(drop)?)
    }

    /// Adds to a partition's log if its last message is still `after`. An error says nothing of whether it did.
    pub(super) async fn append(&self, partition: Partition, after: u64, message: Bytes) -> Result<u64> {
        let message = PublishMessage::build().payload(message).expected_last_subject_sequence(after);
        Ok(self.jetstream.send_publish(self.log_subject(partition), message).await?.await?.sequence)
    }

    /// The first message of a partition's log after position `after`, and its position.
    pub(super) async fn next(&self, partition: Partition, after: u64) -> Result<Option<(u64, Bytes)>> {
        let next = async || {
            found(self.log.get_first_raw_message_by_subject(self.log_subject(partition), after + 1).await)
        };
        // A failure would have the whole log read again.
        next().or_else(|_| next()).await
    }

    pub(super) async fn last(&self, partition: Partition) -> Result<Option<(u64, Bytes)>> {
        found(self.log.get_last_raw_message_by_subject(&self.log_subject(partition)).await)
    }

    pub(super) async fn message(&self, position: u64) -> Result<Bytes> {
        let message = found(self.log.get_raw_message(position).await)?;
        Ok(message.ok_or_else(|| Damaged(format!("message {position} is missing")))?.1)
    }

    /// Removes a partition's messages up to `through`. The log must have a later message, or its fence
    /// would be lost.
    pub(super) async fn trim(&self, partition: Partition, through: u64) -> Result<()> {
        self.log.purge().filter(self.log_subject(partition)).sequence(through + 1).await?;
        Ok(())
    }

    pub(super) async fn has_logs(&self) -> Result<bool> {
        Ok(self.log.get_info().await?.state.messages > 0)
    }

    /// The position of the last entry that any log has had.
    pub(super) async fn log_end(&self) -> Result<u64> {
        Ok(self.log.get_info().await?.state.last_sequence)
    }

    /// How many entries each log has, apart from those that have none.
    pub(super) async fn entry_counts(&self) -> Result<HashMap<Partition, usize>> {
        let subjects: Vec<_> =
            self.log.info_with_subjects(format!("{}.log.*", self.name)).await?.try_collect().await?;
        let parse = |(subject, count): (String, usize)| {
            Some((Partition(subject.rsplit('.').next()?.parse().ok()?), count))
        };
        Ok(subjects.into_iter().filter_map(parse).collect())
    }
}
