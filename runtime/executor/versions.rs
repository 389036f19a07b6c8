//! `new_version` and `terminate`, on temporal tables.
//!
//! Both first lock every version of the entity, so they take turns. A new version then splits the one that is valid at its
//! time, which cannot open a gap or an overlap.

use super::Executor;
use super::branches::Branches;
use super::operation::{Change, instant};
use super::single::{run_insert, run_plan};
use crate::engine::Engine;
use crate::error::{Code, Result, excerpt};
use crate::routing::{Given, Plan, Receiver, UniqueIndex, validity_column};
use crate::shards::{Budget, Column, Outcome, Shard};
use crate::sql::TableName;
use crate::value::{ColumnType, Param, Value};
use chrono::{NaiveDateTime, SubsecRound};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub struct Versioning {
    receiver: Receiver,
    /// The shards that the change needs besides those of the plan that locks the versions.
    pub shards: Vec<Arc<Shard>>,
    from: String,
    to: String,
    entity: Vec<Param>,
    /// The condition that selects the entity. It takes the first parameters.
    condition: String,
    /// The time of the change. `None` means the time at which it gets its locks, since an earlier time could precede
    /// the last change.
    at: Option<NaiveDateTime>,
    /// The new version's values, or `None` to terminate the entity.
    set: Option<BTreeMap<String, Value>>,
    /// What a new version is made of.
    columns: Vec<String>,
    indexes: Vec<UniqueIndex>,
}

fn bound(value: &Value) -> Result<NaiveDateTime> {
    match (value, ColumnType::TIMESTAMP.coerce(&value.to_param())) {
        (_, Ok(Value::Timestamp(instant, _))) => Ok(instant),
        (Value::Text(text), _) if text == "-infinity" => Ok(NaiveDateTime::MIN),
        (Value::Text(text), _) if text == "infinity" => Ok(NaiveDateTime::MAX),
        _ => Err(Code::DataError.error(format!("a version begins at {}, which is no time", value.to_param()))),
    }
}

fn invalid<T>(problem: String) -> Result<T> {
    Err(Code::InvalidRequest.error(problem))
}

fn quoted(column: &Column) -> String {
    Engine::STANDARD.quote(&column.spelling)
}

impl Executor {
    /// Plans a change to a temporal table, and also gives the plan that locks the entity's versions.
    pub(super) async fn plan_versioning(&self, change: &Change, is_end: bool) -> Result<(Plan, Versioning)> {
        let name = TableName::written(&change.table);
        let placed = self.router.find(&name)?;
        let temporal = self.router.placements.temporal(&placed);
        let Some((temporal, identity)) =
            temporal.as_deref().and_then(|temporal| Some((temporal, temporal.entity.as_ref()?)))
        else {
            return invalid(format!("`{name}` needs `temporal` with an `entity` in the config"));
        };
        let entity = if identity.len() == 1 { Some(vec![change.entity.clone()]) } else { change.entity.elements() };
        let Some(entity) = entity.filter(|values| values.len() == identity.len()) else {
            return invalid(format!("`entity` must be an array of {} values: {}", identity.len(), identity.join(", ")));
        };
        let receiver = self.router.receiver(&name).await?;
        let table = &receiver.table;
        let find = |column: &str| {
            let missing = || Code::InvalidRequest.error(format!("`{name}` has no column `{}`", excerpt(column)));
            table.column(&column.to_lowercase()).filter(|column| !column.generated).ok_or_else(missing)
        };
        let (from, to) = (validity_column(table, &temporal.from)?, validity_column(table, &temporal.to)?);
        let at = (change.at != "now").then(|| instant("at", &change.at)).transpose()?;

        for column in [from, to].into_iter().filter(|_| at.is_some()) {
            column
                .read(&Param::text(&change.at))
                .map_err(|error| error.context(format!("`at` for `{}`", column.name)))?;
        }
        let mut set = BTreeMap::new();
        for (given, value) in &change.set {
            let column = find(given)?;
            if is_end || identity.contains(&column.name) || [&from.name, &to.name].contains(&&column.name) {
                return invalid(format!(
                    "`set` cannot have `{}`: it is for `new_version`, and not for the entity or the times",
                    column.name
                ));
            }
            set.insert(
                column.name.clone(),
                column.read(value).map_err(|error| error.context(format!("`{}`", column.name)))?,
            );
        }
        // A row's own number is not copied: its default gives the new row another.
        let is_own_number = |column: &Column| {
            let is_kept =
                identity.contains(&column.name) || placed.key().contains(&column.name) || column.name == from.name;
            let is_unique = table.unique.iter().any(|columns| columns.contains(&column.name));
            column.varying_default && is_unique && !is_kept && !set.contains_key(&column.name)
        };
        let columns = table.columns.iter().filter(|column| !column.generated && !is_own_number(column));
        let equalities =
            (1..).zip(identity.iter()).map(|(number, column)| Ok(format!("{} = ${number}", quoted(find(column)?))));
        let stays = placed.is_sharded() && placed.key().iter().all(|key| identity.contains(key));
        let shards = placed.layout.databases().filter(|_| !stays).map(|id| self.shards.get(id).cloned());
        let columns = Vec::from_iter(columns.map(|column| column.name.clone()));
        let indexes = self.router.indexes_for(&receiver, &columns).await?;
        let versioning = Versioning {
            shards: shards.chain(indexes.iter().map(|index| Ok(index.claims.shard.clone()))).collect::<Result<_>>()?,
            indexes,
            condition: equalities.collect::<Result<Vec<_>>>()?.join(" AND "),
            columns,
            from: from.name.clone(),
            to: to.name.clone(),
            set: (!is_end).then_some(set),
            receiver: receiver.clone(),
            entity,
            at,
        };
        let lock =
            format!("SELECT 1 FROM {} WHERE {} FOR UPDATE", self.router.sql_name(&receiver), versioning.condition);
        Ok((versioning.plan(self, &lock, &[]).await?, versioning))
    }
}

