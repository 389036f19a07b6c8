//! A node that has been expelled starts again within the same process id, and so forgets all that it was doing. It
//! hands its listening socket over as standard input, so that no client is turned away meanwhile.

use crate::failpoint;
use crate::log::SharedLog;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;
use tokio::net::TcpListener;

const VARIABLE: &str = "SHARDWRIGHT_REJOINING";
const WITH_SOCKET: &str = "with-socket";
/// How long the restart waits, so that the requests in flight get their error replies.
const LAST_WORDS: Duration = Duration::from_millis(450);

static SOCKET: OnceLock<OwnedFd> = OnceLock::new();
/// Read at the start, since the system names no path for a program whose file has been replaced.
static PROGRAM: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::current_exe().ok());

pub fn is_rejoining() -> bool {
    std::env::var_os(VARIABLE).is_some()
}

fn inherited_socket() -> Option<std::io::Result<OwnedFd>> {
    std::env::var_os(VARIABLE)
        .filter(|value| value == WITH_SOCKET)
        .map(|_| std::io::stdin().as_fd().try_clone_to_owned())
}

pub async fn listen(address: &str) -> std::io::Result<TcpListener> {
    match inherited_socket() {
        Some(socket) => TcpListener::from_std(socket?.into()),
        None => TcpListener::bind(address).await,
    }
}

/// Keeps the socket open for the next start, until the server stops.
pub fn keep(listener: &TcpListener) -> std::io::Result<()> {
    listener.as_fd().try_clone_to_owned().map(|socket| drop(SOCKET.set(socket)))
}

/// Turns clients away, as closing the listener would if it were the socket's only handle.
pub fn stop_listening() {
    SOCKET.get().map(|socket| rustix::net::shutdown(socket, rustix::net::Shutdown::Read));
}

fn start_again() -> std::io::Result<()> {
    let socket = SOCKET.get().map(OwnedFd::try_clone).or_else(inherited_socket).transpose()?;
    let mut command = Command::new(PROGRAM.as_ref().ok_or(std::io::ErrorKind::NotFound)?);
    command.args(std::env::args_os().skip(1)).env_remove(failpoint::VARIABLE);
    command.env(VARIABLE, if socket.is_some() { WITH_SOCKET } else { "without-socket" });
    Err(command.stdin(socket.map_or_else(Stdio::null, Stdio::from)).exec())
}

pub async fn when_expelled(shared: Arc<SharedLog>) {
    LazyLock::force(&PROGRAM);
    shared.expelled().await;
    after(LAST_WORDS).await;
}

/// Never returns.
pub async fn after(pause: Duration) {
    tokio::time::sleep(pause).await;
    if let Err(error) = start_again() {
        tracing::error!("stopping, because this node cannot start itself again: {error}");
    }
    std::process::exit(1)
}
