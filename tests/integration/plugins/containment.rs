//! What a plugin may use, and what happens when it wants more.

use crate::harness::Engine::Sqlite;
use crate::harness::{Cluster, Reply, eventually, guests};
use serde_json::json;
use std::fs;

/// The plugins `m` and `n` are one file, and each has a table of its name.
async fn start(config: &str) -> Cluster {
    let tables = "tables.m = { key = 'k', strategy = 'm' }\ntables.n = { key = 'k', strategy = 'n' }\n";
    let mut cluster = Cluster::prepare(&[Sqlite; 2], &format!("{tables}{config}\n")).await;
    for name in ["m", "n"] {
        fs::write(cluster.path(&format!("plugins/{name}.wasm")), guests::mischief()).unwrap();
    }
    cluster.start().await;
    create_tables(&cluster).await;
    cluster
}

/// Also applies their pending changes.
async fn create_tables(cluster: &Cluster) {
    let sql = ["m", "n"].map(|name| format!("DROP TABLE IF EXISTS {name}; CREATE TABLE {name} (k TEXT);")).concat();
    cluster.api.post("/admin/schema", json!({"sql": sql, "force": true})).await.ok();
}

async fn order(cluster: &Cluster, table: &str, command: &str) -> Reply {
    cluster.api.sql(&format!("INSERT INTO {table} VALUES ($1)"), json!([command])).await
}

async fn shard_of(cluster: &Cluster, table: &str, command: &str) -> String {
    order(cluster, table, command).await.ok()["shards"][0].as_str().unwrap().into()
}

