//! Decides where a statement of DDL runs, and refuses one that would strand rows.

use super::Run;
use super::ddl::{Ddl, Subject};
use crate::config::Site;
use crate::engine::Engine;
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, ShardId};
use crate::log::Layout;
use crate::routing::Placed;
use crate::shards::Shard;
use crate::sql::TableName;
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

impl Place<'_> {
    /// Gives the origin under which the database's journal has a statement for this place.
    pub fn origin(&self, origin: &str) -> Digest {
        Digest::of(if self.site.is_some() { format!("{origin}\0{}", self.id) } else { origin.into() })
    }

    pub fn name_of(&self, name: &TableName) -> TableName {
        self.site.as_ref().map_or_else(|| name.clone(), |site| name.renamed(|name| site.name_of(name)))
    }

    fn is(&self, other: &Self) -> bool {
        self.id == other.id && self.site == other.site
    }
}

fn refusal(statement: &Ddl, problem: impl std::fmt::Display) -> Error {
    Code::Unsupported.error(format!("line {}: {problem}", statement.line))
}

fn has_own_objects(engine: Engine) -> bool {
    engine.dialect().semantics.has_own_objects
}

fn is_server(engine: Engine) -> bool {
    !engine.dialect().transactions.is_embedded
}

impl<'a> Run<'a> {
    fn place(&self, id: &ShardId, site: Option<Site>) -> Result<Place<'a>> {
        let shard = self.coordinator.shards.get(site.as_ref().map_or(id, |site| &site.database))?;
        Ok(Place { id: if site.is_some() { id } else { &shard.id }.clone(), shard, site, is_pending: false })
    }

    /// The databases whose engines pass a test, or the one that the request names.
    fn databases(&self, test: impl Fn(Engine) -> bool) -> Result<Vec<Place<'a>>> {
        match &self.named {
            Some(named) => self.place(named, None).map(|place| vec![place]),
            None => self
                .coordinator
                .shards
                .iter()
                .filter(|shard| test(shard.engine))
                .map(|shard| self.place(&shard.id, None))
                .collect(),
        }
    }

    /// A shard needs its tables before rows can move to it, so those of a pending placement count too.
    fn places_of(&self, table: &Placed) -> Result<Vec<Place<'a>>> {
        let among = |layout: &Layout, ids: &[ShardId]| {
            BTreeSet::from_iter(ids)
                .into_iter()
                .map(|id| self.place(id, layout.site(id).cloned()))
                .collect::<Result<Vec<_>>>()
        };
        if let Some(named) = &self.named {
            return among(&table.layout, std::slice::from_ref(named));
        }
        let mut places = among(&table.layout, table.layout.shards())?;
        let wanted = self.coordinator.router.placements.pending(table).and_then(Result::ok);
        for wanted in wanted.iter().filter(|wanted| wanted.key() == table.key() || !table.is_distributed()) {
            for id in wanted.shards().iter().filter(|id| !table.layout.shards().contains(id)) {
                places.push(Place { is_pending: true, ..self.place(id, wanted.site(id).cloned())? });
            }
        }
        // A shard that no sharded table has yet is there for keys that will be moved to it.
        if let Some(spare) = self.copy.as_ref().filter(|copy| copy.is_spare && table.is_sharded()) {
            places.retain(|place| place.id != spare.to);
            places.push(Place { is_pending: true, ..self.place(&spare.to, None)? });
        }
        Ok(places)
    }

    /// The placement that a relation goes by.
    pub(super) fn placed(&self, name: &TableName) -> Result<Arc<Placed>> {
        let placements = &self.coordinator.router.placements;
        let own = placements.find(name)?;
        if own.is_distributed() { Ok(own) } else { placements.find(self.parents.root(name)) }
    }

    fn places_of_relation(&self, statement: &Ddl, name: &TableName) -> Result<Vec<Place<'a>>> {
        if let Some((whole, shard)) = self.coordinator.router.placements.find_whole(name) {
            let problem =
                format!("`{name}` is one shard of `{}`; name that table, with `shard` set to `{shard}`", whole.name);
            return Err(refusal(statement, problem));
        }
        let table = self.placed(name)?;
        if self.is_anywhere(name) && !matches!(statement.subject, Subject::CreateTable(_) | Subject::DropTable(_)) {
            let home = self.coordinator.shards.get(&table.layout.shards()[0])?.engine;
            return self.databases(|engine| engine == home);
        }
        if matches!(statement.subject, Subject::DropTable(_)) {
            table.check_at_rest()?;
        }
        let places = self.places_of(&table)?;
        for place in places.iter().filter(|_| statement.removes_rows) {
            self.coordinator.shards.check_writable(&place.id, table.is_sharded())?;
        }
        Ok(places)
    }

    /// Says whether a relation is a view or a sequence, and so on whichever shards could take it.
    fn is_anywhere(&self, name: &TableName) -> bool {
        self.parents.is_no_table(name) && !self.parents.has_parent(name)
    }

    fn check_names(&self, statement: &Ddl) -> Result<()> {
        let placements = &self.coordinator.router.placements;
        if let Subject::RenameTable(from, to) = &statement.subject
            && (placements.find(from)?.is_distributed() || placements.find(to)?.is_distributed())
        {
            return Err(refusal(statement, "a table's placement goes by its name, so renaming would strand its rows"));
        }
        if let Subject::Table(name) = &statement.subject {
            let table = placements.find(name)?;
            let moves = |column: &&String| statement.moved_columns.contains(column);
            if let Some(key) = table.key().iter().find(moves) {
                return Err(refusal(
                    statement,
                    format!("`{key}` is the shard key of `{name}`, and cannot be renamed or dropped"),
                ));
            }
            if let Some(column) = placements.wanted_unique(&table).iter().flatten().find(moves) {
                return Err(refusal(
                    statement,
                    format!("`{column}` is in the `unique` of `{name}`; take it out of the config first"),
                ));
            }
        }
        Ok(())
    }

    /// A view goes with a sharded table that it reads. Any other goes wherever its tables are, which a server checks.
    fn places_of_view(&self, statement: &Ddl, name: &TableName) -> Result<Vec<Place<'a>>> {
        let placements = &self.coordinator.router.placements;
        let words: HashSet<_> = self.file.script.words(statement.tokens.clone()).collect();
        let is_sharded = |table: &Placed| {
            table.is_sharded()
                || placements.pending(table).is_some_and(|wanted| wanted.is_ok_and(|wanted| !wanted.key().is_empty()))
        };
        let own = crate::routing::record_name(name);
        let mut tables = placements.list();
        tables.retain(|table| words.contains(table.name.rsplit('.').next().unwrap_or_default()) && is_sharded(table));
        let home = self.coordinator.shards.get(placements.home())?.engine;
        let places = match tables.iter().min_by_key(|table| table.name == own) {
            Some(table) => self.places_of(table)?,
            None if is_server(home) => self.databases(|engine| engine == home)?,
            None => self.places_of(&placements.others())?,
        };
        if places.iter().any(|place| place.site.is_some()) {
            return Err(refusal(statement, "a view cannot read a table that is in table mode"));
        }
        Ok(places)
    }

    pub(super) fn places_for(&self, statement: &Ddl) -> Result<Vec<Place<'a>>> {
        self.check_names(statement)?;
        let (shards, placements) = (&self.coordinator.shards, &self.coordinator.router.placements);
        let mut chosen = match &statement.subject {
            Subject::Setting(_) | Subject::Rows | Subject::Begin | Subject::Commit => return Ok(Vec::new()),
            Subject::CreateTable(name)
            | Subject::DropTable(name)
            | Subject::RenameTable(name, _)
            | Subject::Table(name) => self.places_of_relation(statement, name)?,
            Subject::Sequence(name)
                if self.parents.has_parent(name)
                    && self
                        .placed(name)?
                        .layout
                        .shards()
                        .iter()
                        .all(|id| shards.profile(id).is_ok_and(|shard| shard.pattern.is_none())) =>
            {
                self.places_of_relation(statement, name)?
            }
            Subject::Tables(tables) => {
                let mut all = Vec::<Place>::new();
                for (name, _) in tables {
                    let places = self.places_of_relation(statement, name)?;
                    all.extend(Vec::from_iter(
                        places.into_iter().filter(|place| !all.iter().any(|known| known.is(place))),
                    ));
                }
                all
            }
            Subject::View(name) => self.places_of_view(statement, name)?,
            Subject::WhereItExists => {
                let is_named = |id: &ShardId| self.named.as_ref().is_none_or(|named| named == id);
                let parts = shards.profiles().filter(|shard| shard.pattern.is_some() && is_named(&shard.id));
                let parts = parts.map(|shard| self.place(&shard.id, shard.site())).collect::<Result<Vec<_>>>()?;
                self.databases(|_| true)?.into_iter().chain(parts).collect()
            }
            Subject::Code(code) if self.named.is_none() => {
                match super::code::table_of(placements, code).map_err(|error| refusal(statement, error))? {
                    Some(table) => self.places_of(&table)?,
                    None => self.databases(has_own_objects)?,
                }
            }
            Subject::PostgresObject | Subject::Code(_) => self.databases(has_own_objects)?,
            Subject::ServerObject | Subject::Sequence(_) => self.databases(is_server)?,
        };
        if chosen.is_empty() {
            return Err(refusal(statement, "no shard's engine has this kind of object"));
        }
        chosen.retain(|place| self.copy.as_ref().is_none_or(|copy| copy.to == place.id));
        chosen.sort_by_key(|place| &place.shard.id);
        Ok(chosen)
    }

    /// Says whether a shard may lack what a statement needs, as long as another has it. A function or a view over an unsharded
    /// table can only be where that table is.
    pub(super) fn may_be_absent(&self, statement: &Ddl, error: &Error) -> bool {
        let is_anywhere = match &statement.subject {
            Subject::Table(name) | Subject::RenameTable(name, _) => self.is_anywhere(name),
            Subject::Tables(tables) => matches!(&tables[..], [(name, _)] if self.is_anywhere(name)),
            Subject::CreateTable(_) | Subject::DropTable(_) => false,
            Subject::Code(code) => super::code::changes_no_table(&self.coordinator.router.placements, code),
            _ => true,
        };
        // PostgreSQL has one code for a missing type and a missing role.
        is_anywhere && error.code == Code::DoesNotExist && !(statement.names_role && error.sqlstate.0 == *b"42704")
    }

    /// Spells a statement for one of its places.
    pub(super) fn spell(&self, statement: &Ddl, place: &Place) -> Result<String> {
        let (script, engine, tokens) = (&self.file.script, place.shard.engine, &statement.tokens);
        if let Subject::Tables(tables) = &statement.subject {
            let mut own = Vec::new();
            for (name, item) in tables {
                if self.places_of_relation(statement, name)?.iter().any(|other| other.is(place)) {
                    own.push(match &place.site {
                        Some(site) => name.renamed(|name| site.name_of(name)).quoted(engine),
                        None => script.render(item.clone(), engine)?,
                    });
                }
            }
            let whole = script.bytes(tokens);
            let (start, end) = (
                script.bytes(&tables[0].1).start - whole.start,
                script.bytes(&tables[tables.len() - 1].1).end - whole.start,
            );
            let text =
                statement.verbatim.as_deref().filter(|text| text.len() == whole.len()).unwrap_or(script.text(tokens));
            return Ok([&text[..start], &own.join(", "), &text[end..]].concat());
        }
        match (&place.site, &statement.verbatim) {
            (None, Some(verbatim)) => Ok(verbatim.clone()),
            // MySQL's users have an `@` in their names.
            (None, None) if statement.names_role => Ok(script.text(tokens).into()),
            (None, None) => script.render(tokens.clone(), engine),
            (Some(_), Some(verbatim)) if verbatim.contains(['\\', '@']) => {
                Err(refusal(statement, "in table mode, a statement cannot have a backslash, a variable or a definer"))
            }
            (Some(site), _) => {
                let placements = &self.coordinator.router.placements;
                super::sites::Spelling { script, placements, shard: &place.id, site }.render(statement, engine)
            }
        }
    }
}
