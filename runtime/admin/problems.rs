//! What needs an operator, why, and what to do. `docs/runbook.md` has a section for each kind.

use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Critical,
    Warning,
    Notice,
}

/// The kinds of problem, the worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "ProblemKind")]
pub enum Kind {
    LogUnavailable,
    LogStalled,
    NodeSilent,
    CommitsLost,
    ShardDown,
    UnfinishedDecision,
    Orphan,
    SagaStuck,
    TableWaiting,
    SubscriptionBlocked,
    UnsafeSetting,
    OldBranch,
    LongTransaction,
    SubscriptionFailing,
    SubscriptionBehind,
    DeadLetters,
    RebalanceFailing,
    UniqueNotBuilt,
    PluginFailed,
    ShardDrained,
    SubscriptionPaused,
    RebalancePaused,
    TablePending,
    RestartNeeded,
}

impl Kind {
    pub(super) fn severity(self) -> Severity {
        match self {
            _ if self <= Self::SubscriptionBlocked => Severity::Critical,
            _ if self <= Self::PluginFailed => Severity::Warning,
            _ => Severity::Notice,
        }
    }

    pub(super) fn remedy(self) -> &'static str {
        match self {
            Self::LogStalled => {
                "Check the disk of the data folder. Commits go on once it answers, and a restart loses none."
            }
            Self::LogUnavailable => {
                "Bring the log's database back, or mend what the summary names. The node goes on by itself."
            }
            Self::NodeSilent => {
                "If it has died, it is expelled within seconds. If it stays, open the way to its peer address, or stop it."
            }
            Self::CommitsLost => {
                "Bring back the database that has them. Failing that, accept the loss, and mend what is half applied."
            }
            Self::UnsafeSetting => "Change the setting on the database's server, as the summary says.",
            Self::ShardDown => "Bring its database back. Recovery does the rest.",
            Self::UnfinishedDecision => "Mend the shard, and run recovery. Never end these branches by hand.",
            Self::Orphan => {
                "If its own server is only down, start that. If its data folder is lost, find its outcome and resolve it."
            }
            Self::SagaStuck => "Mend the cause and retry the saga, or undo the step yourself and resolve it.",
            Self::TableWaiting => "Upload a strategy that starts with the table's params.",
            Self::SubscriptionBlocked | Self::DeadLetters => {
                "Mend the cause, then retry the dead letters, or drop them."
            }
            Self::OldBranch => {
                "It holds locks. Run recovery for this log's branch, and have any other ended by its program."
            }
            Self::LongTransaction => "See what it waits for. Abort it, or the one that blocks it.",
            Self::SubscriptionFailing => "Mend its target. Its events are kept, and tried again.",
            Self::SubscriptionBehind => "Make its target faster, or raise its concurrency.",
            Self::UniqueNotBuilt => {
                "Mend the rows or the cause that the summary names. The index is then built by itself."
            }
            Self::PluginFailed => "Replace or delete its file.",
            Self::ShardDrained => "Resume it when the maintenance is over.",
            Self::SubscriptionPaused => {
                "Resume it, put it back in the config, or forget it. Its events pile up meanwhile."
            }
            Self::RebalanceFailing => "Its tables are served meanwhile. Mend the cause and it goes on, or cancel it.",
            Self::RebalancePaused => "Resume it, or cancel it. Its tables are served meanwhile.",
            Self::TablePending => {
                "Rebalance the table. Until then its rows stay where its recorded placement has them."
            }
            Self::RestartNeeded => "Restart the server.",
        }
    }
}

#[derive(Clone, Serialize, JsonSchema)]
pub struct Problem {
    pub kind: Kind,
    pub severity: Severity,
    pub subject: String,
    pub since: DateTime<Utc>,
    pub summary: String,
    pub remedy: &'static str,
}

pub type Key = (Kind, String);
