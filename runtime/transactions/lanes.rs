//! Lets saga steps that would only queue for a shard share one transaction, and so one commit.
//!
//! Each shard has a *lane*, which starts at most *width* transactions at a time. Steps that arrive
//! while it is full form the next *group*. They run one after another, and commit together.
//!
//! A group only ever saves time. If anything in it fails or is slow, it rolls back, and each step
//! runs alone as if it had never joined. So no step sees another's error, or waits long for its locks.

use super::execute::Step;
use super::{Coordinator, Stepwise};
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::log::Batch;
use crate::shards::{Outcome, Shard};
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

/// Steps that wait in one lane. Any more go alone.
const MAX_WAITING: usize = 1024;
/// This long after its BEGIN, a transaction no longer counts towards the width: it may be waiting for a lock.
const PLACE_TIME: Duration = Duration::from_millis(20);
/// For each step of a group. Far shorter than PostgreSQL waits before it breaks a deadlock.
const STEP_TIME: Duration = Duration::from_millis(50);
const GROUP_TIME: Duration = Duration::from_secs(1);
const PREPARE_TIME: Duration = Duration::from_secs(5);
/// A step with less time than this must not spend it on a group.
pub const MIN_TIME_TO_SHARE: Duration = Duration::from_secs(5);

/// A group takes longer than any one of its steps, so it pays only where the machine, the shard or its
/// pool is already the limit. The sign of that is a BEGIN that takes far longer than it can.
struct Width {
    places: usize,
    fastest: Duration,
}

impl Width {
    const USUAL_MOST: usize = 64;

    fn new() -> Self {
        Self { places: Self::USUAL_MOST, fastest: Duration::from_secs(1) }
    }

    fn observe(&mut self, begin: Duration) {
        // It creeps up, in case the shard has moved further away.
        self.fastest = begin.min(self.fastest + self.fastest / 4096);
        if begin > 2 * self.fastest {
            self.places = (self.places - 1).max(1);
        } else if self.places < Self::USUAL_MOST {
            self.places += 1;
        }
    }

    /// The next groups would probably be wasted too. A slow one has also cost a connection.
    fn back_off(&mut self, was_slow: bool) {
        self.places = self.places.max(Self::USUAL_MOST * if was_slow { 16 } else { 1 });
    }
}

/// One of a lane's places, until it is dropped.
pub(super) struct Place {
    width: Arc<Mutex<Width>>,
    /// Gets a message at the BEGIN, and closes at the end.
    progress: mpsc::Sender<()>,
}

impl Place {
    pub fn observe(&self, begin: Duration) {
        self.width.lock().observe(begin);
        let _ = self.progress.try_send(());
    }
}

/// A step's part in a group whose statements have all run. Dropping it rolls the group back.
pub(super) struct Seat {
    changes: oneshot::Sender<Batch>,
    committed: oneshot::Receiver<bool>,
}

impl Seat {
    /// Says whether the group has committed. This must not be cancelled.
    pub async fn commit(self, changes: Batch) -> bool {
        let _ = self.changes.send(changes);
        self.committed.await.expect("a group tells each seat its outcome")
    }
}

pub(super) enum Admitted {
    Alone(Option<Place>),
    Shared(Vec<Outcome>, Seat),
}

struct Rider {
    steps: Arc<[Step]>,
    admitted: oneshot::Sender<Admitted>,
}

#[derive(Default)]
pub(super) struct Lanes(Mutex<BTreeMap<ShardId, mpsc::Sender<Rider>>>);

/// The one shard of statements that write, and do the same in a group as alone.
fn shard_to_share(steps: &[Step]) -> Option<&Shard> {
    let shard = &steps.first()?.plan.targets.first()?.shard;
    let can_share = |Step { plan, .. }: &Step| match plan.targets.as_slice() {
        [only] if only.shard.id == shard.id => plan.is_pure && only.query.tables.iter().all(|table| table.can_share),
        _ => false,
    };
    (steps.iter().all(|step| can_share(step) && !step.runs_by_itself()) && steps.iter().any(|step| step.plan.may_write))
        .then_some(shard)
}

