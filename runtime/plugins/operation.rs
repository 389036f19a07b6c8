//! Calls a saga operation, on an instance of its own.

use super::bindings::operation::OperationPlugin;
use super::bindings::operation::exports::shardwright::plugin::operation as wit;
use super::sandbox::{self, Guest};
use super::{Plugins, Services, Version};
use crate::error::{Code, Result};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;
use wasmtime::Store;

pub use wit::{Done, Next, Step as StepCall, Undo};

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

    async fn call(self: Arc<Self>, call: Call, services: Arc<dyn Services>, limit: Duration) -> Result<Option<Done>> {
        let (version, function) = (self.clone(), if matches!(call, Call::Commit(_)) { "commit" } else { "rollback" });
        self.in_time((function, limit), async move { version.run(call, services).await }).await
    }

    async fn run(&self, call: Call, services: Arc<dyn Services>) -> Result<Option<Done>> {
        let operation = self.operation.as_ref().ok_or_else(|| self.error(Code::PluginFailed, "it is no operation"))?;
        let _turn = self.calls.acquire().await;
        let idle = self.idle.lock().pop();
        let (mut store, mut instance) = match idle {
            Some((store, instance)) => (store, Some(instance)),
            None => (self.store_with(operation.engine(), services.clone())?, None),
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
        self.conclude(outcome, &clues)
    }
}
