//! Passes compiled plugins from one test's server to the next, so that each component is compiled once in a run.
//!
//! A server checks every entry of its cache, and compiles the plugin itself if the entry is missing or damaged.

use super::wasm;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::LazyLock;

/// Python and JavaScript components differ with every build, so no other test could use their code.
const MAX_ENTRY_BYTES: u64 = 8 << 20;

static ENTRIES: Mutex<BTreeMap<String, Vec<u8>>> = Mutex::new(BTreeMap::new());

static BUILT_IN: LazyLock<[String; 7]> = LazyLock::new(|| {
    ["date-range", "hash", "http", "modulo", "property", "range", "sql"].map(|name| wasm::digest(&wasm::prebuilt(name)))
});

/// Remembers what the server in this folder has compiled.
pub fn collect(folder: &Path) {
    for entry in fs::read_dir(folder.join("data/compiled")).into_iter().flatten().flatten() {
        let digest = entry.file_name().into_string().unwrap();
        let is_small = entry.metadata().is_ok_and(|about| about.len() <= MAX_ENTRY_BYTES);
        if is_small
            && !ENTRIES.lock().contains_key(&digest)
            && let Ok(code) = fs::read(entry.path())
        {
            ENTRIES.lock().insert(digest, code);
        }
    }
}

/// Gives the server in this folder the code of the built-in plugins.
pub fn provide_built_in(folder: &Path) {
    BUILT_IN.iter().for_each(|digest| provide_digest(folder, digest));
}

/// Gives the server in this folder a component's code, if another server or `plugin check` has compiled it.
pub fn provide(folder: &Path, component: &[u8]) {
    provide_digest(folder, &wasm::digest(component));
}

fn provide_digest(folder: &Path, digest: &str) {
    let (cache, checked) =
        (folder.join("data/compiled"), Path::new(env!("CARGO_TARGET_TMPDIR")).join("shardwright/compiled"));
    if cache.join(digest).exists() {
        return;
    }
    let known = ENTRIES.lock().get(digest).cloned();
    if let Some(code) = known.or_else(|| fs::read(checked.join(digest)).ok()) {
        // Some tests fill the disk on purpose.
        let created = fs::DirBuilder::new().recursive(true).mode(0o700).create(&cache);
        let _ = created.and_then(|()| fs::write(cache.join(digest), code));
    }
}
