//! Where a subscription's events go.

mod handler;
mod jetstream;
mod webhook;

pub use webhook::{Webhook, new_secret};

use super::{Events, unless_stopped};
use crate::config;
use crate::envelope::Event;
use crate::error::{Class, Code, Error};
use crate::log::Batch;
use crate::plugins::Plugins;
use crate::protocol::Millis;
use crate::transactions::Coordinator;
use tokio_util::sync::CancellationToken;

pub struct Target {
    kind: Kind,
    stopping: CancellationToken,
}

enum Kind {
    Handler(handler::Handler),
    Webhook(Box<webhook::Webhook>),
    JetStream(Box<jetstream::JetStream>),
    Saga(String),
}

pub enum Attempt {
    /// This many events were delivered, counted from the first.
    Delivered(usize),
    /// The first event has failed, and no other was tried.
    Failed(Fault),
    /// A batch has rolled back, and the next will be smaller.
    Regroup,
}

pub struct Fault {
    pub error: Error,
    /// Whether the failure counts towards `max_attempts`. A fault of a shard or of this server does not, since no event
    /// is to blame.
    pub counts: bool,
    pub least_wait: Millis,
}

impl Fault {
    fn ours(error: Error) -> Self {
        Self { error, counts: false, least_wait: 0 }
    }
}

/// Says whether an error is an outage. That includes a read-only database, which is what a failover looks like for a
/// while.
fn is_outage(error: &Error) -> bool {
    matches!(error.code.class(), Class::Unavailable | Class::Overloaded)
        || (error.code == Code::ReadOnly && error.shard.is_some())
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self { counts: !is_outage(&error), error, least_wait: 0 }
    }
}

/// What to log together with the effects of so many events.
pub type Logged<'a> = &'a (dyn Fn(usize) -> Batch + Sync);

/// Gives the id by which receivers recognise a repeat. An outside event's own id need be neither unique nor fit for a
/// header.
fn message_id(relay: &Events, event: &Event) -> String {
    if relay.coordinator.publisher.has_made(event) { event.id.clone() } else { event.identity().to_string() }
}

/// Checks all that needs no connection.
pub fn check(settings: &config::Subscription, plugins: &Plugins) -> anyhow::Result<()> {
    if let Kind::Handler(handler) = Target::new(settings, &new_secret(), &CancellationToken::new())?.kind {
        plugins.handler(&handler.plugin)?;
    }
    Ok(())
}

impl Target {
    pub fn new(
        settings: &config::Subscription,
        own_secret: &str,
        stopping: &CancellationToken,
    ) -> anyhow::Result<Self> {
        let kind = match &settings.target {
            config::Target::Plugin { name, batch } => Kind::Handler(handler::Handler::new(name, *batch, settings)),
            config::Target::Webhook { url, secrets, headers } => {
                let own = [own_secret.to_owned()];
                let secrets = if secrets.is_empty() { &own } else { &secrets[..] };
                Kind::Webhook(webhook::Webhook::new(url, secrets, headers, settings.timeout)?.into())
            }
            config::Target::Nats { server, subject } => {
                Kind::JetStream(jetstream::JetStream::new(server, subject.clone(), settings.timeout).into())
            }
            config::Target::Saga { kind } => Kind::Saga(kind.clone()),
        };
        Ok(Self { kind, stopping: stopping.clone() })
    }

    /// Says whether the target logs each delivery together with its effects.
    pub fn has_inbox(&self) -> bool {
        matches!(self.kind, Kind::Handler(_) | Kind::Saga(_))
    }

    pub fn batch_size(&self) -> usize {
        if let Kind::Handler(handler) = &self.kind { handler.batch_size() } else { 1 }
    }

    /// Why it can take no event at all now.
    pub fn missing(&self, coordinator: &Coordinator) -> Option<Error> {
        if let Kind::Handler(handler) = &self.kind { coordinator.plugins.handler(&handler.plugin).err() } else { None }
    }

    /// `attempt` is the first event's. This must not be cancelled.
    pub async fn deliver(&self, relay: &Events, events: &[&Event], attempt: u32, logged: Logged<'_>) -> Attempt {
        let event = events[0];
        // A node that was frozen may no longer be the leader, and its request could then overtake later events.
        if !self.has_inbox()
            && let Err(problem) = relay.coordinator.nodes.catch_up().await
        {
            return Attempt::Failed(Fault::ours(problem));
        }
        let delivered = match &self.kind {
            Kind::Handler(handler) => {
                return Box::pin(handler.deliver((relay, &self.stopping), events, attempt, logged)).await;
            }
            Kind::Webhook(webhook) => {
                let id = message_id(relay, event);
                let post = webhook.post(&id, &event.json, Some(&event.trace));
                unless_stopped(&self.stopping, post)
                    .await
                    .map_err(Fault::from)
                    .and_then(|refusal| refusal.map_or(Ok(()), Err))
            }
            Kind::JetStream(stream) => {
                unless_stopped(&self.stopping, stream.deliver(relay, event)).await.map_err(Fault::from)
            }
            Kind::Saga(kind) => {
                Box::pin(relay.sagas.start_for(kind, event, logged(1))).await.map_err(|error| match error.code {
                    Code::UnknownOperation | Code::PluginUnavailable => Fault::ours(error),
                    _ => error.into(),
                })
            }
        };
        delivered.map_or_else(Attempt::Failed, |()| Attempt::Delivered(1))
    }
}
