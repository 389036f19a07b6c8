//! Plugins come, change and go while the server runs.

use crate::harness::Engine::Sqlite;
use crate::harness::{Api, Cluster, eventually, wasm};
use reqwest::Method;
use serde_json::{Value, json};
use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, symlink};
use std::time::Duration;

const TABLE: &str = "tables.t = { key = 'id', strategy = 'mine' }\n";

fn always(shard: char) -> Vec<u8> {
    wasm::strategy(shard, "")
}

/// Table `t` holds the row 1 on `b`, by the plugin `mine`.
async fn start() -> Cluster {
    let mut cluster = Cluster::prepare(&[Sqlite; 2], TABLE).await;
    // These tests look at what the server itself compiles and caches.
    cluster.api.shares_code_in = None;
    fs::write(cluster.path("plugins/mine.wasm"), always('b')).unwrap();
    cluster.start().await;
    cluster.api.schema("CREATE TABLE t (id INTEGER)").await.ok();
    cluster.api.sql("INSERT INTO t VALUES (1)", json!([])).await.ok();
    cluster
}

async fn assert_found(api: &Api) {
    assert_eq!(api.query("SELECT id FROM t WHERE id = 1").await.ok()["rows"], json!([[1]]));
}

async fn wait_for_version(api: &Api, name: &str, bytes: &[u8]) {
    eventually(&format!("`{name}` has the new version"), async || {
        let plugin = api.listed("plugins", name).await;
        plugin["digest"] == wasm::digest(bytes) && plugin["state"] == "active" && plugin["error"].is_null()
    })
    .await;
}

async fn wait_for_error(api: &Api, name: &str, cause: &str) -> Value {
    let has_error =
        async || api.listed("plugins", name).await["error"].as_str().is_some_and(|error| error.contains(cause));
    eventually(&format!("`{name}` fails with `{cause}`"), has_error).await;
    api.listed("plugins", name).await
}

fn files_in(cluster: &Cluster, folder: &str) -> Vec<String> {
    let names =
        fs::read_dir(cluster.path(folder)).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.collect();
    names.sort();
    names
}

#[tokio::test]
async fn every_way_of_changing_a_file_takes_effect_and_fails_no_request() {
    let cluster = start().await;
    let (api, file) = (&cluster.api, cluster.path("plugins/mine.wasm"));
    let version = |number: usize| wasm::strategy('a', &"nop ".repeat(number));
    let changes = async {
        fs::write(&file, version(1)).unwrap();
        wait_for_version(api, "mine", &version(1)).await;
        assert_eq!(api.listed("tables", "t").await["pending"]["digest"], wasm::digest(&version(1)));
        cluster.wait_for_log("table `t` keeps its recorded placement").await;

        // A copy that stalls halfway.
        let (mut copy, bytes) = (fs::File::create(&file).unwrap(), version(2));
        copy.write_all(&bytes[..100]).unwrap();
        assert_eq!(wait_for_error(api, "mine", "end-of-file").await["digest"], wasm::digest(&version(1)));
        for piece in bytes[100..].chunks(200) {
            copy.write_all(piece).unwrap();
            tokio::time::sleep(Duration::from_millis(30)).await;
        }
        wait_for_version(api, "mine", &bytes).await;

        fs::write(cluster.path("plugins/.next"), version(3)).unwrap();
        fs::rename(cluster.path("plugins/.next"), &file).unwrap();
        wait_for_version(api, "mine", &version(3)).await;

        // As Kubernetes does it: the file is a link through `..data`, and only `..data` changes.
        for number in [4, 5] {
            fs::create_dir(cluster.path(&format!("plugins/..{number}"))).unwrap();
            fs::write(cluster.path(&format!("plugins/..{number}/mine.wasm")), version(number)).unwrap();
            symlink(format!("..{number}"), cluster.path("plugins/..next")).unwrap();
            fs::rename(cluster.path("plugins/..next"), cluster.path("plugins/..data")).unwrap();
            if number == 4 {
                fs::remove_file(&file).unwrap();
                symlink("..data/mine.wasm", &file).unwrap();
            }
            wait_for_version(api, "mine", &version(number)).await;
        }

        fs::remove_dir_all(cluster.path("plugins")).unwrap();
        eventually("it is only retained", async || api.listed("plugins", "mine").await["state"] == "retained").await;
        assert_eq!(api.listed("plugins", "mine").await["digest"], wasm::digest(&always('b')));
        fs::create_dir(cluster.path("plugins")).unwrap();
        fs::write(&file, always('b')).unwrap();
        wait_for_version(api, "mine", &always('b')).await;
        assert_eq!(api.listed("tables", "t").await["state"], "active");
    };
    let mut requests = 0;
    let traffic = async {
        loop {
            assert_found(api).await;
            assert_eq!(api.sql("UPDATE t SET id = id WHERE id = 1", json!([])).await.ok()["shards"], json!(["b"]));
            requests += 1;
        }
    };
    tokio::select! {
        () = changes => {}
        () = traffic => {}
    }
    assert!(requests >= 8);
    let kept = [format!("{}.wasm", wasm::digest(&always('b'))), "active.json".into()];
    eventually("unused copies are gone", async || {
        let files = files_in(&cluster, "data/components");
        files.len() == 2 && kept.iter().all(|file| files.contains(file))
    })
    .await;
}

