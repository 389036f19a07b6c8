//! A query, whose rows are gathered or streamed.

use super::options::time_limit;
use crate::error::{Error, Result};
use crate::executor::{Operation, Outlet, RowStream};
use crate::routing::{Described, LookUp};
use crate::shards::Outcome;
use crate::telemetry::METRICS;
use crate::transactions::context::Context;
use crate::transactions::tasks::{Admission, client_left};
use crate::transactions::transaction::{EventsSeen, Settings, Transaction};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::Instant;

const DEFAULT_STREAM_TIMEOUT: Duration = Duration::from_hours(1);
/// How often a query is run whose unique value keeps passing to other rows.
const MAX_LOOK_UPS: usize = 20;

fn begin_reading(context: &Arc<Context>) -> Transaction {
    Transaction::begin(context, Settings { read_only: true, ..Settings::default() })
}

/// This may be cancelled: its connections are then closed, and their statements stopped.
pub async fn query(context: &Arc<Context>, operation: Operation, timeout_ms: Option<u64>) -> Result<Outcome> {
    let timeout = time_limit(timeout_ms, context.settings.get().timeout)?;
    METRICS.queries.inc();
    let (deadline, operations, mut attempts) = (Instant::now() + timeout, [operation], 0);
    loop {
        let mut transaction = begin_reading(context);
        let outcome = context.tasks.until(deadline, timeout, transaction.query(&operations)).await;
        transaction.discard().await;
        attempts += 1;
        if attempts == MAX_LOOK_UPS || outcome.as_ref().err().is_none_or(|error| *error != LookUp::outdated()) {
            return outcome.map_err(|error| Error { operation: None, ..error });
        }
    }
}

/// Gives the types of a statement's parameters and its columns, and runs nothing.
pub async fn describe(context: &Context, sql: &str, shard: Option<&str>, timeout_ms: Option<u64>) -> Result<Described> {
    let timeout = time_limit(timeout_ms, context.settings.get().timeout)?;
    let described = async { context.router.describe_statement(&*context.router.prepare(sql).await?, shard).await };
    context.tasks.until(Instant::now() + timeout, timeout, Box::pin(described)).await
}

/// Dropping the stream stops the query.
pub fn stream(
    context: &Arc<Context>,
    admission: Admission,
    operation: Operation,
    timeout_ms: Option<u64>,
) -> Result<RowStream> {
    METRICS.queries.inc();
    Ok(spawn_stream(context, admission, operation, time_limit(timeout_ms, DEFAULT_STREAM_TIMEOUT)?, None))
}

/// Streams a query, and before the first rows also reports which events their snapshot includes.
pub fn stream_with_events(
    context: &Arc<Context>,
    operation: Operation,
    timeout: Duration,
) -> Result<(RowStream, oneshot::Receiver<EventsSeen>)> {
    let (answer, seen) = oneshot::channel();
    Ok((spawn_stream(context, context.tasks.admit()?, operation, timeout, Some(answer)), seen))
}

fn spawn_stream(
    context: &Arc<Context>,
    admission: Admission,
    operation: Operation,
    timeout: Duration,
    seen: Option<oneshot::Sender<EventsSeen>>,
) -> RowStream {
    let ((outlet, rows), mut transaction, tasks) = (Outlet::new(), begin_reading(context), context.tasks.clone());
    context.tasks.track(async move {
        let (_admission, streaming) = (admission, transaction.stream(operation, seen, &outlet));
        let streamed = tokio::select! {
            () = outlet.closed() => Err(client_left()),
            streamed = tasks.until(Instant::now() + timeout, timeout, streaming) => streamed,
        };
        transaction.discard().await;
        let _ = outlet.send(streamed.map(|()| None).map_err(|error| Error { operation: None, ..error })).await;
    });
    rows
}
