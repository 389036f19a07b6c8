//! `serve`.

use super::client::address_file;
use super::{Options, logging};
use crate::admin::Admin;
use crate::config::Config;
use crate::http;
use crate::ids::ShardId;
use crate::sagas::Sagas;
use crate::transactions::Coordinator;
use crate::{disk, failpoint};
use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

#[derive(clap::Args)]
pub struct Arguments {
    /// Accept this shard's database though it is not the one that the shard had before
    #[arg(long, value_name = "SHARD")]
    adopt: Vec<ShardId>,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
    /// json gives one object on each line
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: logging::Format,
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

async fn serve(config: Config, adopt: &[ShardId]) -> anyhow::Result<()> {
    failpoint::arm_from_environment()?;
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    let (stop, mut hangups) = (termination()?, signal(SignalKind::hangup())?);
    let coordinator = Coordinator::start(&config, adopt).await?;
    let sagas = Sagas::open(coordinator.clone(), &config.sagas).await?;
    // Only now does something hold every plugin version that the log needs.
    tokio::spawn(coordinator.plugins.clone().watch());
    let (listen, patience, address_file) =
        (&config.server.listen, config.server.drain_timeout, address_file(&config.server));
    let listener = tokio::net::TcpListener::bind(listen).await.with_context(|| format!("cannot listen on {listen}"))?;
    let admin = Admin::open(coordinator.clone(), sagas.clone(), config).await?;
    let address = listener.local_addr()?;
    disk::replace(&address_file, address.to_string().as_bytes())?;
    tracing::info!("listening on {}://{address}", if admin.identity().is_some() { "https" } else { "http" });

    let reloading = admin.clone();
    let reloads = tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            reloading.reload_for_signal().await;
        }
    });
    let drained = http::serve(listener, admin.clone(), stop).await;
    tracing::info!("draining");
    reloads.abort();
    sagas.stopping.cancel();
    admin.events.stopping.cancel();
    coordinator.stop(drained, patience).await;
    let _ = std::fs::remove_file(address_file);
    tracing::info!("stopped");
    Ok(())
}

pub async fn run(Arguments { adopt, log_level, log_format }: &Arguments, options: &Options) -> anyhow::Result<()> {
    let config = Config::load(&options.config);
    let _exporting =
        logging::start(*log_level, *log_format, config.as_ref().ok().and_then(|config| config.tracing.as_ref()))?;
    let served = async { serve(config?, adopt).await }.await;
    if let (Err(error), logging::Format::Json) = (&served, log_format) {
        tracing::error!("{error:#}");
        std::process::exit(1);
    }
    served
}
