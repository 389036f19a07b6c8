//! A window under random verdicts and crashes.

use crate::protocol::relay::{Verdict, Window};
use crate::protocol::{Backoff, Spans};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::collections::BTreeSet;

const BACKOFF: Backoff = Backoff { first: 10, most: 100 };
const FAILED: Verdict = Verdict::Failed { counts: true, least_wait: 0, jitter: 0 };

#[test]
fn each_event_is_done_once_and_after_the_earlier_ones_of_its_key() {
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        // Key 0 is no key, and key 1 stands for another topic.
        let keys = Vec::from_iter((0..=120).map(|_| random.random_range(0..6)));
        let (mut window, mut logged) = (Window::new(Spans::default(), BACKOFF), Spans::default());
        let (mut out, mut done, mut now) = (Vec::<Vec<u64>>::new(), BTreeSet::new(), 0);
        while window.done().reach(0) < 120 {
            now += 1;
            assert!(now < 100_000, "seed {seed} is stuck");
            match random.random_range(0..100) {
                0 => (window, out) = (Window::new(logged.clone(), BACKOFF), Vec::new()),
                1..5 => logged = window.done().clone(),
                5..15 => {
                    let after = window.wants_after().unwrap();
                    let through = 120.min(after + random.random_range(1..20));
                    for position in (after + 1..=through).filter(|position| keys[*position as usize] != 1) {
                        let key = Some(keys[position as usize]).filter(|key| *key != 0);
                        window.add(position, key.map(|key: u8| key.to_string()), 1, ());
                    }
                    window.pass(through);
                }
                15..60 => {
                    let batch =
                        Vec::from_iter(window.take(now, random.random_range(1..6)).iter().map(|turn| turn.position));
                    assert!(batch.iter().all(|position| !out.concat().contains(position)), "seed {seed}");
                    out.extend((!batch.is_empty()).then_some(batch));
                }
                _ if out.is_empty() => {}
                _ => {
                    let batch = out.swap_remove(random.random_range(0..out.len()));
                    let mut verdicts = Vec::from_iter(batch.iter().map(|position| (*position, Verdict::Untried)));
                    let (verdict, count) = match random.random_range(0..8) {
                        0 | 1 => (FAILED, 1),
                        2 => (Verdict::Dead, 1),
                        _ => (Verdict::Delivered, random.random_range(0..=batch.len())),
                    };
                    verdicts[..count].iter_mut().for_each(|one| one.1 = verdict);
                    for &position in batch[..count].iter().filter(|_| verdict != FAILED) {
                        let key = keys[position as usize];
                        let mut earlier = (1..position).filter(|earlier| key != 0 && keys[*earlier as usize] == key);
                        assert!(earlier.all(|earlier| done.contains(&earlier)) && done.insert(position), "seed {seed}");
                        logged.add(position, position);
                    }
                    window.settle(&verdicts, now);
                }
            }
        }
        assert_eq!(done, (1..=120).filter(|position| keys[*position as usize] != 1).collect(), "seed {seed}");
    }
}

#[test]
fn an_outage_costs_one_attempt_at_a_time_until_one_succeeds() {
    let mut window = Window::new(Spans::default(), BACKOFF);
    (1..=100).for_each(|position| window.add(position, None, 1, ()));
    let mut attempts = 0;
    for now in 0..1000 {
        while let [turn] = &window.take(now, 1)[..] {
            window.settle(&[(turn.position, FAILED)], now);
            attempts += 1;
        }
    }
    assert_eq!(attempts, 5 + 19);
    let probe = window.take(1000, 10);
    window.settle(&[(probe[0].position, Verdict::Delivered)], 1000);
    assert_eq!((probe.len(), (0..200).map(|_| window.take(1000, 10).len()).sum::<usize>()), (1, 99));
}

#[test]
fn a_window_is_bounded_and_a_failing_key_holds_up_no_other() {
    for (bytes, room) in [(1, 4096), (1 << 20, 4)] {
        let (mut window, mut delivered) = (Window::new(Spans::default(), BACKOFF), 0);
        window.add(1, Some("stuck".into()), bytes, ());
        window.take(0, 1);
        window.settle(&[(1, Verdict::Failed { counts: true, least_wait: 70, jitter: 0 })], 0);
        while let Some(after) = window.wants_after() {
            window.add(after + 1, Some(if after % 2 == 0 { "stuck" } else { "free" }.into()), bytes, ());
            for turn in window.take(0, 1) {
                window.settle(&[(turn.position, Verdict::Delivered)], 0);
                delivered += 1;
            }
        }
        assert_eq!((delivered, window.due()), (room - 1, Some(70)));
    }
}
