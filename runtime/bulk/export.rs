//! Starts the query of an export.

use super::settings::Format;
use crate::error::{Code, Result};
use crate::executor::{Operation, RowStream};
use crate::sql::TableName;
use crate::transactions::{Admission, Coordinator};
use crate::value::Param;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;

#[derive(Deserialize, serde::Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `table` or `sql`")]
pub struct Export {
    pub table: Option<String>,
    pub sql: Option<String>,
    #[serde(default)]
    pub params: Vec<Param>,
    pub shard: Option<String>,
    pub valid_at: Option<String>,
    pub valid_between: Option<[String; 2]>,
    pub format: Option<Format>,
    #[serde(default)]
    pub exact: bool,
    pub timeout_ms: Option<u64>,
}

impl Export {
    pub async fn start(self, coordinator: &Arc<Coordinator>, admission: Admission) -> Result<RowStream> {
        let Self { table, sql, params, shard, valid_at, valid_between, exact, timeout_ms, .. } = self;
        let sql = match (table, sql) {
            (None, Some(sql)) => sql,
            (Some(name), None) => {
                let (router, table) =
                    (&coordinator.router, coordinator.router.describe(&TableName::written(&name)).await?);
                let columns: Vec<_> = table.table.columns.iter().map(|column| column.name.clone()).collect();
                format!("SELECT {} FROM {}", router.exact_list(&table, &columns, exact), router.sql_name(&table))
            }
            _ => return Err(Code::InvalidRequest.error("give either `table` or `sql`")),
        };
        let operation = Operation { sql: Some(sql), params, shard, valid_at, valid_between, ..Operation::default() };
        crate::transactions::stream(&coordinator.context, admission, operation, timeout_ms)
    }
}
