//! Runs sagas: starts them, drives their steps through plugins, and takes them up again after a restart.

mod attempt;
mod built_in;
mod control;
mod definition;
mod references;
mod runner;
mod schedule;
mod versions;
mod view;
mod waiters;

pub use control::{ActionName, ActionRequest, MAX_REASON_CHARS};
pub use definition::Request;
pub use view::View;

use crate::config;
use crate::envelope::{Event, Origin};
use crate::error::{Code, Result, excerpt};
use crate::failpoint::{self, Point};
use crate::ids::{Digest, SagaId, is_label};
use crate::live::Live;
use crate::log::{Batch, SagaRecord, StoredSaga, Wait};
use crate::plugins::{Plugins, Version};
use crate::protocol::saga::{Head, SagaState};
use crate::protocol::{Backoff, Millis};
use crate::transactions::{Coordinator, KeyLocks};
use crate::value::Param;
use anyhow::Context;
use chrono::{DateTime, Utc};
use definition::{Definition, invalid};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use waiters::Waiter;

/// Records read at once.
const PAGE: usize = 1000;
const PURGE_INTERVAL: Duration = Duration::from_secs(30);
const MAX_TIMEOUT: Duration = Duration::from_hours(24 * 3650);

fn now() -> Millis {
    Utc::now().timestamp_millis()
}

