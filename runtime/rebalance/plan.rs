//! What applying one table's pending placement takes: which tables go with it, and in which way.

use super::colocation_group::{ColocationGroup, Member, obstacle};
use crate::error::{Code, Result, excerpt};
use crate::log::{Layout, Placement};
use crate::routing::{OTHERS, Placed, holds, key_types_in};
use crate::transactions::Coordinator;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// The rows move in batches, while the tables are served.
    ByKey,
    /// A replicated or unsharded table moves in one transaction.
    Whole,
    /// The change is of a kind that no rows can follow.
    OnlyIfEmpty,
}

pub struct Plan {
    pub way: Way,
    pub group: ColocationGroup,
    /// Replicated tables that the new shards need first.
    pub copies: Vec<ColocationGroup>,
    /// Tables that are placed alike today, and stay behind.
    pub left_behind: Vec<String>,
}

fn way(from: &Layout, to: &Layout) -> Way {
    let keeps_sites = from.shards().iter().all(|id| !to.shards().contains(id) || from.site(id) == to.site(id));
    match (from, to) {
        (Layout::Sharded { .. }, Layout::Sharded { .. }) if from.key() == to.key() && keeps_sites => Way::ByKey,
        (Layout::Single { .. }, Layout::Sharded { .. }) if keeps_sites => Way::ByKey,
        _ if from.key().is_empty() && to.key().is_empty() => Way::Whole,
        _ => Way::OnlyIfEmpty,
    }
}

pub fn find(coordinator: &Coordinator, table: &str) -> Result<Arc<Placed>> {
    let (placements, name) =
        (&coordinator.router.placements, crate::routing::record_name(&crate::sql::TableName::unquoted(table)));
    let placed = placements.get(&name).or_else(|| placements.get(&crate::config::container_table(table)));
    let placed =
        placed.ok_or_else(|| Code::NotFound.error(format!("no table `{}` has a placement", excerpt(table))))?;
    placed
        .waiting
        .clone()
        .map_or(Ok(placed), |cause| Err(Code::WrongState.error(format!("it waits for its strategy: {cause}"))))
}

fn wanted(coordinator: &Coordinator, table: &Placed) -> Result<Option<Layout>> {
    let unknown =
        |error| Code::WrongState.error(format!("the new placement of `{}` cannot be used: {error}", table.name));
    coordinator.router.placements.pending(table).transpose().map_err(unknown)
}

/// The tables that are at rest, each with its pending layout.
fn candidates(coordinator: &Coordinator) -> Vec<(Arc<Placed>, Option<Layout>)> {
    let tables = coordinator.router.placements.list().into_iter();
    let at_rest = tables.filter(|table| table.name != OTHERS && table.waiting.is_none() && table.moving.is_none());
    at_rest.map(|table| (table.clone(), wanted(coordinator, &table).ok().flatten())).collect()
}

/// The replicated tables that the colocation group's statements may join, and that lack a shard which it gains.
async fn copies_for(coordinator: &Coordinator, Member { from, to, .. }: &Member) -> Result<Vec<ColocationGroup>> {
    let mut groups = Vec::<Vec<Member>>::new();
    for (table, wanted) in candidates(coordinator) {
        let (Layout::Replicated { shards }, Some(wanted @ Layout::Replicated { .. })) = (&table.recorded, wanted)
        else {
            continue;
        };
        let is_gained =
            |id| !shards.contains(id) && wanted.shards().contains(id) && from.databases().all(|old| old != id);
        if to.databases().any(is_gained) {
            let layouts = (table.recorded.clone(), table.recorded.widened(&wanted));
            let member = Member::read(&coordinator.shards, &table.name, layouts, true).await?;
            match groups.iter_mut().find(|group| (&group[0].from, &group[0].to) == (&member.from, &member.to)) {
                Some(group) => group.push(member),
                None => groups.push(vec![member]),
            }
        }
    }
    let mut linked = Vec::new();
    for members in groups {
        linked.push(ColocationGroup::link(members).await?);
    }
    Ok(linked)
}

