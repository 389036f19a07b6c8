//! From a request or an event to a saga that is in the log and running.

use super::definition::{self, invalid};
use super::waiters::Waiter;
use super::{Request, Sagas, Settings, View, built_in, references, versions};
use crate::envelope::{Event, Origin};
use crate::error::{Code, Result, excerpt};
use crate::failpoint::{self, Point};
use crate::ids::{Digest, SagaId, is_label};
use crate::log::{Batch, SagaRecord, StepRecord, StoredSaga, Wait};
use crate::plugins::Version;
use crate::protocol::saga::{Head, SagaState};
use crate::value::Param;
use chrono::Utc;
use std::sync::Arc;
use std::time::Duration;

const MAX_TIMEOUT: Duration = Duration::from_hours(24 * 3650);

/// The built-in `sql` has no effect before its decision, which the log syncs after the saga's start. So such a first stage
/// can run while that start is still on its way to the disk.
fn starts_with_sql(steps: &[StepRecord]) -> bool {
    let first = steps.iter().map(|step| step.progress.stage).min();
    steps.iter().filter(|step| Some(step.progress.stage) == first).all(|step| step.operation == "sql")
}

impl Sagas {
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

    /// Starts a saga, and says whether an earlier request with the same key had already started it.
    async fn begin(self: Arc<Self>, request: Request, key: Option<Digest>) -> Result<(Waiter, bool)> {
        let log = &self.coordinator.log;
        let mut _key_lock = None;
        if let Some(key) = &key {
            _key_lock = Some(log.lock(format!("saga-key/{key}")).await?);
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
        let can_overlap = starts_with_sql(&stored.steps) && !failpoint::armed();
        let logged = self.coordinator.log.write(Wait::Durable, |batch| batch.append(changes));
        let launch = async { self.launch(id, Some(stored), commands, Some(vec![turn])) };
        if can_overlap {
            tokio::join!(biased; logged, launch);
        } else {
            logged.await;
            failpoint::reach(Point::AfterSagaStart).await;
            launch.await;
        }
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
            self.coordinator.tasks.carry_out(self.clone().begin(request, key.map(Digest::of))).await?;
        if is_resent {
            let view = self.view(&waiter.id, false).await?;
            if view.state.is_final() || view.state == SagaState::Stuck {
                return Ok((view, true));
            }
        }
        let id = waiter.id.clone();
        let news = tokio::select! {
            biased;
            news = waiter.news() => news,
            () = self.until_settled_elsewhere(&id), if is_resent => None,
            () = tokio::time::sleep(wait) => None,
            () = self.stopping.cancelled() => None,
        };
        match news {
            Some(stored) => Ok((View::new(&stored, &Default::default(), false), is_resent)),
            None => Ok((self.view(&waiter.id, false).await?, is_resent)),
        }
    }
}