impl Coordinator {
    /// If this is cancelled, nothing of the steps commits.
    pub(super) async fn join_lane(self: &Arc<Self>, steps: &Arc<[Step]>, most: usize) -> Admitted {
        let Some(shard) = shard_to_share(steps) else { return Admitted::Alone(None) };
        let (admitted, answer) = oneshot::channel();
        let open = || {
            let (lane, riders) = mpsc::channel(MAX_WAITING);
            tokio::spawn(self.clone().run_lane(riders, most));
            lane
        };
        let rider = Rider { steps: steps.clone(), admitted };
        drop(self.lanes.0.lock().entry(shard.id.clone()).or_insert_with(open).try_send(rider));
        answer.await.unwrap_or(Admitted::Alone(None))
    }

    async fn run_lane(self: Arc<Self>, mut riders: mpsc::Receiver<Rider>, most: usize) {
        let (width, mut under_way) = (Arc::new(Mutex::new(Width::new())), FuturesUnordered::new());
        loop {
            let (free, mut group) = (width.lock().places.saturating_sub(under_way.len()), Vec::new());
            tokio::select! {
                biased;
                Some(()) = under_way.next() => continue,
                1.. = riders.recv_many(&mut group, if free == 1 { most } else { 1 }), if free > 0 => {}
                else => return,
            }
            group.retain(|rider| !rider.admitted.is_closed());
            if group.is_empty() {
                continue;
            }
            let (progress, mut followed) = mpsc::channel(1);
            under_way.push(async move {
                followed.recv().await;
                let _ = timeout(PLACE_TIME, followed.recv()).await;
            });
            let place = Place { width: width.clone(), progress };
            match <[Rider; 1]>::try_from(group) {
                Ok([only]) => drop(only.admitted.send(Admitted::Alone(Some(place)))),
                Err(group) => drop(self.track(self.clone().run_group(group, place))),
            }
        }
    }

    async fn run_group(self: Arc<Self>, mut riders: Vec<Rider>, place: Place) {
        let (width, mut verdicts) = (place.width.clone(), Vec::new());
        let mut transaction = Stepwise::new(&self, "steps", Some(place));
        let slow = |_| Code::Timeout.error("a group of steps was slow; each runs alone");
        let work = async {
            let mut outcomes = Vec::new();
            for Rider { steps, .. } in &riders {
                transaction.open(steps).await?;
                outcomes.push(timeout(STEP_TIME, transaction.run(steps)).await.map_err(slow)??);
            }
            let mut awaited = Vec::new();
            for (rider, outcomes) in riders.drain(..).zip(outcomes) {
                let ((changes, handed_in), (verdict, committed)) = (oneshot::channel(), oneshot::channel());
                let _ = rider.admitted.send(Admitted::Shared(outcomes, Seat { changes, committed }));
                awaited.push(handed_in);
                verdicts.push(verdict);
            }
            let mut all = Batch::default();
            for handed_in in awaited {
                all.append(handed_in.await.map_err(|_| Code::Cancelled.error("a step left its group"))?);
            }
            Ok(all)
        };
        let changes: Result<_> = timeout(GROUP_TIME, work).await.map_err(slow).flatten();
        if let Err(error) = &changes {
            width.lock().back_off(error.code == Code::Timeout);
        }
        let tell = |outcome: Result<()>| {
            drop(riders);
            verdicts.into_iter().for_each(|verdict| _ = verdict.send(outcome.is_ok()));
        };
        transaction.end_and(changes, Instant::now() + PREPARE_TIME, tell).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(width: &mut Width, count: usize, micros: u64) -> usize {
        (0..count).for_each(|_| width.observe(Duration::from_micros(micros)));
        width.places
    }

    #[test]
    fn a_lane_narrows_only_while_its_shard_answers_slower_than_it_can() {
        let mut width = Width::new();
        assert_eq!(after(&mut width, 100, 5000), 64, "a distant shard is not a busy one");
        assert_eq!(after(&mut width, 100, 15_000), 1);
        assert_eq!(after(&mut width, 100, 6000), 64);
        width.back_off(true);
        assert_eq!(after(&mut width, 100, 15_000), 924);
        assert_eq!(after(&mut width, 10_000, 15_000), 64, "it has moved further away");
    }
}
