//! Compiles plugins in a child process, and caches the result.
//!
//! The child runs at a low priority and within limits. A file that makes the compiler hang, crash
//! or swallow memory thus hurts no request, and the compiler's memory goes back to the system.

use super::{blocking, contract, sandbox};
use crate::disk;
use crate::ids::Digest;
use anyhow::{Context, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};
use tokio::io::AsyncWriteExt;
use wasmtime::Engine;
use wasmtime::component::Component;

const MAX_TIME: Duration = Duration::from_mins(10);
const MAX_MEMORY_BYTES: u64 = 8 << 30;
/// Entries kept beyond those in use, so that going back to a recent version is quick.
const SPARE_ENTRIES: usize = 8;

/// The child's side: a plugin on standard input, and its machine code on standard output.
pub fn compile_standard_input() -> anyhow::Result<()> {
    let _ = rustix::process::nice(10);
    let _ = fs::write("/proc/self/oom_score_adj", "1000");
    let data = getrlimit(Resource::Data);
    let current = Some(data.current.map_or(MAX_MEMORY_BYTES, |current| current.min(MAX_MEMORY_BYTES)));
    let _ = setrlimit(Resource::Data, Rlimit { current, ..data });
    // The child keeps its own time, so that it also ends if the server is killed.
    std::thread::spawn(|| {
        std::thread::sleep(MAX_TIME);
        eprintln!("it takes more than {} to compile", humantime::format_duration(MAX_TIME));
        std::process::exit(1);
    });
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    let component = contract::as_component(&bytes)?;
    contract::check(&component)?;
    let engine = Engine::new(&sandbox::code_settings()).map_err(sandbox::explain)?;
    let mut output = io::stdout().lock();
    output.write_all(&engine.precompile_component(&component).map_err(sandbox::explain)?)?;
    Ok(output.flush()?)
}

async fn compile_in_child(bytes: &[u8]) -> anyhow::Result<Vec<u8>> {
    // An upgrade may have replaced the program's file, and then only Linux's own link leads to it.
    let program = std::env::current_exe().ok().filter(|path| path.exists()).unwrap_or("/proc/self/exe".into());
    let mut command = tokio::process::Command::new(program);
    command.args(["plugin", "compile"]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.kill_on_drop(true).spawn().context("cannot start the compiler")?;
    let mut input = child.stdin.take().context("the compiler has no input")?;
    let (sent, output) = tokio::join!(async move { input.write_all(bytes).await }, child.wait_with_output());
    let output = output.context("cannot hear from the compiler")?;
    let said = String::from_utf8_lossy(&output.stderr);
    let said = said.trim().trim_start_matches("error: ");
    ensure!(output.status.code() != Some(1), "{said}");
    ensure!(output.status.success() && sent.is_ok(), "the compiler stopped ({}) {said}", output.status);
    Ok(output.stdout)
}

#[allow(unsafe_code)]
fn link(engine: &Engine, code: &[u8]) -> anyhow::Result<Component> {
    // SAFETY: the code comes from our own compiler, directly or through a private cache with a
    // checksum. It is never a user's file. wasmtime refuses the code of another version or processor.
    unsafe { Component::deserialize(engine, code) }.map_err(sandbox::explain)
}

/// What precedes the code in a cache entry. Entries are not synced, since this finds any damage.
fn header(source: &Digest, code: &[u8]) -> String {
    format!("shardwright {} {source} {}\n", env!("CARGO_PKG_VERSION"), Digest::of(code))
}

fn read_entry(path: &Path, source: &Digest, engine: &Engine) -> anyhow::Result<Component> {
    let entry = fs::read(path)?;
    let end = entry.iter().position(|byte| *byte == b'\n').context("it has no header")?;
    let (stored, code) = entry.split_at(end + 1);
    ensure!(stored == header(source, code).as_bytes(), "it is damaged, or from another release");
    let _ = fs::File::open(path).and_then(|file| file.set_modified(SystemTime::now()));
    link(engine, code)
}

fn write_entry(folder: &Path, source: &Digest, code: &[u8]) -> io::Result<()> {
    disk::create_folder(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(header(source, code).as_bytes())?;
    file.write_all(code)?;
    Ok(file.persist(folder.join(source.as_ref())).map(drop)?)
}

#[derive(Clone)]
pub struct Compiler {
    /// A folder that only this user can write to.
    cache: Option<PathBuf>,
    compiled: Arc<AtomicUsize>,
}

impl Compiler {
    pub fn new(cache: Option<PathBuf>) -> Self {
        Self { cache, compiled: Arc::default() }
    }

    /// How many files it has compiled. When this grows, so has the cache.
    pub fn compiled(&self) -> usize {
        self.compiled.load(Ordering::Relaxed)
    }

    pub async fn compile(&self, engine: &Engine, source: &Digest, bytes: &[u8]) -> anyhow::Result<Component> {
        if let Some(folder) = &self.cache {
            let (path, source, engine) = (folder.join(source.as_ref()), source.clone(), engine.clone());
            if let Ok(component) = blocking(move || read_entry(&path, &source, &engine)).await {
                return Ok(component);
            }
        }
        if bytes.len() as u64 > super::LARGE_BYTES {
            tracing::info!("compiling a plugin of {} MB; the result is cached", bytes.len() / 1_000_000);
        }
        let code = compile_in_child(bytes).await?;
        let (Self { cache, compiled }, source, engine) = (self.clone(), source.clone(), engine.clone());
        blocking(move || {
            if let Some(folder) = cache
                && let Err(error) = write_entry(&folder, &source, &code)
            {
                tracing::warn!("cannot cache compiled code in {}: {error}", folder.display());
            }
            compiled.fetch_add(1, Ordering::Relaxed);
            link(&engine, &code)
        })
        .await
    }

    /// Removes the entries that are neither in use nor recent.
    pub fn trim(&self, in_use: &BTreeSet<Digest>) {
        let entries = self.cache.iter().flat_map(fs::read_dir).flatten().flatten();
        let mut spare: Vec<_> = entries
            .filter(|entry| in_use.iter().all(|digest| entry.file_name() != digest.as_ref()))
            .map(|entry| (entry.metadata().and_then(|about| about.modified()).ok(), entry.path()))
            .collect();
        spare.sort();
        for (_, path) in spare.iter().rev().skip(SPARE_ENTRIES) {
            let _ = fs::remove_file(path);
        }
    }
}