#[tokio::test]
async fn a_table_waits_for_its_strategy_and_is_served_once_that_is_dropped_in() {
    let mut cluster = Cluster::new(&[Sqlite; 2], TABLE, "CREATE TABLE t (id INTEGER)").await;
    let insert = async |api: &Api| api.sql("INSERT INTO t VALUES (1)", json!([])).await;
    assert_eq!(
        insert(&cluster.api).await.refused(409, "plugin_unavailable", "has no mine.wasm")["error"]["retryable"],
        true
    );
    let by_name = json!({"operations": [{"shard": "a", "sql": "INSERT INTO t VALUES (1)"}]});
    cluster.api.transact(&by_name).await.refused(409, "plugin_unavailable", "waiting");
    assert_eq!(cluster.api.listed("tables", "t").await["state"], "waiting");
    assert!(cluster.log().contains("table `t` is waiting for its strategy"));
    assert!(!cluster.cli(&["check"]).0);

    fs::write(cluster.path("plugins/mine.wasm"), "text").unwrap();
    assert_eq!(wait_for_error(&cluster.api, "mine", "not a WebAssembly file").await["state"], "failed");
    insert(&cluster.api).await.refused(409, "plugin_unavailable", "not a WebAssembly file");

    fs::write(cluster.path("plugins/mine.wasm"), always('b')).unwrap();
    wait_for_version(&cluster.api, "mine", &always('b')).await;
    assert_eq!(insert(&cluster.api).await.ok()["shards"], json!(["b"]));

    cluster.kill();
    fs::write(cluster.path("plugins/mine.wasm"), always('a')).unwrap();
    cluster.start().await;
    assert_found(&cluster.api).await;
    assert!(cluster.cli(&["plugin", "list"]).1.contains("t (pending)"));

    cluster.api.put_plugin("mine", wasm::strategy('a', "nop")).await.ok();
    cluster.api.schema("DROP TABLE t; CREATE TABLE t (id INTEGER)").await.ok();
    assert_eq!(insert(&cluster.api).await.ok()["shards"], json!(["a"]));
    cluster.kill();
    fs::remove_file(cluster.path("plugins/mine.wasm")).unwrap();
    cluster.start().await;
    assert_found(&cluster.api).await;
}

#[tokio::test]
async fn a_table_keeps_waiting_for_a_strategy_that_refuses_its_params() {
    let config = "tables.t = { key = 'id', strategy = 'mine', params = { map = { 1 = 'b' } } }";
    let cluster = Cluster::new(&[Sqlite; 2], config, "CREATE TABLE t (id INTEGER)").await;
    assert_eq!(cluster.api.listed("plugins", "mine").await["state"], "missing");
    let rehearse =
        async |name| cluster.api.put_plugin("mine?dry_run=true", wasm::prebuilt(name)).await.ok()["tables"][0].clone();
    assert!(rehearse("modulo").await["error"].as_str().unwrap().contains("takes no params"));
    assert_eq!(rehearse("property").await, json!({"name": "t", "digest": null, "state": "active"}));
    let reply = cluster.api.put_plugin("mine", wasm::prebuilt("modulo")).await.ok();
    assert_eq!(reply["tables"][0]["state"], "waiting");
    cluster.api.query("SELECT * FROM t").await.refused(503, "plugin_unavailable", "takes no params");
    assert_eq!(cluster.api.put_plugin("mine", wasm::prebuilt("property")).await.ok()["tables"][0]["state"], "active");
    assert_eq!(cluster.api.sql("INSERT INTO t VALUES (1)", json!([])).await.ok()["shards"], json!(["b"]));
}

