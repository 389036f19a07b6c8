//! Schemas as `pg_dump` and `mysqldump` write them, their copies, and their differences.

use super::tenants::{config, schema};
use crate::harness::rebalancing::THREE;
use crate::harness::{Cluster, Engine, PASSWORD, on_shards, output_of};
use serde_json::json;
use std::process::Command;

on_shards!([postgres, mariadb]: a_dump_applies_as_it_is);
on_shards!([sqlite, postgres, mariadb]: a_copy_readies_a_shard_and_check_finds_what_differs);
on_shards!([mariadb]: a_body_needs_no_delimiter_beside_a_comment_that_runs);

const MORE_POSTGRES: &str = "
CREATE ROLE reader; GRANT SELECT ON settings, users TO reader;
CREATE FUNCTION all_settings() RETURNS SETOF settings LANGUAGE sql AS 'SELECT * FROM settings';
CREATE AGGREGATE glue (text) (sfunc = textcat, stype = text);
CREATE POLICY own ON notes USING (tenant_id > 0);
COMMENT ON CONSTRAINT users_email_key ON users IS 'one; each';
CREATE RULE quiet AS ON UPDATE TO settings DO ALSO (SELECT 1; SELECT 2);
CREATE STATISTICS pairs ON tenant_id, user_id FROM notes;
CREATE INDEX ON visits (day);
CREATE MATERIALIZED VIEW names AS SELECT name FROM settings; CREATE INDEX ON names (name);
CREATE VIEW configured AS SELECT s.name, u.email FROM settings s, users u; COMMENT ON COLUMN configured.name IS 'x'";
const MORE_MARIADB: &str = "
CREATE FUNCTION greet(name text) RETURNS text DETERMINISTIC BEGIN DECLARE x text; SET x = \"é\\\\n;\"; RETURN concat(x, name); END;
CREATE VIEW configured AS SELECT s.name, u.email FROM settings s, users u";

fn dump(url: &str, engine: Engine) -> String {
    let url = url::Url::parse(url).unwrap();
    let mut command = Command::new(if engine == Engine::Postgres { "pg_dump" } else { "mysqldump" });
    match engine {
        Engine::Postgres => command.args(["--schema-only", url.as_str()]),
        _ => command
            .args([
                "--no-defaults",
                "--no-data",
                "--routines",
                "-h127.0.0.1",
                "-uapp",
                &format!("-P{}", url.port().unwrap()),
            ])
            .args([&format!("-p{PASSWORD}"), &url.path()[1..]]),
    };
    let (succeeded, output) = output_of(&mut command);
    assert!(succeeded, "{output}");
    output
}

async fn a_dump_applies_as_it_is(engines: &[Engine]) {
    let engine = engines[0];
    let mut cluster = Cluster::prepare(&[engine; 4], &config(THREE)).await;
    cluster.direct(3, schema(engine)).await;
    cluster.direct(3, if engine == Engine::Postgres { MORE_POSTGRES } else { MORE_MARIADB }).await;
    let source = cluster.direct_urls.pop().unwrap();
    std::fs::write(cluster.path("dump.sql"), dump(&source, engine)).unwrap();
    (_, _) = (cluster.engines.pop(), cluster.urls.pop());
    cluster.start().await;
    cluster.run(&["schema", "apply", "dump.sql"]);

    // The first shard has it all, and the others have nothing of an unsharded table.
    let objects = |url: &str| {
        let lines = dump(url, engine).lines().map(String::from).collect::<Vec<_>>();
        let is_object = |line: &String| {
            ["CREATE", "ALTER", "GRANT", "COMMENT", "/*!50003 CREATE"].iter().any(|verb| line.starts_with(verb))
        };
        Vec::from_iter(
            lines
                .into_iter()
                .filter(|line| is_object(line) && !line.contains("shardwright_") && !line.contains("DATABASE")),
        )
    };
    assert_eq!(objects(&cluster.direct_urls[0]), objects(&source));
    let others = objects(&cluster.direct_urls[2]).join("\n");
    assert!(!others.contains("settings") && others.contains("TRIGGER"), "{others}");
    let (is_sound, report) = cluster.cli(&["check"]);
    assert!(is_sound && !report.contains("warning"), "{report}");
    cluster.api.write("INSERT INTO tenants (slug) VALUES ('a'), ('b'), ('c'), ('d'), ('e'), ('f')").await;
    cluster.api.write("INSERT INTO notes (tenant_id, body) SELECT id, slug FROM tenants").await;
    cluster.api.write("INSERT INTO visits SELECT id, '2026-05-01' FROM tenants").await;
    assert_eq!(cluster.api.rows("SELECT count(DISTINCT id) FROM audit").await, json!([[6]]));
    assert!(!cluster.run(&["schema", "apply", "dump.sql"]).contains("failed"));
    if engine != Engine::Postgres {
        assert_eq!(cluster.everywhere("SELECT greet('x')").await, ["é\\n;x"; 3]);
        std::fs::rename(cluster.path("dump.sql"), cluster.path("again.sql")).unwrap();
        cluster.run_failing(&["schema", "apply", "again.sql"], "this dump would drop `audit`, which has rows");
    }
    assert_eq!(cluster.api.rows("SELECT count(*) FROM notes").await, json!([[6]]));
}

