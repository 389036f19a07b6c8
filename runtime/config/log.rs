//! The `[log]` section, which makes this server one of several nodes.

use super::{Shard, ShardUrl};
use serde::{Deserialize, Deserializer, de};
use std::path::Path;
use std::time::Duration;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SharedLog {
    #[serde(deserialize_with = "postgres_url")]
    pub url: ShardUrl,
    /// The address that listens for the other nodes. The default is the host of `server.listen`, with any free port.
    #[serde(default, deserialize_with = "address")]
    pub peer_listen: Option<String>,
    /// The address at which the other nodes reach `peer_listen`.
    #[serde(default, deserialize_with = "address")]
    pub peer_address: Option<String>,
    #[serde(default = "usual_node_timeout", deserialize_with = "node_timeout")]
    pub node_timeout: Duration,
}

fn usual_node_timeout() -> Duration {
    Duration::from_secs(4)
}

fn node_timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let timeout = super::duration(input)?;
    let range = Duration::from_secs(1)..=Duration::from_mins(10);
    range
        .contains(&timeout)
        .then_some(timeout)
        .ok_or_else(|| de::Error::custom("expected a duration from 1 s to 10 min"))
}

fn address<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    super::address(input).map(Some)
}

fn postgres_url<'de, D: Deserializer<'de>>(input: D) -> Result<ShardUrl, D::Error> {
    let text = String::deserialize(input)?;
    if !text.starts_with("postgres") {
        return Err(de::Error::custom("a shared log is in PostgreSQL, so its url starts with postgres://"));
    }
    ShardUrl::try_from(text).map_err(de::Error::custom)
}

impl SharedLog {
    pub(super) fn check(self, shards: &[Shard], folder: &Path) -> Result<Self, String> {
        match shards.iter().find(|shard| shard.url.engine().dialect().transactions.is_embedded) {
            Some(Shard { id, .. }) => Err(format!(
                "shard `{id}` is a SQLite file, which only one server can use, and [log] is for several; \
                 rebalance its rows to PostgreSQL or MySQL shards first, or leave [log] out"
            )),
            None => Ok(Self { url: self.url.within(folder), ..self }),
        }
    }
}
