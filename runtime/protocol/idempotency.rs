//! Decides whether a request with an idempotency key runs, or gets the reply of an earlier one.
//!
//! A key becomes durable together with its commit: in the marker of a local commit, or with the decision. Clean-up later
//! copies a marker's key to the log and deletes the marker. A request holds a lock on its key from before this check
//! until the log has its outcome, so no other request with that key runs meanwhile. It then looks in this order:
//!
//! 1. Among the doubts. A commit in doubt has its key only in a marker, which this request need not meet, since it may
//!    commit in two phases or on another shard. So it waits for a sweep, and is refused if the doubt remains.
//! 2. In the log.
//! 3. In its shard, by inserting its own marker. After a crash the gate stays closed until the markers are in the log.
//! 4. In the log again, because clean-up may have moved the key there since the first look.

use crate::ids::ShardId;

/// Effects come one at a time. Each of the first five is answered by one event, and the others end the check.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// Answered by [`Event::Doubt`].
    FindDoubt,
    /// Let recovery try to settle the shard's doubts. Answered by [`Event::Swept`].
    Sweep(ShardId),
    /// Answered by [`Event::Found`].
    ReadLog,
    /// Open the transaction's branches, or join a commit group. Answered by [`Event::Opened`].
    Open,
    /// Read the marker, and wait until the shard's synchronous standbys have it. Answered by [`Event::Found`].
    ReadMarker(ShardId),
    /// The key is new.
    Run,
    /// Give the reply that has just been found.
    Replay,
    /// An earlier request is still in doubt on this shard.
    RefuseInDoubt(ShardId),
    /// The key was taken a moment ago, and has expired since.
    RefuseExpired,
}

#[derive(Clone, Debug)]
pub enum Event {
    /// The shard on which a commit with this key is in doubt.
    Doubt(Option<ShardId>),
    Swept,
    Found(bool),
    /// The shard on which a marker has this key already.
    Opened(Option<ShardId>),
}

pub struct KeyCheck {
    asked: Effect,
    has_swept: bool,
    has_opened: bool,
    is_taken: bool,
}

impl KeyCheck {
    pub fn start() -> (Self, Effect) {
        (Self { asked: Effect::FindDoubt, has_swept: false, has_opened: false, is_taken: false }, Effect::FindDoubt)
    }

    /// Says whether the key is known to be new. Until it is, a failure must not be reported as a rollback, because an
    /// earlier request may have committed.
    pub fn is_new(&self) -> bool {
        self.asked == Effect::Run
    }

    /// Panics on an event that answers no effect: the driver is broken, and must not go on.
    pub fn handle(&mut self, event: Event) -> Effect {
        self.asked = match (&self.asked, event) {
            (Effect::FindDoubt, Event::Doubt(None)) => Effect::ReadLog,
            (Effect::FindDoubt, Event::Doubt(Some(shard))) if self.has_swept => Effect::RefuseInDoubt(shard),
            (Effect::FindDoubt, Event::Doubt(Some(shard))) => Effect::Sweep(shard),
            (Effect::Sweep(_), Event::Swept) => {
                self.has_swept = true;
                Effect::FindDoubt
            }
            (Effect::ReadLog | Effect::ReadMarker(_), Event::Found(true)) => Effect::Replay,
            (Effect::ReadLog, Event::Found(false)) if !self.has_opened => Effect::Open,
            (Effect::ReadLog, Event::Found(false)) if self.is_taken => Effect::RefuseExpired,
            (Effect::ReadLog, Event::Found(false)) => Effect::Run,
            (Effect::Open, Event::Opened(taken_on)) => {
                (self.has_opened, self.is_taken) = (true, taken_on.is_some());
                taken_on.map_or(Effect::ReadLog, Effect::ReadMarker)
            }
            (Effect::ReadMarker(_), Event::Found(false)) => Effect::ReadLog,
            (asked, event) => panic!("idempotency protocol: {event:?} in answer to {asked:?}"),
        };
        self.asked.clone()
    }
}
