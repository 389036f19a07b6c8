//! `sql` and `route`.

use super::Options;
use super::client::{Answer, Client};
use super::output::{self, say};
use crate::error::{Code, counted};
use crate::routing::UnderKey;
use crate::value::{Param, PerColumn};
use serde::{Deserialize, Serialize};

#[derive(clap::Args)]
pub struct Sql {
    /// One statement, with $1, $2… for its parameters. EXPLAIN before it shows its shards
    sql: String,
    /// Its parameters. Each is JSON if it reads as JSON, and text otherwise
    #[arg(allow_negative_numbers = true)]
    params: Vec<String>,
    /// Run on this shard, whatever the statement's keys
    #[arg(long)]
    shard: Option<String>,
    /// Run on the shard of this key of a table, wherever that is now
    #[arg(long, num_args = 2, action = clap::ArgAction::Set, value_names = ["TABLE", "KEY"], conflicts_with = "shard", allow_negative_numbers = true)]
    key: Option<Vec<String>>,
    #[command(flatten)]
    validity: Validity,
}

#[derive(clap::Args, Serialize)]
pub struct Validity {
    /// Of temporal tables, read only the versions that are valid at this time, or `now`
    #[arg(long, value_name = "TIME")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_at: Option<String>,
    /// Read only those that are valid at some time from FROM until just before TO
    #[arg(long, num_args = 2, action = clap::ArgAction::Set, value_names = ["FROM", "TO"], conflicts_with = "valid_at")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_between: Option<Vec<String>>,
}

pub fn param(text: &str) -> Param {
    serde_json::from_str(text).unwrap_or_else(|_| Param::text(text))
}

/// Prints the reply itself for `--json`. Otherwise returns it, to be shown.
pub fn unless_json(answer: Answer, options: &Options) -> anyhow::Result<Option<Answer>> {
    if options.json {
        say!("{}", answer.text);
    }
    Ok(Some(answer.succeeded()?).filter(|_| !options.json))
}

#[derive(Deserialize)]
struct Outcome {
    rows_affected: Option<u64>,
    columns: Option<Vec<String>>,
    #[serde(default)]
    rows: Vec<Vec<Param>>,
}

impl Outcome {
    fn print(&self) {
        let cell = |value: &Param| match value {
            Param::Null => "NULL".into(),
            Param::Text(text) => text.to_string(),
            other => other.to_json(),
        };
        if let Some(columns) = &self.columns {
            output::table(columns, self.rows.iter().map(|row| row.iter().map(cell).collect()));
        }
        let (count, what) = self.rows_affected.map_or((self.rows.len() as u64, ""), |count| (count, " affected"));
        say!("({}{what})", counted(count, "row"));
    }
}

pub async fn sql(arguments: &Sql, options: &Options) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Operation<'a> {
        sql: &'a str,
        params: Vec<Param>,
        shard: &'a Option<String>,
        #[serde(skip_serializing_if = "Option::is_none")]
        key: Option<UnderKey>,
        #[serde(flatten)]
        validity: &'a Validity,
    }
    #[derive(Serialize)]
    struct Transaction<'a> {
        operations: [Operation<'a>; 1],
    }
    #[derive(Deserialize)]
    struct Committed {
        id: String,
        shards: Vec<String>,
        results: [Outcome; 1],
    }
    let client = Client::new(&options.config)?;
    let operation = Operation {
        sql: &arguments.sql,
        params: arguments.params.iter().map(|text| param(text)).collect(),
        shard: &arguments.shard,
        key: arguments.key.as_ref().map(|key| UnderKey { table: key[0].clone(), value: param(&key[1]) }),
        validity: &arguments.validity,
    };
    let answer = client.post("/v1/query", &operation).await?;
    if answer.error.as_ref().is_none_or(|error| error.code != Code::ReadOnly) {
        return unless_json(answer, options)?.map_or(Ok(()), |answer| answer.parse().map(|rows: Outcome| rows.print()));
    }
    let answer = client.post("/v1/transactions", &Transaction { operations: [operation] }).await?;
    if let Some(answer) = unless_json(answer, options)? {
        let Committed { id, shards, results: [outcome] } = answer.parse()?;
        outcome.print();
        say!("committed on {} as {id}", shards.join(", "));
    }
    Ok(())
}

pub async fn route(table: &str, key: &str, options: &Options) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Request<'a> {
        table: &'a str,
        key: Param,
    }
    let answer = Client::new(&options.config)?.post("/admin/route", &Request { table, key: param(key) }).await?;
    if let Some(answer) = unless_json(answer, options)? {
        let reply: serde_json::Value = answer.parse()?;
        say!("{}", reply["shard"].as_str().unwrap_or_default());
        if let Some(kinds) = reply.get("guessed_key_type") {
            let kind = serde_json::from_value::<PerColumn<String>>(kinds.clone())?.join(" and a ");
            eprintln!("note: no shard has shown this table yet, so its key was taken for a {kind}");
        }
    }
    Ok(())
}
