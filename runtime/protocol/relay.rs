//! Which of one shard's events a subscription may try next.
//!
//! A transaction puts its events into its shard's *outbox* last of all, under a lock for each key that it keeps
//! until it has committed. For one key, the outbox's numbers are therefore in commit order. They are no use as a
//! cursor, since a smaller one can appear later. So a *sequencer* moves the rows that it can see to the table of
//! events, and gives each the next *position*. A transaction that commits late just gets a late position.
//!
//! A subscription's progress on a shard is the set of positions that are *done*: delivered, dead, or of no concern to
//! it. A [`Window`] holds the next ones that are not. The events of one key form a *line*, of which only the head
//! can go out. So a failing event holds up its own key alone, for as long as the window has room.
//!
//! The set is logged now and then, which is enough to deliver at least once. A handler also logs the positions of
//! each transaction with that transaction's decision. After a crash, these *inbox records* are added to the set.

use super::{Backoff, Millis, Spans};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

const MAX_EVENTS: usize = 4096;
const MAX_BYTES: usize = 4 << 20;
/// After this many failures in a row, the target is probably down. Attempts are then spaced out, so that events do not
/// use theirs up.
const OUTAGE: u32 = 5;
const LONGEST_REST: Millis = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Delivered,
    Dead,
    /// The event's batch ended before its turn, or rolled back because of another event.
    Untried,
    /// The attempt has failed. It `counts` against the event unless the fault lies with a shard or the server.
    Failed {
        counts: bool,
        least_wait: Millis,
        jitter: u16,
    },
}

#[derive(Clone)]
pub struct Turn<T> {
    pub position: u64,
    pub item: T,
    /// The failures so far that count.
    pub attempts: u32,
}

struct Entry<T> {
    turn: Turn<T>,
    key: Option<String>,
    bytes: usize,
    failures: u32,
}

pub struct Window<T> {
    done: Spans,
    /// Each position up to here is done, or in `entries`.
    read: u64,
    entries: BTreeMap<u64, Entry<T>>,
    bytes: usize,
    lines: BTreeMap<String, VecDeque<u64>>,
    /// The heads of lines that have never failed.
    fresh: BTreeSet<u64>,
    /// The heads of lines that have failed, ordered by the time of their next attempt.
    retries: BTreeSet<(Millis, u64)>,
    backoff: Backoff,
    failures_in_a_row: u32,
    rests_until: Millis,
}

impl<T: Clone> Window<T> {
    pub fn new(done: Spans, backoff: Backoff) -> Self {
        let (entries, lines, fresh, retries) = Default::default();
        let read = done.reach(0);
        Self { done, read, entries, bytes: 0, lines, fresh, retries, backoff, failures_in_a_row: 0, rests_until: 0 }
    }

    pub fn done(&self) -> &Spans {
        &self.done
    }

    /// The position after which to read on, if there is room.
    pub fn wants_after(&self) -> Option<u64> {
        (self.entries.len() < MAX_EVENTS && self.bytes < MAX_BYTES).then_some(self.read)
    }

    /// Records that there is nothing more to deliver up to this position.
    pub fn pass(&mut self, position: u64) {
        self.done.add(self.read + 1, position);
        self.read = self.done.reach(self.read.max(position));
    }

    /// Adds an event. Events must be added in the order of their positions.
    pub fn add(&mut self, position: u64, key: Option<String>, bytes: usize, item: T) {
        self.pass(position - 1);
        if position <= self.read {
            return;
        }
        (self.read, self.bytes) = (position, self.bytes + bytes);
        let line = key.clone().map(|key| self.lines.entry(key).or_default());
        if line.as_ref().is_none_or(|line| line.is_empty()) {
            self.fresh.insert(position);
        }
        line.into_iter().for_each(|line| line.push_back(position));
        self.entries.insert(position, Entry { turn: Turn { position, item, attempts: 0 }, key, bytes, failures: 0 });
    }

    pub fn is_in_outage(&self) -> bool {
        self.failures_in_a_row >= OUTAGE
    }

    /// Gives the earliest time at which [`Self::take`] has something to deliver.
    pub fn due(&self) -> Option<Millis> {
        let first = if self.fresh.is_empty() { self.retries.first()?.0 } else { 0 };
        Some(if self.is_in_outage() { first.max(self.rests_until) } else { first })
    }

    /// Gives a batch of events to try one after another. An event that has failed before comes alone.
    pub fn take(&mut self, now: Millis, most: usize) -> Vec<Turn<T>> {
        if self.due().is_none_or(|due| due > now) {
            return Vec::new();
        }
        let is_in_outage = self.is_in_outage();
        self.rests_until = now + LONGEST_REST.min(self.backoff.first * Millis::from(OUTAGE));
        // In an outage, a fresh event tests the target better than a failed one, which may itself be at fault.
        let retries_first = !is_in_outage || self.fresh.is_empty();
        if let Some(&(due, position)) = self.retries.first().filter(|(due, _)| *due <= now && retries_first) {
            self.retries.remove(&(due, position));
            return vec![self.entries[&position].turn.clone()];
        }
        let (most, mut taken) = (if is_in_outage { 1 } else { most }, Vec::new());
        while taken.len() < most
            && let Some(head) = self.fresh.pop_first()
        {
            match &self.entries[&head].key {
                Some(key) => taken.extend(self.lines[key].iter().take(most - taken.len())),
                None => taken.push(head),
            }
        }
        taken.sort_unstable();
        taken.iter().map(|position| self.entries[position].turn.clone()).collect()
    }

    /// Takes the verdicts on a whole batch, in its order. After one that is not done, all are `Untried`.
    pub fn settle(&mut self, verdicts: &[(u64, Verdict)], now: Millis) {
        let mut heads = BTreeSet::new();
        for &(position, verdict) in verdicts {
            let entry = self.entries.get_mut(&position).expect("a batch is settled once");
            let is_head = entry.key.as_ref().is_none_or(|key| self.lines[key].front() == Some(&position));
            heads.remove(&position);
            match verdict {
                Verdict::Untried if !is_head => {}
                Verdict::Untried if entry.failures == 0 => _ = heads.insert(position),
                Verdict::Untried => _ = self.retries.insert((now, position)),
                Verdict::Failed { counts, least_wait, jitter } => {
                    entry.failures = entry.failures.saturating_add(1);
                    entry.turn.attempts += u32::from(counts);
                    self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
                    let wait = self.backoff.after(entry.failures, jitter).max(least_wait.min(self.backoff.most));
                    self.retries.insert((now + wait, position));
                }
                Verdict::Delivered | Verdict::Dead => {
                    self.failures_in_a_row *= u32::from(verdict == Verdict::Dead);
                    heads.extend(self.remove(position));
                }
            }
        }
        self.fresh.extend(heads);
    }

    /// Removes an event, and gives the position of the next event with the same key.
    fn remove(&mut self, position: u64) -> Option<u64> {
        let Entry { key, bytes, .. } = self.entries.remove(&position)?;
        self.bytes -= bytes;
        self.done.add(position, position);
        let line = self.lines.get_mut(key.as_ref()?)?;
        line.pop_front();
        let next = line.front().copied();
        if next.is_none() {
            self.lines.remove(&key?);
        }
        next
    }
}
