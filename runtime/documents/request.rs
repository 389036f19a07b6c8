//! A document transaction as it is sent, and as it is once checked.

use super::patch::Patch;
use crate::documents::storage::Address;
use crate::error::{Code, Result, excerpt};
use crate::ids::Digest;
use crate::value::{Param, exact_number};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_ID_BYTES: usize = 1023;
const MAX_PARTITION_KEY_BYTES: usize = 2048;
const MAX_PARTITION_KEY_PARTS: usize = 3;

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[schemars(rename = "DocumentAccess")]
pub enum Kind {
    Write,
    Read,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "DocumentRequest")]
pub struct Request {
    pub operation_type: Kind,
    pub operations: Vec<Written>,
}

/// Its serialised form is part of a stored fingerprint, so a new field must be skipped when absent.
#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "DocumentOperation")]
pub struct Written {
    /// Create, Replace, Upsert, Patch, Delete or Read.
    operation_type: String,
    database_rid: String,
    container_rid: String,
    // Optional only so that a missing one is not taken for null.
    #[serde(default, deserialize_with = "super::patch::present")]
    partition_key: Option<Param>,
    id: String,
    resource_body: Option<Param>,
    if_match_etag: Option<String>,
    if_none_match_etag: Option<String>,
    /// A resend may carry a newer session token.
    #[serde(skip_serializing)]
    pub session_token: Option<String>,
}

pub enum Action {
    Create(String),
    Replace(String),
    Upsert(String),
    Patch(Patch),
    Delete,
    Read,
}

pub struct Operation {
    /// `database/container`.
    pub container: String,
    /// The first part of the partition key.
    pub routing_key: Param,
    pub address: Address,
    pub action: Action,
    /// What a write must find, or what a reader already has.
    pub etag: Option<String>,
}

impl Request {
    pub fn fingerprint(&self) -> Result<Digest> {
        serde_json::to_vec(&self.operations).map(Digest::of).map_err(|error| Code::Internal.error(error))
    }
}

/// `"a"`, `["a"]` and `"[\"a\"]"` are one key, and so are `7` and `7.0`.
pub fn partition_key(given: &Param) -> Result<Vec<Param>, String> {
    let serialised = if let Param::Text(text) = given { serde_json::from_str(text).ok() } else { None };
    let parts = serialised.or_else(|| given.elements()).unwrap_or_else(|| vec![given.clone()]);
    let canonical = |part| match part {
        Param::Number(digits) => Some(Param::Number(exact_number(&digits)?.normalized().to_plain_string().into())),
        Param::Json(_) => None,
        other => Some(other),
    };
    let parts = Some(parts).filter(|parts| (1..=MAX_PARTITION_KEY_PARTS).contains(&parts.len()));
    parts.and_then(|parts| parts.into_iter().map(canonical).collect()).ok_or_else(|| {
        format!("`partitionKey` is a string, number, boolean or null, or an array of 1 to {MAX_PARTITION_KEY_PARTS} of those")
    })
}

/// JSON's grammar allows half of a surrogate pair, but no string can hold one.
fn is_unicode(json: &str) -> bool {
    let (mut rest, mut units) = (json, Vec::new());
    while let Some((before, escape)) = rest.split_once('\\') {
        let unit = escape.strip_prefix('u').and_then(|digits| u16::from_str_radix(digits.get(..4)?, 16).ok());
        units.extend((!before.is_empty()).then_some(0));
        units.push(unit.unwrap_or(0));
        rest = escape.get(if unit.is_some() { 5 } else { 1 }..).unwrap_or_default();
    }
    char::decode_utf16(units).all(|c| c.is_ok())
}

impl Written {
    fn json(&self) -> Result<&str, String> {
        match &self.resource_body {
            Some(Param::Json(json)) if is_unicode(json) => Ok(json),
            Some(Param::Json(_)) => Err("a string in `resourceBody` is not valid Unicode".into()),
            _ => Err(format!("{} needs an object as its `resourceBody`", self.operation_type)),
        }
    }

    fn document(&self) -> Result<String, String> {
        #[derive(Deserialize)]
        struct Named {
            #[serde(default, deserialize_with = "super::patch::present")]
            id: Option<Param>,
        }
        let json = Some(self.json()?).filter(|json| json.starts_with('{')).ok_or("`resourceBody` must be an object")?;
        let Named { id } = serde_json::from_str(json).map_err(|error| format!("`resourceBody`: {error}"))?;
        if id.is_some_and(|id| id != Param::text(&self.id)) {
            return Err("the `id` in `resourceBody` differs from the operation's".into());
        }
        Ok(json.into())
    }

    pub fn check(&self, kind: Kind) -> Result<Operation, String> {
        let action = match (kind, self.operation_type.as_str()) {
            (Kind::Write, "Create") => Action::Create(self.document()?),
            (Kind::Write, "Replace") => Action::Replace(self.document()?),
            (Kind::Write, "Upsert") => Action::Upsert(self.document()?),
            (Kind::Write, "Patch") => Action::Patch(Patch::parse(self.json()?)?),
            (Kind::Write, "Delete") | (Kind::Read, "Read") if self.resource_body.is_some() => {
                return Err(format!("{} takes no `resourceBody`", self.operation_type));
            }
            (Kind::Write, "Delete") => Action::Delete,
            (Kind::Read, "Read") => Action::Read,
            (Kind::Write, other) => {
                return Err(format!(
                    "a Write takes Create, Replace, Upsert, Delete and Patch, not `{}`",
                    excerpt(other)
                ));
            }
            (Kind::Read, other) => return Err(format!("a Read takes only Read, not `{}`", excerpt(other))),
        };
        let etag = match (kind, &self.if_match_etag, &self.if_none_match_etag) {
            (Kind::Write, etag, None) | (Kind::Read, None, etag) => etag.clone(),
            _ => return Err("`ifMatchEtag` is for writes, and `ifNoneMatchEtag` for reads".into()),
        };
        if !(1..=MAX_ID_BYTES).contains(&self.id.len()) || self.id.contains(char::is_control) {
            return Err(format!("`id` has 1 to {MAX_ID_BYTES} bytes, and no control character"));
        }
        let parts = partition_key(self.partition_key.as_ref().ok_or("missing field `partitionKey`")?)?;
        let key = format!("[{}]", parts.iter().map(Param::to_json).collect::<Vec<_>>().join(","));
        if key.len() > MAX_PARTITION_KEY_BYTES {
            return Err(format!("`partitionKey` is longer than {MAX_PARTITION_KEY_BYTES} bytes"));
        }
        Ok(Operation {
            container: format!("{}/{}", self.database_rid, self.container_rid),
            routing_key: parts[0].clone(),
            address: Address::new(key, self.id.clone()),
            action,
            etag,
        })
    }
}

#[test]
fn only_whole_surrogate_pairs_are_unicode() {
    assert!([r"\ud83d\ude00", r"\\ud800", r"é\n\u00e9"].into_iter().all(is_unicode));
    assert!(![r"\ud83d", r"\ude00", r"\ud83d \ude00", r"\ud83d\n\ude00"].into_iter().any(is_unicode));
}
