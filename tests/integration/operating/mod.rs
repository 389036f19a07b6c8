//! Configuring, watching and managing a server.

mod admin;
mod alerts;
mod command_line;
mod config;
mod exhaustion;
mod lifecycle;
mod monitoring;
mod orphans;
mod reload;
mod schema;
mod servers;
mod traces;
