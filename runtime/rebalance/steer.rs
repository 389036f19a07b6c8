//! Pauses, resumes, throttles and cancels a rebalancing.

use super::carry::Carrier;
use super::{Rebalancer, View, WHOLE_TIME, new_record, plan};
use crate::error::{Code, Result};
use crate::log::{Batch, Goal, RebalanceRecord, Wait, Watermark};
use std::sync::Arc;

#[derive(Clone, Copy)]
pub enum Steer {
    Pause,
    Resume,
    Cancel,
}

impl Rebalancer {
    async fn turn_back(&self, record: &RebalanceRecord) -> Result<()> {
        let work = async |_: &mut Carrier<'_>| {
            let mut changes = Batch::default();
            for name in &record.tables {
                let mut placement = self.placement(name)?;
                placement.moving = placement.moving.filter(|_| record.goal != Goal::Repair);
                placement.moving.iter_mut().for_each(|moving| moving.back = Some(Watermark::default()));
                changes.place(name, Some(&placement));
            }
            changes.rebalance(&match record.goal {
                Goal::Repair => {
                    RebalanceRecord { finished_at: Some(chrono::Utc::now()), error: None, ..record.clone() }
                }
                _ => RebalanceRecord {
                    only_key: record.only_key.clone(),
                    ..new_record(record.tables.clone(), Goal::Undo, record.rows_moved, record.rows_per_second)
                },
            });
            Ok((changes, 0))
        };
        self.while_frozen(&record.tables, WHOLE_TIME, work).await.map(drop)
    }

    async fn obey(self: Arc<Self>, table: String, steer: Steer, rate: Option<u64>) -> Result<View> {
        let record = self.record(&table).await?.filter(|record| record.finished_at.is_none());
        let mut record = record.ok_or_else(|| Code::WrongState.error(format!("`{table}` is not being rebalanced")))?;
        record.rows_per_second = rate.or(record.rows_per_second).filter(|rate| *rate > 0);
        if matches!(steer, Steer::Cancel) && record.goal != Goal::Undo {
            self.turn_back(&record).await?;
        } else {
            record.paused = matches!(steer, Steer::Pause);
            // Resuming clears the error, which will come back if its cause has not been mended.
            record.error = record.error.filter(|_| record.paused);
            self.coordinator.log.write(Wait::Durable, |batch| batch.rebalance(&record)).await;
        }
        self.wake(&record);
        self.view(&table).await
    }

    /// A `rate` of 0 lifts the throttle. After a pause, no further row moves.
    pub async fn steer(self: &Arc<Self>, table: &str, steer: Steer, rate: Option<u64>) -> Result<View> {
        let table = plan::find(&self.coordinator, table)?.name.clone();
        self.act(move |own| own.obey(table.clone(), steer, rate)).await
    }
}
