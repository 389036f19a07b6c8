//! What a database runs beside a statement's own text: users' functions and aggregates, triggers, and the actions of
//! foreign keys.

use super::cells::text;
use super::hazards::Change;
use super::routine::Routine;
use crate::value::Value;
use std::collections::{HashMap, HashSet};

/// Starts the body of a trigger that stays still while its connection moves rows.
pub const TRIGGER_GUARD: &str = "IF @sw_moving IS NULL THEN ";

/// All names are in lower case, and have no schema.
#[derive(Default)]
pub struct Objects {
    aggregates: HashSet<String>,
    /// Each function or procedure, with the code of each that has its name.
    functions: HashMap<String, Vec<Code>>,
    views: HashMap<String, Code>,
    triggers: HashMap<String, Vec<(Vec<Change>, Code)>>,
    /// PostgreSQL's rules, by their tables.
    rules: HashMap<String, Vec<(Vec<Change>, Code)>>,
    pub cascades: Vec<Cascade>,
    /// The tables whose rows are deleted with each table's, and whose triggers then fire.
    removals: HashMap<String, Vec<String>>,
    sequences: Vec<Sequence>,
    /// The positions among `sequences` of those that each table's defaults draw on.
    defaults: HashMap<String, Vec<usize>>,
}

pub struct Sequence {
    pub name: String,
    /// Its name in SQL.
    pub spelling: String,
    /// The tables whose defaults draw on it.
    pub tables: Vec<String>,
}

pub struct Code {
    /// The function's or the trigger's name.
    pub name: String,
    /// `None` if it is not SQL, or if the user may not read it.
    pub routine: Option<Routine>,
}

/// One column of a foreign key whose action changes the referring rows.
pub struct Cascade {
    pub parent: String,
    pub parent_column: String,
    pub child: String,
    pub child_column: String,
    /// The changes of a parent that set the child's column.
    pub events: Vec<Change>,
}

/// A change of a table. An update has its column, or `None` for any.
pub type Write = (String, Change, Option<String>);

/// All that follows from some writes and calls.
#[derive(Default)]
pub struct Effects<'a> {
    /// The calls, and the triggers and rules that may fire.
    pub code: Vec<&'a Code>,
    /// The foreign keys that may carry an update on to their own columns.
    pub cascades: Vec<&'a Cascade>,
}

impl Objects {
    /// Each row has a kind, a name, a table, a text and some events. The kinds are `aggregate`, `function`, `view`, `trigger`,
    /// `rule`, `removal` and `cascade`. The text is code, except that a cascade has the parent's column and then the child's on two lines, and
    /// is named after the child. A `sequence` has a row for each table that draws on it, and its spelling as its events.
    pub fn new(rows: &[Vec<Value>]) -> Self {
        let (mut objects, mut sequences) = (Self::default(), HashMap::new());
        for row in rows {
            let [name, table, body] = [1, 2, 3].map(|cell| text(row, cell).to_lowercase());
            let code = || Code { name: name.clone(), routine: Routine::new(&body) };
            // SQLite has a trigger's events only in its text.
            let events = text(row, 4).to_uppercase();
            let events = Change::named_in(events.split(" ON ").next().unwrap_or_default());
            match text(row, 0) {
                "aggregate" => _ = objects.aggregates.insert(name),
                "function" => objects.functions.entry(name.clone()).or_default().push(code()),
                "sequence" => {
                    let position = *sequences.entry(text(row, 4)).or_insert(objects.sequences.len());
                    if position == objects.sequences.len() {
                        objects.sequences.push(Sequence { name, spelling: text(row, 4).into(), tables: Vec::new() });
                    }
                    if !table.is_empty() {
                        objects.sequences[position].tables.push(table.clone());
                        objects.defaults.entry(table).or_default().push(position);
                    }
                }
                "view" => _ = objects.views.insert(name.clone(), code()),
                "trigger" => objects.triggers.entry(table).or_default().push((events, code())),
                "rule" => objects.rules.entry(table).or_default().push((events, code())),
                "removal" => objects.removals.entry(table).or_default().push(name),
                _ => objects.cascades.extend(body.split_once('\n').map(|(parents, own)| Cascade {
                    parent: table,
                    parent_column: parents.into(),
                    child: name,
                    child_column: own.into(),
                    events,
                })),
            }
        }
        objects
    }

    pub fn sequences_named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Sequence> {
        self.sequences.iter().filter(move |sequence| sequence.name == name)
    }

