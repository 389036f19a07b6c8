//! An UPDATE of the shard key. The rows are read with their new values, deleted, and inserted where they now belong.
//! Changing them in place first would fail a foreign key whose new parent is on another shard.

use super::Router;
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::routing::operands::{Reading, read_key};
use crate::routing::plan::{Combine, Move, Target};
use crate::routing::receiver::no_shard;
use crate::routing::statement::{Pieces, Routed, Stop};
use crate::shards::{Column, Query};
use crate::sql::{FunctionKind, Update};
use crate::value::ColumnType;
use std::collections::BTreeMap;

impl Routed<'_> {
    fn check_movable(&self, update: &Update, stop: &Stop) -> Result<()> {
        let (script, table) = (&self.statement.script, &stop.tables[0]);
        let is_set = |column: &Column| update.settings.iter().any(|set| set.column == column.name);
        if let Some(column) = table.columns.iter().find(|column| column.varies_on_update && !is_set(column)) {
            return Err(self.cannot_move(&format!("a row that moves needs a value for `{}`", column.name)));
        }
        for (position, set) in update.settings.iter().enumerate() {
            if table.column(&set.column).is_none_or(|column| column.generated) {
                return Err(Code::DoesNotExist.error(format!("there is no column `{}` that can be set", set.column)));
            }
            let is_earlier = |word: &String| update.settings[..position].iter().any(|earlier| earlier.column == *word);
            let read =
                script.words(set.value.clone()).filter(|_| stop.shard.engine.dialect().semantics.assigns_in_order);
            if let Some(earlier) = read.chain([set.column.clone()]).find(is_earlier) {
                return Err(
                    self.cannot_move(&format!("a row cannot move if SET names `{earlier}` again after setting it"))
                );
            }
        }
        Ok(())
    }

    /// The new value of each of `columns`, in the rows that the UPDATE meets.
    fn new_rows(&self, update: &Update, columns: &[String], stop: &Stop) -> Result<Query> {
        let (engine, mut pieces) = (stop.shard.engine, Pieces::of("SELECT "));
        for (position, name) in columns.iter().enumerate() {
            let differs = || Code::Unsupported.error(format!("the shards' columns differ: `{name}` is missing"));
            let column = stop.tables[0].column(name).ok_or_else(differs)?;
            let value = match update.settings.iter().find(|set| set.column == *name) {
                None => Pieces::of(engine.quote(&column.spelling)),
                Some(set) => {
                    let value = Pieces::default().tokens(&set.value);
                    let hides_digits = engine.dialect().semantics.hides_quotient_digits;
                    match column.column_type {
                        _ if engine.dialect().syntax.types_parameters => {
                            Pieces::of("CAST(").and(&value).text(format!(" AS {})", column.sql_type))
                        }
                        // As a decimal, a quotient would be sent with fewer digits than it has.
                        ColumnType::Float { .. } if hides_digits => Pieces::of("(").and(&value).text(") + 0e0"),
                        ColumnType::Decimal(Some((_, scale))) if hides_digits && set.constant.is_none() => {
                            Pieces::of("CAST(").and(&value).text(format!(" AS DECIMAL(65, {scale}))"))
                        }
                        _ => value,
                    }
                }
            };
            pieces = pieces.text(if position > 0 { ", " } else { "" }).and(&value).text(column.exact_reading(engine));
        }
        let lock = engine.dialect().syntax.lock_rows;
        let query =
            self.bind(stop, &pieces.text(" FROM ").tokens(&update.table).tokens(&update.condition).text(lock))?;
        Ok(Query { writes: false, read_as: Some(Vec::new()), ..query })
    }
}

impl Router {
    /// The one shard that the rows go to, if the new key is given outright.
    async fn known_destination(&self, routed: &Routed<'_>, update: &Update, stop: &Stop) -> Result<Option<ShardId>> {
        let table = &routed.tables[0];
        let (Some(types), Some(strategy)) = (table.key_types(), table.rule()) else { return Ok(None) };
        let (mut key, mut given) = (Vec::new(), Vec::new());
        for (name, key_type) in table.key().iter().zip(types.iter()) {
            let constant = update.settings.iter().find(|set| set.column == *name).and_then(|set| set.constant.as_ref());
            let (Some(constant), Some(column)) = (constant, stop.tables[0].column(name)) else { return Ok(None) };
            let blame = |error: Error| error.context(format!("the shard key `{name}`"));
            match read_key(constant, routed.params, key_type.kind).map_err(blame)? {
                Reading::Key(part)
                    if !column.may_change_keys() && column.column_type.coerce(&part.to_param()).is_ok() =>
                {
                    key.push(part)
                }
                Reading::Null => return Err(blame(Code::MissingShardKey.error("it is NULL"))),
                _ => return Ok(None),
            }
            given.push(constant.value(routed.params).clone());
        }
        self.placements.note_keys(table, std::slice::from_ref(&key)).await?;
        let shard = strategy.route(vec![key]).await?.pop().flatten();
        shard.map(Some).ok_or_else(|| no_shard(table, &given))
    }

