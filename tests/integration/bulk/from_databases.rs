//! Files that the databases' own clients write load as the same rows, or are refused with the remedy.

use crate::harness::{Cluster, Engine, PASSWORD, on_shards};
use serde_json::json;
use std::process::Command;

on_shards!([postgres, mariadb]: what_a_client_writes_loads_as_the_same_rows);

const CONFIG: &str = "tables.t = { key = 'id', strategy = 'modulo' }";

fn written_by_client(url: &str, engine: Engine, query: &str) -> Vec<u8> {
    let (url, mut command) =
        (url::Url::parse(url).unwrap(), Command::new(if engine == Engine::Postgres { "psql" } else { "mysql" }));
    match engine {
        Engine::Postgres => command.args(["-X", url.as_str(), "-c", &format!("\\copy ({query}) TO STDOUT CSV HEADER")]),
        _ => command
            .args(["--no-defaults", "--batch", "--default-character-set=utf8mb4", "-h127.0.0.1", "-uapp", "-e", query])
            .args([&format!("-P{}", url.port().unwrap()), &format!("-p{PASSWORD}"), &url.path()[1..]]),
    };
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

async fn what_a_client_writes_loads_as_the_same_rows(engines: &[Engine]) {
    let bytes = if engines[0] == Engine::Postgres { "bytea" } else { "blob" };
    let table = |name| format!("CREATE TABLE {name} (id int, note text, data {bytes});");
    let cluster = Cluster::new(engines, CONFIG, &(table("t") + &table("source"))).await;
    // MariaDB's client writes bytes as they are, so those of its file must be UTF-8 as the text is.
    let data = if engines[0] == Engine::Postgres { "AP8Q" } else { "AAoQXA==" };
    let rows =
        [json!([1, "", ""]), json!([2, null, null]), json!([3, "a\tb\nc\\n é", data]), json!([4, "say \"x\"", data])];
    for row in &rows {
        cluster.api.sql("INSERT INTO source VALUES ($1, $2, $3)", row.clone()).await.ok();
    }
    let file = written_by_client(&cluster.direct_urls[0], engines[0], "SELECT * FROM source");
    std::fs::write(cluster.path("rows.txt"), file).unwrap();
    if engines[0] == Engine::Postgres {
        cluster.run(&["import", "t", "rows.txt"]);
    } else {
        cluster.run_failing(&["import", "t", "rows.txt"], "`NULL` may be NULL or text");
        cluster.run_failing(&["import", "t", "rows.txt", "--null", "NULL"], "--escapes backslash or none");
        cluster.run(&["import", "t", "rows.txt", "--null", "NULL", "--escapes", "backslash"]);
    }
    assert_eq!(cluster.api.rows("SELECT * FROM t ORDER BY id").await, json!(rows));
}

#[tokio::test]
async fn no_cell_is_silently_changed() {
    let schema = "CREATE TABLE t (id INTEGER PRIMARY KEY, n BIGINT, note TEXT, data BLOB)";
    let cluster = Cluster::new(&[Engine::Sqlite; 2], CONFIG, schema).await;
    let import = async |settings, file: &str| cluster.api.post(&format!("/v1/tables/t/import?{settings}"), file).await;
    for (settings, file, cause) in [
        ("", "id,n\n1,1.23457E+17", "rounded by a spreadsheet"),
        ("", "id,note\n1,\"a\"b", "quote"),
        ("", "id,data\n1,0x00ff10", "may be base64 or hexadecimal"),
        ("", "id,data\n1,\\x0f0", "not pairs of hexadecimal digits"),
        ("escapes=backslash", "id\tdata\n1\t0x", "may be NULL or no bytes"),
        ("escapes=backslash", "id\tnote\n1\ta\\", "starts no escape"),
    ] {
        import(settings, file).await.refused(400, "invalid_value", cause);
    }
    import("", "id,note\n1,C:\\new").await.ok();
    import("escapes=none", "id\tnote\n2\tC:\\new").await.ok();
    import("escapes=backslash", "id\tnote\tdata\n3\t\\N\t0x00ff10").await.ok();
    let rows = json!([["C:\\new", null], ["C:\\new", null], [null, "AP8Q"]]);
    assert_eq!(cluster.api.rows("SELECT note, data FROM t ORDER BY id").await, rows);
}
