//! Sagas and their operations.

mod crashes;
mod operations;
mod operators;
pub mod steps;
