//! Connects the handler to `wit/deps/shardwright.wit`.

mod handler;

wit_bindgen::generate!({ path: "wit", generate_all });

use exports::shardwright::plugin::handler::{Error, Event, Guest};
use shardwright::plugin::events::{self, Message};
use shardwright::plugin::sql::{self, Statement};

struct Plugin;

impl Guest for Plugin {
    fn handle(event: Event) -> Result<(), Error> {
        handler::restock(event.key, event.payload, sql::execute, events::publish)
    }
}

export!(Plugin);
