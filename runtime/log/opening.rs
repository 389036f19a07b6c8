//! Opens the log that a config names, and refuses to use one log in the place of another.

use super::local::LocalStore;
use super::postgres::{Reader, SharedLog};
use super::records::{decode, encode};
use super::store::{Change, Store, Wait};
use super::{Log, Placement, placements_in, under};
use crate::config::{self, Config};
use crate::disk;
use crate::ids::{LogId, NodeId};
use anyhow::Context;
use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

/// The key under which a lone server's log records where it has been moved to.
pub(super) const MOVED: &str = "moved";
/// The file in a node's data folder that names the log, and the node that last used the folder.
const LAST_NODE: &str = "node";

impl Log {
    /// Whether the folder has a lone server's log.
    pub fn exists(data_dir: &Path) -> bool {
        data_dir.join("log").exists()
    }

    fn new(id: LogId, store: Arc<dyn Store>) -> Self {
        Self {
            id,
            store,
            own: None,
            shared: None,
            locks: Default::default(),
            writers: Default::default(),
            _folder_lock: None,
        }
    }

    pub async fn open_own(data_dir: &Path) -> anyhow::Result<Self> {
        let folder = data_dir.join("log");
        let context = || format!("cannot open the log in {}", folder.display());
        let store = LocalStore::open(&folder).with_context(context)?;
        let id = match store.get("id".into()).await.with_context(context)? {
            Some(stored) => decode(&stored).with_context(context)?,
            None => {
                let id = LogId::random();
                store.write(vec![Change::Put("id".into(), encode(&id))], Wait::Durable).await;
                id
            }
        };
        let store = Arc::new(store);
        Ok(Self { own: Some(store.clone()), ..Self::new(id, store) })
    }

    pub(super) async fn moved_to(&self) -> crate::error::Result<Option<String>> {
        self.get(MOVED.into()).await
    }

    pub(super) async fn join(settings: &config::SharedLog) -> anyhow::Result<Self> {
        let shared = SharedLog::join(settings)
            .await
            .with_context(|| format!("cannot join the log at {}", settings.url.location()))?;
        Ok(Self { shared: Some(shared.clone()), ..Self::new(shared.id.clone(), shared) })
    }

    async fn open_as_node(data_dir: &Path, settings: &config::SharedLog) -> anyhow::Result<Self> {
        disk::create_folder(data_dir)?;
        let folder_lock = disk::lock(File::create(data_dir.join("lock"))?);
        let folder_lock = folder_lock
            .with_context(|| format!("cannot use {}; each node needs a data folder of its own", data_dir.display()))?;
        let last = disk::read_text(&data_dir.join(LAST_NODE), 100).unwrap_or_default();
        let (mut expected, last_node) = last.split_once(' ').map(|(log, node)| (log.to_owned(), node)).unzip();
        if expected.is_none() && Self::exists(data_dir) {
            let own = Self::open_own(data_dir).await?;
            anyhow::ensure!(
                own.moved_to().await?.is_some(),
                "{} has a log of its own; run `shardwright log move` to put it into PostgreSQL",
                data_dir.display()
            );
            expected = Some(own.id.to_string());
        }
        if let Some(expected) = &expected {
            let stored = match Reader::open(settings).await?.0 {
                Some(reader) => reader.get_each(vec!["id".into()]).await?.pop().flatten(),
                None => None,
            };
            anyhow::ensure!(
                stored.map(|id| decode::<LogId>(&id)).transpose()?.is_some_and(|id| id.as_ref() == expected),
                "{} does not hold the log that this node had before; correct [log] url, finish `shardwright log move`, \
                 or start with an empty data folder if this is intended",
                settings.url.location()
            );
        }
        let log = Self::join(settings).await?;
        let shared = log.shared().context("the log is not shared")?;
        shared.node.make_own();
        let settled = async {
            // The previous node held this folder's lock, so it must have ended.
            if let Some(last) =
                last_node.and_then(|node| node.parse().ok()).map(NodeId).filter(|last| *last < shared.node)
            {
                shared.expel(last, None).await?;
            }
            disk::replace(&data_dir.join(LAST_NODE), format!("{} {}", log.id, shared.node).as_bytes())?;
            anyhow::Ok(())
        };
        if let Err(error) = settled.await {
            shared.leave().await;
            return Err(error);
        }
        Ok(Self { _folder_lock: Some(folder_lock), ..log })
    }

    /// Opens the log for a server to run on.
    pub async fn open(Config { server: config::Server { data_dir, .. }, log, .. }: &Config) -> anyhow::Result<Self> {
        if let Some(settings) = log {
            return Self::open_as_node(data_dir, settings).await;
        }
        let folder = data_dir.display();
        anyhow::ensure!(
            !data_dir.join(LAST_NODE).exists(),
            "{folder} belongs to a node of a shared log; put [log] back into the config"
        );
        let own = Self::open_own(data_dir).await?;
        match own.moved_to().await? {
            Some(place) => anyhow::bail!("the log in {folder} has been moved to {place}; name that in [log] url"),
            None => Ok(own),
        }
    }

    /// Reads a shared log without joining it, and gives any warnings about the server's settings.
    pub async fn inspect(settings: &config::SharedLog) -> anyhow::Result<(BTreeMap<String, Placement>, Vec<String>)> {
        let (reader, warnings) = Reader::open(settings).await?;
        let Some(reader) = reader else { return Ok((BTreeMap::new(), warnings)) };
        Ok((placements_in(reader.scan(under("placement")).await?)?, warnings))
    }
}
