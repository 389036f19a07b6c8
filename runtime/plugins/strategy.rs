//! Calls a sharding strategy, on warm instances, and checks its answers.

use super::sandbox::{Guest, Sandbox};
use crate::error::{self, Error, Result, excerpt, shorten};
use crate::ids::{self, ShardId};
use crate::value::Key;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use wasmtime::Store;
use wasmtime::component::InstancePre;

mod bindings {
    wasmtime::component::bindgen!({ path: "wit", world: "strategy-plugin", exports: { default: async } });
}
use bindings::exports::shardwright::plugin::strategy as wit;
use bindings::shardwright::plugin::types;

const MAX_INSTANCES: usize = 8;
/// Keys per call, which bounds the guest's memory and time.
const BATCH: usize = 1000;

/// A compiled component that exports the strategy interface.
#[derive(Clone)]
pub(super) struct Code(bindings::StrategyPluginPre<Guest>);

impl Code {
    pub(super) fn new(component: InstancePre<Guest>) -> anyhow::Result<Self> {
        let checked = bindings::StrategyPluginPre::new(component);
        checked.map(Self).map_err(|error| anyhow::anyhow!("it does not export shardwright:plugin/strategy: {error:#}"))
    }
}

struct Instance {
    store: Store<Guest>,
    exports: bindings::StrategyPlugin,
}

enum Question<'a> {
    Route(&'a [wit::Key]),
    Narrow(&'a wit::KeyRange),
}

pub struct Strategy {
    name: String,
    code: Code,
    sandbox: Arc<Sandbox>,
    shards: Vec<ShardId>,
    placement: wit::Placement,
    folds_text: bool,
    timeout: Duration,
    idle: Mutex<Vec<Instance>>,
    turns: Semaphore,
}

fn to_wit(key: &Key) -> types::Value {
    match key.clone() {
        Key::Boolean(flag) => types::Value::Boolean(flag),
        Key::Integer(number) => types::Value::Integer(number),
        Key::Decimal(text) => types::Value::Decimal(text),
        Key::Text(text) => types::Value::Text(text),
        Key::Bytes(bytes) => types::Value::Bytes(bytes),
        Key::Uuid(text) => types::Value::Uuid(text),
        Key::Date(days) => types::Value::Date(days),
        Key::Timestamp(micros) => types::Value::Timestamp(micros),
    }
}

fn bound_to_wit(bound: Bound<&Key>) -> Option<wit::Bound> {
    match bound {
        Bound::Included(key) => Some(wit::Bound { value: to_wit(key), inclusive: true }),
        Bound::Excluded(key) => Some(wit::Bound { value: to_wit(key), inclusive: false }),
        Bound::Unbounded => None,
    }
}

impl Strategy {
    pub(super) async fn start(
        name: &str,
        code: Code,
        sandbox: Arc<Sandbox>,
        shards: &[ShardId],
        params: &serde_json::Value,
        timeout: Duration,
    ) -> Result<Self> {
        let mut strategy = Self {
            name: name.to_owned(),
            code,
            sandbox,
            shards: shards.to_vec(),
            placement: wit::Placement {
                shards: shards.iter().map(ToString::to_string).collect(),
                params: params.to_string(),
            },
            folds_text: false,
            timeout,
            idle: Mutex::default(),
            turns: Semaphore::new(MAX_INSTANCES),
        };
        let (instance, traits) = strategy.in_time(strategy.instantiate()).await?;
        strategy.folds_text = traits.folds_text;
        strategy.idle.get_mut().push(instance);
        Ok(strategy)
    }

    pub fn folds_text(&self) -> bool {
        self.folds_text
    }

    /// Each key's shard, or `None` where no shard takes it.
    pub async fn route(&self, keys: &[Key]) -> Result<Vec<Option<ShardId>>> {
        let mut shards = Vec::with_capacity(keys.len());
        for batch in keys.chunks(BATCH) {
            let batch: Vec<_> = batch.iter().map(|key| vec![to_wit(key)]).collect();
            let answers = self.ask(Question::Route(&batch)).await?;
            if answers.len() != batch.len() {
                return Err(self.failure(format!("it gave {} answers for {} keys", answers.len(), batch.len())));
            }
            shards.extend(answers);
        }
        Ok(shards)
    }

    pub async fn narrow(&self, lower: Bound<&Key>, upper: Bound<&Key>) -> Result<BTreeSet<ShardId>> {
        let range = wit::KeyRange { lower: bound_to_wit(lower), upper: bound_to_wit(upper) };
        Ok(self.ask(Question::Narrow(&range)).await?.into_iter().flatten().collect())
    }

    async fn ask(&self, question: Question<'_>) -> Result<Vec<Option<ShardId>>> {
        let answers = self.in_time(async {
            let _turn = self.turns.acquire().await;
            let idle = self.idle.lock().pop();
            let mut instance = match idle {
                Some(instance) => instance,
                None => self.instantiate().await?.0,
            };
            let Instance { store, exports } = &mut instance;
            store.set_epoch_deadline(1);
            let strategy = exports.shardwright_plugin_strategy();
            let answers = match question {
                Question::Route(keys) => strategy.call_route(store, keys).await,
                Question::Narrow(range) => {
                    let shards = strategy.call_narrow(store, range).await;
                    shards.map(|shards| shards.map(|shards| shards.into_iter().map(Some).collect()))
                }
            };
            // After a trap or a timeout the instance's state is unknown, so it is not put back.
            let answers = answers.map_err(|trap| self.trapped(&trap))?;
            self.idle.lock().push(instance);
            answers.map_err(|error| self.refused(error))
        });
        answers.await?.into_iter().map(|answer| answer.map(|id| self.known_shard(&id)).transpose()).collect()
    }

    async fn instantiate(&self) -> Result<(Instance, wit::Traits)> {
        let mut store = self.sandbox.pure_store();
        let exports = self.code.0.instantiate_async(&mut store).await.map_err(|trap| self.trapped(&trap))?;
        let traits = exports.shardwright_plugin_strategy().call_configure(&mut store, &self.placement).await;
        let traits = traits.map_err(|trap| self.trapped(&trap))?.map_err(|error| self.refused(error))?;
        Ok((Instance { store, exports }, traits))
    }

    async fn in_time<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| self.failure(format!("it ran for more than {}", humantime::format_duration(self.timeout)));
        tokio::time::timeout(self.timeout, call).await.map_err(late)?
    }

    fn known_shard(&self, id: &str) -> Result<ShardId> {
        self.shards.iter().find(|shard| shard.as_ref() == id).cloned().ok_or_else(|| {
            self.failure(format!("it chose `{}`, but the table's shards are: {}", excerpt(id), ids::list(&self.shards)))
        })
    }

    fn error(&self, code: error::Code, problem: &str) -> Error {
        code.error(format!("strategy `{}`: {}", self.name, shorten(problem, 1000)))
    }

    fn failure(&self, problem: String) -> Error {
        self.error(error::Code::PluginFailed, &problem)
    }

    fn trapped(&self, trap: &wasmtime::Error) -> Error {
        self.failure(trap.root_cause().to_string())
    }

    fn refused(&self, error: types::Error) -> Error {
        match error {
            types::Error::Permanent(problem) => self.failure(problem),
            types::Error::Retryable(problem) => self.error(error::Code::PluginUnavailable, &problem),
        }
    }
}
