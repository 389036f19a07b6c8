//! A shard's URL. It holds a password, so it has no `Debug`, and no error quotes it.

use crate::engine::Engine;
use serde::Deserialize;
use std::path::{Path, PathBuf};
use url::{Position, Url};

/// A server's URL becomes one URL for each of its hosts.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum ShardUrl {
    Postgres(Vec<Url>),
    MySql(Vec<Url>),
    Sqlite(PathBuf),
}

// sqlx ignores other options, so a misspelt `sslmode` would quietly turn off certificate checks.
const POSTGRES_OPTIONS: &str = "sslmode ssl-mode sslrootcert ssl-root-cert ssl-ca sslcert ssl-cert sslkey ssl-key \
    host hostaddr port dbname user password application_name options statement-cache-capacity";
const MYSQL_OPTIONS: &str =
    "sslmode ssl-mode sslca ssl-ca sslcert ssl-cert sslkey ssl-key tls-sni-servername socket statement-cache-capacity";
const PATH_OPTIONS: &str = "sslrootcert ssl-root-cert sslca ssl-ca sslcert ssl-cert sslkey ssl-key socket";
/// These would send every host of a list to one place.
const ADDRESS_OPTIONS: &str = "host hostaddr port socket";
const MAX_HOSTS: usize = 16;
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

fn server_urls(text: &str, options: &str) -> Result<Vec<Url>, String> {
    let start = text.find("//").map_or(text.len(), |slashes| slashes + 2);
    let end = text[start..].find(['/', '?', '#']).map_or(text.len(), |length| start + length);
    let start = text[start..end].rfind('@').map_or(start, |at| start + at + 1);
    let hosts = Vec::from_iter(text[start..end].split(',').map(str::trim));
    let url = |host: &&str| server_url(&[&text[..start], host, &text[end..]].concat(), options);
    if let [only] = &hosts[..] {
        return url(only).map(|url| vec![url]);
    }
    if hosts.len() > MAX_HOSTS || hosts.contains(&"") {
        return Err(format!(
            "the url takes up to {MAX_HOSTS} hosts, with one comma between two, as in db1:5432,db2:5432"
        ));
    }
    let urls: Vec<_> = hosts.iter().map(url).collect::<Result<_, _>>()?;
    match urls[0].query_pairs().find(|(name, _)| is_one_of(ADDRESS_OPTIONS, name)) {
        Some((name, _)) => Err(format!("the url lists several hosts, and so cannot have the option `{name}`")),
        None => Ok(urls),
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
            Some(("postgres" | "postgresql", _)) => server_urls(&text, POSTGRES_OPTIONS).map(Self::Postgres),
            Some(("mysql" | "mariadb", _)) => server_urls(&text, MYSQL_OPTIONS).map(Self::MySql),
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
            Self::Postgres(urls) | Self::MySql(urls) => {
                for url in urls.iter_mut().filter(|url| url.query().is_some()) {
                    let mut options: Vec<(String, String)> = url.query_pairs().into_owned().collect();
                    for (_, value) in options.iter_mut().filter(|(name, _)| is_one_of(PATH_OPTIONS, name)) {
                        *value = folder.join(&value).display().to_string();
                    }
                    url.query_pairs_mut().clear().extend_pairs(options);
                }
            }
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

    /// Each host, with its port if the URL has one. A file is its own host.
    pub fn hosts(&self) -> Vec<String> {
        match self {
            Self::Postgres(urls) | Self::MySql(urls) => {
                urls.iter().map(|url| url[Position::BeforeHost..Position::AfterPort].into()).collect()
            }
            Self::Sqlite(path) => vec![path.display().to_string()],
        }
    }

    /// Where the database is, without credentials or options.
    pub fn location(&self) -> String {
        let database = if let Self::Postgres(urls) | Self::MySql(urls) = self { urls[0].path() } else { "" };
        self.hosts().join(",") + database
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn location(text: &str) -> Result<String, String> {
        ShardUrl::try_from(text.to_owned()).map(|url| url.location())
    }

    #[test]
    fn a_url_may_list_hosts() {
        assert_eq!(location("postgres://app:a,b@db1:5432, db2/eu?sslmode=require").unwrap(), "db1:5432,db2/eu");
        assert_eq!(location("mysql://[::1]:3306,[::2]:3307/eu").unwrap(), "[::1]:3306,[::2]:3307/eu");
        assert_eq!(location("postgres:///eu?host=/run/postgresql").unwrap(), "/eu");
    }

    #[test]
    fn a_bad_list_of_hosts_is_refused_without_its_password() {
        for (text, cause) in [
            ("postgres://app:secret@db1,/eu", "one comma between two"),
            ("postgres://app:secret@db1:x,db2/eu", "invalid port"),
            ("postgres://app:secret@db1,db2/eu?port=5433", "the option `port`"),
            ("postgres://app:1,secret/x@db1/eu", "percent-encode"),
        ] {
            let problem = location(text).unwrap_err();
            assert!(problem.contains(cause) && !problem.contains("secret"), "{problem}");
        }
    }
}
