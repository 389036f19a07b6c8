//! A saga step that runs one list of statements, and another to undo them.

wit_bindgen::generate!({ path: "../../../wit", world: "operation-plugin" });

use exports::shardwright::plugin::operation::{Done, Error, Guest, Next, Step, Undo};
use serde::Deserialize;
use serde_json::value::RawValue;
use shardwright::plugin::sql;

#[derive(Deserialize)]
struct Input {
    commit: Vec<Statement>,
    rollback: Option<Vec<Statement>>,
}

#[derive(Deserialize)]
struct Statement {
    sql: String,
    /// Unparsed, so that no number is rounded.
    params: Option<Box<RawValue>>,
    expect_rows: Option<u64>,
    shard: Option<String>,
}

fn read(step: &Step) -> Result<Input, Error> {
    serde_json::from_str(&step.input).map_err(|error| Error::Permanent(format!("bad input: {error}")))
}

fn execute(statements: Vec<Statement>) -> Result<Vec<String>, Error> {
    let spell = |Statement { sql, params, expect_rows, shard }| sql::Statement {
        sql,
        params: params.map_or("[]".into(), |params| params.get().into()),
        expect_rows,
        shard,
    };
    sql::execute(&statements.into_iter().map(spell).collect::<Vec<_>>())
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
