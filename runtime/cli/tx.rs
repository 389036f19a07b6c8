//! `tx`: list, show and abort transactions.

use super::Options;
use super::client::Client;
use super::operating::{Paging, Reason, show};
use super::output::{self, cells, items, say, span, text};
use crate::error::printable;
use crate::ids::TransactionId;
use serde_json::Value;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List transactions, newest first
    List {
        /// Such as active, committed, rolled_back or in_doubt
        #[arg(long)]
        state: Option<String>,
        #[arg(long)]
        shard: Option<String>,
        #[arg(long)]
        name: Option<String>,
        /// Only those that await recovery on some shard
        #[arg(long)]
        pending: bool,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show a transaction's timeline, each shard's vote, and what it waits for
    Show { id: TransactionId },
    /// Roll back a transaction that has not begun to commit
    Abort {
        id: TransactionId,
        #[command(flatten)]
        reason: Reason,
    },
}

fn print_list(page: &Value) {
    let fields = ["/id", "/state", "/shards", "/pending_shards", "/error/message"];
    output::table(
        &["id", "state", "shards", "pending on", "error"],
        items(page, "transactions").iter().map(|one| cells(one, &fields)),
    );
    output::say_if_more(page);
}

fn print(transaction: &Value) {
    say!("{} is {}", text(&transaction["id"]), text(&transaction["state"]));
    transaction["error"]["message"].as_str().inspect(|message| say!("because: {}", printable(message)));
    let votes = transaction["votes"].as_object().into_iter().flatten();
    say!("votes: {}\n", Vec::from_iter(votes.map(|(shard, vote)| format!("{shard} {}", text(vote)))).join(", "));
    let moment = |moment: &Value| [vec![span(&moment["after_ms"])], cells(moment, &["/event", "/shard"])].concat();
    output::table(&["after", "event", "shard"], items(transaction, "timeline").iter().map(moment));
    let holder = |holder: &Value| match &holder["transaction"] {
        Value::Null if holder["connection"].is_null() => "a prepared branch".into(),
        Value::Null => format!("connection {}", holder["connection"]),
        id => text(id),
    };
    let branch = |branch: &Value| {
        let holders = Vec::from_iter(items(branch, "blocked_by").iter().map(holder)).join(", ");
        [cells(branch, &["/shard", "/state"]), vec![span(&branch["waiting_ms"]), text(&branch["connection"]), holders]]
            .concat()
    };
    if let branches @ [_, ..] = items(transaction, "branches") {
        say!("");
        output::table(&["shard", "state", "for", "connection", "blocked by"], branches.iter().map(branch));
    }
}

pub async fn run(command: Command, options: &Options) -> anyhow::Result<()> {
    let client = Client::new(&options.config)?;
    match command {
        Command::List { state, shard, name, pending, paging } => {
            let pending = pending.then(|| "true".to_owned());
            let filters = [
                ("state", state.as_ref()),
                ("shard", shard.as_ref()),
                ("name", name.as_ref()),
                ("pending", pending.as_ref()),
            ];
            show(client.get(&paging.route("/admin/transactions", &filters)).await?, options, print_list)
        }
        Command::Show { id } => show(client.get(&format!("/admin/transactions/{id}")).await?, options, print),
        Command::Abort { id, reason } => {
            show(client.post(&format!("/admin/transactions/{id}/abort"), &reason).await?, options, print)
        }
    }
}
