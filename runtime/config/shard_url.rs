//! A shard's URL. It holds a password, so it has no `Debug`, and no error quotes it.

use crate::engine::Engine;
use serde::Deserialize;
use std::path::{Path, PathBuf};
use url::Url;

#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum ShardUrl {
    Postgres(Url),
    MySql(Url),
    Sqlite(PathBuf),
}

// sqlx ignores other options, so a misspelt `sslmode` would quietly turn off certificate checks.
const POSTGRES_OPTIONS: &str = "sslmode ssl-mode sslrootcert ssl-root-cert ssl-ca sslcert ssl-cert sslkey ssl-key \
    host hostaddr port dbname user password application_name options statement-cache-capacity";
const MYSQL_OPTIONS: &str =
    "sslmode ssl-mode sslca ssl-ca sslcert ssl-cert sslkey ssl-key tls-sni-servername socket statement-cache-capacity";
const PATH_OPTIONS: &str = "sslrootcert ssl-root-cert sslca ssl-ca sslcert ssl-cert sslkey ssl-key socket";
const ENCODE: &str = "percent-encode any of `/ ? # @ %` in the password";

fn is_one_of(names: &str, name: &str) -> bool {
    names.split(' ').any(|known| known == name)
}

fn server_url(text: &str, options: &str) -> Result<Url, String> {
    let url = Url::parse(text).map_err(|problem| format!("the url is not valid ({problem}); {ENCODE}"))?;
    if url.fragment().is_some() || url.path().contains('@') || url.query_pairs().any(|(name, _)| name.contains('@')) {
        return Err(format!("the url is not valid; {ENCODE}"));
    }
    match url.query_pairs().find(|(name, _)| !is_one_of(options, name)) {
        Some((name, _)) => Err(format!("the url has the unknown option `{name}`; the options are: {options}")),
        None => Ok(url),
    }
}

fn sqlite_path(rest: &str) -> Result<PathBuf, String> {
    let path = rest.strip_prefix("//").unwrap_or(rest);
    let path = path.strip_suffix("?mode=rwc").unwrap_or(path);
    if path.is_empty() || path.contains(":memory:") || path.contains('?') {
        return Err("a SQLite url names a file and takes no options, as in sqlite://us.db".into());
    }
    Ok(path.into())
}

impl TryFrom<String> for ShardUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.split_once(':') {
            Some(("postgres" | "postgresql", _)) => server_url(&text, POSTGRES_OPTIONS).map(Self::Postgres),
            Some(("mysql" | "mariadb", _)) => server_url(&text, MYSQL_OPTIONS).map(Self::MySql),
            Some(("sqlite", rest)) => sqlite_path(rest).map(Self::Sqlite),
            _ => Err("the url must start with postgres://, mysql:// or sqlite://".into()),
        }
    }
}

impl ShardUrl {
    /// Makes relative paths start at `folder`.
    pub(super) fn within(mut self, folder: &Path) -> Self {
        match &mut self {
            Self::Sqlite(path) => *path = folder.join(&path),
            Self::Postgres(url) | Self::MySql(url) if url.query().is_some() => {
                let mut options: Vec<(String, String)> = url.query_pairs().into_owned().collect();
                for (_, value) in options.iter_mut().filter(|(name, _)| is_one_of(PATH_OPTIONS, name)) {
                    *value = folder.join(&value).display().to_string();
                }
                url.query_pairs_mut().clear().extend_pairs(options);
            }
            _ => {}
        }
        self
    }

    pub fn engine(&self) -> Engine {
        match self {
            Self::Postgres(_) => Engine::Postgres,
            Self::MySql(_) => Engine::MySql,
            Self::Sqlite(_) => Engine::Sqlite,
        }
    }

    /// Where the database is, without credentials or options.
    pub fn location(&self) -> String {
        match self {
            Self::Postgres(url) | Self::MySql(url) => url[url::Position::BeforeHost..url::Position::AfterPath].into(),
            Self::Sqlite(path) => path.display().to_string(),
        }
    }
}
