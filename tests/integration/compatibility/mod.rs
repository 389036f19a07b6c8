//! What earlier releases stored and promised.

mod dump;
mod interface;
mod openapi;
mod stored;

use std::path::{Path, PathBuf};

/// Gives the fixtures whose names begin with this. There is at least one.
fn released(prefix: &str) -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration/released");
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let fixtures = Vec::from_iter(paths.filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with(prefix)));
    assert!(!fixtures.is_empty(), "no fixture begins with {prefix}");
    fixtures
}
