//! Asks the catalog about a statement's tables, and has the planner analyse it.

use super::Router;
use super::prepared::{Basis, Prepared, Study};
use super::targets::Reaches;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::placements::OTHERS;
use crate::routing::planner::{Analysis, Resolved, Rewrite, analyse, views};
use crate::routing::statement::{Routed, checks};
use crate::shards::{Shard, Table, TableKind};
use crate::sql::TableName;
use std::sync::Arc;
use std::time::Instant;

/// The planner compares each subquery with the others, so this bounds its work.
const MAX_QUERIES: usize = 1000;

/// A relation's table, with the shard that has described it and its name there.
struct Found {
    shard: Arc<Shard>,
    name: TableName,
    table: Arc<Table>,
}

impl Router {
    /// A statement that needs few shards must not wait for the catalog of another.
    fn shard_to_ask(&self, routed: &Routed<'_>, reaches: &Reaches) -> ShardId {
        let reached = routed.tables.iter().zip(&reaches.0).filter_map(|(table, reach)| Some((table, reach.as_ref()?)));
        let narrowest = reached.filter(|(_, reach)| !reach.is_empty()).min_by_key(|(_, reach)| reach.len());
        let best = match (narrowest, self.real(&routed.tables).next()) {
            (Some((table, reach)), _) => self.best_of(table, reach),
            (None, Some(table)) => self.best_of(table, table.layout.shards()),
            (None, None) => None,
        };
        best.cloned().unwrap_or_else(|| self.placements.home())
    }

    async fn find_table(&self, routed: &Routed<'_>, relation: usize, near: &ShardId) -> Result<Found> {
        let (placed, written) = (&routed.tables[relation], &routed.statement.relations[relation].name);
        let id = Some(near)
            .filter(|near| placed.layout.shards().contains(near))
            .or(self.best_of(placed, placed.layout.shards()))
            .unwrap_or(near);
        let (shard, name) =
            (self.shards.get(placed.layout.database(id))?.clone(), placed.name_on(id, written).into_owned());
        if let Some(input) = routed.input(relation) {
            return Ok(Found { shard, name, table: input.table.clone() });
        }
        shard.admit().await?;
        let missing = match checks::existing(&shard, &name).await {
            Err(error) if error.code == Code::UnknownTable && placed.name == OTHERS => error,
            table => return Ok(Found { table: table?, shard, name }),
        };
        // A view is made where its sharded table is, which need not be on the home shard.
        for shard in self
            .shards
            .iter()
            .filter(|other| other.id != shard.id && other.gate.is_open() && other.breaker.refusal().is_none())
        {
            if let Ok(Some(table)) = shard.catalog.table(&name).await
                && routed.needs_expanding(relation, &table)
            {
                return Ok(Found { shard: shard.clone(), name, table });
            }
        }
        Err(missing)
    }

    async fn expand_views(&self, prepared: &Prepared, routed: &Routed<'_>, found: &[Found]) -> Result<Option<Rewrite>> {
        let mut definitions = Vec::new();
        for (relation, Found { shard, name, table }) in
            found.iter().enumerate().filter(|(at, found)| routed.needs_expanding(*at, &found.table))
        {
            let Some((mut text, database)) = shard.catalog.view_definition(name).await? else { continue };
            if shard.engine.dialect().syntax.has_backslash_escapes {
                match views::unescaped(&text) {
                    Ok(plain) => text = plain,
                    Err(_) if routed.tables[relation].is_distributed() => continue,
                    Err(error) => return Err(error.context(format!("the view `{name}`"))),
                }
            }
            definitions.push((relation, &**table, (text, database)));
        }
        let Some((first, ..)) = definitions.first() else { return Ok(None) };
        let expanded = async {
            let rewrite = views::expand(routed.statement, &definitions)?;
            prepared.derive(&rewrite.rest, prepared.approach).await.map(|_| rewrite)
        };
        match expanded.await {
            Ok(rewrite) => Ok(Some(rewrite)),
            // A view with a section of its own can still be read as the table that it is said to be like.
            Err(_) if definitions.iter().all(|(relation, ..)| routed.tables[*relation].is_distributed()) => Ok(None),
            Err(error) => Err(Code::Unsupported
                .error(format!("the definition of the view `{}` cannot be planned: {error}", found[*first].name))),
        }
    }

    pub(super) async fn study(
        &self,
        prepared: &Prepared,
        routed: &Routed<'_>,
        reaches: &Reaches,
    ) -> Result<Arc<Study>> {
        let basis = Basis {
            generation: self.shards.iter().map(|shard| shard.catalog.generation()).sum(),
            are_together: routed.tables.iter().map(|table| table.keeps_equal_keys_together()).collect(),
            is_explicit: routed.explicit,
        };
        if let Some(known) = prepared.study.lock().as_ref().filter(|known| known.holds(&basis, &routed.tables)) {
            return Ok(known.clone());
        }
        let statement = routed.statement;
        if statement.outline.queries.len() > MAX_QUERIES {
            return Err(Code::LimitExceeded
                .error(format!("a statement over several shards may have at most {MAX_QUERIES} subqueries")));
        }
        let (made, near, mut found) = (Instant::now(), self.shard_to_ask(routed, reaches), Vec::new());
        for relation in 0..routed.tables.len() {
            found.push(self.find_table(routed, relation, &near).await?);
        }
        let expanded = match found.iter().any(|found| matches!(found.table.kind, TableKind::View(_))) {
            true => self.expand_views(prepared, routed, &found).await?,
            false => None,
        };
        let is_binding = expanded.is_some() || routed.must_cut_writes();
        let analysis = match expanded {
            Some(rewrite) => Analysis { rewrite: Some(Ok(rewrite)), ..Analysis::default() },
            None => self.analyse(prepared, routed, &found, &near).await?,
        };
        let study = Arc::new(Study {
            made,
            basis,
            placed: routed.tables.clone(),
            shard: near,
            analysis,
            is_binding,
            step: Default::default(),
        });
        *prepared.study.lock() = Some(study.clone());
        Ok(study)
    }

    async fn analyse(
        &self,
        prepared: &Prepared,
        routed: &Routed<'_>,
        found: &[Found],
        near: &ShardId,
    ) -> Result<Analysis> {
        let (shard, tables) = (self.shards.get(near)?, Vec::from_iter(found.iter().map(|found| found.table.clone())));
        let objects =
            if routed.statement.outline.calls.is_empty() { Arc::default() } else { shard.catalog.objects().await? };
        let catalog = (&*objects, shard.engine.dialect());
        let mut resolved = Resolved::new(routed.statement, (&routed.tables, &tables), catalog, routed.inputs.len());
        let run = |resolved: &Resolved| {
            analyse(resolved, prepared.approach, routed.params.len(), self.has_one_engine(&routed.tables))
        };
        let analysis = run(&resolved);
        if !analysis.wants_estimates {
            return Ok(analysis);
        }
        for (Found { shard, name, .. }, placed) in found.iter().zip(&routed.tables) {
            let is_spread = placed.is_sharded() || !placed.is_distributed();
            let rows = if is_spread { shard.catalog.estimate_rows(name).await? } else { 0 };
            resolved.estimates.push(rows.saturating_mul(placed.layout.shards().len() as u64));
        }
        Ok(run(&resolved))
    }
}
