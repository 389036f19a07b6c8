//! A plugin file under trial, and the placement that it is tried with.

use super::Options;
use crate::config::{self, Config};
use crate::ids::ShardId;
use crate::plugins::{Loader, Strategy, Version};
use crate::value::KeyKind;
use anyhow::{Context, bail, ensure};
use serde_json::Value;
use std::path::Path;
use std::sync::Arc;

#[derive(clap::Args)]
pub struct Setting {
    /// Take the shards, params and key type of this table in the config
    #[arg(long, value_name = "NAME", conflicts_with_all = ["shards", "params"])]
    table: Option<String>,
    /// The placement's shards
    #[arg(long, value_name = "IDS", value_delimiter = ',', default_value = "a,b,c")]
    shards: Vec<ShardId>,
    /// The placement's params
    #[arg(long, value_name = "JSON", default_value = "{}", value_parser = params)]
    params: Value,
    /// The type of each key column: number, text, uuid, date, timestamp, boolean or bytes
    #[arg(long, value_name = "TYPES", value_delimiter = ',', value_parser = key_kind)]
    key_type: Vec<KeyKind>,
}

fn params(text: &str) -> anyhow::Result<Value> {
    let object = serde_json::from_str(text).context(r#"expected a JSON object, such as '{"block": 100}'"#)?;
    Ok(Value::Object(object))
}

fn key_kind(name: &str) -> Result<KeyKind, serde_json::Error> {
    serde_json::from_value(if name == "integer" || name == "decimal" { "number" } else { name }.into())
}

pub struct Subject {
    pub version: Arc<Version>,
    pub shards: Vec<ShardId>,
    params: Value,
    /// The key's columns, if the placement is a table's.
    pub columns: Vec<String>,
    /// Empty if it must be guessed.
    pub key_type: Vec<KeyKind>,
}

impl Subject {
    /// The config's limits and grants apply, if there is a config.
    pub async fn load(file: &Path, setting: &Setting, options: &Options) -> anyhow::Result<Self> {
        let file = &if file.is_dir() {
            file.join(format!("{}.wasm", super::build::project_name(file)?))
        } else {
            file.to_owned()
        };
        let mut key_type = setting.key_type.clone();
        let mut name = file.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let (mut shards, mut params, mut columns) = (setting.shards.clone(), setting.params.clone(), Vec::new());
        let plugins = if let Some(table) = &setting.table {
            let mut config = Config::load(&options.config)?;
            let Some(config::Table::Sharded { key, strategy, params: its_params, shards: its_shards, .. }) =
                config.tables.remove(&config.containers.remove(table.as_str()).unwrap_or_else(|| table.to_lowercase()))
            else {
                bail!("{} has no sharded table `{table}`", options.config.display());
            };
            (name, shards, params, columns) = (strategy, its_shards, its_params, key.to_vec());
            if key_type.is_empty() {
                key_type =
                    crate::cli::check::key_kinds(&config, table, &columns, &shards).await?.unwrap_or_else(|| {
                        eprintln!("note: no shard shows the table, so its key's type is guessed; --key-type sets it");
                        Vec::new()
                    });
            }
            config.plugins
        } else if options.config.exists() || options.config != Path::new(crate::cli::DEFAULT_CONFIG) {
            config::Plugins::load(&options.config)?
        } else {
            config::Plugins::default()
        };
        let types = key_type.len();
        ensure!(
            types == 0 || columns.is_empty() || types == columns.len(),
            "the table's key is ({})",
            columns.join(", ")
        );
        if let Some(twice) = (1..shards.len()).find(|index| shards[..*index].contains(&shards[*index])) {
            bail!("--shards names `{}` twice", shards[twice]);
        }
        let version = Loader::for_command(plugins).load_file(&name, file).await;
        let version = version.with_context(|| format!("{} cannot be used", file.display()))?;
        Ok(Self { version, shards, params, columns, key_type })
    }

    /// A fresh instance.
    pub async fn start(&self) -> anyhow::Result<Strategy> {
        Strategy::start(self.version.clone(), &self.shards, &self.params).await.with_context(|| {
            let (shards, params) = (crate::ids::list(&self.shards), &self.params);
            format!(
                "`configure` failed with the shards {shards} and the params {params} (see --shards, --params, --table)"
            )
        })
    }
}
