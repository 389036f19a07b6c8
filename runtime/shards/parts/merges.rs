//! Has a database finish a query over rows that the shards gave, so that its own collations and arithmetic apply.
//!
//! The final query names no table, and so waits for no lock. It gets the types and collations of its columns from a
//! *probe*: the shards' query, with no rows.

use crate::error::Result;
use crate::shards::connections::{Borrowed, Connections, Mode, is_lending};
use crate::shards::data::{
    Argument, Budget, Column, Description, INPUT_MARK, Input, Outcome, Query, ROWS, Shape, slot,
};
use crate::value::{ColumnType, Value};
use hashlink::LruCache;
use parking_lot::Mutex;
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;

const MAX_CACHED: usize = 256;
const MAX_CACHED_SQL: usize = 16 << 10;

/// A statement's text, the fingerprints of its tables, and the kind and scale of each argument, by which MySQL types it.
type Key = (String, Vec<u64>, Vec<Option<(Discriminant<Value>, usize)>>);

fn key_of(query: &Query) -> Key {
    let kind = |argument: &Argument| {
        let value = argument.column.coerce(&argument.param).ok()?;
        let digits = if let Value::Decimal(digits) = &value { digits.split_once('.') } else { None };
        Some((discriminant(&value), digits.map_or(0, |(_, fraction)| fraction.len())))
    };
    let tables = query.tables.iter().map(|table| table.fingerprint());
    (query.sql.clone(), tables.collect(), query.arguments.iter().map(kind).collect())
}

struct Known<T>(Mutex<LruCache<Key, Arc<T>>>);

impl<T> Default for Known<T> {
    fn default() -> Self {
        Self(LruCache::new(MAX_CACHED).into())
    }
}

impl<T> Known<T> {
    pub fn clear(&self) {
        self.0.lock().clear();
    }

    async fn get(&self, query: &Query, learn: impl Future<Output = Result<T>>) -> Result<Arc<T>> {
        if is_lending() {
            return Box::pin(learn).await.map(Arc::new);
        }
        let key = key_of(query);
        if let Some(known) = self.0.lock().get(&key) {
            return Ok(known.clone());
        }
        let learnt = Arc::new(Box::pin(learn).await?);
        if query.sql.len() <= MAX_CACHED_SQL {
            self.0.lock().insert(key, learnt.clone());
        }
        Ok(learnt)
    }
}

/// Describes queries and runs merges on one shard.
pub struct Merges {
    connections: Arc<Connections>,
    known_queries: Known<Description>,
    known_shapes: Known<Vec<Shape>>,
}

impl Merges {
    pub fn new(connections: Arc<Connections>) -> Self {
        Self { connections, known_queries: Default::default(), known_shapes: Default::default() }
    }

    /// Forgets all that depends on the schema.
    pub fn clear(&self) {
        self.known_queries.clear();
        self.known_shapes.clear();
    }

    /// Prepares a query without running it, so this also gives the error that one database would give.
    pub async fn describe_query(&self, query: &Query) -> Result<Arc<Description>> {
        let learn = self.connections.upkeep(async {
            let mut session = Borrowed::take(&self.connections.id, &self.connections.mergers).await?;
            let description = session.describe_query(query).await;
            session.finish(description).await
        });
        self.known_queries.get(query, learn).await
    }

    pub async fn shapes(&self, probe: &Query, width: usize) -> Result<Arc<Vec<Shape>>> {
        let learn = self.connections.upkeep(async {
            let mut session = Borrowed::begin(&self.connections.id, &self.connections.mergers, &Mode::Read).await?;
            let shapes = session.shapes(probe, width).await;
            session.undo(shapes).await
        });
        self.known_shapes.get(probe, learn).await
    }

    /// Runs `query`, which reads [`ROWS`]. The caller bounds the wait, and may cancel it.
    pub async fn run(
        &self,
        query: &Query,
        shapes: &[Shape],
        rows: Vec<Vec<Value>>,
        budget: &Budget,
    ) -> Result<Outcome> {
        let columns = (0..shapes.len()).map(|index| Column::new(&slot(index), ColumnType::Other, "")).collect();
        let (input, mut query) =
            (Input::new(ROWS.into(), columns, shapes.into(), self.connections.engine), query.clone());
        input.fill(rows);
        query.sql = format!("WITH {ROWS} AS (SELECT * FROM {INPUT_MARK} AS given) {}", query.sql);
        query.inputs.insert(0, (0, input));
        self.evaluate(&query, budget).await
    }

    /// Runs a query that names no table. The caller bounds the wait, and may cancel it.
    pub async fn evaluate(&self, query: &Query, budget: &Budget) -> Result<Outcome> {
        let merge = async {
            let mut session = Borrowed::begin(&self.connections.id, &self.connections.mergers, &Mode::Read).await?;
            let outcome = session.run(query, budget).await;
            session.undo(outcome).await
        };
        tokio::select! {
            biased;
            hang = self.connections.breaker.hung() => Err(hang),
            merged = merge => merged.map_err(|error| error.on(&self.connections.id)),
        }
    }
}
