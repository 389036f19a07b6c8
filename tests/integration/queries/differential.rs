//! Generated queries give over three shards what they give on one database that has all the rows.

use crate::harness::generator::{Generator, Query};
use crate::harness::{Cluster, Engine, on_shards};
use serde_json::{Value, json};

/// `DIFFERENTIAL_ROUNDS` asks for more schemas than this.
const ROUNDS: u64 = 2;
const QUERIES: usize = 200;

on_shards!([sqlite, postgres, mariadb, mixed]: in_databases);
on_shards!([sqlite, postgres, mariadb]: in_table_mode);

async fn in_databases(engines: &[Engine]) {
    compare(engines, false).await;
}

async fn in_table_mode(engines: &[Engine]) {
    compare(engines, true).await;
}

fn comparable(reply: &Value, query: &Query) -> Vec<String> {
    let text = |row: &Value| {
        if query.picks_text { row.to_string().to_lowercase().replace('é', "e") } else { row.to_string() }
    };
    let mut rows: Vec<_> = reply["rows"].as_array().unwrap().iter().map(text).collect();
    if !query.is_ordered {
        rows.sort();
    }
    rows.insert(0, reply["columns"].to_string());
    rows
}

/// The shard `d` has every row, and is asked by name.
async fn compare(engines: &[Engine], has_tables: bool) {
    let is_mixed = engines[0] != engines[1];
    let mut cluster = Cluster::prepare(&[engines, &engines[..1]].concat(), "").await;
    if has_tables {
        cluster.shard_settings = vec!["mode = 'table'", "database = 'a'"];
    }
    let rounds = std::env::var("DIFFERENTIAL_ROUNDS").map_or(ROUNDS, |rounds| rounds.parse().unwrap());
    for round in 0..rounds {
        let mut generator = Generator::new(2 * round + u64::from(has_tables), engines[0], is_mixed);
        cluster.config = generator.config();
        cluster.start().await;
        let (api, schema) = (&cluster.api, generator.schema());
        let schema = format!("DROP TABLE IF EXISTS t; DROP TABLE IF EXISTS u; DROP TABLE IF EXISTS r; {schema}");
        for shard in [None, Some("d")] {
            api.post("/admin/schema", json!({"sql": schema, "shard": shard})).await.ok();
        }
        for insert in generator.rows() {
            api.transact(&json!({"operations": [{"sql": insert}, {"sql": insert, "shard": "d"}]})).await.ok();
        }
        let (mut wrong, mut with_rows) = (Vec::new(), 0);
        for number in 0..QUERIES {
            let query = generator.query();
            let Query { sql, params, .. } = &query;
            let expected = api.post("/v1/query", json!({"sql": sql, "params": params, "shard": "d"})).await;
            assert_eq!(expected.status, 200, "{sql}: {}", expected.text);
            let expected = comparable(&expected.body, &query);
            let request = json!({"sql": sql, "params": params});
            let reply = if number % 4 == 0 { api.stream(request).await } else { api.post("/v1/query", request).await };
            let found = if reply.status == 200 { comparable(&reply.body, &query) } else { vec![reply.text] };
            with_rows += usize::from(expected.len() > 1);
            if found != expected {
                let at = found.iter().zip(&expected).position(|(one, other)| one != other).unwrap_or(0);
                wrong.push(format!(
                    "{sql} with {params:?}\n  row {at} of {}: {}\n  expected, of {}: {}",
                    found.len(),
                    found[at],
                    expected.len(),
                    expected[at]
                ));
            }
        }
        assert!(
            wrong.is_empty(),
            "{} queries differ on\n{schema}\n{}",
            wrong.len(),
            wrong[..wrong.len().min(6)].join("\n")
        );
        assert!(with_rows > QUERIES / 2, "only {with_rows} queries gave rows");
    }
}
