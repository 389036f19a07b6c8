//! Events, in the JSON format of CloudEvents 1.0. That text is what is stored and delivered.

mod origin;
mod outside;
mod topic;

pub use origin::{Origin, Trace};
pub use outside::{Attributes, with_data};
pub use topic::{Topics, check_topic};

use crate::error::{Code, Error, Result, excerpt};
use crate::ids::Digest;
use crate::value::Param;
use chrono::{SecondsFormat, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The limit lets an id fit an index on every engine.
const MAX_NAME_BYTES: usize = 255;

fn invalid(problem: impl std::fmt::Display) -> Error {
    Code::InvalidEvent.error(problem)
}

fn check_name(attribute: &str, text: &str) -> Result<()> {
    if (1..=MAX_NAME_BYTES).contains(&text.len()) && !text.contains(char::is_control) {
        return Ok(());
    }
    Err(invalid(format!("`{attribute}` must have 1 to {MAX_NAME_BYTES} bytes, and no control character")))
}

fn now() -> String {
    Utc::now().to_rfc3339_opts(SecondsFormat::Micros, true)
}

/// The attributes that Shardwright itself reads, beside the whole text.
#[derive(Deserialize)]
pub struct Event {
    pub id: String,
    pub source: String,
    #[serde(rename = "type")]
    pub topic: String,
    pub time: String,
    #[serde(rename = "partitionkey")]
    pub key: Option<String>,
    #[serde(rename = "correlationid")]
    pub correlation: String,
    #[serde(rename = "causationid")]
    pub causation: Option<String>,
    #[serde(rename = "traceparent")]
    pub trace: Trace,
    pub hops: u32,
    /// It is a row of a backfill's snapshot.
    #[serde(default)]
    pub backfill: bool,
    #[serde(skip)]
    pub json: String,
}

impl Event {
    pub fn stored(json: String) -> Result<Self> {
        let event =
            serde_json::from_str(&json).map_err(|error| invalid(format!("the stored event is damaged: {error}")))?;
        Ok(Self { json, ..event })
    }

    fn within(self, max_bytes: usize) -> Result<Self> {
        if self.json.len() <= max_bytes {
            return Ok(self);
        }
        let (topic, bytes) = (&self.topic, self.json.len());
        Err(Code::EventTooLarge
            .error(format!("the event `{topic}` has {bytes} bytes, and events.max_bytes is {max_bytes}")))
    }

    /// Binary data gives a string in base64.
    pub fn payload(&self) -> Param {
        #[derive(Deserialize)]
        struct Data<'a> {
            #[serde(borrow)]
            data: Option<&'a serde_json::value::RawValue>,
            data_base64: Option<&'a serde_json::value::RawValue>,
        }
        serde_json::from_str(&self.json)
            .ok()
            .and_then(|read: Data| read.data.or(read.data_base64))
            .map_or(Param::Null, |data| Param::of_json(data.get()))
    }

    /// Two events with the same source and id are one event.
    pub fn identity(&self) -> Digest {
        Digest::of(format!("{}\n{}", self.source, self.id))
    }

    /// Gives the origin of all the events that this event causes.
    pub fn effects(&self) -> Origin {
        Origin {
            correlation: self.correlation.clone(),
            causation: self.id.clone(),
            trace: Some(self.trace.clone()),
            hops: self.hops.saturating_add(1),
        }
    }
}

/// A `publish` operation. Its serialised form is part of a stored fingerprint, so a new field must be skipped when absent.
#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `topic`")]
pub struct Publish {
    pub topic: String,
    pub key: Option<Param>,
    pub payload: Option<Param>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub correlation_id: Option<String>,
}

/// Makes this installation's events.
pub struct Publisher {
    pub source: String,
    pub max_bytes: usize,
}

#[derive(Serialize)]
struct Written<'a> {
    specversion: &'static str,
    id: &'a str,
    source: &'a str,
    r#type: &'a str,
    time: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    subject: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    partitionkey: Option<&'a str>,
    correlationid: &'a str,
    causationid: &'a str,
    traceparent: &'a str,
    hops: u32,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    backfill: bool,
    datacontenttype: &'static str,
    data: Option<&'a Param>,
}

fn key_text(key: Option<&Param>) -> Result<Option<String>> {
    match key {
        None | Some(Param::Null) => Ok(None),
        Some(Param::Text(key) | Param::Number(key)) => check_name("key", key).map(|()| Some(key.to_string())),
        Some(other) => {
            Err(invalid(format!("`key` must be a string or a number, and is {}", excerpt(&other.to_json()))))
        }
    }
}

impl Publisher {
    /// Says whether this installation made an event. It asks no shard, since an event may come back long after it was
    /// deleted.
    pub fn has_made(&self, event: &Event) -> bool {
        event.source == self.source && uuid::Uuid::try_parse(&event.id).is_ok_and(|id| id.get_version_num() == 7)
    }

    pub fn event(&self, publish: &Publish, origin: &Origin) -> Result<Event> {
        self.make(publish, origin, false)
    }

    pub fn snapshot_row(&self, publish: &Publish, origin: &Origin) -> Result<Event> {
        self.make(publish, origin, true)
    }

    fn make(&self, publish: &Publish, origin: &Origin, backfill: bool) -> Result<Event> {
        check_topic(&publish.topic)?;
        let correlation = publish.correlation_id.as_ref().unwrap_or(&origin.correlation).clone();
        check_name("correlation_id", &correlation)?;
        // The ids are ordered by time, which keeps their index compact.
        let id =
            uuid::Builder::from_unix_timestamp_millis(Utc::now().timestamp_millis().unsigned_abs(), &rand::random());
        let event = Event {
            id: id.into_uuid().to_string(),
            source: self.source.clone(),
            topic: publish.topic.clone(),
            time: now(),
            key: key_text(publish.key.as_ref())?,
            trace: origin.trace.clone().unwrap_or_else(|| Trace::of_chain(&correlation)),
            correlation,
            causation: Some(origin.causation.clone()),
            hops: origin.hops,
            backfill,
            json: String::new(),
        };
        let written = Written {
            specversion: "1.0",
            id: &event.id,
            source: &event.source,
            r#type: &event.topic,
            time: &event.time,
            subject: event.key.as_deref(),
            partitionkey: event.key.as_deref(),
            correlationid: &event.correlation,
            causationid: &origin.causation,
            traceparent: event.trace.as_str(),
            hops: event.hops,
            backfill,
            datacontenttype: "application/json",
            data: publish.payload.as_ref(),
        };
        let json = serde_json::to_string(&written).map_err(invalid)?;
        Event { json, ..event }.within(self.max_bytes)
    }
}
