//! `rebalance`, `move` and `table check`.

use super::Options;
use super::client::{Client, escaped};
use super::output::{self, cells, items, say, text};
use crate::error::printable;
use crate::value::Param;
use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use serde_json::{Value, json};
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(200);
/// How long to keep asking a server that does not answer, since it may be restarting.
const PATIENCE: Duration = Duration::from_secs(60);
/// The time between lines of progress, where there is no terminal for a bar.
const LINE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Moving {
    /// A table, or a container as DATABASE/CONTAINER
    table: String,
    /// The most rows to move in a second. 0 lifts the limit
    #[arg(long, value_name = "ROWS")]
    rate: Option<u64>,
    /// Return once it has started
    #[arg(long)]
    no_wait: bool,
    /// For the audit list
    #[arg(long)]
    reason: Option<String>,
}

#[derive(clap::Args)]
pub struct Rebalance {
    #[command(flatten)]
    moving: Moving,
    /// Only count which rows would move where
    #[arg(long, group = "instead")]
    dry_run: bool,
    /// Only show how far it has come
    #[arg(long, group = "instead")]
    status: bool,
    /// Move no further row until this command is run again
    #[arg(long, group = "instead")]
    pause: bool,
    /// Take the rows that have moved back, and keep the old placement
    #[arg(long, group = "instead")]
    cancel: bool,
    /// Start only if the change is still the one for which a dry run has printed this
    #[arg(long, value_name = "DIGEST", group = "instead")]
    placement: Option<String>,
}

#[derive(clap::Args)]
pub struct Move {
    table: String,
    /// JSON if it reads as JSON, and text otherwise. A key of several columns is an array
    #[arg(allow_hyphen_values = true)]
    key: String,
    #[arg(long, value_name = "SHARD", required_unless_present = "unpin")]
    to: Option<String>,
    /// Take the key to where the strategy has it, and leave it to the strategy again
    #[arg(long, conflicts_with = "to")]
    unpin: bool,
    /// Only count which rows would move
    #[arg(long)]
    dry_run: bool,
    /// Start only if the change is still the one for which a dry run has printed this
    #[arg(long, value_name = "DIGEST", conflicts_with = "dry_run")]
    placement: Option<String>,
    /// Return once it has started
    #[arg(long)]
    no_wait: bool,
    /// For the audit list
    #[arg(long)]
    reason: Option<String>,
}

#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    moving: Moving,
    /// Move them to where they belong
    #[arg(long = "move")]
    moves: bool,
}

fn print_survey(survey: &Value) {
    for table in items(survey, "tables") {
        let (name, rows) = (printable(&text(&table["name"])), &table["rows"]);
        if items(table, "spread").iter().filter_map(|share| share["after"].as_u64()).sum::<u64>()
            > rows.as_u64().unwrap_or(0)
        {
            let shards = Vec::from_iter(items(table, "moves").iter().map(|flow| text(&flow["to"])));
            say!(
                "{name}: {rows} rows to copy to {}\n",
                if shards.is_empty() { "no shard".into() } else { shards.join(", ") }
            );
            continue;
        }
        say!("{name}: {} of {rows} rows to move", table["rows_to_move"]);
        for flow in items(table, "moves") {
            say!("  {} from {} to {}", flow["rows"], text(&flow["from"]), text(&flow["to"]));
        }
        if table["unplaceable_rows"] != 0 {
            say!("  {} whose keys no shard takes", table["unplaceable_rows"]);
        }
        let total = items(table, "spread").iter().filter_map(|share| share["after"].as_f64()).sum::<f64>().max(1.0);
        let row = |share: &Value| {
            let part = format!("{:.1}%", 100.0 * share["after"].as_f64().unwrap_or_default() / total);
            [cells(share, &["/shard", "/before", "/after"]), vec![part]].concat()
        };
        output::table(&["shard", "before", "after", "share"], items(table, "spread").iter().map(row));
        say!("");
    }
    for (list, label) in [("warnings", "Warning"), ("obstacles", "Obstacle")] {
        items(survey, list).iter().for_each(|line| say!("{label}: {}", printable(&text(line))));
    }
}

fn describe(view: &Value) -> String {
    let (tables, moved, all) = (printable(&text(&view["tables"])), &view["rows_moved"], &view["rows_to_move"]);
    let cause = view["error"]["message"].as_str().map(|cause| format!(": {}", printable(cause))).unwrap_or_default();
    match (view["state"].as_str().unwrap_or_default(), view["goal"].as_str()) {
        ("done", Some("undo")) if let Some(keys) = view["keys_left"].as_u64() => format!(
            "{tables}: cancelled. Rows moved back: {moved}. Keys whose rows could not go back, and are pinned where they are: \
             {keys}. `shardwright table list --json` names them."
        ),
        ("done", Some("undo")) => format!("{tables}: cancelled. Rows moved back: {moved}."),
        ("done", _) => format!("{tables}: done. Rows moved: {moved}."),
        (state, _) => format!("{tables}: {state}, at {moved} of about {all} rows{cause}"),
    }
}

impl Moving {
    fn path(&self, rest: &str) -> String {
        format!("/admin/tables/{}/{rest}", escaped(&self.table))
    }

    async fn post(&self, options: &Options, rest: &str, mut body: Value) -> anyhow::Result<Value> {
        (body["rows_per_second"], body["reason"]) = (self.rate.into(), self.reason.clone().into());
        self.send(options, rest, &body).await
    }

    async fn send(&self, options: &Options, rest: &str, body: &impl Serialize) -> anyhow::Result<Value> {
        let answer = Client::new(&options.config)?.post(&self.path(rest), body).await?;
        if options.json && answer.error.is_some() {
            say!("{}", answer.text);
        }
        answer.succeeded()?.parse()
    }

