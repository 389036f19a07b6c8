//! Runs statements of a schema file in one transaction over all their shards: a backfill, or what stands between BEGIN and
//! COMMIT. Each shard's journal gets one entry for them all, in that transaction.

use super::Run;
use super::ddl::{Ddl, Subject};
use super::journal::{ENTRIES, entry, is_applied, outdate_others};
use super::messages::{Progress, ShardReport, StatementReport};
use super::places::Place;
use crate::error::{Code, Error, Result};
use crate::executor::{Needed, Operation};
use crate::ids::{Digest, ShardId};
use crate::shards::{Budget, Query};
use crate::transactions::{PREPARE_TIME, Settings, Transaction};
use std::collections::BTreeSet;
use tokio::time::{Instant, timeout_at};

fn report(shard: &ShardId, state: Progress) -> ShardReport {
    ShardReport { shard: shard.clone(), state, error: None }
}

struct Block<'r, 'a> {
    run: &'r mut Run<'a>,
    transaction: Transaction,
    /// The databases whose journals have it already.
    done: BTreeSet<ShardId>,
    has_changed_schema: bool,
    reports: Vec<StatementReport>,
}

impl Block<'_, '_> {
    /// Runs a script on one of the open branches, under the file's settings.
    async fn script(&mut self, shard: &ShardId, sql: &str) -> Result<()> {
        let settings = String::from_iter(self.run.settings.iter().map(|setting| format!("{}; ", setting.local_sql)));
        let open =
            self.transaction.branches().get_mut(shard).ok_or_else(|| Code::Internal.error("a branch is missing"))?;
        open.branch.script(&format!("SAVEPOINT shardwright_ddl; {settings}{sql}\n; RELEASE shardwright_ddl")).await
    }

    async fn define(&mut self, statement: &Ddl) -> Result<Vec<ShardReport>> {
        let (mut shards, mut absent) = (Vec::new(), None);
        for place in self.run.places_for(statement)? {
            if self.done.contains(&place.shard.id) {
                shards.push(report(&place.id, Progress::AlreadyApplied));
                continue;
            }
            let sql = self.run.spell(statement, &place)?;
            self.has_changed_schema = true;
            match self.script(&place.shard.id, &sql).await {
                Ok(()) => shards.push(report(&place.id, Progress::Applied)),
                Err(error)
                    if self.run.may_be_absent(statement, &error) || self.run.lacks_table(statement, &place, &error) =>
                {
                    self.transaction
                        .branch(place.shard, true)
                        .await?
                        .script("ROLLBACK TO shardwright_ddl; RELEASE shardwright_ddl")
                        .await?;
                    shards.push(report(&place.id, Progress::NotThere));
                    absent = Some(error);
                }
                Err(error) => return Err(self.run.explained(statement, error)),
            }
        }
        absent.filter(|_| shards.iter().all(|shard| shard.state == Progress::NotThere)).map_or(Ok(shards), Err)
    }

    /// Lets the runtime's own tables be found, and the statement be read as it is routed.
    async fn ready_for_rows(&mut self) -> Result<()> {
        let open = Vec::from_iter(self.transaction.branches().values().map(|open| open.branch.shard.clone()));
        for shard in open {
            if shard.engine.dialect().migrations.prepares_ddl && !self.run.settings.is_empty() {
                self.script(&shard.id, shard.engine.dialect().migrations.before_journal).await?;
            }
        }
        Ok(())
    }

    async fn write(&mut self, statement: &Ddl, all: &Needed) -> Result<Vec<ShardReport>> {
        // Rows belong to no one shard, so a shard that is new has no backfill to catch up on.
        if !self.done.is_empty() {
            return Ok(self.done.iter().map(|shard| report(shard, Progress::AlreadyApplied)).collect());
        }
        self.ready_for_rows().await?;
        let text = statement.verbatim.as_deref().unwrap_or(self.run.file.script.text(&statement.tokens));
        let budget = Budget::new(self.run.coordinator.limits.buffered_bytes);
        let operation =
            |sql| Operation { sql: Some(sql), shard: self.run.request.shard.clone(), ..Operation::default() };
        let written = if self.has_changed_schema {
            // The comment keeps the statement's plan from being shared with one that sees another schema.
            let operation = operation(format!("/* {} */ {text}", rand::random::<u64>()));
            self.transaction.execute_after_ddl(operation, &budget).await
        } else {
            let operation = operation(text.into());
            self.transaction.execute(&[operation], &budget).await
        };
        written.map_err(|error| Error { operation: None, ..error })?;
        Ok(all.0.keys().map(|shard| report(shard, Progress::Applied)).collect())
    }

