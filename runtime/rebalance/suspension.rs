//! Keeps triggers, rules and foreign keys from acting on the rows that move.

use super::colocation_group::{ColocationGroup, Member, obstacle};
use super::links::{Links, When};
use super::proof::stores_alike;
use crate::engine::Isolation;
use crate::error::{Error, Result};
use crate::ids::ShardId;
use crate::routing::Part;
use crate::shards::{Access, Branch, Rank, Role, Shard, Shards, Suspension};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// What a move asks of one database.
pub struct Need {
    pub suspension: Suspension,
    /// Why the rows cannot move without that.
    pub cause: Option<String>,
}

impl Need {
    /// The obstacle if the database refuses.
    pub fn unmet(&self, shard: &Shard) -> Option<Error> {
        let (cause, privilege) = (self.cause.as_ref()?, shard.engine.dialect().moves.privilege.unwrap_or_default());
        Some(
            obstacle(format!(
                "{cause}, which must be suspended while rows move on `{}`; that takes {privilege}",
                shard.id
            ))
            .on(&shard.id),
        )
    }

    /// Tries it out in a transaction that does nothing else.
    pub async fn can_be_met(&self, shard: &Arc<Shard>) -> Result<bool> {
        if shard.engine.dialect().moves.privilege.is_none() || self.suspension == Suspension::Nothing {
            return Ok(self.suspension != Suspension::Nothing);
        }
        let mut branch = Branch::reserve(shard, Role::Reader, Some(Isolation::ReadCommitted), Rank::yielding()).await?;
        branch.begin().await?;
        let can = branch.suspend(self.suspension).await;
        branch.rollback().await;
        can
    }
}

impl ColocationGroup {
    /// Each table with its links, on each of its shards.
    fn linked(&self) -> Vec<(&Member, &ShardId, &Part, &Links)> {
        let mut all = Vec::new();
        for member in &self.0 {
            all.extend(member.links.iter().map(|(id, links)| (member, id, &member.parts[id], links)));
        }
        all
    }

    /// Where any user may suspend the rules, they always are. Elsewhere a move asks for no more than it needs.
    pub fn need(&self, shard: &Shard) -> Result<Need> {
        let (mut here, moves) = (self.linked(), &shard.engine.dialect().moves);
        here.retain(|(_, _, part, _)| part.shard.id == shard.id);
        if moves.privilege.is_none() {
            let is_alike = |member: &Member| {
                let (columns, parts) = (member.columns().unwrap_or_default(), Vec::from_iter(member.parts.values()));
                parts.windows(2).all(|pair| stores_alike(pair[0], pair[1], &columns))
            };
            let suspension =
                if self.0.iter().all(is_alike) { Suspension::RulesAndStrictness } else { Suspension::Rules };
            return Ok(Need { suspension, cause: None });
        }
        let (mut cause, mut disturbed, mut has_unchecked) = (None, None, false);
        for (member, id, _, links) in here {
            let name = &member.name;
            for reaction in &links.reactions {
                // Rows that differ in their shard keys cannot meet in a constraint that has the key.
                let is_harmless =
                    !reaction.columns.is_empty() && member.key().iter().all(|key| reaction.columns.contains(key));
                match reaction.when {
                    When::UnlessSuspended => cause = cause.or(Some(format!("`{name}` has {}", reaction.what))),
                    When::IfSuspended if !is_harmless => disturbed = Some(format!("{} of `{name}`", reaction.what)),
                    _ => {}
                }
            }
            let mut back = links
                .referrers
                .iter()
                .filter(|one| self.leads_back(id, member, one) && !(one.restricts && member.is(id, &one.table)));
            cause =
                cause.or(back.next().map(|one| format!("`{}` has a foreign key to `{name}` in a cycle", one.table)));
            has_unchecked |= links.references.iter().any(|reference| !reference.is_checked);
        }
        if let (Some(cause), Some(disturbed)) = (&cause, &disturbed) {
            let problem = format!(
                "{cause} on `{}`, and suspending that would upset {disturbed}; drop one of them for that time",
                shard.id
            );
            return Err(obstacle(problem).on(&shard.id));
        }
        let is_wanted = cause.is_some() || (has_unchecked && disturbed.is_none());
        Ok(Need { suspension: if is_wanted { Suspension::Rules } else { Suspension::Nothing }, cause })
    }

    /// Fails if a trigger on a shard would fire though the rules are suspended.
    pub fn check_guarded(&self, shard: &Shard) -> Result<()> {
        for (member, id, _, links) in self.linked().into_iter().filter(|(_, _, part, _)| part.shard.id == shard.id) {
            let mut open = links
                .reactions
                .iter()
                .filter(|one| shard.engine.dialect().moves.guards_triggers && !one.is_guarded.load(Relaxed));
            if let Some(reaction) = open.next() {
                return Err(obstacle(format!(
                    "{} of `{}` on `{id}` could not be suspended",
                    reaction.what, member.name
                ))
                .on(id));
            }
        }
        Ok(())
    }

    /// Gives the triggers their guards or takes those off, where no setting suspends them. With `None`, this only checks
    /// that it could.
    pub async fn guard_triggers(&self, shards: &Shards, are_guarded: Option<bool>) -> Result<()> {
        for (member, id, Part { shard, name, .. }, links) in self.linked() {
            let triggers =
                Vec::from_iter(links.reactions.iter().filter(|reaction| reaction.when == When::UnlessSuspended));
            // An attempt that has failed may have left some guards, so those are always looked for.
            let is_done = triggers.iter().all(|trigger| trigger.is_guarded.load(Relaxed) && are_guarded == Some(true));
            if is_done || !shard.engine.dialect().moves.guards_triggers || shards.check_writable(id, true).is_err() {
                continue;
            }
            let guard = async {
                let (schema, table) = name.resolve(shard.engine);
                let mut session = shard.connections.upkeep_writers.dedicated(Access::Schema).await?;
                let guarded = session.guard_triggers(schema.as_deref(), &table, are_guarded).await;
                session.finish(guarded)
            };
            shard.connections.upkeep(guard).await.map_err(|error| match error.retryable {
                true => error,
                false => obstacle(format!(
                    "the triggers of `{}` on `{id}` must be replaced while rows move, which takes MariaDB's TRIGGER privilege, \
                     SET USER for another user's trigger, and with a binary log SUPER or log_bin_trust_function_creators: {error}",
                    member.name
                )),
            })?;
            if let Some(is_guarded) = are_guarded {
                triggers.iter().for_each(|trigger| trigger.is_guarded.store(is_guarded, Relaxed));
            }
        }
        Ok(())
    }
}
