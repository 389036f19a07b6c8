//! Three shards, and beside them one unsharded database that gets the same statements.

use super::{Api, Cluster, Engine, Reply};
use serde_json::{Value, json};

pub struct Twins {
    pub sharded: Cluster,
    pub whole: Cluster,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// Both gave the same, with this many rows returned or written.
    Same(usize),
    /// Both failed, with the same SQLSTATE.
    BothFail(String),
    Refused(String),
    Differs(String),
}

/// How two results are compared.
#[derive(Clone, Copy, Default)]
pub struct Comparison {
    pub is_ordered: bool,
    /// Of texts that a collation calls equal, either side may show any.
    pub picks_text: bool,
    pub is_streamed: bool,
    /// SQLite gives a computed decimal as a float, and the other engines as text.
    pub reads_numbers: bool,
}

fn lines(result: &Value, how: Comparison) -> Vec<String> {
    let fold = |row: String| row.to_lowercase().replace('é', "e").replace("ss", "s").replace('ß', "s");
    let cell = |cell: &Value| {
        let number = cell.as_f64().or_else(|| cell.as_str()?.parse().ok()).filter(|_| how.reads_numbers);
        number.map_or_else(|| cell.clone(), |number| json!(number))
    };
    let row = |row: &Value| Value::from_iter(row.as_array().unwrap().iter().map(cell)).to_string();
    let rows = result["rows"].as_array().into_iter().flatten().map(row);
    let mut rows = Vec::from_iter(rows.map(|row| if how.picks_text { fold(row) } else { row }));
    if !how.is_ordered {
        rows.sort();
    }
    rows.insert(0, format!("{} {}", result["columns"], result["rows_affected"]));
    rows
}

impl Twins {
    /// The unsharded database has the first shard's engine. Neither server runs yet.
    pub async fn prepare(engines: &[Engine]) -> Self {
        let (mut sharded, mut whole) =
            (Cluster::prepare(&[engines, &engines[..1]].concat(), "").await, Cluster::prepare(&[], "").await);
        whole.engines.extend(sharded.engines.pop());
        whole.urls.extend(sharded.urls.pop());
        whole.direct_urls.extend(sharded.direct_urls.pop());
        Self { sharded, whole }
    }

    pub async fn new(engines: &[Engine], config: &str, schema: &str) -> Self {
        let mut twins = Self::prepare(engines).await;
        twins.start(config).await;
        twins.schema(schema).await;
        twins
    }

    pub async fn start(&mut self, config: &str) {
        self.sharded.config = config.into();
        tokio::join!(self.sharded.start(), self.whole.start());
    }

    pub async fn schema(&self, sql: &str) {
        self.whole.api.schema(sql).await.ok();
        self.sharded.api.schema(sql).await.ok();
    }

    pub async fn judge(&self, sql: &str, params: &Value, how: Comparison) -> Verdict {
        let run = async |api: &Api| match how.is_streamed {
            true => api.stream(json!({"sql": sql, "params": params})).await,
            false => api.sql(sql, params.clone()).await,
        };
        let result =
            |reply: &Reply| if how.is_streamed { reply.body.clone() } else { reply.body["results"][0].clone() };
        let (found, expected) = tokio::join!(run(&self.sharded.api), run(&self.whole.api));
        let (ours, theirs) = (&found.body["error"], &expected.body["error"]);
        if expected.status != 200 && ours["sqlstate"] == theirs["sqlstate"] {
            return Verdict::BothFail(expected.text);
        } else if ours["code"] == "unsupported" {
            return Verdict::Refused(format!("{sql}\n  {}", ours["message"]));
        } else if found.status != 200 || expected.status != 200 {
            return Verdict::Differs(format!("{sql} with {params}\n  gave {ours}\n  and not {theirs}"));
        }
        let (found, expected) = (result(&found), result(&expected));
        let (ours, theirs) = (lines(&found, how), lines(&expected, how));
        let has_types = self.sharded.engines.iter().all(|engine| *engine == Engine::Postgres);
        match (0..ours.len().max(theirs.len())).find(|at| ours.get(*at) != theirs.get(*at)) {
            Some(at) => {
                let line = |lines: &[String]| {
                    format!("{} (of {})", lines.get(at).map_or("nothing", String::as_str), lines.len())
                };
                Verdict::Differs(format!(
                    "{sql} with {params}\n  gave in line {at} {}\n  and not {}",
                    line(&ours),
                    line(&theirs)
                ))
            }
            None if has_types && found["types"] != expected["types"] => {
                Verdict::Differs(format!("{sql}\n  gave {}\n  and not {}", found["types"], expected["types"]))
            }
            None => Verdict::Same(expected["rows_affected"].as_u64().map_or(ours.len() - 1, |count| count as usize)),
        }
    }

    /// Runs statements that must succeed, meet some row, and give the same on both. The rows' order counts if the
    /// statement is an INSERT, or has ORDER BY outside all parentheses. `$1` is 2, and `$2` is `b`.
    pub async fn assert_same(&self, statements: &[&str]) {
        let mut faults = Vec::new();
        for sql in statements {
            let depth = |at: usize| sql[..at].matches('(').count() - sql[..at].matches(')').count();
            let is_ordered = sql.starts_with("INSERT") || sql.match_indices(" ORDER BY ").any(|(at, _)| depth(at) == 0);
            let params = Value::from_iter(
                [("$1", json!(2)), ("$2", json!("b"))]
                    .into_iter()
                    .filter(|(name, _)| sql.contains(name))
                    .map(|(_, value)| value),
            );
            match self.judge(sql, &params, Comparison { is_ordered, ..Comparison::default() }).await {
                Verdict::Same(1..) => {}
                Verdict::Refused(fault) | Verdict::Differs(fault) => faults.push(fault),
                other => faults.push(format!("{sql}\n  {other:?}")),
            }
        }
        assert!(faults.is_empty(), "{}", faults.join("\n"));
    }

    /// Checks that both have the same rows, that each is on its key's shard, and that all copies are equal.
    pub async fn assert_same_tables(&self, tables: &[&str]) {
        for table in tables {
            let select = format!("SELECT * FROM {table}");
            let verdict = self.judge(&select, &json!([]), Comparison::default()).await;
            assert!(matches!(verdict, Verdict::Same(_)), "{verdict:?}");
            match self.sharded.api.listed("tables", table).await["kind"].as_str() {
                Some("sharded") => self.sharded.api.assert_placed(table).await,
                Some("replicated") => _ = self.sharded.equal_copies(table).await,
                kind => assert_eq!(kind, Some("single")),
            }
        }
    }
}

impl Cluster {
    /// Gives a replicated table's rows, which must be the same on every shard.
    pub async fn equal_copies(&self, table: &str) -> Vec<String> {
        let mut copies = Vec::new();
        for id in (0..self.engines.len()).map(Self::id) {
            let copy =
                self.api.post("/v1/query", json!({"sql": format!("SELECT * FROM {table}"), "shard": id})).await.ok();
            copies.push(lines(&copy, Comparison::default()).split_off(1));
        }
        assert!(copies.iter().all(|copy| *copy == copies[0]), "the copies of `{table}` differ: {copies:#?}");
        copies.swap_remove(0)
    }
}
