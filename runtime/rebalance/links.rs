//! What would react if a table's rows were deleted on one shard and inserted on another.

use crate::error::Result;
use crate::shards::{Shard, TRIGGER_GUARD, mentions, number, text};
use crate::sql::TableName;
use crate::value::Value;
use std::sync::atomic::AtomicBool;

/// A foreign key that leads to a table.
pub struct Referrer {
    pub table: TableName,
    /// The referring column, and the one that it refers to.
    pub columns: Vec<(String, String)>,
    /// The foreign key makes a DELETE fail, and does not change the referring rows.
    pub restricts: bool,
}

/// A foreign key that leads from a table.
pub struct Reference {
    pub table: TableName,
    /// The table's own column, and the one that it refers to.
    pub columns: Vec<(String, String)>,
    /// No stored row can break it.
    pub is_checked: bool,
}

/// When a reaction would disturb a move.
#[derive(Clone, Copy, PartialEq)]
pub enum When {
    Always,
    UnlessSuspended,
    IfSuspended,
}

/// A trigger or the like that would take a move for an INSERT or a DELETE, or hide rows from it.
pub struct Reaction {
    pub what: String,
    pub when: When,
    /// The columns of a constraint, in lower case.
    pub columns: Vec<String>,
    /// It is a trigger with a condition that a move makes false.
    pub is_guarded: AtomicBool,
}

pub struct Links {
    pub referrers: Vec<Referrer>,
    pub references: Vec<Reference>,
    pub reactions: Vec<Reaction>,
    /// What a row may refer to outside its table, each with a condition on the row `t`.
    pub outside: Vec<(String, String)>,
    /// In lower case, the columns that an index starts with.
    pub indexed: Vec<String>,
}

/// Gives the other table of each foreign key, its pairs of columns, and its flag.
fn foreign_keys(rows: &[Vec<Value>]) -> impl Iterator<Item = (TableName, Vec<(String, String)>, bool)> {
    rows.chunk_by(|one, other| text(one, 0) == text(other, 0)).map(|rows| {
        let parts = [1, 2].iter().map(|at| (text(&rows[0], *at).to_owned(), true)).filter(|(part, _)| !part.is_empty());
        let columns = rows.iter().map(|row| (text(row, 3).into(), text(row, 4).into())).collect();
        (TableName(parts.collect()), columns, number(&rows[0], 5) == 1)
    })
}

/// Says whether a foreign key pairs each column of one shard key with that of the other, so that its rows stay together.
pub fn joins_keys(columns: &[(String, String)], own: &[String], theirs: &[String]) -> bool {
    let is_joined = |(own, theirs): (&String, &String)| {
        columns.iter().any(|(one, other)| one.eq_ignore_ascii_case(own) && other.eq_ignore_ascii_case(theirs))
    };
    own.iter().zip(theirs).all(is_joined)
}

/// Says whether a SQLite trigger fires only on updates, which only its SQL tells. In doubt, the answer is no.
fn is_for_updates(trigger: &str) -> bool {
    let words = Vec::from_iter(trigger.split_whitespace().map(str::to_lowercase).take_while(|word| word != "begin"));
    words.iter().any(|word| word == "update") && !words.iter().any(|word| word == "insert" || word == "delete")
}

/// Asks one shard's catalog what is linked to a table.
pub struct LinkFinder<'a>(pub &'a Shard);

impl LinkFinder<'_> {
    /// The triggers on other tables whose code names this one, each with its table.
    pub async fn triggers_that_name(&self, name: &TableName) -> Result<Vec<(String, String)>> {
        let table = name.resolve(self.0.engine).1.to_lowercase();
        let triggers = self.0.catalog.rows_about(self.0.engine.dialect().catalog.other_triggers, name).await?;
        let names_it = |row: &&Vec<Value>| mentions(&text(row, 1).to_lowercase(), &table);
        Ok(triggers.iter().filter(names_it).map(|row| (text(row, 0).into(), text(row, 2).to_lowercase())).collect())
    }

    pub async fn references(&self, name: &TableName) -> Result<Vec<Reference>> {
        let rows = self.0.catalog.rows_about(self.0.engine.dialect().moves.references, name).await?;
        Ok(foreign_keys(&rows).map(|(table, columns, is_checked)| Reference { table, columns, is_checked }).collect())
    }

    /// Runs one of the queries that give descriptions with conditions, if the engine has it.
    pub async fn conditions(&self, sql: Option<&str>, name: &TableName) -> Result<Vec<(String, String)>> {
        let Some(sql) = sql else { return Ok(Vec::new()) };
        Ok(self
            .0
            .catalog
            .rows_about(sql, name)
            .await?
            .iter()
            .map(|row| (text(row, 0).into(), text(row, 1).into()))
            .collect())
    }

    pub async fn links(&self, name: &TableName) -> Result<Links> {
        let (catalog, dialect) = (&self.0.catalog, self.0.engine.dialect());
        let referrers = catalog.rows_about(dialect.catalog.referrers, name).await?;
        let referrers = foreign_keys(&referrers)
            .map(|(table, columns, restricts)| Referrer { table, columns, restricts })
            .collect();
        let mut reactions = catalog.rows_about(dialect.catalog.reactions, name).await?;
        reactions.retain(|row| !dialect.transactions.is_embedded || !is_for_updates(text(row, 2)));
        let reaction = |row: &Vec<Value>| Reaction {
            what: format!("the {} `{}`", text(row, 0), text(row, 1)),
            when: match text(row, 3) {
                "unless suspended" => When::UnlessSuspended,
                "if suspended" => When::IfSuspended,
                _ => When::Always,
            },
            columns: text(row, 2).split(',').filter(|_| text(row, 0).ends_with("constraint")).map(Into::into).collect(),
            is_guarded: text(row, 2).starts_with(TRIGGER_GUARD).into(),
        };
        let reactions = reactions.iter().map(reaction).collect();
        let indexed = catalog
            .rows_about(dialect.catalog.indexed, name)
            .await?
            .iter()
            .map(|row| text(row, 0).to_lowercase())
            .collect();
        let (references, outside) =
            (self.references(name).await?, self.conditions(dialect.moves.outside_state, name).await?);
        Ok(Links { referrers, references, reactions, outside, indexed })
    }
}
