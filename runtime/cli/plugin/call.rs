//! `plugin call`.

use super::Options;
use super::samples::{kind_of, show};
use super::subject::{Setting, Subject};
use crate::cli::data::param;
use crate::cli::logging;
use crate::cli::output::{self, say};
use crate::ids;
use crate::value::{Key, KeyKind, Param};
use anyhow::{Context, ensure};
use serde_json::json;
use std::ops::Bound;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    file: PathBuf,
    function: Function,
    /// For `route`. Each is JSON if it reads as JSON, and text otherwise. A key of several columns is an array
    #[arg(allow_negative_numbers = true, required_if_eq("function", "route"))]
    keys: Vec<String>,
    /// For `narrow`: an inclusive lower bound
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true, conflicts_with_all = ["keys", "after"])]
    from: Option<String>,
    /// For `narrow`: an exclusive lower bound
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true, conflicts_with = "keys")]
    after: Option<String>,
    /// For `narrow`: an inclusive upper bound
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true, conflicts_with_all = ["keys", "before"])]
    to: Option<String>,
    /// For `narrow`: an exclusive upper bound
    #[arg(long, value_name = "VALUE", allow_negative_numbers = true, conflicts_with = "keys")]
    before: Option<String>,
    #[command(flatten)]
    setting: Setting,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Function {
    Configure,
    Route,
    Narrow,
}

fn read_value(value: &Param, kind: Option<&KeyKind>) -> anyhow::Result<(KeyKind, Key)> {
    let kind = kind.copied().unwrap_or_else(|| kind_of(std::iter::once(value)));
    Ok((kind, kind.key(value)?.context("a key cannot be NULL")?))
}

fn read_key(text: &str, kinds: &[KeyKind]) -> anyhow::Result<(Vec<KeyKind>, Vec<Key>)> {
    let key = param(text);
    let values = key.elements().unwrap_or_else(|| vec![key.clone()]);
    ensure!(!values.is_empty(), "a key needs a value");
    ensure!(kinds.is_empty() || kinds.len() == values.len(), "the key {key} does not fit the type {}", show(kinds));
    values.iter().enumerate().map(|(column, value)| read_value(value, kinds.get(column))).collect()
}

fn read_bound(inclusive: Option<&str>, exclusive: Option<&str>, kinds: &[KeyKind]) -> anyhow::Result<Bound<Key>> {
    let Some(text) = inclusive.or(exclusive) else { return Ok(Bound::Unbounded) };
    let (_, value) = read_value(&param(text), kinds.first())?;
    Ok(if inclusive.is_some() { Bound::Included(value) } else { Bound::Excluded(value) })
}

pub async fn run(arguments: &Arguments, options: &Options) -> anyhow::Result<()> {
    let Arguments { file, function, keys, from, after, to, before, setting } = arguments;
    ensure!(keys.is_empty() || *function == Function::Route, "only `route` takes keys; `narrow` takes --from and --to");
    logging::start(tracing::Level::DEBUG, logging::Format::Text, None)?;
    let subject = Subject::load(file, setting, options).await?;
    let strategy = subject.start().await?;
    match function {
        Function::Configure if options.json => say!("{}", json!({ "folds_text": strategy.folds_text() })),
        Function::Configure => say!("configured; folds-text is {}", strategy.folds_text()),
        Function::Route => {
            let (types, keys): (Vec<_>, Vec<_>) =
                keys.iter().map(|key| read_key(key, &subject.key_type)).collect::<anyhow::Result<_>>()?;
            let shards = strategy.route(keys.clone()).await?;
            if options.json {
                say!("{}", json!({ "shards": shards }));
                return Ok(());
            }
            let rows = keys.iter().zip(types).zip(shards).map(|((key, kinds), shard)| {
                vec![show(key), show(&kinds), shard.map_or("(no shard)".into(), |shard| shard.to_string())]
            });
            output::table(&["key", "type", "shard"], rows);
        }
        Function::Narrow => {
            let lower = read_bound(from.as_deref(), after.as_deref(), &subject.key_type)?;
            let upper = read_bound(to.as_deref(), before.as_deref(), &subject.key_type)?;
            match strategy.narrow(lower.as_ref(), upper.as_ref()).await? {
                shards if options.json => say!("{}", json!({ "shards": shards })),
                shards if shards.is_empty() => say!("(no shard)"),
                shards => say!("{}", ids::list(&shards)),
            }
        }
    }
    Ok(())
}
