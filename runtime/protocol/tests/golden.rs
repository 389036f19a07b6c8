//! Runs the scripts in `scripts/`. An indented line is the expected trace of the command above it.
//! `REWRITE_SCRIPTS=1 cargo test` rewrites those lines, for review in a diff.
//!
//! The shards are `pg` (prepares natively), `my` (needs markers) and `lite` (needs redo).
//!
//! | Command | Does |
//! |---|---|
//! | `begin N SHARD…` | runs transaction N's statements; `SHARD?` only reads, `fails` makes one fail, and `records` adds log records |
//! | `send N KEY SHARD…`, `check N` | sends request N with an idempotency key; checks its key, and begins it if that is new |
//! | `form N COUNT SHARD…`, `group N` | forms commit group N; performs its effects until it waits for its transaction, N51 |
//! | `run N`, `sweep SHARD`, `clean SHARD` | performs effects to the end, or through `until TEXT` |
//! | `… with FAULT` | performs one effect, which goes wrong |
//! | `crash`, `power-cut` | restarts the runtime |
//! | `stop SHARD`, `start SHARD`, `land SHARD` | crashes or starts a database; lands its delayed prepares |
//! | `promote SHARD` | promotes its synchronous standby |
//! | `show` | prints the state |
//!
//! After its last line, each script must also settle with every promise kept.

use super::shard::{Fault, Shard};
use super::world::{Checked, World, serial};
use crate::ids::ShardId;
use crate::protocol::Durability;

fn fault(name: &str) -> Fault {
    let all = [Fault::Refuse, Fault::LoseRequest, Fault::LoseAnswer, Fault::Delay, Fault::Swallow];
    all.into_iter().find(|fault| format!("{fault:?}") == name).unwrap()
}

/// Repeats a step until there is none, or until it adds nothing to the trace.
fn until_quiet(world: &mut World, step: impl Fn(&mut World) -> Option<Checked>) -> Checked {
    loop {
        let before = world.trace.len();
        if step(world).transpose()?.is_none() || world.trace.len() == before {
            return Ok(());
        }
    }
}

fn perform(world: &mut World, command: &str) -> Checked {
    let id = |name: &str| name.parse::<ShardId>().unwrap();
    let branches = |words: &[&str]| {
        let shards = words.iter().filter(|word| !["fails", "records"].contains(word));
        shards.map(|word| (id(word.trim_end_matches('?')), !word.ends_with('?'))).collect()
    };
    match command.split(' ').collect::<Vec<_>>().as_slice() {
        ["begin", number, rest @ ..] => {
            world.begin(
                serial(number.parse().unwrap()),
                branches(rest),
                !rest.contains(&"fails"),
                rest.contains(&"records"),
            )?;
        }
        ["send", number, key, rest @ ..] => {
            world.send(serial(number.parse().unwrap()), key.parse().unwrap(), branches(rest))
        }
        ["check", number] => {
            let serial = serial(number.parse().unwrap());
            until_quiet(world, |world| {
                world.requests.contains_key(&serial).then(|| world.step_request(&serial, None))
            })?;
        }
        ["form", number, count, rest @ ..] => world.form_group(
            number.parse().unwrap(),
            count.parse().unwrap(),
            rest.iter().map(|name| id(name)).collect(),
        ),
        ["group", number, "with", name] => world.step_group(number.parse().unwrap(), Some(fault(name)))?,
        ["group", number] => {
            let number = number.parse().unwrap();
            until_quiet(world, |world| world.groups.contains_key(&number).then(|| world.step_group(number, None)))?;
        }
        [verb @ ("run" | "sweep" | "clean"), who, rest @ ..] => loop {
            let fault = if let ["with", name] = rest { Some(fault(name)) } else { None };
            let goes_on = if *verb == "run" {
                let serial = serial(who.parse().unwrap());
                world.step(&serial, 0, fault)?;
                world.live.contains_key(&serial)
            } else {
                world.step_upkeep(&id(who), *verb == "clean", fault)?;
                world.in_upkeep(&id(who))
            };
            let reached = matches!(rest, ["until", text] if world.trace.last().is_some_and(|line| line.contains(text)));
            if !goes_on || reached || fault.is_some() {
                break;
            }
        },
        [kind @ ("crash" | "power-cut")] => world.crash(*kind == "power-cut"),
        ["stop", shard] => world.shards.get_mut(*shard).unwrap().crash(),
        ["start", shard] => world.shards.get_mut(*shard).unwrap().up = true,
        ["land", shard] => world.shards.get_mut(*shard).unwrap().land_delayed(),
        ["promote", shard] => world.fail_over(&id(shard), None),
        ["show"] => world.show(),
        _ => assert!(command.is_empty() || command.starts_with('#'), "unknown command: {command}"),
    }
    Ok(())
}

fn run(script: &str) -> Checked<String> {
    let mut world = World::default();
    for (name, durability) in [("lite", Durability::Redo), ("my", Durability::Marked), ("pg", Durability::Native)] {
        if script
            .lines()
            .any(|line| ["begin", "send", "form"].iter().any(|verb| line.starts_with(verb)) && line.contains(name))
        {
            world.shards.insert(name.parse().unwrap(), Shard::new(durability));
        }
    }
    world.settle()?;
    let mut output = String::new();
    for command in script.lines().filter(|line| !line.starts_with(' ')) {
        world.trace.clear();
        perform(&mut world, command)?;
        output.extend([command, "\n"]);
        output.extend(world.trace.iter().flat_map(|line| ["    ", line, "\n"]));
    }
    world.settle().map(|()| output)
}

#[test]
fn each_script_gives_its_recorded_trace() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/runtime/protocol/tests/scripts");
    let paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    for path in paths {
        let script = std::fs::read_to_string(&path).unwrap();
        let output = run(&script).unwrap_or_else(|broken| panic!("{}: {broken}", path.display()));
        if std::env::var_os("REWRITE_SCRIPTS").is_some() {
            std::fs::write(&path, &output).unwrap();
        } else {
            assert!(output == script, "{} now gives:\n{output}", path.display());
        }
    }
}
