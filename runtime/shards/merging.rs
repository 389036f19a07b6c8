//! Has a database finish a query over rows that the shards gave, so that its own collations and arithmetic apply.
//!
//! The final query names no table, and so waits for no lock. It gets the types and collations of its columns from a
//! *probe*: the shards' query, with no rows.

use super::session::Mode;
use super::{Argument, Budget, Outcome, Query, Shard};
use crate::error::Result;
use crate::value::{ColumnType, Value};
use hashlink::LruCache;
use parking_lot::Mutex;
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;

/// What a final query calls the shards' rows. Their columns are `shardwright_0`, `shardwright_1`…
pub const ROWS: &str = "shardwright_rows";
const MAX_CACHED: usize = 256;
const MAX_CACHED_SQL: usize = 16 << 10;

pub fn slot(index: usize) -> String {
    format!("shardwright_{index}")
}

pub(super) fn slots(count: usize) -> String {
    (0..count).map(slot).collect::<Vec<_>>().join(", ")
}

pub struct Description {
    pub headings: Vec<Heading>,
    /// The type of each argument, where the engine tells it.
    pub parameters: Vec<String>,
}

/// A column of a statement's result.
pub struct Heading {
    pub name: String,
    /// What its values are read as, where the engine's own type does not say.
    pub declared: ColumnType,
}

/// A column's type and collation, as its engine spells them.
#[derive(Clone, Default)]
pub struct Shape {
    pub sql_type: String,
    pub collation: String,
    /// It is MySQL's ENUM or SET.
    pub is_enumerated: bool,
    /// MySQL's digits after the point.
    pub(super) scale: usize,
}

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

pub(super) struct Known<T>(Mutex<LruCache<Key, Arc<T>>>);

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

impl Shard {
    /// Prepares a query without running it, so this also gives the error that one database would give.
    pub async fn describe_query(&self, query: &Query) -> Result<Arc<Description>> {
        let learn = self.upkeep(async {
            let mut session = self.mergers.get().await?;
            let description = session.describe_query(query).await;
            session.finish(description)
        });
        self.known_queries.get(query, learn).await
    }

    pub async fn shapes(&self, probe: &Query, width: usize) -> Result<Arc<Vec<Shape>>> {
        let learn = self.upkeep(async {
            let (mut session, begun) = self.mergers.open(Some(&Mode::Read), "").await?;
            begun?;
            let shapes = session.shapes(probe, width).await?;
            session.rollback().await?;
            session.finish(Ok(shapes))
        });
        self.known_shapes.get(probe, learn).await
    }

    /// Runs `query`, which reads [`ROWS`]. The caller bounds the wait, and may cancel it.
    pub async fn merge(
        &self,
        query: &Query,
        shapes: &[Shape],
        rows: Vec<Vec<Value>>,
        budget: &Budget,
    ) -> Result<Outcome> {
        let merge = async {
            let (mut session, begun) = self.mergers.open(Some(&Mode::Read), "").await?;
            begun?;
            let outcome = session.merge(query, shapes, rows, budget).await?;
            session.rollback().await?;
            session.finish(Ok(outcome))
        };
        tokio::select! {
            biased;
            hang = self.breaker.hung() => Err(hang),
            merged = merge => merged.map_err(|error| error.on(&self.id)),
        }
    }
}
