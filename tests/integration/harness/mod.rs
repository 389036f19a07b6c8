//! The real binary in front of real databases, all in temporary folders and on loopback.

pub mod bank;
mod cluster;
mod compiled;
pub mod database;
pub mod events;
pub mod generator;
pub mod guests;
mod link;
pub mod mutation;
mod nats;
pub mod nesting;
mod nodes;
pub mod open;
pub mod operating;
mod pair;
mod pooler;
pub mod rebalancing;
pub mod sagas;
mod service;
pub mod shop;
pub mod traffic;
pub mod twins;
pub mod wasm;

pub use cluster::{Api, Cluster, Reply, binary, cli_command, output_of, run_cli};
pub use database::{Engine, PASSWORD, Server};
pub use link::{Cut, Link};
pub use nats::Nats;
pub use nodes::Nodes;
pub use pair::{Pair, Replication};
pub use pooler::Pooler;
pub use service::{Answer, Service};

use std::time::{Duration, Instant};

/// Only stops a hung test. No test asserts how long something takes.
pub const PATIENCE: Duration = Duration::from_secs(90);
/// For whatever may compile a Python or JavaScript plugin, which is slow in a debug build.
const COMPILE_PATIENCE: Duration = PATIENCE.saturating_mul(4);

pub async fn eventually(what: &str, holds: impl AsyncFnMut() -> bool) {
    within(PATIENCE, what, holds).await
}

async fn within(patience: Duration, what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < patience, "gave up waiting until {what}");
        // Each look may start a database's backend process, so a long wait looks less often.
        tokio::time::sleep((start.elapsed() / 10).clamp(Duration::from_millis(20), Duration::from_millis(100))).await;
    }
}

/// For a test that holds hundreds of connections.
pub fn allow_many_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
}

/// Makes a test of each function for each named set of shards. Those that need servers are ignored by default.
macro_rules! on_shards {
    ($sets:tt: $($test:ident),+ $(,)?) => { $($crate::harness::on_shards!(@test $test $sets);)+ };
    (@test $test:ident [$($set:ident),+]) => {
        mod $test {
            use $crate::harness::Engine::*;
            $($crate::harness::on_shards!(@set $test $set);)+
        }
    };
    (@set $test:ident sqlite) => {
        #[tokio::test]
        async fn sqlite() {
            super::$test(&[Sqlite, Sqlite, Sqlite]).await
        }
    };
    (@set $test:ident postgres) => { $crate::harness::on_shards!(@servers $test postgres [Postgres, Postgres, Postgres]); };
    (@set $test:ident mariadb) => { $crate::harness::on_shards!(@servers $test mariadb [MariaDb, MariaDb, MariaDb]); };
    (@set $test:ident mixed) => { $crate::harness::on_shards!(@servers $test mixed [Postgres, MariaDb, Sqlite]); };
    (@servers $test:ident $name:ident $engines:tt) => {
        #[tokio::test]
        #[ignore = "needs database servers: use tests/run"]
        async fn $name() {
            super::$test(&$engines).await
        }
    };
}
pub(crate) use on_shards;
