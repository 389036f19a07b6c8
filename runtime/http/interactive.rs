//! The routes of interactive transactions.

use super::auth::Caller;
use super::reply::Refusal;
use super::v1::{trace_in, transaction_id};
use super::{App, body};
use crate::error::{Code, Result};
use crate::transactions::{self, Admission, Command, Operation, Standing};
use axum::extract::{Path, Request, rejection::PathRejection};
use axum::{Extension, Json};
use serde::Deserialize;

const MAX_ENDING_BYTES: usize = 4096;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Operations {
    operations: Vec<Operation>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Shards {
    shards: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Savepoint<Name> {
    savepoint: Name,
}

/// An empty body stands for an empty object.
async fn receive(api: &App, request: Request, can_end: bool) -> Result<(Vec<u8>, Option<Admission>)> {
    let (limit, admitted) = match (can_end, request.headers().contains_key("idempotency-key")) {
        // The requests that fill the server may be waiting for this transaction's locks.
        (true, _) => ((MAX_ENDING_BYTES, "this call's limit"), Ok(None)),
        (false, false) => (body::usual_limit(api), api.coordinator.admit().map(Some)),
        (false, true) => {
            let problem = "an Idempotency-Key would not make this call apply once; leave it out";
            (body::usual_limit(api), Err(Code::InvalidRequest.error(problem)))
        }
    };
    let (bytes, admission) = body::receive(request, limit, admitted).await?;
    Ok((if bytes.trim_ascii().is_empty() { b"{}".into() } else { bytes }, admission))
}

pub async fn begin(
    api: App,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> Result<Json<Standing>, Refusal> {
    let trace = trace_in(request.headers());
    let (bytes, _admission) = receive(&api, request, false).await?;
    Ok(Json(api.coordinator.begin(transactions::Request { trace, ..body::parse(&bytes)? }, caller.name).await?))
}

pub async fn drive(
    api: App,
    Extension(caller): Extension<Caller>,
    path: Result<Path<(String, String)>, PathRejection>,
    request: Request,
) -> Result<Json<Standing>, Refusal> {
    let (id, call) = path.map(|path| path.0).unwrap_or_default();
    let (bytes, _admission) = receive(&api, request, matches!(&*call, "commit" | "rollback")).await?;
    let command = match &*call {
        "execute" => Command::Execute(body::parse::<Operations>(&bytes)?.operations),
        "enlist" => Command::Enlist(body::parse::<Shards>(&bytes)?.shards),
        "savepoint" => Command::Savepoint(body::parse::<Savepoint<_>>(&bytes)?.savepoint),
        "release" => Command::Release(body::parse::<Savepoint<_>>(&bytes)?.savepoint),
        "rollback" => {
            body::parse::<Savepoint<Option<_>>>(&bytes)?.savepoint.map_or(Command::Rollback, Command::RollBackTo)
        }
        "commit" => body::parse(&bytes).map(|Nothing {}| Command::Commit)?,
        _ => {
            let calls = "execute, enlist, savepoint, release, rollback and commit";
            return Err(Code::NotFound.error(format!("a transaction's calls are {calls}")).into());
        }
    };
    drop(bytes);
    Ok(Json(api.coordinator.drive(&transaction_id(&id)?, command, &caller.name).await?))
}
