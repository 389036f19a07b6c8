//! Calls an event handler, on an instance of its own.

use super::bindings::handler::exports::shardwright::plugin::handler as wit;
use super::{Plugins, Services, Slot, Version, sandbox};
use crate::envelope::Event;
use crate::error::{Code, Result};
use std::sync::Arc;
use std::time::Duration;

impl Plugins {
    /// The handler that has this name now.
    pub fn handler(&self, name: &str) -> Result<Arc<Version>> {
        let problem = match self.slots.lock().get(name) {
            Some(Slot { active: Some(version), .. }) if version.handler.is_some() => return Ok(version.clone()),
            Some(Slot { active: Some(_), .. }) => "that plugin does not export one".into(),
            Some(Slot { problem: Some(problem), .. }) => format!("its file cannot be used: {problem}"),
            Some(_) => "its file is being compiled".into(),
            None => format!("the plugin folder has no {name}.wasm"),
        };
        Err(Code::PluginUnavailable.error(format!("there is no handler `{name}`: {problem}")))
    }
}

impl Version {
    /// Says whether the plugin is granted hosts, in which case its calls can have effects that no rollback undoes.
    pub fn has_hosts(&self) -> bool {
        !self.sandbox.settings.get().hosts.is_empty()
    }

    pub async fn handle(
        self: &Arc<Self>,
        event: &Event,
        (subscription, attempt): (&str, u32),
        services: Arc<dyn Services>,
        limit: Duration,
    ) -> Result<()> {
        let event = wit::Event {
            id: event.id.clone(),
            source: event.source.clone(),
            topic: event.topic.clone(),
            key: event.key.clone(),
            time: event.time.clone(),
            payload: event.payload().to_json(),
            correlation_id: event.correlation.clone(),
            backfill: event.backfill,
            subscription: subscription.into(),
            attempt,
            cloud_event: event.json.clone(),
        };
        let version = self.clone();
        self.in_time(("handle", limit), async move { version.run_handler(event, services).await }).await
    }

    async fn run_handler(&self, event: wit::Event, services: Arc<dyn Services>) -> Result<()> {
        let handler = self.handler.as_ref().ok_or_else(|| self.error(Code::PluginFailed, "it is no handler"))?;
        let _turn = self.calls.acquire().await;
        let mut store = self.store_with(handler.engine(), services)?;
        let outcome = async {
            let instance = handler.instantiate_async(&mut store).await?;
            sandbox::begin_call(&mut store);
            instance.shardwright_plugin_handler().call_handle(&mut store, &event).await
        };
        let outcome = outcome.await;
        let clues = store.data().transcript.lock().end_call();
        self.conclude(outcome, &clues)
    }
}
