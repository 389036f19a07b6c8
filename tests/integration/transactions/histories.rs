//! Checks the manual's table of isolation levels against histories of random transactions.
//!
//! Each transaction reads lists and appends numbers to them. A number is appended once, so a list shows the order of its
//! writes, and a read shows which of them it has seen. That gives the dependencies between the transactions, and each
//! anomaly is a kind of cycle among those.

use crate::harness::Engine::{self, MariaDb, Postgres, Sqlite};
use crate::harness::{Api, Cluster};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

const LISTS: usize = 6;
const CLIENTS: u64 = 3;
const COMMITS_PER_CLIENT: usize = 12;

#[derive(Debug)]
enum Step {
    Read(usize, Vec<u64>),
    Append(usize, u64),
}

#[derive(Debug)]
struct Attempt {
    steps: Vec<Step>,
    has_committed: bool,
}

/// A level rules out the anomalies up to one of these.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Anomaly {
    /// A list lacks a committed number or has another, or two lists disagree on the order of two transactions.
    BrokenWrite,
    DirtyRead,
    /// Half a transaction, a changed second read or a lost update: a cycle in which one read has missed a write.
    MissedWrite,
    /// A cycle in which several reads have missed writes.
    WriteSkew,
}

type Edges = BTreeSet<(usize, usize)>;

fn has_path(edges: &Edges, from: usize, to: usize) -> bool {
    let (mut seen, mut reached) = (BTreeSet::new(), vec![from]);
    while let Some(one) = reached.pop() {
        reached.extend(edges.range((one, 0)..(one + 1, 0)).map(|(_, next)| *next).filter(|next| seen.insert(*next)));
    }
    seen.contains(&to)
}

/// Gives the worst anomaly, and an attempt that has a part in it.
fn worst_anomaly(history: &[Attempt], lists: &[Vec<u64>]) -> Option<(Anomaly, usize)> {
    let committed = || history.iter().enumerate().filter(|(_, attempt)| attempt.has_committed);
    let steps = || committed().flat_map(|(at, attempt)| attempt.steps.iter().map(move |step| (at, step)));
    let mut writers = BTreeMap::new();
    for (at, step) in steps() {
        if let Step::Append(list, number) = step {
            writers.insert(*number, at);
            if !lists[*list].contains(number) {
                return Some((Anomaly::BrokenWrite, at));
            }
        }
    }
    if lists.concat().len() != writers.len() {
        return Some((Anomaly::BrokenWrite, 0));
    }
    let cycle = |closing: &Edges, others: &Edges| {
        closing.iter().find(|(from, to)| from != to && has_path(others, *to, *from)).map(|(from, _)| *from)
    };
    let mut follows = Edges::from_iter(
        lists.iter().flat_map(|list| list.windows(2)).map(|pair| (writers[&pair[0]], writers[&pair[1]])),
    );
    if let Some(at) = cycle(&follows, &follows) {
        return Some((Anomaly::BrokenWrite, at));
    }
    let mut misses = Edges::new();
    for (at, step) in steps() {
        let Step::Read(list, seen) = step else { continue };
        let Some(unseen) = lists[*list].strip_prefix(&seen[..]) else { return Some((Anomaly::DirtyRead, at)) };
        let (last, next) = (seen.last().map(|number| writers[number]), unseen.first().map(|number| writers[number]));
        if last.is_some_and(|last| last != at && Some(last) == next) {
            return Some((Anomaly::DirtyRead, at));
        }
        follows.extend(last.map(|last| (last, at)));
        misses.extend(next.map(|next| (at, next)));
    }
    let cycles = [
        (Anomaly::DirtyRead, cycle(&follows, &follows)),
        (Anomaly::MissedWrite, cycle(&misses, &follows)),
        (Anomaly::WriteSkew, cycle(&misses, &(&follows | &misses))),
    ];
    cycles.into_iter().find_map(|(anomaly, at)| Some((anomaly, at?)))
}

fn numbers(list: &Value) -> Vec<u64> {
    list.as_str().unwrap().split_whitespace().map(|number| number.parse().unwrap()).collect()
}

fn operation(step: &Step) -> Value {
    match step {
        Step::Read(list, _) => json!({"sql": "SELECT items FROM lists WHERE id = $1", "params": [list]}),
        Step::Append(list, number) => {
            json!({"sql": "UPDATE lists SET items = items || $1 WHERE id = $2", "params": [format!(" {number}"), list]})
        }
    }
}

/// Runs the steps in one request, or each in its own. Only a conflict may end it.
async fn run(api: &Api, level: &str, steps: &mut [Step], random: &mut StdRng) -> bool {
    let open = if random.random_bool(0.75) { Some(api.begin(json!({"isolation": level})).await) } else { None };
    let per_request = if open.is_some() { 1 } else { steps.len() };
    for steps in steps.chunks_mut(per_request) {
        let operations = Value::from_iter(steps.iter().map(operation));
        let reply = match &open {
            Some(open) => open.call("execute", json!({"operations": operations})).await,
            None => api.transact(&json!({"isolation": level, "operations": operations})).await,
        };
        if reply.status != 200 {
            reply.refused(409, "conflict", "");
            return false;
        }
        for (step, result) in steps.iter_mut().zip(reply.body["results"].as_array().unwrap()) {
            if let Step::Read(_, seen) = step {
                *seen = numbers(&result["rows"][0][0]);
            }
        }
        tokio::time::sleep(Duration::from_millis(random.random_range(0..8))).await;
    }
    let Some(open) = open else { return true };
    let reply = open.end("commit").await;
    reply.status == 200 || reply.refused(409, "conflict", "")["state"] != "rolled_back"
}

