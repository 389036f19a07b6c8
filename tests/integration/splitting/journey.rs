//! One database becomes three shards while it serves, and ends with the rows of a copy that was never split.

use super::tenants::schema;
use crate::harness::database::direct;
use crate::harness::{Api, Cluster, Engine, PASSWORD, eventually, on_shards};
use serde_json::{Value, json};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

on_shards!([postgres, mariadb]: a_database_is_split_under_inserts_and_a_kill);

const TENANTS: usize = 30;

fn first_rows() -> String {
    let rows = |row: &dyn Fn(usize) -> String| Vec::from_iter((1..=TENANTS).map(row)).join(", ");
    format!(
        "INSERT INTO countries VALUES ('de', 'Germany'); INSERT INTO settings (name) VALUES ('x');
         INSERT INTO tenants (slug, country) VALUES {}; INSERT INTO users (tenant_id, email) VALUES {};
         INSERT INTO notes (tenant_id, user_id, body) VALUES {}; INSERT INTO visits VALUES {};
         INSERT INTO notes (tenant_id, parent_id, body) SELECT tenant_id, id, 'reply' FROM notes; UPDATE tenants SET owner_id = id",
        rows(&|n| format!("('t{n}', 'de')")),
        rows(&|n| format!("({n}, 'owner{n}@x')")),
        rows(&|n| format!("({n}, {n}, 'first')")),
        rows(&|n| format!("({n}, '2026-03-01')")),
    )
}

/// Sends a request again with its key for as long as no server answers. Any refusal fails the test.
async fn write(api: &Api, key: &str, sql: &str) -> Value {
    let (body, mut reply) = (json!({"operations": [{"sql": sql}]}), None);
    eventually("the server answers", async || {
        reply = api.try_transact(&body, Some(key)).await;
        reply.is_some()
    })
    .await;
    reply.unwrap().ok()["results"][0]["rows"][0][0].take()
}

async fn a_database_is_split_under_inserts_and_a_kill(engines: &[Engine]) {
    let mut cluster = Cluster::prepare(&[engines[0]; 4], "").await;
    for database in [0, 3] {
        cluster.direct(database, schema(engines[0])).await;
        cluster.direct(database, &first_rows()).await;
    }
    let (untouched, _, _) = (cluster.direct_urls.pop().unwrap(), cluster.urls.pop(), cluster.engines.pop());

    let proposed = cluster.run(&["propose", &cluster.urls[0], "--table", "tenants"]);
    assert_eq!(proposed, cluster.run(&["propose", &cluster.urls[0], "--column", "tenant_id"]));
    for line in [
        "[tables.countries]\nreplicated = true",
        "unique = [\"email\"]",
        "`settings` has no `tenant_id`",
        "(user_id) to `users` lacks `tenant_id`",
    ] {
        assert!(proposed.contains(line) && !proposed.contains(PASSWORD), "no {line} in {proposed}");
    }
    let listen = format!("server.listen = '127.0.0.1:{}'\n", crate::harness::database::free_port());
    let proposed = listen + &proposed.replace("${DATABASE_PASSWORD}", PASSWORD);
    cluster.whole_config = Some(proposed.clone());
    cluster.start().await;

    let (api, is_over, rounds) = (cluster.api.clone(), AtomicBool::new(false), AtomicUsize::new(0));
    let overriding = if engines[0] == Engine::Postgres { "OVERRIDING SYSTEM VALUE" } else { "" };
    let load = async {
        while !is_over.load(SeqCst) {
            let round = rounds.fetch_add(1, SeqCst);
            let (mut tenant, mut same) = (json!(1 + round % TENANTS), String::new());
            if round % 5 == 0 {
                tenant = write(
                    &api,
                    &format!("t{round}"),
                    &format!("INSERT INTO tenants (slug, country) VALUES ('new{round}', 'de') RETURNING id"),
                )
                .await;
                same = format!("INSERT INTO tenants (id, slug, country) VALUES ({tenant}, 'new{round}', 'de');");
            }
            let user = write(
                &api,
                &format!("u{round}"),
                &format!("INSERT INTO users (tenant_id, email) VALUES ({tenant}, '{round}@x') RETURNING id"),
            )
            .await;
            let note = format!(
                "INSERT INTO notes (tenant_id, user_id, body) VALUES ({tenant}, {user}, '{round}') RETURNING id"
            );
            let note = write(&api, &format!("n{round}"), &note).await;
            same += &format!(
                "INSERT INTO users (id, tenant_id, email) {overriding} VALUES ({user}, {tenant}, '{round}@x');
                 INSERT INTO notes (id, tenant_id, user_id, body) VALUES ({note}, {tenant}, {user}, '{round}')"
            );
            direct(&untouched, &same).await.unwrap();
        }
    };
    let some_rounds = async || {
        let before = rounds.load(SeqCst);
        eventually("the load has gone on", async || rounds.load(SeqCst) > before + 5).await;
    };
    let split = async {
        some_rounds().await;
        let more = String::from_iter(
            [1, 2].map(|at| format!("[[shards]]\nid = '{}'\nurl = '{}'\n", Cluster::id(at), cluster.urls[at])),
        );
        cluster.whole_config = Some(proposed.replace("[\"main\"]", "['main', 'b', 'c']") + &more);
        cluster.kill();
        cluster.start().await;
        for to in ["b", "c"] {
            cluster.api.post("/admin/schema/copy", json!({"from": "main", "to": to})).await.ok();
        }
        cluster.api.rebalance("tenants", json!({"rows_per_second": 60})).await.ok();
        cluster.api.rebalance_once("tenants", "has moved rows", |view| view["rows_moved"].as_u64() > Some(30)).await;
        some_rounds().await;
        cluster.kill();
        cluster.start().await;
        cluster.api.finish_rebalance("tenants").await;
        let shard = cluster.api.post("/admin/route", json!({"table": "tenants", "key": 7})).await.ok()["shard"].take();
        cluster
            .api
            .post("/admin/tables/tenants/move", json!({"key": 7, "to": if shard == "c" { "b" } else { "c" }}))
            .await
            .ok();
        assert!(cluster.api.rebalanced("tenants").await["rows_moved"].as_u64() >= Some(7));
        some_rounds().await;
        is_over.store(true, SeqCst);
    };
    tokio::join!(load, split);

    assert!(!cluster.counts("tenants").await.contains(&0));
    // The ids that a trigger draws are unique, and not those of the copy.
    for rows in [
        "* FROM tenants",
        "* FROM users",
        "* FROM notes",
        "* FROM visits",
        "* FROM signed",
        "tenant_id, what FROM audit",
    ] {
        let select = format!("SELECT {rows}");
        let mut expected = Vec::from_iter(direct(&untouched, &select).await.unwrap().iter().map(|row| row.join(" ")));
        expected.sort();
        assert_eq!(cluster.everywhere(&select).await, expected, "{select}");
    }
    assert_eq!(cluster.api.rows("SELECT count(*) - count(DISTINCT id) FROM audit").await, json!([[0]]));
    assert_eq!(cluster.everywhere("SELECT * FROM countries").await, ["de Germany"; 3]);
    cluster.api.assert_placed("notes").await;
    cluster.run(&["check"]);
}
