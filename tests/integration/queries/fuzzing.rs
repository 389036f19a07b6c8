//! Damaged requests get a clear error, and rewritten SQL is right or refused.

use crate::harness::bank::{self, transfer};
use crate::harness::mutation::{mutate, runs};
use crate::harness::{Api, Cluster, Engine, Reply, on_shards, sagas};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

fn valid_requests() -> Vec<(&'static str, Value)> {
    let document = |kind: &str, body: Value| json!({"operationType": kind, "databaseRid": "shop", "containerRid": "orders", "partitionKey": ["ada", 1], "id": "o1", "resourceBody": body});
    let patch = json!({"operations": [{"op": "incr", "path": "/cents", "value": 1}, {"op": "add", "path": "/tags/0", "value": "x"}]});
    let options = json!({"name": "n", "isolation": "snapshot", "timeout_ms": 9000, "max_attempts": 2, "backoff_ms": 1, "operations": [
        {"sql": "INSERT INTO ledger VALUES ($1, $2, $3) RETURNING account", "params": [4, "t", "5"], "expect_rows": 1},
        {"publish": {"topic": "a.b", "key": 1, "payload": {"n": [1]}, "correlation_id": "c"}, "shard": "a"},
    ]});
    let mut second = sagas::entry("s", 1, 1);
    second["input"]["commit"][0]["params"][0] = json!({"$ref": "input.amounts.0"});
    second["when"] = json!({"$ref": "steps.step1.0.rows_affected", "equals": 1});
    vec![
        ("/v1/transactions", transfer("t", 0, 1, 1)),
        ("/v1/transactions", options),
        (
            "/v1/transactions/begin",
            json!({"name": "n", "preset": "short_lived", "timeout_ms": 5000, "read_only": true}),
        ),
        (
            "/v1/query",
            json!({"sql": "SELECT id % $1, avg(balance) FROM accounts WHERE id > $2 GROUP BY 1 ORDER BY 2 LIMIT $3", "params": [3, 2, 5]}),
        ),
        (
            "/v1/sagas",
            json!({"type": "t", "wait": false, "timeout_ms": 500, "input": {"amounts": [1]}, "steps": [sagas::entry("s", 0, -1), second]}),
        ),
        ("/v1/events", json!({"id": "e", "topic": "a.b", "key": "k", "payload": {"n": 1}})),
        (
            "/v1/events",
            json!({"specversion": "1.0", "id": "e", "source": "/s", "type": "a.b", "time": "2026-01-01T00:00:00Z", "data": 1}),
        ),
        (
            "/operations/dtc",
            json!({"operationType": "Write", "operations": [document("Upsert", json!({"id": "o1", "cents": 5, "tags": []})), document("Patch", patch)]}),
        ),
        ("/admin/route", json!({"table": "accounts", "key": "7"})),
    ]
}

#[tokio::test]
async fn a_damaged_request_gets_an_answer_that_blames_no_internal_fault() {
    let config = "transactions.timeout = '9s'\ncontainers.'shop/orders' = { strategy = 'hash' }";
    let (cluster, requests, mut accepted) = (bank::open(&[Engine::Sqlite; 3], config).await, valid_requests(), 0);
    let send = async |path: &str, body: Vec<u8>, run: u64| {
        let token = format!("00000000-0000-4000-8000-{run:012}");
        let response =
            cluster.api.posting(path, "").body(body).header("x-ms-idempotency-token", token).send().await.ok()?;
        let (status, text) = (response.status().as_u16(), response.text().await.ok()?);
        // The contract for documents has refusals with no body.
        Some(Reply { status, body: serde_json::from_str(&text).unwrap_or_default(), text })
    };
    for (number, (path, body)) in (1_000_000_000..).zip(&requests) {
        let reply = send(path, body.to_string().into(), number).await.unwrap();
        assert!(reply.status < 300, "{path}: {}", reply.text);
    }
    for run in 0..runs(2000) {
        let random = &mut StdRng::seed_from_u64(run);
        let (path, valid) = requests.choose(random).unwrap();
        let body = mutate(random, valid.to_string().as_bytes());
        let sent = format!("run {run}, {path} {}", String::from_utf8_lossy(&body));
        let reply = send(path, body, run).await.unwrap_or_else(|| panic!("no answer to {sent}"));
        let is_explained =
            reply.status < 300 || reply.body["error"]["message"].is_string() || *path == "/operations/dtc";
        assert!(
            reply.status < 500 && is_explained && reply.body["error"]["code"] != "internal",
            "{sent}: {}",
            reply.text
        );
        accepted += u64::from(reply.status < 300);
    }
    assert!(accepted > runs(2000) / 20, "only {accepted} requests got past the checks");
    assert!(!cluster.log().contains("panicked"));
}

