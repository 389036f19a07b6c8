//! Chooses the shards of a statement, a row or a key.

mod claims;
mod copies;
mod describe;
mod distribute;
mod draws;
mod gaps;
mod insert;
mod key_type;
mod locate;
mod moves;
mod planning;
mod prepared;
mod rows;
mod scope;
mod study;
mod targets;
mod tree;

pub use describe::Described;
pub use key_type::{agreed_key_types, holds, key_types_in};

use super::placements::{Placed, Placements};
use crate::error::Result;
use crate::log::Layout;
use crate::shards::Shards;
use crate::sql::{Statements, TableName};
use prepared::Prepared;
use std::sync::Arc;

pub struct Router {
    shards: Arc<Shards>,
    pub placements: Arc<Placements>,
    /// There is one cache for each engine that some shard has, in the order in which engines are preferred.
    statements: Vec<Statements<Prepared>>,
    /// The placement of every input.
    everywhere: Arc<Placed>,
}

impl Router {
    pub fn new(shards: Arc<Shards>, placements: Arc<Placements>, max_sql_bytes: usize) -> Self {
        let engines =
            crate::engine::Engine::ALL.into_iter().filter(|engine| shards.iter().any(|shard| shard.engine == *engine));
        let statements = engines.map(|engine| Statements::new(max_sql_bytes, engine)).collect();
        let all = Layout::Replicated { shards: shards.iter().map(|shard| shard.id.clone()).collect() };
        Self { everywhere: Arc::new(Placed::without_strategy("", all)), shards, placements, statements }
    }

    /// Reads a statement as the engine of its tables does. If they have several, the preferred one counts.
    pub async fn prepare(&self, sql: &str) -> Result<Arc<Prepared>> {
        let first = self.statements[0].get(sql).await?;
        if self.statements.len() == 1 {
            return Ok(first);
        }
        let tables = first.statement.relations.iter().flat_map(|relation| self.placements.find(&relation.name));
        let engines = Vec::from_iter(tables.flat_map(|table| self.engines(&table)));
        match self.statements.iter().position(|cache| engines.contains(&cache.engine)) {
            Some(own @ 1..) => self.statements[own].get(sql).await,
            _ => Ok(first),
        }
    }

    pub fn find(&self, name: &TableName) -> Result<Arc<Placed>> {
        let table = self.placements.find(name)?;
        table.check_ready().map(|()| table)
    }
}
