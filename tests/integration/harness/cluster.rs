//! A config, its shards `a`, `b`, `c`…, and the server.

use super::database::direct;
use super::{COMPILE_PATIENCE, Engine, PATIENCE, Server, compiled, eventually, within};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::LazyLock;

/// The program under test. `SHARDWRIGHT_BINARY` names another build, such as an optimised one or a release's.
pub fn binary() -> &'static str {
    static PATH: LazyLock<String> =
        LazyLock::new(|| std::env::var("SHARDWRIGHT_BINARY").unwrap_or(env!("CARGO_BIN_EXE_shardwright").into()));
    &PATH
}

pub struct Cluster {
    pub folder: tempfile::TempDir,
    pub engines: Vec<Engine>,
    /// What the config says, which a test may point elsewhere.
    pub urls: Vec<String>,
    pub direct_urls: Vec<String>,
    /// Shards of one engine share a server.
    pub servers: Vec<Server>,
    /// The config's text before the shards.
    pub config: String,
    /// More lines for the first shards' sections. One that names a `database` gets no url.
    pub shard_settings: Vec<&'static str>,
    /// A config to use as it is.
    pub whole_config: Option<String>,
    pub listen: String,
    pub api: Api,
    process: Option<Child>,
}

#[derive(Clone, Default)]
pub struct Api {
    pub http: reqwest::Client,
    pub address: String,
    pub token: String,
    /// The server's folder, if it may be given the plugins that other servers have compiled.
    pub shares_code_in: Option<PathBuf>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub text: String,
    pub body: Value,
}

impl Reply {
    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        self.body
    }

    /// `cause` is a piece of the message.
    #[track_caller]
    pub fn refused(self, status: u16, code: &str, cause: &str) -> Value {
        let error = &self.body["error"];
        assert_eq!((self.status, error["code"].as_str()), (status, Some(code)), "{}", self.text);
        assert!(error["message"].as_str().unwrap().contains(cause), "no `{cause}` in {}", self.text);
        assert!(error["retryable"].is_boolean());
        self.body
    }
}

impl Api {
    pub fn request(&self, method: reqwest::Method, path: &str) -> reqwest::RequestBuilder {
        self.http.request(method, format!("http://{}{path}", self.address)).timeout(PATIENCE)
    }

    /// `None` if no answer came.
    pub async fn send(&self, request: reqwest::RequestBuilder) -> Option<Reply> {
        let response = request.send().await.inspect_err(|error| assert!(!error.is_timeout())).ok()?;
        let (status, text) = (response.status().as_u16(), response.text().await.ok()?);
        Some(Reply { status, body: serde_json::from_str(&text).unwrap_or_else(|_| panic!("not JSON: {text}")), text })
    }

    pub fn posting(&self, path: &str, body: impl ToString) -> reqwest::RequestBuilder {
        self.request(reqwest::Method::POST, path).bearer_auth(&self.token).body(body.to_string())
    }

    pub async fn post(&self, path: &str, body: impl ToString) -> Reply {
        self.send(self.posting(path, body)).await.unwrap()
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send(self.request(reqwest::Method::GET, path).bearer_auth(&self.token)).await.unwrap()
    }

    pub async fn try_transact(&self, body: &Value, key: Option<&str>) -> Option<Reply> {
        let headers = key.map(|key| ("idempotency-key".parse().unwrap(), key.parse().unwrap()));
        self.send(self.posting("/v1/transactions", body).headers(headers.into_iter().collect())).await
    }

    pub async fn transact(&self, body: &Value) -> Reply {
        self.try_transact(body, None).await.unwrap()
    }

    /// In the background.
    pub fn launch(&self, body: Value, key: Option<&'static str>) -> tokio::task::JoinHandle<Option<Reply>> {
        let api = self.clone();
        tokio::spawn(async move { api.try_transact(&body, key).await })
    }

    /// A transaction of one statement.
    pub async fn sql(&self, sql: &str, params: Value) -> Reply {
        self.transact(&json!({"operations": [{"sql": sql, "params": params}]})).await
    }

    pub async fn query(&self, sql: &str) -> Reply {
        self.post("/v1/query", json!({"sql": sql})).await
    }

    /// Its rows, which must come.
    pub async fn rows(&self, sql: &str) -> Value {
        self.query(sql).await.ok()["rows"].take()
    }

    /// A streamed query that does not break off, in the shape of an ordinary reply.
    pub async fn stream(&self, mut request: Value) -> Reply {
        request["stream"] = json!(true);
        let response = self.posting("/v1/query", request).send().await.unwrap();
        let (status, text) = (response.status().as_u16(), response.text().await.unwrap());
        let mut lines = text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let (mut body, last) = (lines.next().unwrap(), lines.next_back());
        if status == 200 {
            body["rows"] = lines.collect();
            assert_eq!(last, Some(json!({"done": true, "rows": body["rows"].as_array().unwrap().len()})));
        }
        Reply { status, text, body }
    }

