//! Notices that a shard has lost commits which it had acknowledged, as after the promotion of a replica that lagged or
//! the restore of an older backup.
//!
//! A database loses the end of its history, never the middle. Two kinds of evidence in the log cover all of that history:
//!
//! - Each recent commit has a decision or a *receipt*. The shard must have its marker, or still hold it prepared.
//! - Before markers are deleted, a *sync point* is written into the shard, and then into the log in the place of their
//!   receipts. It is a rising number. A shard that has it also has all the commits before it.
//!
//! Writing a sync point waits for the shard's synchronous standbys, so it also proves that what was visible before it
//! will outlast a failover. Recovery therefore takes one before it logs anything that it has learnt from a marker.
//!
//! A replica may lack nothing but the last sync points. So each names the commits that it covers as its *witnesses*,
//! whose markers were deleted only after it. If those are all there, nothing is lost.
//!
//! When it deletes markers, clean-up notes in the shard that the sync point is logged. That shows a log which has lost writes.
//!
//! A loss is not stored. It follows from the evidence at each sweep, on every node and after every restart. It ends when
//! the right database is back, or when an operator accepts it, which drops the evidence.

use super::recovery::Serials;
use serde::{Deserialize, Serialize};

/// With more commits than this between two sync points, a replica that lacks the second all but surely lacks some commit.
const MAX_WITNESSES: usize = 256;
/// How many of a shard's sync points the log keeps.
pub const KEPT_SYNC_POINTS: usize = 8;

/// This is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SyncPoint {
    pub number: u64,
    /// The number that it has replaced in the shard.
    pub previous: u64,
    /// Without witnesses, a shard that lacks the sync point has lost something.
    pub witnesses: Option<Serials>,
}

impl SyncPoint {
    pub fn new(number: u64, previous: u64, covered: Option<&Serials>) -> Self {
        Self { number, previous, witnesses: covered.filter(|covered| covered.len() <= MAX_WITNESSES).cloned() }
    }
}

/// What the log says that a shard has.
#[derive(Clone, Debug, Default)]
pub struct Expected {
    /// The commits that have a receipt, or a decision whose branch the database keeps and marks.
    pub commits: Serials,
    /// The oldest comes first.
    pub sync_points: Vec<SyncPoint>,
}

/// What a shard has. It is read in the order of the fields, since a branch only moves from prepared to marked, and a
/// marker goes only after a later sync point.
#[derive(Clone, Debug, Default)]
pub struct Found {
    pub prepared: Serials,
    pub marked: Serials,
    pub sync_point: u64,
    /// The last sync point that was known to be in the log.
    pub logged: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Missing {
    pub commits: Serials,
    /// The shard's last sync point, if commits since then are lost whose markers had been deleted.
    pub since: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    /// Nothing is lost, once the `revived` branches have been committed again.
    Whole {
        revived: Serials,
    },
    Lost(Missing),
    /// It is the log that has lost writes.
    LogIsOld,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// Read the log's [`Expected`], and after that the shard's [`Found`].
    Look,
    End(Verdict),
}

impl Expected {
    pub fn newest(&self) -> u64 {
        self.sync_points.last().map_or(0, |point| point.number)
    }

    /// Gives the commits that the sync points after the shard's own cover, or `None` if they are not all known.
    fn witnesses_after(&self, sync_point: u64) -> Option<Serials> {
        let (mut witnesses, mut number) = (Serials::new(), self.newest());
        while number > sync_point {
            let point = self.sync_points.iter().find(|point| point.number == number && point.previous < number)?;
            witnesses.extend(point.witnesses.clone()?);
            number = point.previous;
        }
        Some(witnesses)
    }
}

/// Compares the log with one shard, beside live traffic.
///
/// A commit may be cleaned up between the two reads of a look. So it counts as lost only if it is still expected, and
/// still missing, at a second look.
#[derive(Default)]
pub struct LossCheck {
    /// What the first look has missed, and the `logged` that it has found.
    first: Option<(Serials, u64)>,
}

impl LossCheck {
    pub fn start() -> (Self, Effect) {
        (Self::default(), Effect::Look)
    }

    pub fn handle(&mut self, expected: &Expected, found: &Found) -> Effect {
        let is_missing = |serial: &&_| !found.marked.contains(*serial) && !found.prepared.contains(*serial);
        let missing = Serials::from_iter(expected.commits.iter().filter(is_missing).cloned());
        let witnesses = expected.witnesses_after(found.sync_point);
        let lost_witnesses = Serials::from_iter(witnesses.iter().flatten().filter(is_missing).cloned());
        let since = (witnesses.is_none() || !lost_witnesses.is_empty()).then_some(found.sync_point);
        let commits = match self.first.take() {
            None if !missing.is_empty() || since.is_some() || found.logged > expected.newest() => {
                self.first = Some((missing, found.logged));
                return Effect::Look;
            }
            None => missing,
            Some((_, logged)) if logged > expected.newest() => return Effect::End(Verdict::LogIsOld),
            Some((missed, _)) => &(&missed & &missing) | &lost_witnesses,
        };
        Effect::End(match (commits.is_empty(), since) {
            (true, None) => Verdict::Whole { revived: &witnesses.unwrap_or_default() & &found.prepared },
            _ => Verdict::Lost(Missing { commits, since }),
        })
    }
}
