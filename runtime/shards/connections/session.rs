//! The participant interface: what one connection to one engine must be able to do.

use crate::engine::Isolation;
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, LogId, Serial, ShardId};
use crate::servers::{Host, Standing};
use crate::shards::data::{Budget, Description, Load, Outcome, Query, Shape, Table};
use crate::value::Value;
use async_trait::async_trait;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::Duration;

pub const INSERT_MARKER: &str = "INSERT INTO shardwright_commits (log_id, slot, txn, kind) VALUES";

/// A lock that a connection holds to show which process owns it. Every release must choose the same numbers.
#[derive(Clone, Copy)]
pub struct FencingLock(pub u32, pub u32);

impl FencingLock {
    pub fn of(log: &LogId, holder: impl Display) -> Self {
        let digest = Digest::of(format!("{log} {holder}"));
        let half = |start: usize| u32::from_str_radix(&digest.as_ref()[start..start + 7], 16).unwrap_or_default();
        Self(half(0), half(7))
    }
}

#[derive(Clone, PartialEq)]
pub enum Blocker {
    Backend(u64),
    /// A prepared branch of ours, which PostgreSQL has detached from its connection.
    Prepared(Serial),
}

#[derive(Clone)]
pub enum Mode {
    Read,
    Local,
    /// A local transaction on the runtime's own tables. It is at read committed, whatever the database's default.
    Upkeep,
    /// The transaction can prepare, or commit locally.
    TwoPhase(Serial),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Savepoint {
    Create,
    RollBackTo,
    Release,
}

impl Savepoint {
    pub fn sql(self, number: u64) -> String {
        let verb = match self {
            Self::Create => "",
            Self::RollBackTo => "ROLLBACK TO",
            Self::Release => "RELEASE",
        };
        format!("{verb} SAVEPOINT shardwright_{number}")
    }
}

/// How much of what a database does on a write is suspended, so that rows can move as they are.
#[derive(Clone, Copy, PartialEq, Default)]
pub enum Suspension {
    #[default]
    Nothing,
    /// Triggers and foreign keys, and checks where the engine can.
    Rules,
    /// Also MySQL's strict mode, which refuses values that it has stored before, such as zero dates. It may then cut a value
    /// short without an error, so the rows must be read back.
    RulesAndStrictness,
}

/// What a server's connection has open. A branch comes with its name, as that server spells it.
pub enum Open {
    Nothing,
    Local,
    Branch(String),
    Prepared(String),
}

/// What a connection is for. Only SQLite tells them apart.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Write,
    Schema,
    Replay,
    Merge,
}

/// Connects to one of a shard's hosts.
#[async_trait]
pub trait Connector: Send + Sync {
    async fn connect(&self, access: Access) -> Result<Box<dyn Session>>;
}

pub struct ShardHost(pub Box<dyn Connector>);

#[async_trait]
impl Host for ShardHost {
    type Connection = Box<dyn Session>;
    type Purpose = Access;

    async fn connect(&self, access: Option<&Access>) -> Result<Box<dyn Session>> {
        self.0.connect(access.copied().unwrap_or(Access::Read)).await
    }

    async fn standing(session: &mut Box<dyn Session>) -> Result<Standing> {
        session.standing().await
    }
}

/// After a call has been cancelled, only [`Session::abandon`] may follow.
#[async_trait]
pub trait Session: Send {
    async fn standing(&mut self) -> Result<Standing>;

    /// Runs statements that take no parameters, outside the statement cache.
    async fn script(&mut self, sql: &str) -> Result<()>;

    async fn run(&mut self, query: &Query, budget: &Budget) -> Result<Outcome>;

    /// Runs as many of the first queries as fit in one round trip, which may be none. An error's `operation` may give
    /// the position of the query that failed.
    async fn run_at_once(&mut self, _queries: &[&Query]) -> Result<Vec<Outcome>> {
        Ok(Vec::new())
    }

