//! Decides which transactions share a commit; [`super::convoys`] runs them.
//!
//! Work of one kind on one set of shards has a *lane*, which starts at most *width* transactions at a time. Those that
//! arrive while it is full form the next *convoy*. A lane is narrow only while its shards are saturated, so nothing waits
//! for company on a system that has time to spare.

use super::Coordinator;
use super::execute::Step;
use super::seat::Seat;
use crate::error::{Code, Error};
use crate::ids::ShardId;
use crate::shards::{Marker, Outcome};
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};
use tracing::Instrument;

/// In one lane. Any more go alone, as does work that would need a further lane.
const MAX_WAITING: usize = 1024;
const MAX_LANES: usize = 1024;
/// This long after its BEGIN, a transaction no longer counts towards the width: it may be waiting for a lock.
const PLACE_TIME: Duration = Duration::from_millis(20);
/// With this many requests in flight, a slow BEGIN is no accident, however many lanes they are spread over.
const BUSY_SERVER: usize = 8;
/// Work with less time than this must not spend it on a convoy.
pub const MIN_TIME_TO_SHARE: Duration = Duration::from_secs(5);

/// A convoy takes longer than any one of its riders, so it pays only where the machine, the shard or its
/// pool is already the limit. The sign of that is a BEGIN that takes far longer than it can.
struct Width {
    places: usize,
    /// Of a transaction alone, and of a convoy, whose BEGIN may differ in what marker it brings.
    fastest: [Duration; 2],
}

impl Width {
    const USUAL_MOST: usize = 64;

    fn new() -> Self {
        Self { places: Self::USUAL_MOST, fastest: [Duration::from_secs(1); 2] }
    }

    fn observe(&mut self, begin: Duration, is_convoy: bool) {
        // It creeps up, in case the shard has moved further away.
        let [alone, convoy] = &mut self.fastest;
        let own = if is_convoy { &mut *convoy } else { &mut *alone };
        *own = begin.min(*own + *own / 4096);
        // Convoys form only under load, so they may never have seen how fast the shard can be.
        let fastest = if is_convoy { (*convoy).min(*alone) } else { *alone };
        if begin > 2 * fastest {
            self.places = (self.places - 1).max(1);
        } else if self.places < Self::USUAL_MOST {
            self.places += 1;
        }
    }

    /// The next convoys would probably be wasted too.
    fn back_off(&mut self, cause: Code) {
        // A timeout has also cost a connection.
        let factor = if cause == Code::Timeout { 16 } else { 1 };
        self.places = self.places.max(Self::USUAL_MOST * factor);
    }
}

/// One of a lane's places, until it is dropped.
pub(super) struct Place {
    width: Arc<Mutex<Width>>,
    is_convoy: bool,
    /// Gets a message at the BEGIN, and closes at the end.
    progress: mpsc::Sender<()>,
}

impl Place {
    pub fn observe(&self, begin: Duration) {
        self.width.lock().observe(begin, self.is_convoy);
        let _ = self.progress.try_send(());
    }

