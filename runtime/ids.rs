//! Names of things. Each type admits only characters that are safe in SQL strings and log keys.

use crate::error::{Code, Error, Result, excerpt};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{fmt, str::FromStr, sync::Arc};

macro_rules! name_type {
    ($(#[$doc:meta])* $name:ident, $what:literal, $valid:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(Arc<str>);

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                let valid: fn(&str) -> bool = $valid;
                if valid(text) {
                    return Ok(Self(text.into()));
                }
                Err(Code::InvalidRequest.error(format!("`{}` is not {}", excerpt(text), $what)))
            }
        }

        impl TryFrom<String> for $name {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                text.parse()
            }
        }

        impl schemars::JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({"type": "string", "title": $what})
            }
        }

        impl AsRef<str> for $name {
            fn as_ref(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

const SERIAL_LENGTH: usize = 14 + 1 + 32;
const MAX_LABEL: usize = 64;

pub fn is_label_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || c == '-'
}

pub fn is_label(text: &str) -> bool {
    (1..=MAX_LABEL).contains(&text.len()) && text.chars().all(is_label_char)
}

fn is_hex(text: &str, length: usize) -> bool {
    text.len() == length && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn is_serial(text: &str) -> bool {
    let is_time = |time: &str| time.len() == 14 && time.bytes().all(|byte| byte.is_ascii_digit());
    text.split_once('-').is_some_and(|(time, unique)| is_time(time) && is_hex(unique, 32))
}

fn is_id(prefix: &str, text: &str) -> bool {
    let parts =
        text.strip_prefix(prefix).and_then(|rest| rest.split_at_checked(rest.len().checked_sub(SERIAL_LENGTH)?));
    parts.is_some_and(|(label, serial)| {
        is_serial(serial) && (label.is_empty() || label.strip_suffix('-').is_some_and(is_label))
    })
}

name_type!(
    /// `id`, or `group::id` outside the default group.
    ShardId,
    "a shard id, which has 1 to 64 letters, digits, `_` or `-`, counting its `group::`",
    |text| text.len() <= MAX_LABEL && text.splitn(2, "::").all(is_label)
);
name_type!(
    /// Tells this log's branches and rows from those of another installation on the same database.
    LogId,
    "a log id",
    |text| is_hex(text, 16)
);
name_type!(
    /// A SHA-256 digest.
    Digest,
    "a digest",
    |text| is_hex(text, 64)
);
name_type!(
    /// A transaction id without its name. It sorts by time, and fits the 64 bytes of an XA id.
    Serial,
    "a transaction serial",
    is_serial
);
name_type!(
    /// `XS-[name-]yyyyMMddHHmmss-<32 hex digits>`: 20 bits of microseconds, then 108 random bits. On a shared
    /// log, the last 64 of those are the number of the node that runs it.
    TransactionId,
    "a transaction id",
    |text| is_id("XS-", text)
);
name_type!(
    /// `SG-type-` and a serial.
    SagaId,
    "a saga id",
    |text| is_id("SG-", text)
);

/// One run of one process on a shared log. A later one's is higher, and none is used twice. 0 stands for no node.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, schemars::JsonSchema,
)]
#[schemars(inline)]
pub struct NodeId(pub u32);

static OWN_NODE: AtomicU32 = AtomicU32::new(0);

impl NodeId {
    /// The highest node number. It is low enough that the random digits of a lone server's serial do not pass for one.
    pub const LAST: Self = Self((1 << 24) - 1);

    pub fn own() -> Self {
        Self(OWN_NODE.load(Ordering::Relaxed))
    }

