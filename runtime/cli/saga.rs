//! `saga`: start, list, show and steer.

use super::Options;
use super::client::Client;
use super::data::{param, unless_json};
use super::operating::Paging;
use super::output::{self, cells, say, text};
use crate::error::{printable, shorten};
use crate::ids::SagaId;
use crate::sagas::{ActionName, ActionRequest};
use crate::value::Param;
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start a saga of a type in the config, and wait for it
    Start {
        #[arg(value_name = "TYPE")]
        kind: String,
        /// Its input, as JSON
        input: Option<String>,
    },
    /// List sagas, newest first
    List(Filter),
    /// Show a saga's steps, attempts, errors and rollback data
    Show { id: SagaId },
    /// Stop a saga, and compensate its steps
    Cancel(Target),
    /// Start no further attempt, and stop the saga's clock
    Pause(Target),
    /// Go on with a paused or stuck saga
    Resume(Again),
    /// Try a waiting or stuck step now
    Retry(Again),
    /// Declare that a step's compensation has been dealt with
    Resolve {
        id: SagaId,
        step: String,
        #[arg(long)]
        reason: String,
    },
}

#[derive(clap::Args)]
pub struct Filter {
    /// running, completed, compensating, compensated, failed, paused or stuck
    #[arg(long)]
    state: Option<String>,
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    #[command(flatten)]
    paging: Paging,
}

#[derive(clap::Args)]
pub struct Target {
    id: SagaId,
    /// Kept with the saga
    #[arg(long)]
    reason: Option<String>,
}

#[derive(clap::Args)]
pub struct Again {
    #[command(flatten)]
    target: Target,
    /// Use the plugins as they are now, and not the versions that the saga started with
    #[arg(long)]
    upgrade: bool,
}

#[derive(Deserialize)]
struct Saga {
    id: String,
    state: String,
    steps: Vec<Step>,
    error: Option<Value>,
    stuck: Option<Value>,
    #[serde(default)]
    actions: Vec<Value>,
}

#[derive(Deserialize)]
struct Step {
    name: String,
    operation: String,
    stage: u32,
    state: String,
    output: Option<Param>,
    rollback_data: Option<String>,
    #[serde(default)]
    attempts: Vec<Value>,
}

impl Saga {
    fn print(&self) {
        say!("{} is {}", self.id, self.state);
        self.error.iter().for_each(|error| say!("because: {}", printable(&text(&error["message"]))));
        if let Some(stuck) = &self.stuck {
            say!("cannot compensate `{}`: {}", text(&stuck["step"]), printable(&text(&stuck["message"])));
        }
        let row = |step: &Step| {
            let bytes =
                step.rollback_data.as_ref().and_then(|data| BASE64_STANDARD.decode(data).ok()).unwrap_or_default();
            let data = String::from_utf8(bytes).unwrap_or_else(|binary| format!("({} bytes)", binary.as_bytes().len()));
            let output = step.output.as_ref().map(Param::to_json).unwrap_or_default();
            vec![
                step.name.clone(),
                step.operation.clone(),
                step.stage.to_string(),
                step.state.clone(),
                shorten(&output, 58),
                shorten(&data, 58),
            ]
        };
        say!("");
        output::table(&["step", "operation", "stage", "state", "output", "rollback data"], self.steps.iter().map(row));
        let fields = ["/direction", "/number", "/started_at", "/duration_ms", "/error/message"];
        let attempts = self.steps.iter().flat_map(|step| {
            step.attempts.iter().map(|attempt| [vec![step.name.clone()], cells(attempt, &fields)].concat())
        });
        let actions = self.actions.iter().map(|action| cells(action, &["/action", "/at", "/step", "/reason"]));
        let tables: [(&[&str], Vec<_>); 2] = [
            (&["step", "direction", "attempt", "started", "ms", "error"], attempts.collect()),
            (&["action", "at", "step", "reason"], actions.collect()),
        ];
        for (header, rows) in tables.into_iter().filter(|(_, rows)| !rows.is_empty()) {
            say!("");
            output::table(header, rows);
        }
    }
}

async fn list(client: &Client, Filter { state, kind, paging }: Filter, options: &Options) -> anyhow::Result<()> {
    let route = paging.route("/admin/sagas", &[("state", state.as_ref()), ("type", kind.as_ref())]);
    if let Some(answer) = unless_json(client.get(&route).await?, options)? {
        let page: Value = answer.parse()?;
        let rows = page["sagas"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|saga| cells(saga, &["/id", "/state", "/error/step", "/error/message", "/stuck/step"]));
        output::table(&["id", "state", "failed step", "error", "stuck step"], rows);
        output::say_if_more(&page);
    }
    Ok(())
}

pub async fn run(command: Command, options: &Options) -> anyhow::Result<()> {
    #[derive(Serialize)]
    struct Start {
        #[serde(rename = "type")]
        kind: String,
        input: Option<Param>,
    }
    let client = Client::new(&options.config)?;
    let act = async |name: ActionName, Target { id, reason }, step, upgrade| {
        client.post(&format!("/admin/sagas/{id}/{name}"), &ActionRequest { step, reason, upgrade }).await
    };
    let answer = match command {
        Command::List(filter) => return list(&client, filter, options).await,
        Command::Start { kind, input } => {
            client.post("/v1/sagas", &Start { kind, input: input.as_deref().map(param) }).await
        }
        Command::Show { id } => client.get(&format!("/admin/sagas/{id}")).await,
        Command::Cancel(target) => act(ActionName::Cancel, target, None, false).await,
        Command::Pause(target) => act(ActionName::Pause, target, None, false).await,
        Command::Resume(Again { target, upgrade }) => act(ActionName::Resume, target, None, upgrade).await,
        Command::Retry(Again { target, upgrade }) => act(ActionName::Retry, target, None, upgrade).await,
        Command::Resolve { id, step, reason } => {
            act(ActionName::Resolve, Target { id, reason: Some(reason) }, Some(step), false).await
        }
    }?;
    // A saga that was compensated is both shown and a failure.
    answer.parse::<Saga>().iter().filter(|_| !options.json).for_each(Saga::print);
    unless_json(answer, options).map(drop)
}
