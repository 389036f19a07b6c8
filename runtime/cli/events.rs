//! `events`: publish and show events, and steer subscriptions.

use super::Options;
use super::client::{Answer, Client, escaped, with_query};
use super::data::{param, unless_json};
use super::output::{self, cells, items, say, text};
use crate::envelope::Publish;
use crate::error::printable;
use crate::value::Param;
use serde_json::{Value, json};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Publish one event
    Publish {
        topic: String,
        /// As JSON
        payload: Option<String>,
        /// Events with one key are delivered in order
        #[arg(long, allow_hyphen_values = true)]
        key: Option<String>,
    },
    /// List events, newest first
    List {
        #[arg(long)]
        topic: Option<String>,
        /// Where the last page ended
        #[arg(long)]
        after: Option<String>,
        #[arg(long, default_value = "50")]
        limit: String,
    },
    /// Show one event, and how its deliveries stand
    Show { id: String },
    /// Show all that one transaction, saga or outside event has set off
    Chain { correlation_id: String },
    /// Show how each subscription and source stands
    Subscriptions,
    /// Deliver nothing to a subscription until it is resumed
    Pause { subscription: String },
    /// Go on with a paused subscription
    Resume { subscription: String },
    /// Print the secret with which a webhook is signed
    Secret { subscription: String },
    /// Drop the progress and dead letters of a subscription that has left the config
    Forget { subscription: String },
    /// List, show, retry and drop the events that could not be delivered
    #[command(subcommand)]
    Dead(super::dead_letters::Command),
}

fn deliveries(view: &Value) -> String {
    let states = view["deliveries"].as_object().into_iter().flatten();
    Vec::from_iter(states.map(|(name, state)| format!("{name}: {}", text(state)))).join(", ")
}

fn print_list(page: &Value) {
    let fields = ["/event/id", "/event/time", "/event/type", "/event/partitionkey", "/event/correlationid"];
    let rows = items(page, "events").iter().map(|view| [cells(view, &fields), vec![deliveries(view)]].concat());
    output::table(&["id", "time", "topic", "key", "correlation id", "deliveries"], rows);
    output::say_if_more(page);
}

/// Prints the event as the server spelt it, so that no number is rounded.
pub fn print_event(answer: &Answer) -> anyhow::Result<()> {
    #[derive(serde::Deserialize)]
    struct Holder {
        event: Param,
    }
    say!("{}", printable(&answer.parse::<Holder>()?.event.to_json()));
    Ok(())
}

/// Prints a chain as a tree, with each event under its cause.
fn print_chain(chain: &Value) -> anyhow::Result<()> {
    let (events, mut rows) = (items(chain, "events"), Vec::new());
    anyhow::ensure!(!events.is_empty(), "no stored event has the correlation id `{}`", text(&chain["correlation_id"]));
    let cause_of = |index: usize| {
        events[..index].iter().position(|view| view["event"]["id"] == events[index]["event"]["causationid"])
    };
    let causes: Vec<_> = (0..events.len()).map(cause_of).collect();
    let effects = |cause: Option<usize>, depth: usize| {
        Vec::from_iter((0..events.len()).rev().filter(|index| causes[*index] == cause).map(|index| (index, depth)))
    };
    let mut next = effects(None, 0);
    while let Some((index, depth)) = next.pop() {
        let (view, indent) = (&events[index], "  ".repeat(depth));
        let shown = cells(view, &["/event/partitionkey", "/event/time", "/event/id"]);
        rows.push([vec![format!("{indent}{}", text(&view["event"]["type"]))], shown, vec![deliveries(view)]].concat());
        for saga in items(chain, "sagas").iter().filter(|saga| saga["causation_id"] == view["event"]["id"]) {
            rows.push(vec![
                format!("{indent}  (saga)"),
                String::new(),
                String::new(),
                text(&saga["id"]),
                text(&saga["state"]),
            ]);
        }
        next.extend(effects(Some(index), depth + 1));
    }
    output::table(&["topic", "key", "time", "id", "deliveries"], rows);
    (chain["truncated"] == true).then(|| say!("The chain is too long, so its oldest events are left out."));
    Ok(())
}

