//! Calls a sharding strategy, on warm instances, and checks its answers.

use super::bindings::StrategyPlugin;
use super::bindings::exports::shardwright::plugin::strategy as wit;
use super::bindings::shardwright::plugin::types;
use super::sandbox::{self, Guest};
use super::slow_calls::Stopped;
use super::{Version, imports};
use crate::error::{Code, Error, excerpt, shorten};
use crate::ids::ShardId;
use crate::value::Key;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;
use tokio::sync::Semaphore;
use wasmtime::Store;

const MAX_INSTANCES: usize = 8;
/// Keys per call, which bounds the guest's memory and time.
const BATCH: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The strategy returned an error, as it may.
    #[error(transparent)]
    Refused(Error),
    /// It trapped, met a limit or gave an answer that cannot be right.
    #[error(transparent)]
    Broke(Error),
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(error) | Fault::Broke(error) => error,
        }
    }
}

type Result<T> = std::result::Result<T, Fault>;
type Outcome<T> = wasmtime::Result<std::result::Result<T, types::Error>>;

struct Instance {
    store: Store<Guest>,
    exports: StrategyPlugin,
}

enum Question {
    Route(Vec<wit::Key>),
    Narrow(wit::KeyRange),
}

impl Instance {
    async fn answer(&mut self, question: &Question) -> Outcome<Vec<Option<String>>> {
        sandbox::begin_call(&mut self.store);
        let strategy = self.exports.shardwright_plugin_strategy();
        match question {
            Question::Route(keys) => strategy.call_route(&mut self.store, keys).await,
            Question::Narrow(range) => {
                let shards = strategy.call_narrow(&mut self.store, range).await?;
                Ok(shards.map(|shards| shards.into_iter().map(Some).collect()))
            }
        }
    }
}

/// One version of a plugin, configured for one placement.
pub struct Strategy {
    pool: Arc<Pool>,
    turns: Arc<Semaphore>,
    folds_text: bool,
}

struct Pool {
    version: Arc<Version>,
    shards: Vec<ShardId>,
    placement: wit::Placement,
    idle: Mutex<Vec<Instance>>,
}

fn to_wit(key: Key) -> types::Value {
    match key {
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
        Bound::Included(key) => Some(wit::Bound { value: to_wit(key.clone()), inclusive: true }),
        Bound::Excluded(key) => Some(wit::Bound { value: to_wit(key.clone()), inclusive: false }),
        Bound::Unbounded => None,
    }
}

impl Strategy {
    pub async fn start(version: Arc<Version>, shards: &[ShardId], params: &serde_json::Value) -> Result<Self> {
        // A table's shards are of one group. Leaving that out of their ids is part of where `hash` puts a key.
        let ids = shards.iter().map(|shard| shard.local().to_owned()).collect();
        let placement = wit::Placement { shards: ids, params: params.to_string() };
        let pool = Arc::new(Pool { version, shards: shards.to_vec(), placement, idle: Mutex::default() });
        let starting = pool.clone();
        let (instance, traits) = pool.in_time("configure", async move { starting.instantiate().await }).await?;
        pool.idle.lock().push(instance);
        Ok(Self { pool, turns: Arc::new(Semaphore::new(MAX_INSTANCES)), folds_text: traits.folds_text })
    }

    pub fn version(&self) -> &Version {
        &self.pool.version
    }

    pub fn folds_text(&self) -> bool {
        self.folds_text
    }

    /// Each key's shard, or `None` where no shard takes it. A key has one value for each key column.
    pub async fn route(&self, keys: Vec<Vec<Key>>) -> Result<Vec<Option<ShardId>>> {
        let mut shards = Vec::with_capacity(keys.len());
        let mut keys = keys.into_iter();
        while let count @ 1.. = keys.len().min(BATCH) {
            let batch = keys.by_ref().take(count).map(|key| key.into_iter().map(to_wit).collect()).collect();
            let answers = self.ask(Question::Route(batch)).await?;
            if answers.len() != count {
                return Err(self.pool.broke(&format!("it gave {} answers for {count} keys", answers.len())));
            }
            for answer in answers {
                shards.push(answer.map(|id| self.pool.known_shard(&id)).transpose()?);
            }
        }
        Ok(shards)
    }

    pub async fn narrow(&self, lower: Bound<&Key>, upper: Bound<&Key>) -> Result<BTreeSet<ShardId>> {
        let range = wit::KeyRange { lower: bound_to_wit(lower), upper: bound_to_wit(upper) };
        self.ask(Question::Narrow(range)).await?.iter().flatten().map(|id| self.pool.known_shard(id)).collect()
    }

