//! `plugin`: the commands of a plugin's author. Only those in `served` need a server.

mod bench;
mod build;
mod call;
mod check;
mod key_file;
mod new;
mod samples;
mod served;
mod subject;
mod toolchains;
mod trials;

use super::Options;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a small working project
    New(new::Arguments),
    /// Build a project into a component
    Build(build::Arguments),
    /// Show what a plugin exports and asks for, and test its answers
    Check(check::Arguments),
    /// Run one of a plugin's functions
    Call(call::Arguments),
    /// Measure what routing through a strategy costs
    Bench(bench::Arguments),
    /// List the running server's plugins
    List,
    /// Give the running server a plugin, or a new version of one
    Upload(served::Upload),
    /// Remove a plugin's file from the running server. Versions in use stay
    Delete {
        name: String,
        #[command(flatten)]
        change: served::Change,
    },
    /// The server's own compiler process
    #[command(hide = true)]
    Compile,
}

#[derive(Clone, Copy, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
enum Language {
    Rust,
    Python,
    #[value(alias = "javascript")]
    Js,
    C,
}

pub async fn run(command: Command, options: &Options) -> anyhow::Result<()> {
    match command {
        Command::New(arguments) => new::run(&arguments, options),
        Command::Build(arguments) => build::run(&arguments, options),
        Command::Check(arguments) => check::run(&arguments, options).await,
        Command::Call(arguments) => call::run(&arguments, options).await,
        Command::Bench(arguments) => bench::run(&arguments, options).await,
        Command::List => served::list(options).await,
        Command::Upload(arguments) => served::upload(arguments, options).await,
        Command::Delete { name, change } => served::delete(&name, &change, options).await,
        Command::Compile => crate::plugins::compile_standard_input(),
    }
}
