//! `serve`.

use super::client::address_file;
use super::{Options, output};
use crate::config::Config;
use crate::documents::Documents;
use crate::events::Events;
use crate::http::{self, Callers, Token};
use crate::ids::ShardId;
use crate::sagas::Sagas;
use crate::transactions::Coordinator;
use crate::{disk, failpoint};
use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

/// Idle connections take places too.
const CONNECTIONS_PER_REQUEST: usize = 4;
const MIN_CONNECTIONS: usize = 1024;

#[derive(clap::Args)]
pub struct Arguments {
    /// Accept this shard's database though it is not the one that the shard had before
    #[arg(long, value_name = "SHARD")]
    adopt: Vec<ShardId>,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
}

/// Ends at the first SIGTERM or SIGINT after this call.
pub fn termination() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

pub async fn run(arguments: &Arguments, options: &Options) -> anyhow::Result<()> {
    output::start_log(arguments.log_level);
    let config = Config::load(&options.config)?;
    failpoint::arm_from_environment()?;
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    let stop = termination()?;
    let coordinator = Coordinator::start(&config, &arguments.adopt).await?;
    let sagas = Sagas::open(coordinator.clone(), &config.sagas).await?;
    // Only now does something hold every plugin version that the log needs.
    tokio::spawn(coordinator.plugins.clone().watch());
    let server = &config.server;
    let callers = Callers::new(Token::find_or_create(&server.data_dir)?, &config.tokens)?;
    let documents = Documents::new(coordinator.clone(), config.containers.clone());
    let listener = tokio::net::TcpListener::bind(&server.listen)
        .await
        .with_context(|| format!("cannot listen on {}", server.listen))?;
    let events = Events::open(coordinator.clone(), sagas.clone(), &config).await?;
    let address = listener.local_addr()?;
    disk::replace(&address_file(server), address.to_string().as_bytes())?;
    tracing::info!("listening on http://{address}");

    let connections = MIN_CONNECTIONS.max(config.limits.requests_in_flight * CONNECTIONS_PER_REQUEST);
    let drained = http::serve(
        listener,
        http::router(coordinator.clone(), sagas.clone(), events.clone(), documents, callers),
        connections,
        stop,
    )
    .await;
    tracing::info!("draining");
    sagas.stopping.cancel();
    events.stopping.cancel();
    coordinator.stop(drained, server.drain_timeout).await;
    let _ = std::fs::remove_file(address_file(server));
    tracing::info!("stopped");
    Ok(())
}
