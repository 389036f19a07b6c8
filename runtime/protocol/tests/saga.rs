//! Random sagas under failures, lost answers, operators and crashes. Run N always takes the same course.

use crate::protocol::saga::*;
use crate::protocol::{Backoff, Millis};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use std::collections::VecDeque;

const BACKOFF: Backoff = Backoff { first: 10, most: 100 };

/// A rule that the driver breaks on purpose.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sabotage {
    None,
    SendsBeforeLogging,
    LogsAfterItsSql,
    ForgetsAnUnknownOutcome,
    SkipsSaves,
}

/// What a step has done to the world.
#[derive(Clone, Default)]
struct Effects {
    uses_http: bool,
    commits: u32,
    rollbacks: u32,
    charged: bool,
    /// The service has seen the compensation, and refuses the request if it comes late.
    cancelled: bool,
    on_its_way: bool,
    left_to_operator: bool,
}

struct Attempt {
    index: usize,
    direction: Direction,
    step: Step,
    /// Set once it has ended, until the machine hears of it.
    outcome: Option<Outcome>,
    sent: bool,
}

struct World {
    random: StdRng,
    sabotage: Sabotage,
    now: Millis,
    log: (Head, Vec<Step>),
    machine: Saga,
    effects: VecDeque<Effect>,
    attempts: Vec<Attempt>,
    steps: Vec<Effects>,
    undone: Vec<(i32, u32)>,
}

type Checked = Result<(), String>;

fn require(holds: bool, rule: &str) -> Checked {
    if holds { Ok(()) } else { Err(rule.into()) }
}

impl World {
    fn new(run: u64, sabotage: Sabotage) -> Self {
        let mut random = StdRng::seed_from_u64(run);
        let mut step = |_| {
            let (stage, priority) = (random.random_range(1..5), *[0, 0, 0, 1].choose(&mut random).unwrap());
            Step { stage, priority, max_attempts: 3, ..Step::default() }
        };
        let steps: Vec<_> = (0..=run % 5).map(&mut step).collect();
        let head =
            Head { state: SagaState::Running, deadline: random.random_range(50..2000), abort: None, paused_at: None };
        let effects =
            steps.iter().map(|_| Effects { uses_http: random.random_bool(0.5), ..Effects::default() }).collect();
        let machine = Saga::new(head, steps.clone(), BACKOFF);
        let (queue, attempts, undone) = Default::default();
        Self { random, sabotage, now: 0, log: (head, steps), machine, effects: queue, attempts, steps: effects, undone }
    }

    fn crash(&mut self) {
        self.machine = Saga::new(self.log.0, self.log.1.clone(), BACKOFF);
        self.effects.clear();
        self.attempts.clear();
    }

    fn perform(&mut self, effect: Effect) -> Checked {
        let (head, steps) = &mut self.log;
        match effect {
            Effect::Save(_) if self.sabotage == Sabotage::SkipsSaves && !self.machine.head.state.is_final() => {}
            Effect::Save(index) => {
                require(!head.state.is_final(), "an ended saga changed")?;
                require(head.abort.is_none() || head.abort == self.machine.head.abort, "it turned forwards again")?;
                *head = self.machine.head;
                index.inspect(|index| steps[*index] = self.machine.steps[*index]);
            }
            Effect::Attempt(index, direction) => {
                let step = self.machine.steps[index];
                require(head.paused_at.is_none(), "an attempt started while paused")?;
                require(head.abort.is_some() == (direction == Direction::Rollback), "the log has the other direction")?;
                let is_beside = |other: &Attempt| {
                    direction == Direction::Commit && other.index != index && other.step.stage == step.stage
                };
                require(self.attempts.iter().all(is_beside), "attempts overlap")?;
                self.attempts.push(Attempt { index, direction, step, outcome: None, sent: false });
            }
        }
        Ok(())
    }

    /// Takes one attempt a little further.
    fn progress(&mut self, position: usize, faults: bool) {
        let Attempt { index, direction, step, outcome, sent } = &mut self.attempts[position];
        let (effects, logged, random) = (&mut self.steps[*index], &mut self.log.1[*index], &mut self.random);
        if let Some(outcome) = *outcome {
            if let Outcome::Logged(step) = outcome {
                *logged = step;
            }
            self.effects.extend(self.machine.ended(self.now, *index, *direction, outcome));
            self.attempts.remove(position);
        } else if faults && random.random_bool(0.15) {
            let unsure = *sent && self.sabotage != Sabotage::ForgetsAnUnknownOutcome;
            *outcome = Some(Outcome::Failed { retryable: random.random_bool(0.7), unsure, jitter: random.random() });
        } else if effects.uses_http && !*sent {
            *sent = true;
            if *direction == Direction::Rollback {
                (effects.charged, effects.cancelled) = (false, true);
            } else {
                *logged = if self.sabotage == Sabotage::SendsBeforeLogging { *logged } else { step.about_to_send() };
                effects.on_its_way = true;
            }
        } else {
            let after = if *direction == Direction::Commit {
                (effects.commits, effects.charged) = (effects.commits + 1, effects.uses_http);
                step.committed(true, random.random_bool(0.1).then(|| step.stage + 2))
            } else {
                // Without rollback data, a compensation runs no SQL.
                effects.rollbacks += u32::from(effects.commits > 0);
                self.undone.push((step.priority, step.stage));
                step.rolled_back()
            };
            *logged = if self.sabotage == Sabotage::LogsAfterItsSql { *logged } else { after };
            *outcome = Some(Outcome::Logged(after));
        }
    }

