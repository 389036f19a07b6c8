//! Finds stored events: by their id, by their chain, or the newest.

use super::Events;
use crate::envelope::Event;
use crate::error::{Code, Error, Result, excerpt};
use crate::events::EventStore;
use crate::events::store::{Filter, Listed, Shelf};
use crate::ids::{SagaId, ShardId};
use crate::log::{LetterId, Progress};
use crate::protocol::saga::SagaState;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

const MAX_CHAIN: usize = 1000;
/// The limit on the size of the events in one reply.
const MAX_BYTES: usize = 8 << 20;
const MAX_REPORTED_HOPS: usize = 64;

pub struct Found {
    pub event: Event,
    shard: ShardId,
    position: u64,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Delivery {
    Pending,
    Dead,
    Done,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "StoredEvent")]
pub struct EventView {
    event: Box<RawValue>,
    shard: ShardId,
    position: u64,
    deliveries: BTreeMap<String, Delivery>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ChainSaga")]
struct SagaView {
    id: SagaId,
    state: SagaState,
    causation_id: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Chain {
    correlation_id: String,
    events: Vec<EventView>,
    sagas: Vec<SagaView>,
    /// The chain's oldest events are left out.
    truncated: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct EventPage {
    events: Vec<EventView>,
    next: Option<String>,
}

/// For each shard, the position before which to go on.
type Cursor = BTreeMap<ShardId, u64>;

fn parse_cursor(text: &str) -> Result<Cursor> {
    let pair =
        |pair: &str| pair.split_once('.').and_then(|(shard, position)| shard.parse().ok().zip(position.parse().ok()));
    let pairs = text.split(',').filter(|pair| !pair.is_empty()).map(pair);
    pairs.collect::<Option<_>>().ok_or_else(|| Code::InvalidRequest.error("`after` is not the `next` of a page"))
}

impl Events {
    /// Gives matching events, newest first, and says whether there are more. It moves the cursor past them.
    async fn search(&self, filter: Filter<'_>, cursor: &mut Cursor, limit: usize) -> Result<(Vec<Found>, bool)> {
        let mut lists = Vec::new();
        if matches!(filter, Filter::Id(text) | Filter::Correlation(text) | Filter::Topic(text) if text.contains('\0')) {
            return Ok((Vec::new(), false));
        }
        for shard in self.coordinator.shards.iter() {
            self.catch_up(shard).await?;
            let before = cursor.get(&shard.id).map_or(i64::MAX as u64, |before| (*before).min(i64::MAX as u64));
            lists.push((
                shard,
                std::collections::VecDeque::from(EventStore(shard).list_events(filter, before, limit + 1).await?),
            ));
        }
        let (mut found, mut bytes) = (Vec::new(), 0);
        for _ in 0..limit {
            let newest = lists.iter_mut().max_by_key(|(_, list)| list.front().map(|listed| listed.stored_at));
            let next = newest.filter(|_| bytes < MAX_BYTES).and_then(|(shard, list)| Some((*shard, list.pop_front()?)));
            let Some((shard, Listed { position, .. })) = next else { break };
            cursor.insert(shard.id.clone(), position);
            if let Some(text) = EventStore(shard).event_at(Shelf::Events, position).await? {
                bytes += text.len();
                found.push(Found { event: Event::stored(text)?, shard: shard.id.clone(), position });
            }
        }
        Ok((found, lists.iter().any(|(_, list)| !list.is_empty())))
    }

    /// Finds all events with an id, since several sources may have used the same one.
    async fn find(&self, id: &str) -> Result<Vec<Found>> {
        let (mut found, _) = self.search(Filter::Id(id), &mut Cursor::new(), MAX_CHAIN).await?;
        // MySQL ignores spaces at the end.
        found.retain(|found| found.event.id == id);
        Ok(found)
    }

    async fn views(&self, found: Vec<Found>) -> Result<Vec<EventView>> {
        let (log, mut known, mut views) = (&self.coordinator.log, BTreeMap::<_, Progress>::new(), Vec::new());
        let subscriptions = self.subscriptions.get();
        for Found { event, shard, position } in found {
            let mut deliveries = BTreeMap::new();
            for (name, subscription) in
                subscriptions.iter().filter(|(_, one)| one.settings.topics.contains(&event.topic))
            {
                let (feed, key) = (subscription.feed(Some(&shard)), (name, shard.clone()));
                if !known.contains_key(&key) {
                    known.insert(key.clone(), log.progress(&feed).await?.unwrap_or_default());
                }
                let delivery = match &known[&key] {
                    Progress { start, .. } if position <= *start => continue,
                    Progress { done, .. } if !done.contains(position) => Delivery::Pending,
                    _ if log.dead_letter(&LetterId { feed, position }).await?.is_some() => Delivery::Dead,
                    _ => Delivery::Done,
                };
                deliveries.insert(name.clone(), delivery);
            }
            let event = RawValue::from_string(event.json).map_err(|error| Code::Internal.error(error))?;
            views.push(EventView { event, shard, position, deliveries });
        }
        Ok(views)
    }

    /// Gives the newest event with this id.
    pub async fn event(&self, id: &str) -> Result<EventView> {
        let unknown = || Code::NotFound.error(format!("`{}` is unknown, or older than events.retention", excerpt(id)));
        self.views(self.find(id).await?.into_iter().take(1).collect()).await?.pop().ok_or_else(unknown)
    }

    pub async fn chain(&self, correlation: &str) -> Result<Chain> {
        let (mut found, truncated) =
            self.search(Filter::Correlation(correlation), &mut Cursor::new(), MAX_CHAIN).await?;
        found.retain(|found| found.event.correlation == correlation);
        found.reverse();
        found.sort_by_key(|found| found.event.hops);
        let sagas =
            self.coordinator.log.sagas_in_chain(correlation, MAX_CHAIN).await?.into_iter().map(|record| SagaView {
                id: record.id,
                state: record.progress.state,
                causation_id: record.origin.map(|origin| origin.causation),
            });
        Ok(Chain {
            correlation_id: correlation.into(),
            events: self.views(found).await?,
            sagas: sagas.collect(),
            truncated,
        })
    }

    pub async fn newest(&self, topic: Option<&str>, after: Option<&str>, limit: usize) -> Result<EventPage> {
        topic.map(crate::envelope::check_topic).transpose()?;
        let mut cursor = parse_cursor(after.unwrap_or_default())?;
        let (found, has_more) = self.search(topic.map_or(Filter::All, Filter::Topic), &mut cursor, limit).await?;
        let next = Vec::from_iter(cursor.iter().map(|(shard, position)| format!("{shard}.{position}"))).join(",");
        Ok(EventPage { events: self.views(found).await?, next: has_more.then_some(next) })
    }

    /// Why this event is not delivered, with the topics that have led to it.
    pub(super) async fn hop_limit(&self, event: &Event) -> Error {
        let (mut topics, mut cause) = (vec![event.topic.clone()], event.causation.clone());
        while let Some(id) = cause.take().filter(|_| topics.len() <= (event.hops as usize).min(MAX_REPORTED_HOPS)) {
            let earlier = self.find(&id).await.unwrap_or_default();
            if let Some(Found { event, .. }) =
                earlier.into_iter().find(|found| found.event.correlation == event.correlation)
            {
                topics.push(event.topic);
                cause = event.causation;
            }
        }
        topics.extend((topics.len() <= event.hops as usize).then(|| "…".into()));
        topics.reverse();
        let (chain, most) = (&event.correlation, self.settings.get().max_hops);
        Code::HopLimit
            .error(format!("the chain `{chain}` has more hops than events.max_hops ({most}): {}", topics.join(" → ")))
    }
}
