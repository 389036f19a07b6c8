//! One sweep of one shard: finishes the branches that no live transaction owns.
//!
//! Traffic goes on during a sweep, so the order of its reads matters:
//!
//! 1. the shard's prepared branches
//! 2. the transactions in flight
//! 3. the decisions
//! 4. the transactions in flight, again
//! 5. the prepared branches, again
//!
//! A branch in (1) whose transaction is not in (2) can gain no decision after (3), so it is safe to
//! roll back if it has none. A decision in (3) whose transaction is not in (4) is nobody else's to
//! finish, and (5) shows whether its branch is still prepared. A prepare that lands after its client
//! has died is caught by a later sweep.

use super::Durability;
use crate::ids::Serial;
use std::collections::{BTreeSet, VecDeque};

pub type Serials = BTreeSet<Serial>;

/// Effects come one at a time. Each is answered by one event.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    ListPrepared,
    ListInFlight,
    /// List the decisions that await this shard, and those of these transactions that have committed.
    ListDecisions(Serials),
    Commit(Serial),
    Rollback(Serial),
    /// Succeeds if the branch's marker is visible. That the branch is not prepared proves nothing.
    FindMarker(Serial),
    /// Apply the logged rows, unless the marker is there. Checking and applying are one transaction.
    Replay(Serial),
    /// Write a [sync point](super::loss) that covers the branch, whose commit may not have reached the standbys yet.
    Sync(Serial),
    /// Log that sync point, and drop this shard's part of the decision, and with it its hold on the gate.
    Forget(Serial),
    /// The sweep is over. If `settled`, no decision that it found is left, and the gate may open.
    End {
        settled: bool,
    },
}

#[derive(Clone, Debug)]
pub enum Event {
    Listed(Serials),
    Done,
    Failed,
}

pub struct Sweep {
    durability: Durability,
    reads: Vec<Serials>,
    /// For each branch, the steps left. A step runs only if the one before it succeeded.
    work: VecDeque<VecDeque<Effect>>,
    settled: bool,
}

impl Sweep {
    pub fn start(durability: Durability) -> (Self, Effect) {
        (Self { durability, reads: Vec::new(), work: VecDeque::new(), settled: true }, Effect::ListPrepared)
    }

    pub fn handle(&mut self, event: Event) -> Effect {
        match (event, self.work.front_mut()) {
            (Event::Listed(serials), None) => {
                self.reads.push(serials);
                match self.reads.as_slice() {
                    [_] | [_, _, _] => return Effect::ListInFlight,
                    [prepared, in_flight] => return Effect::ListDecisions(prepared - in_flight),
                    [_, _, _, _] => return Effect::ListPrepared,
                    _ => self.plan(),
                }
            }
            (Event::Failed, None) => self.settled = false,
            (Event::Done, Some(steps)) => drop(steps.pop_front()),
            (Event::Failed, Some(steps)) => {
                self.settled &= matches!(steps.front(), Some(Effect::Rollback(_)));
                steps.clear();
            }
            (event, _) => panic!("recovery protocol: unexpected {event:?}"),
        }
        self.work.pop_front_if(|steps| steps.is_empty());
        let next = self.work.front().and_then(VecDeque::front);
        next.cloned().unwrap_or(Effect::End { settled: self.settled })
    }

    fn plan(&mut self) {
        let [prepared, in_flight, decided, in_flight_later, prepared_later] = self.reads.as_slice() else {
            panic!("recovery protocol: planning after {} reads", self.reads.len());
        };
        for serial in decided - in_flight_later {
            let commit = prepared_later.contains(&serial).then(|| Effect::Commit(serial.clone()));
            let confirm = match self.durability {
                Durability::Native | Durability::Marked => Effect::FindMarker(serial.clone()),
                Durability::Redo => Effect::Replay(serial.clone()),
            };
            let ending = [confirm, Effect::Sync(serial.clone()), Effect::Forget(serial)];
            self.work.push_back(commit.into_iter().chain(ending).collect());
        }
        for serial in &(&(prepared - in_flight) - decided) & prepared_later {
            self.work.push_back([Effect::Rollback(serial)].into());
        }
    }
}