    fn act(&mut self, action: Action) {
        let Ok(effects) = self.machine.act(self.now, action) else { return };
        self.effects.extend(effects);
        if let Action::Resolve(index) = action {
            self.steps[index].left_to_operator = true;
        }
    }

    fn deliver(&mut self, index: usize) {
        let effects = &mut self.steps[index];
        effects.charged |= std::mem::take(&mut effects.on_its_way) && !effects.cancelled;
    }

    fn tick(&mut self, faults: bool) -> Checked {
        let (chance, index) = (self.random.random_range(0..100), self.random.random_range(0..self.steps.len()));
        if faults && chance < 6 {
            self.crash();
        } else if let Some(effect) = self.effects.pop_front() {
            self.perform(effect)?;
        } else if faults && chance < 12 {
            let actions =
                [Action::Cancel, Action::Pause, Action::Resume, Action::Resume, Action::Retry, Action::Resolve(index)];
            let action = *actions.choose(&mut self.random).unwrap();
            self.act(action);
        } else if chance < 20 {
            self.deliver(index);
        } else if chance < 70 && !self.attempts.is_empty() {
            self.progress(index % self.attempts.len(), faults);
        } else if !faults && matches!(self.machine.head.state, SagaState::Paused | SagaState::Stuck) {
            self.act(if self.machine.head.state == SagaState::Paused { Action::Resume } else { Action::Retry });
        } else {
            // Time passes as the machine asks, so one that forgets to ask is caught.
            let wake = self.machine.wake_at().filter(|_| self.attempts.is_empty());
            self.now = wake.unwrap_or(self.now + 1).max(self.now);
            self.effects.extend(self.machine.advance(self.now));
        }
        require(
            self.steps.iter().all(|step| step.commits <= 1 && step.rollbacks <= step.commits),
            "SQL was applied twice",
        )
    }

    fn run(mut self) -> Result<SagaState, String> {
        for tick in 0..2000 {
            self.tick(tick < 150)?;
        }
        (0..self.steps.len()).for_each(|index| self.deliver(index));
        let (head, logged) = &self.log;
        require(head.state.is_final(), "it never ended")?;
        require(self.undone.is_sorted_by(|first, then| first >= then), "it was undone out of order")?;
        for (effects, step) in self.steps.iter().zip(logged).filter(|(effects, _)| !effects.left_to_operator) {
            if head.state == SagaState::Completed {
                let is_jumped = logged.iter().any(|other| other.stage < step.stage && other.next > Some(step.stage));
                require(effects.rollbacks == 0 && (effects.commits == 1 || is_jumped), "it completed in part")?;
            } else {
                require(effects.commits == effects.rollbacks && !effects.charged, "it was undone in part")?;
            }
        }
        Ok(head.state)
    }
}

#[test]
fn every_saga_ends_completed_or_fully_undone() {
    let run = |run| World::new(run, Sabotage::None).run().unwrap_or_else(|rule| panic!("run {run}: {rule}"));
    let endings: Vec<_> = (0..1000).map(run).collect();
    for state in [SagaState::Completed, SagaState::Compensated, SagaState::Failed] {
        assert!(endings.iter().filter(|ending| **ending == state).count() > 50, "few sagas are {state:?}");
    }
}

#[test]
fn each_broken_rule_is_caught() {
    use Sabotage::*;
    for sabotage in [SendsBeforeLogging, LogsAfterItsSql, ForgetsAnUnknownOutcome, SkipsSaves] {
        assert!((0..1000).any(|run| World::new(run, sabotage).run().is_err()), "{sabotage:?} went unnoticed");
    }
}

#[test]
fn waits_double_up_to_their_limit_and_half_of_each_is_jitter() {
    for (jitter, expected) in [(0, [5, 10, 20, 40, 50]), (u16::MAX, [10, 20, 40, 80, 100])] {
        let head = Head { state: SagaState::Running, deadline: Millis::MAX, abort: None, paused_at: None };
        let (mut saga, mut now) = (Saga::new(head, vec![Step { max_attempts: 9, ..Step::default() }], BACKOFF), 0);
        let waits = expected.map(|_| {
            assert_eq!(saga.advance(now), [Effect::Attempt(0, Direction::Commit)]);
            saga.ended(now, 0, Direction::Commit, Outcome::Failed { retryable: true, unsure: false, jitter });
            let wake = saga.wake_at().unwrap();
            assert_eq!(saga.advance(wake - 1), []);
            wake - std::mem::replace(&mut now, wake)
        });
        assert_eq!(waits, expected);
    }
}
