//! Tables whose rows are versions, on shards that divide time.

use crate::harness::{Cluster, Engine, Reply, eventually, on_shards};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

const CONFIG: &str = "
[tables.prices]
key = 'since'
strategy = 'date-range'
params.ranges = [{ shard = 'a', to = 2025-01-01 }, { shard = 'b', from = 2025-01-01, to = 2026-01-01 }, { shard = 'c', from = 2026-01-01 }]
temporal = { from = 'since', to = 'upto', entity = 'item' }
[tables.rates]
replicated = true
temporal = { from = 'since', to = 'upto', entity = ['base', 'quote'] }
";

async fn start(engines: &[Engine]) -> Cluster {
    let schema = "CREATE TABLE prices (item INTEGER NOT NULL, price NUMERIC(8,2), name VARCHAR(9), since TIMESTAMP NULL, upto TIMESTAMP NULL);
        CREATE TABLE rates (base CHAR(3), quote CHAR(3), rate INTEGER, since DATE, upto DATE)";
    let cluster = Cluster::new(engines, CONFIG, schema).await;
    cluster
        .api
        .sql(
            "INSERT INTO prices VALUES (1, 10, 'tea', '2024-03-01', NULL), (2, 20, 'jam', '2024-03-01', NULL)",
            json!([]),
        )
        .await
        .ok();
    cluster
}

async fn change(cluster: &Cluster, kind: &str, item: u32, at: &str, set: Value) -> Reply {
    cluster
        .api
        .transact(&json!({"operations": [{kind: {"table": "prices", "entity": item, "at": at, "set": set}}]}))
        .await
}

on_shards!([sqlite, postgres, mariadb, mixed]: versions_are_found_by_time_on_the_shards_that_can_have_them, changes_at_once_leave_no_gap_or_overlap);

async fn versions_are_found_by_time_on_the_shards_that_can_have_them(engines: &[Engine]) {
    let cluster = start(engines).await;
    change(&cluster, "new_version", 1, "2026-02-01", json!({"price": "12.50"})).await.ok();
    change(&cluster, "new_version", 1, "2025-06-01T02:00:00+02:00", json!({"Price": 11})).await.ok();
    change(&cluster, "terminate", 2, "2026-05-01", json!({})).await.ok();
    let stored = cluster.on_every_shard("SELECT name FROM prices WHERE item = 1").await;
    assert_eq!(stored, [["tea"]; 3]);

    for (field, when, shards, prices) in [
        ("valid_at", json!("2024-01-01"), "a", ""),
        ("valid_at", json!("2025-05-31T23:59:59.999999Z"), "ab", "10.00 20.00"),
        ("valid_at", json!("2025-06-01"), "ab", "11.00 20.00"),
        ("valid_at", json!("2026-04-30"), "abc", "12.50 20.00"),
        ("valid_at", json!("2026-05-01"), "abc", "12.50"),
        ("valid_between", json!(["2025-06-01", "2026-01-01"]), "ab", "11.00 20.00"),
        ("valid_between", json!(["2025-05-01", "2026-02-01"]), "abc", "10.00 11.00 20.00"),
        ("valid_at", json!(null), "abc", "10.00 11.00 12.50 20.00"),
    ] {
        let query = json!({"operations": [{"sql": "SELECT prices.price FROM prices ORDER BY price", field: when}]});
        let reply = cluster.api.transact(&query).await.ok();
        let texts = |list: &Value| {
            list.as_array()
                .unwrap()
                .iter()
                .map(|one| one.as_str().or(one[0].as_str()).unwrap().to_owned())
                .collect::<Vec<_>>()
        };
        assert_eq!(
            (&*texts(&reply["shards"]).concat(), &*texts(&reply["results"][0]["rows"]).join(" ")),
            (shards, prices),
            "{when}"
        );
    }
    let (succeeded, shown) = cluster.cli(&["--json", "sql", "SELECT count(*) AS n FROM prices", "--valid-at", "now"]);
    assert!(succeeded && shown.contains("[[1]]"), "{shown}");

    change(&cluster, "new_version", 2, "2026-06-01", json!({})).await.refused(
        409,
        "does_not_exist",
        "no version is valid",
    );
    change(&cluster, "new_version", 1, "2026-02-01", json!({})).await.refused(
        409,
        "already_exists",
        "a version begins",
    );
    change(&cluster, "terminate", 1, "2025-07-01", json!({})).await.refused(409, "constraint_violation", "gap");
    change(&cluster, "new_version", 1, "2026-03-01", json!({"upto": null})).await.refused(
        400,
        "invalid_request",
        "`upto`",
    );
    change(&cluster, "new_version", 1, "2026-03-01", json!({"price": 0.001})).await.refused(
        400,
        "invalid_value",
        "`price`",
    );
    let write = json!({"operations": [{"sql": "DELETE FROM prices", "valid_at": "now"}]});
    cluster.api.transact(&write).await.refused(400, "invalid_request", "for queries");
    cluster.api.post("/v1/query", json!({"sql": "SELECT 1", "valid_at": "now"})).await.refused(
        400,
        "invalid_request",
        "`temporal`",
    );

    let replicated = json!({"operations": [
        {"sql": "INSERT INTO rates VALUES ('EUR', 'USD', 1, '2025-01-01', NULL)"},
        {"new_version": {"table": "rates", "entity": ["EUR", "USD"], "at": "2025-03-01", "set": {"rate": 2}}},
        {"sql": "SELECT rate FROM rates", "valid_at": "2025-02-28T23:00:00Z"},
    ]});
    assert_eq!(cluster.api.transact(&replicated).await.ok()["results"][2]["rows"], json!([[1]]));
    assert_eq!(cluster.on_every_shard("SELECT rate FROM rates WHERE upto IS NULL").await, [["2"]; 3]);
}