/// `C` stands for a condition, and `V` for a value.
const STATEMENTS: [&str; 12] = [
    "SELECT id, k FROM t WHERE C",
    "SELECT count(*), sum(n), max(k) FROM t WHERE C",
    "SELECT k, count(*) FROM t WHERE C GROUP BY k HAVING k <> V",
    "SELECT DISTINCT n FROM t WHERE C UNION SELECT m FROM u WHERE uk = V",
    "SELECT id, m FROM t JOIN u ON uk = k AND C WHERE C",
    "SELECT id, m FROM t LEFT JOIN u ON uk = k AND C WHERE C",
    "SELECT id, m FROM u LEFT JOIN t ON C WHERE uk = V",
    "SELECT id FROM (SELECT id, k, n FROM t WHERE C) t WHERE C",
    "UPDATE t SET n = V WHERE C",
    "UPDATE t SET k = V WHERE C",
    "DELETE FROM t WHERE C",
    "INSERT INTO t VALUES (100, V, V), (101, V, 0)",
];
const CONDITIONS: [&str; 24] = [
    "k = V",
    "k = V",
    "V = t.k",
    "k <> V",
    "k < V",
    "V <= k",
    "k > V AND k <= V",
    "k BETWEEN V AND V",
    "k NOT BETWEEN V AND V",
    "k IN (V, V)",
    "k NOT IN (V, V)",
    "(k, n) = (V, V)",
    "(k, n) IN ((V, V), (V, V))",
    "k IS NOT NULL",
    "n = V",
    "C AND C",
    "C OR C",
    "(C) AND (C)",
    "NOT (C)",
    "(C) IS NOT TRUE",
    "(C) = (C)",
    "CASE WHEN C THEN k = V ELSE C END",
    "k IN (SELECT uk FROM u x WHERE m > V)",
    "EXISTS (SELECT 1 FROM u x WHERE x.uk = t.k OR x.uk = V)",
];
const VALUES: [&str; 12] =
    ["-V", "(V)", "V + 1", "NULL", "'3'", "4.0", "4.5", "5e0", "007", "n", "/* k = 1 */ V", "CAST(V AS DECIMAL)"];

fn expand(random: &mut StdRng, pattern: &str, depth: usize) -> String {
    let mut sql = String::new();
    let is_word = |at: Option<usize>| at.and_then(|at| pattern.as_bytes().get(at)).is_some_and(u8::is_ascii_alphabetic);
    for (at, letter) in pattern.char_indices() {
        let choice = match letter {
            _ if is_word(at.checked_sub(1)) || is_word(Some(at + 1)) => None,
            'C' => {
                CONDITIONS[..if depth < 3 { CONDITIONS.len() } else { 15 }].choose(random).map(|one| one.to_string())
            }
            'V' if depth < 5 && random.random_bool(0.3) => VALUES.choose(random).map(|one| one.to_string()),
            'V' => Some(format!(" {}", random.random_range(-1..12))),
            _ => None,
        };
        sql += &choice.map_or(letter.into(), |choice| expand(random, &choice, depth + 1));
    }
    sql
}

