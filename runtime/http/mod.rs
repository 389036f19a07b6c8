//! The HTTP API: parse, authorise, call, render. `routes` lists it all.

mod api;
mod body;
mod connections;
mod console;
mod encoder;
mod forwarding;
mod guard;
mod handlers;
mod headers;
mod listener;
mod openapi;
mod params;
mod peers;
mod reply;
mod results;
mod route;
mod routes;
mod server;
mod visit;

pub use peers::PeerPort;
pub use server::serve;
