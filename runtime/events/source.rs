//! Takes the messages of a JetStream stream in as events. A message is acknowledged once it is committed or a dead letter.

use super::nats::Nats;
use super::{Events, REST, Trouble};
use crate::config::EventSource;
use crate::envelope::{Attributes, Event, Publisher, Trace, with_data};
use crate::error::{Code, Result};
use crate::log::{Batch, FeedId, LetterId};
use crate::value::Param;
use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

/// The most messages that are not yet acknowledged, and so are held in memory.
const MAX_MESSAGES: usize = 128;
const ACK_WAIT: Duration = Duration::from_secs(5);
const HEARTBEAT: Duration = Duration::from_secs(1);

pub struct Source {
    pub settings: EventSource,
    nats: Nats,
    pub(super) trouble: Trouble,
    pub stopping: CancellationToken,
}

/// A message, in the form in which a dead letter stores it. Add optional fields only.
#[derive(Deserialize, Serialize)]
struct Raw {
    stream: String,
    subject: String,
    /// The message's sequence number and time, which identify a message that has no id of its own.
    place: String,
    /// The headers, with their names in lower case.
    headers: BTreeMap<String, String>,
    data_base64: String,
}

impl Raw {
    fn attributes(&self) -> Result<Attributes> {
        let data = BASE64_STANDARD.decode(&self.data_base64).map_err(|error| Code::Internal.error(error))?;
        let media_type =
            self.headers.get("content-type").or(self.headers.get("ce-datacontenttype")).map(String::as_str);
        if self.headers.contains_key("ce-specversion") {
            let named = self
                .headers
                .iter()
                .filter_map(|(name, text)| Some((name.strip_prefix("ce-")?.into(), Param::text(text))));
            return with_data(named.collect(), media_type, &data);
        }
        match serde_json::from_slice::<Attributes>(&data) {
            Ok(attributes) if attributes.contains_key("specversion") => Ok(attributes),
            _ => {
                let (id, source) =
                    (self.headers.get("nats-msg-id").unwrap_or(&self.place), format!("/nats/{}", self.stream));
                let named = [("specversion", "1.0"), ("id", id), ("source", &source), ("type", &self.subject)];
                with_data(
                    named.into_iter().map(|(name, text)| (name.into(), Param::text(text))).collect(),
                    media_type,
                    &data,
                )
            }
        }
    }

    fn event(&self, publisher: &Publisher) -> Result<Event> {
        publisher
            .outside(self.attributes()?, self.headers.get("traceparent").and_then(|text| Trace::parse(text)).as_ref())
    }
}

impl Source {
    pub fn new(settings: &EventSource, stopping: CancellationToken) -> Self {
        Self {
            nats: Nats::new(&settings.server, ACK_WAIT),
            settings: settings.clone(),
            trouble: Trouble::default(),
            stopping,
        }
    }

    fn note(&self, problem: Option<&crate::error::Error>) {
        self.trouble.note(&format!("source `{}`", self.settings.name), problem);
    }

    async fn messages(&self) -> Result<pull::Stream> {
        let EventSource { name, stream, subject, .. } = &self.settings;
        let wanted = pull::Config {
            durable_name: Some(format!("shardwright-{name}")),
            filter_subject: subject.clone().unwrap_or_default(),
            ack_policy: AckPolicy::Explicit,
            ack_wait: ACK_WAIT,
            max_ack_pending: MAX_MESSAGES as i64,
            ..Default::default()
        };
        let consumer = self.nats.jetstream().await?.create_consumer_on_stream(wanted, stream).await;
        let consumer =
            consumer.map_err(|error| self.nats.error(format!("cannot consume the stream `{stream}`: {error}")))?;
        self.note(None);
        // Wait for unacknowledged messages to be redelivered, or newer ones would overtake those that were on their way
        // when the last connection ended.
        if consumer.cached_info().num_ack_pending > 0 {
            sleep(ACK_WAIT + REST).await;
        }
        let messages =
            consumer.stream().max_messages_per_batch(MAX_MESSAGES).heartbeat(HEARTBEAT).expires(5 * HEARTBEAT);
        messages.messages().await.map_err(|error| self.nats.error(error))
    }
}

impl Events {
    async fn take_in(&self, source: &Source, messages: &[Message]) -> Result<()> {
        let (name, mut events) = (&source.settings.name, Vec::new());
        for message in messages {
            let info = message.info().map_err(|error| source.nats.error(error))?;
            // The time serves as the position, because a stream that is created again reuses its sequence numbers.
            let position = info.published.unix_timestamp_nanos() as u64;
            let headers = message.headers.iter().flat_map(|headers| headers.iter());
            let raw = Raw {
                stream: info.stream.into(),
                subject: message.subject.to_string(),
                place: format!("{}-{position}", info.stream_sequence),
                headers: headers
                    .filter_map(|(name, all)| Some((name.to_string().to_lowercase(), all.first()?.to_string())))
                    .collect(),
                data_base64: BASE64_STANDARD.encode(&message.payload),
            };
            let id = LetterId {
                feed: FeedId { name: name.clone(), shard: None },
                position: position + info.stream_sequence,
            };
            match raw.event(&self.coordinator.publisher) {
                Ok(event) => events.push(Arc::new(event)),
                Err(_) if self.coordinator.log.dead_letter(&id).await?.is_some() => {}
                Err(error) => {
                    let body = serde_json::to_string(&raw).map_err(|error| Code::Internal.error(error))?;
                    self.bury(id, (None, &body), (1, error), Batch::default()).await;
                }
            }
        }
        if !events.is_empty() {
            self.receive(self.coordinator.tasks.admit()?, &events).await.map_err(|failure| failure.error)?;
        }
        Ok(())
    }

    pub(super) async fn receive_again(&self, body: &str) -> Result<()> {
        let raw: Raw = serde_json::from_str(body).map_err(|error| Code::Internal.error(error))?;
        let event = raw.event(&self.coordinator.publisher)?.into();
        self.receive(self.coordinator.tasks.admit()?, &[event]).await.map(drop).map_err(|failure| failure.error)
    }

    async fn consume_in_order(&self, source: &Source) -> Result<()> {
        let mut dead = self.letters(&source.settings.name)?.count.subscribe();
        let (mut parts, mut last) = (source.messages().await?.ready_chunks(MAX_MESSAGES), None);
        while let Some(part) = parts.next().await {
            let messages: Vec<_> =
                part.into_iter().collect::<Result<_, _>>().map_err(|error| source.nats.error(error))?;
            for message in &messages {
                let number = message.info().map_err(|error| source.nats.error(error))?.consumer_sequence;
                if last.replace(number).is_some_and(|last| number != last + 1) {
                    return Err(source.nats.error("messages were lost on their way, and will come again"));
                }
            }
            let _ = dead.wait_for(|count| *count < self.settings.get().max_dead_letters).await;
            while let Err(problem) = self.take_in(source, &messages).await {
                source.note(Some(&problem));
                sleep(REST).await;
            }
            source.note(None);
            for message in messages {
                message.ack().await.map_err(|error| source.nats.error(error))?;
            }
        }
        Err(source.nats.error("the consumer has ended"))
    }

    pub(super) async fn consume(self: Arc<Self>, source: Arc<Source>) {
        loop {
            source.note(self.consume_in_order(&source).await.err().as_ref());
            sleep(REST).await;
        }
    }
}