async fn client(api: Api, level: &'static str, seed: u64) -> Vec<Attempt> {
    let (mut random, mut history, mut number) =
        (StdRng::seed_from_u64(seed), Vec::<Attempt>::new(), seed % CLIENTS * 100_000);
    while history.iter().filter(|attempt| attempt.has_committed).count() < COMMITS_PER_CLIENT {
        assert!(history.len() < 100 * COMMITS_PER_CLIENT, "hardly anything commits at {level}");
        let mut steps = Vec::from_iter((0..random.random_range(2..5)).map(|_| {
            number += 1;
            let list = random.random_range(0..LISTS);
            if random.random_bool(0.5) { Step::Read(list, Vec::new()) } else { Step::Append(list, number) }
        }));
        let has_committed = run(&api, level, &mut steps, &mut random).await;
        history.push(Attempt { steps, has_committed });
    }
    history
}

/// `HISTORY_RUNS` gives each level more histories.
async fn check_levels(engines: [Engine; 2]) {
    let schema = "CREATE TABLE lists (id BIGINT PRIMARY KEY, items TEXT NOT NULL)";
    let cluster = Cluster::new(&engines, "tables.lists = { key = 'id', strategy = 'modulo' }", schema).await;
    cluster.api.insert("lists", (0..LISTS).map(|id| format!("({id}, '')"))).await;
    let levels = [
        ("read_uncommitted", if engines.contains(&MariaDb) { Anomaly::BrokenWrite } else { Anomaly::DirtyRead }),
        ("read_committed", Anomaly::DirtyRead),
        ("repeatable_read", Anomaly::MissedWrite),
        ("snapshot", Anomaly::MissedWrite),
        ("serializable", if engines.contains(&Postgres) { Anomaly::MissedWrite } else { Anomaly::WriteSkew }),
    ];
    let runs = std::env::var("HISTORY_RUNS").map_or(1, |runs| runs.parse().unwrap());
    for (run, (level, ruled_out)) in (0..).zip(levels.into_iter().cycle().take(runs * levels.len())) {
        cluster.api.sql("UPDATE lists SET items = ''", json!([])).await.ok();
        let clients = (0..CLIENTS).map(|number| client(cluster.api.clone(), level, run * CLIENTS + number));
        let history = Vec::from_iter(tokio::task::JoinSet::from_iter(clients).join_all().await.into_iter().flatten());
        let rows = cluster.api.rows("SELECT items FROM lists ORDER BY id").await;
        let lists = Vec::from_iter(rows.as_array().unwrap().iter().map(|row| numbers(&row[0])));
        if let Some((anomaly, at)) = worst_anomaly(&history, &lists).filter(|(anomaly, _)| *anomaly <= ruled_out) {
            panic!(
                "{anomaly:?} at {level}, in run {run}, by {:?}\nThe lists: {lists:?}\nAll: {history:?}",
                history[at]
            );
        }
    }
}

macro_rules! pairs {
    ($($name:ident: $engines:expr,)+) => {$(
        #[tokio::test]
        #[ignore = "needs database servers: use tests/run"]
        async fn $name() {
            check_levels($engines).await
        }
    )+};
}

pairs! {
    postgres_with_postgres_keeps_each_level: [Postgres, Postgres],
    postgres_with_mariadb_keeps_each_level: [Postgres, MariaDb],
    postgres_with_sqlite_keeps_each_level: [Postgres, Sqlite],
    mariadb_with_mariadb_keeps_each_level: [MariaDb, MariaDb],
    mariadb_with_sqlite_keeps_each_level: [MariaDb, Sqlite],
}

#[tokio::test]
async fn sqlite_with_sqlite_keeps_each_level() {
    check_levels([Sqlite, Sqlite]).await
}

#[test]
fn the_checker_finds_each_anomaly() {
    use Step::{Append, Read};
    let both = || vec![Append(0, 1), Append(1, 2)];
    for (first, second, lists, anomaly) in [
        (both(), vec![Read(0, vec![1]), Append(1, 3)], [vec![1], vec![2, 3]], None),
        (both(), vec![Append(1, 3)], [vec![1], vec![3]], Some(Anomaly::BrokenWrite)),
        (both(), vec![Append(0, 3), Append(1, 4)], [vec![1, 3], vec![4, 2]], Some(Anomaly::BrokenWrite)),
        (both(), vec![Read(0, vec![9])], [vec![1], vec![2]], Some(Anomaly::DirtyRead)),
        (both(), vec![Read(0, vec![]), Append(1, 3)], [vec![1], vec![2, 3]], Some(Anomaly::MissedWrite)),
        (
            vec![Read(1, vec![]), Append(0, 1)],
            vec![Read(0, vec![]), Append(1, 2)],
            [vec![1], vec![2]],
            Some(Anomaly::WriteSkew),
        ),
    ] {
        let history = [first, second].map(|steps| Attempt { steps, has_committed: true });
        assert_eq!(worst_anomaly(&history, &lists).map(|(anomaly, _)| anomaly), anomaly, "{history:?}");
    }
}
