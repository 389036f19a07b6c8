//! From one real database to several shards: ids, unique values, schemas as their tools write them, and moves.

mod dumps;
mod ids;
mod journey;
mod migrations;
mod moves;
mod pins;
mod tenants;
mod unique;
