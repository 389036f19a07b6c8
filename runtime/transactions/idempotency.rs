//! Carries out the effects of [`protocol::idempotency`](crate::protocol::idempotency), and keeps replies in their
//! stored form.

use super::context::Context;
use crate::error::{Code, Result};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::log::KeptReply;
use crate::protocol::idempotency::{Effect, Event, KeyCheck};
use serde::Serialize;
use serde_json::value::RawValue;

/// A kept reply must fit MySQL's default packet size, with room to spare.
const MAX_KEPT_REPLY_BYTES: usize = 4 << 20;

/// Renders results as the front end will send them, since a resend gets the same bytes.
pub type Encode<T> = fn(T) -> Result<Box<RawValue>>;

pub struct Idempotency<T> {
    pub key: Digest,
    /// The fingerprint covers all that decides what the request does, and so tells a resend from a reuse of the key.
    pub fingerprint: Digest,
    pub encode: Encode<T>,
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Results<T> {
    Typed(T),
    /// The request has an idempotency key, so its results are in the form in which they are kept.
    Encoded(Box<RawValue>),
}

impl<T> Results<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Results<U> {
        match self {
            Self::Typed(results) => Results::Typed(change(results)),
            Self::Encoded(results) => Results::Encoded(results),
        }
    }

    /// Gives the results of a request without an idempotency key.
    pub fn typed(self) -> Result<T> {
        let Self::Typed(results) = self else { return Err(Code::Internal.error("the results are encoded")) };
        Ok(results)
    }
}

/// The digest of a request's JSON form, which ignores how the client has laid that out. This is a stored format.
pub fn fingerprint(request: &impl Serialize) -> Result<Digest> {
    serde_json::to_vec(request).map(Digest::of).map_err(|error| Code::Internal.error(error))
}

impl<T> Idempotency<T> {
    pub fn to_keep(&self, id: TransactionId, shards: Vec<ShardId>, results: T) -> Result<KeptReply> {
        let results = (self.encode)(results)?;
        if results.get().len() > MAX_KEPT_REPLY_BYTES {
            let most = MAX_KEPT_REPLY_BYTES >> 20;
            let why = "the results are kept for a resend with the idempotency key";
            return Err(Code::ResultTooLarge.error(format!("{why}, so they may have {most} MiB; split the request")));
        }
        Ok(KeptReply { id, fingerprint: self.fingerprint.clone(), shards, results })
    }
}

/// One attempt's check of a key that the request has locked.
pub struct KeyChecker<'a> {
    context: &'a Context,
    key: &'a Digest,
    fingerprint: &'a Digest,
    machine: KeyCheck,
    effect: Effect,
}

impl<'a> KeyChecker<'a> {
    pub fn new<T>(context: &'a Context, Idempotency { key, fingerprint, .. }: &'a Idempotency<T>) -> Self {
        let (machine, effect) = KeyCheck::start();
        Self { context, key, fingerprint, machine, effect }
    }

    pub fn is_new(&self) -> bool {
        self.machine.is_new()
    }

    /// Call this once the branches are open, with the shard whose marker has the key, if one has.
    pub async fn after_opening(&mut self, taken_on: Option<ShardId>) -> Result<Option<KeptReply>> {
        self.effect = self.machine.handle(Event::Opened(taken_on));
        self.advance().await
    }

    /// Goes on until the request is to open its branches or to run, or gives the reply of an earlier one.
    pub async fn advance(&mut self) -> Result<Option<KeptReply>> {
        let (Context { log, nodes, shards, .. }, key, mut found) = (self.context, self.key, None::<KeptReply>);
        loop {
            let event = match &self.effect {
                // The key's lock may come from a node that has just departed. Catching up then closes the gates, so
                // that a resend waits until its shard's markers are in the log.
                Effect::FindDoubt => Event::Doubt(tokio::try_join!(log.doubted_on(key), nodes.catch_up())?.0),
                Effect::Sweep(shard) => {
                    let shard = shards.get(shard)?;
                    if shard.breaker.refusal().is_none() {
                        shard.gate.sweep_anew().await;
                    }
                    Event::Swept
                }
                Effect::ReadLog => {
                    found = log.reply(key).await?;
                    Event::Found(found.is_some())
                }
                Effect::ReadMarker(shard) => {
                    let shard = shards.get(shard)?;
                    let epoch = shard.connections.primary().epoch();
                    let stored = shard.markers.kept_reply(key).await?;
                    shard.markers.sync().await?;
                    shard.connections.primary().check(epoch)?;
                    found = stored.as_deref().map(KeptReply::from_bytes).transpose()?;
                    Event::Found(found.is_some())
                }
                Effect::Open | Effect::Run => return Ok(None),
                Effect::Replay => {
                    return match found {
                        Some(KeptReply { id, fingerprint, .. }) if fingerprint != *self.fingerprint => {
                            Err(Code::IdempotencyKeyReused
                                .error(format!("this key was used for a different request, {id}")))
                        }
                        kept => Ok(kept),
                    };
                }
                Effect::RefuseInDoubt(shard) => {
                    let unsettled = "an earlier request with this idempotency key is still in doubt";
                    return Err(Code::ShardUnavailable.error(unsettled).on(shard));
                }
                Effect::RefuseExpired => return Err(Code::Conflict.error("the idempotency key has just expired")),
            };
            self.effect = self.machine.handle(event);
        }
    }
}
