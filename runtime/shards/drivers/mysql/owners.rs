//! Finds prepared branches, and ends the connections that own them.
//!
//! A prepared branch belongs to its connection for as long as the server believes that connection
//! alive, and others are told that it does not exist. So each connection holds a named lock, and its
//! branches carry that name: recovery can then find the owner and end it.

use super::connection::{MySql, send};
use super::errors::{classify, classify_recover};
use crate::error::{Code, Result};
use crate::ids::Serial;
use sqlx::mysql::MySqlConnection;
use sqlx::{Executor, Row};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// On MariaDB, an `XA COMMIT` that races the owner's disconnect can report success and commit nothing.
const DETACH_GRACE: Duration = Duration::from_millis(250);

/// The id of an owner's connection, if the server still has it.
pub async fn find_owner(connection: &mut MySqlConnection, owner: &str) -> Result<Option<u64>> {
    let query = sqlx::query_scalar("SELECT CAST(IS_USED_LOCK(?) AS UNSIGNED)").bind(owner);
    query.fetch_one(connection).await.map_err(classify)
}

/// Ends the connection of a branch's owner. The caller bounds the wait.
pub async fn evict(connection: &mut MySqlConnection, owner: &str) -> Result<()> {
    while let Some(id) = find_owner(connection, owner).await? {
        // The connection may have just ended by itself.
        let _ = send(connection, &format!("KILL CONNECTION {id}")).await;
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

impl MySql {
    /// Lists the prepared XA transactions of the whole server, each as its gtrid and bqual joined.
    pub async fn xids(&mut self) -> Result<Vec<String>> {
        let rows = self.connection.fetch_all("XA RECOVER").await.map_err(classify_recover)?;
        Ok(rows
            .iter()
            .flat_map(|row| row.try_get_unchecked::<&[u8], _>(3))
            .map(|xid| String::from_utf8_lossy(xid).into())
            .collect())
    }

    /// The prepared branches with this prefix, each with its owner.
    async fn branches(&mut self, prefix: &str) -> Result<BTreeMap<Serial, String>> {
        let with_owner = |xid: &String| {
            let (serial, token) = xid.split_once(prefix)?;
            let is_token = token.bytes().all(|byte| byte.is_ascii_hexdigit());
            is_token.then_some((serial.parse().ok()?, xid[serial.len()..].to_owned()))
        };
        Ok(self.xids().await?.iter().filter_map(with_owner).collect())
    }

    /// Gives the branch's owner, once any connection may end the branch.
    pub async fn detach(&mut self, prefix: &str, serial: &Serial) -> Result<String> {
        let branches = self.branches(prefix).await?;
        let owner = branches.get(serial).ok_or_else(|| Code::DoesNotExist.error("the branch is no longer prepared"))?;
        if !self.detached.contains(owner) {
            evict(&mut self.connection, owner).await?;
            // After a crash many owners are gone, and one grace period serves them all.
            let mut gone = BTreeSet::new();
            for owner in branches.values() {
                if find_owner(&mut self.connection, owner).await?.is_none() {
                    gone.insert(owner.clone());
                }
            }
            tokio::time::sleep(DETACH_GRACE).await;
            self.detached = gone;
        }
        Ok(owner.clone())
    }
}
