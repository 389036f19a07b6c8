//! Private PostgreSQL and MariaDB servers that a test may kill. With `MYSQLD`, Oracle's MySQL takes MariaDB's place.

use super::eventually;
use rustix::process::{Pid, Signal, geteuid, kill_process};
use sqlx::{AssertSqlSafe, Connection, Executor, MySqlConnection, PgConnection, Row, SqliteConnection};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

pub const PASSWORD: &str = "s3cret-pw";
/// The default `sql_mode`, except that it takes the zero dates of some tests.
const MYSQL_OPTIONS: &str = "--innodb-redo-log-capacity=8M --mysqlx=OFF \
    --sql-mode=ONLY_FULL_GROUP_BY,STRICT_TRANS_TABLES,ERROR_FOR_DIVISION_BY_ZERO,NO_ENGINE_SUBSTITUTION";
/// PostgreSQL will not run as root.
const NOBODY: u32 = 65534;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    Postgres,
    MariaDb,
    Sqlite,
}

pub struct Server {
    pub engine: Engine,
    pub port: u16,
    /// Further command-line options for the next start.
    pub options: Vec<String>,
    process: Option<Child>,
    folder: tempfile::TempDir,
}

/// The path of Oracle's server.
fn mysqld() -> Option<String> {
    std::env::var("MYSQLD").ok()
}

/// Such a server has no RETURNING, no UUID type, and other collations.
pub fn is_oracles(engine: Engine) -> bool {
    engine == Engine::MariaDb && mysqld().is_some()
}

pub fn program(name: &str) -> PathBuf {
    let versions =
        fs::read_dir("/usr/lib/postgresql").into_iter().flatten().map(|entry| entry.unwrap().path().join("bin"));
    let path = std::env::var_os("PATH").unwrap();
    let mut places = std::env::split_paths(&path).chain(versions).chain(["/usr/sbin".into()]);
    places
        .find_map(|place| Some(place.join(name)).filter(|path| path.exists()))
        .unwrap_or_else(|| panic!("{name} is not installed"))
}

