//! Random placements, types and collations, and random statements that nest.
//!
//! Each table, view and generated query has the columns `id`, `k`, `n`, `d`, `w` and `x`, so that any can stand for any
//! other. Every LIMIT follows an ORDER BY of all the columns, which leaves one right answer.

use super::Engine::{self, MariaDb, Postgres, Sqlite};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};

pub const TABLES: [&str; 3] = ["p", "q", "s"];
const COLUMNS: [&str; 6] = ["id", "k", "n", "d", "w", "x"];
const WORDS: [&str; 10] = ["a", "A", "b", "B", "ab", "é", "e", "s", "ss", "z"];

pub struct Nesting {
    random: StdRng,
    engine: Engine,
    /// The SQL must mean the same on every engine.
    is_portable: bool,
    has_text_keys: bool,
    /// Some keys are such that a collation may equate them though they do not fold alike.
    has_odd_keys: bool,
    /// The type of `x`, and some of its values.
    extra: (&'static str, &'static [&'static str]),
    /// The named queries that are in sight.
    named: Vec<String>,
    /// Counts aliases, and the ids of new rows.
    serial: u32,
    params: Vec<Value>,
}

pub struct Statement {
    pub sql: String,
    pub params: Value,
    pub is_ordered: bool,
}

impl Nesting {
    pub fn new(number: u64, engine: Engine, is_portable: bool) -> Self {
        let mut random = StdRng::seed_from_u64(number);
        let dates: (_, &[_]) = ("DATE", &["'2026-01-01'", "'2026-02-03'", "'1999-12-31'"]);
        let extras: &[(_, &[_])] = match engine {
            _ if is_portable => &[dates],
            Postgres => &[
                dates,
                ("integer[]", &["'{1,2}'", "'{}'", "'[0:1]={1,NULL}'"]),
                ("tsvector", &["'a b'", "'b:1'", "'c'"]),
                ("interval", &["'1 day'", "'2 hours'", "'1 mon'"]),
                ("int4range", &["'[1,3)'", "'empty'", "'[2,)'"]),
                ("jsonb", &[r#"'{"a": 1}'"#, "'null'", "'[1.50]'"]),
            ],
            MariaDb => &[
                dates,
                ("DATETIME(3)", &["'2026-01-01 10:00:00.5'", "'2026-01-01'", "'1999-12-31 23:59:59'"]),
                ("VARBINARY(4)", &["x'00'", "x'ff01'", "x''"]),
                ("DOUBLE", &["0.25", "-1.5", "1e10"]),
            ],
            Sqlite => &[dates, ("BLOB", &["x'00'", "'text'", "7", "2.5"]), ("REAL", &["0.25", "-1.5", "3"])],
        };
        let (extra, has_text_keys) = (*extras.choose(&mut random).unwrap(), !is_portable && number % 2 == 1);
        let (has_odd_keys, named, params) = (number % 4 == 3, Vec::new(), Vec::new());
        Self { random, engine, is_portable, has_text_keys, has_odd_keys, extra, named, serial: 0, params }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.random).unwrap().clone()
    }

    fn below(&mut self, end: u32) -> u32 {
        self.random.random_range(0..end)
    }

    /// The first two tables are often placed alike.
    pub fn config(&mut self) -> String {
        let bounds = if self.has_text_keys { ["'a'", "'f'"] } else { ["2", "5"] };
        let range = format!(
            "key = 'k', strategy = 'range', params = {{ ranges = [{{ shard = 'a', to = {0} }}, {{ shard = 'b', from = {0}, to = {1} }}], default = 'c' }}",
            bounds[0], bounds[1]
        );
        let sharded = [
            "key = 'k', strategy = 'hash'",
            "key = 'k', strategy = 'hash'",
            "key = 'id', strategy = 'modulo'",
            "key = ['k', 'id'], strategy = 'hash'",
            &range,
        ];
        let any = [
            &sharded[..],
            &["replicated = true", "replicated = true", "", "key = 'k', strategy = 'hash', shards = ['b', 'c']"],
        ]
        .concat();
        let first = self.pick(&sharded);
        let placements = [first, if self.below(3) > 0 { first } else { self.pick(&any) }, self.pick(&any)];
        let sections = TABLES.iter().zip(placements).filter(|(_, placement)| !placement.is_empty());
        sections.map(|(table, placement)| format!("tables.{table} = {{ {placement} }}\n")).collect()
    }

    pub fn schema(&mut self, has_views: bool) -> String {
        let collation = self.pick(match self.engine {
            _ if self.is_portable => &[""],
            Postgres => &["", " COLLATE \"und-x-icu\"", " COLLATE \"C\""][..],
            MariaDb => &["", " COLLATE utf8mb4_bin", " COLLATE utf8mb4_unicode_ci"],
            Sqlite => &["", " COLLATE NOCASE"],
        });
        let (text, mut schema) = (format!("VARCHAR(20){collation}"), String::new());
        for table in TABLES {
            let key = if self.has_text_keys { &text } else { self.pick(&["INTEGER", "BIGINT"]) };
            schema += &format!(
                "CREATE TABLE {table} (id INTEGER NOT NULL, k {key} NOT NULL, n {}, d NUMERIC(10,2), w {text}, x {}, PRIMARY KEY (k, id));",
                self.pick(&["INTEGER", "BIGINT"]),
                self.extra.0
            );
        }
        if has_views {
            self.named = vec!["plain".into(), "summed".into()];
            schema += "CREATE VIEW plain AS SELECT * FROM p WHERE n <> 3;
                CREATE VIEW summed AS SELECT max(id) AS id, max(k) AS k, n, sum(d) AS d, max(w) AS w, x FROM q GROUP BY n, x";
        }
        schema
    }

    fn word(&mut self) -> &'static str {
        match self.below(12) {
            _ if self.is_portable => self.pick(&["a", "b", "ab", "z"]),
            0 if self.has_odd_keys => "ß",
            _ => self.pick(&WORDS),
        }
    }

    fn key(&mut self) -> String {
        if self.has_text_keys { format!("'{}'", self.word()) } else { self.below(8).to_string() }
    }

    fn row(&mut self) -> String {
        self.serial += 1;
        // Sums of quarters are exact in any order, on SQLite too.
        let cells = [
            self.below(6).to_string(),
            format!("{}", f64::from(self.below(20)) / 4.0),
            format!("'{}'", self.word()),
            self.pick(self.extra.1).into(),
        ];
        let cells = cells.map(|cell| if self.below(7) == 0 { "NULL".into() } else { cell });
        let key = self.key();
        format!("({}, {key}, {})", self.serial, cells.join(", "))
    }

    pub fn rows(&mut self) -> [String; 3] {
        TABLES.map(|table| {
            self.serial = 0;
            format!("INSERT INTO {table} VALUES {}", Vec::from_iter((0..14).map(|_| self.row())).join(", "))
        })
    }

    fn number(&mut self, end: u32) -> String {
        let number = self.below(end);
        if self.below(3) > 0 {
            return number.to_string();
        }
        self.params.push(json!(number));
        format!("${}", self.params.len())
    }

    fn alias(&mut self) -> String {
        self.serial += 1;
        format!("t{}", self.serial)
    }

    /// Gives a FROM item, and its alias.
    fn source(&mut self, depth: u32) -> (String, String) {
        let (alias, named) = (self.alias(), self.named.clone());
        let item = match self.below(6) {
            0 | 1 if depth > 0 => format!("({})", self.query(depth - 1)),
            2 if !named.is_empty() => self.pick(&named),
            _ => self.pick(&TABLES).into(),
        };
        (format!("{item} AS {alias}"), alias)
    }

    fn link(&mut self, one: &str, other: &str) -> String {
        match self.below(9) {
            0 => format!("{one}.n = {other}.n"),
            1 => format!("{one}.id = {other}.n"),
            2 => format!("{one}.id = {other}.id"),
            3 => format!("{one}.w = {other}.w AND {one}.id < {other}.id"),
            4 => format!("{one}.k = {other}.k AND {other}.id = {one}.id"),
            5 => format!("({other}.k = {one}.k AND {other}.n > {})", self.number(4)),
            _ => format!("{one}.k = {other}.k"),
        }
    }

    fn condition(&mut self, own: &str, depth: u32) -> String {
        let (form, not) = (self.below(if depth > 0 { 13 } else { 7 }), self.pick(&["", "", "NOT "]));
        let (source, inner) = if form >= 7 { self.source(depth - 1) } else { Default::default() };
        let column = self.pick(&["k", "k", "n", "id", "w"]);
        match form {
            0 => format!("{own}.k = {}", self.key()),
            1 => format!("{own}.k IN ({}, {}, {})", self.key(), self.key(), self.key()),
            2 => format!("{own}.n BETWEEN 1 AND {}", self.number(6)),
            3 => format!("({own}.d IS NULL OR {own}.id > {})", self.number(9)),
            4 => format!("coalesce({own}.n, 0) < {}", self.number(6)),
            5 => format!("{} AND {}", self.condition(own, depth), self.condition(own, 0)),
            6 => format!("{own}.x IS NOT NULL"),
            7 | 8 => format!("{not}EXISTS (SELECT 1 FROM {source} WHERE {})", self.link(own, &inner)),
            9 | 10 => {
                format!("{own}.{column} {not}IN (SELECT {column} FROM {source} WHERE {})", self.condition(&inner, 0))
            }
            11 => format!(
                "{own}.id > (SELECT {} FROM {source})",
                self.pick(&["avg(n)", "count(*) / 4", "min(id) + 2"])
                    .replace('/', if self.is_portable { "%" } else { "/" })
            ),
            _ => format!(
                "{own}.n < (SELECT {}({inner}.n) FROM {source} WHERE {})",
                self.pick(&["max", "sum", "count"]),
                self.link(own, &inner)
            ),
        }
    }

    fn filter(&mut self, own: &str, depth: u32) -> String {
        if self.below(3) == 0 { String::new() } else { format!(" WHERE {}", self.condition(own, depth)) }
    }

    /// `changes` gives other values to some of the columns.
    fn list(own: &str, changes: &[(&str, &str)]) -> String {
        let item = |column: &str| match changes.iter().find(|(name, _)| *name == column) {
            Some((_, value)) => format!("{value} AS {column}"),
            None => format!("{own}.{column}"),
        };
        COLUMNS.map(item).join(", ")
    }

    fn join(&mut self, depth: u32) -> String {
        let ((left, one), (right, other)) = (self.source(depth), self.source(depth));
        let kinds = ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];
        let kind = self.pick(&kinds[..if self.engine == MariaDb || self.is_portable { 5 } else { 6 }]);
        let on = if self.below(5) == 0 { "USING (k)".into() } else { format!("ON {}", self.link(&one, &other)) };
        let (shown, filtered) = (self.pick(&[&one, &other]), self.pick(&[&one, &other]));
        let list = Self::list(shown, &[("n", &format!("{one}.n")), ("d", &format!("{other}.d"))]);
        format!("SELECT {list} FROM {left} {kind} {right} {on}{}", self.filter(filtered, depth))
    }

    fn query(&mut self, depth: u32) -> String {
        let form = self.below(14);
        if form < 4 {
            return self.join(depth);
        } else if form < 6 {
            let operator = self.pick(&["UNION ALL", "UNION ALL", "UNION", "EXCEPT", "INTERSECT"]);
            let mut term = || {
                let (source, own) = self.source(depth);
                format!("SELECT {} FROM {source}{}", Self::list(&own, &[]), self.filter(&own, 0))
            };
            return format!("{} {operator} {}", term(), term());
        }
        let (source, own) = self.source(depth);
        let (from, by) = (format!("FROM {source}{}", self.filter(&own, depth)), self.pick(&["k", "k", "n", "w"]));
        let all = COLUMNS.map(|column| format!("{own}.{column}")).join(", ");
        match form {
            6 | 7 => {
                let of = |column: &str, call: &str| {
                    if column == by { format!("{own}.{column}") } else { format!("{call}({own}.{column})") }
                };
                let changes = [
                    ("id", &*of("id", "min")),
                    ("k", &of("k", "max")),
                    ("n", &of("n", "count")),
                    ("d", &of("d", "sum")),
                    ("w", &of("w", "min")),
                ];
                format!("SELECT {} {from} GROUP BY {own}.{by}, {own}.x", Self::list(&own, &changes))
            }
            8 => format!(
                "SELECT {} {from}",
                Self::list(&own, &[("n", &format!("rank() OVER (PARTITION BY {own}.{by} ORDER BY {own}.id)"))])
            ),
            9 => format!("SELECT DISTINCT {} {from}", Self::list(&own, &[("id", &format!("{own}.id % 2"))])),
            10 => format!("SELECT {all} {from} ORDER BY {all} LIMIT {}", 2 + self.below(9)),
            11 => {
                let (source, inner) = self.source(0);
                let count = format!("(SELECT count(*) FROM {source} WHERE {})", self.link(&own, &inner));
                format!("SELECT {} {from}", Self::list(&own, &[("n", &count)]))
            }
            12 if self.engine == Postgres && !self.is_portable => {
                let ((other, inner), alias) = (self.source(0), self.alias());
                let lateral =
                    format!("SELECT {inner}.id FROM {other} WHERE {} ORDER BY 1 LIMIT 2", self.link(&own, &inner));
                format!(
                    "SELECT {} FROM (SELECT * {from}) AS {own}, LATERAL ({lateral}) AS {alias}",
                    Self::list(&own, &[("n", &format!("{alias}.id"))])
                )
            }
            _ => format!("SELECT * {from}"),
        }
    }

    fn statement(&mut self, sql: String, is_ordered: bool) -> Statement {
        Statement { sql, params: std::mem::take(&mut self.params).into(), is_ordered }
    }

    pub fn read(&mut self) -> Statement {
        let (depth, known) = (1 + self.below(2), self.named.len());
        let with = match self.below(8) {
            0 | 1 => format!("WITH named AS ({}) ", self.query(depth - 1)),
            2 => {
                let (first, next) = (self.pick(&TABLES), self.pick(&TABLES));
                let step = format!(
                    "SELECT {} FROM named JOIN {next} ON {next}.id = named.id + 4",
                    Self::list(next, &[("k", "named.k"), ("n", "named.n")])
                );
                format!("WITH RECURSIVE named AS (SELECT * FROM {first} WHERE id < 3 UNION ALL {step}) ")
            }
            _ => String::new(),
        };
        self.named.extend(vec!["named".to_owned(); if with.is_empty() { 0 } else { 4 }]);
        let (query, form) = (self.query(depth), self.below(5));
        self.named.truncate(known);
        match form {
            0 => self.statement(
                format!("{with}SELECT count(*), sum(n), count(DISTINCT k), max(id) FROM ({query}) AS whole"),
                false,
            ),
            1 if !query.contains("ORDER BY t") => {
                self.statement(format!("{with}{query} ORDER BY 1 DESC, 2, 3, 4, 5, 6 LIMIT 7"), true)
            }
            _ => self.statement(with + &query, false),
        }
    }

    pub fn write(&mut self) -> Statement {
        let (table, form) = (self.pick(&TABLES), self.below(8));
        let (source, other) = self.source(u32::from(form > 1));
        let (is_mysql, fresh) = (self.engine == MariaDb || self.is_portable, 1000 * (self.serial + 1));
        let returning = if self.is_portable { "" } else { " RETURNING id, n" };
        let (sql, is_ordered) = match form {
            0 | 1 => {
                // Only ids that are unique in the source can be ordered by, and stay unique.
                let (from, key) = (self.pick(&TABLES), self.key());
                let (key, filter) = (self.pick(&[format!("{other}.k"), key]), self.filter(&other, 1));
                let list = Self::list(&other, &[("id", &format!("{other}.id + {fresh}")), ("k", &key)]);
                let order = self.pick(&[" ORDER BY 1 DESC LIMIT 3", " ORDER BY 1 LIMIT 4"]);
                (format!("INSERT INTO {table} SELECT {list} FROM {from} AS {other}{filter}{order}{returning}"), true)
            }
            // SQLite lets a correlated subquery see the rows that its UPDATE has changed so far.
            4 if self.engine == Sqlite => {
                (format!("UPDATE {table} SET n = (SELECT count(*) FROM {source}) % 6 WHERE id % 3 = 0"), false)
            }
            2 | 3 => (
                format!(
                    "UPDATE {table} SET n = coalesce(n, 0) + 1 WHERE EXISTS (SELECT 1 FROM {source} WHERE {})",
                    self.link(table, &other)
                ),
                false,
            ),
            4 => (
                format!("UPDATE {table} SET n = (SELECT count(*) FROM {source} WHERE {})", self.link(table, &other)),
                false,
            ),
            5 if is_mysql && !self.is_portable => {
                (format!("UPDATE {table} JOIN {source} ON {} SET {table}.d = 1.25", self.link(table, &other)), false)
            }
            5 if !is_mysql => {
                (format!("UPDATE {table} SET d = 1.25 FROM {source} WHERE {}", self.link(table, &other)), false)
            }
            6 if self.engine == MariaDb => (
                format!("UPDATE {table} SET n = 4 WHERE n IN (SELECT n FROM {source}) ORDER BY id DESC, k LIMIT 3"),
                false,
            ),
            _ => (format!("DELETE FROM {table} WHERE id > 14 AND k IN (SELECT k FROM {source}){returning}"), false),
        };
        self.statement(sql, is_ordered)
    }
}
