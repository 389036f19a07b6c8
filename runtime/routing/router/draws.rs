//! Finds the counters that a shard would draw on by itself, and gives it its stripe of each.

use super::Router;
use crate::error::{Code, Error, Result};
use crate::routing::counters::{Drawn, stripe};
use crate::routing::defaults::supplied;
use crate::routing::placements::{Placed, name_in};
use crate::routing::plan::Target;
use crate::routing::receiver::{Destination, Receiver};
use crate::routing::statement::{Routed, Stop};
use crate::routing::unique::check_unclaimed;
use crate::shards::{Change, Objects, Routine, Sequence, Shard, Table, TableKind, sequences_in};
use crate::sql::NewValue;
use std::collections::BTreeSet;
use std::sync::Arc;

/// What a write or a query would have one shard draw on.
#[derive(Default)]
struct Draws<'o> {
    /// The sequences that it names, or that the defaults of its own table name.
    sequences: Vec<&'o Sequence>,
    routines: Vec<&'o Routine>,
    /// The tables whose own counters it uses.
    tables: Vec<Arc<Placed>>,
}

impl<'o> Draws<'o> {
    /// `is_supplied` says that Shardwright gives the rows the values of the table's counters.
    fn of_write(
        objects: &'o Objects,
        (placed, table): (&Arc<Placed>, &Table),
        changes: &[Change],
        is_supplied: bool,
    ) -> Self {
        let (name, mut draws) = (table.name.to_lowercase(), Self::default());
        let is_ours = |sequence: &Sequence| {
            let own = |column: &crate::shards::Column| {
                column.counter.as_ref()?.sequence.as_ref().map(|own| *own == sequence.spelling)
            };
            is_supplied && supplied(placed, table).any(|column| own(column) == Some(true))
        };
        if changes.contains(&Change::Insert) || !is_supplied {
            draws.sequences.extend(objects.sequences_of(&name).filter(|sequence| !is_ours(sequence)));
            draws.tables.extend((!is_supplied).then(|| placed.clone()));
        }
        for trigger in objects.triggers_set_off(&name, changes) {
            draws.routines.extend(objects.reached_from(trigger, true));
        }
        draws
    }
}

/// Says whether the server gives out a table's ids. On one shard it does so only for the shard key.
async fn has_blocks(shard: &Shard, placed: &Placed) -> bool {
    if placed.is_spread() || !placed.is_sharded() {
        return placed.is_spread();
    }
    let found = shard.catalog.table_in_any_case(&name_in(&placed.layout, &shard.id, &placed.name)).await;
    found.is_ok_and(|(_, table)| supplied(placed, &table).any(|column| column.counter.is_some()))
}

impl Router {
    /// Gives what the shard's statement must start with. With `is_spread`, the same may run on other shards too.
    async fn stripe_all(&self, shard: &Shard, objects: &Objects, draws: Draws<'_>, is_spread: bool) -> Result<String> {
        let Draws { mut sequences, routines, mut tables } = draws;
        let sharded = |name: &String| self.placements.find_distributed(|table, own| own == name && table.is_sharded());
        for routine in routines {
            sequences.extend(routine.sequences.iter().flat_map(|name| objects.sequences_named(name)));
            sequences.extend(routine.inserted.iter().flat_map(|table| objects.sequences_of(table)));
            tables.extend(routine.inserted.iter().filter_map(sharded));
        }
        let (mut all, with_stripe) = (Vec::new(), shard.engine.dialect().syntax.with_stripe);
        for sequence in sequences {
            let mut is_shared = sequence.tables.is_empty() && (is_spread || shard.id != self.placements.home());
            for table in Vec::from_iter(sequence.tables.iter().filter_map(sharded)) {
                is_shared |= has_blocks(shard, &table).await;
            }
            all.extend(is_shared.then_some(Drawn::Sequence(sequence)));
        }
        for table in tables {
            if with_stripe.is_some() && has_blocks(shard, &table).await {
                all.push(Drawn::Table(table));
            }
        }
        let mut stripes = BTreeSet::new();
        for drawn in all {
            let found = stripe(&self.placements, shard, &drawn, false).await;
            // The caller's own transaction may be what holds the table, so another try follows its rollback.
            if let (Err(Error { code: Code::Conflict, .. }), Drawn::Table(table)) = (&found, drawn) {
                let (placements, shard) = (self.placements.clone(), self.shards.get(&shard.id)?.clone());
                tokio::spawn(async move { stripe(&placements, &shard, &Drawn::Table(table), false).await });
            }
            stripes.extend(found?);
        }
        match (Vec::from_iter(stripes).as_slice(), with_stripe) {
            ([(stride, offset)], Some(spell)) => Ok(spell(*stride, *offset)),
            ([_, _, ..], _) => Err(Code::Unsupported.error(
                "triggers or functions would number rows of tables that have been on different shards, and one statement \
                 can have only one stripe of ids; give the ids in that code",
            )),
            _ => Ok(String::new()),
        }
    }

