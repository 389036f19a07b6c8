//! Decides where a statement of DDL runs, and refuses one that would strand rows.

use super::Run;
use super::ddl::{Ddl, Subject};
use crate::config::Site;
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::log::Layout;
use crate::routing::Placed;
use crate::shards::Shard;
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

/// A database, or in table mode one shard's part of it.
pub struct Place<'a> {
    pub id: ShardId,
    pub shard: &'a Arc<Shard>,
    pub site: Option<Site>,
    /// Only a pending placement has the table there.
    pub is_pending: bool,
}

impl<'a> Run<'a> {
    pub(super) fn places_for(&self, statement: &Ddl) -> Result<Vec<Place<'a>>> {
        let (shards, placements) = (&self.coordinator.shards, &self.coordinator.router.placements);
        let refuse = |problem: &str| {
            Code::Unsupported.error(format!("line {}: {problem}", self.script.line(statement.tokens.start)))
        };
        if let Subject::RenameTable(from, to) = &statement.subject
            && (placements.find(from)?.is_distributed() || placements.find(to)?.is_distributed())
        {
            return Err(refuse("a table's placement goes by its name, so renaming would strand its rows"));
        }
        if let Subject::Table(name) = &statement.subject
            && let Some(key) = placements.find(name)?.key().iter().find(|key| statement.moved_columns.contains(key))
        {
            return Err(refuse(&format!("`{key}` is the shard key of `{name}`, and cannot be renamed or dropped")));
        }
        if let Subject::CreateTable(name)
        | Subject::DropTable(name)
        | Subject::RenameTable(name, _)
        | Subject::Table(name) = &statement.subject
            && let Some((whole, shard)) = placements.find_whole(name)
        {
            return Err(refuse(&format!(
                "`{name}` is one shard of `{}`; name that table, with `shard` set to `{shard}`",
                whole.name
            )));
        }
        let place = |id: &ShardId, site: Option<Site>| {
            let shard = shards.get(site.as_ref().map_or(id, |site| &site.database))?;
            Ok(Place { id: if site.is_some() { id } else { &shard.id }.clone(), shard, site, is_pending: false })
        };
        let named = self.request.shard.as_ref().map(|shard| shards.profile(shard)).transpose()?;
        let among = |layout: &Layout| {
            let ids = named.map_or(layout.shards(), |named| std::slice::from_ref(&named.id));
            BTreeSet::from_iter(ids)
                .into_iter()
                .map(|id| place(id, layout.site(id).cloned()))
                .collect::<Result<Vec<_>>>()
        };
        // A shard needs its tables before rows can move to it.
        let with_pending = |table: &Placed| {
            let mut places = among(&table.layout)?;
            let wanted = placements.pending(table).and_then(Result::ok).filter(|_| named.is_none());
            for wanted in wanted.iter().filter(|wanted| wanted.key() == table.key() || !table.is_distributed()) {
                for id in wanted.shards().iter().filter(|id| !table.layout.shards().contains(id)) {
                    places.push(Place { is_pending: true, ..place(id, wanted.site(id).cloned())? });
                }
            }
            Result::<_>::Ok(places)
        };
        let databases = |test: fn(Engine) -> bool| match named {
            Some(named) => place(&named.id, None).map(|place| vec![place]),
            None => shards.iter().filter(|shard| test(shard.engine)).map(|shard| place(&shard.id, None)).collect(),
        };
        let chosen = match &statement.subject {
            Subject::CreateTable(name)
            | Subject::DropTable(name)
            | Subject::RenameTable(name, _)
            | Subject::Table(name) => {
                let table = placements.find(name)?;
                if matches!(statement.subject, Subject::DropTable(_)) {
                    table.check_at_rest()?;
                }
                let places = with_pending(&table)?;
                for place in places.iter().filter(|_| statement.removes_rows) {
                    shards.check_writable(&place.id, table.is_sharded())?;
                }
                places
            }
            Subject::View => {
                let words: HashSet<_> = self.script.words(statement.tokens.clone()).collect();
                let sharded = placements.find_distributed(|table, name| table.is_sharded() && words.contains(name));
                let places = with_pending(&sharded.unwrap_or_else(|| placements.others()))?;
                if places.iter().any(|place| place.site.is_some()) {
                    return Err(refuse("a view cannot read a table that is in table mode"));
                }
                places
            }
            Subject::WhereItExists => {
                let parts = shards
                    .profiles()
                    .filter(|shard| shard.pattern.is_some() && named.is_none_or(|named| named.id == shard.id));
                let parts = parts.map(|shard| place(&shard.id, shard.site())).collect::<Result<Vec<_>>>()?;
                databases(|_| true)?.into_iter().chain(parts).collect()
            }
            Subject::PostgresObject => databases(|engine| engine.dialect().semantics.has_own_objects)?,
            Subject::ServerObject => databases(|engine| !engine.dialect().transactions.is_embedded)?,
        };
        if chosen.is_empty() { Err(refuse("no shard's engine has this kind of object")) } else { Ok(chosen) }
    }
}
