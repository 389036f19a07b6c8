//! Serves a plugin's SQL and events from a transaction. The transaction stays with the caller, who must end it
//! whatever the plugin does.

use super::transaction::Transaction;
use crate::envelope::Publish;
use crate::error::{Code, Error, Result};
use crate::executor::Operation;
use crate::plugins::{Message, Services, Statement, Version};
use crate::routing::{Router, record_name};
use crate::shards::{Budget, Outcome, column_names};
use crate::sql::FunctionKind;
use crate::value::Param;
use crate::value::Value;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use tokio::sync::{mpsc, oneshot};

enum Need {
    Sql(Vec<Statement>, oneshot::Sender<Result<Vec<String>>>),
    Publish(Message, oneshot::Sender<Result<()>>),
    Send(oneshot::Sender<Result<()>>),
}

/// The plugin's end of the channel to its transaction.
pub struct Line {
    needs: mpsc::Sender<Need>,
    /// The requests that may have had an effect.
    unsure: AtomicUsize,
}

impl Line {
    /// An HTTP request may have had an effect.
    pub fn is_unsure(&self) -> bool {
        self.unsure.load(Ordering::SeqCst) > 0
    }

    async fn ask<T>(&self, need: impl FnOnce(oneshot::Sender<Result<T>>) -> Need) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        let _ = self.needs.send(need(answer)).await;
        answered.await.map_err(|_| Code::Cancelled.error("the attempt has ended"))?
    }
}

#[async_trait::async_trait]
impl Services for Line {
    async fn execute(&self, statements: Vec<Statement>) -> Result<Vec<String>> {
        self.ask(|answer| Need::Sql(statements, answer)).await
    }

    async fn publish(&self, message: Message) -> Result<()> {
        self.ask(|answer| Need::Publish(message, answer)).await
    }

    async fn about_to_send(&self) -> Result<()> {
        self.ask(Need::Send).await
    }

    fn was_refused(&self) {
        self.unsure.fetch_sub(1, Ordering::SeqCst);
    }
}

/// Parses a plugin's statement, checks it against the tables that the plugin is granted, and gives its number of parameters.
pub async fn check_statement(router: &Router, version: &Version, sql: &str) -> Result<usize> {
    let statement = &router.prepare(sql).await?.statement;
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

fn publishing(version: &Version, Message { topic, key, payload }: Message) -> Result<Operation> {
    version.check_topic(&topic)?;
    let payload = serde_json::from_str(if payload.is_empty() { "null" } else { &payload })
        .map_err(|error| Code::InvalidEvent.error(format!("the payload is not JSON: {error}")))?;
    let publish = Publish { topic, key: key.map(Param::text), payload, correlation_id: None };
    Ok(Operation { publish: Some(publish.into()), ..Operation::default() })
}

/// A statement's result as the WIT package describes it to plugins.
#[derive(serde::Serialize)]
struct PluginResult {
    #[serde(skip_serializing_if = "Option::is_none")]
    rows_affected: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rows: Option<Vec<Vec<Value>>>,
}

fn for_plugin(Outcome { rows_affected, columns, rows }: Outcome) -> Result<String> {
    let result = PluginResult { rows_affected, columns: columns.as_deref().map(column_names), rows };
    serde_json::to_string(&result).map_err(|error| Code::Internal.error(error))
}

/// One call of a plugin, with limits of its own.
pub struct PluginCall<'a> {
    transaction: &'a mut Transaction,
    budget: Budget,
    operations: usize,
}

impl<'a> PluginCall<'a> {
    pub fn new(transaction: &'a mut Transaction) -> Self {
        Self { budget: Budget::new(transaction.context().limits.result_bytes), transaction, operations: 0 }
    }

    async fn execute(&mut self, operations: &[Operation]) -> Result<Vec<Outcome>> {
        let most = self.transaction.context().limits.operations;
        self.operations += operations.len();
        if self.operations > most {
            let error = Code::LimitExceeded.error(format!("there are more operations than limits.operations ({most})"));
            return Err(self.transaction.fail(error));
        }
        self.transaction.execute(operations, &self.budget).await
    }

    async fn run_statements(&mut self, version: &Version, statements: Vec<Statement>) -> Result<Vec<String>> {
        let malformed = |error| Code::InvalidSaga.error(format!("`params` is not a JSON array: {error}"));
        let mut operations = Vec::new();
        for Statement { sql, params, expect_rows, shard } in statements {
            let checked = check_statement(&self.transaction.context().router, version, &sql).await;
            let params = checked.and_then(|_| serde_json::from_str(&params).map_err(malformed));
            let params = params.map_err(|error| self.transaction.fail(error))?;
            operations.push(Operation { sql: Some(sql), params, shard, expect_rows, ..Operation::default() });
        }
        self.execute(&operations).await?.into_iter().map(for_plugin).collect()
    }

    async fn publish(&mut self, version: &Version, message: Message) -> Result<()> {
        let operation = publishing(version, message).map_err(|error| self.transaction.fail(error))?;
        self.execute(&[operation]).await.map(drop)
    }

    /// `before_request` is awaited before the plugin's first HTTP request that could have an effect.
    pub async fn run<T, Call: Future<Output = Result<T>>>(
        &mut self,
        version: &Version,
        call: impl FnOnce(Arc<Line>) -> Call,
        before_request: impl Future<Output = ()>,
    ) -> (Result<T>, Arc<Line>) {
        let (sender, mut needs) = mpsc::channel(1);
        let (line, mut before_request) = (Arc::new(Line { needs: sender, unsure: 0.into() }), Some(before_request));
        let abort = self.transaction.abort_signal();
        let serve = async {
            while let Some(need) = needs.recv().await {
                match need {
                    Need::Sql(statements, answer) => drop(answer.send(self.run_statements(version, statements).await)),
                    Need::Publish(message, answer) => drop(answer.send(self.publish(version, message).await)),
                    Need::Send(answer) => {
                        if let Some(before_request) = before_request.take() {
                            before_request.await;
                        }
                        // A node that has been frozen may have lost this work to another.
                        let confirmed = self.transaction.context().nodes.catch_up().await;
                        line.unsure.fetch_add(confirmed.is_ok().into(), Ordering::SeqCst);
                        let _ = answer.send(confirmed);
                    }
                }
            }
        };
        let result = tokio::select! {
            biased;
            aborted = abort.wait() => Err(aborted),
            result = call(line.clone()) => result,
            () = serve => Err(Code::Internal.error("the plugin's line closed")),
        };
        // The caller should see a statement's own error, where the plugin has only passed it on.
        let of_sql = self.transaction.failure().cloned();
        let original = |error: Error| of_sql.filter(|sql| error.message.ends_with(&sql.message)).unwrap_or(error);
        (result.map_err(original), line)
    }
}