    pub(super) async fn stripe_counters(
        &self,
        routed: &Routed<'_>,
        stops: &[Stop],
        targets: &mut [Target],
    ) -> Result<()> {
        let statement = routed.statement;
        for stop in stops.iter().filter(|_| statement.writes || !statement.outline.calls.is_empty()) {
            let (objects, mut draws) = (stop.shard.catalog.objects().await?, Draws::default());
            if statement.writes {
                let (placed, table) = (&routed.tables[0], &*stop.tables[0]);
                let is_left_to_shard =
                    statement.insert.as_ref().is_some_and(|insert| routed.explicit && insert.rows.is_none())
                        || statement.assignments.iter().any(|set| {
                            set.value == NewValue::Default
                                && table.column(&set.column).is_some_and(|column| column.varying_default)
                        });
                draws = Draws::of_write(&objects, (placed, table), routed.changes(), !is_left_to_shard);
                if statement.insert.is_some() && matches!(table.kind, TableKind::View(_)) {
                    // A view leaves its table's defaults to the shard.
                    for base in self.placements.list() {
                        let name = base.name.rsplit('.').next().unwrap_or_default();
                        if table.is_view_of(name) && base.name != placed.name {
                            draws.sequences.extend(objects.sequences_of(name));
                            draws.tables.push(base);
                        }
                    }
                }
            }
            let calls = || statement.outline.calls.iter().map(|call| call.name.rsplit('.').next().unwrap_or_default());
            let named = if calls().any(|name| name == "nextval") {
                sequences_in(statement.script.text(&statement.body))
            } else {
                BTreeSet::new()
            };
            draws.sequences.extend(named.iter().flat_map(|name| objects.sequences_named(name)));
            for code in calls().flat_map(|name| objects.functions_named(name)) {
                draws.routines.extend(objects.reached_from(code, true));
            }
            if draws.sequences.is_empty() && draws.routines.is_empty() && draws.tables.is_empty() {
                continue;
            }
            let is_spread = routed.is_under_key || self.real(&routed.tables).any(|table| table.is_spread());
            let preamble = Box::pin(self.stripe_all(&stop.shard, &objects, draws, is_spread)).await?;
            for target in targets.iter_mut().filter(|target| target.id == stop.id && routed.may_write()) {
                target.query.sql.insert_str(0, &preamble);
            }
        }
        Ok(())
    }

    /// Readies a shard for rows that have had their values supplied, and gives what their INSERTs must start with.
    pub async fn preamble(&self, Receiver { placed, .. }: &Receiver, to: &Destination) -> Result<String> {
        let objects = to.shard.catalog.objects().await?;
        let effects = objects.effects(vec![(to.table.name.to_lowercase(), Change::Insert, None)], Vec::new());
        check_unclaimed(&self.placements, &objects, Some(&to.table), &effects)?;
        let draws = Draws::of_write(&objects, (placed, &to.table), &[Change::Insert], true);
        self.stripe_all(&to.shard, &objects, draws, placed.is_spread()).await
    }

    /// Moves a table's stripes past the ids that an import has brought along.
    pub async fn restripe(&self, Receiver { placed, table, .. }: &Receiver) -> Result<()> {
        let Some(id) = self.best_of(placed, placed.layout.shards()).filter(|_| placed.is_sharded()) else {
            return Ok(());
        };
        let shard = self.shards.get(placed.layout.database(id))?;
        let objects = shard.catalog.objects().await?;
        let own = shard.engine.dialect().syntax.with_stripe.map(|_| Drawn::Table(placed.clone()));
        for drawn in Vec::from_iter(objects.sequences_of(&table.name.to_lowercase()).map(Drawn::Sequence).chain(own)) {
            stripe(&self.placements, shard, &drawn, true).await?;
        }
        Ok(())
    }
}
