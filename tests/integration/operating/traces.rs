//! Spans, as an OTLP collector gets them.

use crate::harness::bank::{self, transfer};
use crate::harness::events::{publish, webhook};
use crate::harness::{Answer, Engine, Service, eventually, sagas};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::any_value::Value::StringValue;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use rustix::process::Signal;
use serde_json::json;
use std::collections::BTreeSet;

const CALLER: &str = "00f067aa0ba902b7";

fn traceparent(digit: char, flags: &str) -> String {
    format!("00-{}-{CALLER}-{flags}", digit.to_string().repeat(32))
}

/// Each span of a trace as the names from the caller down to it, with its shard or plugin.
fn paths(all: &[Span], digit: char) -> BTreeSet<String> {
    let spans = Vec::from_iter(all.iter().filter(|span| hex::encode(&span.trace_id) == digit.to_string().repeat(32)));
    fn path(spans: &[&Span], span: &Span) -> String {
        let subject = span.attributes.iter().find(|pair| pair.key == "shard" || pair.key == "plugin");
        let subject = match subject.and_then(|pair| pair.value.clone()?.value) {
            Some(StringValue(name)) => format!("({name})"),
            _ => String::new(),
        };
        let failed =
            span.status.as_ref().filter(|status| status.code == 2).map(|status| format!("!{}", status.message));
        let own = format!("{}{subject}{}", span.name, failed.unwrap_or_default());
        match spans.iter().find(|other| other.span_id == span.parent_span_id) {
            Some(parent) => format!("{} > {own}", path(spans, parent)),
            None if hex::encode(&span.parent_span_id) == CALLER => own,
            None => format!("? > {own}"),
        }
    }
    spans.iter().map(|span| path(&spans, span)).collect()
}

#[tokio::test]
async fn spans_join_the_callers_trace_and_quote_no_data() {
    let (collector, receiver) = (Service::start().await, Service::start().await);
    let tracing = format!(
        "tracing = {{ endpoint = '{}', headers = {{ x-key = 'k' }}, service_name = 'ledger' }}\n",
        collector.url("")
    );
    let mut cluster = bank::open(&[Engine::Sqlite; 2], &(tracing + &webhook("hook", "t", &receiver))).await;
    let mut committing = transfer("canary", 0, 1, 1);
    committing["name"] = json!("t");
    committing["operations"].as_array_mut().unwrap().push(publish("t", "canary", "canary"));
    let saga = json!({"type": "test", "steps": [sagas::entry("canary", 0, 7)]});
    let failing = json!({"operations": [{"sql": "INSERT INTO accounts VALUES (1, length('canary'))"}]});
    for (digit, flags, route, body) in [
        ('1', "01", "transactions", &committing),
        ('2', "01", "sagas", &saga),
        ('3', "01", "transactions", &failing),
        ('4', "00", "transactions", &committing),
    ] {
        cluster
            .api
            .send(cluster.api.posting(&format!("/v1/{route}"), body).header("traceparent", traceparent(digit, flags)))
            .await;
    }
    cluster.api.drain("hook").await;
    assert!(receiver.take()[0].headers["traceparent"].to_str().unwrap().starts_with(&traceparent('1', "")[..36]));
    cluster.signal(Signal::TERM);
    cluster.exit_status().await;

    let mut spans = Vec::new();
    for request in collector.take() {
        assert_eq!((&*request.uri, request.headers["x-key"].to_str().unwrap()), ("/v1/traces", "k"));
        assert!(
            request.body.contains("ledger") && !request.body.contains("canary") && !request.body.contains("UPDATE")
        );
        let resources = ExportTraceServiceRequest::decode(request.bytes).unwrap().resource_spans;
        spans.extend(resources.into_iter().flat_map(|resource| resource.scope_spans).flat_map(|scope| scope.spans));
    }
    let mut expected =
        BTreeSet::from(["", " > deliver", " > transaction"].map(|end| format!("POST /v1/transactions{end}")));
    let phases = ["queue", "begin", "execute", "prepare", "commit"]
        .map(|phase| ["a", "b"].map(|shard| format!("shard.{phase}({shard})")));
    let others = ["route", "route > plugin.call(modulo)", "log.decide"].map(String::from);
    expected.extend(
        phases.as_flattened().iter().chain(&others).map(|end| format!("POST /v1/transactions > transaction > {end}")),
    );
    assert_eq!(paths(&spans, '1'), expected);
    let of_saga = paths(&spans, '2');
    for path in ["step > plugin.call(sql)", "step > shard.execute(b)", "step > transaction > shard.commit(a)"] {
        assert!(of_saga.contains(&format!("POST /v1/sagas > {path}")), "{path}: {of_saga:#?}");
    }
    let failed = "POST /v1/transactions > transaction!constraint_violation > shard.";
    assert!(
        ["execute(b)!constraint_violation", "rollback(b)"]
            .iter()
            .all(|end| paths(&spans, '3').contains(&format!("{failed}{end}")))
    );
    assert_eq!(paths(&spans, '4'), BTreeSet::new(), "its caller did not sample it");
}

#[tokio::test]
async fn a_collector_that_fails_stops_nothing_and_is_reported() {
    let collector = Service::start().await;
    collector.answer("/custom", Answer::Status(400));
    let cluster = bank::open(&[Engine::Sqlite; 2], &format!("tracing.endpoint = '{}'", collector.url("/custom"))).await;
    cluster.wait_for_log("cannot export spans").await;
    collector.answer("/custom", Answer::Status(200));
    eventually("exports work again", async || {
        cluster.api.transact(&transfer("t", 0, 1, 0)).await.ok();
        cluster.log().contains("spans are exported again")
    })
    .await;
}
