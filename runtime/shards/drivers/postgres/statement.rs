//! Prepares, describes and runs one statement on PostgreSQL.

use super::connection::Postgres;
use super::errors::{self, classify};
use super::{codec, inputs};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::shards::data::{Budget, Description, Outcome, Query, slot, slots, text};
use futures_util::{StreamExt, TryStreamExt};
use sqlx::postgres::{PgArguments, PgColumn, PgQueryResult, PgStatement};
use sqlx::{Arguments, AssertSqlSafe, Column, Connection, Either, Executor, SqlSafeStr, Statement};

async fn prepare(session: &mut Postgres, sql: &str) -> Result<PgStatement> {
    session.long.make_room(&mut session.connection, sql).await.map_err(classify)?;
    session.connection.prepare(AssertSqlSafe(sql).into_sql_str()).await.map_err(classify)
}

/// sqlx asks for every column in binary, so one of a type that we cannot decode is cast to text. This gives `None` if
/// there is none.
fn with_text_columns(query: &Query, sql: &str, columns: &[PgColumn]) -> Option<String> {
    let needs_cast = |column: &PgColumn| !codec::can_decode(column.type_info(), query.is_verbatim);
    let read = |column: &PgColumn| {
        let cast = if needs_cast(column) { "::text" } else { "" };
        format!("{}{cast} AS {}", slot(column.ordinal()), Engine::Postgres.quote(column.name()))
    };
    columns.iter().any(needs_cast).then(|| {
        let list = Vec::from_iter(columns.iter().map(read)).join(", ");
        format!("WITH shardwright_result ({}) AS ({sql}) SELECT {list} FROM shardwright_result", slots(columns.len()))
    })
}

pub async fn run(session: &mut Postgres, query: &Query, budget: &Budget) -> Result<Outcome> {
    // sqlx caches a statement by its text and sends parameters in binary, so each value must be
    // encoded as the type that the server described, whatever its JSON type.
    let spelt = (!query.inputs.is_empty()).then(|| inputs::spelt(query));
    let sql = spelt.as_deref().unwrap_or(&query.sql);
    let own = prepare(session, sql).await?;
    let recast = match with_text_columns(query, sql, own.columns()) {
        Some(sql) => Some(Box::pin(prepare(session, &sql)).await?),
        None => None,
    };
    let statement = recast.as_ref().unwrap_or(&own);
    let (types, mut arguments) =
        (statement.parameters().and_then(Either::left).unwrap_or_default(), PgArguments::default());
    for (argument, described) in query.arguments.iter().zip(types) {
        let encoded = codec::encode(&argument.param, described).map_err(|error| argument.blame(error))?;
        arguments.add(encoded).map_err(|error| argument.blame(Code::InvalidValue.error(error)))?;
    }
    inputs::arrays(query)
        .try_for_each(|array| arguments.add(array))
        .map_err(|error| Code::InvalidValue.error(error))?;
    if types.len() != arguments.len() || types.len() < query.arguments.len() {
        return Err(Code::InvalidSql.error("PostgreSQL counts this statement's parameters differently"));
    }
    let results = match spelt {
        None => session.connection.fetch_many(statement.query_with(arguments)),
        // A cached statement soon gets a plan for any values, which takes each input to have ten rows. The space keeps
        // sqlx from finding the text in its cache.
        Some(_) => {
            let once = sqlx::query_with(AssertSqlSafe(format!("{} ", statement.sql().as_str())), arguments);
            session.connection.fetch_many(once.persistent(false))
        }
    };
    let stale = &mut session.stale;
    let results = results.inspect_err(|error| *stale |= errors::is_stale_plan(error)).map_err(classify).boxed();
    let describe = |query: &Query, column: &PgColumn| {
        codec::describe(query, own.columns().get(column.ordinal()).filter(|_| recast.is_some()).unwrap_or(column))
    };
    Outcome::collect(
        query,
        budget,
        statement.columns(),
        results,
        describe,
        PgQueryResult::rows_affected,
        codec::decode_cell,
    )
    .await
}

pub async fn describe(session: &mut Postgres, query: &Query) -> Result<Description> {
    session.connection.clear_cached_statements().await.map_err(classify)?;
    let statement = prepare(session, &inputs::spelt(query)).await?;
    let types = statement.parameters().and_then(Either::left).unwrap_or_default().iter().take(query.arguments.len());
    let oids = Vec::from_iter(types.map(|one| codec::oid(one).to_string()));
    let names =
        "SELECT format_type(t::oid, -1) FROM unnest(string_to_array(?, ' ')) WITH ORDINALITY u (t, n) ORDER BY n";
    let parameters = session.own(names, &[&oids.join(" ")]).await?.iter().map(|row| text(row, 0).into()).collect();
    Ok(Description {
        headings: statement.columns().iter().map(|column| codec::describe(query, column)).collect(),
        parameters,
    })
}
