//! Checks an event that others have made, and adds the attributes that it lacks.

use super::{Event, Publisher, Trace, check_name, check_topic, invalid, key_text, now};
use crate::error::{Result, excerpt};
use crate::value::Param;
use base64::{Engine, prelude::BASE64_STANDARD};
use hashlink::LinkedHashMap;

/// The source of an event in the short form that names none.
const DEFAULT_SOURCE: &str = "/outside";
/// Each field of the short form, with its attribute.
const SHORT: [(&str, &str); 7] = [
    ("id", "id"),
    ("topic", "type"),
    ("key", "partitionkey"),
    ("payload", "data"),
    ("source", "source"),
    ("correlation_id", "correlationid"),
    ("causation_id", "causationid"),
];

/// A CloudEvent, or the short form, as it came.
pub type Attributes = LinkedHashMap<String, Param>;

/// Adds the data of an event in binary mode, where the attributes are headers and the body is the data.
pub fn with_data(mut attributes: Attributes, media_type: Option<&str>, body: &[u8]) -> Result<Attributes> {
    let essence = media_type.and_then(|text| text.split(';').next()).map(|text| text.trim().to_lowercase());
    let is_json = essence.as_ref().is_some_and(|essence| essence.ends_with("/json") || essence.ends_with("+json"));
    let (name, data) = match (serde_json::from_slice(body), str::from_utf8(body)) {
        _ if body.is_empty() => return Ok(attributes),
        (Ok(json), _) if is_json || essence.is_none() => ("data", json),
        (Err(error), _) if is_json => return Err(invalid(format!("its data is not valid JSON: {error}"))),
        (_, Ok(text)) if essence.is_some_and(|essence| essence.starts_with("text/")) => ("data", Param::text(text)),
        _ => ("data_base64", Param::text(BASE64_STANDARD.encode(body))),
    };
    attributes.extend(media_type.map(|text| ("datacontenttype".into(), Param::text(text))));
    attributes.insert(name.into(), data);
    Ok(attributes)
}

fn from_short(fields: Attributes) -> Result<Attributes> {
    let start = [("specversion", "1.0"), ("source", DEFAULT_SOURCE)];
    let mut attributes = Attributes::from_iter(start.map(|(name, text)| (name.into(), Param::text(text))));
    if !fields.contains_key("topic") {
        return Err(invalid(
            "it needs `specversion`, `id`, `source` and `type` as a CloudEvent, or else `id` and `topic`",
        ));
    }
    for (name, value) in fields {
        let (_, attribute) = SHORT.iter().find(|(field, _)| *field == name).ok_or_else(|| {
            invalid(format!(
                "unknown field `{}`; expected {}",
                excerpt(&name),
                SHORT.map(|(field, _)| field).join(", ")
            ))
        })?;
        attributes.replace((*attribute).into(), value);
    }
    Ok(attributes)
}

fn text<'a>(attributes: &'a Attributes, name: &str) -> Result<Option<&'a str>> {
    match attributes.get(name) {
        None => Ok(None),
        Some(Param::Text(text)) => Ok(Some(text)),
        Some(other) => Err(invalid(format!("`{name}` must be a string, and is {other}"))),
    }
}

fn required<'a>(attributes: &'a Attributes, name: &str) -> Result<&'a str> {
    let text = text(attributes, name)?.ok_or_else(|| invalid(format!("it has no `{name}`")))?;
    check_name(name, text).map(|()| text)
}

fn check(attributes: &Attributes) -> Result<()> {
    for (name, value) in attributes.iter().filter(|(name, _)| !matches!(name.as_str(), "data" | "data_base64")) {
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit()) {
            return Err(invalid(format!(
                "the attribute name `{}` is not lower-case letters and digits",
                excerpt(name)
            )));
        }
        if matches!(value, Param::Json(_)) {
            return Err(invalid(format!(
                "the attribute `{}` is an array or an object; put it in `data`",
                excerpt(name)
            )));
        }
    }
    match required(attributes, "specversion")? {
        "1.0" => {}
        other => return Err(invalid(format!("`specversion` must be \"1.0\", and is `{}`", excerpt(other)))),
    }
    required(attributes, "source")?;
    check_topic(required(attributes, "type")?)?;
    for name in ["correlationid", "causationid"] {
        text(attributes, name)?.map(|id| check_name(name, id)).transpose()?;
    }
    if let Some(time) = text(attributes, "time")?.filter(|time| chrono::DateTime::parse_from_rfc3339(time).is_err()) {
        return Err(invalid(format!("`time` is not in RFC 3339, as 2026-03-04T12:00:00Z is: `{}`", excerpt(time))));
    }
    match text(attributes, "data_base64")? {
        Some(_) if attributes.contains_key("data") => Err(invalid("it has both `data` and `data_base64`")),
        Some(data) if BASE64_STANDARD.decode(data).is_err() => Err(invalid("`data_base64` is not base64")),
        _ => Ok(()),
    }
}

/// Coming in counts as a hop, so that a loop through another system ends too.
fn hops(attributes: &Attributes) -> Result<u32> {
    let Some(given) = attributes.get("hops") else { return Ok(0) };
    let count = if let Param::Number(digits) | Param::Text(digits) = given { digits.parse::<u32>().ok() } else { None };
    count.map(|count| count.saturating_add(1)).ok_or_else(|| invalid(format!("`hops` is not a count: {given}")))
}

impl Publisher {
    /// `trace` is for an event that has none of its own.
    pub fn outside(&self, mut attributes: Attributes, trace: Option<&Trace>) -> Result<Event> {
        attributes.retain(|_, value| *value != Param::Null);
        if !attributes.contains_key("specversion") {
            attributes = from_short(attributes)?;
        }
        check(&attributes)?;
        let id = required(&attributes, "id")?;
        let correlation = text(&attributes, "correlationid")?.unwrap_or(id);
        let trace = text(&attributes, "traceparent")?.and_then(Trace::parse).or(trace.cloned());
        let key = match attributes.get("partitionkey") {
            None => key_text(attributes.get("subject")).unwrap_or_default(),
            given => key_text(given)?,
        };
        let added = [
            ("time", Some(Param::text(text(&attributes, "time")?.map_or_else(now, String::from)))),
            ("partitionkey", key.map(Param::text)),
            ("correlationid", Some(Param::text(correlation))),
            ("traceparent", Some(Param::text(trace.unwrap_or_else(|| Trace::of_chain(correlation)).as_str()))),
            ("hops", Some(Param::Number(hops(&attributes)?.to_string().into()))),
        ];
        for (name, value) in added.into_iter().filter_map(|(name, value)| Some((name, value?))) {
            attributes.replace(name.into(), value);
        }
        // Here it is a live event, whatever it was to its sender.
        attributes.remove("backfill");
        Event::stored(serde_json::to_string(&attributes).map_err(invalid)?)?.within(self.max_bytes)
    }
}
