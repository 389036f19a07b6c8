//! Takes in outside events, each once. They all go to one shard, whose inbox table knows those that came before.

use super::Events;
use crate::envelope::Event;
use crate::error::{Code, Result};
use crate::ids::{ShardId, TransactionId};
use crate::routing::{Epoch, TableLocks};
use crate::transactions::{Admission, Branches, Coordinator, Failure, Needed, Options, Request, Work, publish};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::sync::Arc;

/// In one transaction.
pub const MAX_EVENTS: usize = 1000;

#[derive(Deserialize, Serialize, JsonSchema)]
pub struct Receipt {
    id: String,
    source: String,
    /// A duplicate is in the chain of the event that came first.
    #[serde(skip_serializing_if = "Option::is_none")]
    correlation_id: Option<String>,
    duplicate: bool,
}

/// Each event, with whether it is one of ours that has come back.
struct Intake(Vec<(Arc<Event>, bool)>);

impl Work for Intake {
    type Plan = ShardId;

    async fn plan(
        &self,
        coordinator: &Coordinator,
        _: &TransactionId,
        table_locks: &mut TableLocks,
    ) -> Result<(ShardId, Needed)> {
        // The inbox is where the tables are that the config does not name.
        table_locks.acquire(vec![&coordinator.router.placements.others()], Epoch::now()).await?;
        let (shard, mut needed) = (coordinator.event_home()?, Needed::default());
        needed.add(shard, true);
        Ok((shard.id.clone(), needed))
    }

    async fn run(&self, _: &Coordinator, shard: &ShardId, branches: &mut Branches) -> Result<Box<RawValue>> {
        let branch = &mut branches.get_mut(shard).ok_or_else(|| Code::Internal.error("the shard is not open"))?.branch;
        let identities = self.0.iter().filter(|(_, is_echo)| !is_echo).map(|(event, _)| event.identity()).collect();
        let (mut new, mut taken, mut receipts) =
            (super::inbox::receive(branch, identities).await?, Vec::new(), Vec::new());
        for (event, _) in &self.0 {
            let duplicate = !new.remove(&event.identity());
            taken.extend((!duplicate).then_some(&**event));
            let (id, source, correlation_id) =
                (event.id.clone(), event.source.clone(), (!duplicate).then(|| event.correlation.clone()));
            receipts.push(Receipt { id, source, correlation_id, duplicate });
        }
        publish(branch, &taken).await?;
        serde_json::value::to_raw_value(&receipts).map_err(|error| Code::Internal.error(error))
    }
}

impl Events {
    /// Takes all the new ones, or none.
    pub async fn receive(&self, admission: Admission, events: &[Arc<Event>]) -> Result<Vec<Receipt>, Failure> {
        let intake = events.iter().map(|event| (event.clone(), self.coordinator.publisher.has_made(event))).collect();
        let options = Options::of(
            &Request { name: Some("events".into()), ..Request::default() },
            &self.coordinator.settings.get(),
        )?;
        match self.coordinator.one_shot(admission, Intake(intake), options, None).await {
            Ok(reply) => Ok(serde_json::from_str(reply.results.get()).map_err(|error| Code::Internal.error(error))?),
            Err(mut failure) => {
                // The events' ids serve as its idempotency key.
                failure.error.retryable |= failure.error.code == Code::InDoubt;
                Err(failure)
            }
        }
    }
}