    /// The sequences that a table's defaults draw on.
    pub fn sequences_of(&self, table: &str) -> impl Iterator<Item = &Sequence> + use<'_> {
        self.defaults.get(table).into_iter().flatten().map(|position| &self.sequences[*position])
    }

    pub fn is_aggregate(&self, name: &str) -> bool {
        self.aggregates.contains(name)
    }

    pub fn is_function(&self, name: &str) -> bool {
        self.functions.contains_key(name)
    }

    pub fn triggers_of(&self, table: &str, changes: &[Change]) -> impl Iterator<Item = &Code> + use<'_> {
        let changes = changes.to_vec();
        let own = self.triggers.get(table).into_iter().flatten();
        own.filter(move |(events, _)| events.iter().any(|event| changes.contains(event))).map(|(_, code)| code)
    }

    /// Names a trigger that inserts into a table.
    pub fn trigger_that_fills(&self, table: &str) -> Option<&str> {
        let fills = |code: &&Code| code.routine.as_ref().is_some_and(|routine| routine.inserted.contains(table));
        self.triggers.values().flatten().map(|(_, code)| code).filter(fills).map(|code| code.name.as_str()).min()
    }

    /// Follows writes and calls through triggers, rules and the actions of foreign keys.
    pub fn effects<'a>(&'a self, mut writes: Vec<Write>, calls: Vec<&'a Code>) -> Effects<'a> {
        let (mut effects, mut next_write, mut next_code) = (Effects { code: calls, cascades: Vec::new() }, 0, 0);
        loop {
            let mut more = Vec::<Write>::new();
            if let Some(code) = effects.code.get(next_code) {
                next_code += 1;
                for routine in self.reached_from(code, false) {
                    let set = routine.assigned.iter().filter_map(|column| column.rsplit_once('.'));
                    let emptied = routine.written.iter().filter(|_| routine.words.contains("delete"));
                    more.extend(routine.inserted.iter().map(|table| (table.clone(), Change::Insert, None)));
                    more.extend(set.map(|(table, column)| (table.into(), Change::Update, Some(column.into()))));
                    more.extend(emptied.map(|table| (table.clone(), Change::Delete, None)));
                }
            } else if let Some((table, change, column)) = writes.get(next_write) {
                next_write += 1;
                for (events, code) in self.triggers.get(table).into_iter().chain(self.rules.get(table)).flatten() {
                    let is_new =
                        events.contains(change) && !effects.code.iter().any(|known| std::ptr::eq(*known, code));
                    effects.code.extend(is_new.then_some(code));
                }
                for cascade in self.cascades.iter().filter(|one| one.parent == *table && one.events.contains(change)) {
                    if column.as_ref().is_none_or(|column| *column == cascade.parent_column) {
                        more.push((cascade.child.clone(), Change::Update, Some(cascade.child_column.clone())));
                        effects.cascades.extend((*change == Change::Update).then_some(cascade));
                    }
                }
                let children = self.removals.get(table).into_iter().flatten().filter(|_| *change == Change::Delete);
                more.extend(children.map(|child| (child.clone(), Change::Delete, None)));
            } else {
                return effects;
            }
            for write in more {
                writes.extend((!writes.contains(&write)).then_some(write));
            }
        }
    }

    /// As [`Self::triggers_of`], with all the code that may follow.
    pub fn triggers_set_off(&self, table: &str, changes: &[Change]) -> Vec<&Code> {
        if self.triggers.is_empty() && self.rules.is_empty() {
            return Vec::new();
        }
        self.effects(changes.iter().map(|change| (table.into(), *change, None)).collect(), Vec::new()).code
    }

    pub fn functions_named(&self, name: &str) -> impl Iterator<Item = &Code> + use<'_> {
        self.functions.get(name).into_iter().flatten()
    }

    /// Gives this code, all that it calls, and the views that it reads. With `through_writes`, that includes the triggers of the tables that it writes.
    pub fn reached_from<'a>(&'a self, first: &'a Code, through_writes: bool) -> Vec<&'a Routine> {
        let (mut reached, mut rest) = (Vec::<&Routine>::new(), vec![first]);
        while let Some(code) = rest.pop() {
            let is_new = |routine: &&Routine| !reached.iter().any(|known| std::ptr::eq(*known, *routine));
            let Some(routine) = code.routine.as_ref().filter(is_new) else { continue };
            reached.push(routine);
            rest.extend(routine.called.iter().flat_map(|name| self.functions_named(name)));
            rest.extend(routine.tables.iter().filter_map(|name| self.views.get(name)));
            for table in routine.written.iter().filter(|_| through_writes) {
                rest.extend(self.triggers.get(table).into_iter().flatten().map(|(_, code)| code));
            }
        }
        reached
    }
}
