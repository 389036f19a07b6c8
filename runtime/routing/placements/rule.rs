//! Where a sharded table's keys are: by one strategy, or during a rebalancing by two, and by how far that has come.

use crate::config::container_order;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::log::{KeyType, Layout, Pins, Placement, Watermark};
use crate::plugins::{Plugins, Strategy, Version};
use crate::routing::ranges::Part;
use crate::shards::{Shard, Shards};
use crate::sql::TableName;
use crate::value::{Alphabet, Key, KeyKind, Param};
use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

/// How one layout places keys.
#[derive(Clone)]
enum Way {
    /// The pinned keys are not the strategy's to place.
    Strategy(Arc<Strategy>, Arc<Pins>),
    /// The table is not sharded yet.
    Whole(ShardId),
}

impl Way {
    async fn start(layout: &Layout, plugins: &Plugins, known: Option<&Rule>) -> Result<Self> {
        if let Some((_, way)) = known.into_iter().flat_map(Rule::ways).find(|(other, _)| other == layout) {
            return Ok(way.clone());
        }
        match layout {
            Layout::Sharded { strategy, params, pins, .. } => {
                let version = plugins.recorded(strategy, layout.version().as_ref()).await?;
                let strategy = Strategy::start(version, layout.unpinned().shards(), params).await?;
                Ok(Self::Strategy(strategy.into(), pins.clone().into()))
            }
            Layout::Single { shards: [only] } => Ok(Self::Whole(only.clone())),
            Layout::Replicated { .. } => Err(Code::Internal.error("a replicated table has no keys to place")),
        }
    }

    async fn route(&self, keys: Vec<Vec<Key>>) -> Result<Vec<Option<ShardId>>> {
        match self {
            Self::Strategy(strategy, pins) if pins.is_empty() => Ok(strategy.route(keys).await?),
            Self::Strategy(strategy, pins) => {
                let pinned = Vec::from_iter(keys.iter().map(|key| pins.keys.get(&Pins::name_of(key))));
                let placed = pinned.into_iter().zip(strategy.route(keys).await?);
                Ok(placed.map(|(pin, placed)| pin.map(|pin| pin.shard.clone()).or(placed)).collect())
            }
            Self::Whole(only) => Ok(vec![Some(only.clone()); keys.len()]),
        }
    }
}

/// A [`Watermark`], with the table on the shard that it is on.
struct Line {
    watermark: Watermark,
    part: Option<(Arc<Shard>, TableName)>,
}

struct Transit {
    to: (Layout, Way),
    watermark: Line,
    back: Option<Line>,
    order: Vec<String>,
}

pub struct Rule {
    from: (Layout, Way),
    transit: Option<Box<Transit>>,
}

/// The columns in whose order a table's rows are moved.
pub fn order_of(table: &str, layout: &Layout) -> Vec<String> {
    container_order(table).map_or_else(|| layout.key().into(), |column| vec![column.into()])
}

/// What a table is called on a shard, but for its case.
pub fn name_in(layout: &Layout, shard: &ShardId, table: &str) -> TableName {
    let whole = TableName::unquoted(table);
    layout.site(shard).map_or_else(|| whole.clone(), |site| whole.renamed(|name| site.name_of(name)))
}

impl Line {
    /// Says whether the watermark has passed each key. `shards` gives each key's shard, or `None` for a key that need
    /// not be looked up.
    async fn has_passed(
        &self,
        order: &[String],
        shards: &[Option<&ShardId>],
        places: &[Vec<Param>],
    ) -> Result<Vec<bool>> {
        let mut passed =
            Vec::from_iter(shards.iter().map(|shard| shard.is_some_and(|shard| self.watermark.done.contains(shard))));
        let (Some((current, bound)), Some((shard, name))) = (&self.watermark.at, &self.part) else { return Ok(passed) };
        let asked = Vec::from_iter((0..shards.len()).filter(|index| shards[*index] == Some(current)));
        if !asked.is_empty() {
            let (name, table) = shard.catalog.table_in_any_case(name).await?;
            let part = Part { shard: shard.clone(), name, table, order: order.into() };
            let answers =
                part.are_before(&Vec::from_iter(asked.iter().map(|index| places[*index].clone())), bound).await?;
            asked.into_iter().zip(answers).for_each(|(index, is_before)| passed[index] = is_before);
        }
        Ok(passed)
    }
}

impl Transit {
    /// Gives where each key's rows are, and whether it will have a shard in the end, even after a cancel.
    async fn locate(
        &self,
        old: Vec<Option<ShardId>>,
        keys: Vec<Vec<Key>>,
        places: Vec<Vec<Param>>,
    ) -> Result<Vec<(Option<ShardId>, bool)>> {
        let new = self.to.1.route(keys).await?;
        let moves = |index: usize| old[index].is_some() && new[index].is_some() && old[index] != new[index];
        let sources = Vec::from_iter((0..old.len()).map(|index| old[index].as_ref().filter(|_| moves(index))));
        let mut is_new = self.watermark.has_passed(&self.order, &sources, &places).await?;
        if let Some(back) = &self.back {
            let targets = Vec::from_iter((0..old.len()).map(|index| new[index].as_ref().filter(|_| is_new[index])));
            let is_back = back.has_passed(&self.order, &targets, &places).await?;
            is_new.iter_mut().zip(is_back).for_each(|(is_new, is_back)| *is_new &= !is_back);
        }
        let locate = |((old, new), is_new): ((Option<ShardId>, Option<ShardId>), bool)| {
            let stays = old.is_some() && (self.back.is_some() || new.is_some());
            (if is_new { new } else { old.or(new) }, stays)
        };
        Ok(old.into_iter().zip(new).zip(is_new).map(locate).collect())
    }
}

