//! What the log stores. `docs/storage.md` lists the keys. These shapes are a released format:
//! add optional fields only, or raise [`VERSION`] and keep reading the old one.

use super::pins::{Pin, Pins};
use crate::config::Site;
use crate::error::{Code, Error, Result};
use crate::ids::{Digest, Serial, ShardId, TransactionId, VersionId};
use crate::protocol::{State, Vote};
use crate::value::{Alphabet, Key, KeyKind, Param, PerColumn};
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use std::collections::BTreeMap;

/// The first byte of every value.
const VERSION: u8 = 1;

pub fn wrap(bytes: &[u8]) -> Vec<u8> {
    [&[VERSION], bytes].concat()
}

pub fn unwrap(stored: &[u8]) -> Result<&[u8]> {
    match stored {
        [VERSION, bytes @ ..] => Ok(bytes),
        _ => Err(Code::Internal.error("a record was written by a newer release of Shardwright; run that release")),
    }
}

pub fn encode(record: &impl Serialize) -> Vec<u8> {
    wrap(&serde_json::to_vec(record).expect("records have string keys and finite numbers"))
}

pub fn decode<T: DeserializeOwned>(stored: &[u8]) -> Result<T> {
    serde_json::from_slice(unwrap(stored)?)
        .map_err(|error| Code::Internal.error(format!("a record is damaged: {error}")))
}

/// One shard's part of a commit decision.
#[derive(PartialEq)]
pub enum Decision {
    /// The first release wrote this for every branch that its database keeps prepared. On PostgreSQL, such a branch has
    /// no marker.
    Bare,
    /// The database keeps the branch prepared, and it has a marker.
    Marked,
    /// The rows to replay.
    Redo(Vec<u8>),
}

/// No rows to replay look like this, since they start with their format's version.
const MARKED: &[u8] = b"marked";

impl Decision {
    pub fn encode(redo: &[u8]) -> Vec<u8> {
        wrap(if redo.is_empty() { MARKED } else { redo })
    }

    pub fn decode(stored: &[u8]) -> Result<Self> {
        Ok(match unwrap(stored)? {
            [] => Self::Bare,
            MARKED => Self::Marked,
            redo => Self::Redo(redo.into()),
        })
    }
}

/// What is known of one transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct History {
    pub id: TransactionId,
    pub state: State,
    pub votes: BTreeMap<ShardId, Vote>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub finished_at: Option<DateTime<Utc>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub timeline: Vec<Moment>,
    /// The commit group whose branches and decision it has shared.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(rename = "convoy")]
    pub commit_group: Option<TransactionId>,
}

impl History {
    pub fn new(id: TransactionId, state: State, votes: BTreeMap<ShardId, Vote>) -> Self {
        Self { id, state, votes, finished_at: None, error: None, timeline: Vec::new(), commit_group: None }
    }

    /// Gives the serial under which the transaction's decision or doubt is logged, which may be its commit group's.
    pub fn deciding_serial(&self) -> Serial {
        let has_voted = self.votes.values().any(|vote| *vote == Vote::Prepared);
        self.commit_group.as_ref().filter(|_| has_voted).unwrap_or(&self.id).serial()
    }
}

/// Microseconds since the transaction began, what happened then, and where. An array, since every commit stores several.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Moment(pub u64, pub Phase, pub Option<ShardId>);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Began,
    Executed,
    Failed,
    Prepared,
    Refused,
    Decided,
    Committed,
    RolledBack,
    Deferred,
    InDoubt,
    Recovered,
}

/// The first committed reply to a request with an idempotency key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeptReply {
    pub id: TransactionId,
    /// The digest of the request, which tells a resend from a reuse of the key.
    pub fingerprint: Digest,
    pub shards: Vec<ShardId>,
    pub results: Box<RawValue>,
}

impl KeptReply {
    /// Encodes the reply. A marker holds the same bytes as the log.
    pub fn to_bytes(&self) -> Vec<u8> {
        encode(self)
    }

    pub fn from_bytes(stored: &[u8]) -> Result<Self> {
        decode(stored)
    }
}

/// A local commit whose answer was lost.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Doubt {
    pub id: TransactionId,
    /// The idempotency key under which the commit's marker would be.
    pub key: Option<Digest>,
}

/// Where a table's rows are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Placement {
    pub layout: Layout,
    /// Known once the table has been seen on a shard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_type: Option<PerColumn<KeyType>>,
    /// This is set while the table is being rebalanced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moving: Option<Moving>,
}

impl Placement {
    pub fn layouts(&self) -> impl Iterator<Item = &Layout> {
        std::iter::once(&self.layout).chain(self.moving.as_ref().map(|moving| &moving.to))
    }
}

/// A key's rows are where `to` puts them once `watermark` has passed the key on its old shard, and until `back` has passed
/// it on its new one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Moving {
    pub to: Layout,
    #[serde(rename = "front")]
    pub watermark: Watermark,
    /// The watermark of the pass that moves rows back. It is set once the rebalancing is cancelled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub back: Option<Watermark>,
}

/// How far a pass over the shards has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Watermark {
    pub done: Vec<ShardId>,
    /// The shard that the pass is on, and its position there. It has passed the keys that the database sorts before
    /// this one.
    pub at: Option<(ShardId, Vec<Param>)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[expect(clippy::large_enum_variant, reason = "each table has only one or two")]
