//! Finds the counters that a shard would draw on by itself, and gives it its stripe of each.

use super::Router;
use crate::error::{Code, Result};
use crate::routing::counters::{Drawn, stripe};
use crate::routing::defaults::supplied;
use crate::routing::placements::Placed;
use crate::routing::plan::Target;
use crate::routing::receiver::{Destination, Receiver};
use crate::routing::statement::{Routed, Stop};
use crate::shards::{Change, Objects, Routine, Sequence, Shard, Table, sequences_in};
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

impl Router {
    /// Gives what the shard's statement must start with. With `is_spread`, the same may run on other shards too.
    async fn stripe_all(&self, shard: &Shard, objects: &Objects, draws: Draws<'_>, is_spread: bool) -> Result<String> {
        let Draws { mut sequences, routines, mut tables } = draws;
        let spread = |name: &String| self.placements.find_distributed(|table, own| own == name && table.is_spread());
        for routine in routines {
            sequences.extend(routine.sequences.iter().flat_map(|name| objects.sequences_named(name)));
            sequences.extend(routine.inserted.iter().flat_map(|table| objects.sequences_of(table)));
            tables.extend(routine.inserted.iter().filter_map(spread));
        }
        let is_shared = |sequence: &&Sequence| match sequence.tables.as_slice() {
            [] => is_spread || shard.id != self.placements.home(),
            tables => tables.iter().any(|table| spread(table).is_some()),
        };
        let with_stripe = shard.engine.dialect().syntax.with_stripe;
        let tables = tables.into_iter().filter(|table| with_stripe.is_some() && table.is_spread()).map(Drawn::Table);
        let mut stripes = BTreeSet::new();
        for drawn in Vec::from_iter(sequences.into_iter().filter(is_shared).map(Drawn::Sequence).chain(tables)) {
            stripes.extend(stripe(&self.placements, shard, &drawn, false).await?);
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
        let draws = Draws::of_write(&objects, (placed, &to.table), &[Change::Insert], true);
        self.stripe_all(&to.shard, &objects, draws, placed.is_spread()).await
    }

    /// Moves a table's stripes past the ids that an import has brought along.
    pub async fn restripe(&self, Receiver { placed, table, .. }: &Receiver) -> Result<()> {
        let Some(id) = self.best_of(placed, placed.layout.shards()).filter(|_| placed.is_spread()) else {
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
