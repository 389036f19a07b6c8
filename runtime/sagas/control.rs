//! What an operator can do to a saga.

use super::Sagas;
use crate::error::{Code, Result};
use crate::ids::SagaId;
use crate::protocol::saga::Action;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::sync::Arc;
use tokio::sync::oneshot;

pub const MAX_REASON_CHARS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ActionName {
    Cancel,
    Pause,
    Resume,
    Retry,
    Resolve,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "SagaAction")]
pub struct ActionRequest {
    pub step: Option<String>,
    pub reason: Option<String>,
    /// Go on with the plugins as they are now.
    pub upgrade: bool,
}

pub(super) struct Command {
    pub name: ActionName,
    pub request: ActionRequest,
    pub answer: oneshot::Sender<Result<()>>,
}

impl fmt::Display for ActionName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl ActionName {
    pub(super) fn to_action(self, step: Option<usize>) -> Result<Action> {
        Ok(match self {
            Self::Cancel => Action::Cancel,
            Self::Pause => Action::Pause,
            Self::Resume => Action::Resume,
            Self::Retry => Action::Retry,
            Self::Resolve => {
                Action::Resolve(step.ok_or_else(|| Code::InvalidRequest.error("the saga has no such `step`"))?)
            }
        })
    }
}

impl Sagas {
    /// Returns once the action is in the log.
    pub async fn act(self: &Arc<Self>, id: &SagaId, name: ActionName, request: ActionRequest) -> Result<()> {
        let reason = request.reason.as_deref().unwrap_or_default().trim();
        let problem = match name {
            ActionName::Resolve if request.step.is_none() || reason.is_empty() => {
                "`resolve` needs a `step` and a `reason`"
            }
            name if name != ActionName::Resolve && request.step.is_some() => "only `resolve` takes a `step`",
            ActionName::Cancel | ActionName::Pause | ActionName::Resolve if request.upgrade => {
                "only `resume` and `retry` take `upgrade`"
            }
            _ if reason.chars().count() > MAX_REASON_CHARS => "the `reason` is too long",
            _ => {
                self.until_own(id).await?;
                let (answer, answered) = oneshot::channel();
                self.send(id, Command { name, request, answer })?;
                return answered.await.map_err(|_| Code::ShuttingDown.error("the server is shutting down"))?;
            }
        };
        Err(Code::InvalidRequest.error(problem))
    }
}
