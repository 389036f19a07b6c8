//! Several nodes on one log.

mod cooperation;
mod failures;
mod set_up;
