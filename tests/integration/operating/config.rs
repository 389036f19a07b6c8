//! The config file, through `check`.

use crate::harness::{binary, run_cli};

const SHARDS: &str = "[[shards]]\nid = 'a'\nurl = 'sqlite://a.db'\n[[shards]]\nid = 'b'\nurl = 'sqlite://b.db'\n";

fn check(config: impl AsRef<[u8]>) -> (bool, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("shardwright.toml"), config).unwrap();
    let result = run_cli(folder.path(), &["check"]);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1, "check wrote a file");
    result
}

#[test]
fn a_config_works_as_any_editor_saves_it() {
    let windows = format!("\u{feff}{SHARDS}[tables.t]\nkey = 'id'\nstrategy = 'modulo'\n").replace('\n', "\r\n");
    for bytes in [windows.clone().into_bytes(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let (succeeded, output) = check(bytes);
        assert!(succeeded && output.contains("modulo of `id` over a, b"), "{output}");
    }
}

#[test]
fn a_mistake_is_named_with_its_line_and_without_secrets() {
    let table = |rest: &str| format!("[tables.t]\nkey = 'id'\n{rest}");
    let shard = |url: &str| format!("[[shards]]\nid = 'c'\nurl = {url}");
    for (addition, cause) in [
        ("[server]\nlisen = 'x'".into(), "line 8: unknown key `lisen`; the nearest valid key is `listen`"),
        (table("stratgy = 'hash'"), "line 9: unknown key `stratgy`; the nearest valid key is `strategy`"),
        ("[transactions]\ntimeout = 60".into(), "line 8: expected a duration"),
        ("[limits]\noperations = 0".into(), "line 8: expected a whole number"),
        ("[server]\nlisten = '7411'".into(), "host and port"),
        (table(""), "line 7: table `t`: it needs a `key` and a `strategy`"),
        (table("replicated = true"), "takes no `key`"),
        (table("strategy = 'hash'\nshards = ['a', 'z']"), "there is no shard `z`"),
        ("[tables.t]\nkey = ['a', 'A']\nstrategy = 'hash'".into(), "`key` names `a` twice"),
        ("[tables.t]\nkey = []\nstrategy = 'hash'".into(), "it needs a `key`"),
        ("[tables.t]\nkey = 7".into(), "line 8: expected a column, or a list of columns"),
        ("[plugins.p]\nmemory = 1".into(), "line 8: unknown key `memory`"),
        ("[plugins.p]\nstack_bytes = 1".into(), "line 8: expected a whole number from 16384"),
        ("[plugins.p]\nfiles = ['../x']".into(), "line 7: plugin `p`: `../x` has `..` in it"),
        (table("strategy = 'hsah'"), "no strategy `hsah`"),
        (table("strategy = 'hash'\nparams = { n = 1 }"), "takes no params"),
        (table("strategy = 'property'\nparams = { map = { x = 'z' } }"), "shard `z`"),
        (
            table("strategy = 'range'\nparams = { ranges = [{ shard = 'a', to = 5 }, { shard = 'b', from = 4 }] }"),
            "overlap",
        ),
        (
            table("strategy = 'date-range'\nparams = { ranges = [{ shard = 'a', to = 'soon' }] }"),
            "`soon` is not a date",
        ),
        ("[[shards]]\nid = 'a'\nurl = 'sqlite://c.db'".into(), "two shards with the id `a`"),
        (shard("'sqlite://./a.db'"), "the same url"),
        (shard("'sqlite::memory:'"), "names a file"),
        (
            shard("'postgres://app:${NO_SUCH_VARIABLE}@127.0.0.1/x'"),
            "line 9: the environment variable NO_SUCH_VARIABLE is not set",
        ),
        (shard("'oracle://app:hunter2@127.0.0.1/x'"), "must start with"),
        (shard("'postgres://app:1/hunter2@127.0.0.1/x'"), "percent-encode"),
        (shard("'postgres://app:hunter2@127.0.0.1/x?ssl_mode=verify-full'"), "unknown option `ssl_mode`"),
        (shard("'mysql://app:hunter2@127.0.0.1'"), "names no database"),
        (shard("'postgres://app:hunter2@127.0.0.1/x"), "line 9"),
        ("[[shards]]\nid = 'postgres://app:hunter2@127.0.0.1/x'".into(), "line 8"),
        (table("strategy = 'hash'\nshards = 'postgres://app:hunter2@127.0.0.1/x'"), "line 10"),
    ] {
        let (succeeded, output) = check(format!("{SHARDS}{addition}"));
        assert!(!succeeded && output.contains(cause) && !output.contains("hunter2"), "{addition}\n{output}");
    }
    assert!(check("").1.contains("there are no shards"));
}

#[test]
fn paths_start_at_the_config_and_strings_read_the_environment() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("other.toml");
    std::fs::write(&config, "# ${IN_A_COMMENT}\n[[shards]]\nid = 'a'\nurl = 'sqlite://${NAME}-$${NAME}.db'").unwrap();
    let output = std::process::Command::new(binary())
        .arg("check")
        .arg("--config")
        .arg(&config)
        .env("NAME", "it's \"x\"")
        .output()
        .unwrap();
    let expected = format!("{}/it's \"x\"-${{NAME}}.db", folder.path().display());
    assert!(String::from_utf8_lossy(&output.stdout).contains(&expected), "{output:?}");
}

#[test]
fn a_mistake_in_a_subscription_is_named_without_its_secrets() {
    let hook = "webhook = 'http://127.0.0.1:1/'\n";
    for (rest, cause) in [
        (String::new(), "line 7: subscription `s`: give it exactly one of"),
        (format!("{hook}plugin = 'p'"), "exactly one of"),
        ("webhook = 'ftp://s3cret/'".into(), "not an http or https URL"),
        ("webhook = 'http://a:s3cret@127.0.0.1/'".into(), "has a user or password"),
        (format!("{hook}secret = 's3cret'"), "24 to 64 bytes in base64"),
        (format!("{hook}headers.webhook-id = 's3cret'"), "the header `webhook-id` cannot be sent"),
        (format!("{hook}batch = 2"), "`batch` is only for a `plugin`"),
        (format!("{hook}backfill.sql = 'SELECT 1'"), "needs a `topic` without `*`"),
        (format!("{hook}max_atempts = 2"), "the nearest valid key is `max_attempts`"),
        ("nats = 'http://s3cret@127.0.0.1'".into(), "not a server's URL"),
        ("saga = 'ship'".into(), "no [sagas.types.ship]"),
        (format!("{hook}[[sources]]\nname = 'S'\nnats = 'nats://127.0.0.1'\nstream = 'X'"), "has this name"),
        (format!("{hook}[[subscriptions]]\nname = 't'\ntopic = ['a', 'b c']"), "the topic `b c`"),
    ] {
        let (succeeded, output) = check(format!("{SHARDS}[[subscriptions]]\nname = 's'\ntopic = 'a.*'\n{rest}"));
        assert!(!succeeded && output.contains(cause) && !output.contains("s3cret"), "{rest}: {output}");
    }
}
