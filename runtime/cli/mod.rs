//! The command line.

mod bench;
mod bulk;
mod check;
mod client;
mod data;
mod dead_letters;
mod demo;
mod events;
mod init;
mod output;
mod plugin;
mod saga;
mod serve;

use clap::{Parser, Subcommand};
use std::path::PathBuf;
use std::process::ExitCode;

const DEFAULT_CONFIG: &str = "shardwright.toml";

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
        /// Keep the server running afterwards
        #[arg(long)]
        serve: bool,
    },
    /// Write a working set-up into a folder
    Init { dir: PathBuf },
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
    Schema(SchemaCommand),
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
}

#[derive(Subcommand)]
enum SchemaCommand {
    /// Run a file of DDL on the shards where each table lives; safe to run again
    Apply(data::Apply),
}

async fn run(Arguments { options, command }: Arguments) -> anyhow::Result<()> {
    match command {
        Command::Demo { serve } => demo::run(serve).await,
        Command::Init { dir } => init::run(&dir, &options),
        Command::Check => check::run(&options).await,
        Command::Serve(arguments) => serve::run(&arguments, &options).await,
        Command::Sql(arguments) => data::sql(&arguments, &options).await,
        Command::Route { table, key } => data::route(&table, &key, &options).await,
        Command::Import(arguments) => bulk::import(arguments, &options).await,
        Command::Export(arguments) => bulk::export(arguments, &options).await,
        Command::Schema(SchemaCommand::Apply(arguments)) => data::apply(&arguments, &options).await,
        Command::Saga(command) => saga::run(command, &options).await,
        Command::Events(command) => events::run(command, &options).await,
        Command::Plugin(command) => plugin::run(*command, &options).await,
        Command::Bench(arguments) => bench::run(&arguments, &options).await,
    }
}

/// Runs the `shardwright` program with this process's arguments.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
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
