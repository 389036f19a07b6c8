//! Which sagas are loaded, and when the others are due. A saga has at most one runner.

use super::control::Command;
use super::{Sagas, now, runner};
use crate::error::{Code, Result};
use crate::ids::SagaId;
use crate::log::StoredSaga;
use crate::protocol::Millis;
use parking_lot::Mutex;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc};
use tracing::Instrument;

/// The most sagas that are woken at once. New sagas have a limit of their own, and never wait for these.
const MAX_WOKEN: usize = 1024;
/// Each type has its own limit, so that one service that hangs does not hold up every other type's retries.
const MAX_WOKEN_OF_A_TYPE: usize = 64;
const MAX_COMMANDS: usize = 8;
/// The longest sleep is short, because timers go by the wall clock, which may jump.
const MAX_NAP: Millis = 1000;

/// The right to start attempts.
pub type Turn = Vec<OwnedSemaphorePermit>;

struct Loaded {
    commands: mpsc::Sender<Command>,
    /// The steps that have an attempt under way.
    running: BTreeSet<usize>,
}

#[derive(Default)]
struct Board {
    loaded: HashMap<SagaId, Loaded>,
    /// A saga may have stale timers, since waking it early does no harm.
    timers: BTreeSet<(Millis, SagaId)>,
}

#[derive(Default)]
pub struct Schedule {
    board: Mutex<Board>,
    earlier: Notify,
}

impl Schedule {
    pub fn set_timer(&self, id: SagaId, time: Millis) {
        self.add_timer(&mut self.board.lock(), id, time);
    }

    fn add_timer(&self, board: &mut Board, id: SagaId, time: Millis) {
        if board.timers.first().is_none_or(|(first, _)| time < *first) {
            self.earlier.notify_one();
        }
        board.timers.insert((time, id));
    }

    /// Ends a runner's charge of its saga, unless a command has come in.
    pub fn leave(&self, id: &SagaId, commands: &mpsc::Receiver<Command>, wake: Option<Millis>) -> bool {
        let mut board = self.board.lock();
        if !commands.is_empty() {
            return false;
        }
        board.loaded.remove(id);
        wake.inspect(|wake| self.add_timer(&mut board, id.clone(), *wake));
        true
    }

    pub fn show_running(&self, id: &SagaId, running: &BTreeSet<usize>) {
        self.board.lock().loaded.entry(id.clone()).and_modify(|loaded| loaded.running.clone_from(running));
    }

    pub fn running(&self, id: &SagaId) -> BTreeSet<usize> {
        self.board.lock().loaded.get(id).map(|loaded| loaded.running.clone()).unwrap_or_default()
    }

    /// Takes charge of a saga that is not in the log yet, so that no command can load it first.
    pub fn reserve(&self, id: &SagaId) -> mpsc::Receiver<Command> {
        Self::enter(&mut self.board.lock(), id)
    }

    fn enter(board: &mut Board, id: &SagaId) -> mpsc::Receiver<Command> {
        let (commands, received) = mpsc::channel(MAX_COMMANDS);
        board.loaded.insert(id.clone(), Loaded { commands, running: BTreeSet::new() });
        received
    }
}

impl Sagas {
    pub(super) fn launch(
        self: &Arc<Self>,
        id: SagaId,
        stored: Option<StoredSaga>,
        commands: mpsc::Receiver<Command>,
        turn: Option<Turn>,
    ) {
        let span = tracing::info_span!(parent: None, "saga", %id);
        self.coordinator.tasks.track(runner::run(self.clone(), id, stored, commands, turn).instrument(span));
    }

    /// Hands a command to the saga's runner, and starts one if there is none.
    pub(super) fn send(self: &Arc<Self>, id: &SagaId, command: Command) -> Result<()> {
        let mut board = self.schedule.board.lock();
        if !board.loaded.contains_key(id) {
            self.launch(id.clone(), None, Schedule::enter(&mut board, id), None);
        }
        board.loaded[id]
            .commands
            .try_send(command)
            .map_err(|_| Code::Overloaded.error("the saga has too many commands waiting"))
    }

    async fn wake(self: Arc<Self>, id: SagaId, queues: [Arc<Semaphore>; 2]) {
        let mut turn = Turn::new();
        for queue in queues {
            turn.extend(queue.acquire_owned().await);
        }
        let mut board = self.schedule.board.lock();
        // A loaded saga sets its own timer when it is unloaded.
        if !board.loaded.contains_key(&id) && !self.stopping.is_cancelled() {
            let commands = Schedule::enter(&mut board, &id);
            self.launch(id, None, commands, Some(turn));
        }
    }

    pub(super) async fn wake_those_due(self: Arc<Self>) {
        let (all, mut by_type) = (Arc::new(Semaphore::new(MAX_WOKEN)), HashMap::new());
        while !self.stopping.is_cancelled() {
            let next = {
                let timers = &mut self.schedule.board.lock().timers;
                let nap = timers.first().map_or(MAX_NAP, |(time, _)| (time - now()).min(MAX_NAP));
                (nap <= 0).then(|| timers.pop_first()).flatten().ok_or(nap)
            };
            match next {
                Ok((_, id)) => {
                    let own = by_type
                        .entry(id.kind().to_owned())
                        .or_insert_with(|| Arc::new(Semaphore::new(MAX_WOKEN_OF_A_TYPE)));
                    tokio::spawn(self.clone().wake(id, [own.clone(), all.clone()]));
                    tokio::task::consume_budget().await;
                }
                Err(nap) => {
                    by_type.retain(|_, own| Arc::strong_count(own) > 1);
                    let _ =
                        tokio::time::timeout(Duration::from_millis(nap as u64), self.schedule.earlier.notified()).await;
                }
            }
        }
    }
}
