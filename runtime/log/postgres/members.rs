//! Which nodes may write to the log. [`crate::protocol::membership`] explains the protocol.

use super::database::{Line, PATIENCE};
use super::{SharedLog, Version};
use crate::error::Result;
use crate::ids::NodeId;
use crate::protocol::membership::{Members, Watchman};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

const BEAT: Duration = Duration::from_millis(200);

/// What a node tells the others of itself once it answers them. A released format: add optional fields only.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Card {
    pub peer_address: String,
    /// The node's certificate in base64, if its address has TLS.
    pub certificate: Option<String>,
    pub listen: String,
    pub release: String,
    pub started_at: DateTime<Utc>,
    /// The node removes a receipt before it deletes the marker. The first release knows no receipts.
    #[serde(default)]
    pub knows_receipts: bool,
}

#[derive(Clone, Default, PartialEq)]
pub struct Roster {
    pub members: Members,
    /// The cards of the members that have begun to serve.
    pub cards: BTreeMap<NodeId, Card>,
    /// Nodes that are no members any more, and may still have connections to some shard.
    pub departed: BTreeSet<NodeId>,
}

impl Roster {
    /// Says whether no node has joined, begun to serve or departed between the two rosters.
    pub fn has_same_nodes(&self, other: &Self) -> bool {
        self.members == other.members && self.cards.len() == other.cards.len()
    }
}

impl SharedLog {
    /// Runs a statement that takes a node's number and a text.
    async fn change(&self, sql: &'static str, node: NodeId, text: &str) -> Result<()> {
        self.database.ask::<(), _>(|| sqlx::query(sql).bind(node.0 as i32).bind(text)).await.map(drop)
    }

    /// A node is listed as departed only once no failover can undo that, since its work is then finished by others.
    pub async fn roster(&self) -> Result<Roster> {
        let roster = self.read_roster(false).await?;
        if roster.departed.is_subset(&self.surely_departed.lock()) {
            return Ok(roster);
        }
        self.read_roster(true).await.inspect(|roster| self.surely_departed.lock().clone_from(&roster.departed))
    }

    /// If it `writes` too, its answer waits until the synchronous standbys have all that it has read.
    async fn read_roster(&self, writes: bool) -> Result<Roster> {
        let read = "SELECT last_node, id, is_member, card FROM shardwright_log_state, shardwright_log_nodes";
        let write = format!("WITH own AS (UPDATE shardwright_log_nodes SET beat = beat WHERE id = {})", self.node);
        let sql = if writes { format!("{write} {read}") } else { read.into() };
        let rows: Vec<(i32, i32, bool, Option<String>)> =
            self.database.ask(|| sqlx::query(sqlx::AssertSqlSafe(sql.clone()))).await?;
        let mut roster = Roster::default();
        for (last, node, is_member, card) in rows {
            let node = NodeId(node as u32);
            roster.members.last = NodeId(last as u32);
            if is_member {
                roster.members.present.insert(node);
                let card = card.map(|card| serde_json::from_str(&card)).transpose();
                roster.cards.extend(card.map_err(|error| self.database.lost(error))?.map(|card| (node, card)));
            } else {
                roster.departed.insert(node);
            }
        }
        if !roster.members.present.contains(&self.node) {
            return Err(self.note_expelled());
        }
        Ok(roster)
    }

    pub async fn announce(&self, card: &Card) -> Result<()> {
        let sql = "WITH own AS (UPDATE shardwright_log_nodes SET card = $2 WHERE id = $1 RETURNING 1) \
            UPDATE shardwright_log_state SET version = version + (SELECT count(*) FROM own)";
        self.change(sql, self.node, &serde_json::to_string(card).expect("a card is text")).await
    }

    /// Ends the connection on which a node writes.
    pub(super) async fn disconnect(&self, node: NodeId) -> Result<()> {
        let sql = "SELECT $1, pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = $2";
        self.change(sql, node, &self.connection_name(node)).await
    }

    /// Expels a node. With a `beat`, it does so only if the node has shown no later heartbeat. Once the node is
    /// expelled, none of its writes can still reach the log.
    pub async fn expel(&self, node: NodeId, beat: Option<i64>) -> Result<bool> {
        // The second statement sees the locks of a write that the first has waited for.
        let sql = format!(
            "UPDATE shardwright_log_nodes SET is_member = false WHERE id = {node} AND is_member AND beat = {} RETURNING 1; \
             DELETE FROM shardwright_log_locks WHERE node = {node} \
                AND NOT EXISTS (SELECT FROM shardwright_log_nodes WHERE id = {node} AND is_member); \
             UPDATE shardwright_log_state SET version = version + 1",
            beat.map_or("beat".into(), |beat| beat.to_string())
        );
        Ok(!self.database.ask::<(), _>(|| sqlx::raw_sql(sqlx::AssertSqlSafe(sql.clone()))).await?.is_empty())
    }

    /// Call once no shard has a connection of this node's.
    pub async fn forget_departed(&self, node: NodeId) -> Result<()> {
        let sql = "WITH gone AS (DELETE FROM shardwright_log_nodes WHERE id = $1 AND NOT is_member RETURNING $2) \
            UPDATE shardwright_log_state SET version = version + (SELECT count(*) FROM gone)";
        self.change(sql, node, "").await
    }

    /// Gives up this node's membership, so that the other nodes can take over at once.
    pub async fn leave(&self) {
        self.leaving.cancel();
        let _ = tokio::time::timeout(PATIENCE, self.expel(self.node, None)).await;
    }

    /// Gives the version of the shared state, and each member's last beat.
    async fn beat(&self, line: &mut Line) -> Result<(Version, BTreeMap<NodeId, i64>)> {
        // The heartbeat need not be durable, since one that a crash undoes does no harm.
        let sql = "WITH own AS (UPDATE shardwright_log_nodes SET beat = beat + 1 WHERE id = $1 AND is_member) \
            SELECT version, id, beat, set_config('synchronous_commit', 'off', true) \
            FROM shardwright_log_state LEFT JOIN shardwright_log_nodes ON is_member";
        let name = self.connection_name(self.node);
        let rows: Vec<(i64, Option<i32>, Option<i64>, String)> =
            self.database.call((&mut *line, &name), PATIENCE, || sqlx::query(sql).bind(self.node.0 as i32)).await?;
        let beats = rows.iter().filter_map(|(_, node, beat, _)| Some((NodeId((*node)? as u32), (*beat)?))).collect();
        Ok((Version(line.epoch(), rows.first().map_or(0, |row| row.0)), beats))
    }

    pub(super) async fn beat_for_ever(self: Arc<Self>) {
        let (mut line, mut watchman) =
            (Line::default(), Watchman::new(self.node_timeout.div_duration_f64(BEAT) as u32));
        let mut ticks = tokio::time::interval(BEAT);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let beaten = self.beat(&mut line).await;
            self.note_trouble(|trouble| &mut trouble.beating, beaten.as_ref().err().cloned());
            let Ok((version, mut beats)) = beaten else {
                watchman.forget();
                continue;
            };
            if beats.remove(&self.node).is_none() {
                return drop(self.note_expelled());
            }
            self.note_version(version);
            for (node, beat) in watchman.look(beats) {
                let shared = self.clone();
                // The expulsion has its own task, so that a wait for the silent node's row does not delay this node's
                // heartbeat.
                tokio::spawn(async move {
                    let _ = shared.disconnect(node).await;
                    if shared.expel(node, Some(beat)).await == Ok(true) {
                        tracing::warn!("node {node} has fallen silent, and is expelled");
                    }
                });
            }
        }
    }
}
