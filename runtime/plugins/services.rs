//! What operations and handlers share: SQL, events and config values, each within its grant, and the end of a call.

use super::bindings::operation::shardwright::plugin::{config, events, http, sql};
use super::bindings::shardwright::plugin::types;
use super::sandbox::Guest;
use super::slow_calls::Stopped;
use super::{Version, imports, outbound};
use crate::config::plugin_setting;
use crate::error::{Code, Error, Result, excerpt, shorten};
use std::sync::Arc;
use std::time::Duration;
use wasmtime::{Engine, Store};

pub use events::Message;
pub use sql::Statement;

/// What an operation or a handler needs from whoever calls it.
#[async_trait::async_trait]
pub trait Services: Send + Sync {
    /// Gives each statement's result as JSON.
    async fn execute(&self, statements: Vec<Statement>) -> Result<Vec<String>>;

    async fn publish(&self, message: Message) -> Result<()>;

    /// Returns once a request that could have an effect may go out.
    async fn about_to_send(&self) -> Result<()>;

    /// Reports that a request announced by `about_to_send` has had no effect.
    fn was_refused(&self);
}

fn for_guest(error: Error) -> types::Error {
    if error.retryable { types::Error::Retryable(error.message) } else { types::Error::Permanent(error.message) }
}

impl Guest {
    fn services(&self, for_what: &str) -> Result<Arc<dyn Services>, types::Error> {
        self.outbound.services.clone().ok_or_else(|| types::Error::Permanent(format!("a strategy gets no {for_what}")))
    }
}

impl sql::Host for Guest {
    async fn execute(&mut self, statements: Vec<Statement>) -> Result<Vec<String>, types::Error> {
        self.services("SQL")?.execute(statements).await.map_err(for_guest)
    }
}

impl events::Host for Guest {
    async fn publish(&mut self, message: Message) -> Result<(), types::Error> {
        self.services("events")?.publish(message).await.map_err(for_guest)
    }
}

impl config::Host for Guest {
    fn get(&mut self, name: String) -> Result<String, types::Error> {
        let settings = self.sandbox.settings.get();
        match settings.config.get(&name).or(settings.secrets.get(&name)) {
            // Config values are not frozen with the version, so an edit could strand rows if a strategy read them.
            _ if self.outbound.services.is_none() => {
                Err(types::Error::Permanent("a strategy gets only its `params`".into()))
            }
            Some(value) => Ok(value.clone()),
            None => {
                let name = excerpt(&name);
                let setting = plugin_setting(&self.sandbox.name, &format!("config.{name} = \"value\""));
                Err(types::Error::Permanent(format!(
                    "it has no value `{name}`; add {setting}, or the same with `secrets`"
                )))
            }
        }
    }
}

impl Version {
    /// Gives the denial, unless the plugin may use this table.
    pub fn check_table(&self, table: &str) -> Result<()> {
        let settings = self.sandbox.settings.get();
        let Some(granted) = &settings.tables else {
            return if self.name() == "sql" { Ok(()) } else { Err(self.denied_table(table, &[])) };
        };
        let is_granted = granted.iter().any(|name| name == "*" || name.to_lowercase() == table);
        if is_granted { Ok(()) } else { Err(self.denied_table(table, granted)) }
    }

    fn denied_table(&self, table: &str, granted: &[String]) -> Error {
        let tables = toml::Value::from([granted, &[excerpt(table)]].concat());
        let setting = plugin_setting(self.name(), &format!("tables = {tables}"));
        self.error(
            Code::NotGranted,
            &format!("it was denied the table `{}`; to grant it, set {setting}", excerpt(table)),
        )
    }

    /// Gives the denial, unless the plugin may publish to this topic.
    pub fn check_topic(&self, topic: &str) -> Result<()> {
        let settings = self.sandbox.settings.get();
        let granted = settings.topics.as_ref();
        if granted.map_or(self.name() == "sql", |granted| granted.contains(topic)) {
            return Ok(());
        }
        let topics = Vec::from_iter(granted.iter().flat_map(|granted| granted.0.clone()).chain([excerpt(topic)]));
        let setting = plugin_setting(self.name(), &format!("topics = {}", toml::Value::from(topics)));
        Err(self.error(
            Code::NotGranted,
            &format!("it was denied the topic `{}`; to grant it, set {setting}", excerpt(topic)),
        ))
    }

    /// Says whether the plugin may use every table, in which case it does not matter what a statement reaches.
    pub fn has_every_table(&self) -> bool {
        self.check_table("*").is_ok()
    }

    /// Checks what is known of a request before it is made.
    pub fn check_request(&self, method: &str, url: &str, headers: impl Iterator<Item = String>) -> Result<()> {
        let headers = headers.map(|name| (name, String::new())).collect();
        let request =
            outbound::build(http::Request { method: method.into(), url: url.into(), headers, body: Vec::new() });
        let request = request.map_err(|error| Code::InvalidSaga.error(format!("the request is not valid: {error}")))?;
        self.sandbox.check_url(request.uri()).map_err(|denial| self.error(Code::NotGranted, &denial))
    }

    pub(super) fn error(&self, code: Code, problem: &str) -> Error {
        let kind = match (&self.operation, &self.handler) {
            (Some(_), None) => "operation",
            (None, Some(_)) => "handler",
            _ => "plugin",
        };
        code.error(format!("{kind} `{}`: {}", self.name(), self.sandbox.allowance.redact(problem)))
    }

    /// The time that a call gets, when its caller allows `limit`.
    pub fn time_within(&self, limit: Duration) -> Duration {
        limit.min(self.sandbox.settings.get().own_timeout.unwrap_or(limit))
    }

    pub(super) async fn in_time<T: Send + 'static>(
        &self,
        (function, limit): (&'static str, Duration),
        call: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let limit = self.time_within(limit);
        self.sandbox.observe(function, limit, call).await.map_err(|stopped| match stopped {
            Stopped::TimedOut => {
                let limit = humantime::format_duration(Duration::from_millis(limit.as_millis() as u64));
                self.error(Code::Timeout, &format!("it ran into its timeout of {limit}"))
            }
            Stopped::NoThread => self.error(Code::PluginUnavailable, "there is no thread to run it on"),
        })?
    }

    pub(super) fn store_with(&self, engine: &Engine, services: Arc<dyn Services>) -> Result<Store<Guest>> {
        let store = self.sandbox.store(engine, Some(services));
        store.map_err(|error| self.error(Code::PluginUnavailable, &format!("cannot start it: {error:#}")))
    }

    /// `clues` are from the call's transcript.
    pub(super) fn conclude<T>(&self, outcome: wasmtime::Result<Result<T, types::Error>>, clues: &str) -> Result<T> {
        let (code, problem) = match outcome {
            Ok(Ok(done)) => return Ok(done),
            Ok(Err(types::Error::Permanent(problem))) => (Code::PluginFailed, problem),
            Ok(Err(types::Error::Retryable(problem))) => (Code::PluginUnavailable, problem),
            Err(trap) => (Code::PluginFailed, self.sandbox.trapped(&trap)),
        };
        let problem = shorten(&self.sandbox.allowance.redact(&problem), 1000) + clues;
        Err(self.error(code, &format!("{problem}{}", imports::env_advice(self.name(), &problem))))
    }
}
