//! The way of an event into a shard: through the outbox, to its position among the events. The `protocol::relay` module
//! says why there are two tables.

use super::pool::Lease;
use super::query::{number, text};
use super::session::Mode;
use super::{Branch, Budget, Query, Shard};
use crate::engine::{Engine, Isolation};
use crate::envelope::Event;
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, list};
use sha2::{Digest as _, Sha256};
use std::collections::BTreeSet;

/// Of the tables for events together.
const FORMAT: i128 = 1;
/// Keys share this many locks, so that no transaction can fill the server's table of locks.
const KEY_LOCKS: u16 = 4096;
/// MariaDB turns a list of a thousand into a join.
pub(super) const LIST_LENGTH: usize = 900;
const INSERT_ROWS: usize = 64;
const INSERT_BYTES: usize = 1 << 20;

pub(super) fn now() -> i64 {
    chrono::Utc::now().timestamp_millis()
}

/// Their numbers of rows are powers of two, so that few statements are prepared.
pub(super) fn inserts<const WIDTH: usize>(engine: Engine, target: &str, mut rows: &[[&str; WIDTH]]) -> Vec<Query> {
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

fn explain_missing(error: Error) -> Error {
    match error.code {
        Code::DoesNotExist => error.context("the tables for events could not be created when the server started"),
        _ => error,
    }
}

impl Branch {
    /// The last thing before the commit, since it locks the events' keys.
    pub async fn publish(&mut self, events: &[&Event]) -> Result<()> {
        let locks = BTreeSet::from_iter(events.iter().filter_map(|event| event.key.as_deref().map(lock_of)));
        for locks in Vec::from_iter(locks).chunks(LIST_LENGTH) {
            self.call(|session| session.lock_keys(locks)).await.map_err(explain_missing)?;
        }
        let rows: Vec<_> =
            events.iter().map(|event| [&*event.id, &event.topic, &event.correlation, &event.json]).collect();
        self.has_published = true;
        for insert in inserts(self.shard.engine, "shardwright_outbox (id, topic, correlation, body)", &rows) {
            self.run(&insert, &Budget::for_own_use()).await.map_err(explain_missing)?;
        }
        Ok(())
    }

    /// Records outside events as received, and gives those that are new.
    pub async fn receive(&mut self, mut identities: BTreeSet<Digest>) -> Result<BTreeSet<Digest>> {
        let (engine, now, budget) = (self.shard.engine, now().to_string(), Budget::for_own_use());
        for part in Vec::from_iter(identities.clone()).chunks(INSERT_ROWS) {
            let slots: Vec<_> = part.iter().map(AsRef::as_ref).cycle().take(part.len().next_power_of_two()).collect();
            let sql = format!("SELECT slot FROM shardwright_inbox WHERE slot IN ({})", list(slots.iter().map(|_| "?")));
            let known = self.run(&Query::own(engine, &sql, &slots), &budget).await.map_err(explain_missing)?;
            for row in known.rows.iter().flatten() {
                identities.remove(&text(row, 0).parse()?);
            }
        }
        let rows: Vec<_> = identities.iter().map(|identity| [identity.as_ref(), &now]).collect();
        let raced = |error: Error| match error.code {
            Code::ConstraintViolation => Code::Conflict.error("another request has just brought the same event"),
            _ => error,
        };
        for insert in inserts(engine, "shardwright_inbox (slot, stored_at)", &rows) {
            self.run(&insert, &budget).await.map_err(raced)?;
        }
        Ok(identities)
    }

    /// Of the events that its snapshot has: the last position, and the ids of those that have none yet.
    pub async fn events_seen(&mut self, most: usize) -> Result<(u64, Vec<String>)> {
        let (engine, budget) = (self.shard.engine, Budget::for_own_use());
        let head = self.run(&Query::own(engine, "SELECT pos FROM shardwright_event_head", &[]), &budget).await?;
        let sql = format!("SELECT id FROM shardwright_outbox LIMIT {}", most + 1);
        let waiting = self.run(&Query::own(engine, &sql, &[]), &budget).await?.rows.unwrap_or_default();
        if waiting.len() > most {
            return Err(Code::Conflict.error("the relay is behind with the outbox").on(&self.shard.id));
        }
        let head = number(&head.rows.unwrap_or_default().concat(), 0) as u64;
        Ok((head, waiting.iter().map(|row| text(row, 0).into()).collect()))
    }
}

impl Shard {
    /// Creates the tables unless they are there. Call it before the gate first opens.
    pub async fn provide_event_tables(&self) -> Result<()> {
        match self.look_up(&Query::own(self.engine, "SELECT format FROM shardwright_event_head", &[])).await {
            Ok(rows) if rows.iter().any(|row| number(row, 0) > FORMAT) => Err(Code::ShardMisconfigured
                .error("its tables for events were made by a newer release of Shardwright; run that release")),
            Ok(rows) if !rows.is_empty() => Ok(()),
            Err(error) if error.code != Code::DoesNotExist => Err(error),
            _ => self.upkeep(self.create_event_tables()).await,
        }
    }

    async fn create_event_tables(&self) -> Result<()> {
        let spelling = self.connector.spelling();
        let (name, body, serial) = (spelling.name_type, spelling.text_type, spelling.serial_key);
        let event =
            format!("id {name} NOT NULL, topic {name} NOT NULL, correlation {name} NOT NULL, body {body} NOT NULL");
        // Rows this long are slow in a SQLite table without row ids.
        let (options, key) =
            if self.engine == Engine::Sqlite { ("", serial) } else { (spelling.table_options, "BIGINT PRIMARY KEY") };
        let has_locks = self.engine == Engine::MySql;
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
        let mut session = self.upkeep_writers.get().await?;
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
        self.commit_own(&sql).await
    }

    /// A transaction of the relay's. At this level, MySQL locks no gap that a publisher needs.
    pub(super) async fn begin_relaying(&self) -> Result<Lease> {
        self.admit().await?;
        let pool = if self.has_one_writer() { &self.writers } else { &self.relay };
        let mode = Some((&Mode::Local, Some(Isolation::ReadCommitted)));
        let (mut session, begun) = pool.open_in_turn(pool.turn().await?, mode, "").await?;
        begun?;
        // SQLite's logged rows must be replayed before anything else writes.
        if !self.gate.is_open() {
            session.rollback().await?;
            session.release();
            return Err(Code::ShardUnavailable.error("the shard is finishing committed transactions"));
        }
        Ok(session)
    }

    /// The last position, and whether the outbox has rows.
    pub async fn event_head(&self) -> Result<(u64, bool)> {
        let sql = "SELECT pos, (SELECT min(seq) FROM shardwright_outbox) FROM shardwright_event_head";
        let row = self.read_events(sql, &[]).await.map_err(explain_missing)?.concat();
        Ok((number(&row, 0) as u64, number(&row, 1) != 0))
    }

    /// Whether it still knows outside events by their ids, or holds the rows of a backfill.
    pub async fn has_inbox_or_backfill(&self) -> Result<bool> {
        let sql =
            "SELECT 1 WHERE EXISTS (SELECT 1 FROM shardwright_inbox) OR EXISTS (SELECT 1 FROM shardwright_backfill)";
        Ok(!self.read_events(sql, &[]).await?.is_empty())
    }

    /// Gives the oldest rows of the outbox positions after `floor`. It returns as [`Self::event_head`] does.
    pub async fn sequence_events(&self, floor: u64) -> Result<(u64, bool)> {
        self.upkeep(async {
            let mut session = self.begin_relaying().await?;
            let lock = if self.has_one_writer() { "" } else { " FOR UPDATE" };
            let head = Query::own(self.engine, &format!("SELECT pos FROM shardwright_event_head{lock}"), &[]);
            let head = number(&session.rows(&head).await?.concat(), 0) as u64;
            let oldest = format!("SELECT seq FROM shardwright_outbox ORDER BY seq LIMIT {LIST_LENGTH}");
            let rows = session.rows(&Query::own(self.engine, &oldest, &[])).await?;
            let (base, numbers) = (head.max(floor), list(rows.iter().map(|row| number(row, 0))));
            let (last, now) = (base + rows.len() as u64, now());
            let mut script = format!("UPDATE shardwright_event_head SET pos = {last}");
            if !rows.is_empty() {
                script += &format!(
                    "; INSERT INTO shardwright_events SELECT {base} + row_number() OVER (ORDER BY seq), {now}, id, topic, \
                     correlation, body FROM shardwright_outbox WHERE seq IN ({numbers}); {} WHERE seq IN ({numbers})",
                    self.delete_by_key("shardwright_outbox")
                );
            }
            if last == head {
                session.rollback().await?;
            } else {
                session.script(&script).await?;
                session.commit().await?;
            }
            session.finish(Ok((last, rows.len() == LIST_LENGTH)))
        })
        .await
    }
}
