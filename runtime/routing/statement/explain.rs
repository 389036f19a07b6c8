//! A plan as rows: each shard, why it was chosen or left out, and the SQL that it gets.

use super::routed::Routed;
use crate::ids::ShardId;
use crate::log::Layout;
use crate::routing::plan::{Combine, Plan, Target};
use crate::shards::{Outcome, ResultColumn};
use crate::value::Value;

fn row(step: &str, shard: Option<&ShardId>, why: &str, sql: Option<&str>) -> Vec<Value> {
    let cell = |text: Option<&str>| text.map_or(Value::Null, |text| Value::Text(text.trim().into()));
    [Some(step), shard.map(AsRef::as_ref), Some(why), sql].map(cell).into()
}

impl Routed<'_> {
    fn why(&self, target: &Target, targets: usize) -> String {
        let sharded = self.tables.iter().find(|table| table.is_sharded());
        let single = self.tables.iter().find(|table| !table.is_distributed());
        let why = match (sharded, single, self.tables.first()) {
            _ if self.explicit => "the request names it".into(),
            _ if !target.rows.is_empty() => format!("it takes the keys of {} of the rows", target.rows.len()),
            (Some(table), ..) => {
                let key = table.key().join("`, `");
                match table.layout.shards().len() {
                    all if all == targets => format!("no condition on `{key}` rules out a shard of `{}`", table.name),
                    all => format!("the conditions on `{key}` leave {targets} of the {all} shards of `{}`", table.name),
                }
            }
            (_, Some(_), _) => "it holds the tables that are not sharded".into(),
            (.., Some(table)) if self.statement.writes => format!("every copy of `{}` is written", table.name),
            (.., Some(table)) => format!("it has a copy of `{}`, and any copy will do", table.name),
            (.., None) => "the statement names no table, so the home shard runs it".into(),
        };
        if target.if_written.is_some() { why + "; it is read-only, so no row may match" } else { why }
    }

    pub fn explain(&self, plan: Plan) -> Plan {
        let mut rows = Vec::new();
        for target in &plan.targets {
            rows.push(row("run", Some(&target.id), &self.why(target, plan.targets.len()), Some(&target.query.sql)));
        }
        if let Some(Layout::Sharded { shards, key, .. }) =
            self.tables.iter().find(|table| table.is_sharded() && !self.explicit).map(|table| &table.layout)
        {
            let why = format!("it holds no `{}` that the statement can meet", key.join("`, `"));
            let skipped = shards.iter().filter(|id| plan.targets.iter().all(|target| target.id != **id));
            rows.extend(skipped.map(|id| row("skip", Some(id), &why, None)));
        }
        match &plan.combine {
            Combine::Sort(sort) => rows.push(row("merge", None, &sort.description(), None)),
            Combine::Finish(finish) => {
                rows.push(row("merge", Some(&finish.merge_shard.id), &finish.why, Some(&finish.query.sql)))
            }
            Combine::Move(moved) => {
                for (target, delete) in plan.targets.iter().zip(&moved.deletes) {
                    rows.push(row("run", Some(&target.id), "the rows leave their old key", Some(&delete.sql)));
                }
                rows.extend(
                    moved.destinations.iter().map(|(id, _)| row("insert", Some(id), "a new key may lead here", None)),
                );
            }
            Combine::Concatenate | Combine::Copies { .. } | Combine::Ready(_) => {}
        }
        let columns = ["step", "shard", "why", "sql"].map(ResultColumn::text).into();
        let outcome = Outcome { rows_affected: None, columns: Some(columns), rows: Some(rows) };
        Plan { targets: Vec::new(), may_write: false, combine: Combine::Ready(outcome), ..plan }
    }
}
