//! Copies of the data folder and restore points, both taken while the server works.

use super::Admin;
use crate::disk;
use crate::error::{Code, Result, excerpt};
use crate::ids::{ShardId, is_label};
use crate::log::Snapshot;
use futures_util::future::{OptionFuture, try_join_all};
use schemars::JsonSchema;
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

/// PostgreSQL takes 63 bytes for the name of a restore point, of which the time needs 20.
const MAX_LABEL: usize = 40;
const ATTEMPTS: usize = 5;

#[derive(Serialize, JsonSchema)]
pub struct Backup {
    pub name: String,
    /// The copy of the data folder, on the server's machine.
    folder: PathBuf,
}

#[derive(Serialize, JsonSchema)]
pub struct ShardPoint {
    id: ShardId,
    /// The restore point's position in the shard's write-ahead log. Only PostgreSQL shards have one.
    lsn: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct RestorePoint {
    /// The value for `recovery_target_name`.
    pub name: String,
    /// The copy of a lone server's data folder that belongs to it.
    folder: Option<PathBuf>,
    /// Its position in the write-ahead log of a shared log's server.
    log_lsn: Option<String>,
    shards: Vec<ShardPoint>,
}

/// A recovery stops at the first restore point with its name, so each attempt has a name of its own.
fn new_name(label: &str) -> Result<String> {
    if !is_label(label) || label.len() > MAX_LABEL {
        let rule = format!("1 to {MAX_LABEL} letters, digits, `_` or `-`");
        return Err(Code::InvalidRequest.error(format!("`{}` is not a name, which has {rule}", excerpt(label))));
    }
    Ok(format!("{label}-{}", chrono::Utc::now().format("%Y%m%d-%H%M%S-%3f")))
}

/// A file that the server removes meanwhile is skipped.
fn copy_file(from: &Path, to: &Path) -> io::Result<()> {
    match fs::copy(from, to) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        copied => copied.and_then(|_| disk::sync(to)),
    }
}

/// A copy of the data folder that is not whole yet. It is removed if it is dropped.
struct Draft {
    data_dir: PathBuf,
    folder: tempfile::TempDir,
}

impl Draft {
    /// The plugins' versions are copied both before and after the log's moment, since one may come or go beside it.
    fn copy_files(&self) -> io::Result<()> {
        let (from, to) = (self.data_dir.join("components"), self.folder.path().join("components"));
        disk::create_folder(&to)?;
        for entry in fs::read_dir(&from).into_iter().flatten() {
            let name = entry?.file_name();
            copy_file(&from.join(&name), &to.join(&name))?;
        }
        disk::sync(&to)?;
        copy_file(&self.data_dir.join("admin-token"), &self.folder.path().join("admin-token"))
    }

    fn begin(data_dir: PathBuf, backup_dir: &Path) -> anyhow::Result<Self> {
        use std::os::unix::fs::PermissionsExt;
        disk::create_folder(backup_dir)?;
        let private = fs::Permissions::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix(".partial-").permissions(private).tempdir_in(backup_dir)?;
        let draft = Self { data_dir, folder };
        draft.copy_files()?;
        Ok(draft)
    }

    fn finish(mut self, log: Snapshot, name: &str) -> anyhow::Result<PathBuf> {
        self.copy_files()?;
        log.copy_into(self.folder.path())?;
        disk::sync(self.folder.path())?;
        let whole = self.folder.path().with_file_name(name);
        fs::rename(self.folder.path(), &whole)?;
        self.folder.disable_cleanup(true);
        disk::sync(&whole.join(".."))?;
        Ok(whole)
    }
}

impl Admin {
    async fn on_disk<T: Send + 'static>(&self, work: impl FnOnce() -> anyhow::Result<T> + Send + 'static) -> Result<T> {
        let done = tokio::task::spawn_blocking(work).await.map_err(anyhow::Error::from).flatten();
        let place = self.config.get().server.backup_dir.display().to_string();
        done.map_err(|error| Code::WrongState.error(format!("cannot write a backup in {place}: {error:#}")))
    }

    async fn begin_draft(&self) -> Result<Draft> {
        let config = self.config.get();
        self.on_disk(move || Draft::begin(config.server.data_dir.clone(), &config.server.backup_dir)).await
    }

    async fn finish_draft(&self, draft: Draft, log: Snapshot, name: &str) -> Result<PathBuf> {
        let name = name.to_owned();
        self.on_disk(move || draft.finish(log, &name)).await
    }

    pub async fn back_up(self: &Arc<Self>, label: &str) -> Result<Backup> {
        let (admin, name) = (self.clone(), new_name(label)?);
        let shared = || Code::WrongState.error("a node's log is in PostgreSQL; back that up, and make a restore point");
        self.coordinator.nodes.is_lone().then_some(()).ok_or_else(shared)?;
        let back_up = async move {
            let draft = admin.begin_draft().await?;
            let log = admin.coordinator.log.snapshot().ok_or_else(shared)??;
            Ok(Backup { folder: admin.finish_draft(draft, log, &name).await?, name })
        };
        self.coordinator.tasks.carry_out(back_up).await
    }

    /// Marks the log first, and then the shards.
    async fn mark_all(&self, name: String) -> Result<(Option<Snapshot>, RestorePoint)> {
        let log = &self.coordinator.log;
        let snapshot = log.snapshot().transpose()?;
        let log_lsn = OptionFuture::from(log.shared().map(|log| log.create_restore_point(&name))).await.transpose()?;
        let marks = self.coordinator.shards.iter().map(|shard| async {
            let lsn = shard.connections.create_restore_point(&name).await;
            lsn.map(|lsn| ShardPoint { id: shard.id.clone(), lsn })
        });
        let shards = try_join_all(marks).await?;
        Ok((snapshot, RestorePoint { name, folder: None, log_lsn, shards }))
    }

    async fn try_restore_points(&self, label: &str) -> Result<RestorePoint> {
        let draft =
            OptionFuture::from(self.coordinator.nodes.is_lone().then(|| self.begin_draft())).await.transpose()?;
        for _ in 0..ATTEMPTS {
            let marked = self.coordinator.snapshots.while_still(self.mark_all(new_name(label)?)).await?;
            let Some((snapshot, mut point)) = marked else { continue };
            if let Some((draft, log)) = draft.zip(snapshot) {
                point.folder = Some(self.finish_draft(draft, log, &point.name).await?);
            }
            return Ok(point);
        }
        Err(Code::Timeout.error("commits could not be held back until every database had its restore point"))
    }

    pub async fn create_restore_point(self: &Arc<Self>, label: String) -> Result<RestorePoint> {
        let admin = self.clone();
        self.coordinator.tasks.carry_out(async move { admin.try_restore_points(&label).await }).await
    }
}
