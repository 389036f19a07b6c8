//! Generated queries give over three shards what they give on one database that has all the rows.

use crate::harness::generator::{Generator, Query};
use crate::harness::nesting::{Nesting, TABLES};
use crate::harness::twins::{Comparison, Twins, Verdict};
use crate::harness::{Cluster, Engine, on_shards};
use serde_json::{Value, json};

/// `DIFFERENTIAL_ROUNDS` asks for more schemas than this.
const ROUNDS: u64 = 2;
const QUERIES: usize = 200;
const NESTED_ROUNDS: u64 = 4;
const NESTED_STATEMENTS: usize = 50;

on_shards!([sqlite, postgres, mariadb, mixed]: in_databases, nested_in_databases);
on_shards!([sqlite, postgres, mariadb]: in_table_mode);
on_shards!([sqlite, postgres]: nested_in_table_mode);

async fn in_databases(engines: &[Engine]) {
    compare(engines, false).await;
}

async fn in_table_mode(engines: &[Engine]) {
    compare(engines, true).await;
}

async fn nested_in_databases(engines: &[Engine]) {
    compare_nested(engines, false, rounds(NESTED_ROUNDS)).await;
}

async fn nested_in_table_mode(engines: &[Engine]) {
    compare_nested(engines, true, rounds(1)).await;
}

fn rounds(usual: u64) -> u64 {
    std::env::var("DIFFERENTIAL_ROUNDS").map_or(usual, |rounds| rounds.parse().unwrap())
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
    for round in 0..rounds(ROUNDS) {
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

/// Every fifth statement writes. A refusal counts as a fault, as a difference does.
async fn compare_nested(engines: &[Engine], has_tables: bool, rounds: u64) {
    let (mut twins, mut faults) = (Twins::prepare(engines).await, Vec::new());
    let (mut with_rows, mut empty, mut invalid, mut refused) = (0, 0, 0, 0);
    if has_tables {
        twins.sharded.shard_settings = vec!["mode = 'table'", "database = 'a'"];
    }
    for round in 0..rounds {
        let mut nesting = Nesting::new(round + 1000 * u64::from(has_tables), engines[0], engines[0] != engines[1]);
        let (config, schema) = (nesting.config(), nesting.schema(!has_tables));
        twins.start(&config).await;
        let views = if round == 0 || has_tables { "" } else { "DROP VIEW plain; DROP VIEW summed;" };
        twins
            .schema(&format!(
                "{views} DROP TABLE IF EXISTS p; DROP TABLE IF EXISTS q; DROP TABLE IF EXISTS s; {schema}"
            ))
            .await;
        twins.assert_same(&nesting.rows().each_ref().map(String::as_str)).await;
        let before = faults.len();
        for number in 0..NESTED_STATEMENTS {
            let statement = if number % 5 == 4 { nesting.write() } else { nesting.read() };
            let how = Comparison {
                is_ordered: statement.is_ordered,
                picks_text: true,
                is_streamed: number % 5 == 0,
                reads_numbers: engines[0] != engines[1],
            };
            match twins.judge(&statement.sql, &statement.params, how).await {
                Verdict::Same(0) => empty += 1,
                Verdict::Same(_) => with_rows += 1,
                Verdict::BothFail(_) => invalid += 1,
                Verdict::Refused(fault) => {
                    refused += 1;
                    faults.push(fault);
                }
                Verdict::Differs(fault) => faults.push(fault),
            }
            for table in TABLES.iter().filter(|_| number % 5 == 4 && faults.len() == before).collect::<Vec<_>>() {
                let rows = twins.judge(&format!("SELECT * FROM {table}"), &json!([]), Comparison::default()).await;
                if let Verdict::Differs(fault) = rows {
                    faults.push(format!("after {} with {}, {fault}", statement.sql, statement.params));
                }
            }
            // The tables may differ from here on.
            if faults.len() > before {
                faults
                    .last_mut()
                    .unwrap()
                    .push_str(&format!("\n  in round {round}, with {}\n  {schema}", config.replace('\n', "; ")));
                break;
            }
        }
        if faults.len() == before {
            twins.assert_same_tables(&TABLES).await;
        }
    }
    let counts = format!(
        "{with_rows} right with rows, {empty} without, {invalid} invalid on both, {refused} refused, {} different",
        faults.len() - refused
    );
    println!("{engines:?}: {counts}");
    assert!(faults.is_empty(), "{counts}\n{}", faults[..faults.len().min(6)].join("\n"));
    assert!(with_rows > empty + invalid, "{counts}");
}
