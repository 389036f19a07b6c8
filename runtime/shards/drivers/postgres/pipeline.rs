//! Sends several writes in one round trip. sqlx has no pipelining, so they go as one script of `EXECUTE`s.
//!
//! That puts values into SQL text. Each is first read as its parameter's type, as for binding, and then spelt with
//! nothing but ASCII letters, digits and escapes. A statement with a value of any other type is left out.

use super::codec::{column_type, oid};
use super::connection::Postgres;
use super::errors::classify;
use crate::error::{Code, Result};
use crate::shards::data::{Outcome, Query};
use crate::shards::drivers::long_statements::SHORT_BYTES;
use crate::value::{Param, Value};
use futures_util::TryStreamExt;
use sqlx::postgres::PgTypeInfo;
use sqlx::{AssertSqlSafe, Either, Executor, SqlSafeStr, Statement};
use std::fmt::Write;

const MAX_STATEMENTS: usize = 64;
/// The most named statements on one connection. Further statements are sent one by one.
const MAX_NAMED: usize = 100;
const MAX_TEXT_BYTES: usize = 256;
/// The longest value that is pipelined. It is enough for the kept reply of most requests.
const MAX_BYTES: usize = 2048;
/// bool, bytea, the integers, text, bpchar, varchar, numeric and uuid: their text means the same under every setting.
const PLAIN_TYPES: [u32; 10] = [16, 17, 20, 21, 23, 25, 1042, 1043, 1700, 2950];

fn literal(param: &Param, described: &PgTypeInfo) -> Option<String> {
    if *param == Param::Null {
        return Some("NULL".into());
    }
    let column = column_type(described).filter(|_| PLAIN_TYPES.contains(&oid(described)))?;
    let text = match column.coerce(param).ok()? {
        Value::Bool(flag) => flag.to_string(),
        Value::Int(number) => number.to_string(),
        Value::Uuid(uuid) => uuid.simple().to_string(),
        Value::Bytes(bytes) if bytes.len() <= MAX_BYTES => format!("\\x{}", hex::encode(bytes)),
        Value::Decimal(text) | Value::Text(text) if text.len() <= MAX_TEXT_BYTES => text.to_string(),
        _ => return None,
    };
    let mut literal = "E'".to_owned();
    for letter in text.chars() {
        match letter.is_ascii_alphanumeric() {
            true => literal.push(letter),
            false => write!(literal, "\\U{:08x}", u32::from(letter)).ok()?,
        }
    }
    Some(literal + "'")
}

impl Postgres {
    async fn call_of(&mut self, query: &Query) -> Result<Option<String>> {
        let is_full = self.named.len() == MAX_NAMED && !self.named.contains_key(&query.sql);
        if !query.writes
            || query.arguments.is_empty()
            || !query.inputs.is_empty()
            || query.sql.len() > SHORT_BYTES
            || is_full
        {
            return Ok(None);
        }
        // This also proves that the text is one statement.
        let statement =
            self.connection.prepare(AssertSqlSafe(query.sql.as_str()).into_sql_str()).await.map_err(classify)?;
        let types = statement.parameters().and_then(Either::left).unwrap_or_default();
        let values = query.arguments.iter().zip(types).map(|(argument, described)| literal(&argument.param, described));
        let is_plain = statement.columns().is_empty() && types.len() == query.arguments.len();
        let Some(values) = values.collect::<Option<Vec<_>>>().filter(|_| is_plain) else { return Ok(None) };
        let number = match self.named.get(&query.sql) {
            Some(number) => *number,
            None => {
                let number = self.named.len();
                self.send(&format!("PREPARE shardwright_{number} AS {}", query.sql)).await.map_err(classify)?;
                self.named.insert(query.sql.clone(), number);
                number
            }
        };
        Ok(Some(format!("EXECUTE shardwright_{number}({});", values.join(","))))
    }
}

pub async fn run(session: &mut Postgres, queries: &[&Query]) -> Result<Vec<Outcome>> {
    let mut calls = Vec::new();
    for query in queries.iter().take(MAX_STATEMENTS) {
        let Some(call) = session.call_of(query).await? else { break };
        calls.push(call);
    }
    if calls.is_empty() {
        return Ok(Vec::new());
    }
    let mut results = session.connection.execute_many(sqlx::raw_sql(AssertSqlSafe(calls.concat())));
    let mut outcomes = Vec::new();
    while let Some(done) = results.try_next().await.map_err(|error| classify(error).in_operation(outcomes.len()))? {
        outcomes.push(Outcome { rows_affected: Some(done.rows_affected()), ..Outcome::default() });
    }
    if outcomes.len() != calls.len() {
        return Err(Code::Internal.error(format!("{} statements gave {} results", calls.len(), outcomes.len())));
    }
    Ok(outcomes)
}
