//! The way of an event into a shard: through the outbox, to its position among the events. The `protocol::relay` module
//! says why there are two tables.

use crate::engine::Engine;
use crate::envelope::Event;
use crate::error::{Code, Error, Result};
use crate::ids::list;
use crate::shards::{Branch, Budget, Query, Shard, number, text};
use sha2::{Digest as _, Sha256};
use std::collections::BTreeSet;

/// The format version of the event tables.
const FORMAT: i128 = 1;
/// Keys share this many locks, so that no transaction can fill the server's table of locks.
const KEY_LOCKS: u16 = 4096;
/// MariaDB turns a list of a thousand into a join.
pub const LIST_LENGTH: usize = 900;
pub const INSERT_ROWS: usize = 64;
const INSERT_BYTES: usize = 1 << 20;

/// Builds INSERTs whose numbers of rows are powers of two, so that few distinct statements are prepared.
pub fn inserts<const WIDTH: usize>(engine: Engine, target: &str, mut rows: &[[&str; WIDTH]]) -> Vec<Query> {
    let mut queries = Vec::new();
    while !rows.is_empty() {
        let mut count = 1 << rows.len().min(INSERT_ROWS).ilog2();
        while count > 1 && rows[..count].as_flattened().iter().map(|cell| cell.len()).sum::<usize>() > INSERT_BYTES {
            count /= 2;
        }
        let row = format!("({})", ["?"; WIDTH].join(", "));
        let sql = format!("INSERT INTO {target} VALUES {}", vec![row; count].join(", "));
        queries.push(Query { writes: true, ..Query::own(engine, &sql, rows[..count].as_flattened()) });
        rows = &rows[count..];
    }
    queries
}

/// Every release must choose the same lock, or two could not run side by side.
fn lock_of(key: &str) -> u16 {
    let digest = Sha256::digest(key);
    u16::from_be_bytes([digest[0], digest[1]]) % KEY_LOCKS
}

pub fn explain_missing(error: Error) -> Error {
    match error.code {
        Code::DoesNotExist => error.context("the tables for events could not be created when the server started"),
        _ => error,
    }
}

/// The tables for events on one shard.
pub struct EventTables<'a>(pub &'a Shard);

impl EventTables<'_> {
    /// Creates the tables unless they are there. Call it before the gate first opens.
    pub async fn provide(&self) -> Result<()> {
        match self
            .0
            .connections
            .look_up(&Query::own(self.0.engine, "SELECT format FROM shardwright_event_head", &[]))
            .await
        {
            Ok(rows) if rows.iter().any(|row| number(row, 0) > FORMAT) => Err(Code::ShardMisconfigured
                .error("its tables for events were made by a newer release of Shardwright; run that release")),
            Ok(rows) if !rows.is_empty() => Ok(()),
            Err(error) if error.code != Code::DoesNotExist => Err(error),
            _ => self.0.connections.upkeep(self.create_event_tables()).await,
        }
    }

    /// Whether it still knows outside events by their ids, or holds the rows of a backfill.
    pub async fn has_inbox_or_backfill(&self) -> Result<bool> {
        self.0.admit().await?;
        let sql =
            "SELECT 1 WHERE EXISTS (SELECT 1 FROM shardwright_inbox) OR EXISTS (SELECT 1 FROM shardwright_backfill)";
        Ok(!self.0.connections.look_up_events(&Query::own(self.0.engine, sql, &[])).await?.is_empty())
    }

    async fn create_event_tables(&self) -> Result<()> {
        let spelling = &self.0.engine.dialect().tables;
        let (name, body, serial) = (spelling.name_type, spelling.text_type, spelling.serial_key);
        let event =
            format!("id {name} NOT NULL, topic {name} NOT NULL, correlation {name} NOT NULL, body {body} NOT NULL");
        let (options, key, has_locks) = (spelling.long_row_options, spelling.position_key, spelling.locks_keys_by_rows);
        let tables = [
            format!("outbox (seq {serial}, {event})"),
            format!(
                "events (pos {key}, stored_at BIGINT NOT NULL, {event}, UNIQUE (id, pos), UNIQUE (correlation, pos))"
            ),
            "inbox (slot VARCHAR(64) NOT NULL PRIMARY KEY, stored_at BIGINT NOT NULL, UNIQUE (stored_at, slot))".into(),
            format!(
                "backfill (subscription VARCHAR(64) NOT NULL, pos BIGINT NOT NULL, body {body} NOT NULL, \
                 PRIMARY KEY (subscription, pos))"
            ),
            "event_head (one INTEGER PRIMARY KEY, pos BIGINT NOT NULL, format INTEGER NOT NULL)".into(),
        ];
        let mut session = self.0.connections.upkeep_writers.get().await?;
        for table in tables.into_iter().chain(has_locks.then(|| "event_locks (slot INTEGER PRIMARY KEY)".into())) {
            session.script(&format!("CREATE TABLE IF NOT EXISTS shardwright_{table} {options}")).await?;
        }
        session.release();
        // This row says that all the rest is there.
        let mut sql = format!("INSERT INTO shardwright_event_head VALUES (1, 0, {FORMAT})");
        if has_locks {
            let slots = list((0..KEY_LOCKS).map(|slot| format!("({slot})")));
            sql += &format!("; INSERT IGNORE INTO shardwright_event_locks VALUES {slots}");
        }
        self.0.connections.commit_own(&sql).await
    }
}

/// Inserts events into the outbox. This must come last before the commit, since it locks the events' keys.
pub async fn publish(branch: &mut Branch, events: &[&Event]) -> Result<()> {
    let locks = BTreeSet::from_iter(events.iter().filter_map(|event| event.key.as_deref().map(lock_of)));
    for locks in Vec::from_iter(locks).chunks(LIST_LENGTH) {
        branch.lock_keys(locks).await.map_err(explain_missing)?;
    }
    let rows: Vec<_> = events.iter().map(|event| [&*event.id, &event.topic, &event.correlation, &event.json]).collect();
    branch.has_published = true;
    for insert in inserts(branch.shard.engine, "shardwright_outbox (id, topic, correlation, body)", &rows) {
        branch.run(&insert, &Budget::for_own_use()).await.map_err(explain_missing)?;
    }
    Ok(())
}

/// Gives the last event position in the branch's snapshot, and the ids of the events there that have no position yet.
pub async fn events_seen(branch: &mut Branch, most: usize) -> Result<(u64, Vec<String>)> {
    let (engine, budget) = (branch.shard.engine, Budget::for_own_use());
    let head = branch.run(&Query::own(engine, "SELECT pos FROM shardwright_event_head", &[]), &budget).await?;
    let sql = format!("SELECT id FROM shardwright_outbox LIMIT {}", most + 1);
    let waiting = branch.run(&Query::own(engine, &sql, &[]), &budget).await?.rows.unwrap_or_default();
    if waiting.len() > most {
        return Err(Code::Conflict.error("the relay is behind with the outbox").on(&branch.shard.id));
    }
    let head = number(&head.rows.unwrap_or_default().concat(), 0) as u64;
    Ok((head, waiting.iter().map(|row| text(row, 0).into()).collect()))
}
