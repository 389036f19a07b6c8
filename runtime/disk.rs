//! File operations that are bounded, and that survive a power cut.

use std::time::{Duration, Instant};
use std::{fs, io, io::Write, path::Path};

/// A server that was just killed may hold its lock a moment longer.
const LOCK_WAIT: Duration = Duration::from_secs(2);

/// The lock lasts until the file is dropped.
pub fn lock(file: fs::File) -> io::Result<fs::File> {
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(fs::TryLockError::Error(error)) => return Err(error),
            Err(_) if Instant::now() < deadline => std::thread::sleep(LOCK_WAIT / 100),
            Err(_) => return Err(io::Error::other("another shardwright process is using it")),
        }
    }
}

/// Makes a file's contents, or a folder's list of names, durable.
pub fn sync(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Creates a folder, and any missing parents, that only this user can enter.
pub fn create_folder(path: &Path) -> io::Result<()> {
    use std::os::unix::fs::DirBuilderExt;
    if path.is_dir() {
        return Ok(());
    }
    create_folder(folder_of(path))?;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync(folder_of(path))
}

/// Replaces a file, whole or not at all. The file has mode 0600.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder_of(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync(folder_of(path))
}

/// Creates the folder if need be, and says whether only this user can write to it.
pub fn is_private_folder(path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    let is_private =
        |about: fs::Metadata| about.uid() == rustix::process::geteuid().as_raw() && about.mode() & 0o022 == 0;
    create_folder(path).and_then(|()| fs::metadata(path)).is_ok_and(is_private)
}

fn read_within(path: &Path, max_bytes: u64) -> io::Result<Vec<u8>> {
    use io::Read;
    let file = fs::File::open(path)?;
    let (size, mut bytes) = (file.metadata()?.len(), Vec::new());
    if size <= max_bytes {
        bytes.reserve(size as usize + 1);
        file.take(max_bytes + 1).read_to_end(&mut bytes)?;
    }
    if size.max(bytes.len() as u64) > max_bytes {
        return Err(io::Error::other(format!("the file is over the limit of {max_bytes} bytes")));
    }
    Ok(bytes)
}

/// Reads a plain file. A pipe or a device could keep the reader waiting for ever.
pub fn read(path: &Path, max_bytes: u64) -> io::Result<Vec<u8>> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a plain file"));
    }
    read_within(path, max_bytes)
}

/// Reads a text file as editors save it: UTF-8 with or without a byte order mark, or UTF-16 with one.
pub fn read_text(path: &Path, max_bytes: u64) -> io::Result<String> {
    let bytes = read_within(path, max_bytes)?;
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok().filter(|_| odd.is_empty())
    };
    let text = match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0'))
        .ok_or_else(|| io::Error::other("the file is not UTF-8 text; save it as that"))
}
