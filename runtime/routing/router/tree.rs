//! Binds a statement to its values, and grows its plan into a tree where one node will not do.

use super::Router;
use super::describe::Rows;
use super::planning::Attempt;
use super::prepared::Prepared;
use super::scope::Scope;
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::routing::plan::{Combine, Feed, Limited, Plan, nested};
use crate::routing::planner::Purpose;
use crate::routing::statement::{Given, Routed, Typing};
use crate::shards::{Argument, Query, ResultColumn};
use crate::sql::Explain;
use crate::value::Param;
use futures_util::future::BoxFuture;
use std::collections::BTreeSet;
use std::sync::Arc;

/// The most steps that one statement is taken apart in.
const MAX_STEPS: usize = 256;
/// The most levels of inputs under a statement.
const MAX_DEPTH: usize = 32;

/// Says whether gathering might succeed where a part of a statement has failed by itself.
fn may_be_mended(error: &Error) -> bool {
    matches!(
        error.code,
        Code::Unsupported | Code::InvalidSql | Code::StatementFailed | Code::DataError | Code::DoesNotExist
    )
}

/// Changes each query whose rows are the plan's result.
fn change_results(plan: &mut Plan, change: impl Fn(&mut Query)) {
    match &mut plan.combine {
        Combine::Finish(finish) => change(&mut finish.query),
        Combine::Move(moved) => moved.endings.values_mut().for_each(change),
        _ => plan.targets.iter_mut().for_each(|target| change(&mut target.query)),
    }
}

/// Gives a query's result the names and types that it has on one database.
fn present(plan: &mut Plan, headings: &[ResultColumn]) {
    change_results(plan, |query| query.read_as = Some(headings.iter().map(|heading| heading.declared).collect()));
    plan.headings = Some(headings.into());
}

impl Router {
    /// `in_use` are the shards that the transaction needs anyway.
    pub async fn plan(&self, prepared: &Arc<Prepared>, given: Given<'_>, in_use: &BTreeSet<ShardId>) -> Result<Plan> {
        let statement = &*prepared.statement;
        if given.params.len() != statement.parameter_count {
            let message = format!(
                "the SQL takes {} parameters, and `params` has {}",
                statement.parameter_count,
                given.params.len()
            );
            return Err(Code::ParameterCount.error(message));
        }
        let pinned = match given.key {
            Some(_) if given.shard.is_some() => {
                return Err(Code::InvalidRequest.error("give `key` or `shard`, not both"));
            }
            Some(key) => Some(Box::pin(self.pin(key)).await?),
            None => None,
        };
        let (typing, is_explained) = (&Typing::default(), statement.explain.is_some());
        let found = parking_lot::Mutex::default();
        let (look_ups, pinned) = (given.may_look_up.then_some(&found), pinned.as_ref());
        let scope = Scope { given, pinned, in_use, typing, inputs: &[], host: None, depth: 0, is_explained, look_ups };
        let routed = self.routed(statement, scope).await?;
        routed.check_validity()?;
        let mut plan = match self.attempt(prepared, &routed, scope).await? {
            Attempt::Planned(plan) => self.close(&routed, scope, plan).await?,
            attempt => Box::pin(self.whole_tree(prepared, &routed, scope, attempt)).await?,
        };
        plan.look_ups = std::mem::take(&mut found.lock());
        plan.can_share &= plan.look_ups.is_empty();
        // The key stays on its shard for as long as its table is locked.
        plan.tables.extend(pinned.iter().map(|(table, _)| table.clone()));
        Ok(match statement.explain {
            Some(Explain::Plan) => Plan { combine: Combine::Ready(plan.explain(false)), ..Plan::nothing() },
            _ => plan,
        })
    }

    async fn close(&self, routed: &Routed<'_>, scope: Scope<'_>, mut plan: Plan) -> Result<Plan> {
        plan.reasons = scope.is_explained.then(|| Box::new(routed.reasons(&plan)));
        for relation in routed.statement.written().filter(|_| !scope.is_explained) {
            self.placements.note_write(&routed.statement.relations[relation].name, &routed.tables[relation]).await?;
        }
        Ok(plan)
    }

    /// One shard describes the client's own statement first. That gives the error, the parameters' types and the result's
    /// columns that one database would.
    async fn whole_tree(
        &self,
        prepared: &Arc<Prepared>,
        routed: &Routed<'_>,
        scope: Scope<'_>,
        first: Attempt,
    ) -> Result<Plan> {
        let (typing, headings) = match self.describe_whole(routed, scope).await? {
            Some((query, description)) => {
                let index = |argument: &Argument| argument.number - 1;
                let casts =
                    query.arguments.iter().map(index).zip(description.parameters.iter().cloned()).rev().collect();
                let arguments =
                    query.arguments.iter().rev().map(|argument| (index(argument), argument.clone())).collect();
                (Typing { casts, arguments }, Some(description))
            }
            None => Default::default(),
        };
        let is_uniform = self.has_one_engine(&routed.tables);
        let (mut plan, _) =
            self.tree(prepared, Scope { typing: &typing, ..scope }, Some(first), (false, is_uniform)).await?;
        if let Some(description) = headings.filter(|_| !routed.statement.writes) {
            present(&mut plan, &description.headings);
        }
        plan.can_share &= plan.feeds.is_empty();
        Ok(plan)
    }