    /// Plans a move, or gives `None` if the rows stay where they are and the UPDATE can run as it is.
    pub(super) async fn plan_move(
        &self,
        routed: &Routed<'_>,
        stops: &[Stop],
    ) -> Result<Option<(Vec<Target>, Combine)>> {
        let (statement, placed) = (routed.statement, &routed.tables[0]);
        let (Some(update), Some(first)) = (&statement.update, stops.first()) else {
            return Err(routed.cannot_move("only a plain UPDATE can change it"));
        };
        let known = self.known_destination(routed, update, first).await?;
        if stops.len() == 1 && known.as_ref() == Some(&first.id) {
            return Ok(None);
        }
        // The condition is read twice, and must meet the same rows.
        let unsteady = statement.calls(FunctionKind::Unknown).map(String::from);
        let unsteady = unsteady.or_else(|| statement.script.volatile_in(update.condition.clone()));
        if let Some(what) =
            unsteady.or(routed.tables[1..].iter().any(|table| table.is_sharded()).then(|| "a subquery".into()))
        {
            return Err(routed.cannot_move(&format!("an UPDATE that moves rows cannot have {what}; pass its value")));
        }
        let script = &statement.script;
        let is_default =
            |name: &str| update.settings.iter().any(|set| set.column == name && script.is(set.value.start, "default"));
        let stored = first.tables[0].columns.iter().filter(|column| !column.generated && !is_default(&column.name));
        let columns: Vec<_> = stored.map(|column| column.name.clone()).collect();
        let receiver = self.receiver_of(routed, first.tables[0].clone());
        receiver.check_columns(&columns)?;

        let (mut targets, mut deletes) = (Vec::new(), Vec::new());
        for stop in stops {
            routed.check_movable(update, stop)?;
            // A cast allows more than an assignment does.
            if stop.shard.engine.dialect().syntax.types_parameters {
                stop.shard.merges.describe_query(&routed.bind(stop, &routed.pieces_with(&[], stop))?).await?;
            }
            if stop.tables[0].columns.len() != first.tables[0].columns.len() {
                return Err(Code::Unsupported.error("the shards' columns differ").on(&stop.id));
            }
            if let Some(reaction) =
                stop.shard.catalog.reaction_to_move(&placed.name_on(&stop.id, &receiver.name)).await?
            {
                return Err(routed
                    .cannot_move(&format!("{reaction} keeps a row from being deleted and inserted elsewhere"))
                    .on(&stop.id));
            }
            targets.push(stop.target(routed.new_rows(update, &columns, stop)?));
            let relation = &statement.relations[0];
            let named = usize::from(relation.has_alias && stop.shard.engine.dialect().syntax.names_alias_in_delete);
            let delete = Pieces::of("DELETE ").tokens(&(relation.qualifier..relation.qualifier + named));
            deletes.push(routed.bind(stop, &delete.text(" FROM ").tokens(&update.table).tokens(&update.condition))?);
        }
        let (mut destinations, mut endings, mut returned) = (Vec::new(), BTreeMap::new(), None);
        known.iter().try_for_each(|id| self.shards.check_writable(id, true))?;
        let possible = known.as_ref().map_or(placed.layout.shards(), std::slice::from_ref);
        for id in possible.iter().filter(|id| self.shards.check_writable(id, true).is_ok()) {
            let stop = self.stop(routed, id).await?;
            self.check_stop(routed, &stop).await?;
            if !update.returning.is_empty() {
                endings.insert(id.clone(), routed.bind(&stop, &Pieces::default().tokens(&update.returning))?);
                let list = update.returning.start + 1..update.returning.end;
                let select =
                    routed.bind(&stop, &Pieces::of("SELECT ").tokens(&list).text(" FROM ").tokens(&update.table))?;
                returned = Some(stop.shard.merges.describe_query(&select).await?.headings.clone());
            }
            destinations.push((id.clone(), stop.shard));
        }
        Ok(Some((
            targets,
            Combine::Move(Box::new(Move { receiver, columns, deletes, destinations, endings, returned })),
        )))
    }
}
