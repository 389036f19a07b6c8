//! Runs sagas: starts them, drives their steps through plugins, and takes them up again after a restart.

mod attempt;
mod built_in;
mod control;
mod definition;
mod inheritance;
mod references;
mod runner;
mod schedule;
mod settings;
mod start;
mod versions;
mod view;
mod waiters;

pub use control::{ActionName, ActionRequest, MAX_REASON_CHARS};
pub use definition::Request;
pub use settings::{Settings, check_types};
pub use view::View;

use crate::config;
use crate::error::Result;
use crate::ids::SagaId;
use crate::live::Live;
use crate::log::SagaRecord;
use crate::plugins::Version;
use crate::protocol::membership::Members;
use crate::protocol::saga::SagaState;
use crate::protocol::{Backoff, Millis};
use crate::transactions::Coordinator;
use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

/// Records read at once.
const PAGE: usize = 1000;
const PURGE_INTERVAL: Duration = Duration::from_secs(30);

fn now() -> Millis {
    Utc::now().timestamp_millis()
}

pub struct Sagas {
    coordinator: Arc<Coordinator>,
    settings: Live<Settings>,
    /// The stuck sagas, each with the time that it got stuck, or else this server's start.
    stuck: Mutex<BTreeMap<SagaId, DateTime<Utc>>>,
    versions: versions::Versions,
    schedule: schedule::Schedule,
    waiters: waiters::Waiters,
    /// The list of members for which this node has last taken up the sagas of departed nodes.
    inherited: watch::Sender<Option<Members>>,
    /// Limits the new sagas that run at once. Each holds a permit until it first has to wait.
    turns: Arc<Semaphore>,
    /// Once this is set, no further attempt starts.
    pub stopping: CancellationToken,
}

pub struct Selection {
    pub state: Option<SagaState>,
    pub kind: Option<String>,
    /// Only sagas older than this one.
    pub before: Option<SagaId>,
    pub limit: usize,
}

impl Sagas {
    /// Takes up the sagas that the log has unfinished.
    pub async fn open(coordinator: Arc<Coordinator>, settings: &config::Sagas) -> anyhow::Result<Arc<Self>> {
        let sagas = Arc::new(Self {
            settings: Live::new(Settings::read(settings)?),
            stuck: Mutex::default(),
            versions: versions::Versions::new(coordinator.plugins.clone()),
            schedule: schedule::Schedule::default(),
            waiters: waiters::Waiters::default(),
            inherited: watch::Sender::default(),
            turns: Arc::new(Semaphore::new(coordinator.limits.requests_in_flight)),
            stopping: CancellationToken::new(),
            coordinator,
        });
        sagas.take_up_unfinished().await?;
        tokio::spawn(sagas.clone().wake_those_due());
        tokio::spawn(sagas.clone().purge());
        Ok(sagas)
    }

    /// Sagas that have started keep their steps.
    pub fn reload(&self, settings: Settings) {
        self.settings.set(settings);
    }

    fn note_state(&self, id: &SagaId, state: SagaState) {
        match state {
            SagaState::Stuck => self.stuck.lock().insert(id.clone(), Utc::now()),
            _ => self.stuck.lock().remove(id),
        };
    }

    /// Gives the number of stuck sagas, and up to `most` of them.
    pub fn stuck(&self, most: usize) -> (usize, Vec<(SagaId, DateTime<Utc>)>) {
        let stuck = self.stuck.lock();
        (stuck.len(), stuck.iter().take(most).map(|(id, since)| (id.clone(), *since)).collect())
    }

    pub fn unfinished(&self) -> usize {
        self.versions.sagas()
    }

    async fn purge(self: Arc<Self>) {
        self.coordinator.nodes.until_leader().await;
        loop {
            let retention = self.settings.get().config.retention;
            if let Err(problem) = self.coordinator.log.purge_sagas(Utc::now() - retention).await {
                tracing::warn!("cannot purge sagas: {problem}");
            }
            tokio::time::sleep(retention.clamp(Duration::from_millis(100), PURGE_INTERVAL)).await;
        }
    }

    fn backoff(&self) -> Backoff {
        let config::Sagas { backoff, max_backoff, .. } = self.settings.get().config;
        Backoff { first: backoff.as_millis() as Millis, most: max_backoff.as_millis() as Millis }
    }

    pub async fn view(&self, id: &SagaId, in_detail: bool) -> Result<View> {
        Ok(View::new(&self.coordinator.log.saga(id).await?, &self.schedule.running(id), in_detail))
    }

    /// Lists the selected sagas, newest first.
    pub async fn list(&self, Selection { state, kind, before, limit }: &Selection) -> Result<Vec<View>> {
        let matches = |record: &&SagaRecord| {
            state.is_none_or(|state| state == record.progress.state)
                && kind.as_ref().is_none_or(|kind| *kind == record.kind)
        };
        let mut found = BTreeMap::new();
        // Unfinished sagas are read first, so that one which ends meanwhile is not missed.
        for finished in
            [false, true].into_iter().filter(|finished| state.is_none_or(|state| state.is_final() == *finished))
        {
            let (mut before, enough) = (before.as_ref().map(SagaId::serial), found.len() + limit);
            while found.len() < enough
                && let page @ [.., last] =
                    &self.coordinator.log.sagas_before(finished, before.as_ref(), PAGE).await?[..]
            {
                before = Some(last.id.serial());
                found.extend(page.iter().filter(matches).map(|record| (record.id.serial(), View::summary(record))));
            }
        }
        Ok(found.into_values().rev().take(*limit).collect())
    }

    /// The versions that unfinished sagas hold, each with their number.
    pub fn versions_in_use(&self) -> Vec<(Arc<Version>, usize)> {
        self.versions.all()
    }
}
