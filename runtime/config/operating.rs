//! The sections `[tls]`, `[admin]`, `[alerts]` and `[tracing]`.

use super::duration;
use super::source::Source;
use super::subscription::{Secrets, signing_secrets, web_url};
use serde::{Deserialize, Deserializer, de};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use url::Url;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Tls {
    /// Reads this section alone, as a client does.
    pub fn load(path: &Path) -> anyhow::Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Only {
            tls: Option<Tls>,
        }
        let source = Source::read(path)?;
        Ok(source.parse::<Only>(|section| section == "tls")?.tls.map(|tls| tls.within(source.folder())))
    }

    pub(super) fn within(self, folder: &Path) -> Self {
        Self { cert: folder.join(self.cert), key: folder.join(self.key) }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    #[serde(deserialize_with = "duration")]
    pub stuck_after: Duration,
    #[serde(deserialize_with = "duration")]
    pub audit_retention: Duration,
}

impl Default for Admin {
    fn default() -> Self {
        Self { stuck_after: Duration::from_mins(1), audit_retention: Duration::from_hours(90 * 24) }
    }
}

/// Has no `Debug`, so that its secrets cannot reach a log.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Alerts {
    #[serde(deserialize_with = "url")]
    pub webhook: Url,
    #[serde(default, deserialize_with = "secrets")]
    pub secret: Vec<String>,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    #[serde(default = "an_hour", deserialize_with = "duration")]
    pub repeat: Duration,
}

/// Has no `Debug`, so that its headers cannot reach a log.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tracing {
    #[serde(deserialize_with = "url")]
    pub endpoint: Url,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    #[serde(default, deserialize_with = "ratio")]
    pub sample_ratio: Option<f64>,
    pub service_name: Option<String>,
}

fn an_hour() -> Duration {
    Duration::from_hours(1)
}

fn url<'de, D: Deserializer<'de>>(input: D) -> Result<Url, D::Error> {
    web_url("this", &String::deserialize(input)?).map_err(de::Error::custom)
}

fn secrets<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    signing_secrets(Some(Secrets::deserialize(input)?)).map_err(de::Error::custom)
}

fn ratio<'de, D: Deserializer<'de>>(input: D) -> Result<Option<f64>, D::Error> {
    let ratio = f64::deserialize(input).ok().filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.map(Some).ok_or_else(|| de::Error::custom("expected a number from 0 to 1"))
}