impl Versioning {
    async fn plan(&self, executor: &Executor, sql: &str, more: &[Param]) -> Result<Plan> {
        let (statement, params) = (executor.router.prepare(sql).await?, [&self.entity, more].concat());
        executor.router.plan(&statement, Given { params: &params, ..Given::default() }, &BTreeSet::new()).await
    }

    /// `now` is truncated to what the columns keep.
    fn time(&self) -> Result<NaiveDateTime> {
        let truncate = |at: NaiveDateTime, name: &String| match validity_column(&self.receiver.table, name)?.column_type
        {
            ColumnType::Timestamp(digits, _) => Ok(at.trunc_subsecs(digits as u16)),
            _ => Ok(at.date().into()),
        };
        self.at.map_or_else(|| [&self.from, &self.to].into_iter().try_fold(instant("at", "now")?, truncate), Ok)
    }

    /// The version that is valid at the time of the change, among those that end after it.
    fn current(&self, mut versions: Vec<Vec<Value>>, from: usize, at: NaiveDateTime) -> Result<Vec<Value>> {
        let starts = versions.iter().map(|row| bound(&row[from])).collect::<Result<Vec<_>>>()?;
        let valid: Vec<_> = (0..starts.len()).filter(|version| starts[*version] <= at).collect();
        let (code, problem) = match valid[..] {
            [] => (Code::DoesNotExist, format!("no version is valid at {at}")),
            [_, _, ..] => (Code::ConstraintViolation, format!("{} versions overlap at {at}", valid.len())),
            [only] if starts[only] == at => {
                (Code::AlreadyExists, format!("a version begins at {at}; UPDATE or DELETE it instead"))
            }
            [_] if self.set.is_none() && versions.len() > 1 => (
                Code::ConstraintViolation,
                format!("ending at {at} would leave a gap before a later version; DELETE that first"),
            ),
            [only] => return Ok(versions.swap_remove(only)),
        };
        let entity: Vec<_> = self.entity.iter().map(ToString::to_string).collect();
        Err(code.error(format!("`{}` {}: {problem}", self.receiver.name, entity.join(", "))))
    }

    pub async fn run(
        &self,
        executor: &Executor,
        lock: &Plan,
        branches: &mut Branches,
        budget: &Budget,
    ) -> Result<Outcome> {
        let Self { receiver, condition, columns, .. } = self;
        let own_budget = Budget::new(executor.limits.result_bytes);
        run_plan(lock, branches, &own_budget).await?;
        // The last holder of the locks may have freed them here, and not yet committed its new version elsewhere.
        let shards: Vec<_> = lock.targets.iter().map(|target| target.shard.clone()).collect();
        executor.commits.settled(&shards).await?;
        let time = self.time()?;

        let (table, next) = (executor.router.sql_name(receiver), self.entity.len() + 1);
        let spelt = |name: &String| receiver.table.column(name).map(quoted).unwrap_or_default();
        let (from, to, at) = (spelt(&self.from), spelt(&self.to), Param::text(time.to_string()));
        let list = executor.router.exact_list(receiver, columns, true);
        let select =
            format!("SELECT {list} FROM {table} WHERE {condition} AND ({to} IS NULL OR {to} > ${next}) FOR UPDATE");
        let mut select = self.plan(executor, &select, std::slice::from_ref(&at)).await?;
        select.targets.iter_mut().for_each(|target| target.query.read_as = Some(Vec::new()));
        let versions = run_plan(&select, branches, &own_budget).await?.rows.unwrap_or_default();
        let start = columns.iter().position(|column| *column == self.from);
        let start = start.ok_or_else(|| Code::Unsupported.error(format!("`{}` is a generated column", self.from)))?;
        let mut row = self.current(versions, start, time)?;

        let close = format!("UPDATE {table} SET {to} = ${next} WHERE {condition} AND {from} = ${}", next + 1);
        let close = self.plan(executor, &close, &[at.clone(), row[start].to_param()]).await?;
        if run_plan(&close, branches, budget).await?.count() != 1 {
            return Err(
                Code::ConstraintViolation.error(format!("`{}` does not tell the entity's versions apart", self.from))
            );
        }
        let Some(set) = &self.set else { return Ok(Outcome { rows_affected: Some(1), ..Outcome::default() }) };
        row[start] = validity_column(&receiver.table, &self.from)?.read(&at)?;
        for (column, value) in columns.iter().zip(&mut row) {
            set.get(column).into_iter().for_each(|new| value.clone_from(new));
        }
        let sources = Vec::from_iter(&close.targets);
        for source in &sources {
            executor.router.check_no_new_columns(receiver, &source.id).await?;
        }
        let mut columns = columns.clone();
        receiver.supply(&mut columns, &mut row, 1).await?;
        for (shard, insert) in executor.router.insert_row(receiver, (&columns, row.clone()), &sources, |_| None).await?
        {
            run_insert(&shard, &insert, branches, budget).await?;
        }
        executor.claim_rows(&self.indexes, (&columns, &row), branches).await?;
        Ok(Outcome { rows_affected: Some(2), ..Outcome::default() })
    }
}
