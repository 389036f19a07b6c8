//! `schema apply` and `schema copy`.

use super::Options;
use super::client::{Answer, Client};
use super::data::unless_json;
use super::output::{self, say};
use crate::error::printable;
use crate::schema::{CopyRequest, Progress, Report, Request};
use anyhow::Context;
use std::path::PathBuf;
use std::time::Duration;

const MAX_FILE_BYTES: u64 = 64 << 20;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a file of schema changes on the shards where each object lives; safe to run again
    Apply(Apply),
    /// Give a shard the objects that it needs, from one that has them; safe to run again
    Copy {
        #[arg(long, value_name = "ID")]
        from: String,
        #[arg(long, value_name = "ID")]
        to: String,
        /// Give up after this long [default: 10m]
        #[arg(long, value_parser = humantime::parse_duration)]
        timeout: Option<Duration>,
    },
}

#[derive(clap::Args)]
pub struct Apply {
    file: PathBuf,
    /// Run every statement on this shard alone
    #[arg(long)]
    shard: Option<String>,
    /// Run statements again even where the journal has them
    #[arg(long)]
    force: bool,
    /// Give up after this long [default: 10m]
    #[arg(long, value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

fn millis(timeout: Option<Duration>) -> anyhow::Result<Option<u64>> {
    Ok(timeout.map(|timeout| timeout.as_millis().try_into()).transpose()?)
}

/// Unless it `lists_all`, only the failures are listed, and the rest is counted.
fn print(answer: Answer, options: &Options, lists_all: bool) -> anyhow::Result<()> {
    let Some(report) = answer.parse::<Report>().ok().filter(|_| !options.json) else {
        return unless_json(answer, options).map(drop);
    };
    let all =
        || report.statements.iter().flat_map(|statement| statement.shards.iter().map(move |shard| (statement, shard)));
    let rows =
        Vec::from_iter(all().filter(|(_, shard)| lists_all || shard.error.is_some()).map(|(statement, shard)| {
            let result = match (shard.state, &shard.error) {
                (_, Some(error)) => format!("failed: {error}"),
                (Progress::Applied, _) => "applied".into(),
                (Progress::AlreadyApplied, _) => "already applied".into(),
                (Progress::NotThere, _) => "not on this shard".into(),
                (Progress::RolledBack, _) => "rolled back".into(),
                (Progress::NotRun | Progress::Failed, _) => "not run".into(),
            };
            vec![statement.line.to_string(), statement.summary.clone(), shard.shard.to_string(), result]
        }));
    if !rows.is_empty() {
        output::table(&["line", "statement", "shard", "result"], rows);
    }
    if !lists_all {
        let count = |state| all().filter(|(_, shard)| shard.state == state).count();
        let [applied, known, elsewhere] = [Progress::Applied, Progress::AlreadyApplied, Progress::NotThere].map(count);
        say!("Statements applied: {applied}. There already: {known}. About tables of other shards: {elsewhere}.");
    }
    report.notes.iter().for_each(|note| say!("Note: {}", printable(note)));
    let unfinished = if lists_all { "not every shard has the whole file" } else { "the shard lacks some objects" };
    answer.succeeded().map(drop).with_context(|| format!("{unfinished}; mend the cause and run it again"))
}

pub async fn run(command: Command, options: &Options) -> anyhow::Result<()> {
    match command {
        Command::Apply(Apply { file, shard, force, timeout }) => {
            let sql = crate::disk::read_text(&file, MAX_FILE_BYTES)
                .with_context(|| format!("cannot read {}", file.display()))?;
            let name = file.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let request = Request { sql, name, shard, force, timeout_ms: millis(timeout)? };
            print(Client::new(&options.config)?.post("/admin/schema", &request).await?, options, true)
        }
        Command::Copy { from, to, timeout } => {
            let request = CopyRequest { from, to, timeout_ms: millis(timeout)? };
            print(Client::new(&options.config)?.post("/admin/schema/copy", &request).await?, options, false)
        }
    }
}
