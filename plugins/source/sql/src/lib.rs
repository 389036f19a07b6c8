//! A saga step that runs one list of statements and events, and another to undo them.

wit_bindgen::generate!({ path: "../../../wit", world: "operation-plugin" });

use exports::shardwright::plugin::operation::{Done, Error, Guest, Next, Step, Undo};
use serde::Deserialize;
use serde_json::value::RawValue;
use shardwright::plugin::{events, sql};

#[derive(Deserialize)]
struct Input {
    commit: Vec<Statement>,
    rollback: Option<Vec<Statement>>,
}

#[derive(Deserialize)]
struct Statement {
    sql: Option<String>,
    /// Unparsed, so that no number is rounded.
    params: Option<Box<RawValue>>,
    expect_rows: Option<u64>,
    shard: Option<String>,
    #[serde(default)]
    publish: Option<Message>,
}

#[derive(Deserialize)]
struct Message {
    topic: String,
    key: Option<Box<RawValue>>,
    payload: Option<Box<RawValue>>,
}

fn read(step: &Step) -> Result<Input, Error> {
    serde_json::from_str(&step.input).map_err(|error| Error::Permanent(format!("bad input: {error}")))
}

fn publish(Message { topic, key, payload }: Message) -> Result<(), Error> {
    let key_text = |key: Box<RawValue>| match key.get().as_bytes() {
        [b'-' | b'0'..=b'9', ..] => Ok(key.get().into()),
        _ => serde_json::from_str(key.get()).map_err(|_| Error::Permanent("`key` must be a string or a number".into())),
    };
    let payload = payload.map_or("null".into(), |payload| payload.get().into());
    events::publish(&events::Message { topic, key: key.map(key_text).transpose()?, payload })
}

/// All the SQL goes in one call, which takes the shards in their order.
fn execute(mut statements: Vec<Statement>) -> Result<Vec<String>, Error> {
    let messages: Vec<_> = statements.iter_mut().map(|statement| statement.publish.take()).collect();
    let spell = |Statement { sql, params, expect_rows, shard, .. }| {
        let params = params.map_or("[]".into(), |params| params.get().into());
        Some(sql::Statement { sql: sql?, params, expect_rows, shard })
    };
    let statements: Vec<_> = statements.into_iter().filter_map(spell).collect();
    let mut results = if statements.is_empty() { Vec::new() } else { sql::execute(&statements)? }.into_iter();
    let result = |message: Option<Message>| match message {
        Some(message) => publish(message).map(|()| "{}".into()),
        None => Ok(results.next().unwrap_or_default()),
    };
    messages.into_iter().map(result).collect()
}

pub struct Plugin;

impl Guest for Plugin {
    fn commit(step: Step) -> Result<Done, Error> {
        let Input { commit, rollback } = read(&step)?;
        let output = format!("[{}]", execute(commit)?.join(","));
        // The step's input already has all that the compensation needs.
        let undo = if rollback.unwrap_or_default().is_empty() { Undo::Nothing } else { Undo::Data(Vec::new()) };
        Ok(Done { output, undo, next: Next::Planned })
    }

    fn rollback(step: Step, data: Option<Vec<u8>>) -> Result<(), Error> {
        match data {
            Some(_) => execute(read(&step)?.rollback.unwrap_or_default()).map(drop),
            None => Ok(()),
        }
    }
}

// The exported symbol names are not valid for native linkers.
#[cfg(target_arch = "wasm32")]
export!(Plugin);
