//! What a shard's tables look like, cached for a few seconds.

use crate::engine::CatalogQueries;
use crate::error::{Code, Result};
use crate::shards::connections::{Borrowed, Connections, is_lending};
use crate::shards::data::{Hazards, Objects, Query, Table, TableKind, mentions, number, text, unique_indexes};
use crate::sql::TableName;
use crate::value::Value;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How soon a change made outside `schema apply` is noticed.
pub const FRESH_FOR: Duration = Duration::from_secs(5);
const COUNT_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_ENTRIES: usize = 10_000;

fn expand_view(name: &str, views: &[Vec<Value>]) -> String {
    let mut unused: Vec<_> =
        views.iter().map(|row| (text(row, 0).to_lowercase(), text(row, 1).to_lowercase())).collect();
    let mut reached = name.to_lowercase();
    while let Some(index) = unused.iter().position(|(name, _)| mentions(&reached, name)) {
        match unused.swap_remove(index) {
            (_, definition) if definition.is_empty() => return definition,
            (_, definition) => reached.extend([" ", &definition]),
        }
    }
    reached
}

/// Something from the catalog, with the time at which it was read.
type Entry<T> = (Instant, Arc<T>);

/// Gives what is fresh. Otherwise the caller is to read it again, and others keep the old one meanwhile.
fn fresh<T>(entry: Option<&mut Entry<T>>) -> Option<Arc<T>> {
    let (read_at, known) = entry?;
    if read_at.elapsed() < FRESH_FOR {
        return Some(known.clone());
    }
    *read_at = Instant::now();
    None
}

#[derive(Default)]
struct Entries {
    tables: HashMap<TableName, Entry<Table>>,
    estimates: HashMap<TableName, Entry<u64>>,
    hazards: Option<Entry<Hazards>>,
    objects: Option<Entry<Objects>>,
    /// Counts schema changes, so that a description that was read before one stays out of the cache.
    generation: u64,
}

/// Reads one shard's tables from the database's catalog.
pub struct Catalog {
    connections: Arc<Connections>,
    entries: Mutex<Entries>,
    /// Held while rows are counted.
    counting: tokio::sync::Mutex<()>,
}

impl Catalog {
    pub fn new(connections: Arc<Connections>) -> Self {
        Self { connections, entries: Default::default(), counting: Default::default() }
    }

    /// `None` if the shard has no such table.
    pub async fn table(&self, name: &TableName) -> Result<Option<Arc<Table>>> {
        if is_lending() {
            return Ok(self.table_now(name).await?.map(Arc::new));
        }
        let generation = {
            let mut entries = self.entries.lock();
            if let Some(table) = fresh(entries.tables.get_mut(name)) {
                return Ok(Some(table));
            }
            entries.generation
        };
        let table = self.table_now(name).await?.map(Arc::new);
        let mut entries = self.entries.lock();
        entries.tables.remove(name);
        if let Some(table) = table.as_ref().filter(|_| entries.generation == generation) {
            if entries.tables.len() >= MAX_ENTRIES {
                entries.tables.clear();
            }
            entries.tables.insert(name.clone(), (Instant::now(), table.clone()));
        }
        Ok(table)
    }

    /// As [`Self::table`], for a name in lower case, as a placement has it. Also gives its spelling here.
    pub async fn table_in_any_case(&self, name: &TableName) -> Result<(TableName, Arc<Table>)> {
        if let Some(table) = self.table(name).await? {
            return Ok((name.clone(), table));
        }
        let missing = || {
            Code::UnknownTable
                .error(format!("there is no table `{name}` on shard `{}`", self.connections.id))
                .on(&self.connections.id)
        };
        let name = self.spelling_of(name).await?.ok_or_else(missing)?;
        let table = self.table(&name).await?.ok_or_else(missing)?;
        Ok((name, table))
    }

    /// As [`Self::table`], without the cache.
    pub async fn table_now(&self, name: &TableName) -> Result<Option<Table>> {
        Box::pin(self.connections.upkeep(self.describe(name))).await
    }

