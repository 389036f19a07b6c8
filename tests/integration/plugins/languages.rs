//! Each template and example is built and tested as its README says, and then routes real rows.

use crate::harness::guests::{WITH_WASM_COMPILER, shell};
use crate::harness::{Cluster, Engine};
use serde_json::{Value, json};
use std::fs;
use std::path::Path;

const ENGINES: [Engine; 5] = [Engine::Postgres, Engine::MariaDb, Engine::Sqlite, Engine::Sqlite, Engine::Sqlite];

fn code_block(project: &Path, language: &str) -> String {
    let readme = fs::read_to_string(project.join("README.md")).unwrap();
    readme.split_once(&format!("```{language}\n")).unwrap().1.split("```").next().unwrap().into()
}

/// `tests/run` has already installed the tools.
fn follow_readme(project: &Path) -> Vec<u8> {
    let script = code_block(project, "sh");
    let installs = |line: &&str| ["install", "venv", "rustup"].iter().any(|word| line.contains(word));
    let commands: Vec<_> =
        script.lines().filter(|line| !installs(line)).map(|line| line.replace(" && ", "\n")).collect();
    let output = shell(project, &format!("{WITH_WASM_COMPILER}\n{}", commands.join("\n")));
    assert!(
        output.contains("ok       determinism") || output.contains(": operation, ") || output.contains(": handler, "),
        "{output}"
    );
    fs::read(project.join(project.file_name().unwrap()).with_extension("wasm")).unwrap()
}

async fn reached(cluster: &Cluster, sql: &str) -> (String, usize) {
    let reply = cluster.api.sql(sql, json!([])).await.ok();
    let shards = reply["shards"].as_array().unwrap().iter().flat_map(Value::as_str).collect();
    (shards, reply["results"][0]["rows"].as_array().unwrap().len())
}

async fn strategy_template(language: &str) {
    let folder = tempfile::tempdir().unwrap();
    shell(folder.path(), &format!("shardwright plugin new blocks --lang {language} --kind strategy"));
    let project = folder.path().join("blocks");
    let component = follow_readme(&project);

    let config = format!("tables.users = {{ key = 'name', strategy = 'blocks' }}\n{}", code_block(&project, "toml"));
    let schema = "CREATE TABLE orders (id BIGINT PRIMARY KEY); CREATE TABLE users (name VARCHAR(20))";
    let mut cluster = Cluster::new(&ENGINES[..3], &config, schema).await;
    // This server must compile the plugin itself, to show below that it keeps the code.
    cluster.api.shares_code_in = None;
    cluster.api.put_plugin("blocks", component).await.ok();
    cluster.api.sql("INSERT INTO orders VALUES (7), (999), (1000), (2500), (3000), (-1)", json!([])).await.ok();
    cluster.api.sql("INSERT INTO users VALUES ('Ada'), ('foobar'), ('Zoë')", json!([])).await.ok();
    cluster.start().await;
    assert!(!cluster.log().contains("compiling"));
    let orders = cluster.on_every_shard("SELECT id FROM orders ORDER BY id").await;
    assert_eq!(orders, [vec!["7", "999", "3000"], vec!["1000"], vec!["-1", "2500"]]);
    assert_eq!(
        cluster.on_every_shard("SELECT name FROM users ORDER BY name").await,
        [vec!["Zoë"], vec!["foobar"], vec!["Ada"]]
    );
    assert_eq!(reached(&cluster, "SELECT * FROM orders WHERE id BETWEEN -5 AND 10").await, ("ac".into(), 2));
    assert_eq!(reached(&cluster, "SELECT * FROM orders WHERE id = 1000").await, ("b".into(), 1));
}

async fn operation_template(language: &str) {
    let folder = tempfile::tempdir().unwrap();
    shell(folder.path(), &format!("shardwright plugin new reserve-stock --lang {language} --kind operation"));
    let project = folder.path().join("reserve-stock");
    let cluster = Cluster::new(&ENGINES[..3], &code_block(&project, "toml"), &code_block(&project, "sql")).await;
    cluster.api.put_plugin("reserve-stock", follow_readme(&project)).await.ok();
    cluster.api.sql("INSERT INTO stock VALUES ('apple', 5)", json!([])).await.ok();
    let saga: Value = serde_json::from_str(&code_block(&project, "json")).unwrap();
    cluster.api.post("/v1/sagas", &saga).await.ok();
    let twice = cluster.api.saga(json!([saga["steps"][0], saga["steps"][0]])).await;
    assert_eq!(twice.refused(409, "unexpected_row_count", "")["state"], "compensated");
    assert_eq!(cluster.on_every_shard("SELECT quantity FROM stock").await.concat(), ["3"]);
}

