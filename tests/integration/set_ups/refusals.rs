//! Set-ups that cannot be safe are refused, by `check` and while serving.

use crate::harness::Engine::{MariaDb, Postgres};
use crate::harness::bank::{self, transfer};
use crate::harness::database::{free_port, is_oracles};
use crate::harness::{Cluster, Nodes, PASSWORD, Pooler, Server};
use serde_json::json;

async fn assert_shard_is_refused(cluster: &mut Cluster, cause: &str) {
    cluster.run_failing(&["check"], cause);
    cluster.start().await;
    assert!(cluster.api.problem("shard_down").await["summary"].as_str().unwrap().contains(cause));
    cluster.api.query("SELECT 1").await.refused(503, "shard_misconfigured", cause);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_transaction_pooler_is_refused_and_a_session_pooler_is_served() {
    let mut cluster = bank::open(&[Postgres; 2], "").await;
    for mode in ["transaction", "transaction\nserver_round_robin = 1", "transaction\nserver_reset_query_always = 1"] {
        let pooler = Pooler::before(cluster.server(0), mode).await;
        cluster.urls[0] = pooler.url("a");
        assert_shard_is_refused(&mut cluster, "PgBouncer in transaction mode").await;
        for _ in 0..5 {
            cluster.api.transact(&transfer("refused", 0, 1, 1)).await.refused(503, "shard_misconfigured", "PgBouncer");
        }
    }
    let pooler = Pooler::before(cluster.server(0), "session").await;
    cluster.urls[0] = pooler.url("a");
    cluster.run(&["check"]);
    cluster.start().await;
    cluster.api.transact(&transfer("t", 0, 1, 1)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["t"]);
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_log_behind_a_transaction_pooler_is_refused() {
    let mut first = Cluster::prepare(&[Postgres], "").await;
    let pooler = Pooler::before(first.server(0), "transaction").await;
    let node = Nodes::on_log(first, 1, &pooler.url("postgres")).await.remove(0);
    for command in ["check", "serve"] {
        node.run_failing(&[command], "PgBouncer in transaction mode");
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn galera_is_refused() {
    assert!(!is_oracles(MariaDb), "this test needs MariaDB's Galera");
    let address = format!("127.0.0.1:{}", free_port());
    let options = format!(
        "--wsrep-on --wsrep-provider=/usr/lib/galera/libgalera_smm.so --wsrep-cluster-address=gcomm:// --binlog-format=ROW \
         --wsrep-node-address={address} --wsrep-provider-options=gmcast.listen_addr=tcp://{address};gcache.size=4M"
    );
    let (server, mut cluster) = (Server::with_options(MariaDb, &options).await, Cluster::prepare(&[], "").await);
    server.run("CREATE DATABASE a").await;
    cluster.urls = vec![server.url("a")];
    assert_shard_is_refused(&mut cluster, "Galera").await;
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_role_whose_triggers_and_foreign_keys_are_off_is_refused() {
    let mut cluster = Cluster::prepare(&[Postgres], "").await;
    cluster.direct(0, "ALTER DATABASE a SET session_replication_role = replica").await;
    assert_shard_is_refused(&mut cluster, "session_replication_role").await;
}

/// Each case is a table or view, and a piece of the reason. Writes to `fine` and `harmless` must work.
async fn assert_writes_are_refused(cluster: &Cluster, cases: &[(&str, &str)]) {
    let checked = cluster.run_failing(&["check"], "PROBLEM");
    for (table, cause) in cases {
        assert!(checked.contains(&format!("`{table}` {cause}")), "{table}: {checked}");
        cluster.api.sql(&format!("INSERT INTO {table} VALUES (1)"), json!([])).await.refused(400, "unsupported", cause);
        assert_eq!(cluster.api.rows(&format!("SELECT count(*) FROM {table}")).await, json!([[0]]));
    }
    assert!(!checked.contains("`fine`") && !checked.contains("`harmless`"), "{checked}");
    for write in ["INSERT INTO fine VALUES (1)", "DELETE FROM harmless", "DELETE FROM noted"] {
        cluster.api.sql(write, json!([])).await.ok();
    }
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_write_that_would_reach_a_table_without_transactions_is_refused() {
    let mut cluster = Cluster::new(&[MariaDb], "", "").await;
    let engine = if is_oracles(MariaDb) { "MyISAM" } else { "Aria" };
    let schema = format!(
        "CREATE TABLE old (id INT) ENGINE = {engine}; CREATE VIEW shown AS SELECT id FROM old; \
         CREATE VIEW outer_view AS SELECT id FROM shown; CREATE TABLE noted (id INT); CREATE TABLE fine (id INT); \
         CREATE PROCEDURE note(n INT) INSERT IGNORE `old` VALUES (n); \
         CREATE FUNCTION counted(n INT) RETURNS INT MODIFIES SQL DATA BEGIN CALL note(n); RETURN n; END; \
         CREATE TABLE plain (old INT); CREATE VIEW harmless AS SELECT old FROM plain WHERE 1 NOT IN (SELECT id FROM old); \
         CREATE TRIGGER noting AFTER INSERT ON noted FOR EACH ROW CALL note(new.id); \
         CREATE TRIGGER reading BEFORE INSERT ON fine FOR EACH ROW SET new.id = (SELECT count(*) FROM old)"
    );
    cluster.direct(0, &schema).await;
    let cases =
        [("shown", "is a view of `old`"), ("outer_view", "is a view of `old`"), ("noted", "has the trigger `noting`")];
    assert_writes_are_refused(&cluster, &cases).await;
    for call in ["SELECT counted(1)", "UPDATE plain SET old = counted(1)"] {
        cluster.api.sql(call, json!([])).await.refused(400, "unsupported", "`counted` writes to `old`");
    }
    let user = "CREATE USER plain@'127.0.0.1' IDENTIFIED BY 'pw'; \
        GRANT SELECT, INSERT, UPDATE, DELETE, CREATE, TRIGGER, SHOW VIEW ON a.* TO plain@'127.0.0.1'";
    cluster.direct(0, user).await;
    cluster.urls[0] = cluster.urls[0].replace(&format!("app:{PASSWORD}"), "plain:pw");
    cluster.run_failing(&["check"], "`noted` leads to code that Shardwright's user may not read");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_write_that_would_reach_an_unlogged_table_is_refused() {
    let cluster = Cluster::new(&[Postgres], "", "").await;
    let schema = "CREATE TABLE whole (id int) PARTITION BY LIST (id); CREATE TABLE middle PARTITION OF whole DEFAULT PARTITION BY LIST (id); \
        CREATE UNLOGGED TABLE leaf PARTITION OF middle DEFAULT; CREATE VIEW shown AS TABLE whole; \
        CREATE TABLE ruled (id int); CREATE RULE copying AS ON INSERT TO ruled DO ALSO INSERT INTO leaf VALUES (new.id); \
        CREATE TABLE noted (id int); CREATE TABLE fine (id int); \
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO public.leaf VALUES (1); RETURN new; END'; \
        CREATE TRIGGER noting AFTER INSERT ON noted FOR EACH ROW EXECUTE FUNCTION note(); \
        CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM FROM leaf; RETURN new; END'; \
        CREATE TRIGGER looking AFTER INSERT ON fine FOR EACH ROW EXECUTE FUNCTION look(); \
        CREATE VIEW harmless AS SELECT id FROM fine WHERE id NOT IN (SELECT id FROM leaf); \
        CREATE FUNCTION atomic() RETURNS void BEGIN ATOMIC DELETE FROM leaf; END; \
        CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent ON DELETE CASCADE); \
        CREATE TRIGGER noting AFTER DELETE ON child FOR EACH ROW EXECUTE FUNCTION note()";
    cluster.direct(0, schema).await;
    let cases = [
        ("whole", "keeps rows in `leaf`, an UNLOGGED table"),
        ("shown", "is a view of `leaf`"),
        ("ruled", "has the rule `copying`"),
        ("noted", "has the trigger `noting`"),
    ];
    assert_writes_are_refused(&cluster, &cases).await;
    cluster.api.sql("SELECT atomic()", json!([])).await.refused(400, "unsupported", "`atomic` writes to `leaf`");
    cluster.api.sql("DELETE FROM parent", json!([])).await.refused(400, "unsupported", "cascades to `child`");
}

#[tokio::test]
#[ignore = "needs database servers: use tests/run"]
async fn a_trigger_that_notifies_is_named() {
    let cluster = bank::open(&[Postgres; 2], "").await;
    let trigger = "CREATE FUNCTION ring() RETURNS void LANGUAGE sql AS $$ SELECT pg_notify('c', '') $$; \
        CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM ring(); RETURN new; END'; \
        CREATE TRIGGER telling AFTER INSERT ON ledger FOR EACH ROW EXECUTE FUNCTION tell()";
    cluster.direct(0, trigger).await;
    cluster.run_failing(&["check"], "`ledger` has the trigger `telling`, which calls `pg_notify`");
    let refused = cluster.api.transact(&transfer("across", 0, 1, 1)).await.refused(400, "unsupported", "pg_notify");
    assert_eq!(refused["state"], "rolled_back");
    cluster.api.transact(&transfer("local", 0, 2, 1)).await.ok();
    assert_eq!(bank::audit(&cluster).await, ["local"]);
}
