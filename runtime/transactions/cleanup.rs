//! Keeps the markers and the log small: carries out [`protocol::cleanup`](crate::protocol::cleanup), and trims.

use super::Coordinator;
use super::recovery::settled;
use crate::error::Result;
use crate::failpoint::{self, Point};
use crate::log::{History, KeptReply, Wait};
use crate::protocol::cleanup::{Cleanup, Effect};
use crate::protocol::recovery::{Event, Serials};
use crate::protocol::{State, Vote};
use crate::shards::{Marker, Shard};
use std::sync::Arc;
use std::time::Duration;

/// Markers read at once.
const PAGE: usize = 5000;
const TRIM_INTERVAL: Duration = Duration::from_secs(30);

fn among<'a>(markers: &'a [Marker], serials: &Serials) -> Vec<&'a Marker> {
    markers.iter().filter(|marker| serials.contains(&marker.id.serial())).collect()
}

impl Coordinator {
    pub(super) async fn clean_up(&self, shard: &Shard) -> Result<()> {
        while self.clean_page(shard).await? > PAGE / 2 {}
        Ok(())
    }

    /// Returns the number of markers deleted.
    async fn clean_page(&self, shard: &Shard) -> Result<usize> {
        let (mut cleanup, mut effect) = Cleanup::start();
        let (mut markers, mut deleted) = (Vec::new(), 0);
        loop {
            let event = match &effect {
                Effect::ListMarkers => {
                    markers = shard.markers(PAGE).await?;
                    Event::Listed(markers.iter().map(|marker| marker.id.serial()).collect())
                }
                Effect::ListInFlight => Event::Listed(self.in_flight.serials()),
                Effect::ListDecisions => Event::Listed(self.log.decisions(&shard.id).await?),
                Effect::Harvest(spent) => {
                    for marker in among(&markers, spent).into_iter().filter(|marker| marker.local) {
                        self.harvest(shard, marker).await?;
                    }
                    self.log.write(Wait::Durable, |_| {}).await;
                    Event::Done
                }
                Effect::DeleteMarkers(spent) => {
                    failpoint::reach(Point::BeforeMarkerDelete).await;
                    shard.delete_markers(&among(&markers, spent)).await?;
                    deleted = spent.len();
                    Event::Done
                }
                Effect::End => return Ok(deleted),
            };
            effect = cleanup.handle(event);
        }
    }

    /// Gives the log what a crash, or a lost answer, kept from it.
    async fn harvest(&self, shard: &Shard, marker: &Marker) -> Result<()> {
        let serial = marker.id.serial();
        let history = match self.log.history(&serial).await? {
            Some(known) if known.state == State::Committed => None,
            Some(doubted) => Some(settled(doubted, shard, true)),
            None => {
                let votes = [(shard.id.clone(), Vote::Pending)].into();
                Some(History::new(marker.id.clone(), State::Committed, votes))
            }
        };
        let mut kept = None;
        if let Some(key) = &marker.key
            && self.log.reply(key).await?.is_none()
            && let Some(bytes) = shard.kept_reply(key).await?
        {
            kept = Some((key, KeptReply::from_bytes(&bytes)?));
        }
        if history.is_some() || kept.is_some() {
            self.log
                .write(Wait::Visible, |batch| {
                    history.inspect(|history| batch.record(history));
                    kept.inspect(|(key, reply)| batch.keep_reply(key, reply));
                    batch.settle_doubt(&shard.id, &serial);
                })
                .await;
        }
        Ok(())
    }

    pub(super) async fn trim_log(self: Arc<Self>) {
        loop {
            let settings = self.settings.get();
            let shortest = settings.key_retention.min(settings.history_retention);
            if let Err(problem) = self.log.trim(chrono::Utc::now(), &settings).await {
                tracing::warn!("cannot trim the log: {problem}");
            }
            tokio::time::sleep(shortest.clamp(Duration::from_millis(100), TRIM_INTERVAL)).await;
        }
    }
}
