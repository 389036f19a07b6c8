//! `serve`.

use super::client::address_file;
use super::{Options, logging, rejoin};
use crate::admin::Admin;
use crate::config::Config;
use crate::http::{self, PeerPort};
use crate::ids::ShardId;
use crate::log::Log;
use crate::sagas::Sagas;
use crate::transactions::Coordinator;
use crate::{disk, failpoint};
use anyhow::Context;
use futures_util::future::OptionFuture;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::sync::Arc;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;

const REJOIN_PAUSE: std::time::Duration = std::time::Duration::from_secs(1);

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

/// A node that joins anew has nobody to start it once more, so it waits for the log.
async fn open_log(config: &Config) -> anyhow::Result<Log> {
    loop {
        match Log::open(config).await {
            Err(error) if rejoin::is_rejoining() => tracing::error!("{error:#}"),
            opened => return opened,
        }
        tokio::time::sleep(REJOIN_PAUSE).await;
    }
}

async fn start(
    config: Config,
    log: Arc<Log>,
    adopt: &[ShardId],
) -> anyhow::Result<(Arc<Admin>, TcpListener, Option<PeerPort>)> {
    let (coordinator, listen) = (Coordinator::open_on(log, &config, adopt).await?, &config.server.listen);
    let bind = async || rejoin::listen(listen).await.with_context(|| format!("cannot listen on {listen}"));
    let (mut listener, mut peers, mut card) = (None, None, None);
    if let Some(settings) = &config.log {
        let address = listener.insert(bind().await?).local_addr()?;
        listener.iter().try_for_each(rejoin::keep)?;
        (peers, card) = Some(PeerPort::open(&config, settings, coordinator.nodes.clone(), address).await?).unzip();
        tracing::info!("this is node {}", coordinator.nodes.own);
    }
    coordinator.start(adopt, card).await?;
    let sagas = Sagas::open(coordinator.clone(), &config.sagas).await?;
    // Only now does something hold every plugin version that the log needs.
    tokio::spawn(coordinator.plugins.clone().watch());
    let listener = match listener {
        Some(listener) => listener,
        None => bind().await?,
    };
    Ok((Admin::open(coordinator, sagas, config).await?, listener, peers))
}

async fn serve(config: Config, adopt: &[ShardId]) -> anyhow::Result<()> {
    failpoint::arm_from_environment()?;
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    let (stop, mut hangups) = (termination()?, signal(SignalKind::hangup())?);
    let mut stop = Box::pin(stop);
    let log = tokio::select! {
        log = open_log(&config) => Arc::new(log?),
        () = &mut stop, if rejoin::is_rejoining() => return Ok(()),
    };
    let adopt = if rejoin::is_rejoining() { &[] } else { adopt };
    let rejoining = log.shared().map(|shared| tokio::spawn(rejoin::when_expelled(shared.clone())));
    let (patience, address_file) = (config.server.drain_timeout, address_file(&config.server));
    let (admin, listener, peers) = match start(config, log.clone(), adopt).await {
        Ok(started) => started,
        Err(error) => {
            OptionFuture::from(log.shared().map(|shared| shared.leave())).await;
            if rejoin::is_rejoining() && log.shared().is_some() {
                tracing::error!("{error:#}");
                tokio::select! {
                    () = rejoin::after(REJOIN_PAUSE) => {}
                    () = &mut stop => {}
                }
            }
            return Err(error);
        }
    };
    let (coordinator, sagas, address) = (&admin.coordinator, &admin.sagas, listener.local_addr()?);
    disk::replace(&address_file, address.to_string().as_bytes())?;
    tracing::info!("listening on {}://{address}", if admin.identity().is_some() { "https" } else { "http" });

    let reloading = admin.clone();
    let reloads = tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            reloading.reload_for_signal().await;
        }
    });
    let drained = http::serve(listener, admin.clone(), peers.as_ref(), stop).await;
    rejoining.inspect(|rejoining| rejoining.abort());
    rejoin::stop_listening();
    tracing::info!("draining");
    reloads.abort();
    sagas.stopping.cancel();
    admin.events.stopping.cancel();
    admin.rebalancer.stopping.cancel();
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
