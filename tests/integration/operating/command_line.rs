//! The commands, as a new user runs them.

use crate::harness::operating::http_client;
use crate::harness::{Api, Cluster, Engine, cli_command, eventually, on_shards, output_of, run_cli};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use std::process::{Command, Stdio};

#[test]
fn the_demo_runs_the_main_job() {
    let (succeeded, output) = run_cli(&std::env::temp_dir(), &["demo"]);
    assert!(succeeded, "{output}");
    for line in
        ["rolled_back XS-Transfer-", "SIGKILL", "add up to 575", "#1: 70, #4: 75", "#2: 130, #5: 125", "Total: 600"]
    {
        assert!(output.contains(line), "no `{line}` in:\n{output}");
    }
}

#[tokio::test]
async fn init_writes_a_set_up_that_works() {
    let mut cluster = Cluster::prepare(&[], "").await;
    let folder = cluster.folder.path().to_owned();
    let run = |arguments: &[&str]| {
        let (succeeded, output) = run_cli(&folder, arguments);
        assert!(succeeded, "{arguments:?}: {output}");
        output
    };
    run(&["init", "."]);
    run(&["check"]);
    assert!(run_cli(&folder, &["init", "."]).1.contains("already exists"));
    let written = std::fs::read_to_string(cluster.path("shardwright.toml")).unwrap();
    cluster.whole_config = Some(written.replace(":7411", ":0"));
    assert!(cluster.cli(&["sql", "SELECT 1"]).1.contains("shardwright serve"));
    cluster.start().await;

    run(&["schema", "apply", "schema.sql"]);
    let inserted = run(&[
        "sql",
        "INSERT INTO accounts VALUES (1, $1, 100), ($2, 'Bo', $3)",
        "A\u{1b}[2Jda",
        "-1",
        "9007199254740993",
    ]);
    assert!(inserted.starts_with("(2 rows affected)\ncommitted on eu, us as XS-"), "{inserted}");
    let table = "id  owner         balance\n--  ------------  ----------------\n1   A\\u{1b}[2Jda  100\n-1  Bo            9007199254740993\n(2 rows)\n";
    assert_eq!(run(&["sql", "SELECT * FROM accounts"]), table);
    assert_eq!(
        run(&["sql", "--json", "--shard", "eu", "SELECT count(*) AS n FROM accounts"]),
        "{\"columns\":[\"n\"],\"types\":[\"bigint\"],\"rows\":[[1]]}\n"
    );
    assert_eq!(run(&["route", "accounts", "-1"]), "us\n");
    assert_eq!(serde_json::from_str::<Value>(&run(&["check", "--json"])).unwrap()["ok"], true);

    let (succeeded, output) = run_cli(&folder, &["sql", "UPDATE accounts SET balance = -1"]);
    assert!(!succeeded && output.contains("[constraint_violation, on shard eu]"), "{output}");
}

on_shards!([sqlite, postgres]: the_benchmark_counts_real_transfers_and_cleans_up);

async fn the_benchmark_counts_real_transfers_and_cleans_up(engines: &[Engine]) {
    let baseline = engines[0] == Engine::Postgres;
    let cluster = Cluster::new(
        &engines[..2],
        if baseline { "tables.bench_accounts = { key = 'id', strategy = 'modulo' }" } else { "" },
        "",
    )
    .await;
    let mut arguments = vec!["bench", "--json", "--clients", "2", "--seconds", "1", "--rounds", "1"];
    arguments.extend(baseline.then_some("--baseline"));
    let (succeeded, output) = cluster.cli(&arguments);
    assert!(succeeded, "{output}");
    let report: Value = serde_json::from_str(&output).unwrap();
    assert_eq!((report["median_ratio"].is_number(), &report["routed"]), (baseline, &json!(baseline)));

    cluster.direct(1, "CREATE TABLE bench_accounts (mine INTEGER); INSERT INTO bench_accounts VALUES (1)").await;
    assert!(cluster.cli(&arguments).1.contains("already has a table"));
    assert_eq!(cluster.direct(1, "SELECT * FROM bench_accounts").await, ["1"]);
}

#[test]
fn help_has_examples_and_bash_completes_the_commands() {
    let folder = tempfile::tempdir().unwrap();
    assert!(
        run_cli(folder.path(), &["shard", "drain", "--help"]).1.contains("Examples:\n  shardwright shard drain eu")
    );
    std::fs::write(folder.path().join("completions"), run_cli(folder.path(), &["completions", "bash"]).1).unwrap();
    let script = r#"source ./completions; COMP_WORDS=(shardwright shard dr); COMP_CWORD=2; _shardwright shardwright dr shard; echo "${COMPREPLY[@]}""#;
    let completed = output_of(Command::new("bash").args(["-c", script]).current_dir(folder.path()));
    assert_eq!(completed, (true, "drain\n".into()));
    assert!(run_cli(folder.path(), &["completions", "zsh"]).1.starts_with("#compdef shardwright"));
}

#[tokio::test]
async fn the_demo_opens_its_console_on_live_traffic_with_a_saga_to_mend() {
    let cluster = Cluster::prepare(&[], "").await;
    let (browser, opened) = (cluster.path("browser"), cluster.path("opened"));
    std::fs::write(cluster.path("script"), "#!/bin/sh\necho \"$1\" >opening && mv opening opened").unwrap();
    // By another process, since a file that a forked test still has open for writing cannot be run.
    assert!(output_of(Command::new("install").arg(cluster.path("script")).arg(&browser)).0);
    let mut demo = tokio::process::Command::from(cli_command(cluster.folder.path()));
    let mut demo = demo.args(["demo", "--serve"]).env("BROWSER", browser).stdout(Stdio::null()).spawn().unwrap();
    let process = Pid::from_raw(demo.id().unwrap() as i32).unwrap();
    let visit = std::panic::AssertUnwindSafe(async move {
        eventually("a browser opens", async || opened.exists()).await;
        let url = std::fs::read_to_string(opened).unwrap();
        let (address, token) = url.trim().trim_start_matches("http://").split_once("/#token=").unwrap();
        let api = Api { address: address.into(), token: token.into(), http: http_client([]), shares_code_in: None };
        let saga = api.problem("saga_stuck").await["subject"].take();
        eventually("there is traffic", async || api.metric("transactions_committed_total").await > 20.0).await;
        api.sql("INSERT INTO accounts VALUES (7, 'Gus', 0)", json!([])).await.ok();
        api.steer(saga.as_str().unwrap(), "retry", json!({})).await.ok();
        api.all_clear().await;
    });
    let visited = futures_util::FutureExt::catch_unwind(visit).await;
    kill_process(process, Signal::INT).unwrap();
    assert!(demo.wait().await.unwrap().success() && visited.is_ok());
}
