//! Runs a file of schema changes on the shards where each object lives.
//!
//! A statement that stands alone is not atomic across shards. Instead each shard keeps a journal, so a file can be run again
//! until every shard has all of it. A shard stops at its first failure, and the others go on.

mod alterations;
mod client_script;
mod code;
mod copy;
mod ddl;
mod drift;
mod dump;
mod file;
mod journal;
mod messages;
mod parents;
mod places;
mod reading;
mod settings;
mod single;
mod sites;
mod stored_rows;
mod transaction;

pub use drift::{Definitions, Difference};
pub use journal::{Action, Change, Journal};
pub use messages::{CopyRequest, Progress, Report, Request, ShardReport, StatementReport};

use crate::error::{Code, Result, shorten};
use crate::ids::{Digest, ShardId};
use crate::routing::{forget_counters, record_name};
use crate::sql::TableName;
use crate::transactions::{Coordinator, SCHEMA_LOCK, time_limit};
use ddl::{Ddl, Kinship, Subject};
use file::File;
use parents::Parents;
use settings::Setting;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Schema {
    coordinator: Arc<Coordinator>,
}

/// The shard that is given another's schema.
struct Copying {
    to: ShardId,
    /// No sharded table has it, or is to have it.
    is_spare: bool,
}

struct Run<'a> {
    coordinator: &'a Coordinator,
    request: &'a Request,
    /// The only shard that is to run the file.
    named: Option<ShardId>,
    copy: Option<Copying>,
    file: &'a File,
    parents: Parents,
    deadline: Instant,
    /// The settings in force, in their order.
    settings: Vec<Setting>,
    /// How often each statement has appeared so far.
    seen: HashMap<Digest, usize>,
    stopped: BTreeSet<ShardId>,
    /// The digest of the whole text, if the request has no name.
    unnamed: Option<Digest>,
}

impl Schema {
    pub fn new(coordinator: Arc<Coordinator>) -> Self {
        Self { coordinator }
    }

    pub async fn apply(&self, request: &Request) -> Result<Report> {
        let deadline = Instant::now() + time_limit(request.timeout_ms, DEFAULT_TIMEOUT)?;
        if request.sql.len() > self.coordinator.limits.sql_bytes {
            let most = self.coordinator.limits.sql_bytes;
            return Err(Code::LimitExceeded.error(format!("the file is longer than limits.sql_bytes ({most})")));
        }
        let _alone = self.alone(deadline).await?;
        self.run(request, None, deadline).await
    }

    async fn alone(&self, deadline: Instant) -> Result<crate::log::Lock> {
        let busy = |_| Code::InProgress.error("another schema change is still running");
        timeout_at(deadline, self.coordinator.log.lock(SCHEMA_LOCK)).await.map_err(busy)?
    }

    /// Call this with the schema's lock held.
    async fn run(&self, request: &Request, copy: Option<Copying>, deadline: Instant) -> Result<Report> {
        let (coordinator, shards) = (&*self.coordinator, &self.coordinator.shards);
        let named =
            request.shard.as_ref().map(|shard| shards.profile(shard).map(|shard| shard.id.clone())).transpose()?;
        let only = named.as_ref().or(copy.as_ref().map(|copy| &copy.to)).map(|id| shards.get(id)).transpose()?;
        let runs_comments = |shard: &Arc<crate::shards::Shard>| shard.engine.dialect().syntax.runs_comments;
        let file = &File::read(&request.sql, only.map_or_else(|| shards.iter().any(runs_comments), runs_comments))?;
        let (parents, units) = (Parents::of(coordinator, file).await?, file.units()?);
        let ((settings, seen, stopped), unnamed) =
            (Default::default(), request.name.is_empty().then(|| Digest::of(&request.sql)));
        let mut run =
            Run { coordinator, request, named, copy, file, parents, deadline, settings, seen, stopped, unnamed };
        for statement in &file.statements {
            run.check(statement).await?;
        }
        let mut report = Report::default();
        for (unit, is_block) in units {
            Box::pin(run.apply_unit(&file.statements[unit.start..], unit.len(), is_block, &mut report)).await?;
        }
        let failure = |done: &StatementReport| {
            Some(done.shards.iter().find_map(|shard| shard.error.clone())?.context(format!("line {}", done.line)))
        };
        report.error = report.statements.iter().find_map(failure);
        Ok(report)
    }
}

