//! The environment variables and files that the config grants a plugin.
//!
//! They are read when the plugin loads, and are a part of its version from then on. A strategy that
//! read the live files would strand rows as soon as someone edited one.

use crate::config;
use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io, io::Write};

/// The first byte of the stored form.
const VERSION: u8 = 1;
const MAX_BYTES: u64 = 256 << 20;
const MAX_ENTRIES: usize = 10_000;

#[derive(Default, Serialize, Deserialize)]
pub struct Grants {
    pub env: BTreeMap<String, String>,
    /// The granted files, by their paths from the plugin's root folder. A folder has no contents.
    files: BTreeMap<PathBuf, Option<Vec<u8>>>,
}

/// A plugin starts in its root folder, so it finds a file by the path that the config gives.
pub fn from_root(path: &Path) -> PathBuf {
    path.components().filter(|part| matches!(part, Component::Normal(_))).collect()
}

impl Grants {
    pub fn read(settings: &config::Plugin) -> anyhow::Result<Self> {
        let (mut files, mut room) = (BTreeMap::new(), MAX_BYTES);
        let mut unread = settings.files.clone();
        while let Some(path) = unread.pop() {
            let on_host = settings.folder.join(&path);
            let mut read = || {
                if !on_host.is_dir() {
                    return crate::disk::read(&on_host, room).map(Some);
                }
                for entry in fs::read_dir(&on_host)?.take(MAX_ENTRIES + 1) {
                    let name = entry?.file_name();
                    // Kubernetes keeps a second copy of each file in folders with such names.
                    if !name.as_encoded_bytes().starts_with(b"..") {
                        unread.push(path.join(name));
                    }
                }
                io::Result::Ok(None)
            };
            let contents = read().with_context(|| format!("cannot read the granted file {}", on_host.display()))?;
            room -= contents.as_ref().map_or(0, |contents| contents.len() as u64);
            let other = files.insert(from_root(&path), contents);
            ensure!(
                other.is_none_or(|other| files.get(&from_root(&path)) == Some(&other)),
                "two granted files would both be /{} to the plugin",
                from_root(&path).display()
            );
            ensure!(files.len() + unread.len() <= MAX_ENTRIES, "more than {MAX_ENTRIES} files are granted");
        }
        Ok(Self { env: settings.env.clone(), files })
    }

    /// `None` if nothing is granted.
    pub fn to_bytes(&self) -> anyhow::Result<Option<Vec<u8>>> {
        let encode = || postcard::to_extend(self, vec![VERSION]).context("a granted file's name is not UTF-8");
        (!self.env.is_empty() || !self.files.is_empty()).then(encode).transpose()
    }

    pub fn from_bytes(stored: &[u8]) -> anyhow::Result<Self> {
        let bytes = stored.strip_prefix(&[VERSION]).context("its grants were stored by a newer release")?;
        Ok(postcard::from_bytes(bytes)?)
    }

    /// Writes the files into what will be the plugin's root folder.
    pub fn unpack(&self, root: &Path) -> io::Result<()> {
        for (path, contents) in &self.files {
            let path = root.join(from_root(path));
            let Some(contents) = contents else {
                fs::create_dir_all(path)?;
                continue;
            };
            fs::create_dir_all(path.parent().unwrap_or(root))?;
            let mut file = fs::File::create(path)?;
            file.write_all(contents)?;
            file.set_modified(SystemTime::UNIX_EPOCH)?;
        }
        Ok(())
    }
}
