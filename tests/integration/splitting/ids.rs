//! Generated ids are unique over all shards and nodes.

use super::tenants::{by_tenant, counted};
use crate::harness::rebalancing::{THREE, TWO, hashed};
use crate::harness::twins::Twins;
use crate::harness::{Cluster, Engine, Nodes, on_shards};
use futures_util::future::join_all;
use serde_json::{Value, json};
use std::collections::BTreeSet;

on_shards!([sqlite, postgres, mariadb]:
    each_form_of_insert_gets_the_ids_that_one_database_gives,
    ids_start_above_what_is_stored_and_go_on_after_a_kill_and_a_move,
);
on_shards!([postgres, mariadb]: a_triggers_own_inserts_get_unique_ids, a_generated_key_is_routed);
on_shards!([postgres]: sequences_keep_their_settings, nodes_never_give_out_the_same_id, no_other_way_in_repeats_an_id);
on_shards!([sqlite, mariadb]: a_null_from_a_query_gets_an_id);
on_shards!([mariadb]: a_transaction_that_holds_up_its_own_stripe_passes_when_sent_again);

fn table(engine: Engine) -> String {
    format!("CREATE TABLE t (id {}, tenant int NOT NULL, note varchar(20))", counted(engine))
}

async fn assert_distinct(cluster: &Cluster, table: &str, count: usize) {
    let ids = cluster.everywhere(&format!("SELECT id FROM {table}")).await;
    assert_eq!((ids.len(), BTreeSet::from_iter(&ids).len()), (count, count), "{ids:?}");
}

async fn each_form_of_insert_gets_the_ids_that_one_database_gives(engines: &[Engine]) {
    let (engine, twins) = (engines[0], Twins::new(engines, &by_tenant(""), &table(engines[0])).await);
    let left_out = if engine == Engine::Postgres { "DEFAULT" } else { "NULL" };
    twins
        .assert_same(&[
            "INSERT INTO t (tenant) VALUES (1) RETURNING id",
            "INSERT INTO t (tenant, note) VALUES (2, 'a'), ($1, $2), (0, 'c'), (1 + 3, 'd') RETURNING *",
            &format!("INSERT INTO t VALUES ({left_out}, 5, 'e'), ({left_out}, 6, 'f') RETURNING id"),
            "INSERT INTO t (note, tenant) SELECT note, tenant FROM t WHERE id = 2 RETURNING id",
        ])
        .await;
    let (api, many) = (&twins.sharded.api, Vec::from_iter((0..300).map(|tenant| format!("({tenant})"))).join(", "));
    api.write(&format!("INSERT INTO t (tenant) VALUES {many}")).await;
    api.write("INSERT INTO t (tenant) SELECT tenant + 1 FROM t WHERE id <= 3").await;
    api.post("/v1/tables/t/import", "tenant,note\n1,x\n2,y\n").await.ok();
    api.transact(&json!({"operations": [{"sql": "INSERT INTO t (tenant) VALUES (1)", "shard": "b"}]})).await.ok();
    assert_eq!(api.rows("SELECT max(id) FROM t").await, json!([[314]]));
    // A value that a client gives is passed over, also before its transaction has committed.
    let both = ["INSERT INTO t (id, tenant) VALUES (315, 0)", "INSERT INTO t (tenant) VALUES (1) RETURNING id"];
    let reply = api.transact(&json!({"operations": both.map(|sql| json!({"sql": sql}))})).await.ok();
    assert_eq!(reply["results"][1]["rows"], json!([[316]]));
    // A row that has just been numbered meets no other, so an upsert need not look for one.
    let upsert = match engine {
        Engine::Postgres | Engine::Sqlite => "INSERT INTO t (tenant) VALUES (2) ON CONFLICT DO NOTHING",
        _ => "INSERT INTO t SET tenant = 2 ON DUPLICATE KEY UPDATE note = 'x'",
    };
    api.write(upsert).await;
    assert_distinct(&twins.sharded, "t", 317).await;
    api.assert_placed("t").await;
    api.schema(&format!("DROP TABLE t; {}", table(engine))).await.ok();
    assert_eq!(api.write("INSERT INTO t (tenant) VALUES (2) RETURNING id").await, json!([[1]]));
}

