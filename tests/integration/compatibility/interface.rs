//! Every route, field, flag, metric and config key of a release is still there.
//!
//! Each `released/interface-*` folder describes one release. Never change one. `NEW_INTERFACE=FOLDER` makes these tests
//! write another, except for `config-keys.txt`, which is the last release's with the new keys added.

use super::{openapi, released};
use crate::harness::{Cluster, Engine, bank, binary, output_of};
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

/// Gives this file of each release, and writes `now` as that of a new one if it is asked to.
fn of_each_release(file: &str, now: &str) -> Vec<String> {
    if let Ok(folder) = std::env::var("NEW_INTERFACE") {
        fs::write(Path::new(&folder).join(file), now).unwrap();
    }
    released("interface-").iter().map(|folder| fs::read_to_string(folder.join(file)).unwrap()).collect()
}

fn assert_has_every_line(file: &str, lines: BTreeSet<String>) {
    for old in of_each_release(file, &String::from_iter(lines.iter().map(|line| format!("{line}\n")))) {
        assert!(!old.is_empty());
        assert_eq!(Vec::from_iter(old.lines().filter(|line| !lines.contains(*line))), [""; 0], "lost from {file}");
    }
}

#[tokio::test]
async fn every_route_field_and_error_code_is_kept() {
    let cluster = Cluster::new(&[Engine::Sqlite], "", "").await;
    let new = cluster.api.get("/openapi.json").await.ok();
    for old in of_each_release("openapi.json", &format!("{new}\n")) {
        assert_eq!(openapi::breaks(&serde_json::from_str(&old).unwrap(), &new), [""; 0]);
    }
}

#[tokio::test]
async fn every_metric_that_a_transfer_shows_is_kept() {
    let cluster = bank::open(&[Engine::Sqlite; 3], "").await;
    cluster.api.transact(&bank::transfer("t", 0, 1, 1)).await.ok();
    let request = cluster.api.request(reqwest::Method::GET, "/metrics").bearer_auth(&cluster.api.token);
    let text = request.send().await.unwrap().text().await.unwrap();
    assert_has_every_line(
        "metrics.txt",
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(Into::into).collect(),
    );
}

/// Adds a line for the command, and for each of its arguments, flags and listed values, and does so for its subcommands.
fn describe(command: &[&str], lines: &mut BTreeSet<String>) {
    let (succeeded, help) = output_of(Command::new(binary()).args(command).arg("-h"));
    assert!(succeeded, "{help}");
    let name = [&["shardwright"], command].concat().join(" ");
    let section =
        |title| help.lines().skip_while(move |line| *line != title).skip(1).take_while(|line| !line.is_empty());
    for line in section("Arguments:").chain(section("Options:")).map(str::trim) {
        let usage = line.split("  ").next().unwrap();
        let values = line.split_once("[possible values: ").map(|(_, values)| values.trim_end_matches(']'));
        lines.insert(format!("{name} {usage}"));
        lines.extend(
            values.into_iter().flat_map(|values| values.split(", ")).map(|value| format!("{name} {usage} = {value}")),
        );
    }
    for subcommand in
        section("Commands:").filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help")
    {
        describe(&[command, &[subcommand]].concat(), lines);
    }
    lines.insert(name);
}

#[test]
fn every_command_and_flag_is_kept() {
    let mut lines = BTreeSet::new();
    describe(&[], &mut lines);
    assert_has_every_line("commands.txt", lines);
}

/// Says whether a config with only this key is refused for an unknown key. In a path, `*` is a name and `[]` a list.
fn is_unknown(path: &str) -> bool {
    let (section, rest) = path.split_once('.').unwrap();
    let value = rest.rsplit('.').fold("true".to_owned(), |inner, part| match part {
        "[]" => format!("[{inner}]"),
        "*" => format!("{{ name = {inner} }}"),
        key => format!("{{ {key} = {inner} }}"),
    });
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("shardwright.toml"), format!("{section} = {value}")).unwrap();
    output_of(Command::new(binary()).arg("check").current_dir(&folder)).1.contains("unknown key")
}

#[test]
fn every_config_key_is_kept() {
    for folder in released("interface-") {
        let keys = fs::read_to_string(folder.join("config-keys.txt")).unwrap();
        assert_eq!(Vec::from_iter(keys.lines().filter(|key| is_unknown(key))), [""; 0]);
        // The probe must be able to fail in each section.
        for section in BTreeSet::from_iter(keys.lines().map(|key| key.rsplit_once('.').unwrap().0)) {
            assert!(is_unknown(&format!("{section}.no_such_key")), "{section}");
        }
    }
}
