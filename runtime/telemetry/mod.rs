//! Counters and spans, which any layer may record. `admin` publishes the counters, and `cli` exports the spans.

mod metrics;
mod spans;

pub use metrics::{METRICS, PluginMeter, bounded_label};
pub use spans::{current_traceparent, join, label, mark_failed, note_exporting, traced};
