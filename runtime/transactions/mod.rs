//! One [`Transaction`] for every kind of work, and the services around it.
//!
//! | Part | Job |
//! |---|---|
//! | `transaction/` | The handle: it opens branches, runs statements, keeps savepoints, and ends. |
//! | `commit/` | Carries out [`crate::protocol::commit`]. No other code ends a transaction. |
//! | `requests/` | The kinds that clients ask for: one-shot, interactive, queries and streams. |
//! | `groups/`, `group_leader` | Group commit: the queues in which groups form, and the task that runs one. |
//! | `snapshots/` | Snapshots of several shards that show no half of a commit. |
//! | `recovery/` | Finishes what a crash or a lost answer has left. |
//! | `inspector/`, `deadlocks`, `freezing`, `peers` | What operators see, and the work across transactions and nodes. |
//! | `coordinator` | Builds and starts all these. |

mod commit;
mod context;
mod coordinator;
mod deadlocks;
mod event_tables;
mod freezing;
mod group_leader;
mod groups;
mod idempotency;
mod in_flight;
mod inspector;
mod peers;
mod plugin_call;
mod recovery;
mod reply;
mod requests;
mod snapshots;
mod tasks;
mod transaction;

pub use context::Context;
pub use coordinator::Coordinator;
pub use event_tables::{EventTables, INSERT_ROWS, LIST_LENGTH, explain_missing, inserts, publish};
pub use freezing::SCHEMA_LOCK;
pub use groups::MIN_TIME_TO_SHARE;
pub use idempotency::{Encode, Idempotency, Results};
pub use in_flight::Abort;
pub use inspector::{Inspection, Selection, Status};
pub use plugin_call::{Line, PluginCall, check_statement};
pub use reply::{Committed, Failure};
pub use requests::{
    Command, Options, Reply, Request, Standing, Work, describe, one_shot, query, stream, stream_with_events,
    time_limit, transact,
};
pub use tasks::{Admission, Tasks};
pub use transaction::{EventsSeen, PREPARE_TIME, Settings, Transaction};