fn succeed(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Below the range that outgoing connections use, so that it is still free at a restart.
pub fn free_port() -> u16 {
    // A port is also unbound while its server starts, or is down.
    static GIVEN: parking_lot::Mutex<Vec<u16>> = parking_lot::Mutex::new(Vec::new());
    let mut given = GIVEN.lock();
    let free = |port: &u16| !given.contains(port) && std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok();
    let port = std::iter::repeat_with(|| rand::random_range(10_000..32_000)).find(free).unwrap();
    given.push(port);
    port
}

/// Runs SQL without the runtime, and returns every cell as text.
pub async fn direct(url: &str, sql: &str) -> sqlx::Result<Vec<Vec<String>>> {
    direct_during(url, sql, async {}).await
}

/// Its connection stays open, with any transaction that it has begun, for as long as `meanwhile` runs.
pub async fn direct_during(
    url: &str,
    sql: &str,
    meanwhile: impl Future<Output = ()>,
) -> sqlx::Result<Vec<Vec<String>>> {
    macro_rules! through {
        ($connection:ty) => {{
            let mut connection = <$connection>::connect(url).await?;
            let rows = connection.fetch_all(sqlx::raw_sql(AssertSqlSafe(sql))).await?;
            meanwhile.await;
            connection.close().await?;
            let mut table = Vec::new();
            for row in rows {
                let cell = |index| row.try_get_unchecked::<Option<String>, _>(index).unwrap().unwrap_or("NULL".into());
                table.push((0..row.len()).map(cell).collect());
            }
            Ok(table)
        }};
    }
    match url.split(':').next() {
        Some("postgres") => through!(PgConnection),
        Some("mysql") => through!(MySqlConnection),
        _ => through!(SqliteConnection),
    }
}

impl Server {
    pub async fn new(engine: Engine) -> Self {
        Self::with_options(engine, "").await
    }

    pub async fn with_options(engine: Engine, options: &str) -> Self {
        let mut server = Self::in_empty_folder(engine);
        server.options.extend(options.split_whitespace().map(Into::into));
        server.copy_from(&Self::template(engine));
        server.start().await;
        server
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// Stops the server, and replaces its data folder.
    pub fn copy_from(&mut self, data: &Path) {
        self.kill();
        let _ = fs::remove_dir_all(self.data());
        succeed(Command::new("cp").arg("-a").arg(data).arg(self.data()));
    }

    /// A base backup of this PostgreSQL server, as another server that is not started. It is set up as a standby.
    pub fn base_backup(&self) -> Self {
        let copy = Self::in_empty_folder(self.engine);
        let options = ["--no-sync", "--no-manifest", "--checkpoint=fast", "--write-recovery-conf", "-D", "data", "-d"];
        succeed(copy.command("pg_basebackup").args(options).arg(self.admin_url()));
        copy
    }

    /// Runs SQL in the server's own database, and gives all the cells.
    pub async fn run(&self, sql: &str) -> Vec<String> {
        direct(&self.admin_url(), sql).await.unwrap_or_else(|error| panic!("{sql}: {error}")).concat()
    }

    /// Changes a setting of PostgreSQL for the whole server, and for its open connections too.
    pub async fn reload_with(&self, name: &str, value: &str) {
        self.run(&format!("ALTER SYSTEM SET {name} = '{value}'")).await;
        self.run("SELECT pg_reload_conf()").await;
        eventually("the setting is in force", async || self.run(&format!("SHOW {name}")).await == [value]).await;
    }

    pub(super) fn in_empty_folder(engine: Engine) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let server = Self { engine, port: free_port(), options: Vec::new(), process: None, folder };
        server.hand_over(server.folder.path());
        server
    }

    /// A data folder that is initialised once and then copied, which is many times faster. It stays in the temporary
    /// folder for later runs, and its name changes with the server's program.
    fn template(engine: Engine) -> PathBuf {
        let name = if engine == Engine::Postgres { "postgres".into() } else { mysqld().unwrap_or("mariadbd".into()) };
        let program = fs::metadata(program(&name)).unwrap();
        let name = format!("shardwright-{engine:?}-{}-{}-{}", geteuid().as_raw(), program.len(), program.mtime());
        let template = std::env::temp_dir().join(name);
        let lock = fs::File::create(template.with_extension("lock")).unwrap();
        lock.lock().unwrap();
        if !template.exists() {
            let scratch = Self::in_empty_folder(engine);
            fs::rename(scratch.initialise(), &template).unwrap();
        }
        template
    }

    /// Gives the new data folder.
    fn initialise(&self) -> PathBuf {
        let (data, password) = (self.folder.path().join("data"), self.write("password", PASSWORD));
        if self.engine == Engine::Postgres {
            let options = ["--no-sync", "-U", "app", "-A", "md5", "-E", "UTF8", "--locale=C", "--pwfile"];
            succeed(self.command("initdb").args(options).arg(password).arg(&data));
        } else if let Some(mysqld) = mysqld() {
            let options = ["--no-defaults", "--initialize-insecure", "--innodb-redo-log-capacity=8M"];
            succeed(self.command(&mysqld).args(options).arg(format!("--datadir={}", data.display())));
        } else {
            let options = ["--no-defaults", "--skip-test-db", "--innodb-log-file-size=8M"];
            succeed(self.command("mariadb-install-db").args(options).arg(format!("--datadir={}", data.display())));
        }
        data
    }

    fn hand_over(&self, path: &Path) {
        if geteuid().is_root() {
            std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
    }

    /// A file that only the server can read.
    pub fn write(&self, name: &str, text: &str) -> String {
        let path = self.folder.path().join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        self.hand_over(&path);
        path.display().to_string()
    }

    pub(super) fn command(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        command.current_dir(self.folder.path()).env("TMPDIR", self.folder.path());
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn url(&self, database: &str) -> String {
        let scheme = if self.engine == Engine::Postgres { "postgres" } else { "mysql" };
        format!("{scheme}://app:{PASSWORD}@127.0.0.1:{}/{database}", self.port)
    }

    pub fn admin_url(&self) -> String {
        self.url(if self.engine == Engine::Postgres { "postgres" } else { "mysql" })
    }

    pub async fn start(&mut self) {
        let (folder, port) = (self.folder.path().display(), self.port);
        let (name, options) = if self.engine == Engine::Postgres {
            let settings = "-c max_prepared_transactions=100 -c max_connections=200 -c shared_buffers=16MB";
            ("postgres".into(), format!("-D data -h 127.0.0.1 -p {port} -k {folder} {settings}"))
        } else {
            let users = format!(
                "CREATE USER IF NOT EXISTS app@'127.0.0.1' IDENTIFIED BY '{PASSWORD}';\nGRANT ALL ON *.* TO app@'127.0.0.1' WITH GRANT OPTION;\n"
            );
            let (name, own) = match mysqld() {
                Some(mysqld) => (mysqld, MYSQL_OPTIONS),
                None => ("mariadbd".into(), "--innodb-log-file-size=8M"),
            };
            let settings = "--innodb-buffer-pool-size=32M --character-set-server=utf8mb4 --skip-name-resolve";
            let place =
                format!("--datadir={folder}/data --socket={folder}/socket --bind-address=127.0.0.1 --port={port}");
            (name, format!("--no-defaults {place} {own} {settings} --init-file={}", self.write("users.sql", &users)))
        };
        let log = self.folder.path().join("log");
        let mut command = self.command(&name);
        command
            .args(options.split(' '))
            .args(&self.options)
            .stdout(Stdio::null())
            .stderr(fs::File::create(&log).unwrap());
        let url = self.admin_url();
        let process = self.process.insert(command.spawn().unwrap());
        eventually("the database answers", async || {
            assert!(process.try_wait().unwrap().is_none(), "{name} stopped: {}", fs::read_to_string(&log).unwrap());
            direct(&url, "SELECT 1").await.is_ok()
        })
        .await;
    }

    /// As a crash: nothing is flushed, and the next start must recover.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            // PostgreSQL's SIGQUIT ends its backends too, without a checkpoint.
            let signal = if self.engine == Engine::Postgres { Signal::QUIT } else { Signal::KILL };
            let _ = kill_process(Pid::from_child(&process), signal);
            let _ = process.wait();
        }
    }

    pub async fn prepared(&self) -> Vec<Vec<String>> {
        let sql = if self.engine == Engine::Postgres { "SELECT gid FROM pg_prepared_xacts" } else { "XA RECOVER" };
        direct(&self.admin_url(), sql).await.unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
