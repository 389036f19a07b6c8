//! `shardwright.toml`: its keys, their defaults, and the rules between them.

mod container;
mod events;
mod log;
mod operating;
mod plugin;
mod reload;
mod sagas;
mod shard;
mod shard_url;
mod source;
mod subscription;
mod table;
mod tokens;

pub use container::{container_order, container_table};
pub use events::{EventSource, Events, NatsServer, location};
pub use log::SharedLog;
pub use operating::{Admin, Alerts, Tls, Tracing};
pub use plugin::{Plugin, Plugins, plugin_setting};
pub use reload::Changes;
pub use sagas::{SagaType, Sagas};
pub use shard::{Profile, Shard, Site, Tier};
pub use shard_url::ShardUrl;
pub use subscription::{Backfill, Start, Subscription, Target, signing_key};
pub use table::{MAX_NAME_BYTES, Table, Temporal};
pub use tokens::{Role, Token};

use crate::ids::ShardId;
use serde::{Deserialize, Deserializer, de};
use source::Source;
use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;
use toml::Spanned;

pub struct Config {
    written: reload::Written,
    pub server: Server,
    pub log: Option<SharedLog>,
    pub transactions: Transactions,
    pub limits: Limits,
    /// The shards that have a database of their own. The list is never empty.
    pub shards: Vec<Shard>,
    /// Every shard, also those in another's database.
    pub profiles: Vec<Profile>,
    /// The database of the tables that the config does not place.
    pub home: ShardId,
    /// The tables by lower-case name, including the containers' tables.
    pub tables: BTreeMap<String, Table>,
    /// The temporal tables, by lower-case name.
    pub temporal: BTreeMap<String, Temporal>,
    /// The lists of columns that must be unique over all shards, by lower-case table name.
    pub unique: BTreeMap<String, Vec<Vec<String>>>,
    /// Each container's table.
    pub containers: BTreeMap<String, String>,
    pub tokens: BTreeMap<String, Token>,
    pub plugins: Plugins,
    pub sagas: Sagas,
    pub events: Events,
    pub subscriptions: Vec<Subscription>,
    pub sources: Vec<EventSource>,
    pub tls: Option<Tls>,
    pub admin: Admin,
    pub alerts: Option<Alerts>,
    pub tracing: Option<Tracing>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    server: Server,
    #[serde(default)]
    transactions: Transactions,
    #[serde(default)]
    limits: Limits,
    #[serde(default)]
    shards: Vec<Spanned<shard::Section>>,
    #[serde(default)]
    placements: BTreeMap<String, table::NamedPlacement>,
    #[serde(default)]
    tables: BTreeMap<Spanned<String>, table::Section>,
    #[serde(default)]
    containers: BTreeMap<Spanned<String>, container::Section>,
    #[serde(default)]
    tokens: BTreeMap<Spanned<String>, tokens::Section>,
    #[serde(default)]
    plugins: plugin::Sections,
    #[serde(default)]
    sagas: Sagas,
    #[serde(default)]
    events: Events,
    #[serde(default)]
    subscriptions: Vec<Spanned<subscription::Section>>,
    #[serde(default)]
    sources: Vec<Spanned<events::SourceSection>>,
    log: Option<SharedLog>,
    tls: Option<Tls>,
    #[serde(default)]
    admin: Admin,
    alerts: Option<Alerts>,
    tracing: Option<Tracing>,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    #[serde(deserialize_with = "address")]
    pub listen: String,
    pub data_dir: PathBuf,
    pub plugin_dir: PathBuf,
    pub backup_dir: PathBuf,
    #[serde(deserialize_with = "duration")]
    pub drain_timeout: Duration,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            listen: "127.0.0.1:7411".into(),
            data_dir: "data".into(),
            plugin_dir: "plugins".into(),
            backup_dir: "backups".into(),
            drain_timeout: Duration::from_secs(25),
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Transactions {
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
    #[serde(deserialize_with = "count")]
    pub max_attempts: usize,
    #[serde(deserialize_with = "duration")]
    pub backoff: Duration,
    #[serde(deserialize_with = "duration")]
    pub max_backoff: Duration,
    #[serde(deserialize_with = "duration")]
    pub breaker_timeout: Duration,
    #[serde(deserialize_with = "duration")]
    pub recovery_interval: Duration,
    #[serde(deserialize_with = "duration")]
    pub key_retention: Duration,
    #[serde(deserialize_with = "duration")]
    pub history_retention: Duration,
    #[serde(deserialize_with = "count")]
    pub history_records: usize,
    #[serde(deserialize_with = "count")]
    #[serde(alias = "convoy_size")]
    pub group_commit_size: usize,
}

impl Default for Transactions {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(60),
            max_attempts: 3,
            backoff: Duration::from_millis(100),
            max_backoff: Duration::from_secs(10),
            breaker_timeout: Duration::from_secs(2),
            recovery_interval: Duration::from_secs(1),
            key_retention: Duration::from_hours(24),
            history_retention: Duration::from_hours(24),
            history_records: 100_000,
            group_commit_size: 32,
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    #[serde(deserialize_with = "count")]
    pub body_bytes: usize,
    #[serde(deserialize_with = "count")]
    pub buffered_bytes: usize,
    #[serde(deserialize_with = "count")]
    pub operations: usize,
    #[serde(deserialize_with = "count")]
    pub sql_bytes: usize,
    #[serde(deserialize_with = "count")]
    pub result_bytes: usize,
    #[serde(deserialize_with = "count")]
    pub gather_bytes: usize,
    #[serde(deserialize_with = "count")]
    pub requests_in_flight: usize,
    #[serde(deserialize_with = "count")]
    pub open_transactions: usize,
    #[serde(deserialize_with = "count")]
    pub plugin_memory_bytes: usize,
    #[serde(deserialize_with = "stack_size")]
    pub plugin_stack_bytes: usize,
    #[serde(deserialize_with = "count")]
    pub plugin_output_bytes: usize,
    #[serde(deserialize_with = "count")]
    pub plugin_log_bytes_per_second: usize,
    #[serde(deserialize_with = "duration")]
    pub strategy_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 16 << 20,
            buffered_bytes: 256 << 20,
            operations: 10_000,
            sql_bytes: 1 << 20,
            result_bytes: 32 << 20,
            gather_bytes: 32 << 20,
            requests_in_flight: 1024,
            open_transactions: 1024,
            plugin_memory_bytes: 128 << 20,
            plugin_stack_bytes: 512 << 10,
            plugin_output_bytes: 8 << 20,
            plugin_log_bytes_per_second: 16 << 10,
            strategy_timeout: Duration::from_secs(5),
        }
    }
}

