//! Calls a saga operation, on an instance of its own, and gives it SQL and its config values.

use super::bindings::operation::OperationPlugin;
use super::bindings::operation::exports::shardwright::plugin::operation as wit;
use super::bindings::operation::shardwright::plugin::{config, http, sql};
use super::bindings::shardwright::plugin::types;
use super::sandbox::{self, Guest};
use super::slow_lane::{self, Stopped};
use super::{Plugins, Version, imports, outbound};
use crate::config::plugin_setting;
use crate::error::{Code, Error, Result, excerpt, shorten};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;
use wasmtime::Store;

pub use sql::Statement;
pub use wit::{Done, Next, Step as StepCall, Undo};

/// What an operation needs from whoever calls it.
#[async_trait::async_trait]
pub trait Services: Send + Sync {
    /// Gives each statement's result as JSON.
    async fn execute(&self, statements: Vec<Statement>) -> Result<Vec<String>>;

    /// Returns once a request that could have an effect may go out.
    async fn about_to_send(&self) -> Result<()>;

    /// One such request has had no effect.
    fn was_refused(&self);
}

impl sql::Host for Guest {
    async fn execute(&mut self, statements: Vec<Statement>) -> Result<Vec<String>, types::Error> {
        let services =
            self.outbound.services.clone().ok_or_else(|| types::Error::Permanent("a strategy gets no SQL".into()))?;
        services.execute(statements).await.map_err(|error| match error.retryable {
            true => types::Error::Retryable(error.message),
            false => types::Error::Permanent(error.message),
        })
    }
}

impl config::Host for Guest {
    fn get(&mut self, name: String) -> Result<String, types::Error> {
        let settings = &self.sandbox.settings;
        match settings.config.get(&name).or(settings.secrets.get(&name)) {
            // These are not frozen with the version, so an edit could strand rows.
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

const MAX_IDLE: usize = 32;
/// An instance that has grown beyond this is not kept.
const MAX_IDLE_BYTES: usize = 2 << 20;

/// Only a built-in operation, which we know to keep nothing, gets an instance that has served before.
pub(super) type Idle = Mutex<Vec<(Store<Guest>, OperationPlugin)>>;

enum Call {
    Commit(StepCall),
    Rollback(StepCall, Option<Vec<u8>>),
}

impl Version {
    /// Gives the denial, unless the plugin may use this table.
    pub fn check_table(&self, table: &str) -> Result<()> {
        let Some(granted) = &self.sandbox.settings.tables else {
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

    /// It may use every table, so it does not matter what a statement reaches.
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

    fn error(&self, code: Code, problem: &str) -> Error {
        code.error(format!("operation `{}`: {}", self.name(), self.sandbox.allowance.redact(problem)))
    }

    pub async fn commit(self: Arc<Self>, step: StepCall, services: Arc<dyn Services>, limit: Duration) -> Result<Done> {
        let done = self.call(Call::Commit(step), services, limit).await?;
        done.ok_or_else(|| Code::Internal.error("`commit` gave no result"))
    }

    pub async fn rollback(
        self: Arc<Self>,
        step: StepCall,
        data: Option<Vec<u8>>,
        services: Arc<dyn Services>,
        limit: Duration,
    ) -> Result<()> {
        self.call(Call::Rollback(step, data), services, limit).await.map(drop)
    }

    /// The time that a call gets, when its step allows `limit`.
    pub fn time_within(&self, limit: Duration) -> Duration {
        limit.min(self.sandbox.settings.own_timeout.unwrap_or(limit))
    }

    async fn call(self: Arc<Self>, call: Call, services: Arc<dyn Services>, limit: Duration) -> Result<Option<Done>> {
        let limit = self.time_within(limit);
        let version = self.clone();
        let outcome = slow_lane::run(limit, async move { version.run(call, services).await }).await;
        outcome.map_err(|stopped| match stopped {
            Stopped::TimedOut => {
                let limit = humantime::format_duration(Duration::from_millis(limit.as_millis() as u64));
                self.error(Code::Timeout, &format!("it ran into its timeout of {limit}"))
            }
            Stopped::NoThread => self.error(Code::PluginUnavailable, "there is no thread to run it on"),
        })?
    }

    async fn run(&self, call: Call, services: Arc<dyn Services>) -> Result<Option<Done>> {
        let operation = self.operation.as_ref().ok_or_else(|| self.error(Code::PluginFailed, "it is no operation"))?;
        let _turn = self.calls.acquire().await;
        let idle = self.idle.lock().pop();
        let (mut store, mut instance) = match idle {
            Some((store, instance)) => (store, Some(instance)),
            None => {
                let store = self.sandbox.store(operation.engine(), Some(services.clone()));
                (
                    store
                        .map_err(|error| self.error(Code::PluginUnavailable, &format!("cannot start it: {error:#}")))?,
                    None,
                )
            }
        };
        store.data_mut().outbound.services = Some(services);
        let outcome = async {
            let instance = match &mut instance {
                Some(instance) => instance,
                none => none.insert(operation.instantiate_async(&mut store).await?),
            };
            let exports = instance.shardwright_plugin_operation();
            sandbox::begin_call(&mut store);
            wasmtime::Result::<_>::Ok(match &call {
                Call::Commit(step) => exports.call_commit(&mut store, step).await?.map(Some),
                Call::Rollback(step, data) => {
                    exports.call_rollback(&mut store, step, data.as_deref()).await?.map(|()| None)
                }
            })
        };
        let outcome = outcome.await;
        let clues = store.data().transcript.lock().end_call();
        if let Some(instance) = instance.filter(|_| outcome.is_ok() && Plugins::is_built_in_operation(self.name()))
            && store.data().memory_bytes <= MAX_IDLE_BYTES
            && let mut idle = self.idle.lock()
            && idle.len() < MAX_IDLE
        {
            store.data_mut().outbound.services = None;
            idle.push((store, instance));
        }
        let (code, problem) = match outcome {
            Ok(Ok(done)) => return Ok(done),
            Ok(Err(types::Error::Permanent(problem))) => (Code::PluginFailed, problem),
            Ok(Err(types::Error::Retryable(problem))) => (Code::PluginUnavailable, problem),
            Err(trap) => (Code::PluginFailed, self.sandbox.describe(&trap)),
        };
        let problem = shorten(&self.sandbox.allowance.redact(&problem), 1000) + &clues;
        Err(self.error(code, &format!("{problem}{}", imports::env_advice(self.name(), &problem))))
    }
}