async fn handler_template(language: &str) {
    let folder = tempfile::tempdir().unwrap();
    shell(folder.path(), &format!("shardwright plugin new restock --lang {language} --kind handler"));
    let project = folder.path().join("restock");
    let cluster = Cluster::new(&ENGINES[..3], &code_block(&project, "toml"), &code_block(&project, "sql")).await;
    cluster.api.put_plugin("restock", follow_readme(&project)).await.ok();
    cluster.api.sql("INSERT INTO stock VALUES ('apple', 5)", json!([])).await.ok();
    let id = cluster.api.post("/v1/transactions", code_block(&project, "json")).await.ok()["id"].take();
    cluster.api.publish("goods.received", Value::Null, json!(["pear", 1])).await;
    cluster.api.drain("restock").await;
    assert_eq!(cluster.on_every_shard("SELECT quantity FROM stock").await.concat(), ["7"]);
    let raised = cluster.api.chain(&id).await["events"][1]["event"].take();
    assert_eq!(
        json!([raised["type"], raised["subject"], raised["data"]]),
        json!(["stock.raised", "apple", ["apple", 2]])
    );
    assert_eq!(cluster.api.dead_letters("restock").await[0]["error"]["code"], "unexpected_row_count");
}

macro_rules! in_each_language {
    ($($module:ident: $language:literal),+) => {$(
        mod $module {
            #[tokio::test]
            #[ignore = "needs toolchains and database servers: use tests/run"]
            async fn the_strategy_template_routes_rows() {
                super::strategy_template($language).await
            }

            #[tokio::test]
            #[ignore = "needs toolchains and database servers: use tests/run"]
            async fn the_operation_template_reserves_and_releases_stock() {
                super::operation_template($language).await
            }

            #[tokio::test]
            #[ignore = "needs toolchains and database servers: use tests/run"]
            async fn the_handler_template_raises_stock_and_says_so() {
                super::handler_template($language).await
            }
        }
    )+};
}
in_each_language!(rust: "rust", python: "python", js: "js", c: "c");

#[test]
#[ignore = "needs toolchains: use tests/run"]
fn the_order_example_runs_with_one_command() {
    let script = format!("{WITH_WASM_COMPILER}\nenv \"${{settings[@]}}\" examples/orders/run");
    let output = shell(Path::new(env!("CARGO_MANIFEST_DIR")), &script);
    assert!(output.contains("completed") && output.contains("compensated"), "{output}");
    shell(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/orders"),
        "python3 -B -m unittest test_payments
        (cd charge && python3 -B -m unittest)\n(cd confirm && node --test)",
    );
}

#[test]
#[ignore = "needs toolchains: use tests/run"]
fn the_choreography_example_runs_with_one_command() {
    let output = shell(Path::new(env!("CARGO_MANIFEST_DIR")), "examples/choreography/run");
    assert!(output.contains("      stock.released "), "{output}");
}

#[test]
#[ignore = "needs toolchains: use tests/run"]
fn the_read_model_example_runs_with_one_command() {
    let output = shell(Path::new(env!("CARGO_MANIFEST_DIR")), "examples/read-model/run");
    assert!(output.contains("catalog") && !output.contains("WRONG"), "{output}");
}

#[test]
#[ignore = "needs database servers: use tests/run"]
fn the_cluster_example_runs_with_one_command() {
    let output = shell(Path::new(env!("CARGO_MANIFEST_DIR")), "examples/cluster/run");
    assert!(output.contains("The cluster kept every account and the total."), "{output}");
}

/// `renames` turns the README's shard ids into the cluster's.
async fn example(name: &str, shards: usize, renames: &[(&str, &str)], rows: &str) -> Cluster {
    let folder = tempfile::tempdir().unwrap();
    shell(folder.path(), &format!("cp -RL '{}/examples/strategies/{name}' .", env!("CARGO_MANIFEST_DIR")));
    let project = folder.path().join(name);
    let config = renames.iter().fold(code_block(&project, "toml"), |config, (from, to)| config.replace(from, to));
    let mut cluster = Cluster::prepare(&ENGINES[..shards], &config).await;
    fs::write(cluster.path(&format!("plugins/{name}.wasm")), follow_readme(&project)).unwrap();
    cluster.start().await;
    cluster.api.schema(&code_block(&project, "sql")).await.ok();
    cluster.api.sql(rows, json!([])).await.ok();
    cluster
}

