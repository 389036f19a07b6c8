//! How long to wait before another attempt.

/// A span, or a time since 1970.
pub type Millis = i64;

#[derive(Clone, Copy)]
pub struct Backoff {
    pub first: Millis,
    pub most: Millis,
}

impl Backoff {
    /// Gives the wait, which doubles with each failure. `jitter` picks a point in the second half of that time.
    pub fn after(self, failures: u32, jitter: u16) -> Millis {
        let half = self.first.saturating_mul(1 << (failures - 1).min(40)).min(self.most) / 2;
        half + half * Millis::from(jitter) / Millis::from(u16::MAX)
    }
}