    async fn run(&mut self, statements: &[Ddl], all: &Needed, (digest, origin): (&Digest, &Digest)) -> Result<()> {
        self.transaction.enlist(all).await?;
        let request = self.run.unnamed.as_ref().map(Digest::to_string).unwrap_or_default();
        for (id, open) in self.transaction.branches() {
            if let Some(request) = &self.run.unnamed {
                open.branch.script(&outdate_others(request)).await?;
            }
            let entries = open
                .branch
                .run(&Query::own(open.branch.shard.engine, ENTRIES, &[digest.as_ref()]), &Budget::for_own_use())
                .await?;
            if is_applied(&entries.rows.unwrap_or_default(), origin) && !self.run.request.force {
                self.done.insert(id.clone());
            }
            open.branch.script(&entry(digest, origin, &request, "", "applied")).await?;
        }
        for statement in statements {
            let shards = match &statement.subject {
                Subject::Setting(setting) => {
                    self.run.settings.extend(setting.clone());
                    Vec::new()
                }
                Subject::Rows => self.write(statement, all).await?,
                _ => self.define(statement).await?,
            };
            self.reports.push(self.run.report(statement, shards));
        }
        self.ready_for_rows().await
    }
}

impl Run<'_> {
    /// Gives the databases on which these statements can run in one transaction, or `None` if their engines have none for them.
    pub(super) fn together(&self, statements: &[Ddl]) -> Result<Option<Needed>> {
        let (shards, mut all) = (&self.coordinator.shards, Needed::default());
        for statement in statements {
            for Place { shard, .. } in self.places_for(statement)? {
                if !shard.engine.dialect().migrations.prepares_ddl {
                    return Ok(None);
                }
                all.add(shard, true);
            }
        }
        if statements.iter().any(|statement| matches!(statement.subject, Subject::Rows)) {
            let named = self.named.as_ref().map(|named| shards.get(named)).transpose()?;
            let is_due = |id: &ShardId| named.map_or(shards.check_writable(id, false).is_ok(), |named| named.id == *id);
            shards.iter().filter(|shard| is_due(&shard.id)).for_each(|shard| all.add(shard, true));
        }
        Ok(Some(all).filter(|all| !all.0.is_empty()))
    }

    /// Gives a report for each statement. After a failure nothing has been applied, and all these shards stop.
    pub(super) async fn apply_together(&mut self, statements: &[Ddl], all: &Needed) -> Result<Vec<StatementReport>> {
        let digest =
            Digest::of(Vec::from_iter(statements.iter().map(|statement| self.digest(statement).to_string())).join(" "));
        let (origin, deadline) = (Digest::of(self.origin(&digest)), self.deadline);
        let (mut reports, mut failure) = (Vec::new(), None);
        // Rows depend on all that stands before them, on whichever shard that has failed.
        let is_stopped = self
            .stopped
            .iter()
            .any(|id| self.coordinator.shards.get(id).is_ok_and(|shard| all.0.contains_key(&shard.id)));
        if !is_stopped {
            let settings = Settings { has_records: false, is_retried: false, ..Settings::own_work("schema") };
            let transaction = Transaction::begin(&self.coordinator.context, settings);
            let mut block = Block { run: self, transaction, done: BTreeSet::new(), has_changed_schema: false, reports };
            let (late, abort) =
                (|_| Code::Timeout.error("the schema change ran into its timeout"), block.transaction.abort_signal());
            let ran = tokio::select! {
                aborted = abort.wait() => Err(aborted),
                ran = timeout_at(deadline, Box::pin(block.run(statements, all, (&digest, &origin)))) => ran.map_err(late).flatten(),
            };
            let ended = block
                .transaction
                .end(ran.map(|()| Default::default()), deadline.max(Instant::now() + PREPARE_TIME))
                .await;
            (reports, failure) = (block.reports, ended.err().map(|failure| failure.error));
            all.0.values().filter(|_| block.has_changed_schema).for_each(|(shard, _)| shard.schema_changed());
        }
        if is_stopped || failure.is_some() {
            let failed = reports.len().min(statements.len() - 1);
            reports.clear();
            for (position, statement) in statements.iter().enumerate() {
                let state = if position < failed && !is_stopped { Progress::RolledBack } else { Progress::NotRun };
                let mut shards = Vec::from_iter(all.0.keys().map(|shard| report(shard, state)));
                if let Some(error) = failure.take_if(|_| position == failed) {
                    let at = shards.iter().position(|one| Some(&one.shard) == error.shard.as_ref()).unwrap_or(0);
                    (shards[at].state, shards[at].error) = (Progress::Failed, Some(error));
                }
                reports.push(self.report(statement, shards));
            }
            let is_among = |shard: &&crate::config::Profile| all.0.contains_key(&shard.database);
            self.stopped.extend(self.coordinator.shards.profiles().filter(is_among).map(|shard| shard.id.clone()));
        }
        Ok(reports)
    }
}
