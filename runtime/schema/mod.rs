//! Runs a file of DDL on the shards where each table lives.
//!
//! DDL is not atomic across shards. Instead each shard keeps a journal, so a file can be run again
//! until every shard has all of it. A shard stops at its first failure, and the others go on.

mod alterations;
mod ddl;
mod journal;
mod messages;
mod places;
mod sites;
mod stored_rows;

pub use journal::{Action, Change, Journal};
pub use messages::{Progress, Report, Request, ShardReport, StatementReport};

use crate::error::{Code, Result, shorten};
use crate::ids::{Digest, ShardId};
use crate::shards::Shard;
use crate::sql::{Script, TableName};
use crate::transactions::{Coordinator, SCHEMA_LOCK, time_limit};
use ddl::{Ddl, Subject};
use futures_util::future::join_all;
use journal::Applied;
use places::Place;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Schema {
    coordinator: Arc<Coordinator>,
}

struct Run<'a> {
    coordinator: &'a Coordinator,
    request: &'a Request,
    script: &'a Script,
    deadline: Instant,
    /// How often each statement has appeared so far.
    seen: HashMap<Digest, usize>,
    stopped: BTreeSet<ShardId>,
    /// The digest of the whole text, if the request has no name.
    unnamed: Option<Digest>,
}

fn is_missing(report: &ShardReport) -> bool {
    report.error.as_ref().is_some_and(|error| error.code == Code::DoesNotExist)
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
        let script = Script::new(&request.sql)?;
        let statements = ddl::read(&script)?;
        let busy = |_| Code::InProgress.error("another schema change is still running");
        let _alone = timeout_at(deadline, self.coordinator.log.lock(SCHEMA_LOCK)).await.map_err(busy)??;

        let (seen, stopped) = Default::default();
        let unnamed = request.name.is_empty().then(|| Digest::of(&request.sql));
        let mut run =
            Run { coordinator: &self.coordinator, request, script: &script, deadline, seen, stopped, unnamed };
        for statement in &statements {
            run.places_for(statement)?;
        }
        let mut report = Report { statements: Vec::new(), error: None };
        for (index, statement) in statements.iter().enumerate() {
            run.check_stored_rows(statement).await?;
            let done = run.apply(statement, &statements[index + 1..]).await;
            self.coordinator.peers.tell_of_schema_change().await;
            let done = done?;
            if run.stopped.is_empty() {
                Box::pin(run.copy_new_values(statement)).await?;
            }
            let failure = done.shards.iter().find_map(|shard| shard.error.clone());
            report.error = report.error.or(failure.map(|error| error.context(format!("line {}", done.line))));
            report.statements.push(done);
        }
        Ok(report)
    }
}

impl Run<'_> {
    async fn apply(&mut self, ddl: &Ddl, later: &[Ddl]) -> Result<StatementReport> {
        let script = self.script;
        let tokens: Vec<_> = script.significant(ddl.tokens.clone()).map(|(index, _)| script.source(index)).collect();
        let statement = Digest::of(tokens.join(" "));
        let occurrence = self.seen.entry(statement.clone()).and_modify(|count| *count += 1).or_insert(1);
        let file = self.unnamed.as_ref().map_or(self.request.name.as_str(), AsRef::as_ref);
        let origin = format!("{occurrence} {file}");
        let is_kept = |name| !later.iter().any(|later| later.subject.removes(name));

        let (run, statement, origin) = (&*self, &statement, &origin);
        let attempt = async |Place { id, shard, site, is_pending }: &Place<'_>| {
            let origin = Digest::of(if site.is_some() { format!("{origin}\0{id}") } else { origin.clone() });
            let here = |name: &TableName| {
                site.as_ref().map_or_else(|| name.clone(), |site| name.renamed(|name| site.name_of(name)))
            };
            let table = match &ddl.subject {
                Subject::CreateTable(name) | Subject::Table(name) | Subject::DropTable(name) => here(name),
                _ => TableName::default(),
            };
            let action = match &ddl.subject {
                Subject::CreateTable(name) if is_kept(name) => Action::Create(&table),
                Subject::Table(_) => Action::Alter(&table),
                Subject::DropTable(_) => Action::Drop(&table),
                _ => Action::Other,
            };
            let placements = &run.coordinator.router.placements;
            let sql = match site {
                Some(site) => sites::Spelling { script, placements, shard: id, site }.render(ddl, shard.engine),
                None => script.render(ddl.tokens.clone(), shard.engine),
            };
            let (unnamed, concurrent, force) =
                (run.unnamed.as_ref(), ddl.concurrent, run.request.force || ddl.replaces);
            let change = sql.map(|sql| Change { sql, statement, origin: &origin, unnamed, action, concurrent, force });
            let report = run.attempt(id, shard, change).await;
            let lacks_table = *is_pending && !matches!(ddl.subject, Subject::CreateTable(_)) && is_missing(&report);
            if lacks_table { ShardReport { state: Progress::NotThere, error: None, ..report } } else { report }
        };
        // The shards of one database take turns.
        let mut places = self.places_for(ddl)?;
        places.sort_by_key(|place| &place.shard.id);
        let mut attempts = Vec::new();
        for places in places.chunk_by(|one, other| one.shard.id == other.shard.id) {
            attempts.push(async {
                let mut reports = Vec::new();
                for place in places.iter() {
                    reports.push(attempt(place).await);
                }
                reports
            });
        }
        let mut shards: Vec<_> = join_all(attempts).await.into_iter().flatten().collect();

        if matches!(ddl.subject, Subject::WhereItExists) && !shards.iter().all(is_missing) {
            for report in shards.iter_mut().filter(|report| is_missing(report)) {
                (report.state, report.error) = (Progress::NotThere, None);
            }
        }
        self.stopped
            .extend(shards.iter().filter(|report| report.state == Progress::Failed).map(|report| report.shard.clone()));
        if let Subject::DropTable(name) = &ddl.subject {
            self.release_placement(name).await?;
        }
        let text: String = ddl.tokens.clone().map(|index| script.source(index)).collect();
        let summary = shorten(
            &text.split_whitespace().take_while(|word| !word.starts_with('(')).collect::<Vec<_>>().join(" "),
            60,
        );
        Ok(StatementReport { line: script.line(ddl.tokens.start), summary, shards })
    }

    async fn attempt(&self, id: &ShardId, shard: &Shard, change: Result<Change<'_>>) -> ShardReport {
        let report = |state, error| ShardReport { shard: id.clone(), state, error };
        if self.stopped.contains(id) {
            return report(Progress::NotRun, None);
        }
        let late = |_| Code::Timeout.error("the schema change ran into its timeout");
        match timeout_at(self.deadline, async { Journal(shard).apply(&change?).await }).await.map_err(late).flatten() {
            Ok(Applied::Now) => report(Progress::Applied, None),
            Ok(Applied::Before) => report(Progress::AlreadyApplied, None),
            Err(error) => report(Progress::Failed, Some(error.on(&shard.id))),
        }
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
        placements.note_dropped(name).await
    }
}
