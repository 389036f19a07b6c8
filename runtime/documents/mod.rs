//! Transactions over JSON documents, in containers whose tables the runtime makes.
//!
//! A transaction loads all its documents, with locks if it writes. It applies its operations to them in
//! memory, and stores the results unless one of them refused.

mod patch;
mod removal;
mod request;
mod response;
mod storage;
mod tree;

pub use request::{Kind, Request};
pub use response::Response;
pub use storage::Containers;

use crate::documents::storage::{Address, Document};
use crate::engine::Isolation;
use crate::error::{Code, Error, Result, excerpt};
use crate::executor::{Branches, Needed};
use crate::ids::{Digest, ShardId};
use crate::routing::{Epoch, Placed};
use crate::shards::{Branch, Budget};
use crate::sql::TableName;
use crate::transactions::{
    self, Admission, Context, Coordinator, Encode, Idempotency, Options, Results, Transaction, Work, one_shot,
};
use crate::value::Param;
use parking_lot::Mutex;
use request::Operation;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

/// The size limit for a request, and for a document.
pub const MAX_BYTES: usize = 2 << 20;
const MAX_OPERATIONS: usize = 100;

pub struct Documents {
    coordinator: Arc<Coordinator>,
    /// Each container's table.
    tables: BTreeMap<String, String>,
    /// Each transaction holds this lock shared, and the removal of a container holds it exclusively.
    removal: Arc<RwLock<()>>,
}

pub struct Ended {
    pub is_committed: bool,
    pub replayed: bool,
    /// One for each operation.
    pub responses: Results<Vec<Response>>,
}

struct Batch {
    kind: Kind,
    /// Each operation, with its container's table.
    operations: Vec<(String, Operation)>,
    /// The responses, if an operation refused.
    aborted: Arc<Mutex<Option<Vec<Response>>>>,
    _no_removal: OwnedRwLockReadGuard<()>,
}

/// Every read sees every commit, so a token has only to show that it is this installation's.
fn session_prefix(context: &Context) -> String {
    format!("1:{}#", context.log.id())
}

fn unknown(container: &str) -> String {
    format!("the config has no container `{}`", excerpt(container))
}

async fn route(
    context: &Context,
    container: &str,
    table: &str,
    key: &Param,
    slot: Option<&Digest>,
) -> Result<(ShardId, Arc<Placed>)> {
    let explain = |error: Error| Error { message: error.message.replace(table, container), ..error };
    let routed = context.router.route_document(table, key, slot).await;
    routed.map_err(|error| explain(error).context(format!("the partition key {key}")))
}

impl Documents {
    pub fn new(coordinator: Arc<Coordinator>, tables: BTreeMap<String, String>) -> Self {
        Self { coordinator, tables, removal: Arc::default() }
    }

    pub fn is_off(&self) -> bool {
        self.tables.is_empty()
    }

    pub fn container_in(&self, table: &str) -> Option<&str> {
        self.tables.iter().find(|(_, its)| *its == table).map(|(container, _)| container.as_str())
    }

    /// The shard of a partition key, unless the name is a table's.
    pub async fn locate(&self, container: &str, partition_key: &Param) -> Result<Option<ShardId>> {
        let Some(table) = self.tables.get(container) else {
            let placed = self.coordinator.router.placements.find(&TableName::unquoted(container));
            let is_meant = container.contains('/') && placed.is_ok_and(|table| !table.is_distributed());
            return if is_meant { Err(Code::UnknownTable.error(unknown(container))) } else { Ok(None) };
        };
        let parts = request::partition_key(partition_key).map_err(|problem| Code::InvalidValue.error(problem))?;
        Ok(Some(route(&self.coordinator, container, table, &parts[0], None).await?.0))
    }

    fn check(&self, request: &Request) -> Result<Vec<(String, Operation)>> {
        match request.operations.len() {
            0 => return Err(Code::InvalidRequest.error("`operations` is empty")),
            count if count > MAX_OPERATIONS => {
                return Err(Code::LimitExceeded
                    .error(format!("there are {count} operations, and {MAX_OPERATIONS} is the limit")));
            }
            _ => {}
        }
        let ours = session_prefix(&self.coordinator);
        let check = |written: &request::Written| {
            if written.session_token.as_ref().is_some_and(|token| !token.is_empty() && !token.starts_with(&ours)) {
                return Err("`sessionToken` is not from this installation, so its writes may be missing here".into());
            }
            let operation = written.check(request.operation_type)?;
            Ok((self.tables.get(&operation.container).ok_or_else(|| unknown(&operation.container))?.clone(), operation))
        };
        let refuse = |index, problem: String| Code::InvalidRequest.error(problem).in_operation(index);
        request
            .operations
            .iter()
            .enumerate()
            .map(|(index, one)| check(one).map_err(|problem| refuse(index, problem)))
            .collect()
    }

