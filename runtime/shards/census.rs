//! Counts a table's rows, given its name as a placement has it: in lower case.

use super::query::{number, text};
use super::{Query, Shard};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::sql::TableName;
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(20);

const ON_POSTGRES: &str = "SELECT n.nspname::text, c.relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
    WHERE lower(c.relname) = lower(?) AND c.relkind IN ('r', 'p', 'v', 'm', 'f') \
    AND coalesce(lower(n.nspname) = nullif(?, ''), pg_table_is_visible(c.oid)) ORDER BY c.relname <> lower(c.relname)";
const ON_MYSQL: &str = "SELECT table_schema, table_name FROM information_schema.tables \
    WHERE lower(table_name) = lower(?) AND lower(table_schema) = lower(coalesce(nullif(?, ''), database()))";
const ON_SQLITE: &str =
    "SELECT 'main', name FROM sqlite_schema WHERE lower(name) = lower(?) AND ? = '' AND type IN ('table', 'view')";

impl Shard {
    pub async fn count_rows(&self, name: &TableName) -> Result<u64> {
        self.check_not_drained()?;
        self.admit().await?;
        let (schema, table) = name.resolve(self.engine);
        let search = match self.engine {
            Engine::Postgres => ON_POSTGRES,
            Engine::MySql => ON_MYSQL,
            Engine::Sqlite => ON_SQLITE,
        };
        let found = self.look_up(&Query::own(self.engine, search, &[&table, &schema.unwrap_or_default()])).await?;
        let row = found
            .first()
            .ok_or_else(|| Code::UnknownTable.error(format!("the shard has no table `{name}`")).on(&self.id))?;
        let sql =
            format!("SELECT count(*) FROM {}.{}", self.engine.quote(text(row, 0)), self.engine.quote(text(row, 1)));
        self.within(TIMEOUT, async {
            // However many ask, transactions keep all connections but one.
            let _alone = self.counting.lock().await;
            let mut session = self.readers.get().await?;
            let rows = session.rows(&Query::own(self.engine, &sql, &[])).await;
            Ok(number(&session.finish(rows)?.concat(), 0) as u64)
        })
        .await
    }
}
