//! The config file's text: `${NAME}` substitution, and errors that give a line but never a secret.

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use std::ops::Range;
use std::path::{Path, PathBuf};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

const MAX_BYTES: u64 = 16 << 20;

pub struct Source {
    path: PathBuf,
    folder: PathBuf,
    text: String,
    /// The text's variables have been replaced already.
    is_expanded: bool,
}

impl Source {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let hint = if path.exists() { "" } else { " (`shardwright init DIR` writes one; --config names another)" };
        let text = crate::disk::read_text(path, MAX_BYTES)
            .with_context(|| format!("cannot read the config file {}{hint}", path.display()))?;
        let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
        Ok(Self { path: path.to_owned(), folder, text, is_expanded: false })
    }

    /// Other values, as if they stood in the same file.
    pub fn with_values(&self, values: &toml::Table) -> Self {
        Self { path: self.path.clone(), folder: self.folder.clone(), text: values.to_string(), is_expanded: true }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn error(&self, span: Range<usize>, message: impl AsRef<str>) -> anyhow::Error {
        let line = 1 + self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count();
        let place =
            if self.is_expanded { "without the changes that need a restart".into() } else { format!("line {line}") };
        anyhow!("{}, {place}: {}", self.path.display(), message.as_ref())
    }

    pub fn parse<T: DeserializeOwned>(&self, wanted: impl Fn(&str) -> bool) -> anyhow::Result<T> {
        // toml's own rendering of an error quotes the line, which may hold a password.
        let explain = |error: toml::de::Error| self.error(error.span().unwrap_or_default(), rewrite(error.message()));
        let mut root = DeTable::parse(&self.text).map_err(explain)?;
        for (section, value) in root.get_mut().iter_mut() {
            if wanted(section.get_ref()) && !self.is_expanded {
                self.substitute(value)?;
            }
        }
        T::deserialize(toml::de::Deserializer::from(root)).map_err(explain)
    }

    fn substitute(&self, value: &mut Spanned<DeValue>) -> anyhow::Result<()> {
        let span = value.span();
        match value.get_mut() {
            DeValue::String(text) => *text = expand(text).map_err(|problem| self.error(span, problem))?.into(),
            DeValue::Array(items) => items.iter_mut().try_for_each(|item| self.substitute(item))?,
            DeValue::Table(table) => table.iter_mut().try_for_each(|(_, item)| self.substitute(item))?,
            _ => {}
        }
        Ok(())
    }
}

fn expand(mut text: &str) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            text = after;
            continue;
        }
        let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let (name, rest) = after
            .split_once('}')
            .filter(|(name, _)| is_name(name))
            .ok_or("`${` must start a variable such as ${NAME}; write `$${` for the characters themselves")?;
        expanded += &std::env::var(name).map_err(|_| format!("the environment variable {name} is not set"))?;
        text = rest;
    }
    Ok(expanded + text)
}

/// Adds the nearest key to serde's "unknown field", and drops values that serde quotes.
fn rewrite(message: &str) -> String {
    if let Some(rest) = message.strip_prefix("unknown field ") {
        let mut names = rest.split('`').skip(1).step_by(2);
        let unknown = names.next().unwrap_or_default();
        if let Some(nearest) = names.min_by_key(|name| strsim::damerau_levenshtein(unknown, name)) {
            return format!("unknown key `{unknown}`; the nearest valid key is `{nearest}`");
        }
    }
    match (message.split_once("string \""), message.rsplit_once("\", expected ")) {
        (Some((before, _)), Some((_, expected))) => format!("{before}a string, expected {expected}"),
        _ if message.starts_with('`') && message.contains("://") => "a URL does not belong here".into(),
        _ => message.replace("missing field", "missing key"),
    }
}
