//! What the log stores of sagas. These shapes are a released format: add optional fields only.
//!
//! A saga is a head, an input and its steps, each under its own key. Steps that run at the same time
//! can then each be logged with their own transaction's decision.

use super::records::{decode, encode, wrap};
use super::store::{Change, Scan, Wait};
use super::{Batch, Log, last_part, under};
use crate::envelope::Origin;
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, SagaId, Serial, VersionId};
use crate::protocol::saga::{Direction, Head, Step};
use crate::value::Param;
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Sagas removed in one write, so that commits never wait long behind a purge.
const PURGE_PAGE: usize = 100;

#[derive(Clone, Serialize, Deserialize)]
pub struct SagaRecord {
    pub id: SagaId,
    pub kind: String,
    pub progress: Head,
    pub step_count: usize,
    /// The plugin version of each operation. A built-in operation has none.
    pub versions: BTreeMap<String, Option<VersionId>>,
    pub started_at: DateTime<Utc>,
    pub finished_at: Option<DateTime<Utc>>,
    /// The error that made the saga start compensating.
    pub error: Option<SagaError>,
    /// Why a compensation has failed for good.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stuck: Option<SagaError>,
    /// The digest of the saga's idempotency key.
    pub key: Option<Digest>,
    /// The latest things that operators did.
    pub actions: Vec<ActionRecord>,
    /// The origin of the saga's events, if an event started the saga or its request had a trace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct SagaError {
    #[serde(flatten)]
    pub error: Error,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<String>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct ActionRecord {
    pub action: String,
    pub at: DateTime<Utc>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StepRecord {
    pub name: String,
    pub operation: String,
    /// The input still holds its references, which give the same values whenever they are filled in.
    pub input: Param,
    pub when: Option<Condition>,
    pub compensate: bool,
    pub timeout_ms: u64,
    pub progress: Step,
    /// Only the latest attempts are kept.
    pub attempts: Vec<Attempt>,
    /// JSON text, so that a null output differs from none.
    pub output: Option<Arc<str>>,
    /// The rollback data, in base64.
    pub rollback_data: Option<Arc<str>>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `$ref`")]
pub struct Condition {
    #[serde(rename = "$ref")]
    pub path: String,
    #[serde(default, deserialize_with = "even_null", skip_serializing_if = "Option::is_none")]
    pub equals: Option<Param>,
    #[serde(default)]
    pub not: bool,
}

fn even_null<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Param>, D::Error> {
    Param::deserialize(input).map(Some)
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Attempt {
    pub direction: Direction,
    pub number: u32,
    pub started_at: DateTime<Utc>,
    pub duration_ms: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

#[derive(Serialize, Deserialize)]
pub struct SagaKey {
    pub id: SagaId,
    /// The digest of the request, which tells a resend from a reuse of the key.
    pub fingerprint: Digest,
}

#[derive(Clone)]
pub struct StoredSaga {
    pub record: SagaRecord,
    pub input: Param,
    pub steps: Vec<StepRecord>,
}

fn step_key(serial: &Serial, index: usize) -> String {
    format!("saga-part/{serial}/{index:03}")
}

fn input_key(serial: &Serial) -> String {
    format!("saga-part/{serial}/input")
}

/// Gives the key that lists a saga under its chain of events, if an event started the saga.
fn chain_key(SagaRecord { id, origin, .. }: &SagaRecord) -> Option<String> {
    let origin = origin.as_ref().filter(|origin| origin.hops > 0)?;
    Some(format!("saga-chain/{}/{}", Digest::of(&origin.correlation), id.serial()))
}

fn folder(finished: bool) -> &'static str {
    if finished { "saga-ended" } else { "saga-open" }
}

impl Batch {
    pub fn start_saga(&mut self, saga: &StoredSaga, fingerprint: &Digest) {
        let SagaRecord { id, key, .. } = &saga.record;
        self.saga_head(&saga.record);
        self.0.extend(chain_key(&saga.record).map(|key| Change::Put(key, wrap(&[]))));
        self.0.push(Change::Put(input_key(&id.serial()), encode(&saga.input)));
        saga.steps.iter().enumerate().for_each(|(index, step)| self.saga_step(id, index, step));
        let kept = || encode(&SagaKey { id: id.clone(), fingerprint: fingerprint.clone() });
        self.0.extend(key.as_ref().map(|key| Change::Put(format!("saga-key/{key}"), kept())));
    }

    pub fn saga_head(&mut self, record: &SagaRecord) {
        let serial = record.id.serial();
        self.0.push(Change::Put(format!("{}/{serial}", folder(record.finished_at.is_some())), encode(record)));
        if let Some(finished_at) = record.finished_at {
            self.0.push(Change::Delete(format!("{}/{serial}", folder(false))));
            self.0.push(Change::Put(format!("saga-age/{}/{serial}", Serial::floor(finished_at)), wrap(&[])));
        }
    }

    pub fn saga_step(&mut self, id: &SagaId, index: usize, step: &StepRecord) {
        self.0.push(Change::Put(step_key(&id.serial(), index), encode(step)));
    }
}

impl Log {
    async fn saga_record(&self, serial: &Serial) -> Result<Option<SagaRecord>> {
        // Unfinished sagas are read first, so that a saga which finishes between the two reads is still found.
        match self.get(format!("{}/{serial}", folder(false))).await? {
            None => self.get(format!("{}/{serial}", folder(true))).await,
            open => Ok(open),
        }
    }

    pub async fn saga(&self, id: &SagaId) -> Result<StoredSaga> {
        let unknown = || Code::NotFound.error(format!("{id} is unknown, or ended longer ago than sagas.retention"));
        let record = self.saga_record(&id.serial()).await?.filter(|record| record.id == *id).ok_or_else(unknown)?;
        let mut parts = self.store.scan(under(&format!("saga-part/{}", id.serial()))).await?;
        let input = decode(&parts.pop().ok_or_else(unknown)?.1)?;
        Ok(StoredSaga { record, input, steps: parts.iter().map(|(_, stored)| decode(stored)).collect::<Result<_>>()? })
    }

    /// Lists the sagas older than `before`, newest first.
    pub async fn sagas_before(&self, finished: bool, before: Option<&Serial>, limit: usize) -> Result<Vec<SagaRecord>> {
        let mut scan = Scan { limit, backwards: true, ..under(folder(finished)) };
        if let Some(serial) = before {
            scan.keys.end = format!("{}/{serial}", folder(finished));
        }
        self.values(scan).await
    }

    /// Lists the sagas that the events of a chain have started, oldest first.
    pub async fn sagas_in_chain(&self, correlation: &str, limit: usize) -> Result<Vec<SagaRecord>> {
        let mut records = Vec::new();
        for key in self.store.keys(Scan { limit, ..under(&format!("saga-chain/{}", Digest::of(correlation))) }).await? {
            records.extend(self.saga_record(&last_part(&key)?).await?);
        }
        Ok(records)
    }

    pub async fn saga_key(&self, key: &Digest) -> Result<Option<SagaKey>> {
        self.get(format!("saga-key/{key}")).await
    }

    /// Removes the sagas that ended before a time, with their idempotency keys.
    pub async fn purge_sagas(&self, before: DateTime<Utc>) -> Result<()> {
        let mut aged = under("saga-age").keys.start..format!("saga-age/{}", Serial::floor(before));
        loop {
            let mut keys = self.take_keys(&mut aged, PURGE_PAGE).await?;
            let serials = keys.iter().map(|aged| last_part(aged)).collect::<Result<Vec<Serial>>>()?;
            let heads = Vec::from_iter(serials.iter().map(|serial| format!("{}/{serial}", folder(true))));
            // The whole page is fetched in one read, so that the purge keeps up with a server at full load.
            for (serial, stored) in serials.iter().zip(self.store.get_each(heads.clone()).await?) {
                if let Some(record) = stored.as_deref().map(decode).transpose()? {
                    keys.extend(chain_key(&record));
                    let SagaRecord { step_count, key, .. } = record;
                    keys.extend((0..step_count).map(|index| step_key(serial, index)));
                    keys.extend(key.map(|key| format!("saga-key/{key}")));
                }
                keys.push(input_key(serial));
            }
            keys.extend(heads);
            if keys.is_empty() {
                return Ok(());
            }
            self.store.write(keys.into_iter().map(Change::Delete).collect(), Wait::Visible).await;
        }
    }
}