    async fn load(&mut self, load: &Load<'_>) -> Result<()>;

    async fn describe_query(&mut self, query: &Query) -> Result<Description>;

    /// Gives the types and collations of the `width` columns of a query that returns no rows. A rollback must follow
    /// this call.
    async fn shapes(&mut self, probe: &Query, width: usize) -> Result<Vec<Shape>>;

    /// Starts a transaction and runs the script `first` in it, in one round trip.
    async fn begin(&mut self, mode: &Mode, isolation: Option<Isolation>, first: &str) -> Result<()>;

    /// Gives the start of a statement that inserts a marker. The marker's values follow it, in parentheses.
    async fn marker_insert(&mut self) -> Result<&str> {
        Ok(INSERT_MARKER)
    }

    /// Makes the open transaction take its snapshot now. It waits for no row lock.
    async fn snapshot(&mut self) -> Result<()>;

    /// Takes the locks for events' keys with these numbers, in order, until the transaction ends.
    async fn lock_keys(&mut self, locks: &[u16]) -> Result<()>;

    /// Whether a transaction with a snapshot cannot overwrite a row that was committed after it.
    fn refuses_stale_writes(&self) -> bool;

    async fn savepoint(&mut self, verb: Savepoint, number: u64) -> Result<()> {
        self.script(&verb.sql(number)).await
    }

    /// The server's number for this connection.
    fn backend(&self) -> Option<u64> {
        None
    }

    async fn lock_waits(&mut self) -> Result<Vec<(u64, Blocker)>> {
        Ok(Vec::new())
    }

    /// Call this before statements whose text shows no write, if [`Session::has_written`] is to follow.
    async fn watch_writes(&mut self) -> Result<()> {
        Ok(())
    }

    /// Says whether the open transaction may have written, as through a function. Only `false` is certain.
    async fn has_written(&mut self) -> Result<bool>;

    /// Votes yes, and returns what must be logged with the decision.
    async fn prepare(&mut self) -> Result<Vec<u8>>;

    /// Commits, prepared or not, and on the synchronous standbys too. The error is [`Code::InDoubt`] unless nothing was
    /// committed for certain.
    async fn commit(&mut self) -> Result<()>;

    /// Rolls back, prepared or not.
    async fn rollback(&mut self) -> Result<()>;

    /// Lists the names of all prepared branches, whoever owns them, with their ages if the server knows those.
    async fn prepared(&mut self) -> Result<Vec<(String, Option<Duration>)>>;

    /// Ends a prepared branch whose own connection is gone, or must go. `prefix` is a [`branch_prefix`].
    async fn resolve(&mut self, prefix: &str, serial: &Serial, commit: bool) -> Result<()>;

    /// Applies what [`Session::prepare`] returned, within the open transaction.
    async fn replay(&mut self, _redo: &[u8]) -> Result<()> {
        Err(Code::Internal.error("this engine keeps its own prepared branches"))
    }

    /// Ends the connections that [`Session::abandon`] could not reach.
    async fn end_abandoned(&mut self) -> Result<()> {
        Ok(())
    }

    /// Takes a lock until the connection ends, by which [`Session::end_lock_holders`] finds it.
    async fn take_fencing_lock(&mut self, _lock: FencingLock) -> Result<()> {
        Err(Code::Internal.error("this engine serves one node alone"))
    }

    /// Tells the connections with this fencing lock to end, and gives their number.
    async fn end_lock_holders(&mut self, _lock: FencingLock) -> Result<usize> {
        Err(Code::Internal.error("this engine serves one node alone"))
    }

    /// Refuses to drop a table if the engine would take other tables' rows with it.
    async fn check_drop(&mut self, _table: &str) -> Result<()> {
        Ok(())
    }

    async fn describe(&mut self, schema: Option<&str>, table: &str) -> Result<Option<Table>>;

    /// The triggers and foreign keys that would take a row's move for a DELETE or an INSERT, or miss its UPDATE.
    async fn reactions(&mut self, schema: Option<&str>, table: &str) -> Result<Vec<Vec<Value>>>;

    /// Each view's name and definition.
    async fn views(&mut self) -> Result<Vec<Vec<Value>>>;

    /// Gives the rows that [`Hazards::new`](crate::shards::data::Hazards::new) takes.
    async fn hazards(&mut self) -> Result<Vec<Vec<Value>>>;

    /// Marks this moment in the server's write-ahead log, and gives its position. `None` if the engine has no such marks.
    async fn create_restore_point(&mut self, _name: &str) -> Result<Option<String>> {
        Ok(None)
    }

    /// Turns the users' triggers off or on again, within the open transaction. It says `false` if it cannot.
    async fn run_triggers(&mut self, _are_on: bool) -> Result<bool> {
        Ok(false)
    }

    /// Sets what is suspended within the open transaction, and says `false` if the user may not. Call it again with
    /// [`Suspension::Nothing`] before the commit.
    async fn suspend(&mut self, what: Suspension) -> Result<bool> {
        self.run_triggers(what == Suspension::Nothing).await
    }

    /// Gives each of a table's triggers a condition that is false while rules are suspended, or takes that off again. With
    /// `None`, it only checks that this could be done.
    async fn guard_triggers(&mut self, _schema: Option<&str>, _table: &str, _are_guarded: Option<bool>) -> Result<()> {
        Ok(())
    }

    /// Fails if the last SELECT let through a value that an UPDATE would have refused.
    async fn check_last_read(&mut self) -> Result<()> {
        Ok(())
    }

    /// Lists the server settings that break a promise, each with its remedy.
    async fn warnings(&mut self) -> Result<Vec<String>>;

    /// Closes the connection and stops whatever it is running, so that its locks are freed.
    async fn abandon(self: Box<Self>);
}

impl dyn Session + '_ {
    /// Runs one of the runtime's own statements.
    pub async fn rows(&mut self, query: &Query) -> Result<Vec<Vec<Value>>> {
        Ok(self.run(query, &Budget::for_own_use()).await?.rows.unwrap_or_default())
    }
}

/// Abandoned connections that the server may still keep, with their locks. Each sweep tries again to end them.
#[derive(Default)]
pub struct Abandoned(parking_lot::Mutex<BTreeSet<String>>);

impl Abandoned {
    /// The list's bound, which is more connections than a server admits.
    const MAX: usize = 10_000;

    pub fn add(&self, handle: &str) {
        let mut abandoned = self.0.lock();
        if abandoned.len() < Self::MAX {
            abandoned.insert(handle.into());
        }
    }

    pub fn all(&self) -> BTreeSet<String> {
        self.0.lock().clone()
    }

    pub fn ended(&self, handle: &str) {
        self.0.lock().remove(handle);
    }
}

/// Starts the name of each branch of this log on this shard. Two shards may share a server.
pub fn branch_prefix(log: &LogId, shard: &ShardId) -> String {
    format!("sw1:{log}:{}:", &Digest::of(shard.as_ref()).as_ref()[..16])
}

/// Classifies the errors that do not come from the database itself.
pub fn driver_error(error: sqlx::Error) -> Error {
    use sqlx::Error::*;
    match error {
        Configuration(_) | Tls(_) => Code::ShardMisconfigured.error(error),
        ColumnDecode { .. } | Decode(_) | Encode(_) | TypeNotFound { .. } => Code::Unsupported.error(error),
        _ => Code::ShardUnavailable.error(error),
    }
}

pub fn in_doubt(error: Error) -> Error {
    Code::InDoubt.error(format!("the commit was sent, but its outcome is not known yet: {error}"))
}
