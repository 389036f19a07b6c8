//! Roles, TLS, limits on clients, and the OpenAPI spec.

mod privileges;
mod roles;
mod slow_clients;
mod spec;
pub mod tls;
