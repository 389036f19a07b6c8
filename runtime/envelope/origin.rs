//! Where an event comes from: its chain, its cause and its trace.

use crate::ids::Digest;
use serde::{Deserialize, Serialize};

/// A W3C `traceparent`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Trace(String);

impl Trace {
    pub fn parse(text: &str) -> Option<Self> {
        let is_hex = |part: &str, length| {
            part.len() == length && part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        let is_id = |part: &str, length| is_hex(part, length) && part.bytes().any(|byte| byte != b'0');
        let parts: Vec<_> = text.split('-').collect();
        let is_valid =
            matches!(parts[..], ["00", trace, span, flags] if is_id(trace, 32) && is_id(span, 16) && is_hex(flags, 2));
        is_valid.then(|| Self(text.into()))
    }

    /// Makes a trace for a chain that came with none. All its events get the same trace id, across restarts too.
    pub fn of_chain(correlation: &str) -> Self {
        let digest = Digest::of(correlation);
        Self(format!("00-{}-{}-00", &digest.as_ref()[..32], &digest.as_ref()[32..48]))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// What the events of one transaction, saga or handler call inherit. A saga's is stored, so add optional fields only.
#[derive(Clone, Serialize, Deserialize)]
pub struct Origin {
    pub correlation: String,
    pub causation: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace: Option<Trace>,
    /// The number of events that have led to these.
    pub hops: u32,
}

impl Origin {
    /// Gives the origin of a chain that starts with this transaction or saga.
    pub fn root(id: impl AsRef<str>, trace: Option<Trace>) -> Self {
        Self { correlation: id.as_ref().into(), causation: id.as_ref().into(), trace, hops: 0 }
    }
}
