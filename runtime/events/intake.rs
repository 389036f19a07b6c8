//! Takes in outside events, each once. They all go to one shard, whose inbox table knows those that came before.

use super::Events;
use crate::envelope::Event;
use crate::error::{Code, Result};
use crate::executor::Needed;
use crate::ids::ShardId;
use crate::routing::Epoch;
use crate::transactions::{Admission, Failure, Options, Request, Transaction, Work, one_shot, publish};
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::Arc;

/// The most events that are taken in within one transaction.
pub const MAX_EVENTS: usize = 1000;

#[derive(Serialize, JsonSchema)]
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
    type Output = Vec<Receipt>;

    async fn plan(&self, transaction: &mut Transaction) -> Result<(ShardId, Needed)> {
        let context = transaction.context().clone();
        // The inbox is on the shard of the default placement, so this takes that placement's table lock.
        transaction.table_locks().acquire(vec![&context.router.placements.others()], Epoch::now()).await?;
        let (shard, mut needed) = (context.event_home()?, Needed::default());
        needed.add(shard, true);
        Ok((shard.id.clone(), needed))
    }

    async fn run(&self, transaction: &mut Transaction, shard: &ShardId) -> Result<Vec<Receipt>> {
        let branches = transaction.branches();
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
        Ok(receipts)
    }
}

impl Events {
    /// Takes in all the events that are new, or none of them.
    pub async fn receive(&self, admission: Admission, events: &[Arc<Event>]) -> Result<Vec<Receipt>, Failure> {
        let intake = events.iter().map(|event| (event.clone(), self.coordinator.publisher.has_made(event))).collect();
        let options = Options::of(
            &Request { name: Some("events".into()), ..Request::default() },
            &self.coordinator.settings.get(),
        )?;
        match one_shot(&self.coordinator.context, admission, Intake(intake), options, None).await {
            Ok(reply) => Ok(reply.results.typed()?),
            Err(mut failure) => {
                // A resend after an outcome in doubt is safe, because the events' ids serve as its idempotency key.
                failure.error.retryable |= failure.error.code == Code::InDoubt;
                Err(failure)
            }
        }
    }
}
