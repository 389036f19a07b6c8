//! Each key's latest value: in sled once it is checkpointed, and until then in memory.

use super::tree::Tree;
use crate::log::records::{decode, encode};
use sled::IVec;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

/// Holds the number of write-ahead log records that are checkpointed. No record's key starts with a NUL.
const CHECKPOINTED: &[u8] = b"\0folded";

/// A key, and its new value or `None` to remove it.
pub type Edit = (Vec<u8>, Option<Vec<u8>>);

type Layer = BTreeMap<IVec, Option<IVec>>;
/// Yields entries in key order. A removed key may come with `None` as its value.
type Run<'a> = Box<dyn Iterator<Item = sled::Result<(IVec, Option<IVec>)>> + 'a>;

/// The most old values that a snapshot may keep in memory.
const MAX_SNAPSHOT_BYTES: usize = 256 << 20;

/// What the keys that have changed since a snapshot began held then.
#[derive(Default)]
struct Replaced {
    layer: Layer,
    bytes: usize,
}

/// The entries are kept in layers, and a key in one layer hides the same key in the layers after it.
pub struct Entries {
    recent: Layer,
    /// What the latest checkpoint has written, or is still writing.
    checkpointing: Arc<Layer>,
    tree: Arc<Tree>,
    /// The size of the edits that made `recent`.
    pub pending_bytes: usize,
    /// This is set while there is a snapshot. An error says why that is void.
    replaced: Option<anyhow::Result<Replaced>>,
}

pub fn size((key, value): &Edit) -> usize {
    5 + key.len() + value.as_ref().map_or(0, Vec::len)
}

fn directed<'a>(
    run: impl DoubleEndedIterator<Item = sled::Result<(IVec, Option<IVec>)>> + 'a,
    backwards: bool,
) -> Run<'a> {
    if backwards { Box::new(run.rev()) } else { Box::new(run) }
}

fn hiding<'a>(upper: Run<'a>, lower: Run<'a>, backwards: bool) -> Run<'a> {
    let (mut upper, mut lower) = (upper.peekable(), lower.peekable());
    Box::new(std::iter::from_fn(move || {
        let order = match (upper.peek(), lower.peek()) {
            (Some(Ok((above, _))), Some(Ok((below, _)))) if backwards => below.cmp(above),
            (Some(Ok((above, _))), Some(Ok((below, _)))) => above.cmp(below),
            (None, _) | (_, Some(Err(_))) => Ordering::Greater,
            _ => Ordering::Less,
        };
        let below = if order.is_ge() { lower.next() } else { None };
        if order.is_le() { upper.next() } else { below }
    }))
}

impl Entries {
    pub fn new(tree: Tree) -> Self {
        Self {
            recent: Layer::new(),
            checkpointing: Arc::default(),
            tree: Arc::new(tree),
            pending_bytes: 0,
            replaced: None,
        }
    }

    pub fn checkpointed_records(&self) -> anyhow::Result<u64> {
        Ok(self.tree.get(CHECKPOINTED)?.map(|stored| decode(&stored)).transpose()?.unwrap_or(0))
    }

    /// Says `false` if there is a snapshot already.
    pub fn begin_snapshot(&mut self) -> bool {
        self.replaced.is_none() && self.replaced.replace(Ok(Replaced::default())).is_none()
    }

    pub fn end_snapshot(&mut self) {
        self.replaced = None;
    }

    fn keep_for_snapshot(&self, mut replaced: Replaced, key: &[u8]) -> anyhow::Result<Replaced> {
        if !replaced.layer.contains_key(key) {
            let old = self.get(key)?;
            replaced.bytes += 2 * size_of::<IVec>() + key.len() + old.as_ref().map_or(0, |old| old.len());
            anyhow::ensure!(replaced.bytes < MAX_SNAPSHOT_BYTES, "the log changed faster than it could be copied");
            replaced.layer.insert(key.into(), old);
        }
        Ok(replaced)
    }

    /// Gives the snapshot's first entries from a key on. One without a value is to be skipped.
    pub fn snapshot_page(&self, from: &[u8], limit: usize) -> anyhow::Result<Vec<(IVec, Option<IVec>)>> {
        let replaced = self.replaced.as_ref().ok_or_else(|| anyhow::anyhow!("there is no snapshot"))?;
        let replaced = replaced.as_ref().map_err(|cause| anyhow::anyhow!("{cause:#}"))?;
        let old = replaced.layer.range::<[u8], _>((Bound::Included(from), Bound::Unbounded));
        let old = Box::new(old.map(|(key, value)| Ok((key.clone(), value.clone()))));
        // No key has the byte 0xff, since all are text.
        let entries = hiding(old, self.range(from..&[0xff], false), false);
        Ok(entries
            .filter(|entry| !entry.as_ref().is_ok_and(|(key, _)| key == CHECKPOINTED))
            .take(limit)
            .collect::<Result<_, _>>()?)
    }

    pub fn set(&mut self, edit: &Edit) {
        self.replaced = self.replaced.take().map(|replaced| self.keep_for_snapshot(replaced?, &edit.0));
        self.pending_bytes += size(edit);
        self.recent.insert(edit.0.as_slice().into(), edit.1.as_deref().map(Into::into));
    }

    pub fn get(&self, key: &[u8]) -> anyhow::Result<Option<IVec>> {
        match self.recent.get(key).or_else(|| self.checkpointing.get(key)) {
            Some(value) => Ok(value.clone()),
            None => self.tree.get(key),
        }
    }

    pub fn range<'a>(&'a self, keys: Range<&'a [u8]>, backwards: bool) -> Run<'a> {
        if keys.is_empty() {
            return Box::new(std::iter::empty());
        }
        let bounds = (Bound::Included(keys.start), Bound::Excluded(keys.end));
        let checkpointed = self.tree.range(keys).map(|entry| entry.map(|(key, value)| (key, Some(value))));
        [&*self.checkpointing, &self.recent].into_iter().fold(directed(checkpointed, backwards), |lower, layer| {
            let upper = layer.range::<[u8], _>(bounds).map(|(key, value)| Ok((key.clone(), value.clone())));
            hiding(directed(upper, backwards), lower, backwards)
        })
    }

    /// Starts a checkpoint. The previous one must have ended. Every edit must be in the first `records` records of the
    /// write-ahead log, and those must be durable, because a crash can leave a partial checkpoint that only they can
    /// complete.
    pub fn start_checkpoint(&mut self, records: u64) -> Checkpoint {
        (self.checkpointing, self.pending_bytes) = (Arc::new(std::mem::take(&mut self.recent)), 0);
        Checkpoint { layer: self.checkpointing.clone(), tree: self.tree.clone(), records }
    }
}

pub struct Checkpoint {
    layer: Arc<Layer>,
    pub tree: Arc<Tree>,
    records: u64,
}

impl Checkpoint {
    /// Gives the number of write-ahead log records that no start will need again.
    pub fn run(&self) -> anyhow::Result<u64> {
        for (key, value) in self.layer.iter() {
            self.tree.set(key, value.clone())?;
        }
        // The count is written last, because a crash keeps some prefix of sled's writes.
        self.tree.set(CHECKPOINTED, Some(encode(&self.records).into()))?;
        self.tree.sync()?;
        Ok(self.records)
    }
}
