//! Durable copies of the versions in use, so that replacing or breaking a file strands no row.

use super::version::Package;
use crate::disk;
use crate::ids::{Digest, VersionId};
use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

const ACTIVE: &str = "active.json";
const VERSION: u8 = 1;

/// The last good version of each plugin in the folder.
pub type Active = BTreeMap<String, VersionId>;

#[derive(Serialize, Deserialize)]
struct Record {
    version: u8,
    plugins: Active,
}

/// Keeps the copies for all nodes, in place of their data folders.
#[async_trait::async_trait]
pub trait Archive: Send + Sync {
    async fn store(&self, package: &Package) -> crate::error::Result<()>;

    /// Fetches a plugin's code or its grants.
    async fn fetch(&self, digest: &Digest) -> crate::error::Result<Vec<u8>>;
}

/// The code and grants that a lone server has kept.
pub fn kept_files(data_dir: &Path) -> io::Result<Vec<Vec<u8>>> {
    let entries = match fs::read_dir(Kept::within(data_dir).folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?.collect::<io::Result<Vec<_>>>()?,
    };
    entries.iter().filter(|entry| entry.file_name() != ACTIVE).map(|entry| fs::read(entry.path())).collect()
}

#[derive(Clone)]
pub struct Kept {
    folder: PathBuf,
}

impl Kept {
    pub fn within(data_dir: &Path) -> Self {
        Self { folder: data_dir.join("components") }
    }

    fn code_path(&self, digest: &Digest) -> PathBuf {
        self.folder.join(format!("{digest}.wasm"))
    }

    fn grants_path(&self, digest: &Digest) -> PathBuf {
        self.folder.join(format!("{digest}.grants"))
    }

    fn write(&self, path: PathBuf, bytes: &[u8]) -> io::Result<()> {
        if fs::read(&path).is_ok_and(|kept| kept == bytes) {
            return Ok(());
        }
        disk::create_folder(&self.folder)?;
        disk::replace(&path, bytes)
    }

    pub fn keep(&self, package: &Package) -> io::Result<()> {
        if let (Some(digest), Some(grants)) = (&package.id.grants, &package.grants) {
            self.write(self.grants_path(digest), grants)?;
        }
        self.write(self.code_path(&package.id.digest), &package.code)
    }

    pub fn read(&self, id: &VersionId) -> anyhow::Result<Package> {
        let read = |path: PathBuf| fs::read(&path).with_context(|| format!("cannot read its copy {}", path.display()));
        let grants = id.grants.as_ref().map(|digest| read(self.grants_path(digest))).transpose()?;
        let package = Package::new(read(self.code_path(&id.digest))?, grants);
        ensure!(package.id == *id, "its copy in {} is damaged", self.folder.display());
        Ok(package)
    }

    /// No placement depends on this record, so one that cannot be read counts as empty.
    pub fn last_active(&self, name: &str) -> Option<VersionId> {
        let record: Record = serde_json::from_slice(&fs::read(self.folder.join(ACTIVE)).ok()?).ok()?;
        record.plugins.get(name).filter(|_| record.version == VERSION).cloned()
    }

    /// Records the active versions, and removes the copies of all but `in_use`, which includes them.
    pub fn tidy(&self, active: Active, in_use: &BTreeSet<VersionId>) -> io::Result<()> {
        if active.is_empty() && !self.folder.exists() {
            return Ok(());
        }
        self.write(self.folder.join(ACTIVE), &serde_json::to_vec(&Record { version: VERSION, plugins: active })?)?;
        let mut wanted = vec![self.folder.join(ACTIVE)];
        wanted.extend(in_use.iter().map(|id| self.code_path(&id.digest)));
        wanted.extend(in_use.iter().flat_map(|id| &id.grants).map(|digest| self.grants_path(digest)));
        for entry in fs::read_dir(&self.folder)? {
            let path = entry?.path();
            if !wanted.contains(&path) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}
