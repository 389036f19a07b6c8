//! Splits each value into entries that are small enough for sled.

use super::entries::{Edit, Entries};
use super::tree::CHUNK;
use crate::log::store::{Change, Scan};
use anyhow::Context;
use sled::IVec;

/// A value's first chunk sorts under its plain key, and starts with the number of chunks.
fn chunk_key(key: &str, index: u32) -> Vec<u8> {
    match index {
        0 => key.into(),
        _ => [key.as_bytes(), &[0], &index.to_be_bytes()].concat(),
    }
}

fn split_first(stored: &[u8]) -> anyhow::Result<(u32, &[u8])> {
    let (count, bytes) = stored.split_first_chunk().context("a record has no header")?;
    Ok((u32::from_be_bytes(*count), bytes))
}

/// The edits that make a change.
pub fn edits(entries: &Entries, change: &Change) -> anyhow::Result<Vec<Edit>> {
    let (Change::Put(key, _) | Change::Delete(key)) = change;
    let mut edits = Vec::new();
    if let Change::Put(_, value) = change {
        let mut chunks = value.chunks(CHUNK);
        let count = u32::try_from(chunks.len().max(1))?;
        let first = [&count.to_be_bytes(), chunks.next().unwrap_or_default()].concat();
        let chunks = std::iter::once(first).chain(chunks.map(Vec::from));
        edits.extend((0..).zip(chunks).map(|(index, chunk)| (chunk_key(key, index), Some(chunk))));
    }
    if let Some(old) = entries.get(key.as_bytes())? {
        let surplus = u32::try_from(edits.len())?..split_first(&old)?.0;
        edits.extend(surplus.map(|index| (chunk_key(key, index), None)));
    }
    Ok(edits)
}

pub fn assemble(entries: &Entries, key: &str, first: &[u8]) -> anyhow::Result<Vec<u8>> {
    let (count, bytes) = split_first(first)?;
    let mut value = bytes.to_vec();
    for index in 1..count {
        value.extend_from_slice(&entries.get(&chunk_key(key, index))?.context("a record lacks a chunk")?);
    }
    Ok(value)
}

pub fn get(entries: &Entries, key: &str) -> anyhow::Result<Option<Vec<u8>>> {
    entries.get(key.as_bytes())?.map(|first| assemble(entries, key, &first)).transpose()
}

/// The keys that a scan finds, each with its first chunk.
pub fn firsts(entries: &Entries, scan: &Scan) -> anyhow::Result<Vec<(String, IVec)>> {
    let mut all = entries.range(scan.keys.start.as_bytes()..scan.keys.end.as_bytes(), scan.backwards);
    let mut found = Vec::new();
    while found.len() < scan.limit
        && let Some(entry) = all.next()
    {
        if let (key, Some(first)) = entry?
            && !key.contains(&0)
        {
            found.push((String::from_utf8(key.to_vec())?, first));
        }
    }
    Ok(found)
}
