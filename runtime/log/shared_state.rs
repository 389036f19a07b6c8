//! What only a shared log stores, and which of its keys each node keeps a copy of. These shapes are a released
//! format: add optional fields only.

use super::postgres::Reader;
use super::records::{decode, encode, unwrap, wrap};
use super::store::Change;
use super::{Batch, Log, last_part, under};
use crate::config;
use crate::error::Result;
use crate::ids::{Digest, Serial, ShardId};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Says whether a write to this key raises the version of the shared state, which makes every node read that state
/// again.
pub(super) fn is_news(key: &str) -> bool {
    matches!(key.split('/').next(), Some("placement" | "unique" | "drained" | "deferred" | "plugin" | "admin-token"))
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SharedPlugin {
    /// The digest of the plugin's code, or `None` once the plugin is deleted.
    pub digest: Option<Digest>,
    /// The plugin's latest digests. A node that starts with one of these in its folder has an old file.
    pub past: Vec<Digest>,
}

impl Batch {
    /// Closes the shard's gate on every node, until the branch is finished.
    pub fn defer(&mut self, shard: &ShardId, serial: &Serial) {
        self.0.push(Change::Put(format!("deferred/{shard}/{serial}"), wrap(&[])));
    }

    pub fn end_deferral(&mut self, shard: &ShardId, serial: &Serial) {
        self.0.push(Change::Delete(format!("deferred/{shard}/{serial}")));
    }

    pub fn share_plugin(&mut self, name: &str, plugin: &SharedPlugin) {
        self.0.push(Change::Put(format!("plugin/{name}"), encode(plugin)));
    }

    /// A plugin's code, or what it is granted.
    pub fn component(&mut self, digest: &Digest, bytes: Option<&[u8]>) {
        let key = format!("component/{digest}");
        self.0.push(match bytes {
            Some(bytes) => Change::Put(key, wrap(bytes)),
            None => Change::Delete(key),
        });
    }

    pub fn admin_token(&mut self, token: &str) {
        self.0.push(Change::Put("admin-token".into(), encode(&token)));
    }
}

impl Log {
    pub async fn deferred(&self) -> Result<Vec<(ShardId, Serial)>> {
        self.store.keys(under("deferred")).await?.iter().map(|key| super::shard_and_serial(key)).collect()
    }

    pub async fn shared_plugins(&self) -> Result<BTreeMap<String, SharedPlugin>> {
        plugins_in(self.store.scan(under("plugin")).await?)
    }

    pub async fn components(&self) -> Result<Vec<Digest>> {
        self.store.keys(under("component")).await?.iter().map(|key| last_part(key)).collect()
    }

    pub async fn component(&self, digest: &Digest) -> Result<Option<Vec<u8>>> {
        let stored = self.store.get(format!("component/{digest}")).await?;
        stored.map(|stored| unwrap(&stored).map(<[u8]>::to_vec)).transpose()
    }

    pub async fn admin_token(&self) -> Result<Option<String>> {
        self.get("admin-token".into()).await
    }
}

/// The plugins that a node will serve, read without joining the log. Each comes with its code, unless it is deleted.
pub async fn plugins_in_log(
    settings: &config::SharedLog,
) -> anyhow::Result<Vec<(String, SharedPlugin, Option<Vec<u8>>)>> {
    let (Some(reader), _) = Reader::open(settings).await? else { return Ok(Vec::new()) };
    let mut plugins = Vec::new();
    for (name, plugin) in plugins_in(reader.scan(under("plugin")).await?)? {
        let stored =
            reader.get_each(plugin.digest.iter().map(|digest| format!("component/{digest}")).collect()).await?;
        let code = stored.iter().flatten().next().map(|stored| unwrap(stored).map(<[u8]>::to_vec)).transpose()?;
        plugins.push((name, plugin, code));
    }
    Ok(plugins)
}

fn plugins_in(records: Vec<(String, Vec<u8>)>) -> Result<BTreeMap<String, SharedPlugin>> {
    records.iter().map(|(key, stored)| Ok((key["plugin/".len()..].to_owned(), decode(stored)?))).collect()
}