impl Plan {
    /// Plans a table's move to the layout `to`. If that is the recorded layout, the plan is a repair.
    async fn of(coordinator: &Coordinator, placed: &Placed, to: Layout) -> Result<Self> {
        let (is_repair, way) = (to == placed.recorded, way(&placed.recorded, &to));
        let first = Member::read(&coordinator.shards, &placed.name, (placed.recorded.clone(), to), true).await?;
        let kinds = |member: &Member| Some(Vec::from_iter(member.key_types().ok()??.iter().map(|one| one.kind)));
        let (mut members, mut left_behind) = (Vec::new(), Vec::new());
        let has_company = way != Way::OnlyIfEmpty && !first.is_container() && !first.parts.is_empty();
        for (table, wanted) in candidates(coordinator).into_iter().filter(|_| has_company) {
            if table.name == first.name
                || !table.recorded.has_same_rule(&first.from)
                || crate::config::container_order(&table.name).is_some()
            {
                continue;
            }
            let to = if is_repair { Some(table.recorded.clone()) } else { wanted };
            match to.filter(|to| to.has_same_rule(&first.to) && self::way(&table.recorded, to) == way) {
                Some(to) => {
                    let member =
                        Member::read(&coordinator.shards, &table.name, (table.recorded.clone(), to), true).await?;
                    // A table that does not exist yet has no rows, and follows later in a rebalancing of its own.
                    members.extend((!member.parts.is_empty() && kinds(&member) == kinds(&first)).then_some(member));
                }
                None if table.is_sharded() => left_behind.push(table.name.clone()),
                None => {}
            }
        }
        let copies = if way == Way::ByKey && !first.is_container() {
            copies_for(coordinator, &first).await?
        } else {
            Vec::new()
        };
        members.insert(0, first);
        Ok(Self { way, group: ColocationGroup::link(members).await?, copies, left_behind })
    }

    /// `None` if nothing is pending.
    pub async fn to_rebalance(coordinator: &Coordinator, placed: &Placed) -> Result<Option<Self>> {
        let Some(to) = wanted(coordinator, placed)? else { return Ok(None) };
        Self::of(coordinator, placed, to).await.map(Some)
    }

    pub async fn to_repair(coordinator: &Coordinator, placed: &Placed) -> Result<Self> {
        if !placed.is_sharded() {
            return Err(Code::WrongState
                .error(format!("`{}` is not sharded, so no row of it can be on the wrong shard", placed.name)));
        }
        Self::of(coordinator, placed, placed.recorded.clone()).await
    }
}

impl Member {
    /// What the table will be recorded as. The keys' types stay as they were first learnt.
    pub fn placement_at_end(&self, coordinator: &Coordinator) -> Result<Placement> {
        let known = coordinator.router.placements.get(&self.name).and_then(|table| table.key_types());
        let key_type = match known.filter(|_| self.from.key() == self.to.key()) {
            Some(known) => Some(known),
            None if self.to.key().is_empty() => None,
            None => self.key_types()?,
        };
        for (id, part) in self.parts.iter().filter(|_| !self.is_container()) {
            let Some(known) = &key_type else { break };
            let seen = key_types_in(&part.table, self.key())?;
            if let Some((seen, known)) =
                seen.iter().zip(known.iter()).find(|(seen, known)| !holds(seen.kind, known.kind))
            {
                let (name, was, is) = (&self.name, known.kind, seen.kind);
                return Err(obstacle(format!(
                    "the rows of `{name}` are placed by a {was} key, and on `{id}` it is a {is}"
                ))
                .on(id));
            }
        }
        let is_dated = |layout: &Layout| matches!(layout, Layout::Sharded { strategy, .. } if strategy == "date-range");
        if self.is_container() && !self.parts.is_empty() && is_dated(&self.from) != is_dated(&self.to) {
            return Err(obstacle(
                "a container cannot change to or from `date-range`, which reads its keys in another way".into(),
            ));
        }
        Ok(Placement { layout: self.to.clone(), key_type, moving: None })
    }
}
