//! Writes the first copy of a replicated table, and gives the others its rows.

use super::branches::Branches;
use super::combine::split_off;
use super::single::{run_insert, run_query, run_target};
use crate::error::{Code, Result};
use crate::routing::{Copy, Destination, Plan};
use crate::shards::{Budget, ByKey, Change, Outcome, Query};
use crate::value::Value;

/// One row on its way to one copy.
struct Writer<'a> {
    copy: &'a Copy,
    to: &'a Destination,
    columns: &'a [String],
    /// The time in microseconds that every copy's trigger is to read.
    now: i64,
    row: Vec<Value>,
}

/// Gives a write a fixed clock if its table's trigger may read that, and its engine can.
fn at(now: i64, copy: &Copy, to: &Destination, mut query: Query) -> Query {
    if let Some(start) = to.shard.engine.dialect().syntax.with_clock.filter(|_| copy.trigger.is_some() && query.writes)
    {
        query.sql.insert_str(0, &start(now));
    }
    query
}

impl Writer<'_> {
    async fn by_key(&self, action: ByKey<'_>, key: &[String], branches: &mut Branches) -> Result<Outcome> {
        let value_of = |name: &str| {
            self.columns.iter().position(|column| column == name).map_or(Value::Null, |at| self.row[at].clone())
        };
        let query = Query::by_key(self.to.shard.engine, (&self.to.name, &self.to.table), (action, key), value_of)?;
        run_query(&self.to.shard, &at(self.now, self.copy, self.to, query), branches, &Budget::for_own_use()).await
    }

    async fn read(&self, branches: &mut Branches) -> Result<Option<Vec<Value>>> {
        Ok(self
            .by_key(ByKey::Read(&self.copy.columns), &self.copy.key, branches)
            .await?
            .rows
            .and_then(|mut rows| rows.pop()))
    }

    async fn write(&self, branches: &mut Branches) -> Result<()> {
        let (Copy { change, key, changed, upserts, replaces, .. }, Destination { shard, name, table }) =
            (self.copy, self.to);
        let met = match change {
            Change::Delete => self.by_key(ByKey::Delete, key, branches).await?.count(),
            Change::Insert if *replaces => {
                for index in table.unique.iter().filter(|index| index.iter().all(|name| self.columns.contains(name))) {
                    self.by_key(ByKey::Delete, index, branches).await?;
                }
                0
            }
            Change::Insert if !upserts => 0,
            _ => self.by_key(ByKey::Update(changed), key, branches).await?.count(),
        };
        match (met, change) {
            (0, Change::Insert) => {
                let insert = Query::insert_row(shard.engine, (name, table), self.columns, &self.row, None)?;
                run_insert(shard, &at(self.now, self.copy, self.to, insert), branches, &Budget::for_own_use())
                    .await
                    .map(drop)
            }
            // A foreign key's action may have deleted the row along with an earlier one.
            (0, Change::Update) => Err(Code::ReplicasDiffer
                .error(format!("the copies of `{name}` differ: this one lacks a row"))
                .on(&shard.id)),
            _ => Ok(()),
        }
    }

    /// The copy's own trigger has run too, and may have stored other values than the first copy's did.
    async fn overrule(&self, trigger: &str, branches: &mut Branches) -> Result<()> {
        let spelt = |row: &[Value]| Vec::from_iter(row.iter().map(Value::to_param));
        if self.read(branches).await?.is_some_and(|stored| spelt(&stored) == spelt(&self.row)) {
            return Ok(());
        }
        let id = &self.to.shard.id;
        let switch = async |branches: &mut Branches, are_on| match branches.get_mut(id) {
            Some(open) => open.branch.run_triggers(are_on).await,
            None => Ok(false),
        };
        if !switch(branches, false).await? {
            let message = format!(
                "the trigger `{trigger}` gives each copy of the replicated table `{}` another value, and cannot be turned off to \
                 copy the row; use a column's default in its place, or on PostgreSQL grant SET on session_replication_role",
                self.to.name
            );
            return Err(Code::Unsupported.error(message).on(id));
        }
        self.by_key(ByKey::Update(&self.copy.changed), &self.copy.key, branches).await?;
        switch(branches, true).await.map(drop)
    }
}

pub async fn run(plan: &Plan, copy: &Copy, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    let (target, first, now) = (&plan.targets[0], &copy.copies[0], chrono::Utc::now().timestamp_micros());
    let (mut columns, mut rows) = (&copy.columns, Vec::new());
    if let Some((select, input)) = &copy.picks {
        (columns, rows) =
            (&copy.key, run_query(&target.shard, select, branches, budget).await?.rows.unwrap_or_default());
        input.fill(rows.clone());
    }
    let mut outcome = run_target(target, &at(now, copy, first, target.query.clone()), branches, budget).await?;
    if copy.picks.is_none() {
        rows = split_off(&mut outcome, columns.len());
    }
    budget.refund(&rows);
    plan.check_current()?;
    // RETURNING does not show what a later trigger has done.
    if copy.picks.is_some() || copy.trigger.is_some() {
        for row in std::mem::take(&mut rows) {
            rows.extend(Writer { copy, to: first, columns, now, row }.read(branches).await?);
        }
    }
    for to in &copy.copies[1..] {
        for mut row in rows.iter().cloned() {
            for (column, value) in
                copy.columns.iter().zip(&mut row).filter(|(column, _)| to.may_round(column, &first.table))
            {
                *value = to.fitted(column, value)?;
            }
            let writer = Writer { copy, to, columns: &copy.columns, now, row };
            writer.write(branches).await?;
            if let Some(trigger) = &copy.trigger {
                writer.overrule(trigger, branches).await?;
            }
        }
    }
    Ok(outcome)
}
