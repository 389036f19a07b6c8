//! The `[[subscriptions]]` sections.

use super::events::{Events, NatsServer, check_name};
use super::plugin::{some_count, some_duration};
use super::sagas::Sagas;
use super::source::Source;
use crate::envelope::{Topics, check_topic};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use toml::Spanned;
use url::Url;

const MAX_CONCURRENCY: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Start {
    #[default]
    Now,
    Earliest,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a secret, or a list of secrets")]
pub(super) enum Secrets {
    One(String),
    Several(Vec<String>),
}

impl Secrets {
    pub fn list(self) -> Vec<String> {
        match self {
            Self::One(secret) => vec![secret],
            Self::Several(secrets) => secrets,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = r#"a table such as { sql = "SELECT …" }"#)]
struct BackfillSection {
    sql: String,
    key: Option<String>,
    topic: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    name: String,
    topic: Topics,
    plugin: Option<String>,
    webhook: Option<String>,
    nats: Option<String>,
    saga: Option<String>,
    secret: Option<Secrets>,
    headers: Option<BTreeMap<String, String>>,
    subject: Option<String>,
    credentials: Option<PathBuf>,
    start: Option<Start>,
    backfill: Option<BackfillSection>,
    #[serde(default, deserialize_with = "some_count")]
    batch: Option<usize>,
    #[serde(default, deserialize_with = "some_count")]
    concurrency: Option<usize>,
    #[serde(default, deserialize_with = "some_count")]
    max_attempts: Option<usize>,
    #[serde(default, deserialize_with = "some_duration")]
    backoff: Option<Duration>,
    #[serde(default, deserialize_with = "some_duration")]
    max_backoff: Option<Duration>,
    #[serde(default, deserialize_with = "some_duration")]
    timeout: Option<Duration>,
}

/// Has no `Debug`, so that its secrets cannot reach a log.
#[derive(Clone, PartialEq)]
pub enum Target {
    Plugin {
        name: String,
        batch: usize,
    },
    Webhook {
        url: Url,
        secrets: Vec<String>,
        headers: BTreeMap<String, String>,
    },
    /// `{topic}` in the subject stands for the event's.
    Nats {
        server: NatsServer,
        subject: Option<String>,
    },
    Saga {
        kind: String,
    },
}

impl Target {
    pub fn plugin(&self) -> Option<&str> {
        if let Self::Plugin { name, .. } = self { Some(name) } else { None }
    }
}

#[derive(Clone, PartialEq)]
pub struct Backfill {
    pub sql: String,
    /// A column of the result.
    pub key: Option<String>,
    pub topic: String,
}

#[derive(Clone, PartialEq)]
pub struct Subscription {
    pub name: String,
    pub topics: Topics,
    pub target: Target,
    pub start: Start,
    pub backfill: Option<Backfill>,
    pub concurrency: usize,
    pub max_attempts: u32,
    pub backoff: Duration,
    pub max_backoff: Duration,
    pub timeout: Duration,
}

/// The key in a secret of the Standard Webhooks specification.
pub fn signing_key(secret: &str) -> Option<Vec<u8>> {
    let key = BASE64_STANDARD.decode(secret.strip_prefix("whsec_").unwrap_or(secret)).ok();
    key.filter(|key| (24..=64).contains(&key.len()))
}

pub(super) fn web_url(what: &str, url: &str) -> Result<Url, String> {
    let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or_else(|| format!("{what} is not an http or https URL"))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(format!(r#"{what} has a user or password; send them as `headers = {{ Authorization = "…" }}`"#));
    }
    Ok(url)
}

pub(super) fn signing_secrets(secrets: Option<Secrets>) -> Result<Vec<String>, String> {
    let secrets = secrets.map(Secrets::list).unwrap_or_default();
    if secrets.iter().any(|secret| signing_key(secret).is_none()) {
        return Err(
            "a `secret` is `whsec_` and 24 to 64 bytes in base64, such as `openssl rand -base64 32` gives".into()
        );
    }
    Ok(secrets)
}

impl Section {
    /// Takes the keys that belong to the target, so that any left over belong to another.
    fn target(&mut self, sagas: &Sagas, folder: &Path) -> Result<Target, String> {
        match (self.plugin.take(), self.webhook.take(), self.nats.take(), self.saga.take()) {
            (Some(name), None, None, None) => Ok(Target::Plugin { name, batch: self.batch.take().unwrap_or(64) }),
            (None, Some(url), None, None) => Ok(Target::Webhook {
                url: web_url("`webhook`", &url)?,
                secrets: signing_secrets(self.secret.take())?,
                headers: self.headers.take().unwrap_or_default(),
            }),
            (None, None, Some(url), None) => {
                if self.subject.as_ref().is_some_and(|subject| check_topic(&subject.replace("{topic}", "a")).is_err()) {
                    return Err(r#"`subject` is not one such as "orders" or "shop.{topic}""#.into());
                }
                Ok(Target::Nats {
                    server: NatsServer::new(&url, self.credentials.take(), folder)?,
                    subject: self.subject.take(),
                })
            }
            (None, None, None, Some(kind)) if sagas.types.contains_key(&kind) => Ok(Target::Saga { kind }),
            (None, None, None, Some(kind)) => Err(format!("the config has no [sagas.types.{kind}]")),
            _ => Err("give it exactly one of `plugin`, `webhook`, `nats` and `saga`".into()),
        }
    }

    fn check(mut self, events: &Events, sagas: &Sagas, folder: &Path) -> Result<Subscription, String> {
        let target = self.target(sagas, folder)?;
        let strays = [
            (self.secret.is_some(), "`secret` is only for a `webhook`"),
            (self.headers.is_some(), "`headers` is only for a `webhook`"),
            (self.subject.is_some(), "`subject` is only for `nats`"),
            (self.credentials.is_some(), "`credentials` is only for `nats`"),
            (self.batch.is_some(), "`batch` is only for a `plugin`"),
            (self.topic.0.is_empty(), "`topic` is empty"),
            (self.start.is_some() && self.backfill.is_some(), "it starts with its `backfill`, so it takes no `start`"),
            (self.concurrency > Some(MAX_CONCURRENCY), "`concurrency` is at most 1024"),
        ];
        if let Some((_, problem)) = strays.into_iter().find(|(is_wrong, _)| *is_wrong) {
            return Err(problem.into());
        }
        let backfill = self.backfill.map(|BackfillSection { sql, key, topic }| {
            let topic = topic.unwrap_or_else(|| self.topic.0[0].clone());
            let unnamed = |_| "its `backfill` needs a `topic` without `*` for the snapshot's rows";
            check_topic(&topic).map(|()| Backfill { sql, key, topic }).map_err(unnamed)
        });
        Ok(Subscription {
            name: self.name,
            topics: self.topic,
            start: self.start.unwrap_or_default(),
            backfill: backfill.transpose()?,
            // Each delivery to a plugin holds a connection to a shard.
            concurrency: self.concurrency.unwrap_or(if matches!(target, Target::Plugin { .. }) { 12 } else { 64 }),
            target,
            max_attempts: self.max_attempts.unwrap_or(events.max_attempts) as u32,
            backoff: self.backoff.unwrap_or(events.backoff),
            max_backoff: self.max_backoff.unwrap_or(events.max_backoff),
            timeout: self.timeout.unwrap_or(events.timeout),
        })
    }
}

pub(super) fn check(
    sections: Vec<Spanned<Section>>,
    (events, sagas): (&Events, &Sagas),
    taken: &mut Vec<String>,
    source: &Source,
) -> anyhow::Result<Vec<Subscription>> {
    let mut check = |section: Spanned<Section>| {
        let (span, name) = (section.span(), section.get_ref().name.clone());
        let checked =
            check_name(&name, taken).and_then(|()| section.into_inner().check(events, sagas, source.folder()));
        checked.map_err(|problem| source.error(span, format!("subscription `{name}`: {problem}")))
    };
    sections.into_iter().map(&mut check).collect()
}