#[tokio::test]
async fn a_broken_file_leaves_the_last_good_version_even_over_a_restart() {
    let mut cluster = Cluster::new(&[Sqlite; 2], "", "").await;
    let (file, good) = (cluster.path("plugins/mine.wasm"), wasm::digest(&always('b')));
    fs::write(&file, always('b')).unwrap();
    wait_for_version(&cluster.api, "mine", &always('b')).await;
    let faults: [(&dyn Fn(), &str); 4] = [
        (&|| fs::write(&file, "").unwrap(), "it is empty"),
        (&|| symlink("nowhere", &file).unwrap(), "No such file"),
        (&|| assert!(std::process::Command::new("mkfifo").arg(&file).status().unwrap().success()), "not a plain file"),
        (&|| fs::File::create(&file).unwrap().set_len(257 << 20).unwrap(), "over the limit"),
    ];
    for (make, cause) in faults {
        fs::remove_file(&file).unwrap();
        make();
        let plugin = wait_for_error(&cluster.api, "mine", cause).await;
        assert_eq!((&plugin["state"], &plugin["digest"]), (&json!("active"), &json!(good)));
        assert!(cluster.log().lines().any(|line| line.contains("its last good version stays") && line.contains(cause)));
    }
    cluster.config = TABLE.into();
    cluster.start().await;
    assert_eq!(wait_for_error(&cluster.api, "mine", "over the limit").await["digest"], good);
    assert_eq!(cluster.api.post("/admin/route", json!({"table": "t", "key": 1})).await.ok()["shard"], "b");
}

#[tokio::test]
async fn a_plugin_loads_once_its_granted_file_appears() {
    let cluster = Cluster::new(&[Sqlite; 2], "plugins.mine.files = ['pins']", "").await;
    fs::write(cluster.path("plugins/mine.wasm"), always('b')).unwrap();
    wait_for_error(&cluster.api, "mine", "cannot read the granted file").await;
    fs::write(cluster.path("pins"), "").unwrap();
    wait_for_version(&cluster.api, "mine", &always('b')).await;
    assert_eq!(cluster.log().matches("cannot be used").count(), 1);
}

