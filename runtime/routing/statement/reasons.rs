//! Says why a statement goes to its shards, and not to the others.

use super::routed::Routed;
use crate::routing::plan::{Combine, Plan, Reasons, Target};

impl Routed<'_> {
    fn why(&self, target: &Target, plan: &Plan) -> String {
        let sharded = plan.tables.iter().find(|table| table.is_sharded());
        let single = plan.tables.iter().find(|table| !table.is_distributed());
        let why = match (sharded, single, plan.tables.first()) {
            _ if self.explicit => "the request names it".into(),
            _ if !target.rows.is_empty() => format!("it takes the keys of {} of the rows", target.rows.len()),
            _ if matches!(plan.combine, Combine::Distribute(_)) => {
                "it gets those of the new rows whose keys it takes".into()
            }
            _ if matches!(plan.combine, Combine::Limited(_)) => {
                "its LIMIT is its share of the rows that were picked".into()
            }
            _ if matches!(plan.combine, Combine::Copy(_)) => "it computes the rows for all the copies".into(),
            _ if self.is_under_key && plan.targets.len() == 1 && !self.statement.writes => {
                "it has the request's key".into()
            }
            (Some(table), ..) => {
                let key = table.key().join("`, `");
                match (table.layout.shards().len(), plan.targets.len()) {
                    (all, left) if all == left => {
                        format!("no condition on `{key}` rules out a shard of `{}`", table.name)
                    }
                    (all, left) if self.placements.has_unique(table) => format!(
                        "the conditions on `{key}` and on unique columns leave {left} of the {all} shards of `{}`",
                        table.name
                    ),
                    (all, left) => {
                        format!("the conditions on `{key}` leave {left} of the {all} shards of `{}`", table.name)
                    }
                }
            }
            (_, Some(_), _) => "it holds the tables that are not sharded".into(),
            (.., Some(table)) if self.statement.writes => format!("every copy of `{}` is written", table.name),
            (.., Some(table)) => format!("it has a copy of `{}`, and any copy will do", table.name),
            (.., None) if !self.tables.is_empty() => "the statement reads only inputs, so any shard will do".into(),
            (.., None) => "the statement names no table, so the home shard runs it".into(),
        };
        if target.if_written.is_some() { why + "; it is read-only, so no row may match" } else { why }
    }

    pub fn reasons(&self, plan: &Plan) -> Reasons {
        let mut skipped = Vec::new();
        if let Some(table) = plan.tables.iter().find(|table| table.is_sharded() && !self.explicit) {
            let why = format!("it holds no `{}` that the statement can meet", table.key().join("`, `"));
            let others = table.layout.shards().iter().filter(|id| plan.targets.iter().all(|target| target.id != **id));
            skipped.extend(others.map(|id| (id.clone(), why.clone())));
        }
        Reasons { chosen: plan.targets.iter().map(|target| self.why(target, plan)).collect(), skipped }
    }
}
