//! Deletes one shard's markers, once the log holds all that they prove.
//!
//! A marker must outlive its decision, or recovery would replay the branch a second time. Decisions
//! are forgotten without a sync, so one could come back after a power cut: the sync that makes the
//! harvest durable also makes the forgetting durable.

use super::recovery::{Event, Serials};

/// Effects come one at a time. Each is answered by one event.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    ListMarkers,
    ListInFlight,
    /// List the decisions that await this shard.
    ListDecisions,
    /// Write a [sync point](super::loss) that covers these markers, whose commits may not have reached the standbys yet.
    Sync(Serials),
    /// Copy these markers' outcomes and idempotency keys to the log, replace their receipts with that sync point, and
    /// sync the log.
    Harvest(Serials),
    DeleteMarkers(Serials),
    End,
}

pub struct Cleanup {
    asked: Effect,
    spent: Serials,
}

impl Cleanup {
    pub fn start() -> (Self, Effect) {
        (Self { asked: Effect::ListMarkers, spent: Serials::new() }, Effect::ListMarkers)
    }

    pub fn handle(&mut self, event: Event) -> Effect {
        let next = match (&self.asked, event) {
            (_, Event::Failed) | (Effect::DeleteMarkers(_), Event::Done) => Effect::End,
            (Effect::ListMarkers, Event::Listed(markers)) => {
                self.spent = markers;
                Effect::ListInFlight
            }
            (Effect::ListInFlight, Event::Listed(in_flight)) => {
                self.spent = &self.spent - &in_flight;
                Effect::ListDecisions
            }
            (Effect::ListDecisions, Event::Listed(decided)) => {
                self.spent = &self.spent - &decided;
                Effect::Sync(self.spent.clone())
            }
            (Effect::Sync(spent), Event::Done) => Effect::Harvest(spent.clone()),
            (Effect::Harvest(spent), Event::Done) => Effect::DeleteMarkers(spent.clone()),
            (asked, event) => panic!("clean-up protocol: {event:?} in answer to {asked:?}"),
        };
        self.asked = if self.spent.is_empty() { Effect::End } else { next };
        self.asked.clone()
    }
}
