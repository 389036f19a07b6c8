//! Reads the code of a trigger, function or view just far enough to tell what it writes and calls. No parser here knows
//! the engines' procedural languages.

use crate::sql::is_volatile;
use std::collections::BTreeSet;

/// The words after which a table's name means that it is written.
const WRITING: [&str; 6] = ["into", "update", "delete", "replace", "insert", "truncate"];
/// The words that may stand between those and the name.
const FILLERS: [&str; 8] = ["from", "only", "table", "ignore", "quick", "delayed", "low_priority", "high_priority"];

/// The names in a piece of code. One with a schema is listed without it too.
pub struct Routine {
    pub written: BTreeSet<String>,
    /// The tables in the outermost FROM clause, through which a view is written. A subquery only reads.
    pub selected: BTreeSet<String>,
    /// The functions and procedures that it may call.
    pub called: BTreeSet<String>,
    /// The procedures that it calls, without their schemas.
    pub procedures: BTreeSet<String>,
    pub notifies: bool,
    /// The tables that it may read or write.
    pub tables: BTreeSet<String>,
    /// The columns that it sets, each after its table and a dot. A trigger's own row is the table `new`.
    pub assigned: BTreeSet<String>,
    /// The tables that it inserts into.
    pub inserted: BTreeSet<String>,
    /// The columns that it compares with those of a trigger's own row, as in `id = new.id`.
    pub pinned: BTreeSet<String>,
    /// The sequences that it draws on by name.
    pub sequences: BTreeSet<String>,
    /// All its words.
    pub words: BTreeSet<String>,
    /// It reads a clock, a counter or randomness.
    pub varies: bool,
}

/// Splits code into names, with their dots, and other signs. Comments are left out. The words of a string are kept, since
/// it may be run as SQL.
fn words(mut code: &str) -> Vec<&str> {
    let is_in_name = |c: char| c.is_alphanumeric() || matches!(c, '_' | '.' | '$');
    let (mut words, mut is_in_string) = (Vec::new(), false);
    while let Some(first) = code.chars().next() {
        let comment = [("--", "\n"), ("/*", "*/")].into_iter().find(|(start, _)| code.starts_with(start));
        if let Some((_, end)) = comment.filter(|_| !is_in_string) {
            code = code.split_once(end).map_or("", |(_, after)| after);
            continue;
        }
        is_in_string ^= first == '\'';
        let length =
            if is_in_name(first) { code.find(|c| !is_in_name(c)).unwrap_or(code.len()) } else { first.len_utf8() };
        words.extend((!first.is_whitespace()).then(|| &code[..length]));
        code = &code[length..];
    }
    words
}

fn without_schema(name: &str) -> &str {
    name.split_once('.').map_or(name, |(_, rest)| rest)
}

fn with_and_without_schemas<'a>(names: impl IntoIterator<Item = &'a str>) -> BTreeSet<String> {
    names.into_iter().flat_map(|name| [name, without_schema(name)]).map(Into::into).collect()
}

fn outermost_tables<'a>(words: &[&'a str]) -> Vec<&'a str> {
    // This says of each open parenthesis whether it has begun a subquery.
    let (mut open, mut before, mut tables) = (Vec::new(), "", Vec::new());
    for (at, word) in words.iter().copied().enumerate() {
        match word {
            "(" => open.push(words.get(at + 1) == Some(&"select")),
            ")" => _ = open.pop(),
            _ => {
                let is_table = matches!(std::mem::replace(&mut before, word), "from" | "join" | "straight_join");
                tables.extend((is_table && !open.contains(&true)).then_some(word));
            }
        }
    }
    tables
}

