//! The protocol's machines, driven against a model of shards, a log and crashes.

mod barrier;
mod failover;
mod golden;
mod groups;
mod nodes;
mod relay;
mod requests;
mod runs;
mod sabotage;
mod saga;
mod shard;
mod simulator;
mod upkeep;
mod world;
