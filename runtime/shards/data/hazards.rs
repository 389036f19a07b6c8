//! Finds the writes that reach, by way of other objects, what no transaction can cover.
//!
//! The engines record no dependencies for the code of triggers and functions, so this goes by the names in that code.

use super::cells::text;
use super::table::mentions;
use crate::value::Value;
use std::collections::BTreeSet;

/// The words after which a table's name means that it is written.
const WRITING: [&str; 6] = ["into", "update", "delete from", "replace", "insert", "truncate"];

/// A view, child table, trigger, rule or function.
struct Link {
    kind: String,
    /// The table whose writes lead here, or the function's name.
    owner: String,
    name: String,
    code: String,
}

/// What a database has that a write should not reach. Names are in lower case, with their schema only if they need it.
#[derive(Default)]
pub struct Hazards {
    /// The tables whose writes would survive a rollback or not survive a crash, each with its kind.
    tables: Vec<(String, String)>,
    links: Vec<Link>,
}

fn plain(code: &str) -> String {
    Vec::from_iter(code.to_lowercase().replace(['`', '"'], "").split_whitespace()).join(" ")
}

impl Link {
    /// Says whether a write that has come here may go on to this table or view.
    fn leads_to(&self, table: &str) -> bool {
        match self.kind.as_str() {
            "view" => mentions(&self.code, table) && !(self.code.is_empty() && table.contains('.')),
            "child table" => self.name == table,
            _ => self.code.match_indices(table).any(|(at, _)| {
                let is_in_name = |c: char| c.is_alphanumeric() || matches!(c, '_' | '.');
                let (before, after) = (&self.code[..at], &self.code[at + table.len()..]);
                let before = before.strip_suffix('.').map_or(before, |schema| schema.trim_end_matches(is_in_name));
                let is_written = |before: &str| WRITING.iter().any(|words| before.ends_with(words));
                !after.starts_with(is_in_name) && before.strip_suffix(' ').is_some_and(is_written)
            }),
        }
    }

    fn calls(&self, function: &str) -> bool {
        let name = function.rsplit('.').next().unwrap_or(function);
        !self.code.is_empty() && mentions(&self.code, name)
    }
}

impl Hazards {
    /// Each row has a kind, an owner, a name and code. The kind `table` has a table as its owner, and that table's
    /// description as its name. The others are `view`, `child table`, `trigger`, `rule` and `function`.
    pub fn new(rows: &[Vec<Value>]) -> Self {
        let mut hazards = Self::default();
        for row in rows {
            let (kind, owner, name) = (text(row, 0).to_owned(), plain(text(row, 1)), text(row, 2));
            match kind.as_str() {
                "table" => hazards.tables.push((owner, name.into())),
                _ => hazards.links.push(Link { kind, owner, name: plain(name), code: plain(text(row, 3)) }),
            }
        }
        hazards
    }

    /// Gives the first link of a table from which a link that `finds` something is reached, with what that has found.
    fn search<T>(&self, table: &str, finds: impl Fn(&Link) -> Option<T>) -> Option<(&Link, T)> {
        let mut seen = BTreeSet::new();
        self.links.iter().filter(|link| link.owner == table && link.kind != "function").find_map(|first| {
            let mut reached = vec![first];
            while let Some(link) = reached.pop() {
                if let Some(found) = finds(link) {
                    return Some((first, found));
                }
                for (at, next) in self.links.iter().enumerate() {
                    let follows =
                        if next.kind == "function" { link.calls(&next.owner) } else { link.leads_to(&next.owner) };
                    reached.extend((follows && seen.insert(at)).then_some(next));
                }
            }
            None
        })
    }

    /// Says how a write to this table or view would reach a table that is not transactional, if it would.
    pub fn unsafe_reach(&self, table: &str) -> Option<String> {
        if self.tables.is_empty() {
            return None;
        }
        let (first, (name, what)) =
            self.search(table, |link| self.tables.iter().find(|(name, _)| link.leads_to(name)))?;
        let way = match first.kind.as_str() {
            "view" if first.code.is_empty() => "is a view whose definition is hidden, and so may reach".into(),
            "view" => "is a view of".into(),
            "child table" => "keeps rows in".into(),
            kind => format!("has the {kind} `{}`, which writes to", first.name),
        };
        Some(format!("`{table}` {way} `{name}`, {what}, whose writes cannot be made atomic and durable"))
    }

    fn notification(&self, table: &str) -> Option<String> {
        let notifies =
            |link: &Link| link.calls("pg_notify") || link.code.split([';', ' ']).any(|word| word == "notify");
        let (Link { kind, name, .. }, ()) =
            self.search(table, |link| (link.kind != "view" && notifies(link)).then_some(()))?;
        Some(format!(
            "`{table}` has the {kind} `{name}`, which calls `pg_notify` or NOTIFY, so no write to it can commit in two \
             phases; publish an event in its place"
        ))
    }

    /// Lists every table or view through which a write cannot work, with the cause.
    pub fn all(&self, has_notifications: bool) -> Vec<String> {
        let owners = BTreeSet::from_iter(self.links.iter().map(|link| link.owner.as_str()));
        let notification = |table| self.notification(table).filter(|_| has_notifications);
        owners.into_iter().flat_map(|table| [self.unsafe_reach(table), notification(table)]).flatten().collect()
    }
}
