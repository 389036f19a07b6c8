//! The records' formats, and what the log's other tests share. [`super::conformance`] has what both stores must get right.

use super::*;
use crate::ids::TransactionId;
use crate::protocol::State;
use chrono::{DateTime, TimeDelta, Utc};

pub fn shard(id: &str) -> ShardId {
    id.parse().unwrap()
}

pub fn now() -> DateTime<Utc> {
    "2026-05-05T00:00:00Z".parse().unwrap()
}

pub fn committed(hours_ago: i64) -> History {
    let id = TransactionId::new(None, now() - TimeDelta::hours(hours_ago));
    History::new(id, State::Committed, BTreeMap::new())
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let log = Log::open_own(folder.path()).await.unwrap();
    log.store.write(vec![Change::Put("id".into(), b"\x02whatever".to_vec())], Wait::Durable).await;
    drop(log);
    let error = Log::open_own(folder.path()).await.err().unwrap();
    assert!(format!("{error:#}").contains("newer release"), "{error:#}");
}

#[test]
fn a_released_placement_is_read_and_written_unchanged() {
    let stored = records::wrap(
        br#"{"layout":{"kind":"sharded","key":"id","strategy":"hash","digest":null,"params":{},"shards":["a"]},"key_type":{"kind":"number","case_blind":false}}"#,
    );
    let placement: Placement = records::decode(&stored).unwrap();
    assert!(matches!(&placement.layout, Layout::Sharded { key, .. } if **key == ["id"]));
    assert_eq!(records::encode(&placement), stored);
}
