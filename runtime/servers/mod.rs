//! What the shards and a shared log both need of database servers: which host is the primary, and a PostgreSQL
//! connection whose settings and commits can be trusted.

pub mod postgres;
mod primary;
mod unsafe_settings;

pub use primary::{Epoch, Host, Primary, Role, Standing};
pub use unsafe_settings::UnsafeSettings;