    async fn ask(&self, question: Question) -> Result<Vec<Option<String>>> {
        let turn = match self.turns.clone().try_acquire_owned() {
            Ok(turn) => turn,
            // The wait outlasts calls that hang, and does not count against this call's own time.
            Err(_) => tokio::time::timeout(2 * self.pool.timeout(), self.turns.clone().acquire_owned())
                .await
                .ok()
                .and_then(|turn| turn.ok())
                .ok_or_else(|| self.pool.busy(&format!("all its {MAX_INSTANCES} instances are busy")))?,
        };
        let (pool, function) =
            (self.pool.clone(), if matches!(question, Question::Route(_)) { "route" } else { "narrow" });
        let call = async move {
            let _turn = turn;
            pool.answer(&question).await
        };
        self.pool.in_time(function, call).await
    }
}

impl Pool {
    async fn answer(&self, question: &Question) -> Result<Vec<Option<String>>> {
        let mut warm = self.idle.lock().pop();
        loop {
            let was_warm = warm.is_some();
            let mut instance = match warm.take() {
                Some(instance) => instance,
                None => Box::pin(self.instantiate()).await?.0,
            };
            let outcome = instance.answer(question).await;
            // A strategy is pure, so it can be asked again.
            if was_warm && outcome.as_ref().is_err_and(sandbox::may_be_a_leak) {
                continue;
            }
            // After a trap or a timeout the instance's state is unknown, so it is not put back.
            let is_sound = outcome.is_ok();
            let answers = self.judge(&instance.store, outcome);
            if is_sound {
                self.idle.lock().push(instance);
            }
            return answers;
        }
    }

    async fn instantiate(&self) -> Result<(Instance, wit::Traits)> {
        let Version { sandbox, strategy, .. } = &*self.version;
        let strategy = strategy.as_ref().ok_or_else(|| self.broke("the plugin does not export a strategy"))?;
        let mut store = sandbox
            .store(strategy.engine(), None)
            .map_err(|error| self.busy(&format!("cannot start it: {error:#}")))?;
        let outcome = async {
            let exports = strategy.instantiate_async(&mut store).await?;
            let traits = exports.shardwright_plugin_strategy().call_configure(&mut store, &self.placement).await?;
            Ok(traits.map(|traits| (exports, traits)))
        };
        let outcome = outcome.await;
        let (exports, traits) = self.judge(&store, outcome)?;
        Ok((Instance { store, exports }, traits))
    }

    fn judge<T>(&self, store: &Store<Guest>, outcome: Outcome<T>) -> Result<T> {
        let clues = store.data().transcript.lock().end_call();
        let (fault, code, problem): (fn(_) -> _, _, _) = match outcome {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(types::Error::Permanent(problem))) => (Fault::Refused, Code::PluginFailed, problem),
            Ok(Err(types::Error::Retryable(problem))) => (Fault::Refused, Code::PluginUnavailable, problem),
            Err(trap) => (Fault::Broke, Code::PluginFailed, self.version.sandbox.trapped(&trap)),
        };
        let problem = shorten(&problem, 1000) + &clues;
        Err(fault(self.error(code, &format!("{problem}{}", imports::env_advice(self.version.name(), &problem)))))
    }

    fn timeout(&self) -> std::time::Duration {
        self.version.sandbox.settings.get().timeout
    }

    async fn in_time<T: Send + 'static>(
        &self,
        function: &'static str,
        call: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        self.version.sandbox.observe(function, self.timeout(), call).await.map_err(|stopped| match stopped {
            Stopped::TimedOut => self.broke(&self.version.sandbox.too_slow()),
            Stopped::NoThread => self.busy("there is no thread to run it on"),
        })?
    }

    fn known_shard(&self, id: &str) -> Result<ShardId> {
        self.placement
            .shards
            .iter()
            .position(|shard| shard == id)
            .map(|position| self.shards[position].clone())
            .ok_or_else(|| {
                let known = self.placement.shards.join(", ");
                self.broke(&format!("it chose `{}`, but the table's shards are: {known}", excerpt(id)))
            })
    }

    fn error(&self, code: Code, problem: &str) -> Error {
        code.error(format!("strategy `{}`: {problem}", self.version.name()))
    }

    fn broke(&self, problem: &str) -> Fault {
        Fault::Broke(self.error(Code::PluginFailed, problem))
    }

    fn busy(&self, problem: &str) -> Fault {
        Fault::Broke(self.error(Code::PluginUnavailable, problem))
    }
}
