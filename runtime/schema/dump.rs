//! Has an engine's own program write out a shard's schema, since only that knows every kind of object.

use crate::config::ShardUrl;
use crate::error::{Code, Result, shorten};
use crate::shards::{Query, Shard, text};
use percent_encoding::percent_decode_str;
use std::process::Stdio;
use tokio::io::AsyncReadExt;
use tokio::process::Command;
use url::Url;

const MAX_BYTES: u64 = 64 << 20;
/// The options of a URL that sqlx and libpq both have, with libpq's name for each.
const LIBPQ_OPTIONS: [(&str, &str); 11] = [
    ("sslmode ssl-mode", "PGSSLMODE"),
    ("sslrootcert ssl-root-cert ssl-ca", "PGSSLROOTCERT"),
    ("sslcert ssl-cert", "PGSSLCERT"),
    ("sslkey ssl-key", "PGSSLKEY"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("options", "PGOPTIONS"),
];

/// A URL's host, port, user, password and database, where it has them.
fn parts(url: &Url) -> [Option<String>; 5] {
    let (host, port) =
        (url.host_str().map(|host| host.trim_matches(['[', ']'])), url.port().map(|port| port.to_string()));
    [host, port.as_deref(), Some(url.username()), url.password(), url.path().strip_prefix('/')].map(|part| {
        part.filter(|part| !part.is_empty()).map(|part| percent_decode_str(part).decode_utf8_lossy().into_owned())
    })
}

/// All that names the database goes by the environment, where other users of the machine cannot read a password.
fn pg_dump(url: &Url) -> Command {
    let mut command = Command::new("pg_dump");
    command.args([
        "--schema-only",
        "--no-password",
        "--no-subscriptions",
        "--encoding=UTF8",
        "--exclude-table=*.shardwright_*",
    ]);
    let names = ["PGHOST", "PGPORT", "PGUSER", "PGPASSWORD", "PGDATABASE"];
    command.envs(names.into_iter().zip(parts(url)).filter_map(|(name, part)| Some((name, part?))));
    for (option, value) in url.query_pairs() {
        let known = LIBPQ_OPTIONS.iter().find(|(names, _)| names.split(' ').any(|name| name == option));
        command.envs(known.map(|(_, variable)| (variable, &*value)));
    }
    command
}

/// An option that starts with `--loose` is known to only one of MariaDB's program and Oracle's.
fn mysqldump(program: &str, url: &Url) -> Command {
    let (mut command, [host, port, user, password, database]) = (Command::new(program), parts(url));
    command.args([
        "--no-defaults",
        "--no-data",
        "--routines",
        "--skip-lock-tables",
        "--no-tablespaces",
        "--default-character-set=utf8mb4",
    ]);
    command
        .args(["--loose-set-gtid-purged=OFF", "--loose-column-statistics=0"])
        .envs(password.map(|password| ("MYSQL_PWD", password)));
    command.args(
        [("host", host), ("port", port), ("user", user)]
            .into_iter()
            .filter_map(|(name, part)| Some(format!("--{name}={}", part?))),
    );
    command.args(url.query_pairs().all(|(option, _)| option != "socket").then_some("--protocol=tcp"));
    for (option, value) in url.query_pairs() {
        let (name, mode) = (option.strip_prefix("ssl").map(|name| name.trim_start_matches('-')), value.to_uppercase());
        match name {
            Some("mode") => {
                command.arg(format!("--loose-ssl-mode={mode}"));
                command.args((mode == "REQUIRED" || mode.starts_with("VERIFY")).then_some("--loose-ssl"));
                command.args(mode.starts_with("VERIFY").then_some("--loose-ssl-verify-server-cert"))
            }
            Some(file) => command.arg(format!("--ssl-{file}={value}")),
            None => command.args((option == "socket").then(|| format!("--socket={value}"))),
        };
    }
    command.arg("--").args(database);
    command
}

/// Runs the first of these programs that is installed.
async fn output(commands: Vec<Command>) -> Result<String> {
    let name = commands[0].as_std().get_program().to_string_lossy().into_owned();
    let spawn = |mut command: Command| {
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true).spawn().ok()
    };
    let missing = || {
        Code::Unsupported.error(format!(
            "the server needs `{name}` on its PATH to copy a schema, in a version as new as the database's"
        ))
    };
    let mut child = commands.into_iter().find_map(spawn).ok_or_else(missing)?;
    let (Some(stdout), Some(stderr)) = (child.stdout.take(), child.stderr.take()) else { return Err(missing()) };
    let (mut dump, mut complaints) = (String::new(), Vec::new());
    let (written, _) = tokio::join!(async { stdout.take(MAX_BYTES).read_to_string(&mut dump).await }, async {
        stderr.take(MAX_BYTES).read_to_end(&mut complaints).await
    });
    let failed =
        |problem: &dyn std::fmt::Display| Code::StatementFailed.error(format!("`{name}` has failed: {problem}"));
    if written.map_err(|error| failed(&error))? as u64 == MAX_BYTES {
        return Err(Code::LimitExceeded.error(format!("the schema has more than {} MiB", MAX_BYTES >> 20)));
    }
    let complaints = String::from_utf8_lossy(&complaints);
    let complaints = Vec::from_iter(complaints.lines().filter(|line| !line.contains("unknown variable"))).join(" ");
    if child.wait().await.map_err(|error| failed(&error))?.success() {
        Ok(dump)
    } else {
        Err(failed(&shorten(&complaints, 1000)))
    }
}

/// Gives the statements that make a shard's schema. The caller bounds the wait, and may cancel it.
pub async fn of(shard: &Shard) -> Result<String> {
    shard.admit().await?;
    let url = &shard.connections.url;
    let primary =
        url.hosts().iter().position(|host| Some(host.as_str()) == shard.connections.primary().host()).unwrap_or(0);
    match url {
        ShardUrl::Postgres(urls) => output(vec![pg_dump(&urls[primary])]).await,
        ShardUrl::MySql(urls) => {
            output(["mysqldump", "mariadb-dump"].map(|program| mysqldump(program, &urls[primary])).into()).await
        }
        ShardUrl::Sqlite(_) => {
            let sql = "SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL AND tbl_name NOT GLOB 'sqlite_*' \
                AND tbl_name NOT GLOB 'shardwright_*' AND name NOT IN (SELECT name FROM pragma_table_list WHERE type = 'shadow') \
                ORDER BY type <> 'table', rowid";
            let rows = shard.connections.look_up(&Query::own(shard.engine, sql, &[])).await?;
            Ok(rows.iter().flat_map(|row| [text(row, 0), "\n;\n"]).collect())
        }
    }
}