/// The names that stand where a table would, as after FROM or in the list that follows it.
fn tables<'a>(words: &[&'a str]) -> Vec<&'a str> {
    let (mut is_in_from, mut tables) = (vec![false], Vec::new());
    for pair in words.windows(2) {
        let depth = is_in_from.len() - 1;
        match pair[0] {
            "(" => is_in_from.push(is_in_from[depth]),
            ")" if depth > 0 => _ = is_in_from.pop(),
            "from" | "using" => is_in_from[depth] = true,
            "where" | "select" | "group" | "order" | "into" | "returning" | "set" | ";" => is_in_from[depth] = false,
            _ => {}
        }
        let starts = ["from", "join", "using", "into", "update", "table", "only", "truncate"].contains(&pair[0]);
        let is_listed = [",", "("].contains(&pair[0]) && is_in_from.last() == Some(&true);
        tables.extend((starts || is_listed).then_some(pair[1]));
    }
    tables
}

fn assigned(words: &[&str], starts_statement: impl Fn(usize) -> bool) -> BTreeSet<String> {
    let (mut table, mut is_in_set, mut assigned) = ("", false, BTreeSet::new());
    for (at, word) in words.iter().copied().enumerate() {
        let (before, rest) = (at.checked_sub(1).map_or("", |before| words[before]), &words[at + 1..]);
        match word {
            "update" => {
                table = rest.iter().find(|word| !FILLERS.contains(word)).map_or("", |name| without_schema(name))
            }
            "set" => is_in_set = true,
            ";" | "where" => (table, is_in_set) = ("", false),
            _ => {}
        }
        let is_listed = is_in_set && ["set", ","].contains(&before) && matches!(rest, ["=", ..] | [":", "=", ..]);
        let is_own =
            before == "into" || matches!(rest, [":", "=", ..]) || (starts_statement(at) && rest.first() == Some(&"="));
        if word.starts_with("new.") && (is_listed || is_own) {
            assigned.insert(word.into());
        } else if is_listed {
            assigned.insert(format!("{table}.{}", without_schema(word)));
        }
    }
    assigned
}

fn pinned(words: &[&str]) -> Option<String> {
    let [column, "=", own] = *words else { return None };
    let own = own.strip_prefix("new.").or(own.strip_prefix("old."))?;
    (without_schema(column) == own).then(|| own.into())
}

/// Gives the sequences that some SQL draws on, in lower case and without their schemas.
pub fn sequences_in(sql: &str) -> BTreeSet<String> {
    let name = |after: &str| {
        let name = after.trim_start_matches(|c: char| c.is_whitespace() || c == '(').strip_prefix('\'')?;
        Some(without_schema(name.trim_start_matches('\'').split('\'').next()?).replace('"', ""))
    };
    sql.to_lowercase().split("nextval").skip(1).filter_map(name).collect()
}

