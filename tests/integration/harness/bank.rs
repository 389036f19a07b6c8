//! Accounts, and a ledger without a unique key, so that a transfer applied twice shows.

use super::{Cluster, Engine};
use serde_json::{Value, json};
use std::collections::BTreeMap;

pub const ACCOUNTS: i64 = 30;
pub const OPENING: i64 = 1000;

pub const TABLES: &str = "tables.accounts = { key = 'id', strategy = 'modulo' }\n\
    tables.ledger = { key = 'account', strategy = 'modulo' }\n";

pub const SCHEMA: &str = "CREATE TABLE accounts (id BIGINT PRIMARY KEY, balance BIGINT NOT NULL CHECK (balance >= 0));
    CREATE TABLE ledger (account BIGINT NOT NULL, transfer VARCHAR(40) NOT NULL, amount BIGINT NOT NULL)";

/// Account N is on shard N modulo the number of shards.
pub async fn open(engines: &[Engine], config: &str) -> Cluster {
    let mut cluster = Cluster::prepare(engines, &format!("{TABLES}{config}")).await;
    cluster.start().await;
    fill(&cluster).await;
    cluster
}

pub async fn fill(cluster: &Cluster) {
    cluster.api.schema(SCHEMA).await.ok();
    let rows: Vec<_> = (0..ACCOUNTS).map(|id| format!("({id}, {OPENING})")).collect();
    cluster.api.sql(&format!("INSERT INTO accounts VALUES {}", rows.join(", ")), json!([])).await.ok();
    cluster.settle().await;
}

pub fn transfer(name: &str, from: i64, to: i64, amount: i64) -> Value {
    json!({"name": name, "operations": [
        {"sql": "UPDATE accounts SET balance = balance - $1 WHERE id = $2 AND balance >= $1", "params": [amount, from], "expect_rows": 1},
        {"sql": "UPDATE accounts SET balance = balance + $1 WHERE id = $2", "params": [amount, to], "expect_rows": 1},
        {"sql": "INSERT INTO ledger VALUES ($1, $2, $3), ($4, $2, $5)", "params": [from, name, -amount, to, amount]},
    ]})
}

/// Reads the shards themselves, asserts that each transfer is there whole and once, and returns their names.
pub async fn audit(cluster: &Cluster) -> Vec<String> {
    audit_of(cluster, ACCOUNTS).await
}

pub async fn audit_of(cluster: &Cluster, accounts: i64) -> Vec<String> {
    cluster.settle().await;
    let (mut transfers, mut balances) = (BTreeMap::<_, Vec<i64>>::new(), vec![OPENING; accounts as usize]);
    for row in cluster.on_every_shard("SELECT account, transfer, amount FROM ledger").await.concat() {
        let [account, transfer, amount] = row.split(' ').collect::<Vec<_>>()[..] else { panic!("{row}") };
        balances[account.parse::<usize>().unwrap()] += amount.parse::<i64>().unwrap();
        transfers.entry(transfer.to_owned()).or_default().push(amount.parse().unwrap());
    }
    for (name, entries) in &transfers {
        assert!(matches!(entries[..], [one, other] if one == -other), "transfer {name} has the entries {entries:?}");
    }
    let mut expected: Vec<_> = balances.iter().enumerate().map(|(id, balance)| format!("{id} {balance}")).collect();
    let mut found = cluster.on_every_shard("SELECT id, balance FROM accounts").await.concat();
    expected.sort();
    found.sort();
    assert_eq!(found, expected, "the balances differ from the ledger");
    transfers.into_keys().collect()
}
