//! Where the program's own lines and spans go. The drivers' go nowhere, since they may quote connection options.

use crate::config::Tracing;
use crate::telemetry;
use anyhow::Context;
use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{
    BatchConfigBuilder, BatchSpanProcessor, Sampler, SdkTracerProvider, SpanData, SpanExporter,
};
use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::prelude::*;

const OWN: &str = env!("CARGO_CRATE_NAME");
/// Further spans are dropped, so that a slow collector slows nothing else.
const MAX_WAITING_SPANS: usize = 16_384;
const EXPORT_INTERVAL: Duration = Duration::from_secs(1);
const EXPORT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Says when exports begin to fail, and when they work again.
#[derive(Debug)]
struct Watched(opentelemetry_otlp::SpanExporter, AtomicBool);

impl SpanExporter for Watched {
    async fn export(&self, spans: Vec<SpanData>) -> OTelSdkResult {
        let exported = self.0.export(spans).await;
        match (&exported, self.1.swap(exported.is_err(), Ordering::Relaxed)) {
            (Err(error), false) => tracing::warn!("cannot export spans, which are dropped meanwhile: {error}"),
            (Ok(()), true) => tracing::info!("spans are exported again"),
            _ => {}
        }
        exported
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.0.set_resource(resource);
    }
}

fn tracer_provider(
    Tracing { endpoint, headers, sample_ratio, service_name }: &Tracing,
) -> anyhow::Result<SdkTracerProvider> {
    let endpoint = if endpoint.path() == "/" { endpoint.join("v1/traces")? } else { endpoint.clone() };
    drop(rustls::crypto::CryptoProvider::install_default((*crate::pinning::provider()).clone()));
    let exporter =
        opentelemetry_otlp::SpanExporter::builder().with_http().with_endpoint(endpoint).with_timeout(EXPORT_TIMEOUT);
    let exporter = exporter.with_headers(headers.clone().into_iter().collect()).build().context("[tracing]")?;
    let batches =
        BatchConfigBuilder::default().with_max_queue_size(MAX_WAITING_SPANS).with_scheduled_delay(EXPORT_INTERVAL);
    let processor = BatchSpanProcessor::builder(Watched(exporter, false.into())).with_batch_config(batches.build());
    let service = Resource::builder().with_service_name(service_name.clone().unwrap_or_else(|| OWN.into()));
    Ok(SdkTracerProvider::builder()
        .with_span_processor(processor.build())
        .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(sample_ratio.unwrap_or(1.0)))))
        .with_resource(service.with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION"))).build())
        .build())
}

/// Lines may quote what a plugin said. The spans left out only give lines their context, and may never end.
fn is_exported(callsite: &Metadata) -> bool {
    callsite.is_span()
        && callsite.target().starts_with(OWN)
        && !matches!(callsite.name(), "recovery" | "saga" | "watchdog")
}

/// Sends the spans that wait when it is dropped.
pub struct Exporting(Option<SdkTracerProvider>);

impl Drop for Exporting {
    fn drop(&mut self) {
        self.0.iter().for_each(|provider| drop(provider.shutdown_with_timeout(EXPORT_TIMEOUT)));
    }
}

pub fn start(level: Level, format: Format, tracing: Option<&Tracing>) -> anyhow::Result<Exporting> {
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let lines = match format {
        Format::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
        Format::Json => lines.json().flatten_event(true).with_current_span(false).boxed(),
    };
    let (own, provider) = (Targets::new().with_target(OWN, level), tracing.map(tracer_provider).transpose()?);
    let Some(provider) = provider else {
        tracing_subscriber::registry().with(lines).with(own).init();
        return Ok(Exporting(None));
    };
    let spans = tracing_opentelemetry::layer().with_tracer(provider.tracer(OWN)).with_context_activation(false);
    let spans = spans.with_location(false).with_threads(false).with_tracked_inactivity(false).with_target(false);
    tracing_subscriber::registry().with(lines.with_filter(own)).with(spans.with_filter(filter_fn(is_exported))).init();
    telemetry::note_exporting();
    Ok(Exporting(Some(provider)))
}
