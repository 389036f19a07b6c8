//! Named points of the protocol, at which tests and the demo stop the server.
//!
//! `SHARDWRIGHT_FAILPOINT=POINT=ACTION` arms one point, for its first passage. `crash` kills the
//! process as `kill -9` would. `pause` holds that one transaction until SIGUSR1 arrives.

use anyhow::Context;
use clap::ValueEnum;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::signal::unix::{SignalKind, signal};

pub const VARIABLE: &str = "SHARDWRIGHT_FAILPOINT";

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Point {
    AfterPlanning,
    BeforePrepare,
    AfterFirstPrepare,
    BeforeDecision,
    AfterDecision,
    AfterFirstCommit,
    BeforeForget,
    BeforeLocalCommit,
    AfterLocalCommit,
    /// A commit has been answered, and the log does not have its last record yet.
    AfterReply,
    /// Recovery has finished a branch, and has not yet forgotten its decision.
    AfterRecoveryCommit,
    /// Clean-up has copied markers to the log, and has not yet deleted them.
    BeforeMarkerDelete,
    /// The log has a table's new placement, and routing does not yet.
    AfterPlacementLogged,
    AfterSagaStart,
    BeforeStep,
    /// The plugin has returned, and its transaction has not begun to commit.
    AfterStepCall,
    AfterStep,
    BeforeCompensation,
    AfterCompensation,
    /// Events have their positions, and no subscription knows yet.
    AfterSequencing,
    /// A handler has returned, and its transaction has not begun to commit.
    AfterHandlerCall,
    /// A target has an event, and the subscription's progress does not say so yet.
    AfterDelivery,
    /// A backfill has its snapshot, and has stored the first rows.
    DuringSnapshot,
    /// A backfill's rows are delivered, and live events are not yet.
    BeforeChangeOver,
    /// A batch of a rebalancing has copied and deleted rows, and has not begun to commit.
    AfterCarrying,
    /// A batch of a rebalancing has committed, and routing does not know yet.
    AfterBatch,
}

#[derive(Clone, Copy, ValueEnum)]
enum Action {
    Crash,
    Pause,
}

static ARMED: OnceLock<(Point, Action)> = OnceLock::new();
static PASSED: AtomicBool = AtomicBool::new(false);

pub fn arm_from_environment() -> anyhow::Result<()> {
    let Some(setting) = std::env::var(VARIABLE).ok().filter(|setting| !setting.is_empty()) else {
        return Ok(());
    };
    let parse = |(point, action)| Point::from_str(point, false).ok().zip(Action::from_str(action, false).ok());
    let armed = setting.split_once('=').and_then(parse);
    let armed = armed.with_context(|| format!("{VARIABLE} must be POINT=crash or POINT=pause, with a known point"))?;
    tracing::warn!("{VARIABLE} is set: this server will fail on purpose ({setting})");
    ARMED.get_or_init(|| armed);
    Ok(())
}

/// While a point is armed, a phase's shards take turns, so that "after the first" is exact.
pub fn armed() -> bool {
    ARMED.get().is_some() && !PASSED.load(Ordering::Relaxed)
}

pub async fn reach(point: Point) {
    let Some(&(_, action)) = ARMED.get().filter(|(armed, _)| *armed == point) else { return };
    if PASSED.swap(true, Ordering::Relaxed) {
        return;
    }
    match action {
        Action::Crash => {
            tracing::warn!("crashing at failpoint {point:?}");
            let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
            std::process::abort();
        }
        Action::Pause => {
            let resume = signal(SignalKind::user_defined1());
            tracing::warn!("paused at failpoint {point:?}");
            if let Ok(mut resume) = resume {
                resume.recv().await;
            }
        }
    }
}