    pub fn note_failure(&self, error: &Error) {
        self.width.lock().back_off(error.code);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    SagaSteps,
    OneShots,
}

impl Kind {
    /// On a quiet server, nobody waits in a lane that has fewer under way. A slow BEGIN may then be only a cold cache or
    /// a sleeping core, and a client should not pay for that mistake. Beside a saga's syncs, the wait hardly shows.
    fn min_company(self) -> usize {
        if self == Self::OneShots { 4 } else { 1 }
    }
}

pub(super) struct Ticket {
    pub kind: Kind,
    pub steps: Arc<[Step]>,
    /// Of a transaction that would commit locally, were it alone.
    pub marker: Option<Marker>,
    pub group_commit_size: usize,
    /// By which it must have prepared.
    pub deadline: Option<Instant>,
}

pub(super) enum Admitted {
    Alone(Option<Place>),
    Shared(Vec<Outcome>, Seat),
}

pub(super) struct Rider {
    pub ticket: Ticket,
    pub admitted: oneshot::Sender<Admitted>,
}

type Route = (Kind, BTreeSet<ShardId>);

#[derive(Default)]
pub(super) struct Lanes(Mutex<BTreeMap<Route, mpsc::Sender<Rider>>>);

/// The shards of statements that do the same in a convoy as alone, if they write on each.
fn shards_to_share(steps: &[Step]) -> Option<BTreeSet<ShardId>> {
    let mut writes = BTreeMap::<_, bool>::new();
    for step @ Step { plan, .. } in steps {
        if plan.searches_several() || plan.targets.is_empty() || !plan.can_share || step.runs_by_itself() {
            return None;
        }
        for target in &plan.targets {
            target.query.tables.iter().all(|table| table.can_share).then_some(())?;
            *writes.entry(&target.shard.id).or_default() |= plan.may_write;
        }
    }
    (!writes.is_empty() && writes.values().all(|writes| *writes)).then(|| writes.into_keys().cloned().collect())
}

impl Coordinator {
    /// If this is cancelled, nothing of the ticket's steps commits.
    pub(super) async fn join_lane(self: &Arc<Self>, ticket: Ticket) -> Admitted {
        let Some(shards) = shards_to_share(&ticket.steps) else { return Admitted::Alone(None) };
        let ((admitted, answer), route) = (oneshot::channel(), (ticket.kind, shards));
        {
            let mut lanes = self.lanes.0.lock();
            if !lanes.contains_key(&route) && lanes.len() < MAX_LANES {
                let (lane, queue) = mpsc::channel(MAX_WAITING);
                tokio::spawn(self.clone().run_lane(ticket.kind, queue));
                lanes.insert(route.clone(), lane);
            }
            let rider = Rider { ticket, admitted };
            drop(lanes.get(&route).map(|lane| lane.try_send(rider)));
        }
        answer.await.unwrap_or(Admitted::Alone(None))
    }

    async fn run_lane(self: Arc<Self>, kind: Kind, mut queue: mpsc::Receiver<Rider>) {
        let (width, mut under_way, mut company) = (Arc::new(Mutex::new(Width::new())), FuturesUnordered::new(), 0);
        loop {
            let free = width.lock().places.saturating_sub(under_way.len());
            let is_quiet = company < kind.min_company() && self.requests_in_flight() < BUSY_SERVER;
            let first = tokio::select! {
                biased;
                Some(riders) = under_way.next() => {
                    company -= riders;
                    continue;
                }
                Some(first) = queue.recv(), if free > 0 || is_quiet => first,
                else => return,
            };
            let most = if free > 1 { 1 } else { first.ticket.group_commit_size };
            let waiting = std::iter::once(first).chain(std::iter::from_fn(|| queue.try_recv().ok()));
            let convoy = Vec::from_iter(waiting.filter(|rider| !rider.admitted.is_closed()).take(most));
            let (riders, (progress, mut followed)) = (convoy.len(), mpsc::channel(1));
            company += riders;
            under_way.push(async move {
                followed.recv().await;
                let _ = timeout(PLACE_TIME, followed.recv()).await;
                riders
            });
            let place = Place { width: width.clone(), is_convoy: riders > 1, progress };
            match <[Rider; 1]>::try_from(convoy) {
                Ok([only]) => drop(only.admitted.send(Admitted::Alone(Some(place)))),
                Err(convoy) if convoy.is_empty() => {}
                Err(convoy) => {
                    drop(self.track(self.clone().run_convoy(convoy, place).instrument(tracing::trace_span!("convoy"))))
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(width: &mut Width, count: usize, micros: u64) -> usize {
        (0..count).for_each(|_| width.observe(Duration::from_micros(micros), false));
        width.places
    }

    #[test]
    fn a_lane_narrows_only_while_its_shard_answers_slower_than_it_can() {
        let mut width = Width::new();
        assert_eq!(after(&mut width, 100, 5000), 64, "a distant shard is not a busy one");
        assert_eq!(after(&mut width, 100, 15_000), 1);
        width.observe(Duration::from_micros(1000), true);
        assert_eq!(after(&mut width, 100, 6000), 64, "a convoy's BEGIN has less to do");
        width.back_off(Code::Timeout);
        assert_eq!(after(&mut width, 100, 15_000), 924);
        assert_eq!(after(&mut width, 10_000, 15_000), 64, "it has moved further away");
    }
}