    pub async fn schema(&self, sql: &str) -> Reply {
        self.post("/admin/schema", json!({"sql": sql})).await
    }

    /// A table or a plugin, or null.
    pub async fn listed(&self, list: &str, name: &str) -> Value {
        let page = self.get(&format!("/admin/{list}")).await.ok();
        page[list].as_array().unwrap().iter().find(|item| item["name"] == name).cloned().unwrap_or_default()
    }

    pub async fn put_plugin(&self, name: &str, code: Vec<u8>) -> Reply {
        self.shares_code_in.iter().for_each(|folder| compiled::provide(folder, &code));
        let request = self.request(reqwest::Method::PUT, &format!("/admin/plugins/{name}"));
        // Compiling a Python plugin yields to all other work, and may share two cores with another.
        self.send(request.bearer_auth(&self.token).timeout(COMPILE_PATIENCE).body(code)).await.unwrap()
    }

    pub async fn delete_plugin(&self, name: &str) -> Reply {
        let request = self.request(reqwest::Method::DELETE, &format!("/admin/plugins/{name}"));
        self.send(request.bearer_auth(&self.token)).await.unwrap()
    }

    pub async fn state_of(&self, id: &Value) -> Value {
        self.get(&format!("/v1/transactions/{}", id.as_str().unwrap())).await.body["state"].clone()
    }

    pub async fn wait_for_active(&self, count: usize) {
        let active =
            async || self.get("/admin/transactions?state=active").await.ok()["transactions"].as_array().unwrap().len();
        eventually("the number of active transactions is right", async || active().await == count).await;
    }
}

pub fn cli_command(folder: &Path) -> Command {
    let mut command = Command::new(binary());
    command
        .current_dir(folder)
        .env_remove("SHARDWRIGHT_ADMIN_TOKEN")
        .env_remove("SHARDWRIGHT_TOKEN")
        .env("XDG_CACHE_HOME", env!("CARGO_TARGET_TMPDIR"));
    command
}

