//! What would react if a table's rows were deleted on one shard and inserted on another.

use crate::error::Result;
use crate::shards::{Query, Shard, mentions, number, text};
use crate::sql::TableName;
use crate::value::Value;

/// A foreign key that leads to a table.
pub struct Referrer {
    pub table: TableName,
    /// The referring column, and the one that it refers to.
    pub columns: Vec<(String, String)>,
    /// The foreign key makes a DELETE fail, and does not change the referring rows.
    pub restricts: bool,
}

pub struct Links {
    pub referrers: Vec<Referrer>,
    /// A trigger or the like that would take a move for an INSERT or a DELETE, or hide rows from it.
    pub reaction: Option<String>,
    /// In lower case, the columns that an index starts with.
    pub indexed: Vec<String>,
}

/// Says whether a SQLite trigger fires only on updates, which only its SQL tells. In doubt, the answer is no.
fn is_for_updates(trigger: &str) -> bool {
    let words = Vec::from_iter(trigger.split_whitespace().map(str::to_lowercase).take_while(|word| word != "begin"));
    words.iter().any(|word| word == "update") && !words.iter().any(|word| word == "insert" || word == "delete")
}

/// Asks one shard's catalog what is linked to a table.
pub struct LinkFinder<'a>(pub &'a Shard);

impl LinkFinder<'_> {
    /// A trigger on another table whose code names this one.
    pub async fn trigger_that_names(&self, name: &TableName) -> Result<Option<String>> {
        let (schema, table) = name.resolve(self.0.engine);
        let arguments = [schema.as_deref().unwrap_or_default(), &table];
        let triggers = self
            .0
            .connections
            .look_up(&Query::own(self.0.engine, self.0.engine.dialect().catalog.other_triggers, &arguments))
            .await?;
        let names_it = |row: &&Vec<Value>| mentions(&text(row, 1).to_lowercase(), &table.to_lowercase());
        Ok(triggers.iter().find(names_it).map(|row| text(row, 0).into()))
    }

    pub async fn links(&self, name: &TableName) -> Result<Links> {
        let questions = &self.0.engine.dialect().catalog;
        let (schema, table) = name.resolve(self.0.engine);
        let ask = async |sql| {
            self.0
                .connections
                .look_up(&Query::own(self.0.engine, sql, &[schema.as_deref().unwrap_or_default(), &table]))
                .await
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
