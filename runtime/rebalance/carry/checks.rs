//! The checks that a move makes within its transaction.

use super::{Cargo, Carrier, MAX_BYTES, is_read_as_stored, too_large};
use crate::error::{Code, Result, counted};
use crate::ids::ShardId;
use crate::rebalance::colocation_group::{ColocationGroup, Member, obstacle};
use crate::rebalance::links::joins_keys;
use crate::rebalance::proof::Unseen;
use crate::routing::{KeyRange, Part};
use crate::shards::Budget;

impl Carrier<'_> {
    /// Fails unless the destination now has each of these rows, value for value.
    pub(super) async fn read_back(&mut self, cargo: &Cargo<'_>, to: &ShardId, mut unseen: Unseen) -> Result<()> {
        let (member, budget) = (cargo.member, Budget::new(MAX_BYTES));
        let part = member.part(to)?;
        for selection in cargo.selections(KeyRange::default(), Some(to)) {
            let query = part.rows(&member.columns()?, selection, is_read_as_stored(member), false)?;
            let outcome = self.branch(&part.shard, true).await?.run(&query, &budget).await.map_err(too_large)?;
            outcome.rows.iter().flatten().for_each(|row| unseen.see(row));
        }
        match unseen.count() {
            0 => Ok(()),
            count => Err(obstacle(format!(
                "{} of `{}` would not read the same on `{to}`; give both servers the same settings, such as the locale",
                counted(count, "row"),
                member.name
            ))
            .on(to)),
        }
    }

    /// Makes the checks that a destination's foreign keys have not. A row that had nothing to refer to before may stay so.
    pub(super) async fn check_references(
        &mut self,
        group: &ColocationGroup,
        cargo: &Cargo<'_>,
        source: &ShardId,
        to: &ShardId,
    ) -> Result<()> {
        let (member, part) = (cargo.member, cargo.member.part(to)?);
        if !self.suspend(group, &part.shard).await? {
            return Ok(());
        }
        for reference in &member.links[to].references {
            if group.0.iter().any(|parent| {
                parent.is(to, &reference.table) && joins_keys(&reference.columns, member.key(), parent.key())
            }) {
                continue;
            }
            for selection in cargo.selections(KeyRange::default(), Some(to)) {
                let orphans = |part: &Part| part.meeting(&[], selection, &part.is_orphan(reference));
                let (after, from) = (self.rows(part, &orphans(part)?).await?.len(), member.part(source)?);
                // Another connection still sees the rows where they were.
                if after > 0
                    && after > from.shard.connections.look_up_aside(&orphans(from)?).await.map_or(0, |rows| rows.len())
                {
                    let (name, parent) = (&member.name, &reference.table);
                    return Err(obstacle(format!(
                        "rows of `{name}` refer to rows of `{parent}` that are not on `{to}`"
                    ))
                    .on(to));
                }
            }
        }
        Ok(())
    }

    /// Call with the rows locked: a column that another program has added a moment ago would be left behind.
    pub(super) async fn check_no_new_columns(member: &Member, source: &ShardId) -> Result<()> {
        let part = member.part(source)?;
        let is_same = part
            .shard
            .catalog
            .table_now(&part.name)
            .await?
            .is_some_and(|now| now.fingerprint() == part.table.fingerprint());
        if is_same {
            Ok(())
        } else {
            Err(Code::Conflict.error(format!("`{}` has just been altered", member.name)).on(source))
        }
    }

    pub async fn check_empty(&mut self, member: &Member, id: &ShardId) -> Result<()> {
        let Some(part) = member.parts.get(id) else { return Ok(()) };
        let has_rows = || obstacle(format!("`{}` has rows on `{id}`, where it must have none", member.name)).on(id);
        if self.rows(part, &part.any_row()).await?.is_empty() { Ok(()) } else { Err(has_rows()) }
    }
}
