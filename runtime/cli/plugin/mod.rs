//! `plugin`: the commands of a plugin's author. Only `list` needs a server.

mod bench;
mod build;
mod call;
mod check;
mod key_file;
mod new;
mod samples;
mod subject;
mod toolchains;
mod trials;

use super::Options;
use super::client::Client;
use super::output::{self, say};
use serde_json::{Value, json};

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
        Command::List => list(options).await,
        Command::Compile => crate::plugins::compile_standard_input(),
    }
}

async fn list(options: &Options) -> anyhow::Result<()> {
    let plugins = Client::new(&options.config)?.list("plugins").await?;
    if options.json {
        say!("{}", json!({ "plugins": plugins }));
        return Ok(());
    }
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let table = |table: &Value| match text(&table["state"]).as_str() {
        "active" => text(&table["name"]),
        state => format!("{} ({state})", text(&table["name"])),
    };
    let row = |plugin: &Value| {
        let version = match plugin["built_in"] == true {
            true => "built in".into(),
            false => text(&plugin["digest"]).chars().take(12).collect(),
        };
        let items = |name: &str| plugin[name].as_array().into_iter().flatten();
        let sagas = items("sagas").map(|held| format!("{} sagas", held["unfinished"]));
        let users = Vec::from_iter(items("tables").map(table).chain(sagas)).join(", ");
        let kinds = Vec::from_iter(items("kinds").map(text)).join(", ");
        vec![text(&plugin["name"]), kinds, text(&plugin["state"]), version, users, text(&plugin["error"])]
    };
    output::table(&["name", "kind", "state", "version", "used by", "problem"], plugins.iter().map(row));
    Ok(())
}
