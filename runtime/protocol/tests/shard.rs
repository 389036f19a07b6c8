//! A model of one database, with the quirks of its kind.

use crate::ids::Serial;
use crate::protocol::Durability;
use crate::protocol::commit::{Effect, Event};
use crate::protocol::recovery::Serials;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Branch {
    Open,
    Prepared,
    /// MariaDB said that it committed this, and will show it as prepared again after a restart.
    Hidden,
}

/// What goes wrong with one call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Refuse,
    LoseRequest,
    LoseAnswer,
    /// A prepare stays on its way, and lands later.
    Delay,
    /// A commit from a second connection reports success and does nothing.
    Swallow,
}

/// What a standby or a backup has.
#[derive(Clone, Default)]
pub struct Copy {
    prepared: Serials,
    markers: Serials,
    applied: Vec<Serial>,
    sync_point: u64,
    logged: u64,
}

pub struct Shard {
    pub durability: Durability,
    pub up: bool,
    pub branches: BTreeMap<Serial, Branch>,
    pub delayed: Serials,
    pub markers: Serials,
    /// Each time that a transaction's writes took effect.
    pub applied: Vec<Serial>,
    pub sync_point: u64,
    pub logged: u64,
    /// The synchronous standby has all up to the last write that was answered. A later one may show on the primary alone.
    standby: Copy,
    /// For a commit group's branch, the members whose writes it has, and whether each has a marker of its own.
    pub members: BTreeMap<Serial, (Vec<Serial>, bool)>,
}

impl Shard {
    pub fn new(durability: Durability) -> Self {
        Self {
            durability,
            up: true,
            branches: [].into(),
            delayed: [].into(),
            markers: [].into(),
            applied: Vec::new(),
            sync_point: 0,
            logged: 0,
            standby: Copy::default(),
            members: [].into(),
        }
    }

    pub fn prepared(&self) -> Serials {
        let prepared = self.branches.iter().filter(|(_, branch)| **branch == Branch::Prepared);
        prepared.map(|(serial, _)| serial.clone()).collect()
    }

    /// To one of a transaction's calls on its branch.
    pub fn answer(&mut self, serial: &Serial, effect: &Effect, fault: Option<Fault>) -> Option<Event> {
        let fault = if self.up { fault } else { Some(Fault::LoseRequest) };
        let (arrives, answered) = (matches!(fault, None | Some(Fault::LoseAnswer)), fault.is_none());
        let event = match effect {
            Effect::CommitLocally(_) => {
                let done = arrives && self.commit(serial);
                self.disconnect(serial);
                Event::CommittedLocally((answered || fault == Some(Fault::Refuse)).then_some(done && answered))
            }
            Effect::Prepare(id) => {
                if fault == Some(Fault::Delay)
                    && self.durability != Durability::Redo
                    && self.branches.remove(serial).is_some()
                {
                    self.delayed.insert(serial.clone());
                }
                Event::Voted(id.clone(), arrives && self.prepare(serial) && answered)
            }
            Effect::Commit(id) => Event::Committed(id.clone(), arrives && self.commit(serial) && answered),
            Effect::Rollback(id) => {
                if arrives {
                    self.branches.remove(serial);
                }
                self.disconnect(serial);
                Event::RolledBack(id.clone())
            }
            _ => return None,
        };
        if answered && !matches!(event, Event::RolledBack(_)) {
            self.replicate();
        }
        Some(event)
    }

    pub fn copy(&self) -> Copy {
        let prepared =
            self.branches.iter().filter(|(_, branch)| **branch != Branch::Open).map(|(serial, _)| serial.clone());
        let Self { markers, applied, sync_point, logged, .. } = self;
        Copy {
            prepared: prepared.collect(),
            markers: markers.clone(),
            applied: applied.clone(),
            sync_point: *sync_point,
            logged: *logged,
        }
    }

    pub fn replicate(&mut self) {
        self.standby = self.copy();
    }

    /// Without a `copy`, the synchronous standby takes over.
    pub fn replace_with(&mut self, copy: Option<Copy>) {
        self.standby = copy.unwrap_or_else(|| self.standby.clone());
        let Copy { prepared, markers, applied, sync_point, logged } = self.standby.clone();
        self.branches = prepared.into_iter().map(|serial| (serial, Branch::Prepared)).collect();
        (self.markers, self.applied, self.sync_point, self.logged) = (markers, applied, sync_point, logged);
        self.delayed.clear();
    }

    pub fn prepare(&mut self, serial: &Serial) -> bool {
        let Some(branch) = self.branches.get_mut(serial) else { return false };
        if self.durability != Durability::Redo {
            *branch = Branch::Prepared;
        }
        true
    }

    pub fn commit(&mut self, serial: &Serial) -> bool {
        let found = self.branches.remove(serial).is_some();
        if found {
            self.apply(serial);
        }
        found
    }

    pub fn apply(&mut self, serial: &Serial) {
        self.applied.push(serial.clone());
        if let Some((members, have_markers)) = self.members.get(serial) {
            self.applied.extend(members.iter().cloned());
            self.markers.extend(members.iter().filter(|_| *have_markers).cloned());
        }
        self.markers.insert(serial.clone());
    }

    pub fn disconnect(&mut self, serial: &Serial) {
        if self.branches.get(serial) == Some(&Branch::Open) {
            self.branches.remove(serial);
        }
    }

    pub fn land_delayed(&mut self) {
        self.branches.extend(std::mem::take(&mut self.delayed).into_iter().map(|serial| (serial, Branch::Prepared)));
    }

    pub fn crash(&mut self) {
        self.up = false;
        self.delayed.clear();
        self.branches.retain(|_, branch| *branch != Branch::Open);
        self.branches.values_mut().for_each(|branch| *branch = Branch::Prepared);
    }
}
