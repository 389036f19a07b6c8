//! The table in which a shard remembers the outside events that it has taken in.

use crate::error::{Code, Error, Result};
use crate::ids::{Digest, list};
use crate::shards::{Branch, Budget, Query, text};
use crate::transactions::{INSERT_ROWS, explain_missing, inserts};
use std::collections::BTreeSet;

/// Records outside events as received, and gives those that are new.
pub async fn receive(branch: &mut Branch, mut identities: BTreeSet<Digest>) -> Result<BTreeSet<Digest>> {
    let (engine, now, budget) =
        (branch.shard.engine, chrono::Utc::now().timestamp_millis().to_string(), Budget::for_own_use());
    for part in Vec::from_iter(identities.clone()).chunks(INSERT_ROWS) {
        let slots: Vec<_> = part.iter().map(AsRef::as_ref).cycle().take(part.len().next_power_of_two()).collect();
        let sql = format!("SELECT slot FROM shardwright_inbox WHERE slot IN ({})", list(slots.iter().map(|_| "?")));
        let known = branch.run(&Query::own(engine, &sql, &slots), &budget).await.map_err(explain_missing)?;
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
        branch.run(&insert, &budget).await.map_err(raced)?;
    }
    Ok(identities)
}
