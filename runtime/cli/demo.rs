//! `demo`: the main job, against the real server as a child process. Every claim that it prints is checked.

use super::client::{Client, address_file};
use super::output::{self, say};
use super::{demo_traffic, init, serve};
use crate::admin::Token;
use crate::config::Server;
use crate::failpoint;
use anyhow::{Context, ensure};
use serde_json::{Value, json};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;
use tokio::process::{Child, Command};

const SHARDS: [&str; 3] = ["ap", "eu", "us"];
const OWNERS: [&str; 6] = ["Ada", "Bo", "Cleo", "Dev", "Eve", "Femi"];
const OPENING_BALANCE: i64 = 100;
const START_TIMEOUT: Duration = Duration::from_secs(60);

struct Demo {
    folder: PathBuf,
    config: PathBuf,
}

pub fn transfer(amount: i64, from: i64, to: i64) -> Value {
    json!({"name": "Transfer", "operations": [
        {"sql": "UPDATE accounts SET balance = balance + $1 WHERE id = $2", "params": [amount, to], "expect_rows": 1},
        {"sql": "UPDATE accounts SET balance = balance - $1 WHERE id = $2 AND balance >= $1", "params": [amount, from], "expect_rows": 1},
    ]})
}

pub fn payment(amount: i64, from: i64, to: i64) -> Value {
    let add = |amount: i64, account| json!([{"sql": "UPDATE accounts SET balance = balance + $1 WHERE id = $2", "params": [amount, account], "expect_rows": 1}]);
    json!({"type": "Payment", "steps": [
        {"name": "debit", "operation": "sql", "input": {"commit": add(-amount, from), "rollback": add(amount, from)}},
        {"name": "credit", "operation": "sql", "input": {"commit": add(amount, to)}},
    ]})
}

fn show_outcome(reply: &Value) {
    say!("   {} {}", reply["state"].as_str().unwrap_or_default(), reply["id"].as_str().unwrap_or_default());
}

impl Demo {
    async fn start(&self, failpoint: &str) -> anyhow::Result<(Child, Client)> {
        let (address, log) = (address_file(&Server::load(&self.config)?), self.folder.join("server.log"));
        let _ = std::fs::remove_file(&address);
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["serve", "--log-level", "warn", "--config"])
            .arg(&self.config)
            .env(failpoint::VARIABLE, failpoint);
        let mut server =
            command.stdin(Stdio::null()).stderr(std::fs::File::create(&log)?).kill_on_drop(true).spawn()?;
        let listening = async {
            while !address.exists() {
                ensure!(server.try_wait()?.is_none(), "the server stopped: {}", std::fs::read_to_string(&log)?);
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            Ok(())
        };
        tokio::time::timeout(START_TIMEOUT, listening).await.context("the server did not start")??;
        Ok((server, Client::new(&self.config)?))
    }

    /// Each shard's accounts and balances, read from its file and not through the server.
    async fn read_shards(&self) -> anyhow::Result<Vec<Vec<(i64, i64)>>> {
        let mut shards = Vec::new();
        for shard in SHARDS {
            let mut file =
                SqliteConnectOptions::new().filename(self.folder.join(format!("{shard}.db"))).connect().await?;
            shards.push(sqlx::query_as("SELECT id, balance FROM accounts ORDER BY id").fetch_all(&mut file).await?);
            file.close().await?;
        }
        Ok(shards)
    }

    async fn total(&self) -> anyhow::Result<i64> {
        Ok(self.read_shards().await?.concat().iter().map(|(_, balance)| balance).sum())
    }

