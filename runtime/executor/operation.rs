//! One operation of a request: a statement, a change to a temporal table, or an event.

use crate::envelope::Publish;
use crate::error::{Code, Result, excerpt};
use crate::routing::{Given, UnderKey, Validity};
use crate::value::{Param, time};
use chrono::{NaiveDateTime, SubsecRound};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Its serialised form is part of a stored fingerprint, so a new field must be skipped when absent.
#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `sql`")]
pub struct Operation {
    pub sql: Option<String>,
    #[serde(default)]
    pub params: Vec<Param>,
    pub shard: Option<String>,
    /// Runs the statement on this key's shard, wherever a rebalancing has put the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Box<UnderKey>>,
    pub expect_rows: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_between: Option<[String; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub new_version: Option<Box<Change>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub terminate: Option<Box<Change>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub publish: Option<Box<Publish>>,
}

impl Operation {
    pub(super) fn given(&self) -> Result<Given<'_>> {
        let validity = match (&self.valid_at, &self.valid_between) {
            (None, None) => None,
            (Some(at), None) => instant("valid_at", at).map(|at| Some(Validity { first: at, last: at }))?,
            (None, Some([from, to])) => {
                let (first, end) = (instant("valid_between", from)?, instant("valid_between", to)?);
                if end <= first {
                    return Err(
                        Code::InvalidRequest.error("the second time of `valid_between` must be later than the first")
                    );
                }
                Some(Validity { first, last: end - chrono::TimeDelta::microseconds(1) })
            }
            _ => return Err(Code::InvalidRequest.error("give `valid_at` or `valid_between`, not both")),
        };
        Ok(Given {
            params: &self.params,
            shard: self.shard.as_deref(),
            key: self.key.as_deref(),
            validity,
            may_look_up: false,
        })
    }
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `table`, `entity` and `at`")]
#[schemars(rename = "VersionChange")]
pub struct Change {
    pub(super) table: String,
    /// An array if the entity has several columns.
    pub(super) entity: Param,
    pub(super) at: String,
    #[serde(default)]
    pub(super) set: BTreeMap<String, Param>,
}

/// RFC 3339, a date, or `now`.
pub fn instant(field: &str, text: &str) -> Result<NaiveDateTime> {
    let parsed =
        if text == "now" { Some(chrono::Utc::now().naive_utc().trunc_subsecs(6)) } else { time::parse_timestamp(text) };
    parsed.ok_or_else(|| {
        Code::InvalidValue.error(format!("`{field}`: `{}` is not a date, an RFC 3339 time or `now`", excerpt(text)))
    })
}
