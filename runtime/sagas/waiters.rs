//! The requests that wait for a saga to end or to get stuck.

use crate::ids::SagaId;
use crate::log::StoredSaga;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::watch;

type News = Option<Arc<StoredSaga>>;

#[derive(Clone, Default)]
pub struct Waiters(Arc<Mutex<HashMap<SagaId, watch::Sender<News>>>>);

pub struct Waiter {
    all: Waiters,
    pub id: SagaId,
    news: watch::Receiver<News>,
}

impl Waiters {
    pub fn join(&self, id: &SagaId) -> Waiter {
        let news = self.0.lock().entry(id.clone()).or_insert_with(|| watch::Sender::new(None)).subscribe();
        Waiter { all: self.clone(), id: id.clone(), news }
    }

    pub fn tell(&self, saga: &StoredSaga) {
        let waiting = self.0.lock().remove(&saga.record.id);
        waiting.map(|waiting| waiting.send_replace(Some(Arc::new(saga.clone()))));
    }
}

impl Waiter {
    pub async fn news(&mut self) -> News {
        self.news.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let mut all = self.all.0.lock();
        // The receiver is dropped under the lock, so that if two waiters leave at once, one sees that it is the last.
        self.news = watch::channel(None).1;
        if all.get(&self.id).is_some_and(|waiting| waiting.receiver_count() == 0) {
            all.remove(&self.id);
        }
    }
}
