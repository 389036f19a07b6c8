//! Where a subscription's events go.

mod handler;
mod jetstream;
mod webhook;

pub use webhook::new_secret;

use super::Events;
use crate::config;
use crate::envelope::Event;
use crate::error::{Class, Code, Error};
use crate::log::Batch;
use crate::plugins::Plugins;
use crate::protocol::Millis;
use crate::transactions::Coordinator;

pub enum Target {
    Handler(handler::Handler),
    Webhook(Box<webhook::Webhook>),
    JetStream(Box<jetstream::JetStream>),
    Saga(String),
}

pub enum Attempt {
    /// So many, from the first on.
    Delivered(usize),
    /// The first has failed, and no other was tried.
    Failed(Fault),
    /// A batch has rolled back, and the next will be smaller.
    Regroup,
}

pub struct Fault {
    pub error: Error,
    /// Towards `max_attempts`. A fault of a shard or of this server does not, since no event is to blame.
    pub counts: bool,
    pub least_wait: Millis,
}

impl Fault {
    fn ours(error: Error) -> Self {
        Self { error, counts: false, least_wait: 0 }
    }
}

/// A database is read-only for a while when it fails over.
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

/// What receivers recognise a repeat by. An outside event's id need be neither unique nor fit for a header.
fn message_id(relay: &Events, event: &Event) -> String {
    if relay.coordinator.publisher.has_made(event) { event.id.clone() } else { event.identity().to_string() }
}

/// Checks all that needs no connection.
pub fn check(settings: &config::Subscription, plugins: &Plugins) -> anyhow::Result<()> {
    if let Target::Handler(handler) = Target::new(settings, &new_secret())? {
        plugins.handler(&handler.plugin)?;
    }
    Ok(())
}

impl Target {
    pub fn new(settings: &config::Subscription, own_secret: &str) -> anyhow::Result<Self> {
        Ok(match &settings.target {
            config::Target::Plugin { name, batch } => Self::Handler(handler::Handler::new(name, *batch, settings)),
            config::Target::Webhook { url, secrets, headers } => {
                let own = [own_secret.to_owned()];
                let secrets = if secrets.is_empty() { &own } else { &secrets[..] };
                Self::Webhook(webhook::Webhook::new(url, secrets, headers, settings.timeout)?.into())
            }
            config::Target::Nats { server, subject } => {
                Self::JetStream(jetstream::JetStream::new(server, subject.clone(), settings.timeout).into())
            }
            config::Target::Saga { kind } => Self::Saga(kind.clone()),
        })
    }

    /// It logs each delivery together with its effects.
    pub fn has_inbox(&self) -> bool {
        matches!(self, Self::Handler(_) | Self::Saga(_))
    }

    pub fn batch_size(&self) -> usize {
        if let Self::Handler(handler) = self { handler.batch_size() } else { 1 }
    }

    /// Why it can take no event at all now.
    pub fn missing(&self, coordinator: &Coordinator) -> Option<Error> {
        if let Self::Handler(handler) = self { coordinator.plugins.handler(&handler.plugin).err() } else { None }
    }

    /// `attempt` is the first event's. This must not be cancelled.
    pub async fn deliver(&self, relay: &Events, events: &[&Event], attempt: u32, logged: Logged<'_>) -> Attempt {
        let event = events[0];
        let delivered = match self {
            Self::Handler(handler) => return Box::pin(handler.deliver(relay, events, attempt, logged)).await,
            Self::Webhook(webhook) => webhook.deliver(relay, event).await,
            Self::JetStream(stream) => relay.unless_stopped(stream.deliver(relay, event)).await.map_err(Fault::from),
            Self::Saga(kind) => {
                Box::pin(relay.sagas.start_for(kind, event, logged(1))).await.map_err(|error| match error.code {
                    Code::UnknownOperation | Code::PluginUnavailable => Fault::ours(error),
                    _ => error.into(),
                })
            }
        };
        delivered.map_or_else(Attempt::Failed, |()| Attempt::Delivered(1))
    }
}
