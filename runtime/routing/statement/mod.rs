//! One statement with its parameters and placements: its checks, and its SQL for each shard.

mod bind;
pub mod checks;
mod code;
mod mentions;
pub mod prune;
mod reasons;
mod routed;
mod supplied;
mod validity;

pub use bind::Pieces;
pub use checks::check_transactional;
pub use prune::MAX_KEY_BYTES;
pub use routed::{Given, Routed, Shares, Stop, Supplied, Typing, UnderKey, Validity, refuse};
pub use validity::validity_column;
