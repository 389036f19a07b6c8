//! `plugin new`, `build`, `check` and `call`, far from the checkout and with no server.

use crate::harness::{Cluster, Engine, cli_command, guests, output_of, run_cli, wasm};
use serde_json::{Value, json};
use std::fs;
use tempfile::TempDir;

fn folder_with(files: &[(&str, &[u8])]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    folder
}

fn plugin(folder: &TempDir, arguments: &str) -> (bool, String) {
    run_cli(folder.path(), &format!("plugin {arguments}").split(' ').collect::<Vec<_>>())
}

fn json_of(folder: &TempDir, arguments: &str) -> Value {
    let output = cli_command(folder.path()).args(format!("--json plugin {arguments}").split(' ')).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

#[track_caller]
fn assert_refused(folder: &TempDir, arguments: &str, cause: &str) {
    let (succeeded, output) = plugin(folder, arguments);
    assert!(!succeeded && output.contains(cause), "{arguments}: {output}");
}

#[test]
fn a_new_project_overwrites_nothing_and_its_build_names_the_missing_tool() {
    let folder = folder_with(&[]);
    for (language, install) in [
        ("rust", "rustup"),
        ("python", "pip install 'componentize-py"),
        ("js", "install nodejs"),
        ("c", "install clang"),
    ] {
        assert!(plugin(&folder, &format!("new my-{language} --lang {language}")).0);
        let project = folder.path().join(format!("my-{language}"));
        assert_eq!(
            fs::read_to_string(project.join("wit/deps/shardwright.wit")).unwrap(),
            include_str!("../../../wit/plugin.wit")
        );
        fs::write(project.join("README.md"), "mine").unwrap();
        assert_refused(&folder, &format!("new my-{language} --lang {language}"), "already exists");
        assert_eq!(fs::read_to_string(project.join("README.md")).unwrap(), "mine");

        let mut build = cli_command(&project);
        let (succeeded, output) = output_of(build.args(["plugin", "build"]).env_clear().env("PATH", folder.path()));
        assert!(!succeeded && output.contains("is not installed") && output.contains(install), "{output}");
    }
    assert_refused(&folder, "new hash --lang c", "built-in");
    assert_refused(&folder, "new a\"b --lang rust", "is not a letter and");
    assert_refused(&folder, "new x --lang go", "rust, python, js, c");
    assert_refused(&folder, "build .", "has none of Cargo.toml, app.py, app.js, app.c");
}

#[test]
#[ignore = "needs clang: use tests/run"]
fn a_failed_build_shows_the_compilers_message_and_keeps_the_old_file() {
    let folder = folder_with(&[]);
    assert!(plugin(&folder, "new p --lang c").0);
    fs::create_dir(folder.path().join("plugins")).unwrap();
    let built = json_of(&folder, "build p --out plugins");
    assert_refused(&folder, "build p --out plugin", "is neither");
    fs::write(folder.path().join("p/strategy.c"), "nonsense").unwrap();
    assert_refused(&folder, "build p --out plugins", "strategy.c:1");
    assert_eq!(built["digest"], wasm::digest(&fs::read(folder.path().join("plugins/p.wasm")).unwrap()));
}

#[test]
fn check_passes_the_built_in_strategies() {
    for (name, options) in [
        ("hash", "--key-type text"),
        ("hash", "--key-type uuid,number"),
        ("modulo", "--shards x,y"),
        ("property", r#"--key-type text --params {"map":{"é":"a"},"default":"b"}"#),
        ("range", r#"--key-type number --params {"ranges":[{"shard":"a","to":-7},{"shard":"b","from":5000}]}"#),
        ("date-range", r#"--params {"ranges":[{"shard":"a","to":"2025-01-01T12:00:00Z"}],"default":"b"}"#),
    ] {
        let report = json_of(&folder_with(&[("s.wasm", &wasm::prebuilt(name))]), &format!("check s.wasm {options}"));
        assert_eq!(
            (&report["ok"], &report["exports"]),
            (&json!(true), &json!(["shardwright:plugin/strategy@0.1.3"])),
            "{report}"
        );
    }
}

#[test]
#[ignore = "needs clang: use tests/run"]
fn check_finds_each_kind_of_flaw_and_gives_a_counterexample() {
    let folder = folder_with(&[("m.wasm", guests::mischief()), ("orders.txt", b"fine\nshard z\n")]);
    let (succeeded, output) = plugin(&folder, "check m.wasm --key-type number");
    assert!(succeeded && output.contains("wasi:filesystem/types") && output.contains("████"), "{output}");
    assert!(output.contains(r#"add `files = ["PATH"]` under [plugins.m]"#), "{output}");
    for (flaw, kind, cause) in [
        ("takes-turns", "number", "PROBLEM  determinism"),
        ("off-by-one", "number", "key <= 123457 it names a, but it routes 123457 to `b`"),
        ("traps-below-zero", "number", "on the key -1: strategy `m`: wasm trap"),
        ("minds-case", "text", "though `folds-text` is set"),
    ] {
        assert_refused(&folder, &format!(r#"check m.wasm --key-type {kind} --params {{"{flaw}":1}}"#), cause);
    }
    assert_refused(&folder, "check m.wasm --keys orders.txt", "on the key \"shard z\": strategy `m`: it chose `z`");
}

#[test]
fn check_fails_a_file_that_cannot_route() {
    let folder = folder_with(&[
        ("text.wasm", b"text"),
        ("m.wasm", &wasm::prebuilt("modulo")),
        ("one.wasm", &wasm::strategy('a', "")),
    ]);
    assert_refused(&folder, "check text.wasm", "not a WebAssembly file");
    assert_refused(&folder, "check absent.wasm", "No such file");
    assert_refused(&folder, "check m.wasm --key-type text", "refuses every key");
    assert_refused(&folder, r#"check m.wasm --params {"n":1}"#, "takes no params");
    assert_refused(&folder, "check m.wasm --table t", "cannot read the config");
    assert_eq!(json_of(&folder, "check one.wasm")["ok"], false);
}

#[test]
fn check_draws_the_spread_of_the_users_own_keys() {
    let config = "tables.t = { key = 'Country', strategy = 'p', params.map = { DE = 'eu', 'Côte, d' = 'eu' } }\n\
        shards = [{ id = 'eu', url = 'sqlite://eu.db' }, { id = 'us', url = 'sqlite://us.db' }]";
    let files = [
        ("m.wasm", wasm::prebuilt("modulo")),
        ("p.wasm", wasm::prebuilt("property")),
        ("shardwright.toml", config.into()),
    ];
    let folder = folder_with(&files.each_ref().map(|(name, bytes)| (*name, &bytes[..])));
    let spread = |keys: &[u8], arguments: &str| {
        fs::write(folder.path().join("keys"), keys).unwrap();
        let report = json_of(&folder, &format!("check {arguments} --keys keys"));
        let spread = &report["trials"][0]["spread"];
        let counts = spread["shards"]
            .as_array()
            .map(|shares| shares.iter().map(|share| &share["keys"]).chain([&spread["no_shard"]]));
        counts
            .filter(|_| report["ok"] == true)
            .map_or_else(|| report["error"].clone(), |counts| counts.cloned().collect())
    };
    let utf16: Vec<_> = "\u{feff}0\r\n3\r\n-2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for keys in [&b"0\n3\n\n-2"[..], b"\xef\xbb\xbfid\r\n0\r\n\"3\"\r\n-2\r\n", &utf16] {
        assert_eq!(spread(keys, "m.wasm"), json!([2, 1, 0, 0]));
    }
    assert_eq!(spread(b"name;id\nAda;2\nBo;5\n", "m.wasm --columns ID"), json!([0, 0, 2, 0]));
    assert_eq!(spread("id,country\n1,de\n2,\"Côte, d\"\n3,JP\n".as_bytes(), "p.wasm --table t"), json!([2, 0, 1]));
    for (keys, options, cause) in [
        (&b""[..], "", "it has no keys"),
        (b"1\n2,3\n", "", "line 2 has 2 values"),
        (b"id\n1\n2\nTotal\n", " --key-type number", "line 4"),
        (b"id\n7\nN/A\n1007\n", "", r#"line 3: "N/A" is no number, as most are"#),
        (b"0.5\n", "", "no shard to any sample key"),
        (b"a,b\n1,2\n", " --columns id", "no column `id`"),
        (b"a,id\n1,2\n1,\n", " --columns id", "line 3: a value is empty"),
        (b"\xff1\n", "", "not UTF-8"),
    ] {
        let error = spread(keys, &format!("m.wasm{options}"));
        assert!(error.as_str().is_some_and(|error| error.contains(cause)), "{cause}: {error}");
    }
}

#[test]
fn call_runs_one_function() {
    let folder = folder_with(&[("m.wasm", &wasm::prebuilt("modulo")), ("h.wasm", &wasm::prebuilt("hash"))]);
    assert_eq!(json_of(&folder, "call h.wasm configure"), json!({"folds_text": true}));
    assert_eq!(json_of(&folder, "call m.wasm route 3 -1 0.5")["shards"], json!(["a", "c", null]));
    assert_eq!(json_of(&folder, "call m.wasm narrow --after -2 --to 0")["shards"], json!(["a", "c"]));
    let (_, table) = plugin(&folder, r#"call h.wasm route ["acme",7] 2026-01-31"#);
    assert!(table.contains(r#"("acme", 7)   (text, number)"#) && table.contains("date"), "{table}");
    assert_refused(&folder, "call m.wasm route seven", "modulo needs an integer");
    assert_refused(&folder, "call m.wasm route null", "NULL");
    assert_refused(&folder, "call m.wasm narrow 1", "only `route` takes keys");
}

#[tokio::test]
async fn with_a_table_a_key_has_its_columns_type() {
    let config = "tables.t = { key = ['zip', 'at'], strategy = 'hash' }";
    let cluster = Cluster::new(&[Engine::Sqlite; 3], config, "CREATE TABLE t (zip TEXT, at TIMESTAMP)").await;
    fs::write(cluster.path("h.wasm"), wasm::prebuilt("hash")).unwrap();
    let trials = json_of(&cluster.folder, "check h.wasm --table t")["trials"].clone();
    assert_eq!((trials.as_array().unwrap().len(), &trials[0]["key_type"]), (1, &json!(["text", "timestamp"])));
    for day in 1..9 {
        let key = json!([7, format!("2026-01-0{day}")]);
        let routed = cluster.api.post("/admin/route", json!({"table": "t", "key": key})).await.ok();
        assert_eq!(
            json_of(&cluster.folder, &format!("call h.wasm route {key} --table t"))["shards"][0],
            routed["shard"]
        );
    }
}

#[test]
fn bench_reports_a_strategy_beside_the_native_function() {
    let report = json_of(&folder_with(&[("m.wasm", &wasm::prebuilt("modulo"))]), "bench m.wasm");
    let names: Vec<_> = report["strategies"].as_array().unwrap().iter().map(|row| &row["strategy"]).collect();
    assert_eq!(names, ["(native)", "m"]);
    assert!(
        report["strategies"][1]["batch_ns_per_key"].is_f64() && report["strategies"][1]["alone_ns_per_key"].is_f64()
    );
}
