//! A full disk, far more requests than the server takes, and more SQL than a connection should keep.

use crate::harness::Engine::{self, Postgres, Sqlite};
use crate::harness::bank::{self, ACCOUNTS, transfer};
use crate::harness::operating::http_client;
use crate::harness::{Api, Cluster, PATIENCE, allow_many_files, on_shards, output_of};
use futures_util::future::{join, join_all};
use rustix::process::geteuid;
use serde_json::{Value, json};
use std::io::Write;
use std::process::Command;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// A file system of 16 MB.
struct Disk(tempfile::TempDir);

fn as_root(program: &str) -> Command {
    let mut command = Command::new(if geteuid().is_root() { "env" } else { "sudo" });
    command.arg(program);
    command
}

impl Disk {
    fn new() -> Self {
        let (folder, options) = (tempfile::tempdir().unwrap(), format!("size=16m,uid={}", geteuid().as_raw()));
        let (mounted, output) =
            output_of(as_root("mount").args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(folder.path()));
        assert!(mounted, "{output}");
        Self(folder)
    }

    fn fill(&self) {
        let mut ballast = std::fs::File::create(self.0.path().join("ballast")).unwrap();
        while ballast.write_all(&[1; 4096]).is_ok() {}
    }

    fn free(&self) {
        std::fs::remove_file(self.0.path().join("ballast")).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        output_of(as_root("umount").arg("--lazy").arg(self.0.path()));
    }
}

fn nth_transfer(number: i64) -> (String, Value) {
    let name = format!("t{number:06}");
    (name.clone(), transfer(&name, number % ACCOUNTS, (number + number / ACCOUNTS) % ACCOUNTS, 1))
}

/// Sends transfers until one does not commit, and gives their number.
async fn until_one_fails(cluster: &Cluster) -> i64 {
    for number in 0..5000 {
        let (name, body) = nth_transfer(number);
        match cluster.api.try_transact(&body, Some(&name)).await {
            Some(reply) if reply.status == 200 => {}
            Some(reply) if !reply.text.contains("full") => panic!("the error does not name its cause: {}", reply.text),
            _ => return number + 1,
        }
    }
    panic!("the full disk has stopped nothing");
}

async fn resend_and_audit(cluster: &Cluster, count: i64) {
    cluster.settle().await;
    for (name, body) in (0..count).map(nth_transfer) {
        cluster.api.try_transact(&body, Some(&name)).await.unwrap().ok();
    }
    assert_eq!(bank::audit(cluster).await, Vec::from_iter((0..count).map(|number| nth_transfer(number).0)));
}

#[tokio::test]
#[ignore = "needs root or sudo, to mount a small disk: use tests/run"]
async fn a_full_disk_under_the_log_stops_the_server_and_loses_nothing() {
    let disk = Disk::new();
    let mut cluster = Cluster::prepare(&[Sqlite; 3], bank::TABLES).await;
    std::os::unix::fs::symlink(disk.0.path(), cluster.path("data")).unwrap();
    cluster.start().await;
    bank::fill(&cluster).await;
    disk.fill();
    let count = until_one_fails(&cluster).await;
    cluster.exit_status().await;
    assert!(cluster.log().contains("the log cannot be written") && cluster.log().contains("No space left"));
    cluster.run_failing(&["serve"], "No space left");
    disk.free();
    cluster.start().await;
    resend_and_audit(&cluster, count).await;
}

#[tokio::test]
#[ignore = "needs root or sudo, to mount a small disk: use tests/run"]
async fn a_full_disk_under_a_shard_fails_its_writes_until_there_is_room() {
    let (disk, mut cluster) = (Disk::new(), Cluster::prepare(&[Sqlite; 3], bank::TABLES).await);
    cluster.urls[1] = format!("sqlite://{}/b.db", disk.0.path().display());
    cluster.direct_urls = cluster.urls.clone();
    cluster.start().await;
    bank::fill(&cluster).await;
    disk.fill();
    let count = until_one_fails(&cluster).await;
    cluster.api.sql("UPDATE accounts SET balance = balance WHERE id IN (0, 3)", json!([])).await.ok();
    disk.free();
    resend_and_audit(&cluster, count).await;
}

