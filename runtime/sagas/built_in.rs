//! Checks the inputs of the built-in operations before a saga starts. These shapes also say where
//! a reference may stand: never for SQL text, a shard, a topic, a URL, a method or a name in a request.
//!
//! Their fields are in the same order as the plugins' own, since serde also reads a struct from an array.

use super::definition::{check_not_own, invalid, read};
use super::references;
use crate::envelope::check_topic;
use crate::error::{Code, Result};
use crate::log::StepRecord;
use crate::plugins::{Plugins, Version};
use crate::transactions::{Coordinator, check_statement};
use crate::value::Param;
use serde::Deserialize;
use serde::de::IgnoredAny;
use std::collections::BTreeMap;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `commit`")]
struct Input<T> {
    commit: T,
    rollback: Option<T>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `sql`")]
struct Statement {
    sql: Option<String>,
    params: Option<Param>,
    expect_rows: Option<IgnoredAny>,
    shard: Option<String>,
    #[serde(default)]
    publish: Option<Message>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `topic`")]
struct Message {
    topic: String,
    #[serde(rename = "key")]
    _key: Option<IgnoredAny>,
    #[serde(rename = "payload")]
    _payload: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `url`")]
struct Request {
    method: Option<String>,
    url: String,
    #[serde(default, rename = "path")]
    _path: Vec<IgnoredAny>,
    #[serde(default)]
    query: BTreeMap<String, IgnoredAny>,
    #[serde(default)]
    headers: BTreeMap<String, IgnoredAny>,
    #[serde(default)]
    secret_headers: BTreeMap<String, String>,
    #[serde(rename = "body")]
    _body: Option<IgnoredAny>,
}

/// Says whether a step of `sql` may publish events. It may say yes wrongly, but never no.
pub fn may_publish(step: &StepRecord) -> bool {
    matches!(&step.input, Param::Json(json) if json.contains("\"publish\"") || json.contains("\\u"))
}

async fn check_sql(input: &str, version: &Version, coordinator: &Coordinator) -> Result<bool> {
    let Input::<Vec<Statement>> { commit, rollback } = read(input)?;
    let rollback = rollback.unwrap_or_default();
    if commit.is_empty() {
        return Err(invalid("`commit` has no statements"));
    }
    for Statement { sql, params, expect_rows, shard, publish } in commit.iter().chain(&rollback) {
        let sql = match (sql, publish) {
            (Some(sql), None) => sql,
            (None, Some(Message { topic, .. })) if params.is_none() && expect_rows.is_none() && shard.is_none() => {
                check_topic(topic).and_then(|()| version.check_topic(topic))?;
                continue;
            }
            (None, None) => return Err(invalid("missing field `sql`")),
            _ => return Err(invalid("`publish` must be alone in its operation")),
        };
        let wanted = check_statement(&coordinator.router, version, sql).await?;
        shard.as_ref().map(|shard| coordinator.shards.get(shard)).transpose()?;
        let given = match params {
            None => 0,
            Some(Param::Json(reference)) if reference.starts_with('{') && reference.contains("\"$ref\"") => wanted,
            Some(params) => params.elements().ok_or_else(|| invalid("`params` is not an array"))?.len(),
        };
        if given != wanted {
            return Err(
                Code::ParameterCount.error(format!("the SQL takes {wanted} parameters, and `params` has {given}"))
            );
        }
    }
    Ok(!rollback.is_empty())
}

fn check_http(input: &str, version: &Version) -> Result<bool> {
    let Input::<Request> { commit, rollback } = read(input)?;
    for Request { method, url, query, headers, secret_headers, .. } in std::iter::once(&commit).chain(&rollback) {
        let headers = headers.keys().chain(secret_headers.keys());
        if headers.clone().chain(query.keys()).any(|name| name == "$ref") {
            return Err(invalid("the names of headers and query parameters must be written out"));
        }
        version.check_request(method.as_deref().unwrap_or("POST"), url, headers.cloned())?;
    }
    Ok(rollback.is_some())
}

/// Says whether the step may have a compensation.
pub async fn check(step: &StepRecord, version: &Version, coordinator: &Coordinator) -> Result<bool> {
    if !Plugins::is_built_in_operation(&step.operation) {
        return Ok(true);
    }
    let input = step.input.to_json();
    if input.contains("\"$ref\"") {
        let Input::<Param> { commit, .. } = read(&input)?;
        references::fill(&commit, &|path| check_not_own(step, path).map(|()| Some("null".into())))?;
    }
    if step.operation == "sql" { check_sql(&input, version, coordinator).await } else { check_http(&input, version) }
}
