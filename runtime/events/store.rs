//! Gives a shard's events their positions, reads them and a backfill's rows, and deletes those that are spent.

use crate::engine::Isolation;
use crate::error::Code;
use crate::error::Result;
use crate::ids::list;
use crate::shards::{First, Lease, Marker, Mode, Query, Shard, number, text};
use crate::transactions::{LIST_LENGTH, explain_missing, inserts};
use crate::value::Value;

const PAGE_EVENTS: usize = 500;
/// A larger event is read by itself, which bounds a page.
const INLINE_BYTES: usize = 4096;
const PAGE_BYTES: usize = 2 << 20;
const DELETE_ROWS: u64 = 5000;

/// A table whose rows have positions.
#[derive(Clone, Copy)]
pub enum Shelf<'a> {
    Events,
    /// The snapshot for this subscription.
    Backfill(&'a str),
}

impl Shelf<'_> {
    /// The table, a condition on it, and the rows' topic. A subscription's name is safe in SQL.
    fn spelling(self) -> (&'static str, String, &'static str) {
        match self {
            Self::Events => ("shardwright_events", "1 = 1".into(), "topic"),
            Self::Backfill(name) => ("shardwright_backfill", format!("subscription = '{name}'"), "''"),
        }
    }
}

pub struct Page {
    pub events: Vec<(u64, String)>,
    /// No wanted event up to here is missing.
    pub through: u64,
}

