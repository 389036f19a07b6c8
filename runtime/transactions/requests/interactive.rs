//! Transactions that stay open over several requests.

use super::options::{Options, Request};
use super::session::{Call, Command, InteractiveSession, Standing};
use crate::engine::Isolation;
use crate::error::{Class, Code, Error, Result};
use crate::ids::TransactionId;
use crate::protocol::State;
use crate::transactions::context::Context;
use crate::transactions::inspector::{Inspector, Status};
use crate::transactions::reply::Failure;
use crate::transactions::transaction::{Settings, Transaction};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tracing::Instrument;

#[derive(Clone)]
struct Handle {
    owner: Arc<str>,
    calls: mpsc::Sender<Call>,
    /// The semaphore has one permit, which the call under way holds.
    turn: Arc<Semaphore>,
}

/// The open interactive transactions of this node.
pub struct Sessions {
    context: Arc<Context>,
    inspector: Arc<Inspector>,
    /// The semaphore has a permit for each of `limits.open_transactions`.
    places: Arc<Semaphore>,
    open: Mutex<HashMap<TransactionId, Handle>>,
}

/// Keeps a transaction's handle listed.
struct Listing {
    sessions: Arc<Sessions>,
    id: TransactionId,
    _place: OwnedSemaphorePermit,
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.sessions.open.lock().remove(&self.id);
    }
}

impl Sessions {
    pub fn new(context: Arc<Context>, inspector: Arc<Inspector>) -> Self {
        let places = Arc::new(Semaphore::new(context.limits.open_transactions));
        Self { context, inspector, places, open: Mutex::default() }
    }

    /// Begins an interactive transaction. `owner` is the name of the only token that may use it.
    pub async fn begin(self: &Arc<Self>, request: Request, owner: Arc<str>) -> Result<Standing, Failure> {
        let (context, most) = (&self.context, self.context.limits.open_transactions);
        let options = Options::of(&request, &context.settings.get())?;
        if request.operations.is_some() {
            return Err(Code::InvalidRequest.error("send `operations` to /v1/transactions/{id}/execute").into());
        }
        let named = request.shards.unwrap_or_default();
        named.iter().try_for_each(|shard| context.shards.get(shard).map(drop))?;
        let full = |_| Code::Overloaded.error(format!("{most} transactions are open (limits.open_transactions)"));
        let place = self.places.clone().try_acquire_owned().map_err(full)?;

        // A database's default level might give each shard a snapshot from another moment.
        let isolation = options.isolation.or(Some(Isolation::ReadCommitted));
        let mut transaction = Transaction::begin(context, Settings { isolation, ..options.settings() });
        let (id, (calls, mut received)) = (transaction.id().clone(), mpsc::channel(1));
        self.open.lock().insert(id.clone(), Handle { owner: owner.clone(), calls, turn: Arc::new(Semaphore::new(1)) });
        let listing = Listing { sessions: self.clone(), id: id.clone(), _place: place };
        let task = async move {
            let _listing = listing;
            InteractiveSession::new(transaction, options.timeout).run(&mut received).await;
        };
        context.tasks.track(task.instrument(tracing::info_span!("transaction", %id)));
        self.drive(&id, Command::Begin(named), &owner).await
    }

    /// If this is cancelled before a commit starts, the transaction rolls back.
    pub async fn drive(&self, id: &TransactionId, command: Command, caller: &str) -> Result<Standing, Failure> {
        let asks_for = match command {
            Command::Commit => Some(State::Committed),
            Command::Rollback => Some(State::RolledBack),
            _ => None,
        };
        let handle = self.open.lock().get(id).cloned();
        if let Some(Handle { owner, calls, turn }) = handle {
            if *owner != *caller {
                return Err(Code::Forbidden.error("only the token that began this transaction can drive it").into());
            }
            let Ok(turn) = turn.try_acquire_owned() else {
                let state = self.context.in_flight.get(&id.serial()).map_or(State::Active, |live| live.history.state);
                let busy = Code::TransactionBusy.error("another call on this transaction is still running");
                return Err(Failure::of(id.clone(), state, busy));
            };
            let (answer, answered) = oneshot::channel();
            drop(calls.send(Call { command, answer, turn }).await);
            if let Ok(outcome) = answered.await {
                return outcome;
            }
        }
        too_late(self.inspector.status(id).await?, asks_for)
    }
}

/// Answers a call on a transaction that has ended. Asking for the outcome that it already has is no error, since the
/// first reply may have been lost.
fn too_late(status: Status, asks_for: Option<State>) -> Result<Standing, Failure> {
    let Status { id, state, pending_shards, votes, error, .. } = status;
    let error = match (state, error) {
        _ if Some(state) == asks_for => return Ok(Standing { pending_shards, ..Standing::new(id, state, votes) }),
        (State::RolledBack, Some(cause)) => {
            let code = if cause.code.class() == Class::Failed { cause.code } else { Code::Cancelled };
            Error {
                code,
                sqlstate: if code == cause.code { cause.sqlstate } else { code.sqlstate() },
                operation: None,
                ..cause.context("the transaction has rolled back")
            }
        }
        (State::InDoubt, Some(cause)) => cause,
        (State::Committed, _) => Code::WrongState.error("the transaction has committed"),
        _ => Code::WrongState.error("this is not an open interactive transaction"),
    };
    Err(Failure::of(id, state, error))
}