    /// Asks for the progress with a new client, since a restarted server may have another port.
    async fn look(&self, options: &Options) -> anyhow::Result<Value> {
        Client::new(&options.config)?.get(&self.path("rebalance")).await?.succeeded()?.parse()
    }

    /// Follows a rebalancing until it has ended, is paused, or fails for a reason that will not pass by itself.
    async fn follow(&self, options: &Options, mut view: Value) -> anyhow::Result<Value> {
        let bar = if options.json { ProgressBar::hidden() } else { ProgressBar::no_length() };
        bar.set_style(ProgressStyle::with_template("{bar:30} {pos} of about {len} rows, {elapsed} {wide_msg}")?);
        let (mut answered_at, mut told_at) = (Instant::now(), Instant::now());
        while !self.no_wait
            && (view["state"] == "running" || (view["state"] == "failing" && view["error"]["retryable"] == true))
        {
            bar.set_length(view["rows_to_move"].as_u64().unwrap_or_default());
            bar.set_position(view["rows_moved"].as_u64().unwrap_or_default());
            bar.set_message(printable(&text(&view["error"]["message"])));
            if bar.is_hidden() && !options.json && told_at.elapsed() >= LINE_INTERVAL {
                say!("{}", describe(&view));
                told_at = Instant::now();
            }
            tokio::time::sleep(POLL).await;
            match self.look(options).await {
                Ok(latest) => (view, answered_at) = (latest, Instant::now()),
                Err(error) if answered_at.elapsed() > PATIENCE => {
                    return Err(error).context("it goes on once the server is back");
                }
                Err(_) => {}
            }
        }
        bar.finish_and_clear();
        Ok(view)
    }

    /// Prints a report, and follows the rebalancing that it has started.
    async fn report(&self, options: &Options, mut report: Value, follows: bool) -> anyhow::Result<Value> {
        if !options.json {
            print_survey(&report["survey"]);
        }
        if follows && !report["rebalance"].is_null() {
            report["rebalance"] = self.follow(options, report["rebalance"].take()).await?;
        }
        let view = &report["rebalance"];
        match view.is_null() {
            _ if options.json => say!("{report}"),
            true => {}
            false => say!("{}", describe(view)),
        }
        let has_stopped = follows && !self.no_wait && !view.is_null() && view["state"] != "done";
        anyhow::ensure!(
            !has_stopped,
            "it has not finished; the tables are served meanwhile, and `shardwright rebalance` goes on with it"
        );
        Ok(report)
    }
}

pub async fn run(
    Rebalance { moving, dry_run, status, pause, cancel, placement }: &Rebalance,
    options: &Options,
) -> anyhow::Result<()> {
    let report = match (status, pause, cancel) {
        (true, ..) => json!({"rebalance": moving.look(options).await?}),
        (_, true, _) => json!({"rebalance": moving.post(options, "rebalance/pause", json!({})).await?}),
        (.., true) => json!({"rebalance": moving.post(options, "rebalance/cancel", json!({})).await?}),
        _ => moving.post(options, "rebalance", json!({"dry_run": dry_run, "placement": placement})).await?,
    };
    let report = moving.report(options, report, !(*dry_run || *status || *pause)).await?;
    let survey = &report["survey"];
    match (options.json || !report["rebalance"].is_null(), survey.is_null(), dry_run) {
        (true, ..) => {}
        (_, true, _) => say!(
            "`{}` has no pending placement. After a change of the config, reload or restart first, on every node.",
            printable(&moving.table)
        ),
        (.., true) => {
            say!("Rows that would move: {}. Nothing was changed.", survey["rows_to_move"]);
            say!("To start just this change, give --placement {}", text(&survey["placement"]));
        }
        _ => say!("Done. `shardwright table list` shows the tables that are pending now."),
    }
    anyhow::ensure!(items(survey, "obstacles").is_empty(), "it cannot start while there are obstacles");
    Ok(())
}

pub async fn move_key(
    Move { table, key, to, unpin, dry_run, placement, no_wait, reason }: &Move,
    options: &Options,
) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Request<'a> {
        key: Param,
        to: &'a Option<String>,
        unpin: bool,
        dry_run: bool,
        placement: &'a Option<String>,
        reason: &'a Option<String>,
    }
    let moving = Moving { table: table.clone(), rate: None, no_wait: *no_wait, reason: None };
    let request = Request { key: super::data::param(key), to, unpin: *unpin, dry_run: *dry_run, placement, reason };
    let report = moving.report(options, moving.send(options, "move", &request).await?, !dry_run).await?;
    anyhow::ensure!(items(&report["survey"], "obstacles").is_empty(), "it cannot start while there are obstacles");
    if report["rebalance"].is_null() && !options.json {
        say!("Rows that would move: {}. Nothing was changed.", report["survey"]["rows_to_move"]);
        if *dry_run {
            say!("To start just this change, give --placement {}", text(&report["survey"]["placement"]));
        }
    }
    Ok(())
}

pub async fn check(Check { moving, moves }: &Check, options: &Options) -> anyhow::Result<()> {
    let report = moving.report(options, moving.post(options, "check", json!({"move": moves})).await?, true).await?;
    let (misplaced, unplaceable) = (&report["survey"]["rows_to_move"], &report["survey"]["unplaceable_rows"]);
    anyhow::ensure!(*moves || misplaced == 0, "{misplaced} rows are on the wrong shard; add --move to move them");
    anyhow::ensure!(
        unplaceable == 0,
        "no shard takes the keys of {unplaceable} rows, so no statement finds them by key"
    );
    if misplaced == 0 && !options.json {
        say!("Every row is on its shard.");
    }
    Ok(())
}