/// The same on the tables `whole_t` and `whole_u`, which have every row.
fn unsharded(sql: &str) -> String {
    let rename = |word: &str| match word.trim_end_matches(|c: char| !c.is_alphanumeric()) {
        "t" | "u" => format!("whole_{word}"),
        _ => word.into(),
    };
    sql.split_inclusive(|c: char| !c.is_alphanumeric()).map(rename).collect()
}

/// What a statement gives, and the rows that it leaves. Each of those must be found by its key.
async fn effect_of(api: &Api, sql: &str, spelt: fn(&str) -> String) -> Result<Vec<Vec<String>>, Reply> {
    let by_key = (-14..15).map(|key| format!("SELECT id, k, n FROM t WHERE k = {key}"));
    let statements = [sql.to_owned()].into_iter().chain(by_key.filter(|_| !sql.starts_with("SELECT")));
    let operations = Vec::from_iter(statements.map(|sql| json!({"sql": spelt(&sql)})));
    let open = api.begin(json!({})).await;
    let reply = open.call("execute", json!({"operations": operations})).await;
    open.end("rollback").await;
    let sorted = |result: &Value| {
        let mut rows = Vec::from_iter(result["rows"].as_array().into_iter().flatten().map(Value::to_string));
        rows.sort();
        rows.push(result["rows_affected"].to_string());
        rows
    };
    reply.body["results"].as_array().map(|results| results.iter().map(sorted).collect()).ok_or(reply)
}

on_shards!([sqlite, postgres, mariadb]: a_random_statement_does_what_it_does_on_one_database_or_is_refused);

async fn a_random_statement_does_what_it_does_on_one_database_or_is_refused(engines: &[Engine]) {
    let ranges =
        "'range', params = { ranges = [{ shard = 'a', to = 4 }, { shard = 'b', from = 4, to = 8 }], default = 'c' }";
    let schema = "CREATE TABLE t (id INTEGER NOT NULL, k INTEGER NOT NULL, n INTEGER); CREATE TABLE u (uk INTEGER NOT NULL, m INTEGER)";
    for (half, strategy) in (0..).zip(["'hash'", ranges]) {
        let placed = |key| format!("{{ key = '{key}', strategy = {strategy}, shards = ['a', 'b', 'c'] }}");
        let config = format!("tables.t = {}\ntables.u = {}", placed("k"), placed("uk"));
        let cluster = Cluster::new(engines, &config, &format!("{schema}; {}", unsharded(schema))).await;
        let (api, mut answered) = (&cluster.api, 0);

        let t =
            Vec::from_iter((0..36).map(|id| format!("({id}, {}, {})", id % 12, ["NULL", "1", "4", "5", "9"][id % 5])));
        let u = Vec::from_iter((2..16).map(|key| format!("({key}, {})", key % 5)));
        for insert in
            [format!("INSERT INTO t VALUES {}", t.join(", ")), format!("INSERT INTO u VALUES {}", u.join(", "))]
        {
            api.transact(&json!({"operations": [{"sql": insert}, {"sql": unsharded(&insert)}]})).await.ok();
        }
        for run in (half..runs(400)).step_by(2) {
            let random = &mut StdRng::seed_from_u64(run);
            let pattern = STATEMENTS.choose(random).unwrap();
            let sql = expand(random, pattern, 0);
            match (effect_of(api, &sql, str::to_owned).await, effect_of(api, &sql, unsharded).await) {
                (Ok(found), Ok(expected)) => {
                    assert_eq!(found, expected, "run {run}: {sql}");
                    answered += 1;
                }
                (Ok(_), Err(refusal)) => panic!("run {run}: one database refuses {sql}: {}", refusal.text),
                (Err(refusal), _) => assert!(refusal.status < 500, "run {run}: {sql}: {}", refusal.text),
            }
        }
        assert!(answered > runs(400) / 5, "only {answered} statements ran");
        assert!(!cluster.log().contains("panicked"));
    }
}
