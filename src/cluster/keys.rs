//! The installation's keys, which a cluster keeps in its bucket.
//!
//! Each node has a copy in its data directory, so that `token gateway` works there, and so that
//! `keys rotate` does: a node that finds its copy rotated hands it to the cluster.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use tokio::time::sleep;

use super::context::NodeContext;
use super::deadline::uptime;
use super::error::Fatal;
use super::nats::Nats;
use crate::data::DataDir;
use crate::tokens::{KeyFile, Keyring, Keys};

pub(super) const KEY: &str = "keys";
/// What stands in for the keys until an import is complete.
pub(super) const IMPORTING: &[u8] = b"importing ";

pub(super) fn encode(keys: &KeyFile) -> Bytes {
    keys.encode().into()
}

pub(super) const KEYS_LOST: &str =
    "the cluster has logs and no keys. Restore its key-value bucket from a backup";

pub(super) async fn fetch(nats: &Nats) -> Result<Option<(u64, KeyFile)>> {
    let Some((revision, bytes)) = nats.value(KEY).await? else { return Ok(None) };
    ensure!(!bytes.starts_with(IMPORTING), "`switchboard cluster import` has not finished");
    let keys =
        KeyFile::parse(&bytes).map_err(|error| Fatal(format!("cannot read the cluster's keys: {error}")))?;
    Ok(Some((revision, keys)))
}

/// The keys that a node starts with. They are made only if neither it nor the cluster has any.
pub(super) async fn agree(nats: &Nats, data: &DataDir) -> Result<KeyFile> {
    let (path, fatal) = (data.0.display(), |error: anyhow::Error| Fatal(format!("{error:#}")));
    // Nothing is logged before there are keys, so the logs are checked first.
    let (has_logs, shared) = (nats.has_logs().await?, fetch(nats).await?);
    ensure!(shared.is_some() || !has_logs, Fatal(KEYS_LOST.into()));
    match (shared, data.keys_if_any().map_err(fatal)?) {
        (Some((_, shared)), Some(own)) if shared.is_same_installation(&own) => Ok(shared),
        (Some(_), Some(_)) => bail!(Fatal(format!(
            "{path} belongs to another installation than this cluster. Give the node a new directory"
        ))),
        (None, Some(_)) => bail!(Fatal(format!(
            "{path} has keys and the cluster has none. To move a server's data in, run `switchboard cluster import`. \
             If this was a node, check cluster.nats_url and cluster.name, or restore the cluster's streams"
        ))),
        (Some((_, shared)), None) => Ok(data.write_keys(&shared).map(|()| shared).map_err(fatal)?),
        (None, None) => {
            // If another node has got there first, its keys are used.
            let made = nats.swap(KEY, 0, encode(&KeyFile::generate())).await;
            let (_, shared) =
                fetch(nats).await?.with_context(|| format!("cannot store the keys: {:?}", made.err()))?;
            Ok(data.write_keys(&shared).map(|()| shared).map_err(fatal)?)
        }
    }
}

/// Brings the node's copy and the cluster's keys into line, and gives them.
async fn reconcile(nats: &Nats, data: &DataDir) -> Result<KeyFile> {
    let (revision, shared) = fetch(nats).await?.context("the cluster's keys are missing")?;
    // A copy that cannot be read or written must not keep the node from the cluster's keys.
    match data.keys().ok().filter(|own| *own != shared && own.is_same_installation(&shared)) {
        Some(own) if own.succeeds(&shared) => {
            return nats.swap(KEY, revision, encode(&own)).await.map(|_| own);
        }
        Some(own) => {
            if !shared.succeeds(&own) {
                tracing::warn!("this node's keys were rotated from old ones; taking the cluster's instead");
            }
            let replace =
                |keys: &mut KeyFile| *keys = if *keys == own { shared.clone() } else { keys.clone() };
            let _ = data.update_keys(replace);
        }
        None => {}
    }
    Ok(shared)
}

/// Follows rotations. A new key is accepted at once, and used once every node has had a lease's time to learn of it.
pub(super) async fn follow(context: &NodeContext, data: &DataDir, mut known: KeyFile, keys: &Keys) -> ! {
    let (mut in_use, mut due) = (known.clone(), None);
    loop {
        match reconcile(&context.nats, data).await {
            Ok(found) if found != known => {
                keys.store(Arc::new(Keyring::from(&found).still_using(&in_use)));
                (known, due) = (found, Some(uptime() + context.settings.lease()));
            }
            _ if due.take_if(|due| *due <= uptime()).is_some() => {
                keys.store(Arc::new(Keyring::from(&known)));
                tracing::info!(signing_key = keys.load().signer().id, "the keys have been rotated");
                in_use = known.clone();
            }
            _ => {}
        }
        sleep(2 * context.settings.beat()).await;
    }
}
