//! Decides when transactions wait for each other to form a group.
//!
//! A group takes longer than any one of its members, so it pays only where the machine, the shard or its pool is already
//! the limit. The sign of that is a BEGIN that takes far longer than it can. The number of *slots*, which is how many
//! transactions of one queue may start at a time, then shrinks. Those that find no slot free form the next group.

pub type Nanos = u64;

const USUAL_SLOTS: usize = 64;
/// With this many requests in flight, a slow BEGIN is no accident, however many queues they are spread over.
const BUSY_SERVER: usize = 8;

pub struct Throttle {
    slots: usize,
    /// The fastest BEGIN of a transaction alone, and that of a group. They may differ in the marker that they bring.
    fastest: [Nanos; 2],
    /// On a quiet server, nobody waits while fewer transactions than this are under way. A slow BEGIN may then be only
    /// a cold cache or a sleeping core, and a client should not pay for that mistake.
    min_company: usize,
}

impl Throttle {
    pub fn new(min_company: usize) -> Self {
        Self { slots: USUAL_SLOTS, fastest: [1_000_000_000; 2], min_company }
    }

    /// Takes in how long a BEGIN took.
    pub fn observe(&mut self, begin: Nanos, is_group: bool) {
        // The fastest time creeps up, in case the shard has moved further away.
        let [alone, group] = &mut self.fastest;
        let own = if is_group { &mut *group } else { &mut *alone };
        *own = begin.min(*own + *own / 4096);
        // Groups form only under load, so they may never have seen how fast the shard can be.
        let fastest = if is_group { (*group).min(*alone) } else { *alone };
        // A BEGIN brings its marker, whose fixed cost hides part of any slowdown. So half as long again counts as slow.
        if 2 * begin > 3 * fastest {
            self.slots = (self.slots - 1).max(1);
        } else if self.slots < USUAL_SLOTS {
            self.slots += 1;
        }
    }

    /// Lets many more start alone. A group that has timed out has also cost a connection.
    pub fn back_off(&mut self, has_timed_out: bool) {
        self.slots = self.slots.max(USUAL_SLOTS * if has_timed_out { 16 } else { 1 });
    }

    /// Decides how the next transaction in the queue starts: `None` to wait, `Some(true)` as a group with the others
    /// that wait, and `Some(false)` alone. `taken` counts the slots in use, `company` the transactions in them, and
    /// `requests` all that the server has in flight.
    pub fn next(&self, taken: usize, company: usize, requests: usize) -> Option<bool> {
        let free = self.slots.saturating_sub(taken);
        let is_quiet = company < self.min_company && requests < BUSY_SERVER;
        (free > 0 || is_quiet).then_some(free <= 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(throttle: &mut Throttle, count: usize, micros: u64) -> usize {
        (0..count).for_each(|_| throttle.observe(1000 * micros, false));
        throttle.slots
    }

    #[test]
    fn slots_shrink_only_while_the_shard_answers_slower_than_it_can() {
        let mut throttle = Throttle::new(4);
        assert_eq!(after(&mut throttle, 100, 5000), 64, "a distant shard is not a busy one");
        assert_eq!(after(&mut throttle, 100, 15_000), 1);
        throttle.observe(1_000_000, true);
        assert_eq!(after(&mut throttle, 100, 6000), 64, "a group's BEGIN has less to do");
        throttle.back_off(true);
        assert_eq!(after(&mut throttle, 100, 15_000), 924);
        assert_eq!(after(&mut throttle, 10_000, 15_000), 64, "it has moved further away");
    }

    #[test]
    fn nobody_waits_for_company_on_a_quiet_server() {
        let mut throttle = Throttle::new(4);
        assert_eq!(throttle.next(10, 10, 100), Some(false));
        after(&mut throttle, 1, 100);
        assert_eq!(after(&mut throttle, 100, 1000), 1);
        assert_eq!([(1, 3, 7), (1, 4, 7), (1, 3, 8)].map(|(a, b, c)| throttle.next(a, b, c)), [Some(true), None, None]);
    }
}
