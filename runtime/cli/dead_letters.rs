//! `events dead`.

use super::Options;
use super::client::{Client, escaped, with_query};
use super::data::unless_json;
use super::events::print_event;
use super::operating::Paging;
use super::output::{self, cells, items, say, text};
use crate::error::printable;
use serde_json::{Value, json};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List dead letters, in the order of their events
    List {
        subscription: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show a dead letter's event and error
    Show { id: String },
    /// Try once more, now
    Retry(Chosen),
    /// Give up for good
    Drop(Chosen),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Chosen {
    ids: Vec<String>,
    /// Every dead letter of this subscription or source
    #[arg(long, value_name = "SUBSCRIPTION")]
    all: Option<String>,
}

const ROUTE: &str = "/admin/dead-letters";

/// All are listed first, so that a retry which makes new dead letters still ends.
async fn ids(client: &Client, Chosen { ids, all }: &Chosen) -> anyhow::Result<Vec<String>> {
    let (mut ids, mut after, mut has_more) = (ids.clone(), None, all.is_some());
    while has_more {
        let route = with_query(ROUTE, &[("subscription", all.as_ref()), ("after", after.as_ref())]);
        let page: Value = client.get(&route).await?.succeeded()?.parse()?;
        ids.extend(items(&page, "dead_letters").iter().map(|letter| text(&letter["id"])));
        after = page["next"].as_str().map(String::from);
        has_more = after.is_some();
    }
    Ok(ids)
}

async fn remove(client: &Client, chosen: &Chosen, retries: bool, options: &Options) -> anyhow::Result<()> {
    let (mut done, mut failed) = (Vec::new(), Vec::new());
    for id in ids(client, chosen).await? {
        let route = format!("{ROUTE}/{}", escaped(&id));
        let answer = if retries {
            client.post(&format!("{route}/retry"), &json!({})).await
        } else {
            client.delete(&route).await
        };
        match answer?.error {
            None => done.push(id),
            Some(error) => {
                (!options.json).then(|| eprintln!("{}", printable(&error.message)));
                failed.push(json!({"id": id, "error": error}));
            }
        }
    }
    let verb = if retries { "delivered" } else { "dropped" };
    if options.json {
        say!("{}", json!({verb: done, "failed": failed}))
    } else {
        say!("{verb} {}", done.len())
    }
    anyhow::ensure!(failed.is_empty(), "{} could not be {verb}", failed.len());
    Ok(())
}

pub async fn run(client: &Client, command: &Command, options: &Options) -> anyhow::Result<()> {
    match command {
        Command::Retry(chosen) => remove(client, chosen, true, options).await?,
        Command::Drop(chosen) => remove(client, chosen, false, options).await?,
        Command::List { subscription, paging } => {
            let route = paging.route(ROUTE, &[("subscription", subscription.as_ref())]);
            if let Some(answer) = unless_json(client.get(&route).await?, options)? {
                let (page, fields) =
                    (answer.parse::<Value>()?, ["/id", "/topic", "/attempts", "/failed_at", "/error/message"]);
                let rows = items(&page, "dead_letters").iter().map(|letter| cells(letter, &fields));
                output::table(&["id", "topic", "attempts", "failed", "error"], rows);
                output::say_if_more(&page);
            }
        }
        Command::Show { id } => {
            if let Some(answer) = unless_json(client.get(&format!("{ROUTE}/{}", escaped(id))).await?, options)? {
                let shown = cells(&answer.outline()?, &["/attempts", "/failed_at", "/error/message", "/error/code"]);
                print_event(&answer)?;
                say!("\nAttempt {} failed at {}: {} [{}]", shown[0], shown[1], printable(&shown[2]), shown[3]);
            }
        }
    }
    Ok(())
}