pub struct Sagas {
    coordinator: Arc<Coordinator>,
    settings: Live<Settings>,
    /// Each with the time that it got stuck, or else this server's start.
    stuck: Mutex<BTreeMap<SagaId, DateTime<Utc>>>,
    versions: versions::Versions,
    schedule: schedule::Schedule,
    waiters: waiters::Waiters,
    keys: KeyLocks,
    /// For new sagas, until they first have to wait.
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

/// The `[sagas]` section, with its types read.
pub struct Settings {
    config: config::Sagas,
    types: BTreeMap<String, Vec<Definition>>,
}

impl Settings {
    pub fn read(config: &config::Sagas) -> anyhow::Result<Self> {
        Ok(Self { config: config.clone(), types: read_types(config)? })
    }
}

/// Checks all that needs no plugin.
fn read_types(settings: &config::Sagas) -> anyhow::Result<BTreeMap<String, Vec<Definition>>> {
    let read = |(name, kind): (&String, &config::SagaType)| {
        anyhow::ensure!(is_label(name), "the saga type `{name}` is not 1 to 64 letters, digits, `_` or `-`");
        let steps = definition::read::<Vec<Definition>>(&kind.steps);
        let checked = steps.and_then(|steps| definition::to_records(&steps, None, settings).map(|_| steps));
        Ok((name.clone(), checked.with_context(|| format!("the saga type `{name}`"))?))
    };
    settings.types.iter().map(read).collect()
}

/// Also checks that their operations exist, and gives their names.
pub async fn check_types(settings: &config::Sagas, plugins: &Arc<Plugins>) -> anyhow::Result<String> {
    for (name, steps) in read_types(settings)? {
        let steps = definition::to_records(&steps, None, settings)?;
        versions::Versions::new(plugins.clone())
            .current(&steps)
            .await
            .with_context(|| format!("the saga type `{name}`"))?;
    }
    Ok(Vec::from_iter(settings.types.keys().cloned()).join(", "))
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
            keys: KeyLocks::default(),
            turns: Arc::new(Semaphore::new(coordinator.limits.requests_in_flight)),
            stopping: CancellationToken::new(),
            coordinator,
        });
        let mut before = None;
        while let page @ [.., last] = &sagas.coordinator.log.sagas_before(false, before.as_ref(), PAGE).await?[..] {
            before = Some(last.id.serial());
            for SagaRecord { id, versions, progress, started_at, .. } in page {
                sagas.versions.restore(versions).await.with_context(|| format!("the saga {id}"))?;
                sagas.note_state(id, progress.state);
                if !matches!(progress.state, SagaState::Paused | SagaState::Stuck) {
                    sagas.schedule.set_timer(id.clone(), started_at.timestamp_millis().min(now()));
                }
            }
        }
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

    /// Their number, and up to `most` of them.
    pub fn stuck(&self, most: usize) -> (usize, Vec<(SagaId, DateTime<Utc>)>) {
        let stuck = self.stuck.lock();
        (stuck.len(), stuck.iter().take(most).map(|(id, since)| (id.clone(), *since)).collect())
    }

    pub fn unfinished(&self) -> usize {
        self.versions.sagas()
    }

    async fn purge(self: Arc<Self>) {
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

    /// Checks a request in full, and gives the saga with the versions that it will hold.
    async fn prepare(&self, request: &Request, key: Option<Digest>) -> Result<(StoredSaga, Vec<Arc<Version>>)> {
        let Request { kind, input, steps, timeout_ms, trace, .. } = request;
        if !is_label(kind) {
            return Err(invalid("`type` is 1 to 64 letters, digits, `_` or `-`"));
        }
        let Settings { config, types } = &*self.settings.get();
        let definitions = match (steps, types.get(kind)) {
            (Some(steps), None) | (None, Some(steps)) => steps,
            (Some(_), Some(_)) => {
                return Err(invalid(format!("the config has the type `{kind}`, so it takes no `steps`")));
            }
            (None, None) => {
                return Err(invalid(format!(
                    "the config has no saga type `{}`, and the request has no `steps`",
                    excerpt(kind)
                )));
            }
        };
        let usual_timeout = config.types.get(kind).and_then(|kind| kind.timeout).unwrap_or(config.timeout);
        let timeout = timeout_ms.map_or(usual_timeout, Duration::from_millis);
        if timeout.is_zero() || timeout > MAX_TIMEOUT {
            return Err(Code::InvalidRequest.error("`timeout_ms` must be from 1 ms to 10 years"));
        }
        let input = input.clone().unwrap_or(Param::Null);
        let json = input.to_json();
        definition::check_size("the saga's input", json.len())?;
        let mut steps = definition::to_records(definitions, Some(&references::Document::new(json)), config)?;
        let versions::Pinned { ids, versions } = self.versions.current(&steps).await?;
        for version in &versions {
            for step in steps.iter_mut().filter(|step| step.operation == version.name()) {
                let can_undo = built_in::check(step, version, &self.coordinator).await;
                step.compensate &= can_undo.map_err(definition::in_step(&step.name))?;
            }
        }
        let started_at = Utc::now();
        let deadline = (started_at + timeout).timestamp_millis();
        let id = SagaId::new(kind, started_at);
        let record = SagaRecord {
            stuck: None,
            origin: trace.clone().map(|trace| Origin::root(&id, Some(trace))),
            id,
            kind: kind.clone(),
            progress: Head { state: SagaState::Running, deadline, abort: None, paused_at: None },
            step_count: steps.len(),
            versions: ids,
            started_at,
            finished_at: None,
            error: None,
            key,
            actions: Vec::new(),
        };
        Ok((StoredSaga { record, input, steps }, versions))
    }

    /// Also says whether an earlier request with the key started the saga.
    async fn begin(self: Arc<Self>, request: Request, key: Option<Digest>) -> Result<(Waiter, bool)> {
        let log = &self.coordinator.log;
        let mut _key_lock = None;
        if let Some(key) = &key {
            _key_lock = Some(self.keys.lock(key).await);
            match log.saga_key(key).await? {
                Some(kept) if kept.fingerprint == request.fingerprint()? => {
                    return Ok((self.waiters.join(&kept.id), true));
                }
                Some(kept) => {
                    return Err(Code::IdempotencyKeyReused
                        .error(format!("this key was used for a different saga, {}", kept.id)));
                }
                None => {}
            }
        }
        self.clone().start_new(&request, key, None).await.map(|waiter| (waiter, false))
    }

    /// A `cause` is the saga's origin, with changes to log if and only if it starts. This must not be cancelled.
    async fn start_new(
        self: Arc<Self>,
        request: &Request,
        key: Option<Digest>,
        cause: Option<(Origin, Batch)>,
    ) -> Result<Waiter> {
        self.versions.check_room(self.settings.get().config.max_unfinished)?;
        let busy = |_| Code::Overloaded.error("too many sagas are starting (limits.requests_in_flight)");
        let turn = self.turns.clone().try_acquire_owned().map_err(busy)?;
        let ((mut stored, versions), mut changes) = (self.prepare(request, key).await?, Batch::default());
        if let Some((origin, logged)) = cause {
            (stored.record.origin, changes) = (Some(origin), logged);
        }
        changes.start_saga(&stored, &request.fingerprint()?);
        let id = stored.record.id.clone();
        self.versions.hold(&stored.record.versions, versions);
        let (waiter, commands) = (self.waiters.join(&id), self.schedule.reserve(&id));
        self.coordinator.log.write(Wait::Durable, |batch| batch.append(changes)).await;
        failpoint::reach(Point::AfterSagaStart).await;
        self.launch(id, Some(stored), commands, Some(vec![turn]));
        Ok(waiter)
    }

    /// Starts a saga of a type in the config, with `changes` in the log if and only if it does. This must not be cancelled.
    pub async fn start_for(self: &Arc<Self>, kind: &str, event: &Event, changes: Batch) -> Result<()> {
        self.clone()
            .start_new(&Request::of_type(kind, event.payload()), None, Some((event.effects(), changes)))
            .await
            .map(drop)
    }

    /// Starts a saga, or finds the one that its key has started, and waits as the request asks. Also
    /// says whether it was found. The saga goes on if this is cancelled.
    pub async fn start(self: &Arc<Self>, request: Request, key: Option<&[u8]>) -> Result<(View, bool)> {
        let wait = request.wait()?;
        let (mut waiter, is_resent) =
            self.coordinator.carry_out(self.clone().begin(request, key.map(Digest::of))).await?;
        if is_resent {
            let view = self.view(&waiter.id, false).await?;
            if view.state.is_final() || view.state == SagaState::Stuck {
                return Ok((view, true));
            }
        }
        let news = tokio::select! {
            biased;
            news = waiter.news() => news,
            () = tokio::time::sleep(wait) => None,
            () = self.stopping.cancelled() => None,
        };
        match news {
            Some(stored) => Ok((View::new(&stored, &Default::default(), false), is_resent)),
            None => Ok((self.view(&waiter.id, false).await?, is_resent)),
        }
    }

    pub async fn view(&self, id: &SagaId, in_detail: bool) -> Result<View> {
        Ok(View::new(&self.coordinator.log.saga(id).await?, &self.schedule.running(id), in_detail))
    }

    /// Newest first.
    pub async fn list(&self, Selection { state, kind, before, limit }: &Selection) -> Result<Vec<View>> {
        let matches = |record: &&SagaRecord| {
            state.is_none_or(|state| state == record.progress.state)
                && kind.as_ref().is_none_or(|kind| *kind == record.kind)
        };
        let mut found = BTreeMap::new();
        // The unfinished ones first, so that one which ends meanwhile is not missed.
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
