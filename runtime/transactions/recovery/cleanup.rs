//! Keeps the markers and the log small: carries out [`protocol::cleanup`](crate::protocol::cleanup), and trims.

use super::Recovery;
use super::loss::Checked;
use super::sweep::settled;
use crate::error::Result;
use crate::failpoint::{self, Point};
use crate::ids::Digest;
use crate::log::{Batch, History, KeptReply, Wait};
use crate::protocol::cleanup::{Cleanup, Effect};
use crate::protocol::recovery::{Event, Serials};
use crate::protocol::{State, Vote};
use crate::shards::{Marker, Markers, Shard};
use std::sync::Arc;
use std::time::Duration;

/// Kept replies read at once.
const REPLIES: usize = 32;
const TRIM_INTERVAL: Duration = Duration::from_secs(30);

fn among<'a>(markers: &'a [Marker], serials: &Serials) -> Vec<&'a Marker> {
    markers.iter().filter(|marker| serials.contains(&marker.id.serial())).collect()
}

impl Recovery {
    /// Cleans up the markers that the loss check has listed, however many of them only other nodes may delete.
    pub(super) async fn clean_up(&self, checked: &Checked<'_>) -> Result<()> {
        for page in checked.markers.chunks(Markers::PAGE) {
            self.clean_page(checked, page).await?;
        }
        if checked.shard.sync_points.take_debt() {
            let (batch, _) = checked.sync(None).await.inspect_err(|_| checked.shard.sync_points.owe())?;
            self.log.write(Wait::Visible, |changes| *changes = batch).await;
        }
        Ok(())
    }

    async fn clean_page(&self, checked: &Checked<'_>, markers: &[Marker]) -> Result<()> {
        let (mut cleanup, mut effect) = Cleanup::start();
        let (shard, mut changes, mut sync_point) = (checked.shard, Batch::default(), None);
        loop {
            let event = match &effect {
                Effect::ListMarkers => Event::Listed(markers.iter().map(|marker| marker.id.serial()).collect()),
                Effect::ListInFlight => {
                    let serials = Vec::from_iter(markers.iter().map(|marker| marker.id.serial()));
                    Event::Listed(self.in_flight_among(serials.iter()).await?)
                }
                Effect::ListDecisions => Event::Listed(self.log.decisions(&shard.id).await?),
                Effect::Sync(spent) => {
                    (changes, sync_point) = checked.sync(Some(spent)).await?;
                    Event::Done
                }
                Effect::Harvest(spent) => {
                    let local = Vec::from_iter(among(markers, spent).into_iter().filter(|marker| marker.local));
                    changes.append(self.harvest(shard, &local).await?);
                    spent.iter().for_each(|serial| changes.drop_receipt(&shard.id, serial));
                    self.log.write(Wait::Durable, |batch| *batch = std::mem::take(&mut changes)).await;
                    Event::Done
                }
                Effect::DeleteMarkers(spent) => {
                    failpoint::reach(Point::BeforeMarkerDelete).await;
                    self.snapshots.outlast_restore_point().await;
                    let logged = sync_point.map(|number| shard.sync_points.logged_sql(number));
                    shard.markers.delete(&among(markers, spent), logged).await?;
                    Event::Done
                }
                Effect::End => return Ok(()),
            };
            effect = cleanup.handle(event);
        }
    }

    /// Gives the records for the outcomes that a crash or a lost answer kept from the log.
    async fn harvest(&self, shard: &Shard, markers: &[&Marker]) -> Result<Batch> {
        let histories = self.log.histories(markers.iter().map(|marker| marker.id.serial()).collect()).await?;
        self.harvest_replies(shard, markers.iter().filter_map(|marker| marker.key.as_ref()).collect()).await?;
        let mut harvest = Batch::default();
        for (marker, known) in markers.iter().zip(histories) {
            let history = match known {
                Some(known) if known.state == State::Committed => continue,
                Some(doubted) => settled(doubted, shard, true),
                None => History::new(marker.id.clone(), State::Committed, [(shard.id.clone(), Vote::Pending)].into()),
            };
            harvest.record(&history);
            harvest.settle_doubt(&shard.id, &marker.id.serial());
        }
        Ok(harvest)
    }

    /// Copies replies from their markers to the log, one by one since each may be large. Call it before their doubts
    /// are settled, which lets resends and rebalancing go on.
    pub(super) async fn harvest_replies(&self, shard: &Shard, keys: Vec<&Digest>) -> Result<()> {
        for keys in keys.chunks(REPLIES) {
            for key in self.log.without_replies(keys).await? {
                if let Some(bytes) = shard.markers.kept_reply(key).await? {
                    let reply = KeptReply::from_bytes(&bytes)?;
                    self.log.write(Wait::Visible, |batch| batch.keep_reply(key, &reply)).await;
                }
            }
        }
        Ok(())
    }

    pub async fn trim_log(self: Arc<Self>) {
        self.nodes.until_leader().await;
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