#[tokio::test]
#[ignore = "needs toolchains and database servers: use tests/run"]
async fn hash_tags_keep_related_keys_together() {
    // Redis Cluster has `foo` in slot 12182, `bar` in 5061 and `c` in 7365.
    let rows = "INSERT INTO entries VALUES ('foo', ''), ('cart:{foo}', ''), ('bar', ''), ('{bar}:x', ''), ('c', '')";
    let cluster = example("hash-tags", 3, &[], rows).await;
    let names = cluster.on_every_shard("SELECT name FROM entries ORDER BY length(name)").await;
    assert_eq!(names, [vec!["bar", "{bar}:x"], vec!["c"], vec!["foo", "cart:{foo}"]]);
}

#[tokio::test]
#[ignore = "needs toolchains and database servers: use tests/run"]
async fn time_ordered_ids_go_to_the_shards_of_their_era() {
    let new_year = (1_767_225_600_000_i64 - 1_288_834_974_657) << 22;
    let rows: Vec<_> = (-20..20).map(|step| format!("({}, '')", new_year + step)).collect();
    let cluster =
        example("time-ordered-ids", 3, &[], &format!("INSERT INTO messages VALUES {}", rows.join(", "))).await;
    let counts: Vec<_> = cluster.on_every_shard("SELECT id FROM messages").await.iter().map(Vec::len).collect();
    assert!(counts[0] == 20 && counts[1] > 0 && counts[2] > 0, "{counts:?}");
    assert_eq!(reached(&cluster, &format!("SELECT * FROM messages WHERE id >= {new_year}")).await, ("bc".into(), 20));
    assert_eq!(
        reached(&cluster, &format!("SELECT * FROM messages WHERE id <= {}", new_year - 1)).await,
        ("a".into(), 20)
    );
}

#[tokio::test]
#[ignore = "needs toolchains and database servers: use tests/run"]
async fn geohash_regions_place_a_point_by_two_columns() {
    let rows = "INSERT INTO places VALUES (52.52, 13.405, 'Berlin'), (51.5072, -0.1276, 'London'),
        (37.7749, -122.4194, 'San Francisco'), (-33.8688, 151.2093, 'Sydney')";
    let cluster = example("geohash-regions", 3, &[("\"eu\"", "'a'"), ("\"us\"", "'b'"), ("\"ap\"", "'c'")], rows).await;
    let names = cluster.on_every_shard("SELECT name FROM places ORDER BY name").await;
    assert_eq!(names, [vec!["Berlin", "London"], vec!["San Francisco"], vec!["Sydney"]]);
    assert_eq!(
        reached(&cluster, "SELECT * FROM places WHERE longitude = 13.405 AND latitude = 52.52").await,
        ("a".into(), 1)
    );
    assert_eq!(reached(&cluster, "SELECT * FROM places WHERE latitude BETWEEN -40 AND 40").await, ("bc".into(), 2));
}

#[tokio::test]
#[ignore = "needs toolchains and database servers: use tests/run"]
async fn tenant_pinning_spreads_only_the_tenants_that_it_is_told_to() {
    let rows = ["acme", "bigcorp", "small"]
        .map(|tenant| (0..20).map(|id| format!("('{tenant}', {id}, 1)")).collect::<Vec<_>>());
    let cluster =
        example("tenant-pinning", 5, &[], &format!("INSERT INTO invoices VALUES {}", rows.concat().join(", "))).await;
    let tenants = cluster.on_every_shard("SELECT DISTINCT tenant FROM invoices").await;
    assert_eq!(
        (&tenants[..3].concat().join(" ")[..], &tenants[3..].concat().join(" ")[..]),
        ("acme bigcorp bigcorp", "small")
    );
    // MariaDB's collation ignores case and this strategy does not, so 'ACME' could be anywhere.
    assert_eq!(reached(&cluster, "SELECT * FROM invoices WHERE tenant = 'acme'").await, ("abcde".into(), 20));

    cluster.api.schema("DROP TABLE invoices").await.ok();
    for shard in 0..5 {
        let collation = if shard == 1 { "COLLATE utf8mb4_bin" } else { "" };
        cluster
            .direct(shard, &format!("CREATE TABLE invoices (tenant VARCHAR(40) {collation}, id BIGINT, cents BIGINT)"))
            .await;
    }
    cluster.api.sql(&format!("INSERT INTO invoices VALUES {}", rows.concat().join(", ")), json!([])).await.ok();
    assert_eq!(reached(&cluster, "SELECT * FROM invoices WHERE tenant = 'acme'").await, ("a".into(), 20));
    assert_eq!(reached(&cluster, "SELECT * FROM invoices WHERE tenant = 'bigcorp'").await, ("bc".into(), 20));
    assert_eq!(reached(&cluster, "SELECT * FROM invoices WHERE tenant = 'bigcorp' AND id = 3").await.0.len(), 1);
}