async fn changes_at_once_leave_no_gap_or_overlap(engines: &[Engine]) {
    let cluster = start(engines).await;
    let client = async |number: u64| {
        let (mut random, mut added) = (StdRng::seed_from_u64(number), 0);
        for turn in 0..8 {
            let at = format!("{}-{:02}-{:02}", random.random_range(2024..2027), random.random_range(4..13), 1 + number);
            let kind = if turn == 5 { "terminate" } else { "new_version" };
            let reply = change(&cluster, kind, 1, &at, json!({})).await;
            let code = reply.body["error"]["code"].as_str();
            assert!(
                code.is_none_or(|code| ["does_not_exist", "already_exists", "constraint_violation"].contains(&code)),
                "{}",
                reply.text
            );
            added += usize::from(code.is_none() && kind == "new_version");
        }
        added
    };
    let added: usize = futures_util::future::join_all((0..6).map(client)).await.iter().sum();
    let versions = cluster.api.rows("SELECT since, upto FROM prices WHERE item = 1 ORDER BY since").await;
    let versions = versions.as_array().unwrap();
    assert!(added > 20 && versions.len() == added + 1, "{added} were added, and there are {}", versions.len());
    assert!(versions.windows(2).all(|pair| pair[0][1] == pair[1][0]), "{versions:?}");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_change_waits_for_a_version_that_is_half_committed() {
    let mut cluster = start(&[Engine::Postgres; 3]).await;
    cluster.start_at("after-first-commit=pause").await;
    let first = json!({"operations": [{"new_version": {"table": "prices", "entity": 1, "at": "2026-01-01"}}]});
    let first = cluster.api.launch(first, None);
    cluster.wait_for_log("failpoint").await;
    let second = json!({"operations": [{"terminate": {"table": "prices", "entity": 1, "at": "2025-01-01"}}]});
    let second = cluster.api.launch(second, None);
    let has_locks = "SELECT 1 FROM pg_stat_activity WHERE datname = 'c' AND state = 'idle in transaction' AND query LIKE '%FOR UPDATE'";
    eventually("the second has its locks", async || {
        second.is_finished() || !cluster.direct(2, has_locks).await.is_empty()
    })
    .await;
    cluster.signal(rustix::process::Signal::USR1);
    second.await.unwrap().unwrap().refused(409, "constraint_violation", "gap");
    first.await.unwrap().unwrap().ok();
}

#[tokio::test]
async fn changes_that_are_sent_together_for_now_are_all_in_the_current_version() {
    let cluster = start(&[Engine::Sqlite; 3]).await;
    for round in 0..20 {
        let (price, name) = (json!({"price": round}), json!({"name": round}));
        let (one, other) = tokio::join!(
            change(&cluster, "new_version", 1, "now", price),
            change(&cluster, "new_version", 1, "now", name)
        );
        let _ = (one.ok(), other.ok());
        let current = cluster.api.rows("SELECT price, name FROM prices WHERE item = 1 AND upto IS NULL").await;
        assert_eq!(current, json!([[format!("{round}.00"), round.to_string()]]));
    }
}
