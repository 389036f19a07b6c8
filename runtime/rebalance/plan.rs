//! What applying one table's pending placement takes: which tables go with it, and in which way.

use super::colocation_group::{ColocationGroup, Member, obstacle};
use crate::error::{Code, Result, excerpt};
use crate::ids::{Digest, ShardId};
use crate::log::{Layout, Pin, Pins, Placement};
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

/// Where a plan takes each table.
#[derive(Clone, Copy)]
enum Aim<'a> {
    Pending,
    /// To the placement that it has.
    Repair,
    /// To the placement that it has, but with this key pinned to a shard, or to none.
    Pin(&'a str, Option<&'a ShardId>),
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
        let (shards, true, Some(wanted @ Layout::Replicated { .. })) =
            (table.recorded.shards(), !table.is_sharded(), wanted)
        else {
            continue;
        };
        let is_gained =
            |id| !shards.contains(id) && wanted.shards().contains(id) && from.databases().all(|old| old != id);
        if to.databases().any(is_gained) {
            let layouts = (table.recorded.clone(), Layout::Replicated { shards: shards.into() }.widened(&wanted));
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

impl Aim<'_> {
    /// `wanted` is the table's pending layout.
    fn layout(self, coordinator: &Coordinator, table: &Placed, wanted: Option<Layout>) -> Option<Layout> {
        let Self::Pin(key, shard) = self else {
            return if matches!(self, Self::Repair) { Some(table.recorded.clone()) } else { wanted };
        };
        let mut keys = table.recorded.pins().map(|pins| pins.keys.clone()).unwrap_or_default();
        match shard {
            Some(shard) => keys.insert(key.into(), Pin { shard: shard.clone(), is_left_over: false }),
            None => keys.remove(key),
        };
        let site_of =
            |id: &ShardId| table.recorded.site(id).cloned().or_else(|| coordinator.shards.profile(id).ok()?.site());
        Some(table.recorded.pinned(keys, site_of))
    }
}

impl Plan {
    /// Stands for all that the plan would change, so that a start can be held to what a dry run has shown.
    pub fn digest(&self) -> Digest {
        let members = self.copies.iter().chain([&self.group]).flat_map(|group| &group.0);
        let changes =
            std::collections::BTreeMap::from_iter(members.map(|member| (&member.name, (&member.from, &member.to))));
        Digest::of(serde_json::to_vec(&changes).unwrap_or_default())
    }

    /// Gives the plan of a view's table, or of the view alone if that table is where the view is to go.
    async fn of_view(coordinator: &Coordinator, view: Member, aim: Aim<'_>) -> Result<Self> {
        let mut tables = candidates(coordinator);
        tables.retain(|(table, _)| table.name != view.name && view.is_view_of(&table.name));
        let is_there = |table: &Placed| table.recorded.has_same_rule(&view.to);
        if matches!(aim, Aim::Pending) && (tables.is_empty() || tables.iter().any(|(table, _)| is_there(table))) {
            let (copies, left_behind) = Default::default();
            return Ok(Self { way: Way::OnlyIfEmpty, group: ColocationGroup(vec![view]), copies, left_behind });
        }
        for (table, wanted) in tables {
            let to = aim.layout(coordinator, &table, wanted).filter(|to| to.has_same_rule(&view.to));
            if let Some(to) = to.filter(|_| table.recorded.has_same_rule(&view.from)) {
                let first = Member::read(&coordinator.shards, &table.name, (table.recorded.clone(), to), true).await?;
                if first.views.is_empty() {
                    return Self::around(coordinator, first, aim).await;
                }
            }
        }
        Err(obstacle(format!(
            "`{}` is a view or a partition, and follows its table; give both the same placement",
            view.name
        )))
    }

    /// Plans a table's move to the layout `to`.
    async fn of(coordinator: &Coordinator, placed: &Placed, to: Layout, aim: Aim<'_>) -> Result<Self> {
        let first = Member::read(&coordinator.shards, &placed.name, (placed.recorded.clone(), to), true).await?;
        match first.views.is_empty() {
            true => Self::around(coordinator, first, aim).await,
            false => Box::pin(Self::of_view(coordinator, first, aim)).await,
        }
    }

    async fn around(coordinator: &Coordinator, first: Member, aim: Aim<'_>) -> Result<Self> {
        let way = way(&first.from, &first.to);
        let kinds = |member: &Member| Some(Vec::from_iter(member.key_types().ok()??.iter().map(|one| one.kind)));
        let (mut members, mut views, mut left_behind) = (Vec::new(), Vec::new(), Vec::new());
        let has_company = way != Way::OnlyIfEmpty && !first.is_container() && !first.parts.is_empty();
        for (table, wanted) in candidates(coordinator).into_iter().filter(|_| has_company) {
            if table.name == first.name
                || !table.recorded.has_same_rule(&first.from)
                || crate::config::container_order(&table.name).is_some()
            {
                continue;
            }
            let to = aim.layout(coordinator, &table, wanted);
            let to = to.filter(|to| to.has_same_rule(&first.to) && self::way(&table.recorded, to) == way);
            if to.is_none() && !table.is_distributed() {
                continue;
            }
            let layouts = (table.recorded.clone(), to.clone().unwrap_or_else(|| first.to.with_key(table.key())));
            let member = Member::read(&coordinator.shards, &table.name, layouts, true).await?;
            match to {
                _ if !member.views.is_empty() => views.push(member),
                // A table that does not exist yet has no rows. It takes a pin now, and any other change by a rebalancing of its own.
                Some(_) if member.parts.is_empty() => members.extend(matches!(aim, Aim::Pin(..)).then_some(member)),
                Some(_) => members.extend((kinds(&member) == kinds(&first)).then_some(member)),
                None => left_behind.extend(table.is_sharded().then(|| table.name.clone())),
            }
        }
        // A view follows its table, whatever its own section says.
        views.retain(|view| members.iter().chain([&first]).any(|member| view.is_view_of(&member.name)));
        members.append(&mut views);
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
        Self::of(coordinator, placed, to, Aim::Pending).await.map(Some)
    }

    /// Plans to keep one key on a shard, or with `None` to leave it to the strategy again.
    pub async fn to_pin(
        coordinator: &Coordinator,
        placed: &Placed,
        key: &str,
        shard: Option<&ShardId>,
    ) -> Result<Self> {
        let aim = Aim::Pin(key, shard);
        let to = aim.layout(coordinator, placed, None).unwrap_or_else(|| placed.recorded.clone());
        if to.pins().is_some_and(|pins| pins.keys.len() > Pins::MAX) {
            return Err(Code::LimitExceeded.error(format!("a table can have at most {} pinned keys", Pins::MAX)));
        }
        Self::of(coordinator, placed, to, aim).await
    }

    pub async fn to_repair(coordinator: &Coordinator, placed: &Placed) -> Result<Self> {
        if !placed.is_sharded() {
            return Err(Code::WrongState
                .error(format!("`{}` is not sharded, so no row of it can be on the wrong shard", placed.name)));
        }
        Self::of(coordinator, placed, placed.recorded.clone(), Aim::Repair).await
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
