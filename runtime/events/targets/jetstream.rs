//! Publishes to NATS JetStream, which drops a repeat by its message id.

use super::message_id;
use crate::config::NatsServer;
use crate::envelope::Event;
use crate::error::{Error, Result};
use crate::events::Events;
use crate::events::nats::Nats;
use async_nats::HeaderMap;
use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use std::time::Duration;

pub struct JetStream {
    nats: Nats,
    subject: Option<String>,
    timeout: Duration,
}

impl JetStream {
    pub fn new(server: &NatsServer, subject: Option<String>, timeout: Duration) -> Self {
        Self { nats: Nats::new(server, timeout), subject, timeout }
    }

    fn explain(&self, subject: &str, error: &PublishError) -> Error {
        match error.kind() {
            PublishErrorKind::StreamNotFound => {
                self.nats.error(format!("no JetStream stream takes the subject `{subject}`"))
            }
            PublishErrorKind::MaxPayloadExceeded => Error { retryable: false, ..self.nats.error(error) },
            _ => self.nats.error(error),
        }
    }

    pub async fn deliver(&self, relay: &Events, event: &Event) -> Result<()> {
        let (mut subject, mut id) = (event.topic.clone(), message_id(relay, event));
        if let Some(pattern) = &self.subject {
            subject = pattern.replace("{topic}", &event.topic);
            // The id includes the subject, because another subscription may send the event to the same stream under
            // another subject.
            id = format!("{id}:{subject}");
        }
        // Those who may publish events must not reach the server's own API through a topic.
        if subject.starts_with('$') || subject.starts_with("_INBOX.") {
            return Err(Error { retryable: false, ..self.nats.error(format!("the subject `{subject}` is reserved")) });
        }
        let mut headers = HeaderMap::new();
        headers.insert(async_nats::header::NATS_MESSAGE_ID, id);
        headers.insert("Content-Type", "application/cloudevents+json");
        headers.insert("traceparent", event.trace.as_str());
        let publish = async {
            let sent = self
                .nats
                .jetstream()
                .await?
                .publish_with_headers(subject.clone(), headers, event.json.clone().into())
                .await;
            let acknowledged = sent.map_err(|error| self.explain(&subject, &error))?.await;
            acknowledged.map(drop).map_err(|error| self.explain(&subject, &error))
        };
        let late = |_| self.nats.error(format!("no answer within {}", humantime::format_duration(self.timeout)));
        tokio::time::timeout(self.timeout, publish).await.map_err(late)?
    }
}
