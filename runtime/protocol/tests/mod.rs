//! The protocol's machines, driven against a model of shards, a log and crashes.

mod barrier;
mod golden;
mod nodes;
mod relay;
mod runs;
mod saga;
mod shard;
mod simulator;
mod world;
