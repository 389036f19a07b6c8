//! Runs a file of DDL on the shards where each table lives.
//!
//! DDL is not atomic across shards. Instead each shard keeps a journal, so a file can be run again
//! until every shard has all of it. A shard stops at its first failure, and the others go on.

mod ddl;
mod sites;

use crate::config::Site;
use crate::engine::Engine;
use crate::error::{Code, Error, Result, shorten};
use crate::ids::{Digest, ShardId};
use crate::log::Layout;
use crate::shards::{Action, Applied, Change, Shard};
use crate::sql::{Script, TableName};
use crate::transactions::{Coordinator, time_limit};
use ddl::{Ddl, Subject};
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `sql`")]
#[schemars(rename = "SchemaRequest")]
pub struct Request {
    pub sql: String,
    /// The file's name. The journal tells one file's statement from the same words in another.
    #[serde(default)]
    pub name: String,
    pub shard: Option<String>,
    #[serde(default)]
    pub force: bool,
    pub timeout_ms: Option<u64>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "SchemaReport")]
pub struct Report {
    pub statements: Vec<StatementReport>,
    /// The first failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
pub struct StatementReport {
    pub line: u64,
    pub summary: String,
    pub shards: Vec<ShardReport>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
pub struct ShardReport {
    pub shard: ShardId,
    pub state: Progress,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "StatementState")]
pub enum Progress {
    Applied,
    AlreadyApplied,
    /// The index, trigger or view is on other shards.
    NotThere,
    Failed,
    /// An earlier statement failed on this shard.
    NotRun,
}

pub struct Schema {
    coordinator: Arc<Coordinator>,
    one_at_a_time: tokio::sync::Mutex<()>,
}

/// Where a statement runs: a database, or in table mode one shard's part of it.
struct Place<'a> {
    id: ShardId,
    shard: &'a Arc<Shard>,
    site: Option<Site>,
}

struct Run<'a> {
    coordinator: &'a Coordinator,
    request: &'a Request,
    script: &'a Script,
    deadline: Instant,
    /// How often each statement has appeared so far.
    seen: HashMap<Digest, usize>,
    stopped: BTreeSet<ShardId>,
    /// Of the whole text, if the request has no name.
    unnamed: Option<Digest>,
}

impl Schema {
    pub fn new(coordinator: Arc<Coordinator>) -> Self {
        Self { coordinator, one_at_a_time: tokio::sync::Mutex::default() }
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
        let _alone = timeout_at(deadline, self.one_at_a_time.lock()).await.map_err(busy)?;

        let (seen, stopped) = Default::default();
        let unnamed = request.name.is_empty().then(|| Digest::of(&request.sql));
        let mut run =
            Run { coordinator: &self.coordinator, request, script: &script, deadline, seen, stopped, unnamed };
        for statement in &statements {
            run.shards_for(statement)?;
        }
        let mut report = Report { statements: Vec::new(), error: None };
        for (index, statement) in statements.iter().enumerate() {
            let done = run.apply(statement, &statements[index + 1..]).await?;
            let failure = done.shards.iter().find_map(|shard| shard.error.clone());
            report.error = report.error.or(failure.map(|error| error.context(format!("line {}", done.line))));
            report.statements.push(done);
        }
        Ok(report)
    }
}

