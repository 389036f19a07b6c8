//! Runs a simulation many times. Each run follows from one number, and gives its result and its trace.

use super::world::Checked;
use std::fmt::Debug;

pub type Run = (Checked, Vec<String>);

/// Each of `steps` must show in the traces often, or the runs would prove little.
pub fn assert_all_hold(steps: &[&str], simulate: impl Fn(u64) -> Run) {
    let mut seen = Vec::from_iter(steps.iter().map(|step| (*step, 0)));
    for seed in 0..runs() {
        let (checked, trace) = simulate(seed);
        if let Err(broken) = checked {
            panic!("{}\nrun {seed}: {broken}", trace.join("\n"));
        }
        seen.iter_mut().for_each(|(step, count)| *count += trace.iter().filter(|line| line.contains(*step)).count());
    }
    assert!(seen.iter().all(|(_, count)| *count >= 50), "the runs are too tame: {seen:?}");
}

pub fn assert_caught(sabotage: impl Debug, promise: &str, simulate: impl Fn(u64) -> Run) {
    let is_caught = |seed| simulate(seed).0.is_err_and(|broken| broken.starts_with(promise));
    assert!((0..20_000).any(is_caught), "{sabotage:?} never led to: {promise}");
}

fn runs() -> u64 {
    std::env::var("SIMULATOR_RUNS").map_or(1000, |runs| runs.parse().unwrap())
}
