//! Runs a plan's tree: first the plans that give its inputs, and then the plan itself.

use super::branches::Branches;
use super::combine::{check_keys, concatenate};
use super::single::{run_plan, run_target};
use super::{Executor, copies, moves};
use crate::error::{Code, Error, Result};
use crate::routing::{Combine, Limited, Plan, Target, nested};
use crate::shards::{Budget, Outcome};
use crate::value::Param;
use futures_util::future::BoxFuture;

/// Gives each target the number of the picked rows that it has as its LIMIT.
async fn run_limited(plan: &Plan, limited: &Limited, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
    let (Limited { receiver, picks, parameter }, mut parts) = (limited, Vec::new());
    let shards =
        receiver.route(receiver.placed.key(), &picks.rows().concat(), |_, error| error).await?.unwrap_or_default();
    let share = |target: &Target| Vec::from_iter((0..shards.len()).filter(|pick| shards[*pick] == target.id));
    let shares = Vec::from_iter(plan.targets.iter().map(share));
    for (target, share) in plan.targets.iter().zip(&shares) {
        let mut query = target.query.clone();
        for argument in query.arguments.iter_mut().filter(|argument| argument.number == *parameter) {
            argument.param = Param::Number(share.len().to_string().into());
        }
        let mut part = run_target(target, &query, branches, budget).await?;
        if let Some(check) = &plan.key_check {
            check_keys(check, target, &mut part).await?;
        }
        parts.push(part);
    }
    plan.check_current()?;
    concatenate(&Vec::from_iter(plan.targets.iter().zip(shares.iter().map(Vec::as_slice))), parts)
}

impl Executor {
    fn too_much(&self, what: &str, earlier: &[String]) -> Error {
        let after = if earlier.is_empty() { String::new() } else { format!(", after {}", earlier.join(" and ")) };
        Code::ResultTooLarge.error(format!(
            "gathering {what} exceeds limits.gather_bytes ({}){after}. Add conditions on those rows, select fewer columns, join on \
             the shard keys of tables that are placed alike, or replicate the smaller table. EXPLAIN shows what is gathered",
            self.limits.gather_bytes
        ))
    }

    /// Runs the plans under this one, and fills its inputs. They all count against `gathered`.
    pub(super) fn feed<'a>(
        &'a self,
        plan: &'a Plan,
        branches: &'a mut Branches,
        gathered: &'a Budget,
    ) -> BoxFuture<'a, Result<()>> {
        nested(async move {
            let mut earlier = Vec::new();
            for feed in &plan.feeds {
                self.feed(&feed.plan, branches, gathered).await?;
                let rows = match self.run_node(&feed.plan, branches, gathered).await {
                    Err(error) if error.code == Code::ResultTooLarge && gathered.is_spent() => {
                        return Err(self.too_much(&feed.what, &earlier));
                    }
                    outcome => outcome?.rows.unwrap_or_default(),
                };
                let Some(input) = &feed.input else { continue };
                if rows.first().is_some_and(|row| row.len() != input.shapes.len()) {
                    return Err(Code::Conflict.error("the table's columns have just changed"));
                }
                earlier.push(format!("{} ({})", feed.what, rows.len()));
                input.fill(rows);
            }
            Ok(())
        })
    }

    async fn run_node(&self, plan: &Plan, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
        match &plan.claims {
            Some(claims) => Box::pin(self.run_claiming(plan, claims, branches, budget)).await,
            None => self.run_combining(plan, branches, budget).await,
        }
    }

    pub(super) async fn run_combining(&self, plan: &Plan, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
        match &plan.combine {
            Combine::Move(moved) => Box::pin(moves::run(self, plan, moved, branches, budget)).await,
            Combine::Distribute(distribute) => Box::pin(self.distribute(plan, distribute, branches, budget)).await,
            Combine::Limited(limited) => Box::pin(run_limited(plan, limited, branches, budget)).await,
            Combine::Copy(copy) => Box::pin(copies::run(plan, copy, branches, budget)).await,
            _ => Box::pin(run_plan(plan, branches, budget)).await,
        }
    }

    pub(super) async fn run_tree(&self, plan: &Plan, branches: &mut Branches, budget: &Budget) -> Result<Outcome> {
        if !plan.feeds.is_empty() {
            self.feed(plan, branches, &Budget::new(self.limits.gather_bytes)).await?;
        }
        self.run_node(plan, branches, budget).await
    }

    /// Runs a plan for its measurements, and drops its rows.
    pub(super) async fn analyse(&self, plan: &Plan, branches: &mut Branches) -> Result<Outcome> {
        plan.each_node(&mut |node| {
            node.targets.iter().for_each(|target| *target.measured.lock() = Some(Default::default()))
        });
        self.run_tree(plan, branches, &Budget::new(self.limits.result_bytes)).await?;
        Ok(plan.explain(true))
    }
}
