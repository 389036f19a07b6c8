//! Chooses the shards of a DO block, by the tables that its code names. On each it sees only that shard's rows.

use crate::error::{Code, Result};
use crate::routing::{Placed, Placements};
use crate::shards::{Objects, Routine};
use crate::sql::TableName;
use std::collections::BTreeSet;
use std::sync::Arc;

fn refuse<T>(problem: String) -> Result<T> {
    Err(Code::Unsupported.error(format!("this DO block {problem}")))
}

/// Gives the code's words in lower case, without those that may stand between a verb and a name.
fn plain_words(code: &str) -> Vec<String> {
    let code = code.to_lowercase().replace('"', "");
    let words = code.split(|c: char| c.is_whitespace() || ";()',".contains(c));
    words.filter(|word| !["", "if", "not", "exists", "only", "column"].contains(word)).map(Into::into).collect()
}

/// Says whether the code renames, drops, retypes or sets a column.
fn changes(words: &[&str], column: &str) -> bool {
    words
        .windows(3)
        .any(|three| matches!(three, ["rename" | "drop" | "set", name, _] | ["alter", name, "type"] if *name == column))
}

/// The tables that the code creates, alters, drops or deletes from.
fn named_outright(words: &[&str]) -> BTreeSet<String> {
    let is_subject = |three: &&[&str]| {
        matches!(three, ["create" | "alter" | "drop" | "truncate", "table", _] | ["delete", "from", _])
    };
    words
        .windows(3)
        .filter(is_subject)
        .map(|three| three[2].to_owned())
        .filter(|name| name.starts_with(char::is_alphabetic))
        .collect()
}

/// Gives the table whose shards are to run the code, or `None` if all are.
pub fn table_of(placements: &Placements, code: &str) -> Result<Option<Arc<Placed>>> {
    let Some(routine) = Routine::new(code) else { return Ok(None) };
    let is_named = |name: &str| routine.words.iter().any(|word| word.rsplit('.').next() == Some(name));
    let named = placements.find_distributed(|_, name| is_named(name));
    let read = placements.find_distributed(|table, name| table.is_spread() && routine.tables.contains(name));
    let updated = routine
        .assigned
        .iter()
        .filter_map(|column| Some(column.rsplit_once('.')?.0.to_owned()))
        .filter(|name| !name.is_empty());
    let (mut targets, words) = (Vec::<Arc<Placed>>::new(), plain_words(code));
    let words = Vec::from_iter(words.iter().map(String::as_str));
    for name in named_outright(&words).into_iter().chain(routine.inserted.iter().cloned()).chain(updated) {
        // The name is put in as the code runs.
        if !name.starts_with(|c: char| c.is_alphabetic() || c == '_') {
            if routine.inserted.contains(&name) {
                return refuse(
                    "would insert into a table that it does not name; write that as a statement of its own".into(),
                );
            }
            continue;
        }
        let table = match (placements.find(&TableName::unquoted(&name))?, &named) {
            // A new partition goes where its parent is.
            (table, Some(parent)) if !table.is_distributed() && routine.words.contains("partition") => parent.clone(),
            (table, _) => table,
        };
        let bare = name.rsplit('.').next().unwrap_or_default();
        let sets = |column: &String| routine.assigned.contains(&format!("{bare}.{column}"));
        let is_claimed = placements.wanted_unique(&table).iter().flatten().any(sets);
        if table.is_spread()
            && (routine.inserted.contains(bare)
                || table.key().iter().any(|key| sets(key) || changes(&words, key))
                || is_claimed)
        {
            return refuse(format!(
                "would store rows of `{name}` without routing them; write that as a statement of its own"
            ));
        }
        if let Some(read) = read.as_ref().filter(|_| !table.is_sharded() && routine.written.contains(bare)) {
            return refuse(format!(
                "would write `{name}` from one shard's rows of `{}`; write that as a statement of its own",
                read.name
            ));
        }
        if table.has_copies() && routine.written.contains(bare) && (routine.varies || routine.inserted.contains(bare)) {
            return refuse(format!(
                "could give the copies of `{name}` different rows; write that as a statement of its own"
            ));
        }
        let shards = |table: &Placed| BTreeSet::from_iter(table.layout.shards().iter().cloned());
        if targets.first().is_some_and(|first| shards(first) != shards(&table)) {
            return refuse(format!("changes `{name}` and tables that are on other shards; give each its own block"));
        }
        targets.push(table);
    }
    Ok(targets.into_iter().next())
}

/// Says whether a shard can do without the code, if it lacks something that the code needs.
pub fn changes_no_table(placements: &Placements, code: &str) -> bool {
    let writes =
        Routine::new(code).is_some_and(|routine| routine.assigned.iter().any(|column| !column.starts_with('.')));
    matches!(table_of(placements, code), Ok(None))
        && !writes
        && !plain_words(code).windows(2).any(|two| two == ["delete", "from"])
}

/// Refuses code whose functions would insert their rows on each shard.
pub fn check_calls(placements: &Placements, objects: &Objects, code: &str) -> Result<()> {
    let called = Routine::new(code).map(|routine| routine.called).unwrap_or_default();
    for function in called.iter().flat_map(|name| objects.functions_named(name)) {
        for routine in objects.reached_from(function, true) {
            if let Some(table) =
                placements.find_distributed(|table, name| table.is_spread() && routine.inserted.contains(name))
            {
                return refuse(format!(
                    "would store rows of `{}` through {}(), without routing them",
                    table.name, function.name
                ));
            }
        }
    }
    Ok(())
}