    /// Forgets all the descriptions, and those that are being read.
    pub fn clear(&self) {
        let mut entries = self.entries.lock();
        entries.tables.clear();
        entries.estimates.clear();
        (entries.hazards, entries.objects) = (None, None);
        entries.generation += 1;
    }

    /// Counts the schema changes that this process knows of.
    pub fn generation(&self) -> u64 {
        self.entries.lock().generation
    }

    /// A trigger or foreign key that would do harm if a row were deleted here and inserted on another shard.
    pub async fn reaction_to_move(&self, name: &TableName) -> Result<Option<String>> {
        let (schema, name) = name.resolve(self.connections.engine);
        let found = self.connections.upkeep(async {
            let mut session = self.borrow().await?;
            let found = session.reactions(schema.as_deref(), &name).await;
            session.finish(found).await
        });
        Ok(found.await?.first().map(|row| format!("the {} `{}`", text(row, 0), text(row, 1))))
    }

    async fn describe(&self, name: &TableName) -> Result<Option<Table>> {
        let (schema, name) = name.resolve(self.connections.engine);
        let mut session = self.borrow().await?;
        let mut table = session.describe(schema.as_deref(), &name).await?;
        if let Some(Table { kind: TableKind::View(definition), .. }) = &mut table {
            *definition = expand_view(&name, &session.views().await?);
        }
        session.finish(Ok(())).await?;
        if let Some(table) = &mut table {
            let (hazards, name) = (self.hazards().await?, name.to_lowercase());
            let qualified = schema.map(|schema| format!("{}.{name}", schema.to_lowercase()));
            table.unsafe_reach = qualified.iter().chain([&name]).flat_map(|name| hazards.of_table(name)).collect();
        }
        Ok(table)
    }

    /// Caches something of the whole database like a table's description.
    async fn cached<T>(
        &self,
        place: fn(&mut Entries) -> &mut Option<Entry<T>>,
        read: impl Future<Output = Result<T>>,
    ) -> Result<Arc<T>> {
        if is_lending() {
            return Box::pin(read).await.map(Arc::new);
        }
        let generation = {
            let mut entries = self.entries.lock();
            if let Some(known) = fresh(place(&mut entries).as_mut()) {
                return Ok(known);
            }
            entries.generation
        };
        let new = Arc::new(Box::pin(read).await?);
        let mut entries = self.entries.lock();
        if entries.generation == generation {
            *place(&mut entries) = Some((Instant::now(), new.clone()));
        }
        Ok(new)
    }

    /// Gives what a write should not reach.
    pub async fn hazards(&self) -> Result<Arc<Hazards>> {
        let read = async {
            let rows = Box::pin(self.connections.upkeep(async {
                let mut session = self.borrow().await?;
                let rows = session.hazards().await;
                session.finish(rows).await
            }));
            Ok(Hazards::new(&rows.await?))
        };
        self.cached(|entries| &mut entries.hazards, read).await
    }

    pub async fn objects(&self) -> Result<Arc<Objects>> {
        let read = async { Ok(Objects::new(&Box::pin(self.ask(self.queries().objects, &[])).await?)) };
        self.cached(|entries| &mut entries.objects, read).await
    }

    async fn borrow(&self) -> Result<Borrowed> {
        Borrowed::take(&self.connections.id, &self.connections.upkeep_readers).await
    }

