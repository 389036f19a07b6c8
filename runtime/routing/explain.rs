//! A plan as rows: each node with its shards, why they were chosen or left out, and the SQL that they get.

use super::plan::{Combine, Plan};
use crate::ids::ShardId;
use crate::shards::{Outcome, Query, ResultColumn, with_subqueries};
use crate::value::{TypeName, Value};
use std::time::Duration;

struct Printer {
    rows: Vec<Vec<Value>>,
    nodes: i128,
    is_analysed: bool,
}

/// The number of a node, and that of the node whose input it gives.
type Place = (i128, Option<i128>);

fn sql_of(query: &Query) -> String {
    with_subqueries(&query.sql, query.inputs.iter().map(|(_, input)| input.table.name.clone()))
}

impl Printer {
    fn row(&mut self, (node, parent): Place, step: &str, shard: Option<&ShardId>, why: &str, query: Option<&Query>) {
        let (sql, cell) =
            (query.map(sql_of), |text: Option<&str>| text.map_or(Value::Null, |text| Value::Text(text.trim().into())));
        let mut row = Vec::from([Some(step), shard.map(AsRef::as_ref), Some(why), sql.as_deref()].map(cell));
        row.extend([Value::Int(node), parent.map_or(Value::Null, Value::Int)]);
        row.extend([Value::Null, Value::Null].into_iter().filter(|_| self.is_analysed));
        self.rows.push(row);
    }

    fn measure(&mut self, measured: Option<(u64, Duration)>) {
        if let (Some([.., rows, time]), Some((count, taken))) = (self.rows.last_mut().map(Vec::as_mut_slice), measured)
        {
            (*rows, *time) = (Value::Int(count.into()), Value::Float(taken.as_micros() as f64 / 1000.0));
        }
    }

    fn node(&mut self, plan: &Plan, place: Place) {
        for feed in &plan.feeds {
            self.nodes += 1;
            let own = (self.nodes, Some(place.0));
            let name = feed.input.as_ref().map(|input| format!(", as `{}`", input.table.name)).unwrap_or_default();
            self.row(own, "input", None, &format!("{}{name}", feed.what), None);
            self.node(&feed.plan, own);
        }
        let Some(reasons) = &plan.reasons else { return };
        for (target, why) in plan.targets.iter().zip(&reasons.chosen) {
            self.row(place, "run", Some(&target.id), why, Some(&target.query));
            self.measure(*target.measured.lock());
        }
        reasons.skipped.iter().for_each(|(id, why)| self.row(place, "skip", Some(id), why, None));
        match &plan.combine {
            Combine::Sort(sort) => self.row(place, "merge", None, &sort.description(), None),
            Combine::Finish(finish) => {
                self.row(place, "merge", Some(&finish.merge_shard.id), &finish.why, Some(&finish.query))
            }
            Combine::Move(moved) => {
                for (target, delete) in plan.targets.iter().zip(&moved.deletes) {
                    self.row(place, "run", Some(&target.id), "the rows leave their old key", Some(delete));
                }
                moved
                    .destinations
                    .iter()
                    .for_each(|(id, _)| self.row(place, "insert", Some(id), "a new key may lead here", None));
            }
            Combine::Distribute(distribute) => {
                for (target, (_, search)) in
                    distribute.rivals.iter().flat_map(|rivals| plan.targets.iter().zip(&rivals.searches))
                {
                    self.row(
                        place,
                        "check",
                        Some(&target.id),
                        "it may have a key that its collation calls equal",
                        Some(search),
                    );
                }
            }
            Combine::Copy(copy) => {
                copy.copies[1..].iter().for_each(|to| self.row(place, "copy", Some(&to.shard.id), &copy.why, None))
            }
            Combine::Concatenate | Combine::Copies { .. } | Combine::Limited(_) | Combine::Ready(_) => {}
        }
    }
}

impl Plan {
    /// With `is_analysed`, the plan has run, and each shard's rows and milliseconds are shown too.
    pub fn explain(&self, is_analysed: bool) -> Outcome {
        let mut printer = Printer { rows: Vec::new(), nodes: 1, is_analysed };
        printer.node(self, (1, None));
        let typed = |(name, type_name): (&str, &'static str)| ResultColumn {
            type_name: Some(TypeName::new(type_name)),
            ..ResultColumn::text(name)
        };
        let numbers = [("node", "integer"), ("parent", "integer"), ("rows", "bigint"), ("ms", "double precision")];
        let numbers = numbers.into_iter().take(if is_analysed { 4 } else { 2 }).map(typed);
        let columns = ["step", "shard", "why", "sql"].map(ResultColumn::text).into_iter().chain(numbers).collect();
        Outcome { rows_affected: None, columns: Some(columns), rows: Some(printer.rows) }
    }
}
