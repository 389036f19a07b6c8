//! What is particular to PostgreSQL and MariaDB servers.

use crate::harness::Engine::{self, MariaDb, Postgres, Sqlite};
use crate::harness::bank::{self, transfer};
use crate::harness::{Cluster, PASSWORD, on_shards};
use serde_json::json;

on_shards!([mixed]: the_server_starts_without_a_shard_and_catches_up, shards_are_reached_over_verified_tls, no_secret_reaches_a_log_or_a_reply);

async fn the_server_starts_without_a_shard_and_catches_up(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    cluster.start_at("after-decision=crash").await;
    assert!(cluster.api.try_transact(&transfer("before", 0, 1, 1), None).await.is_none());
    cluster.server(0).kill();
    cluster.start().await;

    cluster.api.transact(&transfer("others", 1, 2, 1)).await.ok();
    let refusal =
        cluster.api.transact(&transfer("needs-a", 0, 1, 1)).await.refused(503, "shard_unavailable", "cannot connect");
    assert_eq!((&refusal["state"], &refusal["error"]["shard"]), (&json!("rolled_back"), &json!("a")));
    let down = cluster.api.get("/admin/shards?state=down").await.ok();
    assert_eq!((&down["shards"][0]["id"], &down["shards"][0]["pending_transactions"]), (&json!("a"), &json!(1)));

    cluster.server(0).start().await;
    assert_eq!(bank::audit(&cluster).await, ["before", "others"]);
}

async fn shards_are_reached_over_verified_tls(engines: &[Engine]) {
    let certificate = || rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (ours, stranger) = (certificate(), certificate());
    let mut cluster = bank::open(engines, "").await;
    for server in &mut cluster.servers {
        let (cert, key) =
            (server.write("cert.pem", &ours.cert.pem()), server.write("key.pem", &ours.signing_key.serialize_pem()));
        server.options = match server.engine {
            Postgres => vec!["--ssl=on".into(), format!("--ssl_cert_file={cert}"), format!("--ssl_key_file={key}")],
            _ => vec![format!("--ssl-cert={cert}"), format!("--ssl-key={key}"), "--require-secure-transport".into()],
        };
        server.kill();
        server.start().await;
    }
    cluster.urls[0] += "?sslmode=verify-full&sslrootcert=ca.pem";
    cluster.urls[1] += "?ssl-mode=verify_identity&ssl-ca=ca.pem";

    std::fs::write(cluster.path("ca.pem"), stranger.cert.pem()).unwrap();
    let (succeeded, output) = cluster.cli(&["check"]);
    assert!(!succeeded && output.matches("invalid peer certificate").count() == 2, "{output}");

    std::fs::write(cluster.path("ca.pem"), ours.cert.pem()).unwrap();
    cluster.start().await;
    cluster.api.transact(&transfer("encrypted", 0, 1, 1)).await.ok();
    let ssl = cluster
        .api
        .post("/v1/query", json!({"sql": "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()", "shard": "a"}));
    assert_eq!(ssl.await.ok()["rows"], json!([[true]]));
    assert_eq!(bank::audit(&cluster).await, ["encrypted"]);
}

