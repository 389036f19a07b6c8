//! Two-phase commit as one would write it by hand over sqlx: four round trips to each shard, the
//! shards in parallel, on connections of its own. It has no log, and so no recovery, and no HTTP.

use super::{CREDIT, DEBIT, Teller};
use crate::config::{Config, ShardUrl};
use sqlx::postgres::PgConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, PgConnection};

pub struct ByHand {
    debited: PgConnection,
    credited: PgConnection,
    /// Beside a saga, it makes the two updates one after the other, each committing by itself.
    uncoordinated: bool,
}

pub async fn connect(
    config: &Config,
    shards: &[String; 2],
    clients: i64,
    uncoordinated: bool,
) -> anyhow::Result<Vec<ByHand>> {
    let options = |id: &String| match config.shards.iter().find(|shard| shard.id.as_ref() == id).map(|shard| &shard.url)
    {
        Some(ShardUrl::Postgres(url)) => Ok(PgConnectOptions::from_url(url)?.disable_statement_logging()),
        _ => anyhow::bail!("--baseline needs PostgreSQL shards, and `{id}` is not one"),
    };
    let (from, to) = (options(&shards[0])?, options(&shards[1])?);
    let mut tellers = Vec::new();
    for _ in 0..clients {
        tellers.push(ByHand { debited: from.connect().await?, credited: to.connect().await?, uncoordinated });
    }
    Ok(tellers)
}

async fn update(shard: &mut PgConnection, sql: &'static str, account: i64) -> anyhow::Result<()> {
    let updated = shard.execute(sqlx::query(sql).bind(1_i64).bind(account)).await?;
    anyhow::ensure!(updated.rows_affected() == 1, "account {account} was not updated");
    Ok(())
}

async fn prepare(shard: &mut PgConnection, sql: &'static str, account: i64, gid: &str) -> anyhow::Result<()> {
    shard.execute("BEGIN").await?;
    update(shard, sql, account).await?;
    shard.execute(sqlx::raw_sql(AssertSqlSafe(format!("PREPARE TRANSACTION '{gid}'")))).await?;
    Ok(())
}

impl Teller for ByHand {
    async fn transfer(&mut self, from: i64, to: i64) -> anyhow::Result<()> {
        let Self { debited, credited, uncoordinated } = self;
        if *uncoordinated {
            update(debited, DEBIT, from).await?;
            return update(credited, CREDIT, to).await;
        }
        let id: u64 = rand::random();
        let gids = ["debit", "credit"].map(|side| format!("bench-{side}-{id}"));
        tokio::try_join!(prepare(debited, DEBIT, from, &gids[0]), prepare(credited, CREDIT, to, &gids[1]))?;
        let [first, second] = gids.map(|gid| sqlx::raw_sql(AssertSqlSafe(format!("COMMIT PREPARED '{gid}'"))));
        tokio::try_join!(debited.execute(first), credited.execute(second))?;
        Ok(())
    }
}
