//! What would react if a table's rows were deleted on one shard and inserted on another.

use super::catalog::mentions;
use super::query::{number, text};
use super::{Query, Shard};
use crate::engine::Engine;
use crate::error::Result;
use crate::sql::TableName;
use crate::value::Value;

/// Each takes a schema, which may be empty, and a table.
struct Questions {
    /// A row for each column: the key's id, the referring table's schema and name, the two columns, whether it only restricts.
    referrers: &'static str,
    /// A kind, a name, and on SQLite its SQL.
    reactions: &'static str,
    /// The first column of each index that is in order and has every row.
    indexed: &'static str,
    /// The name and the code of each trigger on another table.
    other_triggers: &'static str,
}

macro_rules! about_postgres_table {
    ($sql:literal) => {
        concat!(
            "WITH t AS (SELECT to_regclass(concat_ws('.', quote_ident(nullif(?, '')), quote_ident(?))) AS oid), ",
            "family AS (SELECT oid FROM t UNION SELECT relid FROM t, pg_partition_tree(t.oid)) ",
            $sql
        )
    };
}

const POSTGRES: Questions = Questions {
    referrers: about_postgres_table!(
        "SELECT k.oid::text, CASE WHEN pg_table_is_visible(c.oid) THEN '' ELSE n.nspname::text END, c.relname::text, \
            own.attname::text, theirs.attname::text, k.confdeltype IN ('a', 'r') \
        FROM pg_constraint k JOIN pg_class c ON c.oid = k.conrelid JOIN pg_namespace n ON n.oid = c.relnamespace \
            CROSS JOIN unnest(k.conkey, k.confkey) u (own, theirs) \
            JOIN pg_attribute own ON own.attrelid = k.conrelid AND own.attnum = u.own \
            JOIN pg_attribute theirs ON theirs.attrelid = k.confrelid AND theirs.attnum = u.theirs \
        WHERE k.confrelid IN (SELECT oid FROM family) AND k.conparentid = 0 ORDER BY 1"
    ),
    reactions: about_postgres_table!(
        "SELECT 'trigger', tgname::text FROM pg_trigger \
            WHERE tgrelid IN (SELECT oid FROM family) AND NOT tgisinternal AND tgtype & 12 <> 0 AND tgenabled IN ('O', 'A') \
        UNION ALL SELECT 'child table', c.relname::text FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid \
            WHERE inhparent IN (SELECT oid FROM family) AND NOT c.relispartition \
        UNION ALL SELECT 'rule', rulename::text FROM pg_rewrite WHERE ev_class IN (SELECT oid FROM family) \
        UNION ALL SELECT 'row security of', relname::text FROM pg_class WHERE oid IN (SELECT oid FROM t) AND row_security_active(oid)"
    ),
    indexed: about_postgres_table!(
        "SELECT a.attname::text FROM pg_index i JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0] \
            JOIN pg_class c ON c.oid = i.indexrelid JOIN pg_am m ON m.oid = c.relam \
        WHERE i.indrelid IN (SELECT oid FROM t) AND i.indpred IS NULL AND m.amname = 'btree'"
    ),
    other_triggers: about_postgres_table!(
        "SELECT tgname::text, p.prosrc FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid \
        WHERE NOT tgisinternal AND tgenabled <> 'D' AND tgrelid NOT IN (SELECT oid FROM family)"
    ),
};

const MYSQL: Questions = Questions {
    referrers: "SELECT concat(u.constraint_schema, '.', u.constraint_name), if(u.table_schema = database(), '', u.table_schema), \
            u.table_name, u.column_name, u.referenced_column_name, r.delete_rule IN ('RESTRICT', 'NO ACTION') \
        FROM information_schema.key_column_usage u JOIN information_schema.referential_constraints r \
            ON r.constraint_schema = u.constraint_schema AND r.constraint_name = u.constraint_name AND r.table_name = u.table_name \
        WHERE u.referenced_table_schema = coalesce(nullif(?, ''), database()) AND u.referenced_table_name = ? ORDER BY 1",
    reactions: "SELECT 'trigger', trigger_name FROM information_schema.triggers \
        WHERE event_object_schema = coalesce(nullif(?, ''), database()) AND event_object_table = ? AND event_manipulation <> 'UPDATE'",
    indexed: "SELECT column_name FROM information_schema.statistics \
        WHERE table_schema = coalesce(nullif(?, ''), database()) AND table_name = ? AND seq_in_index = 1 AND index_type = 'BTREE'",
    other_triggers: "SELECT trigger_name, action_statement FROM information_schema.triggers \
        WHERE event_object_schema = coalesce(nullif(?, ''), database()) AND event_object_table <> ?",
};

