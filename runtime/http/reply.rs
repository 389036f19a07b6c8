//! Errors as HTTP replies.

use crate::error::{Class, Code, Error};
use crate::transactions::Failure;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};

pub struct Refusal(StatusCode, Box<Failure>);

pub type Shown<T> = Result<Json<T>, Refusal>;

impl Refusal {
    /// Answers 409 to a failure that is neither a transaction's nor the request's fault.
    pub fn conflict(error: Error) -> Self {
        Self(StatusCode::CONFLICT, Box::new(error.into()))
    }
}

pub fn status_of(code: Code) -> StatusCode {
    match code.class() {
        Class::Invalid => StatusCode::BAD_REQUEST,
        Class::Unauthorized => StatusCode::UNAUTHORIZED,
        Class::Forbidden => StatusCode::FORBIDDEN,
        Class::NotFound => StatusCode::NOT_FOUND,
        Class::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
        Class::SlowRequest => StatusCode::REQUEST_TIMEOUT,
        Class::Failed => StatusCode::CONFLICT,
        Class::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Class::KeyReused => StatusCode::UNPROCESSABLE_ENTITY,
        Class::Overloaded => StatusCode::TOO_MANY_REQUESTS,
        Class::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        Class::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        // 409 says that a transaction rolled back. Without one, a failure is the request's or a passing one.
        let status = match (status_of(failure.error.code), failure.state) {
            (StatusCode::CONFLICT, None) if failure.error.retryable => StatusCode::SERVICE_UNAVAILABLE,
            (StatusCode::CONFLICT, None) => StatusCode::BAD_REQUEST,
            (status, _) => status,
        };
        Self(status, Box::new(failure))
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Failure::from(error).into()
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.0, Extension(self.1.error.code), Json(self.1)).into_response();
        let (name, value) = match self.0 {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::TOO_MANY_REQUESTS => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_exactly_the_codes_with_their_statuses() {
        let manual = include_str!("../../docs/errors.md");
        let rows = manual.lines().filter(|line| line.starts_with("| `"));
        let listed: Vec<_> =
            rows.map(|row| row.split('|').skip(1).take(4).map(str::trim).collect::<Vec<_>>().join(" ")).collect();
        let row = |code: &Code| {
            let retryable = if code.error("").retryable { "yes" } else { "no" };
            format!("`{code}` {} {retryable} {}", status_of(*code).as_u16(), code.sqlstate())
        };
        assert_eq!(listed, Code::ALL.iter().map(row).collect::<Vec<_>>());
    }
}
