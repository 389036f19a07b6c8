//! One saga: which step to run next, forwards or backwards, and what to log first.
//!
//! An *attempt* runs one step in one direction. Its SQL is a transaction that always commits in two
//! phases, and the step's new state is logged in the same write as that decision. So the log alone
//! says whether a step's SQL was applied, and an attempt that it does not show can never commit late.
//!
//! Nothing covers an HTTP effect in that way. Before an attempt's first request that could have one,
//! it logs that the step *owes* a compensation. Only a plain refusal of each request takes that back.
//!
//! A saga turns backwards once and for all, and that is logged before any compensation starts. It
//! waits for its running attempts, and then compensates the steps that owe it, one at a time.

use super::{Backoff, Millis};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// As a step's `next`, it skips all later stages.
pub const END: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SagaState {
    Running,
    Completed,
    Compensating,
    Compensated,
    /// The saga has failed, and had nothing to undo.
    Failed,
    Paused,
    /// A compensation needs an operator.
    Stuck,
}

impl SagaState {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Completed | Self::Compensated | Self::Failed)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    Commit,
    Rollback,
}

/// Why a saga started to compensate.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Abort {
    Step(usize),
    Timeout,
    Cancelled,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub state: SagaState,
    pub deadline: Millis,
    pub abort: Option<Abort>,
    pub paused_at: Option<Millis>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum StepState {
    #[default]
    Pending,
    Skipped,
    Completed,
    Failed,
    Compensated,
    Stuck,
    /// An operator has taken over its compensation.
    Resolved,
}

/// Counts a step's failures in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tries {
    pub failures: u32,
    pub retry_at: Millis,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub stage: u32,
    /// Steps with a higher priority are compensated first.
    pub priority: i32,
    pub max_attempts: u32,
    /// The stage to go on with, if not the following one.
    pub next: Option<u32>,
    pub state: StepState,
    /// The step has, or may have, an effect to undo.
    pub owes: bool,
    pub commit: Tries,
    pub rollback: Tries,
}

impl Step {
    /// What an attempt logs before a request that could have an effect.
    pub fn about_to_send(self) -> Self {
        Self { owes: true, ..self }
    }

    /// What an attempt logs with its transaction's decision.
    pub fn committed(self, owes: bool, next: Option<u32>) -> Self {
        Self { state: StepState::Completed, owes, next: next.or(self.next), ..self }
    }

    pub fn rolled_back(self) -> Self {
        Self { state: StepState::Compensated, owes: false, ..self }
    }

    fn tries(&mut self, direction: Direction) -> &mut Tries {
        if direction == Direction::Commit { &mut self.commit } else { &mut self.rollback }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    /// Make the head and this step durable, in one write, before any later effect.
    Save(Option<usize>),
    /// Answered by [`Saga::ended`].
    Attempt(usize, Direction),
}

#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    /// The attempt succeeded, and the log has the step as given here.
    Logged(Step),
    /// The step's condition does not hold.
    Skipped,
    /// None of the attempt's SQL was applied. If `unsure`, one of its HTTP requests may have had an effect.
    Failed { retryable: bool, unsure: bool, jitter: u16 },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Cancel,
    Pause,
    Resume,
    Retry,
    Resolve(usize),
}

pub struct Saga {
    pub head: Head,
    pub steps: Vec<Step>,
    backoff: Backoff,
    running: BTreeSet<usize>,
}

/// The stage that is not finished, after any jumps. `None` once all are.
pub fn current_stage(steps: &[Step]) -> Option<u32> {
    let mut from = 0;
    loop {
        let stage = steps.iter().map(|step| step.stage).filter(|stage| *stage >= from).min()?;
        let in_stage = || steps.iter().filter(|step| step.stage == stage);
        if in_stage().any(|step| !matches!(step.state, StepState::Completed | StepState::Skipped)) {
            return Some(stage);
        }
        let jumps = in_stage().filter(|step| step.state == StepState::Completed).filter_map(|step| step.next);
        from = jumps.min().unwrap_or(0).max(stage + 1);
    }
}

impl Saga {
    /// Rebuilds a saga from what the log has. No earlier attempt may still be running.
    pub fn new(head: Head, steps: Vec<Step>, backoff: Backoff) -> Self {
        Self { head, steps, backoff, running: BTreeSet::new() }
    }

    pub fn running(&self) -> &BTreeSet<usize> {
        &self.running
    }

    fn next_to_undo(&self) -> Option<usize> {
        let owing = (0..self.steps.len()).filter(|index| self.steps[*index].owes);
        owing.max_by_key(|index| (self.steps[*index].priority, self.steps[*index].stage))
    }

    fn state(&self) -> SagaState {
        let was_undone = |step: &Step| matches!(step.state, StepState::Compensated | StepState::Resolved);
        match (self.head.abort, self.next_to_undo()) {
            (None, _) if current_stage(&self.steps).is_none() => SagaState::Completed,
            (Some(_), None) if self.running.is_empty() && self.steps.iter().any(was_undone) => SagaState::Compensated,
            (Some(_), None) if self.running.is_empty() => SagaState::Failed,
            _ if self.head.paused_at.is_some() => SagaState::Paused,
            (None, _) => SagaState::Running,
            (Some(_), Some(next)) if self.steps[next].state == StepState::Stuck => SagaState::Stuck,
            (Some(_), _) => SagaState::Compensating,
        }
    }