/// Turns "`LINE` under [SECTION]" into TOML.
fn advised(text: &str, start: &str) -> String {
    let (line, rest) = text[text.find(&format!("`{start}")).unwrap() + 1..].split_once("` under ").unwrap();
    format!("{}]\n{line}\n", rest.split(']').next().unwrap())
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn each_fault_fails_only_its_own_call_and_names_its_cause() {
    let cluster = start("plugins.m = { timeout = '2s', memory_bytes = 8000000, output_bytes = 50000 }").await;
    let faults = [
        ("loop", "it ran for more than 2s; the limit is `timeout` under [plugins.m]"),
        ("sleep", "it ran for more than 2s"),
        ("grow", "more than 8000000 bytes of memory; the limit is `memory_bytes` under [plugins.m]"),
        ("recurse -1", "more than 524288 bytes of stack; the limit is `stack_bytes` under [plugins.m]"),
        ("flood", "more than 50000 bytes at once; the limit is `output_bytes` under [plugins.m]"),
        ("trap", "`unreachable` instruction executed; its last output: my last words"),
        ("exit", "exit status 1"),
        ("hoard", "too many open files"),
        ("shard z", "it chose `z`, but the table's shards are: a, b"),
        ("mute", "it gave 0 answers for 1 keys"),
        ("extra", "it gave 2 answers for 1 keys"),
    ];
    let misbehave = async {
        for (command, cause) in faults {
            assert_eq!(
                order(&cluster, "m", command).await.refused(409, "plugin_failed", cause)["state"],
                "rolled_back"
            );
            assert_eq!(shard_of(&cluster, "m", "shard b").await, "b");
        }
    };
    let other_traffic = async {
        loop {
            assert_eq!(shard_of(&cluster, "m", "shard b").await, "b");
            assert_eq!(shard_of(&cluster, "n", "fine").await, "a");
        }
    };
    tokio::select! {
        () = misbehave => {}
        () = other_traffic => {}
    }
    assert_eq!(
        order(&cluster, "m", "retry").await.refused(409, "plugin_unavailable", "no luck")["error"]["retryable"],
        true
    );
    assert_eq!(cluster.on_every_shard("SELECT DISTINCT k FROM m").await, [vec![], vec!["shard b"]]);
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn requests_are_served_while_more_calls_loop_than_there_are_cores() {
    let cluster = start("plugins.m.timeout = '10m'").await;
    let launch = |command| {
        cluster.api.launch(json!({"operations": [{"sql": "INSERT INTO m VALUES ($1)", "params": [command]}]}), None)
    };
    let looping: Vec<_> = (0..7).map(|_| launch("loop")).collect();
    eventually("all of them loop", async || cluster.log().matches("looping").count() == 7).await;
    for table in ["m", "n"].repeat(10) {
        assert_eq!(shard_of(&cluster, table, "shard b").await, "b");
    }
    assert!(looping.iter().all(|request| !request.is_finished()));
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_call_that_waits_behind_hung_ones_is_not_blamed_for_them() {
    let cluster = start("plugins.m.timeout = '3s'").await;
    let hung = futures_util::future::join_all((0..8).map(|_| order(&cluster, "m", "loop")));
    let patient = async {
        eventually("every instance loops", async || cluster.log().matches("looping").count() == 8).await;
        shard_of(&cluster, "m", "shard b").await
    };
    let (hung, shard) = tokio::join!(hung, patient);
    assert_eq!(shard, "b");
    hung.into_iter().for_each(|reply| drop(reply.refused(409, "plugin_failed", "ran for more than")));
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn limits_hold_for_one_plugin_alone_and_a_slow_leak_fails_no_call() {
    let cluster = start("plugins.m = { stack_bytes = 16000000, memory_bytes = 8000000 }").await;
    assert_eq!(shard_of(&cluster, "m", "recurse 100000").await, "a");
    order(&cluster, "n", "recurse 100000").await.refused(409, "plugin_failed", "bytes of stack");
    for _ in 0..30 {
        assert_eq!(shard_of(&cluster, "m", "leak").await, "a");
    }
    assert_eq!(shard_of(&cluster, "m", "time").await, "a", "the clock has moved");
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn output_reaches_the_log_tagged_and_bounded() {
    let cluster = start("").await;
    let id = order(&cluster, "m", "say hello\u{1b}[2J\rforged").await.ok()["id"].as_str().unwrap().to_owned();
    for (level, start, source) in [("ERROR", "", "log"), ("INFO", "out: ", "stdout"), ("WARN", "err: ", "stderr")] {
        let end = format!(r#"{start}hello\u{{1b}}[2J\rforged plugin="m" source="{source}""#);
        let log = cluster.log();
        assert!(log.lines().any(|line| line.ends_with(&end) && line.contains(level) && line.contains(&id)), "{log}");
    }
    order(&cluster, "m", &format!("say {}", "x".repeat(50_000))).await.ok();
    assert!(cluster.log().lines().all(|line| line.len() < 2300) && cluster.log().contains("xxx…"));

    cluster.api.put_plugin("n", guests::mischief().into()).await.ok();
    let before = std::time::Instant::now();
    let _ = order(&cluster, "n", "chatter").await;
    let (lines, seconds) = (cluster.log().matches("chatter ").count(), before.elapsed().as_secs() as usize + 2);
    assert!(lines > 0 && lines <= seconds * 16384 / 100, "{lines} lines");
    assert!(cluster.log().contains("raise `log_bytes_per_second` under [plugins.n]"));
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_denial_gives_the_config_line_that_lifts_it() {
    let mut cluster = start("").await;
    let (tables, absolute) = (cluster.config.clone(), cluster.path("elsewhere.txt").display().to_string());
    fs::write(cluster.path("pins.txt"), "b").unwrap();
    fs::write(&absolute, "b").unwrap();
    for path in ["pins.txt", &absolute] {
        let denial =
            order(&cluster, "m", &format!("read {path}")).await.refused(409, "plugin_failed", "denied the file");
        assert!(cluster.log().contains(&format!("it was denied the file `{path}`")));
        cluster.config = format!("{tables}{}", advised(denial["error"]["message"].as_str().unwrap(), "files"));
        cluster.start().await;
        create_tables(&cluster).await;
        assert_eq!(shard_of(&cluster, "m", &format!("read {path}")).await, "b");
    }
    assert_eq!(shard_of(&cluster, "m", "read pins.txt").await, "b");
    order(&cluster, "n", "read pins.txt").await.refused(409, "plugin_failed", "under [plugins.n]");
    for command in
        ["read shardwright.toml", "read ../shardwright.toml", "read ../../admin-token", "write pins.txt", "write new"]
    {
        order(&cluster, "m", command).await.refused(409, "plugin_failed", "it was denied");
    }

    // The server's own environment is not passed on.
    order(&cluster, "m", "env PATH").await.refused(409, "plugin_failed", "no luck");
    let log = cluster.log();
    let advice = log.lines().find(|line| line.contains("environment") && line.contains("[plugins.m]")).unwrap();
    cluster.config = format!("{tables}{}", advised(advice, "env").replace("value", "b"));
    cluster.start().await;
    create_tables(&cluster).await;
    assert_eq!(shard_of(&cluster, "m", "env NAME").await, "b");
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_changed_or_lost_grant_is_pending_and_strands_no_row() {
    let mut cluster = start("").await;
    let tables = cluster.config.clone();
    fs::create_dir(cluster.path("pins")).unwrap();
    let (pin, grant) =
        (cluster.path("pins/acme"), |shard| format!("{tables}plugins.m = {{ files = ['pins'], env.S = '{shard}' }}"));
    fs::write(&pin, "b").unwrap();
    cluster.config = grant('b');
    cluster.start().await;
    create_tables(&cluster).await;
    assert_eq!(cluster.api.listed("tables", "m").await["state"], "active");

    for (config, contents) in
        [(grant('b'), Some("a")), (grant('a'), Some("b")), (tables.clone(), Some("b")), (grant('b'), None)]
    {
        match contents {
            Some(contents) => fs::write(&pin, contents).unwrap(),
            None => fs::remove_dir_all(cluster.path("pins")).unwrap(),
        }
        assert_eq!(shard_of(&cluster, "m", "read pins/acme").await, "b");
        cluster.config = config;
        cluster.start().await;
        assert_eq!(
            [shard_of(&cluster, "m", "read pins/acme").await, shard_of(&cluster, "m", "env S").await],
            ["b", "b"]
        );
        match contents {
            Some(_) => assert_eq!(cluster.api.listed("tables", "m").await["state"], "pending"),
            None => {
                assert!(cluster.api.listed("plugins", "m").await["error"].as_str().unwrap().contains("granted file"))
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs componentize-py: use tests/run"]
async fn python_gets_its_grants_and_never_the_network() {
    let config = "tables.m = { key = 'k', strategy = 'm' }\nplugins.m = { files = ['pins.txt'], env.HOME_SHARD = 'b' }";
    let cluster = Cluster::new(&[Sqlite; 2], config, "CREATE TABLE m (k TEXT)").await;
    fs::write(cluster.path("pins.txt"), "b").unwrap();
    cluster.api.put_plugin("m", guests::python_mischief()).await.ok();
    assert_eq!(
        [shard_of(&cluster, "m", "read pins.txt").await, shard_of(&cluster, "m", "env HOME_SHARD").await],
        ["b", "b"]
    );
    let error = order(&cluster, "m", "env PATH").await.refused(409, "plugin_failed", "KeyError: 'PATH'");
    let message = error["error"]["message"].as_str().unwrap();
    assert!(
        !message.contains("denied") && message.ends_with(r#"add `env.NAME = "value"` under [plugins.m]"#),
        "{message}"
    );
    order(&cluster, "m", "read other.txt").await.refused(409, "plugin_failed", r#"files = ["pins.txt", "other.txt"]"#);

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    for command in [format!("connect {}", listener.local_addr().unwrap().port()), "resolve".into()] {
        order(&cluster, "m", &command).await.refused(409, "plugin_failed", "it was denied the network");
    }
    assert_eq!(listener.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn many_short_calls_end_at_the_requests_timeout() {
    let cluster =
        start("tables.slow = { key = 'k', strategy = 'm', params = { slow = 1, traps-below-zero = 1 } }").await;
    cluster.api.schema("CREATE TABLE slow (k INTEGER)").await.ok();
    cluster.api.query("SELECT * FROM slow WHERE k = 1").await.ok();
    // The last key traps, so routing must not get that far.
    let terms: Vec<_> = (0..3000).map(|key| format!("k = {key}")).collect();
    let sql = format!("SELECT * FROM slow WHERE {} OR k = -1", terms.join(" OR "));
    cluster.api.query(&sql).await.refused(400, "plugin_failed", "trap");
    cluster.api.post("/v1/query", json!({"sql": sql, "timeout_ms": 20})).await.refused(503, "timeout", "");
}

#[tokio::test]
#[ignore = "needs clang: use tests/run"]
async fn a_strategy_that_hangs_as_it_starts_holds_up_only_its_own_table() {
    let config = "tables.stuck = { key = 'k', strategy = 'hangs', params.hangs = true }
        tables.good = { key = 'k', strategy = 'good' }\nplugins.hangs.timeout = '10m'";
    let mut cluster = Cluster::new(&[Sqlite; 2], config, "CREATE TABLE good (k TEXT)").await;
    fs::write(cluster.path("plugins/hangs.wasm"), guests::mischief()).unwrap();
    cluster.wait_for_log("looping").await;
    assert_eq!(cluster.api.put_plugin("good", guests::mischief().into()).await.ok()["tables"][0]["state"], "active");

    cluster.config = config.replace("10m", "100ms");
    cluster.start().await;
    assert_eq!(shard_of(&cluster, "good", "shard b").await, "b");
    cluster.api.query("SELECT * FROM stuck").await.refused(503, "plugin_unavailable", "ran for more than 100ms");
}
