//! The list of what operators have done. An entry is durable before its action begins.

use super::Admin;
use crate::error::{Code, Result, shorten};
use crate::ids::Serial;
use crate::log::{AuditEntry, AuditOutcome, Wait};
use chrono::Utc;
use std::sync::Arc;
use std::time::Duration;

const MAX_TEXT_CHARS: usize = 1000;
const TRIM_INTERVAL: Duration = Duration::from_mins(10);

pub struct Action<'a> {
    pub token: &'a str,
    pub name: &'a str,
    pub request: String,
    pub reason: Option<String>,
    pub detail: Option<String>,
}

impl Admin {
    pub async fn begin_action(&self, Action { token, name, request, reason, detail }: Action<'_>) -> AuditEntry {
        let at = Utc::now();
        let entry = AuditEntry {
            id: Serial::at(at),
            at,
            token: token.into(),
            action: name.into(),
            request: shorten(&request, MAX_TEXT_CHARS),
            reason: reason.map(|reason| shorten(&reason, MAX_TEXT_CHARS)),
            detail: detail.map(|detail| shorten(&detail, MAX_TEXT_CHARS)),
            outcome: AuditOutcome::Unknown,
            error: None,
        };
        self.coordinator.log.write(Wait::Durable, |batch| batch.audit(&entry)).await;
        entry
    }

    pub async fn end_action(&self, mut entry: AuditEntry, detail: Option<String>, error: Option<Code>) {
        entry.outcome = if error.is_some() { AuditOutcome::Failed } else { AuditOutcome::Done };
        (entry.detail, entry.error) = (detail.map(|detail| shorten(&detail, MAX_TEXT_CHARS)).or(entry.detail), error);
        let AuditEntry { token, action, request, reason, .. } = &entry;
        tracing::info!(
            token,
            action,
            request,
            reason,
            error = error.map(|code| code.to_string()),
            "an operator has acted"
        );
        self.coordinator.log.write(Wait::Durable, |batch| batch.audit(&entry)).await;
    }

    /// Lists the audit entries, newest first.
    pub async fn audit(
        &self,
        mut before: Option<Serial>,
        limit: usize,
        is_wanted: impl Fn(&AuditEntry) -> bool,
    ) -> Result<Vec<AuditEntry>> {
        let mut found = Vec::new();
        while found.len() < limit {
            let page = self.coordinator.log.audit_before(before.as_ref()).await?;
            let Some(last) = page.last() else { break };
            before = Some(last.id.clone());
            found.extend(page.into_iter().filter(&is_wanted));
        }
        found.truncate(limit);
        Ok(found)
    }

    pub(super) async fn trim_audit(self: Arc<Self>) {
        self.coordinator.nodes.until_leader().await;
        loop {
            let retention = self.config.get().admin.audit_retention;
            if let Err(problem) = self.coordinator.log.trim_audit(Utc::now() - retention).await {
                tracing::warn!("cannot trim the audit list: {problem}");
            }
            tokio::time::sleep(retention.clamp(Duration::from_millis(100), TRIM_INTERVAL)).await;
        }
    }
}
