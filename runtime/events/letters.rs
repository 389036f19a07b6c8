//! Dead letters: the events that a subscription has given up on, and the messages that a source could not read.

use super::Events;
use super::targets::Attempt;
use crate::envelope::Event;
use crate::error::{Code, Error, Result};
use crate::log::{Batch, DeadLetter, LetterId, Wait};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;
use std::sync::Arc;
use tokio::sync::watch;

/// The dead letters of one subscription or source.
pub struct Letters {
    pub count: watch::Sender<usize>,
    /// Held while an operator retries or drops a dead letter, so that it is delivered once.
    pub acting: tokio::sync::Mutex<()>,
}

impl Letters {
    pub fn new(count: usize) -> Self {
        Self { count: watch::Sender::new(count), acting: tokio::sync::Mutex::default() }
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Letter")]
pub struct LetterView {
    #[serde(flatten)]
    pub letter: DeadLetter,
    subscription: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    event: Option<Box<RawValue>>,
}

impl LetterView {
    pub fn hide_data(&mut self) {
        self.event = None;
        self.letter.error.hide_data();
    }

    fn new(letter: DeadLetter, body: Option<String>) -> Self {
        let as_json =
            |body: String| RawValue::from_string(body.clone()).or_else(|_| serde_json::value::to_raw_value(&body));
        Self { subscription: letter.id.feed.name.clone(), letter, event: body.and_then(|body| as_json(body).ok()) }
    }
}

fn removal(id: &LetterId) -> Batch {
    let mut batch = Batch::default();
    batch.remove_dead_letter(id);
    batch
}

impl Events {
    /// Logs the letter together with `also`. This must not be cancelled.
    pub(super) async fn bury(
        &self,
        id: LetterId,
        (event, body): (Option<&Event>, &str),
        (attempts, error): (u32, Error),
        mut also: Batch,
    ) {
        tracing::warn!(%id, code = %error.code, "a dead letter");
        let (event_id, topic) = event.map(|event| (event.id.clone(), event.topic.clone())).unzip();
        // The letter is counted first, since an operator may remove it as soon as the log shows it.
        self.letters(&id.feed.name).iter().for_each(|letters| letters.count.send_modify(|count| *count += 1));
        also.dead_letter(
            &DeadLetter { id, event_id, topic, attempts, failed_at: chrono::Utc::now(), error },
            Some(body),
        );
        self.coordinator.log.write(Wait::Durable, |batch| batch.append(also)).await;
    }

    async fn letter(&self, id: &LetterId) -> Result<(DeadLetter, String)> {
        let log = &self.coordinator.log;
        let found = log.dead_letter(id).await?.zip(log.dead_body(id).await?);
        found.ok_or_else(|| Code::NotFound.error(format!("there is no dead letter {id}")))
    }

    pub async fn dead_letter(&self, id: &LetterId) -> Result<LetterView> {
        self.letter(id).await.map(|(letter, body)| LetterView::new(letter, Some(body)))
    }

    pub async fn dead_letters(
        &self,
        name: Option<&str>,
        after: Option<&LetterId>,
        limit: usize,
    ) -> Result<Vec<LetterView>> {
        name.map(|name| self.letters(name)).transpose()?;
        let letters = self.coordinator.log.dead_letters(name, after, limit).await?;
        Ok(letters.into_iter().map(|letter| LetterView::new(letter, None)).collect())
    }

    async fn redeliver(&self, letter: &DeadLetter, body: String) -> Result<()> {
        let id = &letter.id;
        if self.sources.get().contains_key(&id.feed.name) {
            return self.receive_again(&body).await;
        }
        let (subscription, event) = (self.subscription(&id.feed.name)?, Event::stored(body)?);
        match subscription.target.deliver(self, &[&event], letter.attempts + 1, &|_| removal(id)).await {
            Attempt::Delivered(_) => Ok(()),
            Attempt::Failed(fault) => Err(fault.error),
            Attempt::Regroup => Err(Code::Internal.error("a single event was taken for a batch")),
        }
    }

    async fn act_on(&self, id: &LetterId, retries: bool) -> Result<()> {
        let (letters, log) = (self.letters(&id.feed.name)?, &self.coordinator.log);
        let busy = |_| Code::InProgress.error("other dead letters of this subscription are being retried");
        let _alone =
            tokio::time::timeout(self.coordinator.settings.get().timeout, letters.acting.lock()).await.map_err(busy)?;
        let (letter, body) = self.letter(id).await?;
        if retries && let Err(error) = self.redeliver(&letter, body).await {
            let letter = DeadLetter {
                attempts: letter.attempts + 1,
                failed_at: chrono::Utc::now(),
                error: error.clone(),
                ..letter
            };
            log.write(Wait::Durable, |batch| batch.dead_letter(&letter, None)).await;
            return Err(Code::DeliveryFailed.error(format!("{id} has failed again: {error}")));
        }
        log.write(Wait::Durable, |batch| batch.append(removal(id))).await;
        letters.count.send_modify(|count| *count -= 1);
        tracing::info!(%id, "a dead letter was {}", if retries { "delivered" } else { "dropped" });
        Ok(())
    }

    /// Removes a dead letter. With `retries`, it first makes one attempt to deliver it, and keeps the letter if that
    /// fails. The work goes on if the caller is cancelled.
    pub async fn remove_dead_letter(self: &Arc<Self>, id: LetterId, retries: bool) -> Result<()> {
        let events = self.clone();
        self.coordinator.tasks.carry_out(async move { events.act_on(&id, retries).await }).await
    }
}
