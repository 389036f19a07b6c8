//! Work of one kind on one set of shards has one queue. Whoever finds no slot free there waits for the next group.

use super::member::{Candidate, GroupKind, Membership};
use crate::error::{Code, Error};
use crate::ids::ShardId;
use crate::protocol::group_commit::{Nanos, Throttle};
use crate::shards::Outcome;
use crate::transactions::tasks::Tasks;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

/// With this many waiting in one queue, further transactions run alone, as does work that would exceed `MAX_QUEUES`.
const MAX_WAITING: usize = 1024;
const MAX_QUEUES: usize = 1024;
/// This long after its BEGIN, a transaction gives up its slot, since it may be waiting for a lock.
const SLOT_TIME: Duration = Duration::from_millis(20);

/// One of a queue's slots, until it is dropped.
pub struct Slot {
    throttle: Arc<Mutex<Throttle>>,
    is_group: bool,
    /// The channel gets a message at the BEGIN, and closes when the slot is dropped.
    progress: mpsc::Sender<()>,
}

impl Slot {
    /// Call this with the time that opening the branches took.
    pub fn observe(&self, begin: Duration) {
        self.throttle.lock().observe(begin.as_nanos() as Nanos, self.is_group);
        let _ = self.progress.try_send(());
    }

    pub fn back_off(&self, cause: &Error) {
        self.throttle.lock().back_off(cause.code == Code::Timeout);
    }
}

pub enum Admitted {
    Alone(Option<Slot>),
    /// The transaction's statements have run in a group, with these results.
    InGroup(Vec<Outcome>, Membership),
}

/// A transaction that waits in a queue. If this is dropped, the transaction runs alone.
pub struct Waiting {
    pub candidate: Candidate,
    pub admitted: oneshot::Sender<Admitted>,
}

/// Starts the task that leads a group.
pub type StartGroup = Box<dyn Fn(Vec<Waiting>, Slot) + Send + Sync>;

type QueueKey = (GroupKind, BTreeSet<ShardId>);

pub struct GroupQueues {
    queues: Mutex<BTreeMap<QueueKey, mpsc::Sender<Waiting>>>,
    tasks: Arc<Tasks>,
    start_group: StartGroup,
}

impl GroupQueues {
    pub fn new(tasks: Arc<Tasks>, start_group: StartGroup) -> Self {
        Self { queues: Mutex::default(), tasks, start_group }
    }

    /// Queues a transaction. If this is cancelled, none of the candidate's steps commits.
    pub async fn join(self: &Arc<Self>, shards: BTreeSet<ShardId>, candidate: Candidate) -> Admitted {
        let ((admitted, answer), key) = (oneshot::channel(), (candidate.kind, shards));
        {
            let mut queues = self.queues.lock();
            if !queues.contains_key(&key) && queues.len() < MAX_QUEUES {
                let (sender, queue) = mpsc::channel(MAX_WAITING);
                tokio::spawn(self.clone().serve(candidate.kind, queue));
                queues.insert(key.clone(), sender);
            }
            let waiting = Waiting { candidate, admitted };
            drop(queues.get(&key).map(|queue| queue.try_send(waiting)));
        }
        answer.await.unwrap_or(Admitted::Alone(None))
    }

    async fn serve(self: Arc<Self>, kind: GroupKind, mut queue: mpsc::Receiver<Waiting>) {
        // Saga steps may queue sooner than one-shot transactions, since a needless wait is small beside a saga's syncs.
        let throttle = Arc::new(Mutex::new(Throttle::new(if kind == GroupKind::OneShots { 4 } else { 1 })));
        let (mut under_way, mut company) = (FuturesUnordered::new(), 0);
        loop {
            let as_group = throttle.lock().next(under_way.len(), company, self.tasks.requests_in_flight());
            let first = tokio::select! {
                biased;
                Some(members) = under_way.next() => {
                    company -= members;
                    continue;
                }
                Some(first) = queue.recv(), if as_group.is_some() => first,
                else => return,
            };
            let most = if as_group == Some(true) { first.candidate.group_size } else { 1 };
            let waiting = std::iter::once(first).chain(std::iter::from_fn(|| queue.try_recv().ok()));
            let group = Vec::from_iter(waiting.filter(|waiting| !waiting.admitted.is_closed()).take(most));
            let (members, (progress, mut followed)) = (group.len(), mpsc::channel(1));
            company += members;
            under_way.push(async move {
                followed.recv().await;
                let _ = timeout(SLOT_TIME, followed.recv()).await;
                members
            });
            let slot = Slot { throttle: throttle.clone(), is_group: members > 1, progress };
            match <[Waiting; 1]>::try_from(group) {
                Ok([only]) => drop(only.admitted.send(Admitted::Alone(Some(slot)))),
                Err(group) if group.is_empty() => {}
                Err(group) => (self.start_group)(group, slot),
            }
        }
    }
}