impl Routine {
    /// `None` if there is no code.
    pub fn new(code: &str) -> Option<Self> {
        let code = Some(code.to_lowercase().replace(['`', '"'], "")).filter(|code| !code.is_empty())?;
        let all = words(&code);
        let starts_statement = |at: usize| {
            matches!(all[..at], [] | [.., ";" | "begin" | "then" | "else" | "do" | "loop"] | [.., "execute" | "(", "'"])
        };
        let statements = |verb| Vec::from_iter((0..all.len()).filter(|at| all[*at] == verb && starts_statement(*at)));
        let procedures = Vec::from_iter(statements("call").into_iter().filter_map(|at| all.get(at + 1).copied()));
        let functions = all.windows(2).filter(|pair| pair[1] == "(").map(|pair| pair[0]);
        let called = with_and_without_schemas(functions.chain(procedures.clone()));
        let bare = Vec::from_iter(all.iter().copied().filter(|word| !FILLERS.contains(word)));
        Some(Self {
            written: with_and_without_schemas(
                bare.windows(2).filter(|pair| WRITING.contains(&pair[0])).map(|pair| pair[1]),
            ),
            selected: with_and_without_schemas(outermost_tables(&all)),
            procedures: procedures.into_iter().map(|name| without_schema(name).into()).collect(),
            notifies: called.contains("pg_notify") || !statements("notify").is_empty(),
            tables: with_and_without_schemas(tables(&all)),
            assigned: assigned(&all, starts_statement),
            inserted: with_and_without_schemas(
                bare.windows(3)
                    .filter(|three| three[1] == "into" && ["insert", "replace", "merge"].contains(&three[0]))
                    .map(|three| three[2]),
            ),
            pinned: all.windows(3).filter_map(pinned).collect(),
            sequences: sequences_in(&code),
            words: all.iter().map(|word| (*word).into()).collect(),
            varies: all.iter().any(|word| is_volatile(word, called.contains(*word))),
            called,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(code: &str, says: impl Fn(&Routine) -> bool) -> bool {
        says(&Routine::new(code).unwrap())
    }

    #[test]
    fn only_a_write_of_the_table_itself_counts() {
        for code in [
            "INSERT IGNORE `old` SET n = 1",
            "UPDATE ONLY public.old SET n = 1",
            "x = '--'; DELETE\nFROM \"Old\"",
            "EXECUTE 'TRUNCATE TABLE old'",
        ] {
            assert!(holds(code, |code| code.written.contains("old")), "{code}");
        }
        for code in [
            "SELECT n FROM old",
            "-- insert into old\nRETURN 1",
            "/* update old */ 1",
            "INSERT INTO older SELECT * FROM old",
            "INTO a.b.old",
        ] {
            assert!(!holds(code, |code| code.written.contains("old")), "{code}");
        }
    }

    #[test]
    fn a_view_is_of_the_tables_in_its_own_from_clause() {
        assert!(holds("select 1 from ((`a`.`t` join `a`.`old` on(1)) join `a`.`u`)", |view| view
            .selected
            .contains("old")
            && view.selected.contains("t")));
        assert!(!holds("select `a`.`t`.`old` AS `old` from `a`.`t` where 1 in (select 1 from `a`.`old`)", |view| view
            .selected
            .contains("old")));
    }

    #[test]
    fn a_table_is_found_wherever_a_query_can_name_it() {
        for code in [
            "SELECT sum(n) FROM t",
            "SELECT 1 FROM a, public.t",
            "SELECT 1 FROM (t JOIN a ON true)",
            "UPDATE t SET n = 1",
        ] {
            assert!(holds(code, |code| code.tables.contains("t")), "{code}");
        }
        for code in ["SELECT a, t FROM u", "DECLARE r t%ROWTYPE", "SELECT f(a, t) FROM u ORDER BY a, t"] {
            assert!(!holds(code, |code| code.tables.contains("t")), "{code}");
        }
    }

    #[test]
    fn setting_a_column_is_told_from_comparing_it() {
        for (code, column) in [
            ("BEGIN NEW.id := 1; END", "new.id"),
            ("IF x THEN NEW.id = 1; END IF", "new.id"),
            ("SET NEW.n = 1, NEW.id = 2", "new.id"),
            ("SELECT 1 INTO NEW.id", "new.id"),
            ("UPDATE t SET n = 1, id = 2 WHERE n = 0", "t.id"),
        ] {
            assert!(holds(code, |code| code.assigned.contains(column)), "{code}");
        }
        for code in ["IF NEW.id = 1 THEN", "UPDATE t SET n = NEW.id WHERE id = 2", "SET NEW.n = NEW.id"] {
            assert!(holds(code, |code| code.assigned.iter().all(|column| !column.ends_with(".id"))), "{code}");
        }
    }

    #[test]
    fn notify_counts_only_as_a_statement() {
        for code in ["BEGIN NOTIFY c; END", "PERFORM pg_catalog.pg_notify('c', '')", "EXECUTE 'NOTIFY ' || c"] {
            assert!(holds(code, |code| code.notifies), "{code}");
        }
        for code in
            ["-- notify nobody\nRETURN new", "RAISE 'please notify us'", "IF new.notify THEN", "SELECT notify FROM t"]
        {
            assert!(!holds(code, |code| code.notifies), "{code}");
        }
    }
}