/// Sends at once, as a client on a machine of its own would. A task among thousands could leave its new connection
/// silent for so long that the server rightly closes it. The connection stays open after the reply.
fn ask(api: &Api, line: &str, key: &str, body: &str) -> impl Future<Output = (u16, Value, TcpStream)> + use<> {
    let mut stream = std::net::TcpStream::connect(&api.address).unwrap();
    let headers = format!("Host: x\r\nAuthorization: Bearer {}\r\nIdempotency-Key: {key}", api.token);
    let request = format!("{line} HTTP/1.1\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(request.as_bytes()).and_then(|()| stream.set_nonblocking(true)).unwrap();
    async move {
        let (mut stream, mut reply) = (TcpStream::from_std(stream).unwrap(), Vec::new());
        loop {
            assert_ne!(stream.read_buf(&mut reply).await.unwrap(), 0, "no answer");
            if let Some((head, body)) = str::from_utf8(&reply).unwrap().split_once("\r\n\r\n")
                && let Ok(body) = serde_json::from_str(body)
            {
                return (head[9..12].parse().unwrap(), body, stream);
            }
        }
    }
}

/// They are also twice the connections that the server keeps open. `OVERLOAD_LIMIT=1024` tries it at the default.
#[tokio::test(flavor = "multi_thread")]
async fn ten_times_the_limit_of_requests_are_each_applied_or_told_to_come_back() {
    let limit: i64 = std::env::var("OVERLOAD_LIMIT").map_or(100, |limit| limit.parse().unwrap());
    allow_many_files();
    let mut cluster = bank::open(&[Sqlite; 3], &format!("limits.requests_in_flight = {limit}")).await;
    let (names, clients): (Vec<_>, Vec<_>) = (0..10 * limit)
        .map(nth_transfer)
        .map(|(name, body)| (name.clone(), ask(&cluster.api, "POST /v1/transactions", &name, &body.to_string())))
        .unzip();
    let all = join(ask(&cluster.api, "GET /admin/status", "none", ""), join_all(clients));
    let ((operators_status, ..), replies) = tokio::time::timeout(PATIENCE, all).await.unwrap();
    assert_eq!(operators_status, 200);
    let mut committed = Vec::new();
    for (name, (status, body, _)) in names.into_iter().zip(replies) {
        match (status, &body["error"]) {
            (200, _) => committed.push(name),
            (429, error) if error["code"] == "overloaded" && error["retryable"] == true => {}
            _ => panic!("{status} {body}"),
        }
    }
    println!("{} committed, with a peak of {} MB", committed.len(), cluster.megabytes("VmHWM"));
    assert!((limit..10 * limit).contains(&(committed.len() as i64)));
    cluster.api.http = http_client([]);
    assert_eq!(bank::audit(&cluster).await, committed);
}

on_shards!([sqlite, postgres, mariadb]: long_statements_are_forgotten_in_the_middle_of_their_transaction);

async fn long_statements_are_forgotten_in_the_middle_of_their_transaction(engines: &[Engine]) {
    let cluster = Cluster::new(&engines[..1], "", "CREATE TABLE notes (n BIGINT, note TEXT)").await;
    let insert = |n: usize| json!({"sql": format!("INSERT INTO notes VALUES ($1, '{}')", "x".repeat(60_000 + n)), "params": [n]});
    let ending_with = |last: Value| Vec::from_iter((0..20).map(insert).chain([last]));
    let missed = json!({"sql": "DELETE FROM notes", "expect_rows": 0});
    cluster.api.operations(ending_with(missed)).await.refused(409, "unexpected_row_count", "met 20");
    let (sql, count) = match engines[0] {
        Postgres => ("SELECT count(*) FROM pg_prepared_statements WHERE length(statement) > 60000", 4),
        _ => ("SELECT count(*) FROM notes", 20),
    };
    let reply = cluster.api.operations(ending_with(json!({"sql": sql}))).await.ok();
    assert_eq!(reply["results"][20]["rows"], json!([[count]]));
    assert_eq!(cluster.direct(0, "SELECT count(*), sum(length(note)) FROM notes").await, ["20 1200190"]);
}
