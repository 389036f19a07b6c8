//! Connects the step to `wit/deps/shardwright.wit`.

mod operation;

wit_bindgen::generate!({ path: "wit", generate_all });

use exports::shardwright::plugin::operation::{Done, Error, Guest, Next, Step, Undo};
use shardwright::plugin::sql::{self, Statement};

struct Plugin;

impl Guest for Plugin {
    fn commit(step: Step) -> Result<Done, Error> {
        operation::reserve(step.input, sql::execute)
    }

    fn rollback(_: Step, data: Option<Vec<u8>>) -> Result<(), Error> {
        operation::release(data, sql::execute)
    }
}

export!(Plugin);
