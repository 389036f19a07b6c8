//! Gives the tables that the config does not name another shard. Those that exist stay where they are, each with a
//! placement of its own and a pending change.

use super::carry::Carrier;
use super::colocation_group::obstacle;
use super::{Rebalancer, Rehearse, Report, Start, Survey};
use crate::error::Result;
use crate::ids::Digest;
use crate::log::{Batch, Layout, Placement};
use crate::routing::{OTHERS, Placed};
use crate::sql::TableName;
use crate::transactions::EventTables;
use std::sync::Arc;

impl Rebalancer {
    pub(super) async fn rehome(self: &Arc<Self>, others: &Placed, start: &Start) -> Result<Report> {
        let Some(Ok(to)) = self.coordinator.router.placements.pending(others) else {
            return start.check(None).map(|()| Report::default());
        };
        let digest = Digest::of(to.shards()[0].as_ref());
        start.check(Some(&digest))?;
        let survey = Survey::of_home(self.check_home().await, digest)?;
        if !start.dry_run {
            self.coordinator
                .nodes
                .ask_all(&Rehearse(OTHERS.into(), Placement { layout: to.clone(), key_type: None, moving: None }))
                .await?;
            let rehome = move |own: Arc<Self>| {
                let to = to.clone();
                async move { own.move_home(&to).await }
            };
            self.act(rehome).await?;
        }
        Ok(Report { survey: Some(survey), rebalance: None })
    }

    /// Gives the tables that will stay behind.
    async fn check_home(&self) -> Result<Vec<String>> {
        let placements = &self.coordinator.router.placements;
        let home = self.coordinator.shards.get(placements.home())?;
        if EventTables(home).has_inbox_or_backfill().await? {
            return Err(obstacle(format!(
                "`{}` keeps the ids of outside events, or the rows of a backfill; wait until `events.retention` has removed them",
                home.id
            )));
        }
        let mut tables = home.catalog.own_tables().await?;
        tables.retain(|name| {
            placements.get(name).is_none() && placements.find_whole(&TableName::unquoted(name)).is_none()
        });
        Ok(tables)
    }

    async fn move_home(&self, to: &Layout) -> Result<()> {
        let unsharded = |layout: &Layout| Placement { layout: layout.clone(), key_type: None, moving: None };
        let change = async |_: &mut Carrier<'_>| {
            let (mut changes, old) = (Batch::default(), self.coordinator.router.placements.others());
            self.check_home().await?.iter().for_each(|table| changes.place(table, Some(&unsharded(&old.recorded))));
            changes.place(OTHERS, Some(&unsharded(to)));
            Ok((changes, 0))
        };
        self.while_frozen(&[OTHERS.into()], super::WHOLE_TIME, change).await.map(drop)
    }
}
