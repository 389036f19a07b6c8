//! Publishing and delivering events.

mod backfill;
mod handlers;
mod intake;
mod jetstream;
mod kills;
mod outbox;
mod webhooks;
