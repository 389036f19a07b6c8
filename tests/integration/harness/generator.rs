//! Random schemas, rows and queries. `t` and `u` share a placement and the key `k`, and `r` is replicated.

use super::Engine;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom, seq::SliceRandom};
use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Integer,
    Decimal,
    Float,
    Text,
    Date,
    Timestamp,
}
use Kind::*;

const WORDS: [&str; 12] = ["a", "A", "b", "B", "ab", "Ab", "a b", "é", "E", "z", "", "10"];

pub struct Generator {
    random: StdRng,
    /// The engine of the database to compare with.
    engine: Engine,
    /// The SQL must mean the same on every engine.
    is_portable: bool,
    /// Of `t`, beside `id` and `k`.
    columns: Vec<(String, Kind)>,
    params: Vec<Value>,
}

pub struct Query {
    pub sql: String,
    pub params: Vec<Value>,
    pub is_ordered: bool,
    /// Of texts that a collation calls equal, it may show any.
    pub picks_text: bool,
}

impl Generator {
    pub fn new(number: u64, engine: Engine, is_portable: bool) -> Self {
        let mut random = StdRng::seed_from_u64(number);
        let mut kinds = vec![Integer, Decimal, Text, Text, Timestamp];
        kinds.extend((0..3).map(|_| *[Integer, Decimal, Float, Text, Date].choose(&mut random).unwrap()));
        kinds.shuffle(&mut random);
        let columns = kinds.into_iter().enumerate().map(|(index, kind)| (format!("c{index}"), kind)).collect();
        Self { random, engine, is_portable, columns, params: Vec::new() }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.random).unwrap().clone()
    }

    fn chance(&mut self, of: f64) -> bool {
        self.random.random_bool(of)
    }

    pub fn config(&mut self) -> String {
        let ranges = "{ ranges = [{ shard = 'a', to = 4 }, { shard = 'b', from = 4, to = 9 }], default = 'c' }";
        let rule = self.pick(&["'hash'".into(), "'modulo'".into(), format!("'range', params = {ranges}")]);
        let sharded = format!("{{ key = 'k', strategy = {rule}, shards = ['a', 'b', 'c'] }}");
        format!(
            "tables.t = {sharded}\ntables.u = {sharded}\ntables.r = {{ replicated = true, shards = ['a', 'b', 'c'] }}\n"
        )
    }

    pub fn schema(&mut self) -> String {
        let collations: &[&str] = match self.engine {
            _ if self.is_portable => &[""],
            Engine::Postgres => &["", " COLLATE \"und-x-icu\""],
            Engine::MariaDb => &["", " COLLATE utf8mb4_bin", " COLLATE utf8mb4_unicode_ci"],
            Engine::Sqlite => &["", " COLLATE NOCASE"],
        };
        let mut declared = Vec::new();
        for (name, kind) in self.columns.clone() {
            let sql_type = match kind {
                Integer => self.pick(&["SMALLINT", "INTEGER", "BIGINT"]).into(),
                Decimal => self.pick(&["NUMERIC(10,2)", "NUMERIC(14,4)"]).into(),
                Float => "DOUBLE PRECISION".into(),
                Text => format!("VARCHAR(20){}", self.pick(collations)),
                Date => "DATE".into(),
                Timestamp => if self.engine == Engine::MariaDb { "DATETIME" } else { "TIMESTAMP NULL" }.into(),
            };
            declared.push(format!("{name} {sql_type}"));
        }
        format!(
            "CREATE TABLE t (id INTEGER NOT NULL, k INTEGER NOT NULL, {}, PRIMARY KEY (k, id));
             CREATE TABLE u (uid INTEGER NOT NULL, k INTEGER NOT NULL, amount NUMERIC(10,2), code INTEGER);
             CREATE TABLE r (code INTEGER PRIMARY KEY, label VARCHAR(20))",
            declared.join(", ")
        )
    }

    fn literal(&mut self, kind: Kind) -> String {
        let number = self.random.random_range(-3..9);
        match kind {
            Integer => number.to_string(),
            Decimal => format!("{number}.{:02}", self.random.random_range(0..100)),
            // Sums of these are exact in any order.
            Float => format!("{}", f64::from(number) / 4.0),
            Text => format!("'{}'", self.pick(&WORDS)),
            Date => format!("'2026-01-{:02}'", number + 4),
            Timestamp => format!("'2026-01-{:02} {}:30:00'", number + 4, self.pick(&[10, 20])),
        }
    }

    fn cell(&mut self, kind: Kind) -> String {
        if self.chance(0.15) { "NULL".into() } else { self.literal(kind) }
    }

    pub fn rows(&mut self) -> [String; 3] {
        let (mut t, mut u) = (Vec::new(), Vec::new());
        for id in 0..90 {
            let cells: Vec<_> = self.columns.clone().iter().map(|(_, kind)| self.cell(*kind)).collect();
            t.push(format!("({id}, {}, {})", self.random.random_range(0..14), cells.join(", ")));
        }
        for id in 0..30 {
            u.push(format!(
                "({id}, {}, {}, {})",
                self.random.random_range(2..18),
                self.cell(Decimal),
                self.cell(Integer)
            ));
        }
        let r = "(0, 'zero'), (1, 'one'), (2, 'two'), (3, 'One'), (4, NULL)".to_owned();
        [("t", t.join(", ")), ("u", u.join(", ")), ("r", r)]
            .map(|(table, rows)| format!("INSERT INTO {table} VALUES {rows}"))
    }

    fn column(&mut self, kinds: &[Kind]) -> (String, Kind) {
        let fitting: Vec<_> = self.columns.iter().filter(|(_, kind)| kinds.contains(kind)).cloned().collect();
        let (name, kind) = self.pick(&fitting);
        (if self.chance(0.3) { format!("t.{name}") } else { name }, kind)
    }

    fn any_column(&mut self) -> String {
        self.column(&[Integer, Decimal, Float, Text, Date, Timestamp]).0
    }

    fn number(&mut self) -> String {
        self.column(&[Integer, Decimal, Float]).0
    }

    fn count(&mut self, most: u32) -> String {
        let count = self.random.random_range(0..most);
        if self.chance(0.6) {
            return count.to_string();
        }
        self.params.push(json!(count));
        format!("${}", self.params.len())
    }

    fn value(&mut self) -> String {
        let (integer, text) = (self.column(&[Integer]).0, self.column(&[Text]).0);
        match self.random.random_range(0..10) {
            0 => format!("{integer} % 3"),
            1 => format!("coalesce({integer}, 0) + t.k"),
            2 => format!("CASE WHEN {} > 2 THEN 'high' ELSE 'low' END", self.number()),
            3 if !self.is_portable => format!("lower({text})"),
            4 => "t.k".into(),
            _ => self.any_column(),
        }
    }

    fn aggregate(&mut self) -> String {
        let (number, any) = (self.number(), self.any_column());
        match self.random.random_range(0..15) {
            0 => "count(*)".into(),
            1 => format!("count({any})"),
            2 => format!("count(DISTINCT {any})"),
            3 => format!("min({any})"),
            4 => format!("max({any})"),
            5 => format!("avg({number})"),
            6 => format!("{}(DISTINCT {})", self.pick(&["sum", "avg"]), self.column(&[Integer]).0),
            7 => format!("coalesce(sum({number}), 0) * 2 + count(*)"),
            8 => format!("max({number}) - min({number})"),
            9 => format!("sum({number} * t.k)"),
            10 => format!("sum(CASE WHEN {any} IS NULL THEN 1 ELSE 0 END)"),
            11 if self.engine != Engine::MariaDb => format!("count(*) FILTER (WHERE {number} > 1)"),
            13 => format!("sum({} * {})", self.column(&[Decimal]).0, self.count(5)),
            12 => format!("round(avg({}), 2)", self.column(&[Decimal]).0),
            _ => format!("sum({number})"),
        }
    }

    /// With WHERE, and the columns that tell its rows apart.
    fn source(&mut self) -> (String, &'static str) {
        let code = self.column(&[Integer]).0;
        let (from, identity) = match self.random.random_range(0..12) {
            0 => ("t JOIN u ON u.k = t.k".into(), "t.id, u.uid"),
            1 => ("t LEFT JOIN u USING (k)".into(), "t.id, u.uid"),
            2 => ("u RIGHT JOIN t ON t.k = u.k AND u.code > 2".into(), "t.id, u.uid"),
            3 => (format!("t LEFT JOIN r ON r.code = {code}"), "t.id"),
            4 => ("u JOIN t ON t.k = u.k JOIN r ON r.code = u.code".into(), "t.id, u.uid"),
            5 => ("(SELECT * FROM t WHERE id > 9) t".into(), "t.id"),
            _ => ("t".to_owned(), "t.id"),
        };
        // Without the shard of the engine to compare with, another engine would lead.
        let key = if self.is_portable { "t.k + 0" } else { "t.k" };
        let condition = match self.random.random_range(0..if from.starts_with('(') { 4 } else { 11 }) {
            0 => format!("{key} IN ({}, {}, 5)", self.count(14), self.count(14)),
            1 => format!("{key} >= {} AND {} IS NOT NULL", self.count(14), self.any_column()),
            2 => format!("{} > {}", self.number(), self.count(6)),
            3 => "t.id < 0".into(),
            4 => format!("{}EXISTS (SELECT 1 FROM u x WHERE x.k = t.k AND x.code > 3)", self.pick(&["", "NOT "])),
            5 => "t.id > (SELECT 9 * count(*) FROM u x WHERE t.k = x.k)".into(),
            6 => format!("t.k {}IN (SELECT k FROM u x WHERE code > 3)", self.pick(&["", "NOT "])),
            _ => return (from, identity),
        };
        (format!("{from} WHERE {condition}"), identity)
    }

    fn direction(&mut self) -> &'static str {
        let all = ["", " DESC", " ASC", " NULLS FIRST", " DESC NULLS LAST"];
        self.pick(&all[..if self.engine == Engine::MariaDb { 3 } else { 5 }])
    }

    fn page(&mut self) -> String {
        match self.random.random_range(0..4) {
            0 => format!(" LIMIT {}", self.count(12)),
            1 => format!(" LIMIT {} OFFSET {}", self.count(12), self.count(20)),
            _ => String::new(),
        }
    }

    /// By position, alias or expression. The first `count` come in any order, and each other item follows.
    fn keys(&mut self, items: &[String], count: usize) -> String {
        let mut positions: Vec<_> = (0..items.len()).collect();
        positions.shuffle(&mut self.random);
        let key = |position: usize| {
            let name = self.pick(&[(position + 1).to_string(), format!("v{position}"), items[position].clone()]);
            name + self.direction()
        };
        positions.into_iter().take(count).map(key).collect::<Vec<_>>().join(", ")
    }

    pub fn query(&mut self) -> Query {
        let ((source, identity), form) = (self.source(), self.random.random_range(0..10));
        let list = |items: &[String]| {
            Vec::from_iter(items.iter().enumerate().map(|(at, item)| format!("{item} AS v{at}"))).join(", ")
        };
        let mut items: Vec<_> = (0..self.random.random_range(1..3)).map(|_| self.value()).collect();
        let is_ordered = form < 4 || self.chance(0.7);
        let (start, ordering) = match form {
            0 if !(self.is_portable && source.starts_with('(')) => {
                (format!("SELECT t.* FROM {source}"), format!("{}{}, {identity}", self.value(), self.direction()))
            }
            0..=2 => (
                format!("SELECT {} FROM {source}", list(&items)),
                format!("{}, {}, {identity}", self.keys(&items, 1), self.value()),
            ),
            3 => {
                items.push(format!("row_number() OVER (PARTITION BY {} ORDER BY {identity})", self.any_column()));
                (format!("SELECT {} FROM {source}", list(&items)), identity.into())
            }
            4 => (format!("SELECT DISTINCT {} FROM {source}", list(&items)), self.keys(&items, 2)),
            5 => {
                items = (0..3).map(|_| self.aggregate()).collect();
                (format!("SELECT {} FROM {source}", list(&items)), "1".into())
            }
            _ => {
                let group =
                    |(at, item): (usize, &String)| self.pick(&[(at + 1).to_string(), format!("v{at}"), item.clone()]);
                let groups = items.iter().enumerate().map(group).collect::<Vec<_>>().join(", ");
                let ordering =
                    format!("{}{}", self.pick(&["", "count(*) DESC, ", "max(t.id), "]), self.keys(&items, 2));
                items.extend([self.aggregate(), self.aggregate()]);
                let having =
                    if self.chance(0.3) { format!(" HAVING count(*) > {}", self.count(5)) } else { String::new() };
                (format!("SELECT {} FROM {source} GROUP BY {groups}{having}", list(&items)), ordering)
            }
        };
        let sql = if is_ordered { format!("{start} ORDER BY {ordering}{}", self.page()) } else { start };
        Query { sql, params: std::mem::take(&mut self.params), is_ordered, picks_text: form >= 4 && !self.is_portable }
    }
}
