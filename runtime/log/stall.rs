//! Tells a log that hangs from one that is idle.

use parking_lot::Mutex;
use std::time::{Duration, Instant};

/// The number of writes under way, and the last time that a write ended or began with no other under way.
#[derive(Default)]
pub struct Writers(Mutex<(usize, Option<Instant>)>);

pub struct Writer<'a>(&'a Writers);

impl Writers {
    pub fn enter(&self) -> Writer<'_> {
        let (count, since) = &mut *self.0.lock();
        if *count == 0 {
            *since = Some(Instant::now());
        }
        *count += 1;
        Writer(self)
    }

    pub fn stall(&self) -> Duration {
        let (count, since) = *self.0.lock();
        since.filter(|_| count > 0).map(|since| since.elapsed()).unwrap_or_default()
    }
}

impl Writer<'_> {
    pub fn succeed(self) {
        self.0.0.lock().1 = Some(Instant::now());
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.0.0.lock().0 -= 1;
    }
}
