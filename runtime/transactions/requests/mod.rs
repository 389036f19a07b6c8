//! The kinds of transaction that clients ask for. Each is a plain user of [`Transaction`](super::Transaction).

mod interactive;
mod one_shot;
mod options;
mod queries;
mod session;
mod statements;

pub use interactive::Sessions;
pub use one_shot::{Reply, Work, one_shot};
pub use options::{Options, Request, time_limit};
pub use queries::{describe, query, stream, stream_with_events};
pub use session::{Command, Standing};
pub use statements::transact;