    /// Makes this process's serials carry this node number from now on.
    pub fn make_own(self) {
        OWN_NODE.store(self.0, Ordering::Relaxed);
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// All that a plugin's answers can depend on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema)]
pub struct VersionId {
    pub digest: Digest,
    /// The digest of the files and variables that the plugin is granted, if any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grants: Option<Digest>,
}

impl std::borrow::Borrow<str> for ShardId {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl ShardId {
    pub fn group(&self) -> Option<&str> {
        self.0.split_once("::").map(|(group, _)| group)
    }

    /// Gives the shard's id without its group.
    pub fn local(&self) -> &str {
        self.0.split_once("::").map_or(&self.0, |(_, local)| local)
    }
}

impl LogId {
    pub fn random() -> Self {
        Self(format!("{:016x}", rand::random::<u64>()).into())
    }
}

impl Digest {
    pub fn of(bytes: impl AsRef<[u8]>) -> Self {
        Self(hex::encode(Sha256::digest(bytes)).into())
    }
}

impl Serial {
    /// Sorts before every serial made after `time`.
    pub fn floor(time: DateTime<Utc>) -> Self {
        Self::new(time, 0)
    }

    pub fn at(time: DateTime<Utc>) -> Self {
        let random = rand::random::<u128>() >> 20;
        match NodeId::own() {
            NodeId(0) => Self::new(time, random),
            NodeId(node) => Self::new(time, random >> 64 << 64 | u128::from(node)),
        }
    }

    /// The node that made it.
    pub fn node(&self) -> NodeId {
        let number = u32::from_str_radix(&self.0[SERIAL_LENGTH - 16..], 16).map(NodeId);
        number.ok().filter(|node| *node <= NodeId::LAST).unwrap_or_default()
    }

    /// When it was made. One that a client has made up may have no time.
    pub fn time(&self) -> Option<DateTime<Utc>> {
        let second = chrono::NaiveDateTime::parse_from_str(&self.0[..14], "%Y%m%d%H%M%S").ok()?.and_utc();
        Some(second + chrono::TimeDelta::microseconds(i64::from_str_radix(&self.0[15..20], 16).ok()?))
    }

    fn new(time: DateTime<Utc>, random: u128) -> Self {
        let micros = time.timestamp_subsec_micros().min(999_999);
        Self(format!("{}-{micros:05x}{random:027x}", time.format("%Y%m%d%H%M%S")).into())
    }
}

fn new_id(prefix: &str, name: &str, time: DateTime<Utc>) -> Arc<str> {
    let safe = |c| if is_label_char(c) { c } else { '_' };
    let label: String = name.chars().take(MAX_LABEL).map(safe).collect();
    let dash = if label.is_empty() { "" } else { "-" };
    format!("{prefix}{label}{dash}{}", Serial::at(time)).into()
}

fn label_of(id: &str) -> &str {
    id.get("XS-".len()..id.len() - SERIAL_LENGTH - 1).unwrap_or_default()
}

fn serial_of(id: &str) -> Serial {
    Serial(id[id.len() - SERIAL_LENGTH..].into())
}

impl TransactionId {
    pub fn new(name: Option<&str>, time: DateTime<Utc>) -> Self {
        Self(new_id("XS-", name.unwrap_or_default(), time))
    }

    pub fn name(&self) -> &str {
        label_of(&self.0)
    }

    pub fn serial(&self) -> Serial {
        serial_of(&self.0)
    }
}

impl SagaId {
    pub fn new(kind: &str, time: DateTime<Utc>) -> Self {
        Self(new_id("SG-", kind, time))
    }

    pub fn kind(&self) -> &str {
        label_of(&self.0)
    }

    pub fn serial(&self) -> Serial {
        serial_of(&self.0)
    }
}

pub fn guid() -> String {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string()
}

pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noon() -> DateTime<Utc> {
        "2026-03-04T12:00:05.000255Z".parse().unwrap()
    }

    #[test]
    fn an_id_shows_its_name_and_time() {
        assert!(TransactionId::new(Some("Pay"), noon()).as_ref().starts_with("XS-Pay-20260304120005-000ff"));
        assert_eq!(TransactionId::new(None, noon()).serial().time(), Some(noon()));
        assert!(TransactionId::new(None, noon()).as_ref().starts_with("XS-20260304120005-000ff"));
    }

    #[test]
    fn any_name_gives_an_id_that_parses() {
        for name in ["", "-", "it's; é\n/../", &"long".repeat(50)] {
            let id = TransactionId::new(Some(name), noon());
            assert_eq!(id.as_ref().parse::<TransactionId>().unwrap(), id);
            assert!(id.serial() >= Serial::floor(noon()));
        }
    }

    #[test]
    fn ids_of_one_instant_differ() {
        let ids: std::collections::HashSet<_> = (0..10_000).map(|_| TransactionId::new(None, noon())).collect();
        assert_eq!(ids.len(), 10_000);
    }

    #[test]
    fn other_text_is_no_id() {
        for text in ["", "XS-", "XS-a'b-20260304120005-00000000000000000000000000000000", &"é".repeat(40)] {
            assert!(text.parse::<TransactionId>().is_err(), "{text}");
        }
    }
}
