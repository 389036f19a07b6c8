//! The command line.

mod backup;
mod bench;
mod bulk;
mod check;
mod check_schemas;
mod client;
mod data;
mod dead_letters;
mod demo;
mod demo_traffic;
mod events;
mod init;
mod logging;
mod nodes;
mod operating;
mod output;
mod plugin;
mod propose;
mod rebalance;
mod rejoin;
mod saga;
mod schema;
mod serve;
mod shard;
mod table;
mod tx;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use std::path::PathBuf;
use std::process::ExitCode;

const DEFAULT_CONFIG: &str = "shardwright.toml";
/// Each example shows in the help of the commands that it starts with.
const EXAMPLES: &str = include_str!("examples.txt");

/// Routes SQL to shards through WebAssembly strategies, and commits across them atomically.
#[derive(Parser)]
#[command(name = "shardwright", version)]
struct Arguments {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
struct Options {
    /// The config file
    #[arg(long, global = true, value_name = "FILE", default_value = DEFAULT_CONFIG)]
    config: PathBuf,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Show routing, an atomic transfer, a crash and its recovery, on SQLite shards in a temporary folder
    Demo {
        /// Keep the server running afterwards, with live traffic, and open its console
        #[arg(long)]
        serve: bool,
    },
    /// Write a working set-up into a folder
    Init { dir: PathBuf },
    /// Read an existing database, and print a config that shards it by tenant
    Propose(propose::Arguments),
    /// Verify the config, the shards and the plugins
    Check,
    /// Run the server
    Serve(serve::Arguments),
    /// Run a statement on the running server
    Sql(data::Sql),
    /// Show which shard holds a key
    Route {
        table: String,
        #[arg(allow_hyphen_values = true)]
        key: String,
    },
    /// Load a file of rows into a table: all of them, or none
    Import(bulk::Import),
    /// Write a table or a query's result as CSV or NDJSON, from one snapshot
    Export(bulk::Export),
    /// Change the shards' tables
    #[command(subcommand)]
    Schema(schema::Command),
    /// Start, list, show and steer sagas
    #[command(subcommand)]
    Saga(saga::Command),
    /// Publish and follow events, and look after subscriptions and dead letters
    #[command(subcommand)]
    Events(events::Command),
    /// Write, build, test and list plugins
    #[command(subcommand)]
    Plugin(Box<plugin::Command>),
    /// Load the running server with cross-shard transfers, and report
    Bench(bench::Arguments),
    /// Show what needs attention. It fails if anything is critical
    Status,
    /// Commit a transaction across all shards, to see that it works
    Health,
    /// List the nodes that share this server's log
    Nodes,
    /// Move the log into PostgreSQL, so that several nodes can share it
    #[command(subcommand)]
    Log(nodes::LogCommand),
    /// List, show and abort transactions
    #[command(subcommand)]
    Tx(tx::Command),
    /// Look after shards: health, drains, recovery and prepared branches
    #[command(subcommand)]
    Shard(shard::Command),
    /// Show the tables' placements, and how their rows are spread
    #[command(subcommand)]
    Table(table::Command),
    /// Apply a table's pending placement, by moving its rows while it is served
    Rebalance(rebalance::Rebalance),
    /// Move one key's rows to a shard, in all the tables that are placed alike, and keep the key there
    Move(rebalance::Move),
    /// Copy the data folder while the server works
    Backup(backup::Arguments),
    /// Mark one moment in the log and in every PostgreSQL shard, to which all can be restored
    RestorePoint(backup::Arguments),
    /// Have the server read its config again. A bad one changes nothing
    Reload(operating::Reason),
    /// Replace the admin token
    RotateToken(operating::Reason),
    /// List what operators have done, newest first
    Audit(operating::Audit),
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

async fn run(Arguments { options, command }: Arguments) -> anyhow::Result<()> {
    match command {
        Command::Demo { serve } => demo::run(serve).await,
        Command::Init { dir } => init::run(&dir, &options),
        Command::Propose(arguments) => propose::run(&arguments).await,
        Command::Move(arguments) => rebalance::move_key(&arguments, &options).await,
        Command::Check => check::run(&options).await,
        Command::Serve(arguments) => serve::run(&arguments, &options).await,
        Command::Sql(arguments) => data::sql(&arguments, &options).await,
        Command::Route { table, key } => data::route(&table, &key, &options).await,
        Command::Import(arguments) => bulk::import(arguments, &options).await,
        Command::Export(arguments) => bulk::export(arguments, &options).await,
        Command::Schema(command) => schema::run(command, &options).await,
        Command::Saga(command) => saga::run(command, &options).await,
        Command::Events(command) => events::run(command, &options).await,
        Command::Plugin(command) => plugin::run(*command, &options).await,
        Command::Bench(arguments) => bench::run(&arguments, &options).await,
        Command::Status => operating::status(&options).await,
        Command::Health => operating::health(&options).await,
        Command::Nodes => nodes::list(&options).await,
        Command::Log(command) => nodes::run(command, &options).await,
        Command::Tx(command) => tx::run(command, &options).await,
        Command::Shard(command) => shard::run(command, &options).await,
        Command::Table(command) => table::run(command, &options).await,
        Command::Rebalance(arguments) => rebalance::run(&arguments, &options).await,
        Command::Backup(arguments) => backup::back_up(&arguments, &options).await,
        Command::RestorePoint(arguments) => backup::restore_point(&arguments, &options).await,
        Command::Reload(reason) => operating::reload(&reason, &options).await,
        Command::RotateToken(reason) => operating::rotate_token(&reason, &options).await,
        Command::Audit(arguments) => operating::audit(&arguments, &options).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "shardwright", &mut script);
            output::line(String::from_utf8_lossy(&script).trim_end());
            Ok(())
        }
    }
}

/// Adds the examples to a command's help. `words` is the command's path, with a space after each word.
fn with_examples(command: clap::Command, words: &str) -> clap::Command {
    let examples = EXAMPLES.lines().filter(|line| !words.is_empty() && format!("{line} ").starts_with(words));
    let examples = String::from_iter(examples.map(|line| format!("\n  shardwright {line}")));
    let command = if examples.is_empty() { command } else { command.after_help(format!("Examples:{examples}")) };
    command.mut_subcommands(|inner| {
        let words = format!("{words}{} ", inner.get_name());
        with_examples(inner, &words)
    })
}

/// Runs the `shardwright` program with this process's arguments.
pub fn main() -> ExitCode {
    let given = with_examples(Arguments::command(), "").get_matches();
    let arguments = Arguments::from_arg_matches(&given).unwrap_or_else(|error| error.exit());
    let result = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(run(arguments));
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", crate::error::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example_and_every_example_parses() {
        for command in with_examples(Arguments::command(), "").get_subcommands() {
            assert!(command.get_after_help().is_some(), "{}", command.get_name());
        }
        for line in EXAMPLES.lines() {
            let words = shlex::split(&format!("shardwright {line}")).unwrap();
            Arguments::try_parse_from(words).map(drop).unwrap_or_else(|error| panic!("{line}: {error}"));
        }
    }
}
