//! The nodes as an operator sees them, and the leader's taking over of events.

use super::Admin;
use crate::error::{Error, Result};
use crate::events::SubscriptionView;
use crate::ids::{NodeId, SagaId, TransactionId};
use crate::nodes::Question;
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(500);
const SHOWN_STUCK_SAGAS: usize = 20;

/// The work that only one node knows of.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Workload {
    /// The active transactions, oldest first.
    pub active: Vec<TransactionId>,
    pub unfinished_sagas: usize,
    pub stuck_sagas: usize,
    pub some_stuck_sagas: Vec<(SagaId, DateTime<Utc>)>,
    pub subscriptions: Vec<SubscriptionView>,
}

impl Workload {
    pub fn add(&mut self, other: Self) {
        self.active.extend(other.active);
        self.active.sort_by_key(TransactionId::serial);
        self.unfinished_sagas += other.unfinished_sagas;
        self.stuck_sagas += other.stuck_sagas;
        self.some_stuck_sagas.extend(other.some_stuck_sagas);
        self.subscriptions.extend(other.subscriptions);
    }
}

#[derive(Serialize, Deserialize)]
struct WorkOfNode;

impl Question for WorkOfNode {
    const NAME: &str = "workload";
    type Answer = Workload;
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum NodeState {
    Serving,
    Starting,
    /// The node is a member, but has not answered this node.
    Silent,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Node")]
pub struct NodeView {
    id: NodeId,
    state: NodeState,
    is_leader: bool,
    /// The same as `is_leader`, under the name that earlier releases used.
    is_lead: bool,
    /// This is the node that has answered the request.
    is_self: bool,
    listen: Option<String>,
    peer_address: Option<String>,
    version: Option<String>,
    started_at: Option<DateTime<Utc>>,
    active_transactions: Option<usize>,
    unfinished_sagas: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Error>,
}

impl Admin {
    pub(super) async fn meet_other_nodes(self: &Arc<Self>) -> anyhow::Result<()> {
        let nodes = &self.coordinator.nodes;
        nodes.answer(self, async |admin, WorkOfNode| admin.workload().await);
        self.share_admin_token().await?;
        if nodes.is_leader() {
            return self.events.become_leader(&self.config.get()).await;
        }
        tokio::spawn(self.clone().take_over_events());
        Ok(())
    }

    async fn take_over_events(self: Arc<Self>) {
        self.coordinator.nodes.until_leader().await;
        let take_over = async || {
            let _no_reload = self.reloading.lock().await;
            self.events.become_leader(&self.config.get()).await
        };
        while let Err(problem) = take_over().await {
            tracing::warn!("this node is the leader, and cannot deliver events yet: {problem:#}");
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Gives this node's workload without its subscriptions, which need the log.
    pub(super) fn workload_in_memory(&self) -> Workload {
        let (stuck_sagas, some_stuck_sagas) = self.sagas.stuck(SHOWN_STUCK_SAGAS);
        let (active, unfinished_sagas) = (self.coordinator.inspector.active(), self.sagas.unfinished());
        Workload { active, unfinished_sagas, stuck_sagas, some_stuck_sagas, subscriptions: Vec::new() }
    }

    pub(super) async fn workload(&self) -> Result<Workload> {
        Ok(Workload { subscriptions: self.events.subscription_views().await?, ..self.workload_in_memory() })
    }

    pub(super) async fn other_workloads(&self) -> Vec<(NodeId, Result<Workload>)> {
        self.coordinator.nodes.poll(PATIENCE, &WorkOfNode).await
    }

    /// Lists the nodes. The list is empty for a lone server.
    pub async fn nodes(&self) -> Vec<NodeView> {
        let (own, mut workloads) = (self.coordinator.nodes.own, self.other_workloads().await);
        let roster = self.coordinator.nodes.roster();
        workloads.push((own, Ok(self.workload_in_memory())));
        let view = |id: &NodeId| {
            let (card, answer) =
                (roster.cards.get(id), workloads.iter().find(|(node, _)| node == id).map(|(_, answer)| answer));
            let workload = answer.and_then(|answer| answer.as_ref().ok());
            NodeView {
                id: *id,
                state: answer.map_or(NodeState::Starting, |answer| {
                    if answer.is_ok() { NodeState::Serving } else { NodeState::Silent }
                }),
                is_leader: *id == roster.members.leader(),
                is_lead: *id == roster.members.leader(),
                is_self: *id == own,
                listen: card.map(|card| card.listen.clone()),
                peer_address: card.map(|card| card.peer_address.clone()),
                version: card.map(|card| card.release.clone()),
                started_at: card.map(|card| card.started_at),
                active_transactions: workload.map(|workload| workload.active.len()),
                unfinished_sagas: workload.map(|workload| workload.unfinished_sagas),
                error: answer.and_then(|answer| answer.as_ref().err().cloned()),
            }
        };
        roster.members.present.iter().map(view).collect()
    }
}
