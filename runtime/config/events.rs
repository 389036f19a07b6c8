//! The `[events]` section, and the `[[sources]]` that bring events in.

use super::source::Source;
use super::{count, duration};
use crate::ids::is_label;
use serde::{Deserialize, Deserializer, de};
use std::path::{Path, PathBuf};
use std::time::Duration;
use toml::Spanned;
use url::Url;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Events {
    #[serde(deserialize_with = "source_name")]
    pub source: Option<String>,
    #[serde(deserialize_with = "duration")]
    pub retention: Duration,
    #[serde(deserialize_with = "event_size")]
    pub max_bytes: usize,
    #[serde(deserialize_with = "count")]
    pub max_hops: usize,
    #[serde(deserialize_with = "count")]
    pub max_dead_letters: usize,
    /// These four are the subscriptions' defaults.
    #[serde(deserialize_with = "count")]
    pub max_attempts: usize,
    #[serde(deserialize_with = "duration")]
    pub backoff: Duration,
    #[serde(deserialize_with = "duration")]
    pub max_backoff: Duration,
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
}

impl Default for Events {
    fn default() -> Self {
        Self {
            source: None,
            retention: Duration::from_hours(7 * 24),
            max_bytes: 256 << 10,
            max_hops: 16,
            max_dead_letters: 10_000,
            max_attempts: 50,
            backoff: Duration::from_millis(200),
            max_backoff: Duration::from_mins(1),
            timeout: Duration::from_secs(15),
        }
    }
}

/// An event must fit one packet of MySQL.
fn event_size<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let size = usize::deserialize(input).ok().filter(|size| (1 << 10..=4 << 20).contains(size));
    size.ok_or_else(|| de::Error::custom("expected a whole number from 1024 to 4194304"))
}

fn source_name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let is_valid = |text: &String| (1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    let text = String::deserialize(input).ok().filter(is_valid);
    text.map(Some).ok_or_else(|| de::Error::custom(r#"expected a URI of up to 255 characters, such as "/shop""#))
}

/// Has no `Debug`, so that its password cannot reach a log.
#[derive(Clone, PartialEq)]
pub struct NatsServer {
    pub url: Url,
    pub credentials: Option<PathBuf>,
}

impl NatsServer {
    pub(super) fn new(url: &str, credentials: Option<PathBuf>, folder: &Path) -> Result<Self, String> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "nats" | "tls") && url.has_host());
        let url = url.filter(|url| url.path().len() <= 1 && url.query().is_none());
        let url =
            url.ok_or(r#"`nats` is not a server's URL, such as "nats://127.0.0.1:4222" or "tls://nats.example.com""#)?;
        Ok(Self { url, credentials: credentials.map(|path| folder.join(path)) })
    }
}

/// The parts of a URL that hold no secret.
pub fn location(url: &Url) -> String {
    format!("{}://{}", url.scheme(), &url[url::Position::BeforeHost..url::Position::AfterPort])
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SourceSection {
    name: String,
    nats: String,
    stream: String,
    subject: Option<String>,
    credentials: Option<PathBuf>,
}

#[derive(Clone, PartialEq)]
pub struct EventSource {
    pub name: String,
    pub server: NatsServer,
    pub stream: String,
    pub subject: Option<String>,
}

/// Sources and subscriptions share their names, since both have dead letters.
pub(super) fn check_name(name: &str, taken: &mut Vec<String>) -> Result<(), String> {
    if !is_label(name) {
        return Err("its name has 1 to 64 letters, digits, `_` or `-`".into());
    }
    if taken.contains(&name.to_lowercase()) {
        return Err("another subscription or source has this name".into());
    }
    taken.push(name.to_lowercase());
    Ok(())
}

pub(super) fn check_sources(
    sections: Vec<Spanned<SourceSection>>,
    taken: &mut Vec<String>,
    source: &Source,
) -> anyhow::Result<Vec<EventSource>> {
    let mut check = |section: Spanned<SourceSection>| {
        let (span, SourceSection { name, nats, stream, subject, credentials }) = (section.span(), section.into_inner());
        let server = check_name(&name, taken).and_then(|()| NatsServer::new(&nats, credentials, source.folder()));
        let server = server.map_err(|problem| source.error(span, format!("source `{name}`: {problem}")))?;
        Ok(EventSource { name, server, stream, subject })
    };
    sections.into_iter().map(&mut check).collect()
}
