//! Holds new work back while a shard may lack a committed transaction.

use crate::error::{Code, Error, Result};
use crate::ids::Serial;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::sync::{Notify, watch};

const MAX_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Health {
    Up,
    Recovering,
    Down,
}

#[derive(Default)]
struct State {
    /// A sweep has settled the decisions from before this process started.
    swept: bool,
    /// How often the gate has been closed until the next sweep, and after how many of those a sweep has succeeded.
    closings: u64,
    swept_closings: u64,
    /// Another node has left a decided branch to recovery.
    deferred_elsewhere: bool,
    /// Decided branches that this process has left to recovery.
    deferred: BTreeSet<Serial>,
    /// Why the last sweep failed.
    problem: Option<Error>,
    sweeps: u64,
}

impl State {
    fn is_open(&self) -> bool {
        self.was_swept() && self.deferred.is_empty() && !self.deferred_elsewhere
    }

    fn was_swept(&self) -> bool {
        self.swept && self.swept_closings == self.closings
    }

    fn refusal(&self) -> Error {
        self.problem
            .clone()
            .unwrap_or_else(|| Code::ShardUnavailable.error("the shard is finishing committed transactions"))
    }
}

/// How the gate stood when a sweep began.
#[derive(Clone, Copy)]
pub struct Occasion {
    pub is_first: bool,
    /// The gate is closed, and waits for this sweep.
    pub is_closed: bool,
    closings: u64,
}

#[derive(Default)]
pub struct Gate {
    state: watch::Sender<State>,
    sweep_wanted: Notify,
    /// An operator keeps new branches out.
    drained: AtomicBool,
}

impl Gate {
    pub fn is_open(&self) -> bool {
        self.state.borrow().is_open()
    }

    pub fn is_drained(&self) -> bool {
        self.drained.load(Ordering::SeqCst)
    }

    pub fn set_drained(&self, is_drained: bool) {
        self.drained.store(is_drained, Ordering::SeqCst);
    }

    /// Returns once a whole sweep has begun and ended since the call. The caller bounds the wait.
    pub async fn sweep_anew(&self) {
        let mut changes = self.state.subscribe();
        let enough = changes.borrow().sweeps + 2;
        let is_done = |state: &State| {
            self.request_sweep();
            state.sweeps >= enough
        };
        drop(changes.wait_for(is_done).await);
    }

    /// Says whether the shard has been swept since the start, and since [`Self::close`].
    pub fn was_swept(&self) -> bool {
        self.state.borrow().was_swept()
    }

    pub fn begin_sweep(&self) -> Occasion {
        let state = self.state.borrow();
        Occasion { is_first: !state.swept, is_closed: !state.was_swept(), closings: state.closings }
    }

    /// Closes the gate until a sweep that begins later has succeeded. A node has departed, or the database may have lost
    /// something.
    pub fn close(&self) {
        self.state.send_modify(|state| state.closings += 1);
        self.request_sweep();
    }

    /// The decided branches that this node has left to recovery.
    pub fn deferred(&self) -> BTreeSet<Serial> {
        self.state.borrow().deferred.clone()
    }

    pub fn set_deferred_elsewhere(&self, is_deferred: bool) {
        self.state
            .send_if_modified(|state| std::mem::replace(&mut state.deferred_elsewhere, is_deferred) != is_deferred);
    }

    pub fn health(&self) -> (Health, Option<Error>) {
        let state = self.state.borrow();
        let health = match &state.problem {
            Some(_) => Health::Down,
            None if state.is_open() => Health::Up,
            None => Health::Recovering,
        };
        (health, state.problem.clone())
    }

    /// Waits until the gate opens, or until a whole sweep since the call has failed to open it.
    pub async fn pass(&self) -> Result<()> {
        // The wait is boxed, which keeps the future small for the callers that find the gate open.
        if self.is_open() { Ok(()) } else { Box::pin(self.wait()).await }
    }

    async fn wait(&self) -> Result<()> {
        let mut changes = self.state.subscribe();
        let enough = changes.borrow().sweeps + 2;
        let _ = tokio::time::timeout(
            MAX_WAIT,
            changes.wait_for(|state| {
                let done = state.is_open() || (state.problem.is_some() && state.sweeps >= enough);
                if !done {
                    self.request_sweep();
                }
                done
            }),
        )
        .await;
        let state = self.state.borrow();
        if state.is_open() { Ok(()) } else { Err(state.refusal()) }
    }

    pub fn defer(&self, serial: Serial) {
        self.state.send_if_modified(|state| state.deferred.insert(serial));
    }

    pub fn settle(&self, serial: &Serial) {
        self.state.send_if_modified(|state| state.deferred.remove(serial));
    }

    pub fn end_sweep(&self, occasion: Occasion, result: Result<()>) {
        self.state.send_modify(|state| {
            state.sweeps += 1;
            state.problem = result.err();
            match &state.problem {
                None => (state.swept, state.swept_closings) = (true, occasion.closings),
                // The URL may now lead to another database than the one that holds the rows.
                Some(problem) if problem.code == Code::ShardMisconfigured => state.swept = false,
                Some(_) => {}
            }
        });
    }

    pub fn request_sweep(&self) {
        self.sweep_wanted.notify_one();
    }

    pub async fn sweep_requested(&self) {
        self.sweep_wanted.notified().await;
    }
}
