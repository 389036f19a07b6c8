//! What one operation does to a document, and says of it.

use super::MAX_BYTES;
use super::request::{Action, Operation};
use crate::documents::storage::Document;
use crate::value::Param;
use schemars::JsonSchema;
use serde::Serialize;

const ROLLED_BACK: (u16, u16) = (453, 5415);

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "DocumentResponse")]
pub struct Response {
    pub index: usize,
    status_code: u16,
    sub_status_code: u16,
    e_tag: Option<String>,
    pub session_token: Option<String>,
    /// Nothing is metered.
    request_charge: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    resource_body: Option<Param>,
    /// Why the operation refused. The contract has no such field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
}

impl Response {
    fn with(status_code: u16, document: Option<&Document>) -> Self {
        let resource_body = document.map(|document| Param::Json(document.body.as_str().into()));
        Self { status_code, e_tag: document.map(|document| document.etag.clone()), resource_body, ..Self::default() }
    }

    fn refusal(status_code: u16, cause: impl ToString) -> Self {
        Self { status_code, message: Some(cause.to_string()), ..Self::default() }
    }

    pub fn size(&self) -> usize {
        if let Some(Param::Json(json)) = &self.resource_body { json.len() } else { 0 }
    }

    /// Gives the response as it stands once the transaction has aborted.
    pub fn aborted(self) -> Self {
        let (status_code, sub_status_code) = if self.message.is_some() { (self.status_code, 0) } else { ROLLED_BACK };
        Self { index: self.index, status_code, sub_status_code, message: self.message, ..Self::default() }
    }
}

/// Compares ETags without their quotes, which clients easily lose.
fn matches(wanted: &str, document: Option<&Document>) -> bool {
    document.is_some_and(|found| wanted == "*" || wanted.trim_matches('"') == found.etag.trim_matches('"'))
}

/// A refusal leaves `document` as it is.
pub fn apply(Operation { action, etag, .. }: &Operation, document: &mut Option<Document>) -> Response {
    let has_etag = etag.as_deref().map(|etag| matches(etag, document.as_ref()));
    let body = match (action, &*document) {
        (Action::Read, found) if has_etag == Some(true) => {
            return Response { resource_body: None, ..Response::with(304, found.as_ref()) };
        }
        (Action::Read, found) => return Response::with(if found.is_some() { 200 } else { 404 }, found.as_ref()),
        (Action::Create(_), Some(_)) => return Response::refusal(409, "the document exists"),
        (Action::Replace(_) | Action::Patch(_) | Action::Delete, None) => {
            return Response::refusal(404, "the document does not exist");
        }
        _ if has_etag == Some(false) => return Response::refusal(412, "the document does not have the `ifMatchEtag`"),
        (Action::Delete, Some(_)) => None,
        (Action::Create(body) | Action::Replace(body) | Action::Upsert(body), _) => Some(body.clone()),
        (Action::Patch(patch), Some(old)) => match patch.apply(&old.body) {
            Ok(body) if body.len() > MAX_BYTES => {
                return Response::refusal(413, "the document would be larger than 2 MiB");
            }
            Ok(body) => Some(body),
            Err(cause) => return Response::refusal(400, cause),
        },
    };
    *document = body.map(|body| Document { etag: format!("\"{}\"", crate::ids::guid()), body });
    let status = match action {
        Action::Create(_) => 201,
        Action::Delete => 204,
        _ => 200,
    };
    Response::with(status, document.as_ref())
}
