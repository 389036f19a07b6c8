//! Checks the inputs of the built-in operations before a saga starts. These shapes also say where
//! a reference may stand: never for SQL text, a shard, a URL, a method or a name in a request.
//!
//! Their fields are in the same order as the plugins' own, since serde also reads a struct from an array.

use super::definition::{check_not_own, invalid, read};
use super::references;
use crate::error::{Code, Result};
use crate::log::StepRecord;
use crate::plugins::{Plugins, Version};
use crate::routing::{Router, record_name};
use crate::sql::FunctionKind;
use crate::transactions::Coordinator;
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
    sql: String,
    params: Option<Param>,
    #[serde(rename = "expect_rows")]
    _expect_rows: Option<IgnoredAny>,
    shard: Option<String>,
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

/// Parses a plugin's statement, checks it against the tables that the plugin is granted, and gives its number of parameters.
pub async fn check_statement(router: &Router, version: &Version, sql: &str) -> Result<usize> {
    let statement = router.parse(sql).await?;
    statement.relations.iter().try_for_each(|relation| version.check_table(&record_name(&relation.name)))?;
    // Engines differ on when such a name hides a table, so a use of it may be the table after all.
    for name in &statement.named_queries {
        version.check_table(name).map_err(|error| error.context("a WITH query's name counts as a table"))?;
    }
    if let Some(function) = statement.calls(FunctionKind::Unknown).filter(|_| !version.has_every_table()) {
        let problem =
            format!(r#"{function} could reach any table, so `{}` needs `tables = ["*"]` to call it"#, version.name());
        return Err(Code::NotGranted.error(problem));
    }
    Ok(statement.parameter_count)
}

async fn check_sql(input: &str, version: &Version, coordinator: &Coordinator) -> Result<bool> {
    let Input::<Vec<Statement>> { commit, rollback } = read(input)?;
    let rollback = rollback.unwrap_or_default();
    if commit.is_empty() {
        return Err(invalid("`commit` has no statements"));
    }
    for Statement { sql, params, shard, .. } in commit.iter().chain(&rollback) {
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
