//! What the log stores of subscriptions. These shapes are a released format: add optional fields only.

use super::records::{decode, encode, unwrap, wrap};
use super::store::{Change, Scan, Wait};
use super::{Batch, Log, under};
use crate::error::{Code, Error, Result, excerpt};
use crate::ids::{ShardId, is_label};
use crate::protocol::Spans;
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// Keys removed in one write, so that commits never wait long behind it.
const PAGE: usize = 500;

#[derive(Clone, Serialize, Deserialize)]
pub struct SubscriptionRecord {
    pub paused: bool,
    /// The signing secret for a webhook whose config has none.
    pub secret: String,
    pub backfill: BackfillRecord,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum BackfillRecord {
    None,
    /// Nothing has been delivered, so a crash just starts the snapshot anew.
    Wanted,
    Taken {
        /// The shard that holds the rows until they are delivered.
        shard: ShardId,
        rows: u64,
        /// The ids of the events that the snapshot includes, and that had no position yet.
        included: BTreeSet<String>,
        finished: bool,
    },
}

/// One subscription's events from one shard. Without a shard, it is its backfill, or a source's messages.
#[derive(Clone, PartialEq)]
pub struct FeedId {
    pub name: String,
    pub shard: Option<ShardId>,
}

impl FeedId {
    fn key(&self, folder: &str) -> String {
        format!("{folder}/{}/{}", self.name, self.shard.as_ref().map_or("*", AsRef::as_ref))
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    /// The events up to this position precede the subscription.
    pub start: u64,
    pub done: Spans,
    /// The first positions of the inbox records that `done` includes.
    #[serde(skip)]
    pub inbox: Vec<u64>,
}

/// `NAME.SHARD.POSITION`, or `NAME.POSITION`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct LetterId {
    pub feed: FeedId,
    pub position: u64,
}

impl LetterId {
    fn key(&self, folder: &str) -> String {
        format!("{}/{:020}", self.feed.key(folder), self.position)
    }
}

impl fmt::Display for LetterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shard = self.feed.shard.as_ref().map(|shard| format!("{shard}.")).unwrap_or_default();
        write!(f, "{}.{shard}{}", self.feed.name, self.position)
    }
}

impl From<LetterId> for String {
    fn from(id: LetterId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for LetterId {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let read = || {
            let (feed, position) = text.rsplit_once('.')?;
            let (name, shard) = feed.split_once('.').map_or((feed, None), |(name, shard)| (name, Some(shard)));
            let feed = FeedId { name: name.into(), shard: shard.map(str::parse).transpose().ok()? };
            is_label(name).then_some(Self { feed, position: position.parse().ok()? })
        };
        read().ok_or_else(|| {
            Code::NotFound.error(format!("`{}` is not a dead letter's id, such as billing.eu.4", excerpt(&text)))
        })
    }
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct DeadLetter {
    #[schemars(with = "String")]
    pub id: LetterId,
    /// These two fields are missing if the event could not be read.
    pub event_id: Option<String>,
    pub topic: Option<String>,
    pub attempts: u32,
    pub failed_at: DateTime<Utc>,
    pub error: Error,
}

impl Batch {
    pub fn subscription(&mut self, name: &str, record: &SubscriptionRecord) {
        self.0.push(Change::Put(format!("subscription/{name}"), encode(record)));
    }

    /// Records a feed's progress, and removes the inbox records that the progress includes.
    pub fn progress(&mut self, feed: &FeedId, progress: &Progress) {
        self.0.push(Change::Put(feed.key("progress"), encode(progress)));
        self.0.extend(progress.inbox.iter().map(|first| Change::Delete(format!("{}/{first}", feed.key("inbox")))));
    }

    pub fn inbox(&mut self, feed: &FeedId, done: &Spans) {
        self.0.push(Change::Put(format!("{}/{}", feed.key("inbox"), done.first()), encode(done)));
    }

    /// Stores a dead letter. Without a `body`, the letter keeps its stored body.
    pub fn dead_letter(&mut self, letter: &DeadLetter, body: Option<&str>) {
        self.0.push(Change::Put(letter.id.key("dead"), encode(letter)));
        self.0.extend(body.map(|body| Change::Put(letter.id.key("dead-body"), wrap(body.as_bytes()))));
    }

    pub fn remove_dead_letter(&mut self, id: &LetterId) {
        self.0.extend(["dead", "dead-body"].map(|folder| Change::Delete(id.key(folder))));
    }
}

impl Log {
    pub async fn subscriptions(&self) -> Result<BTreeMap<String, SubscriptionRecord>> {
        let named = |(key, stored): &(String, Vec<u8>)| Ok((key["subscription/".len()..].to_owned(), decode(stored)?));
        self.store.scan(under("subscription")).await?.iter().map(named).collect()
    }

    pub async fn progress(&self, feed: &FeedId) -> Result<Option<Progress>> {
        // The inbox records are read first, since positions move from them into the progress.
        let inbox: Vec<Spans> = self.values(under(&feed.key("inbox"))).await?;
        let logged = self.get(feed.key("progress")).await?;
        let Some(mut progress) = logged.or_else(|| inbox.first().map(|_| Progress::default())) else { return Ok(None) };
        inbox.iter().for_each(|done| progress.done.extend(done));
        Ok(Some(Progress { inbox: inbox.iter().map(Spans::first).collect(), ..progress }))
    }

    pub async fn dead_letter(&self, id: &LetterId) -> Result<Option<DeadLetter>> {
        self.get(id.key("dead")).await
    }

    pub async fn dead_body(&self, id: &LetterId) -> Result<Option<String>> {
        let stored = self.store.get(id.key("dead-body")).await?;
        stored.map(|stored| Ok(String::from_utf8_lossy(unwrap(&stored)?).into())).transpose()
    }

    /// Lists dead letters in the order of name, shard and position.
    pub async fn dead_letters(
        &self,
        name: Option<&str>,
        after: Option<&LetterId>,
        limit: usize,
    ) -> Result<Vec<DeadLetter>> {
        let mut scan = Scan { limit, ..under(&name.map_or("dead".into(), |name| format!("dead/{name}"))) };
        if let Some(after) = after {
            scan.keys.start = (after.key("dead") + "0").clamp(scan.keys.start, scan.keys.end.clone());
        }
        self.values(scan).await
    }

    pub async fn count_dead_letters(&self, name: &str) -> Result<usize> {
        Ok(self.store.keys(under(&format!("dead/{name}"))).await?.len())
    }

    pub async fn forget_subscription(&self, name: &str) -> Result<()> {
        for folder in ["dead", "dead-body", "inbox", "progress"] {
            let mut rest = under(&format!("{folder}/{name}")).keys;
            while let keys @ [_, ..] = &self.take_keys(&mut rest, PAGE).await?[..] {
                self.store.write(keys.iter().cloned().map(Change::Delete).collect(), Wait::Visible).await;
            }
        }
        self.store.write(vec![Change::Delete(format!("subscription/{name}"))], Wait::Durable).await;
        Ok(())
    }
}