    /// A write with a `token` applies once. The token comes with the function that renders the responses, since the
    /// rendered reply is what is kept.
    pub async fn transact(
        &self,
        admission: Admission,
        request: Request,
        token: Option<(&[u8], Encode<Vec<Response>>)>,
    ) -> Result<Ended> {
        let (kind, aborted) = (request.operation_type, Arc::default());
        let (operations, _no_removal) = (self.check(&request)?, self.removal.clone().read_owned().await);
        let batch = Batch { kind, operations, aborted: Arc::clone(&aborted), _no_removal };
        let choices = transactions::Request {
            name: Some("dtc".into()),
            // MySQL's repeatable read locks the gaps where documents are missing, and two creations then deadlock.
            isolation: Some(Isolation::ReadCommitted),
            ..Default::default()
        };
        let options = Options::of(&choices, &self.coordinator.settings.get())?;
        // No header has a NUL, so no `Idempotency-Key` has this digest.
        let key = token
            .filter(|_| kind == Kind::Write)
            .map(|(token, encode)| (Digest::of([b"dtc\0", token].concat()), encode));
        let idempotency =
            key.map(|(key, encode)| request.fingerprint().map(|fingerprint| Idempotency { key, fingerprint, encode }));
        match one_shot(&self.coordinator.context, admission, batch, options, idempotency.transpose()?).await {
            Ok(reply) => Ok(Ended { is_committed: true, replayed: reply.replayed, responses: reply.results }),
            Err(failure) => {
                let responses = Results::Typed(aborted.lock().take().ok_or(failure.error)?);
                Ok(Ended { is_committed: false, replayed: false, responses })
            }
        }
    }
}

impl Work for Batch {
    /// Each operation's shard, and the placement that chose it.
    type Plan = Vec<(ShardId, Arc<Placed>)>;
    type Output = Vec<Response>;

    async fn plan(&self, transaction: &mut Transaction) -> Result<(Self::Plan, Needed)> {
        let context = &transaction.context().clone();
        let table_locks = transaction.table_locks();
        let find = |(table, _): &(String, _)| context.router.placements.get(table);
        table_locks
            .acquire(Vec::from_iter(self.operations.iter().filter_map(find)).iter().collect(), Epoch::now())
            .await?;
        let (mut plan, mut needed) = (Vec::new(), Needed::default());
        for (index, (table, operation)) in self.operations.iter().enumerate() {
            let routed =
                route(context, &operation.container, table, &operation.routing_key, Some(operation.address.slot()))
                    .await;
            let (id, placed) = routed.map_err(|error| error.in_operation(index))?;
            let shard = context.shards.get(&id)?;
            if self.kind == Kind::Write {
                context.shards.check_writable(&id, false).map_err(|error| error.in_operation(index))?;
            }
            Containers(shard).provide(table).await?;
            needed.add(shard, self.kind == Kind::Write);
            plan.push((id, placed));
        }
        Ok((plan, needed))
    }

    async fn run(&self, transaction: &mut Transaction, plan: &Self::Plan) -> Result<Vec<Response>> {
        let (context, branches) = (&transaction.context().clone(), transaction.branches());
        let budget = Budget::new(context.limits.result_bytes);
        // Documents are locked in the order of shards, tables and slots, which is the same in every transaction.
        let mut wanted = BTreeMap::<_, BTreeSet<&Address>>::new();
        for ((table, operation), (shard, _)) in self.operations.iter().zip(plan) {
            wanted.entry((shard, table)).or_default().insert(&operation.address);
        }
        let mut documents = BTreeMap::<_, (bool, Option<Document>)>::new();
        for ((shard, table), addresses) in wanted {
            let addresses = Vec::from_iter(addresses);
            let mut found = storage::Stored(branch(branches, shard)?).load(table, &addresses, &budget).await?;
            for address in addresses {
                let document = found.remove(address);
                documents.insert((shard, table, address), (document.is_some(), document));
            }
        }
        plan.iter().try_for_each(|(_, placed)| placed.check_current())?;

        let session_token = format!("{}{}", session_prefix(context), chrono::Utc::now().timestamp_micros());
        let (mut responses, budget) = (Vec::new(), Budget::new(context.limits.result_bytes));
        for (index, ((table, operation), (shard, _))) in self.operations.iter().zip(plan).enumerate() {
            let (_, document) = documents.entry((shard, table, &operation.address)).or_default();
            let mut response = response::apply(operation, document);
            (response.index, response.session_token) = (index, Some(session_token.clone()));
            budget.spend(response.size())?;
            responses.push(response);
            tokio::task::consume_budget().await;
        }
        if let Some(culprit) = responses.iter().position(|response| response.message.is_some()) {
            let error = Code::StatementFailed.error(responses[culprit].message.as_deref().unwrap_or_default());
            let responses: Vec<_> = responses.into_iter().map(Response::aborted).collect();
            *self.aborted.lock() = Some(responses);
            return Err(error.in_operation(culprit));
        }
        for ((shard, table, address), (existed, document)) in documents.iter().filter(|_| self.kind == Kind::Write) {
            storage::Stored(branch(branches, shard)?).store(table, address, *existed, document.as_ref()).await?;
        }
        Ok(responses)
    }
}

fn branch<'a>(branches: &'a mut Branches, shard: &ShardId) -> Result<&'a mut Branch> {
    branches.get_mut(shard).map(|open| &mut open.branch).ok_or_else(|| Code::Internal.error("a branch is missing"))
}
