//! The plugin folder as files: which are there, and whether one has changed.

use super::version::MAX_FILE_BYTES;
use crate::disk;
use crate::error::{Code, Result, excerpt};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

const MAX_PLUGINS: usize = 1000;

/// Differs after a write, a rename, or a change to any link on the way to the file.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Stamp {
    pub size: u64,
    file: (u64, u64),
    times: [i64; 4],
}

impl Stamp {
    /// A link that leads nowhere has the default stamp. Reading it then gives the reason.
    fn of(path: &Path) -> Self {
        fs::metadata(path).map_or_else(
            |_| Self::default(),
            |about| Self {
                size: about.len(),
                file: (about.dev(), about.ino()),
                times: [about.mtime(), about.mtime_nsec(), about.ctime(), about.ctime_nsec()],
            },
        )
    }
}

pub type Stamps = BTreeMap<String, Stamp>;

/// A name for a new plugin. It cannot lead out of the folder, or to a hidden file.
pub fn check_name(name: &str) -> Result<()> {
    let is_allowed = |c: char| crate::ids::is_label_char(c) || c == '.';
    if (1..=64).contains(&name.len())
        && name.chars().all(is_allowed)
        && !name.starts_with('.')
        && !name.ends_with(".wasm")
    {
        return Ok(());
    }
    Err(Code::InvalidRequest.error(format!(
        "`{}` is not a plugin's name, which has 1 to 64 letters, digits, `_`, `-` or `.`, with no `.` first and no `.wasm`",
        excerpt(name)
    )))
}

#[derive(Clone)]
pub struct Folder(pub PathBuf);

impl Folder {
    fn path(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.wasm"))
    }

    pub fn stamps(&self) -> io::Result<Stamps> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Stamps::new()),
            entries => entries?,
        };
        let mut stamps = Stamps::new();
        for entry in entries {
            let entry = entry?;
            let file_name = entry.file_name().to_string_lossy().into_owned();
            if let Some(name) = file_name.strip_suffix(".wasm").filter(|_| !file_name.starts_with('.')) {
                stamps.insert(name.to_owned(), Stamp::of(&entry.path()));
            }
            if stamps.len() > MAX_PLUGINS {
                return Err(io::Error::other(format!("it has more than {MAX_PLUGINS} plugins")));
            }
        }
        Ok(stamps)
    }

    /// Refuses bytes that may be a mix of two versions.
    pub fn read(&self, name: &str, stamp: Stamp) -> io::Result<Vec<u8>> {
        let bytes = disk::read(&self.path(name), MAX_FILE_BYTES)?;
        if Stamp::of(&self.path(name)) == stamp {
            Ok(bytes)
        } else {
            Err(io::Error::other("it is still being written"))
        }
    }

    /// Replaces a link, and never writes through it.
    pub fn write(&self, name: &str, bytes: &[u8]) -> io::Result<Stamp> {
        let present = self.stamps()?;
        if present.len() == MAX_PLUGINS && !present.contains_key(name) {
            return Err(io::Error::other(format!("it already has {MAX_PLUGINS} plugins")));
        }
        disk::create_folder(&self.0)?;
        disk::replace(&self.path(name), bytes)?;
        Ok(Stamp::of(&self.path(name)))
    }

    /// Whether the file was there.
    pub fn remove(&self, name: &str) -> io::Result<bool> {
        // Only a name from the folder's own listing is ever made into a path.
        if !self.stamps()?.contains_key(name) {
            return Ok(false);
        }
        fs::remove_file(self.path(name))?;
        disk::sync(&self.0).map(|()| true)
    }
}
