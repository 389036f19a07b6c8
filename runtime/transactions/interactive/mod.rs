//! Transactions that stay open over several requests.

mod conversation;
mod participants;
mod savepoints;

use super::Coordinator;
use super::options::Options;
use super::request::{Failure, Operation, Request};
use super::status::Status;
use crate::error::{Class, Code, Error, Result};
use crate::ids::{ShardId, TransactionId};
use crate::protocol::{State, Vote};
use crate::shards::Outcome;
use conversation::Conversation;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tracing::Instrument;

pub enum Command {
    Begin(Vec<String>),
    Execute(Vec<Operation>),
    Enlist(Vec<String>),
    Savepoint(String),
    RollBackTo(String),
    Release(String),
    Commit,
    Rollback,
}

/// A transaction after a call that succeeded.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "OpenTransaction")]
pub struct Standing {
    id: TransactionId,
    state: State,
    shards: Vec<ShardId>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pending_shards: Vec<ShardId>,
    votes: BTreeMap<ShardId, Vote>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    savepoints: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    results: Option<Vec<Outcome>>,
}

impl Standing {
    fn new(id: TransactionId, state: State, votes: BTreeMap<ShardId, Vote>) -> Self {
        let shards = votes.keys().cloned().collect();
        Self { id, state, shards, pending_shards: Vec::new(), votes, savepoints: Vec::new(), results: None }
    }
}

struct Call {
    command: Command,
    answer: oneshot::Sender<Result<Standing, Failure>>,
    floor: OwnedSemaphorePermit,
}

impl Call {
    fn answer(self, outcome: Result<Standing, Failure>) -> bool {
        // First, so that a client's next call never finds its last one still running.
        drop(self.floor);
        self.answer.send(outcome).is_ok()
    }
}

#[derive(Clone)]
struct Handle {
    owner: Arc<str>,
    calls: mpsc::Sender<Call>,
    /// One permit, for the call under way.
    floor: Arc<Semaphore>,
}

#[derive(Default)]
pub(super) struct Conversations(Mutex<HashMap<TransactionId, Handle>>);

/// Keeps a transaction's handle listed.
struct Listing(Arc<Coordinator>, TransactionId);

impl Drop for Listing {
    fn drop(&mut self) {
        self.0.conversations.0.lock().remove(&self.1);
    }
}

impl Coordinator {
    /// `owner` is the name of the only token that may drive it.
    pub async fn begin(self: &Arc<Self>, request: Request, owner: Arc<str>) -> Result<Standing, Failure> {
        let options = Options::of(&request, &self.settings.get())?;
        if request.operations.is_some() {
            return Err(Code::InvalidRequest.error("send `operations` to /v1/transactions/{id}/execute").into());
        }
        let named = request.shards.unwrap_or_default();
        named.iter().try_for_each(|shard| self.shards.get(shard).map(drop))?;
        let id = TransactionId::new(options.name.as_deref(), chrono::Utc::now());
        let (calls, mut received) = mpsc::channel(1);
        {
            let (mut open, most) = (self.conversations.0.lock(), self.limits.open_transactions);
            if open.len() >= most {
                return Err(Code::Overloaded
                    .error(format!("{most} transactions are open (limits.open_transactions)"))
                    .into());
            }
            open.insert(id.clone(), Handle { owner: owner.clone(), calls, floor: Arc::new(Semaphore::new(1)) });
        }
        let listing = Listing(self.clone(), id.clone());
        let task = async move {
            let listing = listing;
            Conversation::new(&listing.0, listing.1.clone(), &options).run(&mut received).await;
        };
        self.running.spawn(task.instrument(tracing::info_span!("transaction", %id)));
        self.drive(&id, Command::Begin(named), &owner).await
    }

    /// If this is cancelled before a commit starts, the transaction rolls back.
    pub async fn drive(&self, id: &TransactionId, command: Command, caller: &str) -> Result<Standing, Failure> {
        let asks_for = match command {
            Command::Commit => Some(State::Committed),
            Command::Rollback => Some(State::RolledBack),
            _ => None,
        };
        let handle = self.conversations.0.lock().get(id).cloned();
        if let Some(Handle { owner, calls, floor }) = handle {
            if *owner != *caller {
                return Err(Code::Forbidden.error("only the token that began this transaction can drive it").into());
            }
            let Ok(floor) = floor.try_acquire_owned() else {
                let state = self.in_flight.get(&id.serial()).map_or(State::Active, |live| live.history.state);
                let busy = Code::TransactionBusy.error("another call on this transaction is still running");
                return Err(Failure::of(id.clone(), state, busy));
            };
            let (answer, answered) = oneshot::channel();
            drop(calls.send(Call { command, answer, floor }).await);
            if let Ok(outcome) = answered.await {
                return outcome;
            }
        }
        too_late(self.status(id).await?, asks_for)
    }
}

/// Asking again for the outcome that it has is no error: the first reply may have been lost.
fn too_late(status: Status, asks_for: Option<State>) -> Result<Standing, Failure> {
    let Status { id, state, pending_shards, votes, error, .. } = status;
    let error = match (state, error) {
        _ if Some(state) == asks_for => return Ok(Standing { pending_shards, ..Standing::new(id, state, votes) }),
        (State::RolledBack, Some(cause)) => {
            let code = if cause.code.class() == Class::Failed { cause.code } else { Code::Cancelled };
            Error { code, operation: None, ..cause.context("the transaction has rolled back") }
        }
        (State::InDoubt, Some(cause)) => cause,
        (State::Committed, _) => Code::WrongState.error("the transaction has committed"),
        _ => Code::WrongState.error("this is not an open interactive transaction"),
    };
    Err(Failure::of(id, state, error))
}