/// Whether it succeeded, and all that it printed.
pub fn output_of(command: &mut Command) -> (bool, String) {
    let output = command.output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

pub fn run_cli(folder: &Path, arguments: &[&str]) -> (bool, String) {
    output_of(cli_command(folder).args(arguments))
}

impl Cluster {
    pub fn id(shard: usize) -> String {
        char::from(b'a' + shard as u8).to_string()
    }

    /// The databases, without the runtime.
    pub async fn prepare(engines: &[Engine], config: &str) -> Self {
        let (folder, mut servers, mut urls) = (tempfile::tempdir().unwrap(), Vec::<Server>::new(), Vec::new());
        for (id, engine) in (0..).map(Self::id).zip(engines) {
            if *engine != Engine::Sqlite && servers.iter().all(|server| server.engine != *engine) {
                servers.push(Server::new(*engine).await);
            }
            urls.push(match servers.iter().find(|server| server.engine == *engine) {
                Some(server) => direct(&server.admin_url(), &format!("CREATE DATABASE {id}"))
                    .await
                    .map(|_| server.url(&id))
                    .unwrap(),
                None => format!("sqlite://{}/{id}.db", folder.path().display()),
            });
        }
        fs::create_dir(folder.path().join("plugins")).unwrap();
        let shares_code_in = Some(folder.path().to_owned());
        let api = Api { http: super::operating::http_client([]), shares_code_in, ..Api::default() };
        Self {
            folder,
            engines: engines.into(),
            direct_urls: urls.clone(),
            urls,
            servers,
            config: config.into(),
            shard_settings: Vec::new(),
            whole_config: None,
            listen: "127.0.0.1:0".into(),
            api,
            process: None,
        }
    }

    pub async fn new(engines: &[Engine], config: &str, schema: &str) -> Self {
        let mut cluster = Self::prepare(engines, config).await;
        cluster.start().await;
        if !schema.is_empty() {
            cluster.api.schema(schema).await.ok();
        }
        cluster
    }

    /// Another server with this config and these databases, in a folder of its own.
    pub async fn sibling(&self) -> Self {
        let mut sibling = Self::prepare(&[], &self.config).await;
        (sibling.engines, sibling.urls, sibling.direct_urls) =
            (self.engines.clone(), self.urls.clone(), self.direct_urls.clone());
        sibling
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write_config(&self) {
        let shard = |(index, url): (usize, _)| {
            let settings = self.shard_settings.get(index).copied().unwrap_or_default();
            let url = if settings.contains("database =") { String::new() } else { format!("url = '{url}'\n") };
            format!("[[shards]]\nid = '{}'\n{url}{settings}\n", Self::id(index))
        };
        let shards: String = self.urls.iter().enumerate().map(shard).collect();
        // On a busy test machine, a healthy database can take seconds to answer.
        let patience =
            if self.config.contains("breaker_timeout") { "" } else { "transactions.breaker_timeout = '60s'" };
        let text = format!(
            "server.listen = '{}'\ntransactions.recovery_interval = '50ms'\n{patience}\n{}\n{shards}",
            self.listen, self.config
        );
        fs::write(self.path("shardwright.toml"), self.whole_config.as_ref().unwrap_or(&text)).unwrap();
    }

    /// From the next start or reload on, a sweep runs only on request, and markers are not copied to the log.
    pub fn stop_clean_ups(&mut self) {
        self.whole_config = Some(fs::read_to_string(self.path("shardwright.toml")).unwrap().replace("'50ms'", "'1h'"));
    }

    pub fn cli(&self, arguments: &[&str]) -> (bool, String) {
        self.write_config();
        run_cli(self.folder.path(), arguments)
    }

    pub async fn start(&mut self) {
        self.start_at("").await;
    }

    /// Lets the server stop cleanly first.
    pub async fn restart(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.exit_status().await.success());
        self.start().await;
    }

    /// Kills the server if it runs, and starts it with a failpoint armed.
    pub async fn start_at(&mut self, failpoint: &str) {
        self.start_with(
            Command::new(binary())
                .arg("serve")
                .env("SHARDWRIGHT_FAILPOINT", failpoint)
                .env_remove("SHARDWRIGHT_ADMIN_TOKEN"),
        )
        .await;
    }

    pub async fn start_with(&mut self, command: &mut Command) {
        self.kill();
        self.write_config();
        let (address, log) = (self.path("data/address"), self.path("server.log"));
        let _ = fs::remove_file(&address);
        self.api.shares_code_in.iter().for_each(|folder| compiled::provide_built_in(folder));
        command.current_dir(self.folder.path()).stderr(fs::File::create(&log).unwrap());
        let process = self.process.insert(command.spawn().unwrap());
        within(COMPILE_PATIENCE, "the server listens", async || {
            assert!(process.try_wait().unwrap().is_none(), "the server stopped: {}", fs::read_to_string(&log).unwrap());
            address.exists()
        })
        .await;
        self.api.address = fs::read_to_string(address).unwrap();
        self.api.token = fs::read_to_string(self.path("data/admin-token")).unwrap_or_default();
    }

    /// Starts the server and waits for its death, which must come from the failpoint.
    pub async fn crash_during_start(&mut self, point: &str) {
        self.kill();
        let mut command = Command::new(binary());
        command.arg("serve").env("SHARDWRIGHT_FAILPOINT", format!("{point}=crash")).current_dir(self.folder.path());
        self.process = Some(command.stderr(fs::File::create(self.path("server.log")).unwrap()).spawn().unwrap());
        self.exit_status().await;
        assert!(self.log().contains("crashing at failpoint"), "{}", self.log());
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    /// `VmRSS` or `VmHWM`, of the running server.
    pub fn megabytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).expect("the server runs");
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024 / 1_000_000
    }

    pub async fn exit_status(&mut self) -> ExitStatus {
        let process = self.process.as_mut().unwrap();
        eventually("the server exits", async || process.try_wait().unwrap().is_some()).await;
        self.process.take().unwrap().wait().unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("server.log")).unwrap_or_default()
    }

    pub async fn wait_for_log(&self, text: &str) {
        eventually(&format!("the log says `{text}`"), async || self.log().contains(text)).await;
    }

    pub fn server(&mut self, shard: usize) -> &mut Server {
        self.servers.iter_mut().find(|server| server.engine == self.engines[shard]).unwrap()
    }

    /// Rows from a shard's own database, each with its cells joined by spaces.
    pub async fn direct(&self, shard: usize, sql: &str) -> Vec<String> {
        direct(&self.direct_urls[shard], sql).await.unwrap().iter().map(|row| row.join(" ")).collect()
    }

    pub async fn on_every_shard(&self, sql: &str) -> Vec<Vec<String>> {
        let mut all = Vec::new();
        for shard in 0..self.engines.len() {
            all.push(self.direct(shard, sql).await);
        }
        all
    }

    /// Waits until recovery and clean-up have nothing left to do.
    pub async fn settle(&self) {
        eventually("every shard is up, with nothing pending", async || {
            let shards = self.api.get("/admin/shards").await.ok();
            shards["shards"]
                .as_array()
                .unwrap()
                .iter()
                .all(|shard| shard["state"] == "up" && shard["pending_transactions"] == 0)
        })
        .await;
        for server in &self.servers {
            eventually("no branch is prepared", async || server.prepared().await.is_empty()).await;
        }
        let markers = async || self.on_every_shard("SELECT txn FROM shardwright_commits").await.concat();
        eventually("the markers are cleaned up", async || markers().await.is_empty()).await;
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill();
        self.api.shares_code_in.iter().for_each(|folder| compiled::collect(folder));
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "The end of the server's log:\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]
            );
        }
    }
}
