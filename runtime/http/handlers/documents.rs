//! `POST /operations/dtc`. Only its replies 200 and 452 have a body; the others say their cause in headers.

use crate::documents::{Ended, Kind, MAX_BYTES, Request};
use crate::error::{Class, Code, Error, shorten};
use crate::http::api::App;
use crate::http::body;
use crate::http::headers::{MAX_KEY_BYTES, key_in, replay_header};
use crate::http::results::encoded;
use crate::ids::guid;
use crate::transactions::{Encode, Results};
use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tracing::Instrument;

const ACTIVITY_ID: &str = "x-ms-activity-id";
pub const TOKEN: &str = "x-ms-idempotency-token";
const ABORTED: u16 = 452;

/// A status and its sub-status.
type Status = (u16, u16);

const PARSE_FAILURE: Status = (400, 5405);
const FEATURE_DISABLED: Status = (400, 5406);
const OVER_LIMIT: Status = (400, 5407);
const MISSING_TOKEN: Status = (400, 5408);
const INVALID_OPERATION: Status = (400, 5410);
const STUCK: Status = (408, 0);
const THROTTLED: Status = (429, 3200);
const RACE: Status = (449, 5352);
const LEDGER_FAILURE: Status = (500, 5411);
const CONFIG_FAILURE: Status = (500, 5412);
const DISPATCH_FAILURE: Status = (500, 5413);

struct Refusal(Status, Error);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match (error.code, error.code.class()) {
            (Code::LimitExceeded, _) | (_, Class::TooLarge) => OVER_LIMIT,
            (Code::Timeout | Code::RequestTimeout | Code::InDoubt, _) => STUCK,
            (Code::Conflict | Code::InProgress, _) => RACE,
            (Code::Overloaded, _) => THROTTLED,
            (Code::ShardMisconfigured | Code::PluginUnavailable, _) => CONFIG_FAILURE,
            (Code::PluginFailed, _) | (_, Class::Invalid | Class::KeyReused) => INVALID_OPERATION,
            (Code::Internal, _) => LEDGER_FAILURE,
            _ => DISPATCH_FAILURE,
        };
        Self(status, error)
    }
}

#[derive(Serialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "DocumentReply")]
pub struct Reply {
    #[schemars(with = "Vec<crate::documents::Response>")]
    operation_responses: Results<Vec<crate::documents::Response>>,
}

fn guid_in(value: &[u8]) -> Option<String> {
    uuid::Uuid::try_parse_ascii(value).ok().map(|guid| guid.to_string())
}

fn token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let token = key_in(headers, TOKEN).ok()??;
    Some(guid_in(token).map_or_else(|| token.into(), String::into_bytes))
}

async fn transact(api: &App, request: axum::extract::Request) -> Result<Ended, Refusal> {
    let token = token(request.headers());
    let limit = body::Limit { bytes: MAX_BYTES, name: "this route's limit", is_shared: true };
    let (bytes, admission) = body::receive(api, request, limit, || api.coordinator.tasks.admit()).await?;
    let request: Request = body::parse(&bytes).map_err(|error| Refusal(PARSE_FAILURE, error))?;
    if api.documents.is_off() {
        return Err(Refusal(FEATURE_DISABLED, Code::Unsupported.error("the config has no [containers] section")));
    }
    if request.operation_type == Kind::Write && token.is_none() {
        let problem = format!("a Write needs one {TOKEN}, of 1 to {MAX_KEY_BYTES} bytes");
        return Err(Refusal(MISSING_TOKEN, Code::InvalidRequest.error(problem)));
    }
    Ok(api
        .documents
        .transact(
            admission,
            request,
            token.as_deref().map(|token| (token, (|responses| encoded(&responses)) as Encode<_>)),
        )
        .await?)
}

/// In printable ASCII, whatever the client sent.
fn cause(Error { message, operation, shard, .. }: &Error) -> String {
    let operation = operation.map(|index| format!("operation {index}: ")).unwrap_or_default();
    let shard = shard.as_ref().map(|shard| format!("shard {shard}: ")).unwrap_or_default();
    let escape = |c: char| if matches!(c, ' '..='~') { c.to_string() } else { c.escape_unicode().to_string() };
    shorten(&format!("{operation}{shard}{message}"), 400).chars().map(escape).collect()
}

pub async fn dtc(api: App, request: axum::extract::Request) -> Response {
    let activity = request.headers().get(ACTIVITY_ID).and_then(|id| guid_in(id.as_bytes())).unwrap_or_else(guid);
    let outcome = transact(&api, request).instrument(tracing::info_span!("activity", id = %activity)).await;
    let ((status, substatus), mut response) = match outcome {
        Ok(Ended { is_committed, replayed, responses }) => {
            let reply = (replay_header(replayed), Json(Reply { operation_responses: responses }));
            ((if is_committed { 200 } else { ABORTED }, 0), reply.into_response())
        }
        Err(Refusal(status, error)) => {
            let again = matches!(status, RACE | THROTTLED).then_some([(header::RETRY_AFTER, "1")]);
            let cause = [("x-shardwright-error-code", error.code.to_string()), ("x-shardwright-error", cause(&error))];
            (status, (again, cause, ()).into_response())
        }
    };
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let headers =
        [(ACTIVITY_ID, activity), ("x-ms-substatus", substatus.to_string()), ("x-ms-request-charge", "0".into())];
    (headers, response).into_response()
}
