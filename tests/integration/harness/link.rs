//! A loopback relay between the runtime and one shard, which breaks one connection at a chosen statement.

use super::Cluster;
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, watch};

#[derive(Clone, Copy, PartialEq)]
pub enum Cut {
    /// The database never gets the statement, and sees the connection close.
    LoseRequest,
    /// The database runs the statement, and its answer is lost.
    LoseAnswer,
    /// The runtime sees the connection close. The database keeps it, and gets the statement at [`Link::deliver`].
    Hold,
    /// Neither side hears anything more.
    Stall,
}

#[derive(Clone, Default)]
pub struct Link {
    trigger: Arc<Mutex<Option<(&'static str, Cut)>>>,
    delivery: Arc<Notify>,
    refusing: Arc<Mutex<bool>>,
    repeats: Arc<Mutex<bool>>,
    frozen: watch::Sender<bool>,
    misspelt: Arc<Mutex<Option<&'static str>>>,
}

impl Link {
    /// Restarts the runtime with this shard behind a relay.
    pub async fn insert(cluster: &mut Cluster, shard: usize) -> Self {
        let port = cluster.server(shard).port;
        let link = Self::before(port, &mut cluster.urls[shard]).await;
        cluster.start().await;
        link
    }

    /// Makes the url in `text` lead to its port through a relay.
    pub async fn before(port: u16, text: &mut String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        *text = text.replace(&format!(":{port}/"), &format!(":{}/", listener.local_addr().unwrap().port()));
        if text.starts_with("mysql:") {
            // The relay must be able to read the statements.
            text.push_str("?ssl-mode=DISABLED");
        }
        let link = Self::default();
        let relay = link.clone();
        tokio::spawn(async move {
            while let Ok((runtime, _)) = listener.accept().await {
                if !*relay.refusing.lock() {
                    tokio::spawn(relay.clone().relay(runtime, port));
                }
            }
        });
        link
    }

    pub fn cut_at(&self, statement: &'static str, cut: Cut) {
        *self.repeats.lock() = false;
        *self.trigger.lock() = Some((statement, cut));
    }

    /// Until the next [`Self::cut_at`].
    pub fn keep_cutting(&self, statement: &'static str, cut: Cut) {
        self.cut_at(statement, cut);
        *self.repeats.lock() = true;
    }

    /// Holds all that the runtime sends.
    pub fn freeze(&self, frozen: bool) {
        self.frozen.send_replace(frozen);
    }

    /// Hides something of the database's, by changing its name in all that the runtime sends.
    pub fn misspell(&self, name: &'static str) {
        *self.misspelt.lock() = Some(name);
    }

    pub fn refuse_new(&self, refusing: bool) {
        *self.refusing.lock() = refusing;
    }

    pub fn has_cut(&self) -> bool {
        self.trigger.lock().is_none()
    }

    pub fn deliver(&self) {
        self.delivery.notify_one();
    }

    async fn relay(self, mut runtime: TcpStream, port: u16) -> std::io::Result<()> {
        let mut database = TcpStream::connect(("127.0.0.1", port)).await?;
        runtime.set_nodelay(true).and(database.set_nodelay(true))?;
        let (mut request, mut answer) = (vec![0; 1 << 16], vec![0; 1 << 16]);
        let (cut, length) = loop {
            tokio::select! {
                length = runtime.read(&mut request) => {
                    let sent = &mut request[..length?];
                    drop(self.frozen.subscribe().wait_for(|frozen| !frozen).await);
                    let name = self.misspelt.lock().map(str::as_bytes);
                    if let Some(at) = name.and_then(|name| sent.windows(name.len()).position(|part| part == name)) {
                        sent[at] = b'X';
                    }
                    let text = String::from_utf8_lossy(sent);
                    let triggered = self.trigger.lock().take_if(|(statement, _)| text.contains(*statement));
                    if triggered.is_some() && *self.repeats.lock() {
                        *self.trigger.lock() = triggered;
                    }
                    match triggered {
                        Some((_, cut)) => break (cut, sent.len()),
                        None if sent.is_empty() => return Ok(()),
                        None => database.write_all(sent).await?,
                    }
                }
                length = database.read(&mut answer) => match length? {
                    0 => return Ok(()),
                    length => runtime.write_all(&answer[..length]).await?,
                },
            }
        };
        if cut == Cut::Stall {
            std::future::pending::<()>().await;
        }
        if cut == Cut::Hold {
            runtime.shutdown().await?;
            self.delivery.notified().await;
        }
        if cut != Cut::LoseRequest {
            database.write_all(&request[..length]).await?;
            database.read(&mut answer).await.map(drop)?;
        }
        Ok(())
    }
}