pub enum Layout {
    Sharded {
        key: PerColumn<String>,
        strategy: String,
        /// `None` for a built-in strategy: its bytes change between releases, but never its routing.
        digest: Option<Digest>,
        /// The digest of the files and variables that the strategy is granted.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        grants: Option<Digest>,
        params: serde_json::Value,
        shards: Vec<ShardId>,
        /// Where each shard in table mode keeps its tables.
        #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
        sites: BTreeMap<ShardId, Site>,
        #[serde(default, skip_serializing_if = "Pins::is_empty")]
        pins: Pins,
    },
    Replicated {
        shards: Vec<ShardId>,
    },
    Single {
        shards: [ShardId; 1],
    },
}

impl Layout {
    /// Gives the strategy's version, if the strategy comes from the plugin folder.
    pub fn version(&self) -> Option<VersionId> {
        let Self::Sharded { digest, grants, .. } = self else { return None };
        Some(VersionId { digest: digest.clone()?, grants: grants.clone() })
    }

    pub fn shards(&self) -> &[ShardId] {
        match self {
            Self::Sharded { shards, .. } | Self::Replicated { shards } => shards,
            Self::Single { shards } => shards,
        }
    }

    pub fn site(&self, shard: &ShardId) -> Option<&Site> {
        match self {
            Self::Sharded { sites, .. } => sites.get(shard),
            _ => None,
        }
    }

    /// The shard whose database has this table's rows of `shard`.
    pub fn database<'a>(&'a self, shard: &'a ShardId) -> &'a ShardId {
        self.site(shard).map_or(shard, |site| &site.database)
    }

    /// Gives this layout with the shards of `other` added, if both are of the same kind or this one is sharded.
    pub fn widened(&self, other: &Self) -> Self {
        let mut wider = self.clone();
        if let Self::Sharded { shards, .. } | Self::Replicated { shards } = &mut wider {
            shards.extend(other.shards().iter().filter(|shard| !self.shards().contains(shard)).cloned());
        }
        if let (Self::Sharded { sites, .. }, Self::Sharded { sites: more, .. }) = (&mut wider, other) {
            sites.extend(more.clone());
        }
        wider
    }

    /// The columns of its shard key, or none if it is not sharded.
    pub fn key(&self) -> &[String] {
        match self {
            Self::Sharded { key, .. } => key,
            _ => &[],
        }
    }

    /// Whether both put equal keys on the same shards, whatever their key columns are called.
    pub fn has_same_rule(&self, other: &Self) -> bool {
        self == other || (self.key().len() == other.key().len() && self.with_key(other.key()) == *other)
    }

    /// Gives a layout by the built-in `hash`, which takes every key.
    pub fn hashed(key: &[String], shards: Vec<ShardId>) -> Self {
        let (digest, grants, sites, pins) = Default::default();
        let (key, params) = (key.iter().cloned().collect(), serde_json::json!({}));
        Self::Sharded { key, strategy: "hash".into(), digest, grants, params, shards, sites, pins }
    }

    /// Gives the same rule for a table whose key has other columns.
    pub fn with_key(&self, columns: &[String]) -> Self {
        let mut layout = self.clone();
        if let Self::Sharded { key, .. } = &mut layout {
            *key = columns.iter().cloned().collect();
        }
        layout
    }

    pub fn pins(&self) -> Option<&Pins> {
        if let Self::Sharded { pins, .. } = self { Some(pins).filter(|pins| !pins.is_empty()) } else { None }
    }

    /// Gives the layout as its strategy alone would have it.
    pub fn unpinned(&self) -> Self {
        let mut layout = self.clone();
        if let Self::Sharded { shards, sites, pins, .. } = &mut layout {
            let Pins { extra_shards, .. } = std::mem::take(pins);
            shards.retain(|shard| !extra_shards.contains(shard));
            sites.retain(|shard, _| !extra_shards.contains(shard));
        }
        layout
    }

    /// Gives the layout with just these pins. `site_of` says where a shard in table mode keeps its tables.
    pub fn pinned(&self, keys: BTreeMap<String, Pin>, site_of: impl Fn(&ShardId) -> Option<Site>) -> Self {
        let mut layout = self.unpinned();
        if let Self::Sharded { shards, sites, pins, .. } = &mut layout {
            let extra = keys.values().map(|pin| &pin.shard).filter(|shard| !shards.contains(shard));
            let extra_shards = Vec::from_iter(std::collections::BTreeSet::from_iter(extra.cloned()));
            sites.extend(extra_shards.iter().filter_map(|shard| Some((shard.clone(), site_of(shard)?))));
            shards.extend(extra_shards.iter().cloned());
            *pins = Pins { keys, extra_shards };
        }
        layout
    }

    pub fn databases(&self) -> impl Iterator<Item = &ShardId> {
        self.shards().iter().map(|shard| self.database(shard))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyType {
    pub kind: KeyKind,
    /// Some shard's collation equates text that differs in case or accents.
    pub case_blind: bool,
    /// All stored keys are in this alphabet, among whose texts the collations agree with folding. It is `None` until
    /// the keys of a case-blind column have been looked at, and for a column whose collation always agrees.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alphabet: Option<Alphabet>,
}

impl KeyType {
    /// Says whether a key is one of those among which equality agrees with folding.
    pub fn covers(self, key: &Key) -> bool {
        !matches!((key, self.alphabet), (Key::Text(text), Some(alphabet)) if !alphabet.has(text))
    }
}
