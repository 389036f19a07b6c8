//! What decides whether a shard takes new work: the gate, the circuit breaker, and the list of who holds a connection.

mod breaker;
mod gate;
mod occupancy;

pub use breaker::Breaker;
pub use gate::{Gate, Health, Occasion};
pub use occupancy::{Claim, Claims, Occupancy, Presence, Rank, uptime};
