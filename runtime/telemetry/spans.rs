//! Joins spans to W3C traces. Spans at the level TRACE are for export alone, and cost nothing without it.
//!
//! No span has SQL, a key or an error's message, since those may quote a row.

use crate::error::{Code, Result};
use futures_util::FutureExt;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::Status;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use tracing::{Instrument, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

const HEADER: &str = "traceparent";

static EXPORTING: AtomicBool = AtomicBool::new(false);

pub fn note_exporting() {
    EXPORTING.store(true, Ordering::Relaxed);
}

/// Call it before the span is first entered.
pub fn join(span: Span, traceparent: Option<&str>) -> Span {
    if let Some(parent) = traceparent.filter(|_| EXPORTING.load(Ordering::Relaxed)) {
        let carrier = HashMap::from([(HEADER.to_owned(), parent.to_owned())]);
        let _ = span.set_parent(TraceContextPropagator::new().extract(&carrier));
    }
    span
}

/// There is none unless spans are exported.
pub fn current_traceparent() -> Option<String> {
    let (span, mut carrier) = (EXPORTING.load(Ordering::Relaxed).then(Span::current)?, HashMap::new());
    TraceContextPropagator::new().inject_context(&span.context(), &mut carrier);
    carrier.remove(HEADER)
}

/// Sets an attribute for export only, where a span's field would show in the log too.
pub fn label(span: &Span, key: &'static str, value: &impl ToString) {
    if EXPORTING.load(Ordering::Relaxed) {
        span.set_attribute(key, value.to_string());
    }
}

pub fn mark_failed(span: &Span, code: Code) {
    if EXPORTING.load(Ordering::Relaxed) {
        span.set_status(Status::error(code.to_string()));
    }
}

pub fn traced<T>(span: Span, work: impl Future<Output = Result<T>>) -> impl Future<Output = Result<T>> {
    work.instrument(span.clone())
        .inspect(move |result| result.as_ref().err().into_iter().for_each(|error| mark_failed(&span, error.code)))
}