async fn ids_start_above_what_is_stored_and_go_on_after_a_kill_and_a_move(engines: &[Engine]) {
    let mut cluster = Cluster::new(engines, &hashed(&["t.tenant"], TWO), "").await;
    cluster.api.apply(&table(engines[0])).await;
    // An earlier release has let each shard count from 1.
    for (tenant, id) in (0..12).zip([7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 500]) {
        let shard = cluster.api.post("/admin/route", json!({"table": "t", "key": tenant})).await.ok()["shard"] == "b";
        let _ = crate::harness::database::direct(
            &cluster.direct_urls[usize::from(shard)],
            &format!("INSERT INTO t VALUES ({id}, {tenant}, '')"),
        )
        .await;
    }
    assert!(cluster.run(&["table", "check", "t"]).contains("duplicates of the unique (id): (7) on `a` and `b`"));
    cluster.change_to(&hashed(&["t.tenant"], "'a'")).await;
    assert!(cluster.api.survey("t").await.0.contains("(7) on `a` and `b`. They would meet on one shard"));
    cluster.direct(1, "DELETE FROM t WHERE id = 7").await;
    let insert = async |cluster: &Cluster| {
        let rows = Vec::from_iter((0..12).map(|tenant| format!("({tenant})"))).join(", ");
        cluster.api.write(&format!("INSERT INTO t (tenant) VALUES {rows} RETURNING id")).await[0][0].as_i64().unwrap()
    };
    assert_eq!(insert(&cluster).await, 501);
    // Even ids that no row has any more are not given out again.
    cluster.api.write("DELETE FROM t WHERE id > 500").await;
    cluster.kill();
    cluster.config = hashed(&["t.tenant"], THREE);
    cluster.start().await;
    assert!(insert(&cluster).await > 512);
    cluster.run(&["schema", "copy", "--from", "a", "--to", "c"]);
    cluster.api.finish_rebalance("t").await;
    let spread = insert(&cluster).await;
    // On one shard again, the table's own counter goes on after all that has been given out.
    cluster.change_to(&hashed(&["t.tenant"], "'c'")).await;
    cluster.api.finish_rebalance("t").await;
    assert!(insert(&cluster).await >= spread + 12);
    assert_distinct(&cluster, "t", 38).await;
}

async fn a_triggers_own_inserts_get_unique_ids(engines: &[Engine]) {
    let insert = "INSERT INTO log (tenant) VALUES (NEW.tenant)";
    let trigger = match engines[0] {
        Engine::Postgres => format!(
            "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {insert}; RETURN NULL; END $$;
             CREATE TRIGGER g AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()"
        ),
        _ => format!("CREATE TRIGGER g AFTER INSERT ON t FOR EACH ROW {insert}"),
    };
    let schema =
        format!("{}; CREATE TABLE log (id {}, tenant int NOT NULL); {trigger}", table(engines[0]), counted(engines[0]));
    let cluster =
        Cluster::new(engines, &(by_tenant("") + &by_tenant("").replace("tables.t ", "tables.log ")), &schema).await;
    let round = async || {
        cluster.api.write("INSERT INTO log (tenant) VALUES (0), (1), (2)").await;
        cluster.api.write("INSERT INTO t (tenant) VALUES (0), (1), (2), (3), (4), (5)").await;
        cluster.api.post("/v1/tables/t/import", "tenant\n0\n1\n2\n").await.ok();
    };
    round().await;
    let imported = String::from_iter((100..140).map(|id| format!("{id},0\n")));
    cluster.api.post("/v1/tables/log/import", format!("id,tenant\n{imported}")).await.ok();
    for _ in 0..12 {
        round().await;
    }
    assert_distinct(&cluster, "log", 40 + 13 * 12).await;
    let (is_sound, report) = cluster.cli(&["check"]);
    assert!(is_sound && !report.contains("warning"), "{report}");
}