#[tokio::test]
async fn a_mismatch_says_what_was_expected_and_what_was_found() {
    let cluster = Cluster::new(&[Sqlite], "", "").await;
    let wit = include_str!("../../../wit/plugin.wit");
    for (from, to, expected, found) in [
        (
            "plugin@0.1.3",
            "plugin@0.2.0",
            "expected shardwright:plugin/strategy@0.1.x",
            "found shardwright:plugin/strategy@0.2.0",
        ),
        (
            "list<option<string>>",
            "list<string>",
            "-> result<list<option<string>>, error>`",
            "found `func(keys: list<key>) -> result<list<string>, error>`",
        ),
        ("narrow: func", "shrink: func", "`narrow`", "found no such function"),
        (
            "integer(s64)",
            "integer(u32)",
            "expected `variant { boolean(bool), integer(s64)",
            "found `variant { boolean(bool), integer(u32)",
        ),
        ("message: string", "message: u8", "expected `func(level: level, message: string)`", "message: u8"),
        ("import log;", "import launch: func();", "shardwright:plugin/events@0.1.x or WASI 0.2", "found launch"),
    ] {
        let reply = cluster.api.put_plugin("odd", wasm::empty_world(&wit.replace(from, to))).await;
        assert!(reply.text.contains(found), "{}", reply.text);
        reply.refused(400, "invalid_plugin", expected);
    }
    let bare = wat::parse_str(r#"(module (func (export "route")))"#).unwrap();
    cluster.api.put_plugin("odd", bare).await.refused(400, "invalid_plugin", "must embed its WIT");
    assert!(files_in(&cluster, "plugins").is_empty());
    cluster.api.put_plugin("odd", wasm::empty_world(&wit.replace("keys:", "other-name:"))).await.ok();
}

#[tokio::test]
async fn plugins_are_uploaded_and_deleted_over_http() {
    let mut cluster = start().await;
    let (old, new) = (wasm::digest(&always('b')), wasm::digest(&always('a')));
    let pending = json!([{"name": "t", "digest": old, "state": "pending"}]);

    let reply = cluster.api.put_plugin("mine?dry_run=true", always('a')).await.ok();
    assert_eq!((&reply["state"], &reply["digest"], &reply["tables"]), (&json!("valid"), &json!(new), &pending));
    assert_eq!(cluster.api.delete_plugin("mine?dry_run=true").await.ok()["tables"], pending);
    cluster.api.put_plugin("mine", b"text".into()).await.refused(400, "invalid_plugin", "not a WebAssembly file");
    cluster.api.put_plugin("mine?dryrun=true", always('a')).await.refused(400, "invalid_request", "dryrun");
    assert_eq!(fs::read(cluster.path("plugins/mine.wasm")).unwrap(), always('b'));
    assert_eq!(cluster.api.listed("plugins", "mine").await["digest"], old);

    assert_eq!(cluster.api.put_plugin("mine", always('a')).await.ok()["tables"], pending);
    assert_eq!(cluster.api.listed("plugins", "mine").await["digest"], new);
    assert_eq!(fs::read(cluster.path("plugins/mine.wasm")).unwrap(), always('a'));
    assert_found(&cluster.api).await;

    cluster.api.delete_plugin("mine").await.ok();
    assert!(files_in(&cluster, "plugins").is_empty());
    cluster.api.delete_plugin("mine").await.refused(404, "not_found", "no `mine`");
    cluster.start().await;
    assert_eq!(cluster.api.listed("plugins", "mine").await["state"], "retained");
    assert_found(&cluster.api).await;

    cluster.api.put_plugin("hash", always('a')).await.refused(400, "reserved_name", "built-in");
    cluster.api.delete_plugin("hash").await.refused(400, "reserved_name", "built-in");
    for method in [Method::PUT, Method::DELETE] {
        let anonymous = cluster.api.request(method, "/admin/plugins/mine").body(always('a'));
        assert_eq!(cluster.api.send(anonymous).await.unwrap().status, 401);
    }
}

#[tokio::test]
async fn a_name_cannot_lead_out_of_the_folder() {
    let cluster = Cluster::new(&[Sqlite], "", "").await;
    let outside = cluster.path("outside.wasm");
    fs::write(&outside, "untouched").unwrap();
    let absolute = cluster.path("outside").display().to_string().replace('/', "%2F");
    for name in
        ["..%2Foutside", &absolute, "..%5Coutside", ".hidden", "a%00b", "a%0Ab", "%FF", "x.wasm", &"x".repeat(65)]
    {
        assert_eq!(cluster.api.put_plugin(name, always('a')).await.body["error"]["code"], "invalid_request", "{name}");
        assert!([400, 404].contains(&cluster.api.delete_plugin(name).await.status), "{name}");
    }
    assert!(files_in(&cluster, "plugins").is_empty());
    symlink(&outside, cluster.path("plugins/link.wasm")).unwrap();
    cluster.api.put_plugin("link", always('a')).await.ok();
    assert_eq!(fs::read_to_string(outside).unwrap(), "untouched");
}

#[tokio::test]
async fn compiled_code_is_reused_unless_it_is_damaged() {
    let mut cluster = start().await;
    let entry = cluster.path("data/compiled").join(wasm::digest(&always('b')));
    // The open file keeps its inode from being reused.
    let (first, code) = (fs::File::open(&entry).unwrap(), fs::read(&entry).unwrap());
    let is_first = || fs::metadata(&entry).unwrap().ino() == first.metadata().unwrap().ino();
    cluster.start().await;
    assert!(is_first());

    let mut damaged = code.clone();
    damaged[code.len() / 2] ^= 1;
    fs::write(&entry, damaged).unwrap();
    cluster.start().await;
    assert!(!is_first());
    assert_found(&cluster.api).await;

    for number in 1..14 {
        let name = if number == 1 { "other" } else { "other?dry_run=true" };
        cluster.api.put_plugin(name, wasm::strategy('a', &"nop ".repeat(number))).await.ok();
    }
    eventually("the cache has two in use and eight spare", async || files_in(&cluster, "data/compiled").len() == 10)
        .await;
    assert!(entry.exists());
    // Machine code is never taken from a user.
    let machine_code = code.splitn(2, |byte| *byte == b'\n').nth(1).unwrap();
    cluster.api.put_plugin("other", machine_code.into()).await.refused(400, "invalid_plugin", "not a WebAssembly file");
}

#[tokio::test]
async fn a_lost_copy_of_a_version_in_use_stops_the_start_until_the_file_is_back() {
    let mut cluster = start().await;
    cluster.kill();
    fs::write(cluster.path("plugins/mine.wasm"), always('a')).unwrap();
    fs::write(cluster.path(&format!("data/components/{}.wasm", wasm::digest(&always('b')))), always('a')).unwrap();
    let (succeeded, output) = cluster.cli(&["serve"]);
    assert!(
        !succeeded && output.contains("put it back in the plugin folder") && output.contains("damaged"),
        "{output}"
    );
    fs::write(cluster.path("plugins/under-any-name.wasm"), always('b')).unwrap();
    cluster.start().await;
    assert_found(&cluster.api).await;
}

#[tokio::test]
async fn a_plugin_built_against_a_released_wit_version_still_routes() {
    let cluster = Cluster::new(&[Sqlite; 2], TABLE, "CREATE TABLE t (id INTEGER)").await;
    cluster.api.put_plugin("mine", wasm::RELEASED.into()).await.ok();
    cluster.api.sql("INSERT INTO t VALUES (1), (2)", json!([])).await.ok();
    assert_eq!(cluster.on_every_shard("SELECT id FROM t").await, [["2"], ["1"]]);
    for released in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/wit/released")).unwrap() {
        let wit = fs::read_to_string(released.unwrap().path()).unwrap();
        cluster.api.put_plugin("old", wasm::empty_world(&wit)).await.ok();
    }
}
