//! Chooses the shards of a statement, a row or a key.

mod insert;
mod key_type;
mod locate;
mod moves;
mod planning;
mod rows;
mod targets;

pub use key_type::{agreed_key_types, holds, key_types_in};

use super::placements::{Placed, Placements};
use crate::error::Result;
use crate::shards::Shards;
use crate::sql::{Statement, Statements, TableName};
use std::sync::Arc;

pub struct Router {
    shards: Arc<Shards>,
    pub placements: Arc<Placements>,
    statements: Statements,
}

impl Router {
    pub fn new(shards: Arc<Shards>, placements: Arc<Placements>, max_sql_bytes: usize) -> Self {
        Self { shards, placements, statements: Statements::new(max_sql_bytes) }
    }

    pub async fn parse(&self, sql: &str) -> Result<Arc<Statement>> {
        self.statements.get(sql).await
    }

    pub fn find(&self, name: &TableName) -> Result<Arc<Placed>> {
        let table = self.placements.find(name)?;
        table.check_ready().map(|()| table)
    }
}
