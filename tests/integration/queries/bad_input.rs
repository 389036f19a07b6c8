//! Bad input gets a 4xx that names the cause, and writes nothing.

use crate::harness::bank::{self, transfer};
use crate::harness::{Engine, binary, on_shards};
use reqwest::Method;
use serde_json::json;
use std::os::unix::fs::PermissionsExt;

const SQLITE: &[Engine] = &[Engine::Sqlite; 3];

on_shards!([sqlite, postgres, mariadb]: a_bad_operation_refuses_its_whole_transaction);

async fn a_bad_operation_refuses_its_whole_transaction(engines: &[Engine]) {
    let cluster = bank::open(engines, "").await;
    let mut cases = vec![
        ("SELECT $1, $2", json!([1]), "parameter_count", "takes 2"),
        ("SELECT $1", json!([1, 2]), "parameter_count", "has 2"),
        ("SELECT $2", json!([1, 2]), "parameter_count", "skips $1"),
        ("SELECT $99999999999999999999", json!([]), "invalid_sql", "parameters are"),
        ("SELECT * FROM accounts WHERE id = ?", json!([1]), "invalid_sql", "parameters are"),
        ("UPDATE accounts SET balance = $1 WHERE id = 1", json!(["lots"]), "invalid_value", "\"lots\""),
        ("SELECT * FROM accounts WHERE id = $1", json!(["one"]), "invalid_value", "shard key"),
        ("INSERT INTO accounts VALUES (100.5, 1)", json!([]), "invalid_value", "100.5"),
        ("INSERT INTO accounts VALUES (100, 1), ($1, 1)", json!([null]), "missing_shard_key", "row 2"),
        ("INSERT INTO accounts VALUES (DEFAULT, 1)", json!([]), "missing_shard_key", "no value"),
        ("INSERT INTO accounts (balance) VALUES (1)", json!([]), "missing_shard_key", "`id`"),
        ("DELETE FROM accounts; SELECT 1", json!([]), "invalid_sql", "more than one"),
        ("SELECT 1 -- x\n; COMMIT", json!([]), "invalid_sql", "more than one"),
        (" /* only */ ", json!([]), "invalid_sql", "empty"),
        ("SELEC 1", json!([]), "invalid_sql", "SELEC"),
        ("SELECT 'open", json!([]), "invalid_sql", "nterminated"),
        ("SELECT 1 FROM accounts WHERE", json!([]), "invalid_sql", "parse"),
        ("SELECT '\0'", json!([]), "invalid_sql", "NUL"),
        ("SELECT * FROM nowhere", json!([]), "unknown_table", "nowhere"),
        ("SELECT * INTO copy FROM accounts", json!([]), "forbidden_statement", "INTO"),
        ("SELECT pg_catalog.set_config('a', 'b', false)", json!([]), "forbidden_statement", "set_config"),
        ("SELECT * FROM pragma_table_list", json!([]), "forbidden_statement", "pragma"),
        ("CALL anything()", json!([]), "unsupported", "CALL"),
    ];
    let control = "COMMIT|/* x */ commit|BEGIN|END|ROLLBACK|SAVEPOINT s|START TRANSACTION|SET autocommit = 1|XA END 'x'|\
        PREPARE TRANSACTION 'x'|ATTACH 'x.db' AS x|PRAGMA synchronous = 0|VACUUM INTO 'x.db'|USE mysql|LOCK TABLES accounts WRITE|\
        DISCARD ALL|COPY accounts TO 'x'|DO 1|TRUNCATE accounts|DROP TABLE accounts|CREATE TABLE x (y INT)";
    cases.extend(control.split('|').map(|sql| (sql, json!([]), "forbidden_statement", "")));
    let reserved = "SELECT * FROM shardwright_commits|DELETE FROM \"SHARDWRIGHT_COMMITS\"|UPDATE main.`shardwright_identity` SET format = 9|\
        SELECT * FROM 'shardwright_commits'|SELECT 1 FROM accounts WHERE id IN (SELECT 1 FROM shardwright_schema)";
    cases.extend(reserved.split('|').map(|sql| (sql, json!([]), "reserved_name", "shardwright_")));
    if engines[0] == Engine::MariaDb {
        let misread = [r"SELECT 'a\', '; COMMIT; -- '", "SELECT 1 /*! , sleep(9) */", "SELECT 1 --1", "SELECT 1 # 2"];
        cases.extend(misread.map(|sql| (sql, json!([]), "unsupported", "on MySQL")));
    }

    for (sql, params, code, cause) in cases {
        let mut request = transfer("never", 0, 1, 1);
        request["operations"].as_array_mut().unwrap().push(json!({"sql": sql, "params": params}));
        let reply = cluster.api.transact(&request).await;
        assert_eq!(reply.body["error"]["operation"], 3, "{sql}: {}", reply.text);
        reply.refused(400, code, cause);
    }
    let elsewhere = json!({"operations": [{"sql": "DELETE FROM accounts", "shard": "z"}]});
    cluster.api.transact(&elsewhere).await.refused(400, "unknown_shard", "a, b, c");
    for sql in [
        "DELETE FROM accounts",
        "WITH x AS (SELECT 1) UPDATE accounts SET balance = 0",
        "SELECT * FROM accounts FOR UPDATE",
    ] {
        cluster.api.query(sql).await.refused(400, "read_only", "transaction");
    }
    cluster.api.query("SELECT missing FROM accounts").await.refused(400, "does_not_exist", "missing");
    assert_eq!(bank::audit(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn a_malformed_request_is_refused() {
    let cluster = bank::open(SQLITE, "").await;
    let api = &cluster.api;
    for (body, code, cause) in [
        ("", "invalid_json", "EOF"),
        (r#"{"operations": ["#, "invalid_json", "line 1"),
        (r#"{"operations": []} x"#, "invalid_json", "trailing"),
        (r#"[null, [{"sql": "DELETE FROM accounts"}], null]"#, "invalid_request", "object"),
        ("{}", "invalid_request", "operations"),
        (r#"{"operations": []}"#, "invalid_request", "empty"),
        (
            r#"{"operations": [{"sql": "DELETE FROM accounts", "expect_row": 1}]}"#,
            "invalid_request",
            "unknown field `expect_row`",
        ),
        (
            r#"{"operations": [{"sql": "DELETE FROM accounts", "expect_rows": -1}]}"#,
            "invalid_request",
            "operations[0].expect_rows",
        ),
        (r#"{"operations": [{"sql": "SELECT 1", "sql": "DELETE FROM accounts"}]}"#, "invalid_request", "duplicate"),
        (r#"{"operations": [{"sql": "SELECT $1", "params": ["\ud800"]}]}"#, "invalid_request", "Unicode"),
        (r#"{"operations": [{"sql": "DELETE FROM accounts"}], "timeout_ms": 0}"#, "invalid_request", "timeout_ms"),
    ] {
        api.post("/v1/transactions", body).await.refused(400, code, cause);
    }
    api.try_transact(&transfer("t", 0, 1, 1), Some(&"k".repeat(256))).await.unwrap().refused(
        400,
        "invalid_request",
        "Idempotency-Key",
    );
    api.get("/v1/transactions/%ff").await.refused(404, "not_found", "id");
    api.get("/v1/transactions/XS-20260101000000-00000000000000000000000000000000").await.refused(
        404,
        "not_found",
        "unknown",
    );
    api.get("/v2/anything").await.refused(404, "not_found", "route");
    api.get("/v1/query").await.refused(405, "method_not_allowed", "method");
    api.post("/v1/query", "\u{feff}{\"sql\": \"SELECT 1\"}").await.ok();
    assert_eq!(bank::audit(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn each_limit_admits_real_use_and_refuses_beyond() {
    let cluster = bank::open(SQLITE, "limits.result_bytes = 1000000").await;
    let api = &cluster.api;
    let nested = |open: &str, close: &str, depth| format!("SELECT {}1{}", open.repeat(depth), close.repeat(depth));
    let chain = |terms| format!("SELECT id FROM accounts WHERE {}", vec!["id = 1"; terms].join(" OR "));
    let in_list = format!(
        "SELECT id FROM accounts WHERE id IN ({})",
        (0..20_000).map(|id| id.to_string()).collect::<Vec<_>>().join(",")
    );
    for sql in
        [nested("(", ")", 64), nested("(SELECT ", ")", 15), nested("CAST(", " AS INTEGER)", 20), chain(900), in_list]
    {
        api.query(&sql).await.ok();
    }
    for (sql, cause) in [
        (nested("(", ")", 65), "64 parentheses"),
        (nested("(", ")", 200_000), "64 parentheses"),
        (nested("NOT ", "", 5000), "nests more than 64"),
        (nested("CASE WHEN ", " THEN 1 END", 2000), "nests more than 64"),
        (chain(50_000), "20000 tokens"),
        (format!("SELECT 1::int{}", "[]".repeat(9000)), "20000 tokens"),
        (format!("SELECT 1, 1{}", " UNION SELECT 1, 1".repeat(30_000)), "20000 tokens"),
        (format!("SELECT '{}'", "x".repeat(1 << 20)), "limits.sql_bytes"),
    ] {
        api.query(&sql).await.refused(400, "limit_exceeded", cause);
    }
    for (open, close) in [("(", " AND id > 0)"), ("(id = 1 AND (id = 1 OR ", "))")] {
        let sql = format!("SELECT id FROM accounts WHERE {}id = 1{}", open.repeat(30), close.repeat(30));
        assert_eq!(api.query(&sql).await.ok()["rows"], json!([[1]]));
    }
    api.query(&format!("SELECT 1::int{}", "[]".repeat(2200))).await.refused(400, "unsupported", "SQLite");
    // The longest chains that we parse. SQLite refuses them by its own limits.
    for sql in
        [nested("id+", "", 9990) + " FROM accounts", format!("SELECT 1, 1{}", " UNION SELECT 1, 1".repeat(19_000))]
    {
        api.query(&sql).await.refused(400, "statement_failed", "");
    }
    api.transact(&json!({"operations": vec![json!({"sql": "SELECT 1"}); 10_001]})).await.refused(
        400,
        "limit_exceeded",
        "limits.operations",
    );
    api.sql("SELECT $1", json!(["x".repeat(16 << 20)])).await.refused(413, "body_too_large", "limits.body_bytes");
    api.post(
        "/v1/query",
        format!(r#"{{"sql": "SELECT length($1)", "params": [{}{}]}}"#, "[".repeat(100_000), "]".repeat(100_000)),
    )
    .await
    .ok();

    let mut request = transfer("greedy", 0, 1, 1);
    let endless = json!({"sql": "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i, hex(zeroblob(100)) FROM n"});
    request["operations"].as_array_mut().unwrap().push(endless);
    assert_eq!(
        api.transact(&request).await.refused(413, "result_too_large", "limits.result_bytes")["state"],
        "rolled_back"
    );
    assert_eq!(bank::audit(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn every_route_but_health_needs_the_token() {
    let mut cluster = bank::open(SQLITE, "").await;
    assert_eq!(std::fs::metadata(cluster.path("data/admin-token")).unwrap().permissions().mode() & 0o777, 0o600);
    let api = cluster.api.clone();
    let routes = "/v1/transactions /v1/transactions/x /v1/query /admin/route /admin/schema /admin/shards /admin/tables \
        /admin/plugins /admin/transactions /health/ /other";
    for (path, method) in routes.split(' ').flat_map(|path| [(path, Method::GET), (path, Method::POST)]) {
        let request = || api.request(method.clone(), path).body(transfer("t", 0, 1, 1).to_string());
        for request in [
            request(),
            request().bearer_auth(""),
            request().bearer_auth(&api.token[1..]),
            request().basic_auth(&api.token, None::<&str>),
        ] {
            api.send(request).await.unwrap().refused(401, "unauthorized", "");
        }
    }
    api.send(api.request(Method::GET, "/health")).await.unwrap().ok();
    assert_eq!(bank::audit(&cluster).await, [""; 0]);

    cluster
        .start_with(
            std::process::Command::new(binary()).arg("serve").env("SHARDWRIGHT_ADMIN_TOKEN", "from-the-environment"),
        )
        .await;
    cluster.api.get("/admin/shards").await.refused(401, "unauthorized", "wrong");
    cluster.api.token = "from-the-environment".into();
    cluster.api.get("/admin/shards").await.ok();
}
