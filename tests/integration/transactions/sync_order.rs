//! `kill -9` cannot show a missing fsync, but the order of system calls can.

use crate::harness::bank::{self, transfer};
use crate::harness::sagas::{call, entry};
use crate::harness::{Api, Cluster, Engine, Reply, binary};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

const WAL: &str = "log/notes/db>";

struct Calls(Vec<String>);

impl Calls {
    /// Each sync is slow, so that whatever does not wait for it comes first.
    async fn during(cluster: &mut Cluster, work: impl AsyncFnOnce(&Api) -> Reply) -> Self {
        let mut strace = std::process::Command::new("strace");
        strace.args(["-f", "-y", "-s", "70000", "-o", "calls", "-e", "inject=fdatasync:delay_enter=200ms"]);
        strace.args(["-e", "trace=pwrite64,fsync,fdatasync,connect,writev", binary(), "serve"]);
        cluster.start_with(&mut strace).await;
        let reply = work(&cluster.api).await;
        let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", cluster.pid())).unwrap();
        kill_process(Pid::from_raw(children.trim().parse().unwrap()).unwrap(), Signal::TERM).unwrap();
        cluster.exit_status().await;
        reply.ok();
        Self(std::fs::read_to_string(cluster.path("calls")).unwrap().lines().map(Into::into).collect())
    }

    fn find(&self, from: usize, parts: &[&str]) -> usize {
        (from..self.0.len())
            .find(|index| parts.iter().all(|part| self.0[*index].contains(part)))
            .unwrap_or_else(|| panic!("no call has {parts:?}"))
    }

    /// The end of the sync that makes the first note with this text durable.
    fn synced(&self, text: &str) -> usize {
        let sync = self.find(self.find(0, &["pwrite64(", WAL, text]), &["fdatasync(", WAL]);
        self.find(sync, &[&format!("{} ", self.0[sync].split(' ').next().unwrap()), "fdatasync", "= 0"])
    }
}

#[tokio::test]
#[ignore = "needs strace: use tests/run"]
async fn the_decision_is_synced_before_any_shard_commits() {
    let mut cluster = bank::open(&[Engine::Sqlite; 2], "").await;
    let calls = Calls::during(&mut cluster, async |api| api.transact(&transfer("traced", 0, 1, 1)).await).await;
    for wal in ["a.db-wal>", "b.db-wal>"] {
        let written = calls.find(0, &["pwrite64(", wal, "traced"]);
        assert!(calls.synced("XS-traced-") < written, "{wal} was written before the decision was synced");
        calls.find(written, &["sync(", wal]);
    }
}

#[tokio::test]
#[ignore = "needs strace: use tests/run"]
async fn a_sagas_start_is_synced_before_its_sql_commits_and_before_its_reply() {
    let mut cluster = bank::open(&[Engine::Sqlite; 2], "").await;
    let run = async |api: &Api| {
        api.start_saga(json!([entry("traced", 0, 1)])).await;
        api.saga(json!([entry("traced-too", 0, 1)])).await
    };
    let calls = Calls::during(&mut cluster, run).await;
    let started = calls.synced("saga-open/");
    assert!(started < calls.find(0, &["pwrite64(", "a.db-wal>", "traced"]));
    assert!(started < calls.find(0, &["writev(", "SG-test-"]));
}

#[tokio::test]
#[ignore = "needs strace: use tests/run"]
async fn a_sagas_start_is_synced_before_a_request_that_owes_no_compensation() {
    let (mut cluster, service) = crate::sagas::steps::start("").await;
    let mut step = call(&service, "a", json!({}));
    step["input"].as_object_mut().unwrap().remove("rollback");
    let calls = Calls::during(&mut cluster, async |api| api.saga(json!([step])).await).await;
    let port = format!("htons({})", service.host.rsplit(':').next().unwrap());
    assert!(calls.synced("saga-open/") < calls.find(0, &["connect(", &port]));
}