    /// The attempts that only wait for their time.
    fn due(&self) -> Vec<(usize, Direction, Millis)> {
        match self.head.state {
            SagaState::Running => {
                let stage = current_stage(&self.steps);
                let idle = self.steps.iter().enumerate().filter(|(index, _)| !self.running.contains(index));
                let pending = idle.filter(|(_, step)| Some(step.stage) == stage && step.state == StepState::Pending);
                pending.map(|(index, step)| (index, Direction::Commit, step.commit.retry_at)).collect()
            }
            SagaState::Compensating if self.running.is_empty() => Vec::from_iter(
                self.next_to_undo().map(|next| (next, Direction::Rollback, self.steps[next].rollback.retry_at)),
            ),
            _ => Vec::new(),
        }
    }

    /// When [`Self::advance`] will next have something to do, unless an attempt ends before.
    pub fn wake_at(&self) -> Option<Millis> {
        let deadline = (self.head.state == SagaState::Running).then_some(self.head.deadline);
        self.due().into_iter().map(|(.., time)| time).chain(deadline).min()
    }

    /// Logs a change to the head or to a step, if there is one.
    fn save(&mut self, before: Head, step: Option<usize>) -> Vec<Effect> {
        self.head.state = self.state();
        Vec::from_iter((self.head != before || step.is_some()).then_some(Effect::Save(step)))
    }

    pub fn advance(&mut self, now: Millis) -> Vec<Effect> {
        let before = self.head;
        if self.state() == SagaState::Running && now >= self.head.deadline {
            self.head.abort = Some(Abort::Timeout);
        }
        let mut effects = self.save(before, None);
        for (index, direction, _) in self.due().into_iter().filter(|(.., time)| *time <= now) {
            self.running.insert(index);
            effects.push(Effect::Attempt(index, direction));
        }
        effects
    }

    /// Panics if the attempt was not asked for: the driver is broken, and must not go on.
    pub fn ended(&mut self, now: Millis, index: usize, direction: Direction, outcome: Outcome) -> Vec<Effect> {
        assert!(self.running.remove(&index), "saga protocol: step {index} ended unasked");
        let (before, step) = (self.head, &mut self.steps[index]);
        match outcome {
            Outcome::Logged(logged) => {
                *step = logged;
                return self.save(before, None);
            }
            Outcome::Skipped => step.state = StepState::Skipped,
            Outcome::Failed { retryable, unsure, jitter } => {
                step.owes |= unsure;
                let failures = step.tries(direction).failures + 1;
                *step.tries(direction) = Tries { failures, retry_at: now + self.backoff.after(failures, jitter) };
                match direction {
                    _ if retryable && failures < step.max_attempts => {}
                    Direction::Rollback => step.state = StepState::Stuck,
                    Direction::Commit => {
                        step.state = StepState::Failed;
                        self.head.abort.get_or_insert(Abort::Step(index));
                    }
                }
            }
        }
        self.save(before, Some(index))
    }

    /// Applies an operator's action, or says why it does not apply.
    pub fn act(&mut self, now: Millis, action: Action) -> Result<Vec<Effect>, &'static str> {
        let before = self.head;
        let mut changed = Vec::new();
        match action {
            _ if before.state.is_final() => return Err("it has ended"),
            Action::Cancel if before.abort.is_some() => return Err("it is already being undone"),
            Action::Cancel => self.head = Head { abort: Some(Abort::Cancelled), paused_at: None, ..before },
            Action::Pause => self.head.paused_at = before.paused_at.or(Some(now)),
            Action::Resume => {
                let paused_at = self.head.paused_at.take().ok_or("it is not paused")?;
                self.head.deadline += (now - paused_at).max(0);
            }
            Action::Retry if before.state == SagaState::Paused => return Err("it is paused; resume it"),
            Action::Retry => {
                for (index, direction, _) in self.due() {
                    self.steps[index].tries(direction).retry_at = now;
                    changed.push(index);
                }
                if let Some(index) = self.next_to_undo().filter(|_| before.state == SagaState::Stuck) {
                    self.steps[index] =
                        Step { state: StepState::Pending, rollback: Tries::default(), ..self.steps[index] };
                    changed.push(index);
                }
            }
            Action::Resolve(index) if self.running.contains(&index) => {
                return Err("the step is running; pause the saga first");
            }
            Action::Resolve(index) => {
                let step = self.steps.get_mut(index).filter(|step| step.owes && before.abort.is_some());
                let step = step.ok_or("the step does not await compensation")?;
                *step = Step { state: StepState::Resolved, owes: false, ..*step };
                changed.push(index);
            }
        }
        self.head.state = self.state();
        Ok(if changed.is_empty() {
            vec![Effect::Save(None)]
        } else {
            changed.into_iter().map(Some).map(Effect::Save).collect()
        })
    }
}
