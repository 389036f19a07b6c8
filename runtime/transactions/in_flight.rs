//! The transactions that this process is running. Recovery leaves their branches alone.

use crate::ids::{Serial, TransactionId};
use crate::log::History;
use crate::protocol::State;
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct InFlight(Mutex<BTreeMap<Serial, History>>);

/// Keep it from before the first branch opens until the log has the outcome.
pub struct Entry<'a> {
    all: &'a InFlight,
    pub id: TransactionId,
    pub serial: Serial,
}

impl InFlight {
    pub fn enter(&self, id: TransactionId) -> Entry<'_> {
        let history =
            History { id: id.clone(), state: State::Active, votes: BTreeMap::new(), finished_at: None, error: None };
        let serial = id.serial();
        self.0.lock().insert(serial.clone(), history);
        Entry { all: self, id, serial }
    }

    pub fn serials(&self) -> BTreeSet<Serial> {
        self.0.lock().keys().cloned().collect()
    }

    pub fn get(&self, serial: &Serial) -> Option<History> {
        self.0.lock().get(serial).cloned()
    }

    pub fn all(&self) -> Vec<History> {
        self.0.lock().values().cloned().collect()
    }
}

impl Entry<'_> {
    pub fn update(&self, change: impl FnOnce(&mut History)) {
        self.all.0.lock().get_mut(&self.serial).map(change);
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.serial);
    }
}