/// The newest events with one value in a column.
#[derive(Clone, Copy)]
pub enum Filter<'a> {
    Id(&'a str),
    Correlation(&'a str),
    Topic(&'a str),
    All,
}

/// An event without its text.
pub struct Listed {
    pub position: u64,
    pub stored_at: i64,
}

/// One shard's tables of events.
#[derive(Clone, Copy)]
pub struct EventStore<'a>(pub &'a Shard);

impl EventStore<'_> {
    async fn read_events(&self, sql: &str, params: &[&str]) -> Result<Vec<Vec<Value>>> {
        self.0.admit().await?;
        self.0.connections.look_up_events(&Query::own(self.0.engine, sql, params)).await
    }

    async fn change_events(&self, queries: &[Query]) -> Result<()> {
        self.0
            .connections
            .upkeep(async {
                let mut session = self.begin_relaying().await?;
                for query in queries {
                    session.rows(query).await?;
                }
                session.commit().await?;
                session.finish(Ok(()))
            })
            .await
    }

    pub async fn event_at(&self, shelf: Shelf<'_>, position: u64) -> Result<Option<String>> {
        let (table, condition, _) = shelf.spelling();
        let sql = format!("SELECT body FROM {table} WHERE {condition} AND pos = ?");
        Ok(self.read_events(&sql, &[&position.to_string()]).await?.first().map(|row| text(row, 0).into()))
    }

    /// When the first event after a position was stored, in milliseconds since 1970.
    pub async fn event_time_after(self, position: u64) -> Result<Option<i64>> {
        let sql = "SELECT stored_at FROM shardwright_events WHERE pos > ? ORDER BY pos LIMIT 1";
        Ok(self.read_events(sql, &[&position.to_string()]).await?.first().map(|row| number(row, 0) as i64))
    }

    /// The first events after one position, and up to another, whose topics are wanted.
    pub async fn event_page(
        self,
        shelf: Shelf<'_>,
        (after, last): (u64, u64),
        is_wanted: &(dyn Fn(&str) -> bool + Sync),
    ) -> Result<Page> {
        let (table, condition, topic) = shelf.spelling();
        let sql = format!(
            "SELECT pos, {topic}, CASE WHEN octet_length(body) <= {INLINE_BYTES} THEN body END FROM {table} \
             WHERE {condition} AND pos > ? AND pos <= ? ORDER BY pos"
        );
        // The page is a range of positions, because with LIMIT a planner that has stale statistics may sort the whole
        // backlog for each page.
        let mut through = last.min(after + PAGE_EVENTS as u64);
        let rows = self.read_events(&sql, &[&after.to_string(), &through.to_string()]).await?;
        if rows.is_empty() {
            let next = format!("SELECT min(pos) FROM {table} WHERE {condition} AND pos > ?");
            let next = number(&self.read_events(&next, &[&after.to_string()]).await?.concat(), 0) as u64;
            through = next.checked_sub(1).map_or(last, |before| before.min(last));
        }
        let (mut events, mut bytes) = (Vec::new(), 0);
        for row in &rows {
            if !is_wanted(text(row, 1)) {
                continue;
            }
            let position = number(row, 0) as u64;
            if bytes >= PAGE_BYTES {
                through = position - 1;
                break;
            }
            let body = match text(row, 2) {
                "" => self.event_at(shelf, position).await?,
                body => Some(body.into()),
            };
            bytes += body.as_ref().map_or(0, String::len);
            events.extend(body.map(|body| (position, body)));
        }
        Ok(Page { events, through })
    }

    /// Lists the events before a position, newest first.
    pub async fn list_events(&self, filter: Filter<'_>, before: u64, limit: usize) -> Result<Vec<Listed>> {
        let (condition, value) = match filter {
            Filter::Id(id) => ("AND id = ?", Some(id)),
            Filter::Correlation(id) => ("AND correlation = ?", Some(id)),
            Filter::Topic(topic) => ("AND topic = ?", Some(topic)),
            Filter::All => ("", None),
        };
        let sql = format!(
            "SELECT pos, stored_at FROM shardwright_events WHERE pos < ? {condition} ORDER BY pos DESC LIMIT {limit}"
        );
        let before = before.to_string();
        let rows = self.read_events(&sql, &Vec::from_iter([before.as_str()].into_iter().chain(value))).await?;
        Ok(rows
            .iter()
            .map(|row| Listed { position: number(row, 0) as u64, stored_at: number(row, 1) as i64 })
            .collect())
    }

    /// Deletes some of what was stored before a time, and says whether there may be more. Events after `spent` stay.
    pub async fn trim_events(&self, spent: u64, stored_before: i64) -> Result<bool> {
        let sql = format!("SELECT pos, stored_at FROM shardwright_events ORDER BY pos LIMIT {LIST_LENGTH}");
        let events = self.read_events(&sql, &[]).await?;
        let is_spent = |row: &&Vec<Value>| number(row, 0) <= spent.into() && number(row, 1) < stored_before.into();
        let positions: Vec<_> = events.iter().take_while(is_spent).map(|row| number(row, 0)).collect();
        let sql =
            format!("SELECT slot FROM shardwright_inbox WHERE stored_at < ? ORDER BY stored_at LIMIT {LIST_LENGTH}");
        let slots = self.read_events(&sql, &[&stored_before.to_string()]).await?;
        let mut deletes = Vec::new();
        if let Some(last) = positions.last() {
            deletes.push(Query::own(
                self.0.engine,
                "DELETE FROM shardwright_events WHERE pos <= ?",
                &[&last.to_string()],
            ));
        }
        if !slots.is_empty() {
            let slots: Vec<_> = slots.iter().map(|row| text(row, 0)).cycle().take(LIST_LENGTH).collect();
            let places = list(slots.iter().map(|_| "?"));
            let sql = format!(
                "{} WHERE slot IN ({places})",
                (self.0.engine.dialect().syntax.delete_by_key)("shardwright_inbox")
            );
            deletes.push(Query::own(self.0.engine, &sql, &slots));
        }
        if !deletes.is_empty() {
            self.change_events(&deletes).await?;
        }
        Ok(positions.len().max(slots.len()) == LIST_LENGTH)
    }

    /// Gives the events the positions that follow `after`.
    pub async fn add_to_backfill(&self, subscription: &str, after: u64, events: &[String]) -> Result<()> {
        let positions: Vec<_> = (after + 1..).take(events.len()).map(|position| position.to_string()).collect();
        let rows: Vec<_> =
            positions.iter().zip(events).map(|(position, body)| [subscription, position, body]).collect();
        self.change_events(&inserts(self.0.engine, "shardwright_backfill (subscription, pos, body)", &rows)).await
    }

    pub async fn clear_backfill(&self, subscription: &str) -> Result<()> {
        let first = "SELECT min(pos) FROM shardwright_backfill WHERE subscription = ?";
        while let first @ 1.. = number(&self.read_events(first, &[subscription]).await?.concat(), 0) as u64 {
            let sql = "DELETE FROM shardwright_backfill WHERE subscription = ? AND pos < ?";
            self.change_events(&[Query::own(self.0.engine, sql, &[subscription, &(first + DELETE_ROWS).to_string()])])
                .await?;
        }
        Ok(())
    }

    /// Begins a transaction for the relay, at an isolation level at which MySQL locks no gap that a publisher needs.
    async fn begin_relaying(&self) -> Result<Lease> {
        self.0.admit().await?;
        let pool =
            if self.0.connections.has_one_writer() { &self.0.connections.writers } else { &self.0.connections.relay };
        let mode = Some((&Mode::Local, Some(Isolation::ReadCommitted)));
        let (mut session, begun) = pool.open_in_turn(pool.turn().await?, mode, First::Script("")).await?;
        begun?;
        // SQLite's logged rows must be replayed before anything else writes.
        if !self.0.gate.is_open() {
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

    /// Gives the oldest rows of the outbox positions after `floor`. The result is that of [`Self::event_head`].
    pub async fn sequence_events(&self, floor: u64) -> Result<(u64, bool)> {
        self.0.connections.upkeep(async {
            let mut session = self.begin_relaying().await?;
            let lock = self.0.engine.dialect().syntax.lock_rows;
            let head = Query::own(self.0.engine, &format!("SELECT pos FROM shardwright_event_head{lock}"), &[]);
            let head = number(&session.rows(&head).await?.concat(), 0) as u64;
            let oldest = format!("SELECT seq FROM shardwright_outbox ORDER BY seq LIMIT {LIST_LENGTH}");
            let rows = session.rows(&Query::own(self.0.engine, &oldest, &[])).await?;
            let (base, numbers) = (head.max(floor), list(rows.iter().map(|row| number(row, 0))));
            let (last, now) = (base + rows.len() as u64, chrono::Utc::now().timestamp_millis());
            let mut script = format!("UPDATE shardwright_event_head SET pos = {last}");
            if !rows.is_empty() {
                script += &format!(
                    "; INSERT INTO shardwright_events SELECT {base} + row_number() OVER (ORDER BY seq), {now}, id, topic, \
                     correlation, body FROM shardwright_outbox WHERE seq IN ({numbers}); {} WHERE seq IN ({numbers})",
                    (self.0.engine.dialect().syntax.delete_by_key)("shardwright_outbox")
                );
            }
            if last == head && head == floor {
                session.rollback().await?;
            } else {
                // The head may show a commit that the standbys lack. Only a later write proves that they have it.
                if last == head {
                    script = self.0.markers.touch_sql(&Marker::scratch());
                }
                session.script(&script).await?;
                session.commit().await?;
            }
            session.finish(Ok((last, rows.len() == LIST_LENGTH)))
        })
        .await
    }
}
