//! Plugins that are built from source, with the toolchains that `tests/run` installs.

use super::{binary, cli_command, output_of};
use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;

/// Runs shell commands as a plugin's author would, with `shardwright` on the PATH.
pub fn shell(folder: &Path, script: &str) -> String {
    let path = format!("{}:{}", Path::new(binary()).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let mut command = Command::new("bash");
    command.args(["-euc", script]).current_dir(folder).env("PATH", path);
    command.env("XDG_CACHE_HOME", scratch).env("CARGO_TARGET_DIR", scratch.join("guests"));
    let (succeeded, output) = output_of(&mut command);
    assert!(succeeded, "`{script}` failed:\n{output}");
    output
}

/// Gives `plugin build` the compiler that `tests/run` found for WebAssembly, which may not suit the machine itself.
pub const WITH_WASM_COMPILER: &str = r#"mapfile -t settings < <(printf %s "${WASM_COMPILER:-}")
    shardwright() { env "${settings[@]}" shardwright "$@"; }"#;

fn build(kind: &str, language: &str, entry: &str, source: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    assert!(output_of(cli_command(folder.path()).args(["plugin", "new", "p", "--lang", language, "--kind", kind])).0);
    std::fs::write(folder.path().join("p").join(entry), source).unwrap();
    shell(folder.path(), "shardwright plugin build p --out built.wasm");
    std::fs::read(folder.path().join("built.wasm")).unwrap()
}

pub fn mischief() -> &'static [u8] {
    static BUILT: OnceLock<Vec<u8>> = OnceLock::new();
    BUILT.get_or_init(|| build("strategy", "c", "app.c", include_str!("../guests/mischief.c")))
}

pub fn python_mischief() -> Vec<u8> {
    build("strategy", "python", "app.py", include_str!("../guests/mischief.py"))
}

pub fn operation() -> &'static [u8] {
    static BUILT: OnceLock<Vec<u8>> = OnceLock::new();
    BUILT.get_or_init(|| build("operation", "c", "app.c", include_str!("../guests/operation.c")))
}

pub fn fetching_operation() -> Vec<u8> {
    build("operation", "js", "app.js", include_str!("../guests/fetch.js"))
}

pub fn handler() -> &'static [u8] {
    static BUILT: OnceLock<Vec<u8>> = OnceLock::new();
    BUILT.get_or_init(|| build("handler", "c", "app.c", include_str!("../guests/handler.c")))
}
