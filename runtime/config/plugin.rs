//! The `[plugins.NAME]` sections: each plugin's limits, and what it is granted.

use super::source::Source;
use super::{Limits, count, duration, stack_size};
use crate::envelope::Topics;
use serde::{Deserialize, Deserializer};
use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;
use toml::Spanned;

#[derive(Clone)]
pub struct Plugin {
    /// The time limit of a strategy's call.
    pub timeout: Duration,
    /// The timeout in the plugin's own section, if there is one. It then bounds an operation's calls too.
    pub own_timeout: Option<Duration>,
    pub memory_bytes: usize,
    pub stack_bytes: usize,
    pub output_bytes: usize,
    pub log_bytes_per_second: usize,
    pub env: BTreeMap<String, String>,
    /// The granted paths as written, which is also how the plugin names them. None has a `..` in it.
    pub files: Vec<PathBuf>,
    /// Where relative `files` start.
    pub folder: PathBuf,
    /// These five are for operations and handlers alone, and are not frozen with a version.
    pub topics: Option<Topics>,
    pub tables: Option<Vec<String>>,
    pub hosts: Vec<String>,
    pub config: BTreeMap<String, String>,
    pub secrets: BTreeMap<String, String>,
}

#[derive(Clone)]
pub struct Plugins {
    others: Plugin,
    pub named: BTreeMap<String, Plugin>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Section {
    #[serde(deserialize_with = "some_duration")]
    timeout: Option<Duration>,
    #[serde(deserialize_with = "some_count")]
    memory_bytes: Option<usize>,
    #[serde(deserialize_with = "some_stack_size")]
    stack_bytes: Option<usize>,
    #[serde(deserialize_with = "some_count")]
    output_bytes: Option<usize>,
    #[serde(deserialize_with = "some_count")]
    log_bytes_per_second: Option<usize>,
    env: BTreeMap<String, String>,
    files: Vec<PathBuf>,
    topics: Option<Topics>,
    tables: Option<Vec<String>>,
    hosts: Vec<String>,
    config: BTreeMap<String, String>,
    secrets: BTreeMap<String, String>,
}

pub(super) type Sections = BTreeMap<Spanned<String>, Section>;

pub(super) fn some_duration<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    duration(input).map(Some)
}

pub(super) fn some_count<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    count(input).map(Some)
}

fn some_stack_size<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    stack_size(input).map(Some)
}

impl Section {
    fn problem(&self) -> Option<String> {
        let climbs = |path: &&PathBuf| path.components().any(|part| part == Component::ParentDir);
        let is_odd = |name: &&String| name.is_empty() || name.contains(['=', '\0']);
        if let Some(path) = self.files.iter().find(climbs) {
            return Some(format!("`{}` has `..` in it; write the absolute path", path.display()));
        }
        if self.files.iter().any(|path| path.as_os_str().is_empty()) {
            return Some("`files` has an empty path".into());
        }
        if let Some(host) =
            self.hosts.iter().find(|host| host.is_empty() || *host == "*" || host.contains(['/', '@', ' ']))
        {
            let shown = if host.contains('@') { "an entry of `hosts`".into() } else { format!("`{host}`") };
            return Some(format!(
                r#"{shown} is not a host, such as "pay.example.com", "*.example.com" or "10.0.0.5:8080""#
            ));
        }
        self.env.keys().find(is_odd).map(|name| format!("`{name}` cannot be the name of an environment variable"))
    }

    fn or(self, limits: &Limits, folder: &Path) -> Plugin {
        Plugin {
            timeout: self.timeout.unwrap_or(limits.strategy_timeout),
            memory_bytes: self.memory_bytes.unwrap_or(limits.plugin_memory_bytes),
            stack_bytes: self.stack_bytes.unwrap_or(limits.plugin_stack_bytes),
            output_bytes: self.output_bytes.unwrap_or(limits.plugin_output_bytes),
            log_bytes_per_second: self.log_bytes_per_second.unwrap_or(limits.plugin_log_bytes_per_second),
            env: self.env,
            files: self.files,
            folder: folder.to_owned(),
            own_timeout: self.timeout,
            topics: self.topics,
            tables: self.tables,
            hosts: self.hosts,
            config: self.config,
            secrets: self.secrets,
        }
    }
}

impl Default for Plugins {
    fn default() -> Self {
        Self { others: Section::default().or(&Limits::default(), Path::new(".")), named: BTreeMap::new() }
    }
}

impl Plugins {
    /// Reads only the sections about plugins, so that their author does not need the shards' passwords.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Only {
            limits: Limits,
            plugins: Sections,
        }
        let source = Source::read(path)?;
        let Only { limits, plugins } = source.parse(|section| matches!(section, "limits" | "plugins"))?;
        Self::check(plugins, &limits, &source)
    }

    pub(super) fn check(sections: Sections, limits: &Limits, source: &Source) -> anyhow::Result<Self> {
        let mut named = BTreeMap::new();
        for (name, section) in sections {
            if let Some(problem) = section.problem() {
                return Err(source.error(name.span(), format!("plugin `{name}`: {problem}")));
            }
            named.insert(name.into_inner(), section.or(limits, source.folder()));
        }
        Ok(Self { others: Section::default().or(limits, source.folder()), named })
    }

    pub fn get(&self, name: &str) -> &Plugin {
        self.named.get(name).unwrap_or(&self.others)
    }
}

/// Where a plugin's setting goes, for a message: "`line` under [plugins.NAME]".
pub fn plugin_setting(name: &str, line: &str) -> String {
    let is_bare = !name.is_empty() && name.chars().all(crate::ids::is_label_char);
    format!("`{line}` under [plugins.{}]", if is_bare { name.into() } else { toml::Value::from(name).to_string() })
}