async fn a_generated_key_is_routed(engines: &[Engine]) {
    let (uuid, nothing) = if engines[0] == Engine::Postgres {
        ("gen_random_uuid()", "DEFAULT VALUES")
    } else {
        ("uuid()", "() VALUES ()")
    };
    let schema = format!(
        "CREATE TABLE n (id {}, x int); CREATE TABLE u (id uuid PRIMARY KEY DEFAULT {uuid}, x int);
         CREATE TABLE d (id varchar(32) PRIMARY KEY DEFAULT (md5(concat({uuid}))), x int)",
        counted(engines[0])
    );
    let cluster = Cluster::new(engines, &hashed(&["n.id", "u.id", "d.id"], THREE), &schema).await;
    for table in ["n", "u", "d"] {
        let id = cluster.api.write(&format!("INSERT INTO {table} {nothing} RETURNING id")).await[0][0].take();
        let found = cluster.api.sql(&format!("SELECT 1 FROM {table} WHERE id = $1"), json!([id])).await.ok();
        assert_eq!(found["results"][0]["rows"], json!([[1]]));
        let rows = Vec::from_iter((0..30).map(|x| format!("(DEFAULT, {x})"))).join(", ");
        let returned = cluster.api.write(&format!("INSERT INTO {table} VALUES {rows} RETURNING x")).await;
        assert_eq!(returned, Value::from_iter((0..30).map(|x| json!([x]))));
        cluster.api.write(&format!("INSERT INTO {table} (x) SELECT x FROM {table}")).await;
        cluster.api.post(&format!("/v1/tables/{table}/import"), "x\n1\n2\n").await.ok();
        assert_distinct(&cluster, table, 64).await;
        assert!(!cluster.counts(table).await.contains(&0));
        cluster.api.assert_placed(table).await;
    }
}

async fn sequences_keep_their_settings(engines: &[Engine]) {
    let schema = "CREATE SEQUENCE shared START 1000 INCREMENT 10; CREATE SEQUENCE down INCREMENT -1;
        CREATE TABLE t (id bigint DEFAULT nextval('shared'), tenant int, low int DEFAULT nextval('down'),
            small smallint GENERATED ALWAYS AS IDENTITY (START 32760));
        CREATE SEQUENCE \"Labels\"; CREATE TABLE u (id text DEFAULT 'L' || nextval('\"Labels\"'), tenant int, n bigint)";
    let twins = Twins::new(engines, &(by_tenant("") + &by_tenant("").replace("tables.t ", "tables.u ")), schema).await;
    twins
        .assert_same(&[
            "INSERT INTO t (tenant) VALUES (0), (1), (2) RETURNING *",
            "INSERT INTO t (tenant, small) OVERRIDING USER VALUE VALUES (1, 5) RETURNING *",
            "INSERT INTO t (tenant, small) OVERRIDING SYSTEM VALUE VALUES (2, 5) RETURNING *",
            "WITH new AS (INSERT INTO t (tenant) VALUES (4), (5) RETURNING *) SELECT * FROM new",
        ])
        .await;
    let api = &twins.sharded.api;
    for rows in ["VALUES (1, 5)", "SELECT tenant, 5 FROM t"] {
        let refused = api.sql(&format!("INSERT INTO t (tenant, small) {rows}"), json!([])).await;
        assert_eq!(refused.body["error"]["sqlstate"], "428C9", "{}", refused.text);
    }
    api.write("INSERT INTO t (tenant) VALUES (0), (1)").await;
    let refused = api.sql("INSERT INTO t (tenant) VALUES (2)", json!([])).await;
    assert_eq!(refused.body["error"]["sqlstate"], "2200H", "{}", refused.text);
    for _ in 0..5 {
        api.write(
            "INSERT INTO u (tenant, n) VALUES (0, nextval('shared')), (1, nextval('shared')), (2, nextval('shared'))",
        )
        .await;
        api.write("INSERT INTO u (tenant, n) SELECT 0, nextval('shared')").await;
    }
    assert_distinct(&twins.sharded, "u", 20).await;
    assert_distinct(&twins.sharded, "(SELECT id FROM t UNION ALL SELECT n FROM u) AS drawn", 29).await;
}

async fn nodes_never_give_out_the_same_id(engines: &[Engine]) {
    let mut nodes = Nodes::around(Cluster::prepare(engines, &by_tenant("")).await, 2).await;
    nodes.start().await;
    nodes[0].api.schema(&table(engines[0])).await.ok();
    let apis = nodes.apis();
    let client = async |client: usize| {
        for tenant in 0..25 {
            apis[client % 2].write(&format!("INSERT INTO t (tenant) VALUES ({tenant}), ({client})")).await;
        }
    };
    join_all((0..6).map(client)).await;
    assert_distinct(&nodes[0], "t", 300).await;
}