const SQLITE: Questions = Questions {
    referrers: "SELECT t.name || ' ' || k.id, '', t.name, k.\"from\", \
            coalesce(k.\"to\", (SELECT name FROM pragma_table_info(k.\"table\") WHERE pk = k.seq + 1)), k.on_delete IN ('RESTRICT', 'NO ACTION') \
        FROM sqlite_schema t, pragma_foreign_key_list(t.name) k WHERE t.type = 'table' AND ? = '' AND k.\"table\" = ? COLLATE NOCASE ORDER BY 1",
    reactions: "SELECT 'trigger', name, sql FROM sqlite_schema WHERE type = 'trigger' AND ? = '' AND tbl_name = ? COLLATE NOCASE",
    indexed: "WITH t AS (SELECT ? || ? AS name) SELECT i.name FROM t, pragma_index_list(t.name) l, pragma_index_info(l.name) i \
        WHERE i.seqno = 0 AND NOT l.partial UNION ALL SELECT c.name FROM t, pragma_table_info(t.name) c WHERE c.pk = 1",
    other_triggers: "SELECT name, sql FROM sqlite_schema WHERE type = 'trigger' AND ? = '' AND tbl_name <> ? COLLATE NOCASE",
};

/// A foreign key that leads to a table.
pub struct Referrer {
    pub table: TableName,
    /// The referring column, and the one that it refers to.
    pub columns: Vec<(String, String)>,
    /// It makes a DELETE fail, and does not change the referring rows.
    pub restricts: bool,
}

pub struct Links {
    pub referrers: Vec<Referrer>,
    /// A trigger or the like that would take a move for an INSERT or a DELETE, or hide rows from it.
    pub reaction: Option<String>,
    /// In lower case, the columns that an index starts with.
    pub indexed: Vec<String>,
}

/// SQLite tells a trigger's event only in its SQL. If in doubt, it is not for updates alone.
fn is_for_updates(trigger: &str) -> bool {
    let words = Vec::from_iter(trigger.split_whitespace().map(str::to_lowercase).take_while(|word| word != "begin"));
    words.iter().any(|word| word == "update") && !words.iter().any(|word| word == "insert" || word == "delete")
}

impl Shard {
    fn questions(&self) -> Questions {
        match self.engine {
            Engine::Postgres => POSTGRES,
            Engine::MySql => MYSQL,
            Engine::Sqlite => SQLITE,
        }
    }

    /// A trigger on another table whose code names this one.
    pub async fn trigger_that_names(&self, name: &TableName) -> Result<Option<String>> {
        let (schema, table) = name.resolve(self.engine);
        let arguments = [schema.as_deref().unwrap_or_default(), &table];
        let triggers = self.look_up(&Query::own(self.engine, self.questions().other_triggers, &arguments)).await?;
        let names_it = |row: &&Vec<Value>| mentions(&text(row, 1).to_lowercase(), &table.to_lowercase());
        Ok(triggers.iter().find(names_it).map(|row| text(row, 0).into()))
    }

    pub async fn links(&self, name: &TableName) -> Result<Links> {
        let questions = self.questions();
        let (schema, table) = name.resolve(self.engine);
        let ask = async |sql| {
            self.look_up(&Query::own(self.engine, sql, &[schema.as_deref().unwrap_or_default(), &table])).await
        };
        let referrer = |rows: &[Vec<Value>]| Referrer {
            table: TableName(
                [1, 2]
                    .iter()
                    .map(|at| (text(&rows[0], *at).to_owned(), true))
                    .filter(|(part, _)| !part.is_empty())
                    .collect(),
            ),
            columns: rows.iter().map(|row| (text(row, 3).into(), text(row, 4).into())).collect(),
            restricts: number(&rows[0], 5) == 1,
        };
        let (referrers, reactions) = (ask(questions.referrers).await?, ask(questions.reactions).await?);
        let reaction = reactions.iter().find(|row| !is_for_updates(text(row, 2)));
        Ok(Links {
            referrers: referrers.chunk_by(|one, other| text(one, 0) == text(other, 0)).map(referrer).collect(),
            reaction: reaction.map(|row| format!("the {} `{}`", text(row, 0), text(row, 1))),
            indexed: ask(questions.indexed).await?.iter().map(|row| text(row, 0).to_lowercase()).collect(),
        })
    }
}