impl Rule {
    /// `None` for a table that is not sharded, and not about to be. `known` may have its strategies running.
    pub(in crate::routing) async fn start(
        (table, Placement { layout, moving, .. }): (&str, &Placement),
        (plugins, shards): (&Plugins, Option<&Shards>),
        known: Option<&Self>,
    ) -> Result<Option<Self>> {
        if moving.as_ref().map_or(layout, |moving| &moving.to).key().is_empty() {
            return Ok(None);
        }
        let mut rule = Self { from: (layout.clone(), Way::start(layout, plugins, known).await?), transit: None };
        if let Some((moving, shards)) = moving.as_ref().filter(|moving| moving.to != *layout).zip(shards) {
            let both = moving.to.widened(layout);
            let line = |watermark: &Watermark| {
                let part = |(id, _): &(ShardId, _)| {
                    Result::<_>::Ok((shards.get(both.database(id))?.clone(), name_in(&both, id, table)))
                };
                Result::<_>::Ok(Line {
                    watermark: watermark.clone(),
                    part: watermark.at.as_ref().map(part).transpose()?,
                })
            };
            let (watermark, back) = (line(&moving.watermark)?, moving.back.as_ref().map(line).transpose()?);
            let to = (moving.to.clone(), Way::start(&moving.to, plugins, known).await?);
            rule.transit = Some(Box::new(Transit { to, watermark, back, order: order_of(table, &moving.to) }));
        }
        Ok(Some(rule))
    }

    fn ways(&self) -> impl Iterator<Item = &(Layout, Way)> {
        std::iter::once(&self.from).chain(self.transit.as_ref().map(|transit| &transit.to))
    }

    fn strategies(&self) -> impl Iterator<Item = &Strategy> {
        self.ways().filter_map(|(_, way)| if let Way::Strategy(strategy, _) = way { Some(&**strategy) } else { None })
    }

    pub fn versions(&self) -> impl Iterator<Item = &Version> {
        self.strategies().map(Strategy::version)
    }

    pub fn folds_text(&self) -> bool {
        self.strategies().all(Strategy::folds_text)
    }

    /// Says whether the values of a key's column that the databases call equal lead to one shard.
    pub fn keeps_together(&self, KeyType { kind, case_blind, alphabet }: KeyType) -> bool {
        match alphabet {
            _ if kind != KeyKind::Text => true,
            None => !case_blind,
            Some(alphabet) => alphabet != Alphabet::Empty && (!case_blind || self.folds_text()),
        }
    }

    async fn locate(&self, keys: Vec<Vec<Key>>, place: Option<Param>, must_stay: bool) -> Result<Vec<Option<ShardId>>> {
        let Some(transit) = &self.transit else { return self.from.1.route(keys).await };
        let places = keys
            .iter()
            .map(|key| place.clone().map_or_else(|| key.iter().map(Key::to_param).collect(), |place| vec![place]));
        let (places, old) = (places.collect(), self.from.1.route(keys.clone()).await?);
        let located = Box::pin(transit.locate(old, keys, places)).await?;
        Ok(located.into_iter().map(|(shard, stays)| shard.filter(|_| stays || !must_stay)).collect())
    }

    /// The shard for a new row with each key, or `None` where no shard takes it.
    pub async fn route(&self, keys: Vec<Vec<Key>>) -> Result<Vec<Option<ShardId>>> {
        self.locate(keys, None, true).await
    }

    /// As [`Self::route`], and also for a key that only one of the two placements takes.
    pub async fn find(&self, keys: Vec<Vec<Key>>) -> Result<Vec<Option<ShardId>>> {
        self.locate(keys, None, false).await
    }

    /// Routes a row of a table that is moved in the order of another column than its key. `place` is the row's value in
    /// that column.
    pub async fn route_at(&self, key: Vec<Key>, place: Param) -> Result<Option<ShardId>> {
        Ok(self.locate(vec![key], Some(place), true).await?.pop().flatten())
    }

    /// Where each key's rows will be in the end.
    pub async fn destinations(&self, keys: Vec<Vec<Key>>) -> Result<Vec<Option<ShardId>>> {
        let forwards = self.transit.as_ref().filter(|transit| transit.back.is_none());
        forwards.map_or(&self.from, |transit| &transit.to).1.route(keys).await
    }

    pub async fn narrow(&self, lower: Bound<&Key>, upper: Bound<&Key>) -> Result<BTreeSet<ShardId>> {
        let mut shards = BTreeSet::new();
        for (_, way) in self.ways() {
            match way {
                Way::Strategy(strategy, pins) => {
                    shards.append(&mut strategy.narrow(lower, upper).await?);
                    shards.extend(pins.keys.values().map(|pin| pin.shard.clone()));
                }
                Way::Whole(only) => drop(shards.insert(only.clone())),
            }
        }
        Ok(shards)
    }
}
