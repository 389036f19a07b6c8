//! The routes of interactive transactions.

use super::v1::transaction_id;
use crate::error::{Code, Result};
use crate::executor::Operation;
use crate::http::api::App;
use crate::http::body;
use crate::http::headers::trace_in;
use crate::http::params::Part;
use crate::http::reply::Shown;
use crate::http::results::OpenTransaction;
use crate::http::visit::Who;
use crate::transactions::{self, Admission, Command};
use axum::Json;
use axum::extract::Request;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;

const ENDING: body::Limit = body::Limit { bytes: 4096, name: "this call's limit", is_shared: false };

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Operations {
    operations: Vec<Operation>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Enlistment")]
pub struct Shards {
    shards: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Savepoint {
    savepoint: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rollback {
    savepoint: Option<String>,
}

async fn receive<T: DeserializeOwned>(api: &App, request: Request, can_end: bool) -> Result<(T, Option<Admission>)> {
    let has_key = request.headers().contains_key("idempotency-key");
    let admit = || match (can_end, has_key) {
        // The requests that fill the server may be waiting for this transaction's locks.
        (true, _) => Ok(None),
        (false, false) => api.coordinator.tasks.admit().map(Some),
        (false, true) => {
            Err(Code::InvalidRequest.error("an Idempotency-Key would not make this call apply once; leave it out"))
        }
    };
    let (bytes, admission) =
        body::receive(api, request, if can_end { ENDING } else { body::usual_limit(api) }, admit).await?;
    Ok((body::parse(body::or_empty_object(&bytes))?, admission))
}

pub async fn begin(api: App, who: Who, request: Request) -> Shown<OpenTransaction> {
    let trace = trace_in(request.headers());
    let (options, _admission) = receive(&api, request, false).await?;
    Ok(Json(
        api.coordinator
            .sessions
            .begin(transactions::Request { trace, ..options }, who.caller.name.clone())
            .await?
            .into(),
    ))
}

async fn drive<T: DeserializeOwned>(
    (api, who, Part(id), request): (App, Who, Part, Request),
    can_end: bool,
    command: impl FnOnce(T) -> Command,
) -> Shown<OpenTransaction> {
    let (body, _admission) = receive(&api, request, can_end).await?;
    Ok(Json(api.coordinator.sessions.drive(&transaction_id(&id)?, command(body), &who.caller.name).await?.into()))
}

pub async fn execute(call: (App, Who, Part, Request)) -> Shown<OpenTransaction> {
    drive(call, false, |Operations { operations }| Command::Execute(operations)).await
}

pub async fn enlist(call: (App, Who, Part, Request)) -> Shown<OpenTransaction> {
    drive(call, false, |Shards { shards }| Command::Enlist(shards)).await
}

pub async fn savepoint(call: (App, Who, Part, Request)) -> Shown<OpenTransaction> {
    drive(call, false, |Savepoint { savepoint }| Command::Savepoint(savepoint)).await
}

pub async fn release(call: (App, Who, Part, Request)) -> Shown<OpenTransaction> {
    drive(call, false, |Savepoint { savepoint }| Command::Release(savepoint)).await
}

pub async fn roll_back(call: (App, Who, Part, Request)) -> Shown<OpenTransaction> {
    drive(call, true, |Rollback { savepoint }| savepoint.map_or(Command::Rollback, Command::RollBackTo)).await
}

pub async fn commit(call: (App, Who, Part, Request)) -> Shown<OpenTransaction> {
    drive(call, true, |Nothing {}| Command::Commit).await
}