async fn no_secret_reaches_a_log_or_a_reply(engines: &[Engine]) {
    let mut cluster = bank::open(engines, "").await;
    let private = format!("INSERT INTO ledger VALUES (0, '{PASSWORD}', NULL)");
    cluster.api.sql(&private, json!([])).await.refused(409, "constraint_violation", PASSWORD);
    let mut seen = cluster.api.get("/admin/shards").await.text + &cluster.cli(&["check"]).1 + &cluster.log();
    cluster.urls.iter_mut().for_each(|url| *url = url.replace(PASSWORD, &format!("{PASSWORD}-wrong")));
    cluster
        .start_with(std::process::Command::new(crate::harness::binary()).args(["serve", "--log-level", "trace"]))
        .await;
    for account in [0, 1] {
        seen += &cluster
            .api
            .transact(&transfer("t", account, 2, 1))
            .await
            .refused(503, "shard_misconfigured", "app")
            .to_string();
    }
    seen.extend([cluster.api.get("/admin/shards").await.text, cluster.cli(&["check"]).1, cluster.log()]);
    assert!(!seen.contains(PASSWORD) && !seen.contains(&cluster.api.token), "{seen}");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn postgres_without_prepared_transactions_is_told_the_line_to_set() {
    let mut cluster = Cluster::prepare(&[Postgres, Sqlite], bank::TABLES).await;
    let server = cluster.server(0);
    server.options = vec!["--max_prepared_transactions=0".into()];
    server.kill();
    server.start().await;
    cluster.start().await;
    cluster.wait_for_log("max_prepared_transactions = 100").await;
    let (succeeded, output) = cluster.cli(&["check"]);
    assert!(!succeeded && output.contains("max_prepared_transactions = 100"), "{output}");

    cluster.api.schema("CREATE TABLE accounts (id BIGINT)").await.ok();
    cluster.api.sql("INSERT INTO accounts VALUES (0), (1)", json!([])).await.refused(
        503,
        "shard_misconfigured",
        "max_prepared_transactions",
    );
    cluster.api.sql("INSERT INTO accounts VALUES (2)", json!([])).await.ok();
    assert_eq!(cluster.on_every_shard("SELECT id FROM accounts").await.concat(), ["2"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn tables_that_cannot_roll_back_or_survive_a_crash_are_not_written() {
    let cluster = Cluster::new(&[Postgres, MariaDb], "", "").await;
    cluster.direct(0, "CREATE UNLOGGED TABLE t (id INT)").await;
    cluster.direct(1, "CREATE TABLE t (id INT) ENGINE = MyISAM").await;
    for (shard, cause) in [("a", "UNLOGGED"), ("b", "MyISAM")] {
        cluster
            .api
            .transact(&json!({"operations": [{"sql": "INSERT INTO t VALUES (1)", "shard": shard}]}))
            .await
            .refused(400, "unsupported", cause);
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn recovery_leaves_the_branches_of_others_alone() {
    let mut cluster = bank::open(&[Postgres, MariaDb], "").await;
    let (prefix, serial) =
        ("sw1:0000000000000000:ca978112ca1bbdca:", "20260101000000-00000000000000000000000000000000");
    let write = "INSERT INTO ledger VALUES (0, 'foreign', 0)";
    cluster.direct(0, &format!("BEGIN; {write}; PREPARE TRANSACTION '{prefix}{serial}'")).await;
    let xid = format!("'{serial}', '{prefix}00'");
    cluster.direct(1, &format!("XA START {xid}; {write}; XA END {xid}; XA PREPARE {xid}")).await;
    cluster.start().await;
    cluster.api.transact(&transfer("ours", 0, 1, 1)).await.ok();
    for server in &cluster.servers {
        assert_eq!(server.prepared().await.len(), 1);
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_function_cannot_write_through_a_query() {
    let cluster = bank::open(&[Postgres, MariaDb], "").await;
    cluster.direct(0, "CREATE FUNCTION wipe() RETURNS int AS 'DELETE FROM accounts RETURNING 1' LANGUAGE sql").await;
    cluster.direct(1, "CREATE FUNCTION wipe() RETURNS int BEGIN DELETE FROM accounts; RETURN 1; END").await;
    for shard in ["a", "b"] {
        cluster.api.post("/v1/query", json!({"sql": "SELECT wipe()", "shard": shard})).await.refused(
            400,
            "read_only",
            "",
        );
    }
    assert_eq!(bank::audit(&cluster).await, [""; 0]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn deferred_checks_take_their_locks_before_the_next_shard_runs() {
    let cluster = bank::open(&[Postgres, Postgres], "tables.cards = { key = 'account', strategy = 'modulo' }").await;
    cluster
        .api
        .schema("CREATE TABLE cards (account BIGINT REFERENCES accounts DEFERRABLE INITIALLY DEFERRED)")
        .await
        .ok();
    let credit = json!({"sql": "UPDATE accounts SET balance = balance WHERE id = 1"});
    let child = json!({"operations": [{"sql": "INSERT INTO cards VALUES (0)"}, credit]});
    let parent = json!({"operations": [{"sql": "SELECT id FROM accounts WHERE id = 0 FOR UPDATE"}, credit]});
    let client = async |request| {
        for _ in 0..30 {
            cluster.api.transact(request).await.ok();
        }
    };
    futures_util::future::join_all([&child, &parent, &child, &parent].map(client)).await;
    assert_eq!(cluster.direct(0, "SELECT count(*) FROM cards").await, ["60"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn each_engines_own_spellings_route() {
    let cluster =
        bank::open(&[Postgres, MariaDb], "tables.parts = { key = 'id', strategy = 'modulo', shards = ['a'] }").await;
    for (sql, params, shard) in [
        ("SELECT id FROM accounts WHERE id = ANY($1) FOR NO KEY UPDATE", json!([[0, 2]]), "a"),
        ("SELECT id FROM public.accounts WHERE id = $1::bigint FOR KEY SHARE", json!([4]), "a"),
        ("SELECT `id` FROM accounts WHERE id = 1 LOCK IN SHARE MODE", json!([]), "b"),
        ("INSERT INTO accounts SET id = 1, balance = 5 ON DUPLICATE KEY UPDATE id = id", json!([]), "b"),
    ] {
        assert_eq!(cluster.api.sql(sql, params).await.ok()["shards"], json!([shard]), "{sql}");
    }
    cluster
        .api
        .schema("CREATE TABLE parts (id INT) PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF parts DEFAULT")
        .await
        .ok();
    cluster.api.sql("INSERT INTO parts VALUES (1)", json!([])).await.ok();
    cluster.api.sql("INSERT INTO part VALUES (1)", json!([])).await.refused(400, "unsupported", "partition");
}