async fn a_copy_readies_a_shard_and_check_finds_what_differs(engines: &[Engine]) {
    let config = |shards| crate::harness::rebalancing::hashed(&["t.id"], shards);
    let mut cluster = Cluster::new(engines, &config("'a'"), "").await;
    let first = "CREATE TABLE t (id int PRIMARY KEY, n int); CREATE INDEX by_n ON t (n); CREATE TABLE own (id int); CREATE VIEW v AS SELECT id FROM t";
    cluster.api.apply(first).await;
    cluster.direct(0, "ALTER TABLE t ADD note varchar(9) DEFAULT 'x'").await;
    cluster.api.insert("t", (0..30).map(|id| format!("({id}, 0, 'y')"))).await;
    cluster.change_to(&config(THREE)).await;
    for to in ["b", "c", "b"] {
        cluster.run(&["schema", "copy", "--from", "a", "--to", to]);
    }
    assert!(crate::harness::database::direct(&cluster.direct_urls[1], "SELECT * FROM own").await.is_err());
    cluster.api.finish_rebalance("t").await;
    assert_eq!(cluster.everywhere("SELECT id FROM v").await.len(), 30);
    // The old file counts as applied on the new shards too.
    cluster.api.apply(first).await;
    cluster.run_failing(&["schema", "copy", "--from", "a", "--to", "a"], "the same database");

    assert!(!cluster.run(&["check"]).contains("schema of"));
    let on_table = if matches!(engines[0], Engine::Postgres | Engine::Sqlite) { "" } else { " ON t" };
    cluster.direct(1, &format!("DROP INDEX by_n{on_table}")).await;
    assert!(cluster.run(&["check"]).contains("the index `by_n` of `t` is on `a` and not on `b`"));
    cluster.direct(2, "ALTER TABLE t ADD extra int").await;
    cluster.run_failing(&["check"], "the column `extra` of `t` is on `c` and not on `a`");
}

#[tokio::test]
async fn a_copy_does_not_pass_a_shard_that_is_behind_for_up_to_date() {
    let config = "tables.t = { key = 'id', strategy = 'hash', shards = ['a'] }\ntables.r = { replicated = true, shards = ['a'] }";
    let cluster = Cluster::new(&[Engine::Sqlite; 2], config, "CREATE TABLE t (id int); CREATE TABLE r (id int)").await;
    cluster.run(&["schema", "copy", "--from", "a", "--to", "b"]);
    // An empty copy of a replicated table would give wrong answers to the code that reads it.
    assert_eq!(cluster.direct(1, "SELECT name FROM sqlite_schema WHERE name IN ('t', 'r')").await, ["t"]);
    std::fs::write(cluster.path("2.sql"), "ALTER TABLE t ADD x int").unwrap();
    cluster.run(&["schema", "apply", "2.sql"]);
    assert!(cluster.run(&["schema", "copy", "--from", "a", "--to", "b"]).contains("`b` is behind `a`"));
    cluster.run(&["schema", "apply", "2.sql", "--shard", "b"]);
    assert_eq!(cluster.direct(1, "SELECT count(x) FROM t").await, ["0"]);
}

async fn a_body_needs_no_delimiter_beside_a_comment_that_runs(engines: &[Engine]) {
    let schema = "/*!40101 SET NAMES utf8 */; CREATE TABLE t (k int, s text) /*!50100 COMMENT 'x' */;
        CREATE TRIGGER both_set BEFORE INSERT ON t FOR EACH ROW BEGIN SET new.k = 1; SET new.s = 'x'; END;";
    let cluster = Cluster::new(engines, "", schema).await;
    cluster.api.write("INSERT INTO t VALUES (0, '')").await;
    assert_eq!(cluster.api.rows("SELECT * FROM t").await, json!([[1, "x"]]));
}