fn count<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let count = NonZeroUsize::deserialize(input).ok().filter(|count| u32::try_from(count.get()).is_ok());
    count.map(NonZeroUsize::get).ok_or_else(|| de::Error::custom("expected a whole number from 1 to 4294967295"))
}

fn stack_size<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let size = usize::deserialize(input).ok().filter(|size| (16 << 10..=64 << 20).contains(size));
    size.ok_or_else(|| de::Error::custom("expected a whole number from 16384 to 67108864"))
}

fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let range = Duration::from_millis(1)..=Duration::from_hours(24 * 3650);
    let parsed = String::deserialize(input).ok().and_then(|text| humantime::parse_duration(&text).ok());
    let expected = r#"expected a duration from 1 ms to 10 years, such as "500ms", "30s" or "24h""#;
    parsed.filter(|duration| range.contains(duration)).ok_or_else(|| de::Error::custom(expected))
}

fn address<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    let text = String::deserialize(input)?;
    let valid = text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    valid.then_some(text).ok_or_else(|| de::Error::custom(r#"expected a host and port, such as "127.0.0.1:7411""#))
}

impl Server {
    /// Reads `[server]` alone, so that a client does not need the shards' passwords in its environment.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct Only {
            #[serde(default)]
            server: Server,
        }
        let source = Source::read(path)?;
        Ok(source.parse::<Only>(|section| section == "server")?.server.within(source.folder()))
    }

    fn within(self, folder: &Path) -> Self {
        Self {
            data_dir: folder.join(self.data_dir),
            plugin_dir: folder.join(self.plugin_dir),
            backup_dir: folder.join(self.backup_dir),
            ..self
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Self::check(Source::read(path)?)
    }

    fn check(source: Source) -> anyhow::Result<Self> {
        let (file, path) = (source.parse::<File>(|_| true)?, source.path());

        let (shards, profiles) = shard::check(file.shards, &source)?;
        if shards.is_empty() {
            anyhow::bail!("{}: there are no shards; add a [[shards]] section with an id and a url", path.display());
        }

        let log = file.log.map(|log| log.check(&shards, source.folder())).transpose();
        let log = log.map_err(|problem| anyhow::anyhow!("{}: {problem}", path.display()))?;
        let home = profiles.iter().find(|shard| shard.id.group().is_none()).unwrap_or(&profiles[0]).database.clone();
        let (mut tables, mut temporal, mut unique) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for (name, section) in file.tables {
            let fail = |problem: String| source.error(name.span(), format!("table `{name}`: {problem}"));
            let checked = section.check(name.get_ref(), &profiles, &file.placements).map_err(fail)?;
            let lower = name.get_ref().to_lowercase();
            temporal.extend(checked.temporal.map(|validity| (lower.clone(), validity)));
            unique.extend((!checked.unique.is_empty()).then(|| (lower.clone(), checked.unique)));
            if tables.insert(lower, checked.table).is_some() {
                return Err(fail("it appears twice; the case of table names is ignored".into()));
            }
        }
        table::check_sites(&tables).map_err(|problem| anyhow::anyhow!("{}: {problem}", path.display()))?;
        let mut containers = BTreeMap::new();
        for (name, section) in file.containers {
            let fail = |problem| source.error(name.span(), format!("container `{name}`: {problem}"));
            let table = container::container_table(name.get_ref());
            tables.insert(table.clone(), section.check(name.get_ref(), &profiles).map_err(fail)?);
            containers.insert(name.into_inner(), table);
        }
        let server = file.server.within(source.folder());
        let plugins = Plugins::check(file.plugins, &file.limits, &source)?;
        let mut names = Vec::new();
        Ok(Self {
            subscriptions: subscription::check(file.subscriptions, (&file.events, &file.sagas), &mut names, &source)?,
            sources: events::check_sources(file.sources, &mut names, &source)?,
            events: file.events,
            written: reload::Written::of(&source)?,
            tls: file.tls.map(|tls| tls.within(source.folder())),
            admin: file.admin,
            alerts: file.alerts,
            tracing: file.tracing,
            server,
            log,
            transactions: file.transactions,
            limits: file.limits,
            shards,
            profiles,
            home,
            tables,
            temporal,
            unique,
            containers,
            tokens: tokens::check(file.tokens, &source)?,
            plugins,
            sagas: file.sagas,
        })
    }
}