    /// With `is_input`, this also describes the plan's rows.
    fn tree<'a>(
        &'a self,
        prepared: &'a Arc<Prepared>,
        scope: Scope<'a>,
        first: Option<Attempt>,
        (is_input, is_uniform): (bool, bool),
    ) -> BoxFuture<'a, Result<(Plan, Option<Rows>)>> {
        nested(async move {
            if scope.depth > MAX_DEPTH {
                let message = format!("more than {MAX_DEPTH} levels of subqueries would each need other shards' rows");
                return Err(Code::LimitExceeded.error(message));
            }
            match Box::pin(self.grow(prepared.clone(), scope, first, (is_input, is_uniform))).await {
                Err(error)
                    if may_be_mended(&error)
                        && let Some(other) = prepared.otherwise() =>
                {
                    tracing::debug!(%error, "a statement is gathered, since it could not be taken apart");
                    Box::pin(self.grow(other, scope, None, (is_input, is_uniform))).await
                }
                grown => grown,
            }
        })
    }

    async fn grow(
        &self,
        mut prepared: Arc<Prepared>,
        outer: Scope<'_>,
        mut first: Option<Attempt>,
        (is_input, mut is_uniform): (bool, bool),
    ) -> Result<(Plan, Option<Rows>)> {
        let (mut params, mut inputs, mut in_use) =
            (outer.given.params.to_vec(), outer.inputs.to_vec(), outer.in_use.clone());
        let (mut feeds, mut picks, mut host) = (Vec::new(), None, outer.host.cloned());
        for _ in 0..MAX_STEPS {
            let given = Given { params: &params, ..outer.given };
            let scope = Scope { given, inputs: &inputs, in_use: &in_use, host: host.as_ref(), ..outer };
            let routed = self.routed(&prepared.statement, scope).await?;
            is_uniform &= self.has_one_engine(&routed.tables);
            let attempt = match first.take() {
                Some(attempt) => attempt,
                None => Box::pin(self.attempt(&prepared, &routed, scope)).await?,
            };
            let study = match attempt {
                Attempt::Step(study) => study,
                Attempt::Instead(other, more) => {
                    params.extend(more);
                    prepared = other;
                    continue;
                }
                Attempt::Planned(mut plan) => {
                    if let (Some((picks, parameter)), Some(first)) = (picks, plan.targets.first()) {
                        let receiver = self.receiver_of(&routed, first.query.tables[0].clone());
                        plan.combine = Combine::Limited(Box::new(Limited { receiver, picks, parameter }));
                    }
                    let rows = Box::pin(self.describe_rows(&routed, &plan, is_input, !feeds.is_empty())).await?;
                    if is_input && is_uniform {
                        change_results(&mut plan, |query| {
                            (query.read_as, query.is_verbatim) = (Some(Vec::new()), true)
                        });
                    }
                    return Ok((Plan { feeds, ..self.close(&routed, scope, plan).await? }, rows));
                }
            };
            let rewrite = study.analysis.rewrite.as_ref().ok_or_else(|| Code::Internal.error("a study has no step"))?;
            let rewrite = rewrite.as_ref().map_err(Clone::clone)?;
            let step = study.step(&prepared, rewrite).await?;
            let mut planned = Vec::new();
            for (part, own) in rewrite.parts.iter().zip(&step.parts) {
                let scope = Scope { host: Some(&study.shard), depth: scope.depth + 1, ..scope };
                let (plan, rows) =
                    self.tree(own, scope, None, (!matches!(part.purpose, Purpose::Effect), is_uniform)).await?;
                let input = rows.map(|rows| rows.into_input(part, &prepared.statement)).transpose()?;
                planned.push((Feed { plan, input, what: part.what.clone() }, &part.purpose));
            }
            for (feed, purpose) in planned {
                feed.plan
                    .each_node(&mut |node| in_use.extend(node.targets.iter().map(|target| target.shard.id.clone())));
                inputs.extend(feed.input.clone());
                if let (Purpose::Picks, Some(input)) = (purpose, &feed.input) {
                    params.push(Param::Number("0".into()));
                    picks = Some((input.clone(), params.len()));
                }
                feeds.push(feed);
            }
            (prepared, host) = (step.rest.clone(), Some(study.shard.clone()));
        }
        Err(Code::LimitExceeded
            .error(format!("the statement would have to be taken apart in more than {MAX_STEPS} steps")))
    }
}
