//! One function for each route: it parses the request, calls the feature, and renders the reply.

pub mod admin;
pub mod backups;
pub mod bulk;
pub mod documents;
pub mod events;
pub mod health;
pub mod interactive;
pub mod plugins;
pub mod rebalances;
pub mod sagas;
pub mod shards;
pub mod transactions;
pub mod v1;

pub use plugins::MAX_UPLOADS;
