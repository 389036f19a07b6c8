//! Which node runs a saga: the one that started it, and once that has departed, the leader. So a saga changes hands only
//! when its last runner can no longer write to the log.

use super::{PAGE, Sagas, now};
use crate::error::{Code, Result};
use crate::ids::{NodeId, SagaId, Serial};
use crate::log::SagaRecord;
use crate::protocol::saga::SagaState;
use anyhow::Context;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{sleep, timeout};

const RETRY: Duration = Duration::from_millis(500);
/// How often a request that waits for another node's saga reads the log.
const POLL: Duration = Duration::from_millis(50);

impl Sagas {
    /// Goes on after `last`, which it keeps up to date.
    async fn take_up(&self, is_ours: impl Fn(NodeId) -> bool, last: &mut Option<Serial>) -> anyhow::Result<()> {
        while let page @ [_, ..] = &self.coordinator.log.sagas_before(false, last.as_ref(), PAGE).await?[..] {
            for SagaRecord { id, versions, progress, started_at, .. } in page {
                if is_ours(id.serial().node()) {
                    self.versions.restore(versions).await.with_context(|| format!("the saga {id}"))?;
                    self.note_state(id, progress.state);
                    if !matches!(progress.state, SagaState::Paused | SagaState::Stuck) {
                        self.schedule.set_timer(id.clone(), started_at.timestamp_millis().min(now()));
                    }
                }
                *last = Some(id.serial());
            }
        }
        Ok(())
    }

    pub(super) async fn take_up_unfinished(self: &Arc<Self>) -> anyhow::Result<()> {
        if self.coordinator.nodes.is_lone() {
            return self.take_up(|_| true, &mut None).await;
        }
        tokio::spawn(self.clone().inherit_for_ever());
        Ok(())
    }

    async fn inherit_for_ever(self: Arc<Self>) {
        let mut rosters = self.coordinator.nodes.rosters();
        self.coordinator.nodes.until_leader().await;
        loop {
            let (members, earlier) = (rosters.borrow_and_update().members.clone(), self.inherited.borrow().clone());
            if earlier.as_ref().is_none_or(|earlier| members.has_lost_any_since(earlier)) {
                let is_new = |node| {
                    members.has_departed(node) && earlier.as_ref().is_none_or(|earlier| !earlier.has_departed(node))
                };
                let mut last = None;
                while let Err(problem) = self.take_up(is_new, &mut last).await {
                    tracing::warn!("cannot take over the sagas of a departed node yet: {problem:#}");
                    sleep(RETRY).await;
                }
                self.inherited.send_replace(Some(members));
            }
            let _ = rosters.changed().await;
        }
    }

    /// Waits until the saga belongs to this node. Only then may a command start its runner here.
    pub(super) async fn until_own(&self, id: &SagaId) -> Result<()> {
        let (nodes, starter, mut inherited) = (&self.coordinator.nodes, id.serial().node(), self.inherited.subscribe());
        if nodes.is_lone() || starter == nodes.own {
            return Ok(());
        }
        let taken = inherited.wait_for(|members| members.as_ref().is_some_and(|members| members.has_departed(starter)));
        let late = |_| Code::NodeUnavailable.error("the saga is passing from one node to another");
        timeout(nodes.patience(), taken).await.map(drop).map_err(late)
    }

    /// Ends once the log says that the saga has ended or is stuck. A lone server hears that from its runner.
    pub(super) async fn until_settled_elsewhere(&self, id: &SagaId) {
        if self.coordinator.nodes.is_lone() {
            return std::future::pending().await;
        }
        let is_settled = |state: SagaState| state.is_final() || state == SagaState::Stuck;
        while !self.coordinator.log.saga(id).await.is_ok_and(|saga| is_settled(saga.record.progress.state)) {
            sleep(POLL).await;
        }
    }
}
