//! The commands about the server as a whole: `status`, `health`, `reload`, `rotate-token` and `audit`.

use super::Options;
use super::client::{Answer, Client, with_query};
use super::data::unless_json;
use super::output::{self, cells, items, say, span, text};
use crate::error::printable;
use serde_json::{Value, json};

#[derive(clap::Args, serde::Serialize)]
pub struct Reason {
    /// For the audit list
    #[arg(long)]
    pub reason: Option<String>,
}

#[derive(clap::Args)]
pub struct Paging {
    /// Where the last page ended
    #[arg(long, value_name = "ID")]
    after: Option<String>,
    #[arg(long, default_value = "50")]
    limit: String,
}

impl Paging {
    pub fn route(&self, path: &str, filters: &[(&str, Option<&String>)]) -> String {
        with_query(path, &[filters, &[("after", self.after.as_ref()), ("limit", Some(&self.limit))]].concat())
    }
}

#[derive(clap::Args)]
pub struct Audit {
    /// Such as drain_shard
    #[arg(long)]
    action: Option<String>,
    /// A token's name
    #[arg(long, value_name = "NAME")]
    token: Option<String>,
    #[command(flatten)]
    paging: Paging,
}

/// Prints a reply as it is for `--json`, and otherwise with `print`.
pub fn show(answer: Answer, options: &Options, print: impl FnOnce(&Value)) -> anyhow::Result<()> {
    unless_json(answer, options)?.map_or(Ok(()), |answer| answer.parse().map(|reply| print(&reply)))
}

fn print_status(status: &Value) {
    let count = |name: &str| text(&status[name]);
    say!("Shardwright {} is {}.", count("version"), if status["ready"] == true { "ready" } else { "NOT ready" });
    say!(
        "Active transactions: {}. Unfinished sagas: {}. Waiting events: {}. Dead letters: {}.",
        count("active_transactions"),
        count("unfinished_sagas"),
        count("event_backlog"),
        count("dead_letters")
    );
    if items(status, "problems").is_empty() {
        say!("Nothing needs attention.");
    }
    for problem in items(status, "problems") {
        let field = |name: &str| printable(&text(&problem[name]));
        say!(
            "\n{} {} {}, since {:.19}Z",
            field("severity").to_uppercase(),
            field("kind"),
            field("subject"),
            field("since")
        );
        say!("  {}\n  {}", field("summary"), field("remedy"));
    }
}

pub async fn status(options: &Options) -> anyhow::Result<()> {
    let answer = Client::new(&options.config)?.get("/admin/status").await?;
    let status: Value = answer.parse()?;
    show(answer, options, print_status)?;
    let critical = items(&status, "problems").iter().filter(|problem| problem["severity"] == "critical").count();
    anyhow::ensure!(critical == 0, "critical problems: {critical}");
    Ok(())
}

pub async fn health(options: &Options) -> anyhow::Result<()> {
    show(Client::new(&options.config)?.post("/admin/health", &json!({})).await?, options, |check| {
        say!("committed on {} in {} as {}", text(&check["shards"]), span(&check["duration_ms"]), text(&check["id"]));
    })
}

pub async fn reload(reason: &Reason, options: &Options) -> anyhow::Result<()> {
    show(Client::new(&options.config)?.post("/admin/reload", reason).await?, options, |changes| {
        let keys = |name: &str| Some(printable(&text(&changes[name]))).filter(|keys| !keys.is_empty());
        say!(
            "Reloaded. {}",
            keys("applied")
                .map_or("No key was applied, and files were read anew.".into(), |keys| format!("Applied: {keys}"))
        );
        keys("needs_restart").inspect(|keys| say!("Only a restart applies: {keys}"));
    })
}

pub async fn rotate_token(reason: &Reason, options: &Options) -> anyhow::Result<()> {
    let answer = Client::new(&options.config)?.post("/admin/token/rotate", reason).await?;
    show(answer, options, |_| {
        say!("The old admin token no longer works. The new one is in the data folder's `admin-token`.")
    })
}

pub async fn audit(Audit { action, token, paging }: &Audit, options: &Options) -> anyhow::Result<()> {
    let route = paging.route("/admin/audit", &[("action", action.as_ref()), ("token", token.as_ref())]);
    show(Client::new(&options.config)?.get(&route).await?, options, |page| {
        let fields = ["/token", "/outcome", "/error", "/request", "/reason", "/detail"];
        let row = |entry: &Value| [vec![format!("{:.19}Z", text(&entry["at"]))], cells(entry, &fields)].concat();
        output::table(
            &["at", "token", "outcome", "error", "request", "reason", "detail"],
            items(page, "audit").iter().map(row),
        );
        output::say_if_more(page);
    })
}