impl<'a> Run<'a> {
    fn shards_for(&self, statement: &Ddl) -> Result<Vec<Place<'a>>> {
        let (shards, placements) = (&self.coordinator.shards, &self.coordinator.router.placements);
        let refuse = |problem: &str| {
            Code::Unsupported.error(format!("line {}: {problem}", self.script.line(statement.tokens.start)))
        };
        if let Subject::RenameTable(from, to) = &statement.subject
            && (placements.find(from)?.is_distributed() || placements.find(to)?.is_distributed())
        {
            return Err(refuse("a table's placement goes by its name, so renaming would strand its rows"));
        }
        if let Subject::Table(name) = &statement.subject
            && let Some(key) = placements.find(name)?.key().iter().find(|key| statement.moved_columns.contains(key))
        {
            return Err(refuse(&format!("`{key}` is the shard key of `{name}`, and cannot be renamed or dropped")));
        }
        if let Subject::CreateTable(name)
        | Subject::DropTable(name)
        | Subject::RenameTable(name, _)
        | Subject::Table(name) = &statement.subject
            && let Some((whole, shard)) = placements.find_whole(name)
        {
            return Err(refuse(&format!(
                "`{name}` is one shard of `{}`; name that table, with `shard` set to `{shard}`",
                whole.name
            )));
        }
        let place = |id: &ShardId, site: Option<Site>| {
            let shard = shards.get(site.as_ref().map_or(id, |site| &site.database))?;
            Ok(Place { id: if site.is_some() { id } else { &shard.id }.clone(), shard, site })
        };
        let named = self.request.shard.as_ref().map(|shard| shards.profile(shard)).transpose()?;
        let among = |layout: &Layout| {
            let ids = named.map_or(layout.shards(), |named| std::slice::from_ref(&named.id));
            BTreeSet::from_iter(ids)
                .into_iter()
                .map(|id| place(id, layout.site(id).cloned()))
                .collect::<Result<Vec<_>>>()
        };
        let databases = |test: fn(Engine) -> bool| match named {
            Some(named) => place(&named.id, None).map(|place| vec![place]),
            None => shards.iter().filter(|shard| test(shard.engine)).map(|shard| place(&shard.id, None)).collect(),
        };
        let chosen = match &statement.subject {
            Subject::CreateTable(name)
            | Subject::DropTable(name)
            | Subject::RenameTable(name, _)
            | Subject::Table(name) => {
                let table = placements.find(name)?;
                let places = among(&table.layout)?;
                for place in places.iter().filter(|_| statement.removes_rows) {
                    shards.check_writable(&place.id, table.is_sharded())?;
                }
                places
            }
            Subject::View => {
                let words: HashSet<_> = self.script.words(statement.tokens.clone()).collect();
                let sharded = placements.find_distributed(|table, name| table.is_sharded() && words.contains(name));
                let places = among(
                    sharded
                        .as_ref()
                        .map_or(&Layout::Single { shards: [placements.home().clone()] }, |table| &table.layout),
                )?;
                if places.iter().any(|place| place.site.is_some()) {
                    return Err(refuse("a view cannot read a table that is in table mode"));
                }
                places
            }
            Subject::WhereItExists => {
                let parts = shards
                    .profiles()
                    .filter(|shard| shard.pattern.is_some() && named.is_none_or(|named| named.id == shard.id));
                let parts = parts.map(|shard| place(&shard.id, shard.site())).collect::<Result<Vec<_>>>()?;
                databases(|_| true)?.into_iter().chain(parts).collect()
            }
            Subject::PostgresObject => databases(|engine| engine == Engine::Postgres)?,
            Subject::ServerObject => databases(|engine| engine != Engine::Sqlite)?,
        };
        if chosen.is_empty() { Err(refuse("no shard's engine has this kind of object")) } else { Ok(chosen) }
    }

    async fn apply(&mut self, ddl: &Ddl, later: &[Ddl]) -> Result<StatementReport> {
        let script = self.script;
        let tokens: Vec<_> = script.significant(ddl.tokens.clone()).map(|(index, _)| script.source(index)).collect();
        let statement = Digest::of(tokens.join(" "));
        let occurrence = self.seen.entry(statement.clone()).and_modify(|count| *count += 1).or_insert(1);
        let file = self.unnamed.as_ref().map_or(self.request.name.as_str(), AsRef::as_ref);
        let origin = format!("{occurrence} {file}");
        let is_kept = |name| !later.iter().any(|later| later.subject.removes(name));

        let (run, statement, origin) = (&*self, &statement, &origin);
        let attempt = async |Place { id, shard, site }: &Place<'_>| {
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
            run.attempt(id, shard, change).await
        };
        // The shards of one database take turns.
        let mut places = self.shards_for(ddl)?;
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

        let missing =
            |report: &ShardReport| report.error.as_ref().is_some_and(|error| error.code == Code::DoesNotExist);
        if matches!(ddl.subject, Subject::WhereItExists) && !shards.iter().all(missing) {
            for report in shards.iter_mut().filter(|report| missing(report)) {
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
        match timeout_at(self.deadline, async { shard.apply(&change?).await }).await.map_err(late).flatten() {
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
                if !shard.gate.is_open() || !matches!(shard.table(&placed.name_on(id, spelling)).await, Ok(None)) {
                    return Ok(());
                }
            }
        }
        placements.note_dropped(name).await
    }
}