    fn queries(&self) -> &'static CatalogQueries {
        &self.connections.engine.dialect().catalog
    }

    async fn ask(&self, sql: &str, params: &[&str]) -> Result<Vec<Vec<Value>>> {
        self.connections.look_up(&Query::own(self.connections.engine, sql, params)).await
    }

    /// Runs one of the dialect's queries that take a schema and a table.
    pub async fn rows_about(&self, sql: &str, name: &TableName) -> Result<Vec<Vec<Value>>> {
        let (schema, table) = name.resolve(self.connections.engine);
        self.ask(sql, &[schema.as_deref().unwrap_or_default(), &table]).await
    }

    async fn ask_about(&self, sql: &str, name: &TableName) -> Result<Vec<Value>> {
        Ok(self.rows_about(sql, name).await?.concat())
    }

    /// Gives the columns of each unique index that is over whole columns and all rows.
    pub async fn plain_unique(&self, name: &TableName) -> Result<Vec<Vec<String>>> {
        Ok(unique_indexes(&self.rows_about(self.queries().plain_unique, name).await?))
    }

    /// Gives a view's definition and the database's own name. It is `None` for anything but a plain view whose definition
    /// the user may read.
    pub async fn view_definition(&self, name: &TableName) -> Result<Option<(String, String)>> {
        let row = self.ask_about(self.queries().view_definition, name).await?;
        Ok((!text(&row, 0).is_empty()).then(|| (text(&row, 0).into(), text(&row, 1).into())))
    }

    /// Gives the engine's own estimate of a table's rows, which costs no scan.
    pub async fn estimate_rows(&self, name: &TableName) -> Result<u64> {
        if let Some(known) = fresh(self.entries.lock().estimates.get_mut(name)) {
            return Ok(*known);
        }
        let engine = self.connections.engine;
        let row = match self.queries().estimated_rows {
            Some(sql) => self.ask_about(sql, name).await?,
            // A table without row ids has no estimate.
            None => self
                .ask(&format!("SELECT max(_rowid_) - min(_rowid_) FROM {}", name.quoted(engine)), &[])
                .await
                .unwrap_or_default()
                .concat(),
        };
        let (rows, mut entries) = (number(&row, 0).try_into().unwrap_or_default(), self.entries.lock());
        entries.estimates.retain(|_, (read_at, _)| read_at.elapsed() < FRESH_FOR);
        entries.estimates.insert(name.clone(), (Instant::now(), Arc::new(rows)));
        Ok(rows)
    }

    /// Lists the tables and views through which a write cannot work, each with the cause.
    pub async fn unwritable(&self) -> Result<Vec<String>> {
        let has_notifications = self.connections.engine.dialect().transactions.cannot_prepare_notifications;
        Ok(self.hazards().await?.all(has_notifications).into_iter().collect())
    }

    /// Gives a table's name as the database spells it, or `None` if there is no such table.
    pub async fn spelling_of(&self, name: &TableName) -> Result<Option<TableName>> {
        self.connections.admit().await?;
        let (schema, table) = name.resolve(self.connections.engine);
        let search = self.connections.engine.dialect().catalog.find_table;
        let found = self
            .connections
            .look_up(&Query::own(self.connections.engine, search, &[&table, schema.as_deref().unwrap_or_default()]))
            .await?;
        let parts = usize::from(schema.is_none())..2;
        Ok(found.first().map(|row| TableName(parts.map(|at| (text(row, at).to_owned(), true)).collect())))
    }

    /// The user's tables that a name without a schema reaches.
    pub async fn own_tables(&self) -> Result<Vec<String>> {
        let sql = self.connections.engine.dialect().catalog.visible_tables;
        let names = self.connections.look_up(&Query::own(self.connections.engine, sql, &[])).await?;
        Ok(names
            .iter()
            .map(|row| text(row, 0).to_lowercase())
            .filter(|name| !name.starts_with("shardwright_"))
            .collect())
    }

    pub async fn count_rows(&self, name: &TableName) -> Result<u64> {
        self.connections.check_not_drained()?;
        let missing = || Code::UnknownTable.error(format!("the shard has no table `{name}`")).on(&self.connections.id);
        let sql = format!(
            "SELECT count(*) FROM {}",
            self.spelling_of(name).await?.ok_or_else(missing)?.quoted(self.connections.engine)
        );
        self.connections
            .within(COUNT_TIMEOUT, async {
                // Counts run one at a time, so that they never take more than one connection from transactions.
                let _alone = self.counting.lock().await;
                let mut session = self.connections.readers.get().await?;
                let rows = session.rows(&Query::own(self.connections.engine, &sql, &[])).await;
                Ok(number(&session.finish(rows)?.concat(), 0) as u64)
            })
            .await
    }
}