impl Run<'_> {
    /// Makes the checks that refuse the whole file.
    async fn check(&self, statement: &Ddl) -> Result<()> {
        if self.is_passed_over(statement) {
            return Ok(());
        }
        self.places_for(statement)?;
        let refuse = |problem: String| Err(Code::Unsupported.error(format!("line {}: {problem}", statement.line)));
        match &statement.subject {
            Subject::DropTable(name) if self.file.is_dump => self.check_dump_drops_nothing(statement, name).await,
            Subject::Rows => {
                let sets_zone =
                    |other: &Ddl| matches!(&other.subject, Subject::Setting(Some(setting)) if setting.shifts_times());
                match self.file.statements.iter().find(|other| other.line <= statement.line && sets_zone(other)) {
                    Some(other) => refuse(format!(
                        "rows are routed by ISO dates and times in UTC, whatever line {} sets; take that out",
                        other.line
                    )),
                    None => Ok(()),
                }
            }
            _ => Ok(()),
        }
    }

    /// A copy takes nothing away, and leaves out the tables of shards in table mode.
    fn is_passed_over(&self, statement: &Ddl) -> bool {
        self.copy.is_some()
            && (matches!(statement.subject, Subject::DropTable(_)) || self.places_for(statement).is_err())
    }

    /// Runs the first `count` of the statements that are left.
    async fn apply_unit(&mut self, rest: &[Ddl], count: usize, is_block: bool, report: &mut Report) -> Result<()> {
        let statements = &rest[..count];
        let wants_transaction = |one: &Ddl| {
            matches!(one.subject, Subject::Rows) || (one.removes_rows && matches!(one.subject, Subject::Tables(_)))
        };
        let together =
            if is_block || statements.iter().any(wants_transaction) { self.together(statements)? } else { None };
        if let Some(all) = together {
            self.check_order(statements)?;
            for statement in statements {
                self.check_stored_rows(statement).await?;
            }
            let done = self.apply_together(statements, &all).await?;
            self.coordinator.peers.tell_of_schema_change().await;
            for (statement, done) in statements.iter().zip(done) {
                self.follow_up(statement, done, report).await?;
            }
        } else if is_block {
            if let [first, _, ..] = statements {
                report.notes.push(format!(
                    "line {}: only PostgreSQL can change its schema in a transaction with other shards, so these statements ran one by one",
                    first.line
                ));
            }
            for position in 0..count {
                Box::pin(self.apply_unit(&rest[position..], 1, false, report)).await?;
            }
        } else if let Subject::Setting(setting) = &rest[0].subject {
            self.settings.extend(setting.clone());
        } else if !self.is_passed_over(&rest[0]) {
            self.check_stored_rows(&rest[0]).await?;
            let done = self.apply_alone(&rest[0], &rest[1..]).await;
            self.coordinator.peers.tell_of_schema_change().await;
            self.follow_up(&rest[0], done?, report).await?;
        }
        if is_block {
            self.settings.retain(|setting| !setting.is_local);
        }
        Ok(())
    }

    /// Brings the placements and the counters in line with what a statement has done, and adds its report.
    async fn follow_up(&self, statement: &Ddl, done: StatementReport, report: &mut Report) -> Result<()> {
        let placements = &self.coordinator.router.placements;
        let has = |state| done.shards.iter().any(|shard| shard.state == state);
        match (&statement.subject, &statement.kinship) {
            (Subject::DropTable(name), _) => self.release_placement(name).await?,
            // Rows may have been routed by the table's key, whose type must now be learnt anew.
            (Subject::CreateTable(name), _) if has(Progress::RolledBack) => self.release_placement(name).await?,
            (_, Some(Kinship::Detached(child, parent))) if has(Progress::Applied) || has(Progress::AlreadyApplied) => {
                placements.inherit(child, &*self.placed(parent)?).await?
            }
            (Subject::Tables(tables), _)
                if statement.removes_rows && has(Progress::Applied) && !has(Progress::Failed) =>
            {
                let restarts = self.file.script.words(statement.tokens.clone()).any(|word| word == "restart");
                for (name, _) in tables {
                    let has_sequences =
                        self.coordinator.shards.get(&done.shards[0].shard)?.engine.dialect().semantics.has_sequences;
                    if restarts || !has_sequences {
                        forget_counters(placements, &record_name(name), false).await?;
                    }
                }
            }
            (Subject::Code(_), _) if done.shards.len() > 1 && has(Progress::Applied) => report.notes.push(format!(
                "line {}: the DO block ran on each shard, and saw only that shard's rows",
                statement.line
            )),
            _ => {}
        }
        if let Some(table) = self.with_new_unique_values(statement)? {
            placements.rebuild_unique(&table.name).await?;
        }
        if self.stopped.is_empty() && self.copy.is_none() {
            Box::pin(self.copy_new_values(statement)).await?;
        }
        report.statements.extend(
            Some(done).filter(|done| !done.shards.is_empty() && !matches!(statement.subject, Subject::Setting(_))),
        );
        Ok(())
    }

    /// The digest of a statement's words, by which the journal knows it.
    fn digest(&self, statement: &Ddl) -> Digest {
        let script = &self.file.script;
        let tokens: Vec<_> =
            script.significant(statement.tokens.clone()).map(|(index, _)| script.source(index)).collect();
        // The tokens lack what a string with a backslash holds.
        Digest::of(statement.verbatim.clone().filter(|text| text.contains('\\')).unwrap_or_else(|| tokens.join(" ")))
    }

    /// Says where a statement comes from: which repeat of it this is, and in which file.
    fn origin(&mut self, statement: &Digest) -> String {
        let occurrence = self.seen.entry(statement.clone()).and_modify(|count| *count += 1).or_insert(1);
        format!("{occurrence} {}", self.unnamed.as_ref().map_or(self.request.name.as_str(), AsRef::as_ref))
    }

    fn report(&self, statement: &Ddl, shards: Vec<ShardReport>) -> StatementReport {
        let words =
            self.file.script.text(&statement.tokens).split_whitespace().take_while(|word| !word.starts_with('('));
        StatementReport { line: statement.line, summary: shorten(&Vec::from_iter(words).join(" "), 60), shards }
    }

    async fn release_placement(&self, name: &TableName) -> Result<()> {
        let placements = &self.coordinator.router.placements;
        let placed = placements.find(name)?;
        for id in placed.layout.shards() {
            let shard = self.coordinator.shards.get(placed.layout.database(id))?;
            // Names that differ only in case share a placement, and may still be different tables.
            for spelling in [name, &TableName::unquoted(&placed.name)] {
                if !shard.gate.is_open()
                    || !matches!(shard.catalog.table(&placed.name_on(id, spelling)).await, Ok(None))
                {
                    return Ok(());
                }
            }
        }
        forget_counters(placements, &placed.name, true).await?;
        placements.note_dropped(name).await
    }
}