#[tokio::test]
async fn check_warns_of_a_trigger_whose_ids_can_repeat() {
    let schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, tenant INT)";
    let cluster = Cluster::new(&[Engine::Sqlite; 2], &by_tenant(""), schema).await;
    assert!(!cluster.run(&["check"]).contains("the same id"));
    cluster
        .api
        .apply("CREATE TRIGGER again AFTER DELETE ON t BEGIN INSERT INTO t (tenant) VALUES (OLD.tenant); END")
        .await;
    assert!(cluster.run(&["check"]).contains("the same id for the rows of the trigger `again`"));
}

async fn a_null_from_a_query_gets_an_id(engines: &[Engine]) {
    let cluster = Cluster::new(engines, &by_tenant(""), &table(engines[0])).await;
    cluster.api.write("INSERT INTO t (tenant) VALUES (0), (1), (2)").await;
    cluster.api.write("INSERT INTO t (id, tenant) SELECT nullif(id, id), tenant FROM t").await;
    assert_distinct(&cluster, "t", 6).await;
}

async fn no_other_way_in_repeats_an_id(engines: &[Engine]) {
    let config = by_tenant("") + &by_tenant("").replace("tables.t ", "tables.v ") + &hashed(&["whole.id"], "'a'");
    let schema = "CREATE SEQUENCE round MAXVALUE 2 CYCLE; CREATE TABLE whole (id serial PRIMARY KEY);
        CREATE TABLE t (id int GENERATED BY DEFAULT AS IDENTITY, tenant int, turn int DEFAULT nextval('round'));
        CREATE VIEW v AS SELECT id, tenant FROM t";
    let cluster = Cluster::new(engines, &config, schema).await;
    let api = &cluster.api;
    for round in 0..4 {
        api.post("/admin/schema", json!({"sql": "TRUNCATE t RESTART IDENTITY", "name": format!("{round}.sql")}))
            .await
            .ok();
        for table in ["t", "v"] {
            api.write(&format!("INSERT INTO {table} (tenant) VALUES (0), (1), (2)")).await;
        }
        assert_distinct(&cluster, "t", 6).await;
        assert_eq!(api.rows("SELECT max(id) < 40 FROM t").await, json!([[true]]));
    }
    api.schema("ALTER TABLE t ADD more serial").await.refused(400, "unsupported", "from 1");
    let ignored = "INSERT INTO t (id, tenant) OVERRIDING USER VALUE SELECT 1, tenant FROM t";
    api.sql(ignored, json!([])).await.refused(400, "unsupported", "leave the column out");
    for id in ["DEFAULT", "DEFAULT"] {
        api.write(&format!("INSERT INTO whole VALUES ({id})")).await;
        let drawn = api.sql("SELECT nextval('whole_id_seq')", json!([])).await.ok()["results"][0]["rows"][0][0].take();
        api.write(&format!("INSERT INTO whole VALUES ({drawn})")).await;
    }
}

async fn a_transaction_that_holds_up_its_own_stripe_passes_when_sent_again(engines: &[Engine]) {
    let config = by_tenant("") + &by_tenant("").replace("tables.t ", "tables.u ");
    let trigger = "CREATE TRIGGER noted AFTER INSERT ON u FOR EACH ROW INSERT INTO t (tenant) VALUES (NEW.tenant)";
    let cluster =
        Cluster::new(engines, &config, &format!("{}; CREATE TABLE u (tenant int); {trigger}", table(engines[0]))).await;
    for status in [409, 200] {
        let open = cluster.api.begin(json!({"timeout_ms": 60_000})).await;
        let execute = async |sql: &str| open.call("execute", json!({"operations": [{"sql": sql}]})).await;
        execute("INSERT INTO t (tenant) VALUES (2)").await.ok();
        assert_eq!(execute("INSERT INTO u VALUES (2)").await.status, status);
        open.end("commit").await;
    }
    assert_distinct(&cluster, "t", 2).await;
}
