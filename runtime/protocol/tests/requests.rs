//! Requests with idempotency keys, and their resends.

use super::sabotage::Sabotage;
use super::shard::Fault;
use super::world::{Checked, World, check, plain};
use crate::ids::{Serial, ShardId};
use crate::protocol::idempotency::{Effect, Event, KeyCheck};

pub type Key = u32;

pub struct Request {
    key: Key,
    branches: Vec<(ShardId, bool)>,
    machine: KeyCheck,
    effect: Effect,
}

impl Request {
    pub fn is_sweeping(&self) -> bool {
        matches!(self.effect, Effect::Sweep(_))
    }
}

impl World {
    fn is_locked(&self, key: Key) -> bool {
        let mut holders = self.live.keys().cloned().chain(self.waiting_members());
        self.requests.values().any(|request| request.key == key)
            || holders.any(|serial| self.keys.get(&serial) == Some(&key))
    }

    /// A resend has the branches of the first request with its key. With other options it may write on the `given`
    /// shards too, and so commit in two phases where the first committed locally.
    pub fn send(&mut self, serial: Serial, key: Key, given: Vec<(ShardId, bool)>) {
        if self.is_locked(key) && !self.broken(Sabotage::KeyNotLocked) {
            return self.trace.push(format!("{}: key {key} is locked", plain(&serial)));
        }
        let mut branches = self.first_requests.entry(key).or_insert_with(|| given.clone()).clone();
        let is_new = |(id, writes): &(ShardId, bool)| *writes && branches.iter().all(|(known, _)| known != id);
        let more = Vec::from_iter(given.into_iter().filter(is_new));
        // Only a request that has a writer anyway can gain more, and each resend keeps the writers of those before it.
        if branches.iter().any(|(_, writes)| *writes) {
            branches.extend(more);
            self.first_requests.insert(key, branches.clone());
        }
        let (machine, effect) = KeyCheck::start();
        self.requests.insert(serial, Request { key, branches, machine, effect });
    }

    fn has_marker_with(&self, id: &ShardId, key: Key) -> bool {
        let is_local = |serial: &&Serial| self.writers[*serial].len() == 1;
        self.shards[id].markers.iter().filter(is_local).any(|serial| self.keys.get(serial) == Some(&key))
    }

    /// Performs one effect of a key's check. With a `fault`, the request fails there.
    pub fn step_request(&mut self, serial: &Serial, fault: Option<Fault>) -> Checked {
        let mut request = self.requests.remove(serial).unwrap();
        let (key, name) = (request.key, plain(serial));
        let has_committed = self.keys.iter().any(|(earlier, its)| *its == key && self.has_taken_effect(earlier));
        if fault.is_some() && !request.is_sweeping() {
            let says_rolled_back = request.machine.is_new() || self.broken(Sabotage::FailedKeyCheckReportedAsRollback);
            self.trace.push(format!("{name}: fails at {}", plain(&request.effect)));
            return check(!(says_rolled_back && has_committed), "a committed key was reported as rolled back", serial);
        }
        let event = match &request.effect {
            Effect::FindDoubt if self.broken(Sabotage::KeyIgnoresDoubts) => Event::Doubt(None),
            Effect::FindDoubt => {
                let doubted = self.log.doubts.iter().find(|doubted| self.keys.get(*doubted) == Some(&key));
                Event::Doubt(doubted.map(|doubted| self.writers[doubted][0].clone()))
            }
            Effect::Sweep(id) => {
                // A sweep can fail, which leaves the doubt.
                if fault.is_none() {
                    self.settle_doubts(id);
                }
                Event::Swept
            }
            Effect::ReadLog => Event::Found(self.log.keys.contains(&key)),
            Effect::Open => {
                let is_harvested = |(id, _): &(ShardId, bool)| self.gates.get(id).is_some_and(|gate| gate.harvested);
                if self.holding_back(&request.branches).is_some() || !request.branches.iter().all(is_harvested) {
                    self.requests.insert(serial.clone(), request);
                    return Ok(());
                }
                let writers = Vec::from_iter(request.branches.iter().filter(|(_, writes)| *writes).map(|(id, _)| id));
                Event::Opened(
                    writers.first().filter(|id| writers.len() == 1 && self.has_marker_with(id, key)).copied().cloned(),
                )
            }
            Effect::ReadMarker(id) => Event::Found(self.has_marker_with(id, key)),
            Effect::Run => {
                self.keys.insert(serial.clone(), key);
                return self.begin(serial.clone(), request.branches, true, false);
            }
            Effect::Replay => {
                self.trace.push(format!("{name}: replays key {key}"));
                let is_logged = self.log.keys.contains(&key);
                return check(has_committed || is_logged, "a reply was replayed that nobody had earned", serial);
            }
            Effect::RefuseInDoubt(_) | Effect::RefuseExpired => {
                self.trace.push(format!("{name}: {}", plain(&request.effect)));
                return check(request.effect != Effect::RefuseExpired, "a key was lost before it expired", serial);
            }
        };
        self.trace.push(format!("{name}: {} -> {}", plain(&request.effect), plain(&event)));
        let skips = matches!(event, Event::Opened(None)) && self.broken(Sabotage::KeyNotLookedUpAgain);
        request.effect = request.machine.handle(event);
        if skips {
            request.effect = request.machine.handle(Event::Found(false));
        }
        self.requests.insert(serial.clone(), request);
        Ok(())
    }
}
