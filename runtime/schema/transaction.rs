//! Runs statements of a schema file in one transaction over all their shards: a backfill, or what stands between BEGIN and
//! COMMIT. The journals get their entries in that transaction, the same as if each statement had run by itself.

use super::Run;
use super::ddl::{Ddl, Subject};
use super::journal::{ENTRIES, Journal, entry, is_applied, outdate_others};
use super::messages::{Progress, ShardReport, StatementReport};
use super::places::Place;
use crate::error::{Code, Error, Result};
use crate::executor::{Needed, Operation};
use crate::ids::{Digest, ShardId};
use crate::shards::{Budget, Query};
use crate::transactions::{PREPARE_TIME, Settings, Transaction};
use crate::value::Value;
use std::collections::BTreeMap;
use tokio::time::{Instant, timeout_at};

fn report(shard: &ShardId, state: Progress) -> ShardReport {
    ShardReport { shard: shard.clone(), state, error: None }
}

/// What the journals know of one statement.
struct Known {
    digest: Digest,
    origin: String,
    /// Each database's entries with that digest.
    entries: BTreeMap<ShardId, Vec<Vec<Value>>>,
}

struct Block<'r, 'a> {
    run: &'r mut Run<'a>,
    transaction: Transaction,
    /// The entries for each database's journal.
    entries: Vec<(ShardId, String)>,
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

    fn note(&mut self, shard: &ShardId, known: &Known, origin: &Digest) {
        let request = self.run.unnamed.as_ref().map(Digest::to_string).unwrap_or_default();
        self.entries.push((shard.clone(), entry(&known.digest, origin, &request, "", "applied")));
    }

    async fn define(&mut self, statement: &Ddl, known: &Known) -> Result<Vec<ShardReport>> {
        let (mut shards, mut absent) = (Vec::new(), None);
        for place in self.run.places_for(statement)? {
            let (origin, mut invalid) = (place.origin(&known.origin), Vec::new());
            if let (Subject::Table(table), Some(Some(index))) = (&statement.subject, &statement.new_index) {
                let index = place.name_of(index).resolve(place.shard.engine).1;
                invalid = Journal(place.shard).invalid_indexes(Some(&(&place.name_of(table), Some(index)))).await?;
            }
            let is_done = known.entries.get(&place.shard.id).is_some_and(|entries| is_applied(entries, &origin));
            if is_done && invalid.is_empty() && !self.run.request.force && !statement.replaces {
                shards.push(report(&place.id, Progress::AlreadyApplied));
                continue;
            }
            let drops = String::from_iter(invalid.iter().map(|index| format!("DROP INDEX IF EXISTS {index}; ")));
            let sql = drops + &self.run.spell(statement, &place)?;
            self.has_changed_schema = true;
            match self.script(&place.shard.id, &sql).await {
                Ok(()) => {
                    self.note(&place.shard.id, known, &origin);
                    shards.push(report(&place.id, Progress::Applied));
                }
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

    async fn write(&mut self, statement: &Ddl, known: &Known) -> Result<Vec<ShardReport>> {
        let origin = Digest::of(&known.origin);
        known.entries.keys().for_each(|shard| self.note(shard, known, &origin));
        let all = |state| Ok(known.entries.keys().map(|shard| report(shard, state)).collect());
        // Rows belong to no one shard, so a shard that is new has no backfill to catch up on.
        if known.entries.values().any(|entries| is_applied(entries, &origin)) && !self.run.request.force {
            return all(Progress::AlreadyApplied);
        }
        if self.run.named.is_some() {
            return Err(
                Code::Unsupported.error("a backfill runs on all shards at once; apply the file without --shard")
            );
        }
        self.ready_for_rows().await?;
        let text = statement.verbatim.as_deref().unwrap_or(self.run.file.script.text(&statement.tokens));
        let budget = Budget::new(self.run.coordinator.limits.buffered_bytes);
        let operation = |sql| Operation { sql: Some(sql), ..Operation::default() };
        let written = if self.has_changed_schema {
            // The comment keeps the statement's plan from being shared with one that sees another schema.
            let operation = operation(format!("/* {} */ {text}", rand::random::<u64>()));
            self.transaction.execute_after_ddl(operation, &budget).await
        } else {
            let operation = operation(text.into());
            self.transaction.execute(&[operation], &budget).await
        };
        written.map_err(|error| Error { operation: None, ..error })?;
        all(Progress::Applied)
    }

    async fn run(&mut self, statements: &[Ddl], all: &Needed, mut known: Vec<Known>) -> Result<()> {
        self.transaction.enlist(all).await?;
        for (id, open) in self.transaction.branches() {
            if let Some(request) = &self.run.unnamed {
                open.branch.script(&outdate_others(request)).await?;
            }
            for Known { digest, entries, .. } in &mut known {
                let query = Query::own(open.branch.shard.engine, ENTRIES, &[digest.as_ref()]);
                entries.insert(
                    id.clone(),
                    open.branch.run(&query, &Budget::for_own_use()).await?.rows.unwrap_or_default(),
                );
            }
        }
        for (statement, known) in statements.iter().zip(&known) {
            let shards = match &statement.subject {
                Subject::Setting(setting) => {
                    self.run.settings.extend(setting.clone());
                    Vec::new()
                }
                Subject::Rows => self.write(statement, known).await?,
                _ => self.define(statement, known).await?,
            };
            self.reports.push(self.run.report(statement, shards));
        }
        self.ready_for_rows().await?;
        for (id, open) in self.transaction.branches() {
            for (_, sql) in self.entries.iter().filter(|(shard, _)| shard == id) {
                open.branch.script(sql).await?;
            }
        }
        Ok(())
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
            let writable = shards.iter().filter(|shard| shards.check_writable(&shard.id, false).is_ok());
            writable.for_each(|shard| all.add(shard, true));
        }
        Ok(Some(all).filter(|all| !all.0.is_empty()))
    }

    /// Gives a report for each statement. After a failure nothing has been applied, and all these shards stop.
    pub(super) async fn apply_together(&mut self, statements: &[Ddl], all: &Needed) -> Result<Vec<StatementReport>> {
        let (mut known, deadline) = (Vec::new(), self.deadline);
        for statement in statements {
            let digest = self.digest(statement);
            known.push(Known { origin: self.origin(&digest), digest, entries: BTreeMap::new() });
        }
        let (mut reports, mut failure) = (Vec::new(), None);
        // Rows depend on all that stands before them, on whichever shard that has failed.
        let is_stopped = self
            .stopped
            .iter()
            .any(|id| self.coordinator.shards.get(id).is_ok_and(|shard| all.0.contains_key(&shard.id)));
        if !is_stopped {
            let settings = Settings { has_records: false, is_retried: false, ..Settings::own_work("schema") };
            let transaction = Transaction::begin(&self.coordinator.context, settings);
            let mut block = Block { run: self, transaction, entries: Vec::new(), has_changed_schema: false, reports };
            let (late, abort) =
                (|_| Code::Timeout.error("the schema change ran into its timeout"), block.transaction.abort_signal());
            let ran = tokio::select! {
                aborted = abort.wait() => Err(aborted),
                ran = timeout_at(deadline, Box::pin(block.run(statements, all, known))) => ran.map_err(late).flatten(),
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
