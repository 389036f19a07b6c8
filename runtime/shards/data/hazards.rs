//! Finds the writes that reach, by way of other objects, what no transaction can cover.
//!
//! The engines record no dependencies for the code of triggers and functions, so this goes by the names in that code.

use super::cells::text;
use super::routine::Routine;
use crate::value::Value;
use std::collections::BTreeSet;

#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    Insert,
    Update,
    Delete,
}

impl Change {
    pub const ALL: [Self; 3] = [Self::Insert, Self::Update, Self::Delete];

    /// The changes whose verbs a text has, in upper case.
    pub fn named_in(text: &str) -> Vec<Self> {
        let words = Vec::from_iter(text.split(|c: char| !c.is_alphanumeric() && c != '_'));
        let named = ["INSERT", "UPDATE", "DELETE"].into_iter().zip(Self::ALL);
        named.filter(|(verb, _)| words.contains(verb)).map(|(_, change)| change).collect()
    }
}

/// A view, child table, foreign key, trigger, rule or function.
struct Link {
    kind: String,
    /// The table whose writes lead here, or the function's name.
    owner: String,
    name: String,
    /// `None` if the user may not read it.
    code: Option<Routine>,
    /// The changes of its owner that lead here.
    events: Vec<Change>,
}

/// What a database has that a write should not reach. Names are in lower case, with their schema only if they need it.
#[derive(Default)]
pub struct Hazards {
    /// The tables whose writes would survive a rollback or not survive a crash, each with its kind.
    tables: Vec<(String, String)>,
    links: Vec<Link>,
}

fn plain(name: &str) -> String {
    name.to_lowercase().replace(['`', '"'], "")
}

impl Link {
    /// Says whether a write that has come here goes on to this table or view.
    fn leads_to(&self, table: &str) -> bool {
        match (self.kind.as_str(), &self.code) {
            ("child table" | "foreign key" | "base table", _) => self.name == table,
            ("view", Some(code)) => code.selected.contains(table),
            (_, Some(code)) => code.written.contains(table),
            (_, None) => false,
        }
    }

    fn calls(&self, function: &str) -> bool {
        self.kind != "view" && self.code.as_ref().is_some_and(|code| code.called.contains(function))
    }
}

impl Hazards {
    /// Each row has a kind, an owner, a name, code, and the events that a trigger or rule is for. The kind `table` has a
    /// table as its owner, and that table's description as its name. The kinds `child table`, `foreign key` and `base table`
    /// name the table that they lead to. The others are `view`, `trigger`, `rule` and `function`.
    pub fn new(rows: &[Vec<Value>]) -> Self {
        let mut hazards = Self::default();
        for row in rows {
            let (kind, owner, name, events) =
                (text(row, 0).to_owned(), plain(text(row, 1)), text(row, 2), text(row, 4));
            if kind == "table" {
                hazards.tables.push((owner, name.into()));
                continue;
            }
            let is_named = |(word, _): &(&str, Change)| events.is_empty() || events.contains(word);
            let events = ["INSERT", "UPDATE", "DELETE"].into_iter().zip(Change::ALL).filter(is_named);
            let (code, events) = (Routine::new(text(row, 3)), events.map(|(_, change)| change).collect());
            hazards.links.push(Link { kind, owner, name: plain(name), code, events });
        }
        hazards
    }

    /// Follows the links from `first` until one `finds` something.
    fn search<T>(&self, first: &Link, finds: impl Fn(&Link) -> Option<T>) -> Option<T> {
        let (mut seen, mut reached) = (BTreeSet::new(), vec![first]);
        while let Some(link) = reached.pop() {
            if let Some(found) = finds(link) {
                return Some(found);
            }
            for (at, next) in self.links.iter().enumerate() {
                let follows =
                    if next.kind == "function" { link.calls(&next.owner) } else { link.leads_to(&next.owner) };
                reached.extend((follows && seen.insert(at)).then_some(next));
            }
        }
        None
    }

    /// Says whether the user may not read a link's code, or that of a procedure which it calls.
    fn is_hidden(&self, link: &Link) -> bool {
        let is_known = |name: &String| self.links.iter().any(|other| other.kind == "function" && other.owner == *name);
        let has_code = matches!(link.kind.as_str(), "view" | "trigger" | "function");
        has_code && link.code.as_ref().is_none_or(|code| !code.procedures.iter().all(is_known))
    }

    /// Says what a link does if it reaches a table that is not transactional.
    fn unsafe_reach(&self, first: &Link) -> Option<String> {
        let own_table = self.tables.iter().find(|(name, _)| !name.contains('.'));
        let finds = |link: &Link| {
            // The rows that a cascade changes in such a table would not outlast a crash in any case.
            let sure = self.tables.iter().find(|(name, _)| link.kind != "foreign key" && link.leads_to(name));
            sure.map(|table| (table, true)).or(own_table.filter(|_| self.is_hidden(link)).map(|table| (table, false)))
        };
        let ((name, what), is_sure) = self.tables.first().and_then(|_| self.search(first, finds))?;
        let way = match first.kind.as_str() {
            _ if !is_sure => "leads to code that Shardwright's user may not read, and so may write to".into(),
            "view" | "base table" => "is a view of".into(),
            "child table" => "keeps rows in".into(),
            "function" => "writes to".into(),
            "foreign key" => format!("cascades to `{}`, and from there to", first.name),
            kind => format!("has the {kind} `{}`, which writes to", first.name),
        };
        Some(format!("`{}` {way} `{name}`, {what}, whose writes cannot be made atomic and durable", first.owner))
    }

    fn links_of<'a>(&'a self, owner: &'a str, is_function: bool) -> impl Iterator<Item = &'a Link> {
        self.links.iter().filter(move |link| link.owner == owner && (link.kind == "function") == is_function)
    }

    /// Lists the changes that a table or view must not take, each with the cause.
    pub fn of_table(&self, table: &str) -> Vec<(Change, String)> {
        let reaching = self.links_of(table, false).filter_map(|link| Some((link, self.unsafe_reach(link)?)));
        reaching.flat_map(|(link, cause)| link.events.iter().map(move |change| (*change, cause.clone()))).collect()
    }

    /// Says why a statement must not call this function. One whose code is hidden is let through, since most only read.
    pub fn of_function(&self, function: &str) -> Option<String> {
        self.tables.first()?;
        self.links_of(function, true).filter(|link| link.code.is_some()).find_map(|link| self.unsafe_reach(link))
    }

    fn notification(&self, first @ Link { kind, owner, name, .. }: &Link) -> Option<String> {
        let notifies = |link: &Link| link.code.as_ref().is_some_and(|code| code.notifies).then_some(());
        matches!(kind.as_str(), "trigger" | "rule").then(|| self.search(first, notifies))??;
        Some(format!(
            "`{owner}` has the {kind} `{name}`, which calls `pg_notify` or NOTIFY, so its writes cannot commit in two \
             phases; publish an event in its place"
        ))
    }

    /// Lists every table or view through which a write cannot work, with the cause.
    pub fn all(&self, has_notifications: bool) -> BTreeSet<String> {
        let notification = |link| has_notifications.then(|| self.notification(link)).flatten();
        let links = self.links.iter().filter(|link| link.kind != "function");
        links.flat_map(|link| [self.unsafe_reach(link), notification(link)]).flatten().collect()
    }
}