    async fn story(&self) -> anyhow::Result<(Child, Client)> {
        say!("1. Start the server on three SQLite shards, and create the tables.");
        let (mut server, client) = self.start("").await?;
        client.post("/admin/schema", &json!({"sql": init::SCHEMA})).await?.succeeded()?;

        say!("2. Open six accounts of {OPENING_BALANCE} with one INSERT. The wasm strategy `modulo` routes each row.");
        let rows: Vec<_> = (1..).zip(OWNERS).map(|(id, owner)| format!("({id}, '{owner}', $1)")).collect();
        let insert =
            json!({"sql": format!("INSERT INTO accounts VALUES {}", rows.join(", ")), "params": [OPENING_BALANCE]});
        client.post("/v1/transactions", &json!({"operations": [insert]})).await?.succeeded()?;
        for (shard, accounts) in SHARDS.iter().zip(self.read_shards().await?) {
            say!("   {shard}: accounts {:?}", accounts.iter().map(|(id, _)| id).collect::<Vec<_>>());
        }
        let opening_total = self.total().await?;

        say!("3. Move 30 from account 1 to account 2, across two shards.");
        show_outcome(&client.post("/v1/transactions", &transfer(30, 1, 2)).await?.succeeded()?.parse()?);

        say!("4. Try to move 500 from account 2 to account 3. The credit runs first, and is undone.");
        let overdraft: Value = client.post("/v1/transactions", &transfer(500, 2, 3)).await?.parse()?;
        show_outcome(&overdraft);
        ensure!(overdraft["state"] == "rolled_back", "the overdraft was not rolled back");

        say!("5. Move 25 from account 4 to account 5, and kill the server after only one shard has committed.");
        server.kill().await?;
        let (mut server, client) = self.start("after-first-commit=crash").await?;
        ensure!(client.transact_once("demo", &transfer(25, 4, 5)).await.is_err(), "the server was not killed");
        say!("   the server died with {}", server.wait().await?);
        let torn_total = self.total().await?;
        say!("   the shards' files now add up to {torn_total}, not {opening_total}");
        ensure!(torn_total != opening_total, "the kill missed the middle of the commit");

        say!("6. Restart. Recovery finishes the commit before those shards serve anyone.");
        let (server, client) = self.start("").await?;
        let recovered = self.read_shards().await?;
        say!("   the client got no answer, so it resends with the same idempotency key:");
        show_outcome(&client.transact_once("demo", &transfer(25, 4, 5)).await?.succeeded()?.parse()?);
        let shards = self.read_shards().await?;
        ensure!(shards == recovered, "the resent transfer changed the balances");

        say!("7. Run a saga: take 40 from account 6, then pay it to account 99, which does not exist.");
        let saga: Value = client.post("/v1/sagas", &payment(40, 6, 99)).await?.parse()?;
        show_outcome(&saga);
        for step in saga["steps"].as_array().into_iter().flatten() {
            say!(
                "   step {}: {}",
                step["name"].as_str().unwrap_or_default(),
                step["state"].as_str().unwrap_or_default()
            );
        }
        ensure!(saga["state"] == "compensated" && self.read_shards().await? == shards, "the saga was not undone");

        say!("8. Read the balances from the shards' files.\n");
        let row = |(shard, accounts): (&&str, &Vec<(i64, i64)>)| {
            let listed: Vec<_> = accounts.iter().map(|(id, balance)| format!("#{id}: {balance}")).collect();
            vec![
                shard.to_string(),
                listed.join(", "),
                accounts.iter().map(|(_, balance)| balance).sum::<i64>().to_string(),
            ]
        };
        output::table(&["shard", "accounts", "total"], SHARDS.iter().zip(&shards).map(row));
        let total = self.total().await?;
        ensure!(total == opening_total, "the total is {total}, and should be {opening_total}");
        say!("\nTotal: {total}, as at the start. Each transfer happened once, or not at all.");
        Ok((server, client))
    }
}

/// Opens a browser, but only for a person at a terminal. If none opens, they still have the printed address.
fn open_in_browser(url: &str) {
    let (opener, has_screen) = match cfg!(target_os = "macos") {
        true => ("open".into(), true),
        false => {
            ("xdg-open".into(), ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| std::env::var_os(name).is_some()))
        }
    };
    let usual = (has_screen && std::io::IsTerminal::is_terminal(&std::io::stdout())).then_some(opener);
    if let Some(browser) = std::env::var_os("BROWSER").or(usual) {
        drop(Command::new(browser).arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn());
    }
}

fn write_config(config: &Path) -> std::io::Result<()> {
    std::fs::write(config, init::CONFIG.replace(&Server::default().listen, "127.0.0.1:0"))
}

pub async fn run(keep_serving: bool) -> anyhow::Result<()> {
    let folder = tempfile::Builder::new().prefix("shardwright-demo-").tempdir()?;
    let demo = Demo { config: folder.path().join("shardwright.toml"), folder: folder.path().into() };
    write_config(&demo.config)?;
    let mut interrupted = std::pin::pin!(serve::termination()?);
    let (mut server, client) = tokio::select! {
        ended = demo.story() => ended?,
        () = &mut interrupted => anyhow::bail!("interrupted"),
    };
    if keep_serving {
        let token = Token::path(&Server::load(&demo.config)?.data_dir);
        say!("\nThe server is at {}, with its token in {}. Try:\n", client.base, token.display());
        say!("  shardwright --config {} sql \"SELECT * FROM accounts\"\n", demo.config.display());
        let console = format!("{}/#token={}", client.base, client.token.reveal());
        say!("Its console shows live traffic, and a saga that is stuck until an account 7 exists:\n\n  {console}\n");
        say!("Ctrl-C stops it and removes the folder.");
        open_in_browser(&console);
        tokio::select! {
            ended = demo_traffic::run(&client) => ended?,
            () = interrupted => {}
        }
    }
    Ok(server.kill().await?)
}