fn print_subscriptions(subscriptions: &[Value]) {
    let row = |one: &Value| {
        let backfill = &one["backfill"];
        let state = match backfill["rows"].as_u64().filter(|_| backfill["finished"] == false) {
            Some(rows) => format!("{} ({} of {rows} rows)", text(&one["state"]), backfill["done"]),
            None => text(&one["state"]),
        };
        let (topics, target) =
            (Vec::from_iter(items(one, "topics").iter().map(text)), cells(one, &["/kind", "/target"]));
        let named = vec![text(&one["name"]), topics.join(", "), target.join(" "), state];
        [named, cells(one, &["/backlog", "/dead_letters", "/error/message"])].concat()
    };
    output::table(&["name", "topics", "target", "state", "backlog", "dead", "problem"], subscriptions.iter().map(row));
}

async fn publish(client: &Client, publish: Publish) -> anyhow::Result<Answer> {
    #[derive(serde::Serialize)]
    struct Request {
        operations: [std::collections::BTreeMap<&'static str, Publish>; 1],
    }
    client.post("/v1/transactions", &Request { operations: [[("publish", publish)].into()] }).await
}

pub async fn run(command: Command, options: &Options) -> anyhow::Result<()> {
    let client = Client::new(&options.config)?;
    let route = |name: &str, action: &str| format!("/admin/subscriptions/{}{action}", escaped(name));
    let answer = match &command {
        Command::Dead(command) => return super::dead_letters::run(&client, command, options).await,
        Command::Subscriptions => {
            let all = client.list("subscriptions").await?;
            if options.json {
                say!("{}", json!({ "subscriptions": all }))
            } else {
                print_subscriptions(&all)
            }
            return Ok(());
        }
        Command::Publish { topic, payload, key } => {
            let looks_like_json = |text: &&String| text.trim_start().starts_with(['{', '[']);
            if let Some(text) = payload.as_ref().filter(looks_like_json) {
                serde_json::from_str::<Param>(text)
                    .map_err(|error| anyhow::anyhow!("the payload is not valid JSON: {error}"))?;
            }
            let (key, payload) = (key.as_ref().map(Param::text), payload.as_deref().map(param));
            publish(&client, Publish { topic: topic.clone(), key, payload, correlation_id: None }).await
        }
        Command::List { topic, after, limit } => {
            let filter = [("topic", topic.as_ref()), ("after", after.as_ref()), ("limit", Some(limit))];
            client.get(&with_query("/admin/events", &filter)).await
        }
        Command::Show { id } => client.get(&format!("/v1/events/{}", escaped(id))).await,
        Command::Chain { correlation_id } => {
            client.get(&with_query("/v1/events", &[("correlation_id", Some(correlation_id))])).await
        }
        Command::Pause { subscription } => client.post(&route(subscription, "/pause"), &json!({})).await,
        Command::Resume { subscription } => client.post(&route(subscription, "/resume"), &json!({})).await,
        Command::Secret { subscription } => client.get(&route(subscription, "/secrets")).await,
        Command::Forget { subscription } => client.delete(&route(subscription, "")).await,
    }?;
    let Some(answer) = unless_json(answer, options)? else { return Ok(()) };
    let reply = answer.outline()?;
    match command {
        Command::Publish { .. } => say!("Published. To follow it: shardwright events chain {}", text(&reply["id"])),
        Command::List { .. } => print_list(&reply),
        Command::Show { .. } => {
            print_event(&answer)?;
            say!("\nAt position {} on shard {}. {}", reply["position"], text(&reply["shard"]), deliveries(&reply));
        }
        Command::Chain { .. } => print_chain(&reply)?,
        Command::Secret { .. } => items(&reply, "secrets").iter().for_each(|secret| say!("{}", text(secret))),
        _ => say!("{} is {}", text(&reply["name"]), text(&reply["state"])),
    }
    Ok(())
}
