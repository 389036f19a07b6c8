//! Databases as people set them up: with their own settings, functions, views, poolers and clusters.

mod hidden_writes;
mod refusals;
mod settings;
