//! What a plugin says, and what it is denied, on its way to the server's log.

use crate::config::{self, plugin_setting};
use crate::error::{printable, shorten};
use bytes::Bytes;
use parking_lot::Mutex;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::Level;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

const MAX_LINE: usize = 2000;
/// What a line costs beyond its text: the time, level and tags.
const LINE_OVERHEAD: usize = 100;
const MAX_DENIALS: usize = 20;
/// The lines of standard error that a failure quotes.
const LAST_WORDS: usize = 4;
/// What the runtimes of Rust, Python and JavaScript add as they die. It would crowd out the cause.
const NOISE: [&str; 5] =
    ["RUST_BACKTRACE", "panicked at runtime/src/", "Python function threw", "/initializer.js:", "mozalloc_abort"];
/// A guest cannot be interrupted within one write, so writes are short.
const MAX_WRITE: usize = 64 << 10;

/// One plugin's share of the log, which all its instances draw on.
pub struct Allowance {
    plugin: String,
    bytes_per_second: usize,
    /// The secrets to hide, including those from before a reload, which a call may still hold.
    secrets: Mutex<BTreeSet<String>>,
    /// When the current second began, and the bytes asked for since.
    spent: Mutex<(Instant, usize)>,
    denials: Mutex<BTreeSet<String>>,
}

impl Allowance {
    pub fn new(plugin: &str, settings: &config::Plugin) -> Arc<Self> {
        let (bytes_per_second, spent) = (settings.log_bytes_per_second, Mutex::new((Instant::now(), 0)));
        let (secrets, denials) = Default::default();
        let allowance = Self { plugin: plugin.into(), bytes_per_second, secrets, spent, denials };
        allowance.hide(settings);
        Arc::new(allowance)
    }

    pub fn hide(&self, settings: &config::Plugin) {
        self.secrets.lock().extend(settings.secrets.values().filter(|secret| !secret.is_empty()).cloned());
    }

    /// Hides the plugin's secrets where they stand as they are.
    pub fn redact(&self, text: &str) -> String {
        self.secrets.lock().iter().rev().fold(text.to_owned(), |text, secret| text.replace(secret, "[secret]"))
    }

    fn admits(&self, bytes: usize) -> bool {
        let mut spent = self.spent.lock();
        if spent.0.elapsed() >= Duration::from_secs(1) {
            *spent = (Instant::now(), 0);
        }
        let before = spent.1;
        spent.1 = before.saturating_add(bytes + LINE_OVERHEAD);
        if before <= self.bytes_per_second && spent.1 > self.bytes_per_second {
            let setting = plugin_setting(&self.plugin, "log_bytes_per_second");
            tracing::warn!(plugin = self.plugin, "dropping this second's further output; raise {setting} to see it");
        }
        spent.1 <= self.bytes_per_second
    }

    pub fn log(&self, level: Level, source: &'static str, line: &str) {
        // A level that is not shown must not use up the allowance.
        if level == Level::DEBUG && !tracing::enabled!(Level::DEBUG) {
            return;
        }
        let line = printable(&shorten(&self.redact(line), MAX_LINE));
        if !self.admits(line.len()) {
            return;
        }
        match level {
            Level::ERROR => tracing::error!(plugin = self.plugin, source, "{line}"),
            Level::WARN => tracing::warn!(plugin = self.plugin, source, "{line}"),
            Level::INFO => tracing::info!(plugin = self.plugin, source, "{line}"),
            _ => tracing::debug!(plugin = self.plugin, source, "{line}"),
        }
    }

    /// Whether this denial is yet to be logged.
    pub fn is_news(&self, denial: &str) -> bool {
        let mut denials = self.denials.lock();
        denials.len() < MAX_DENIALS && denials.insert(denial.into())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Stdout,
    Stderr,
}

/// What one instance has said and been denied in the current call.
pub struct Transcript {
    allowance: Arc<Allowance>,
    /// By source, the line that has not ended yet.
    open_lines: [Vec<u8>; 2],
    last_words: VecDeque<String>,
    /// The first denial, since any later ones are likely to be its effects.
    denial: Option<String>,
}

impl Transcript {
    pub fn new(allowance: Arc<Allowance>) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            allowance,
            open_lines: Default::default(),
            last_words: VecDeque::new(),
            denial: None,
        }))
    }

    fn write(&mut self, source: Source, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            let line = &mut self.open_lines[source as usize];
            line.extend(piece.iter().take((MAX_LINE + 1).saturating_sub(line.len())));
            if piece.ends_with(b"\n") {
                self.end_line(source);
            }
        }
    }

    fn end_line(&mut self, source: Source) {
        let bytes = std::mem::take(&mut self.open_lines[source as usize]);
        if bytes.trim_ascii().is_empty() {
            return;
        }
        let line = String::from_utf8_lossy(bytes.trim_ascii_end());
        if source == Source::Stdout {
            return self.allowance.log(Level::INFO, "stdout", &line);
        }
        self.allowance.log(Level::WARN, "stderr", &line);
        if !NOISE.iter().any(|noise| line.contains(noise)) {
            self.last_words.push_back(shorten(&self.allowance.redact(line.trim()), 200));
        }
        if self.last_words.len() > LAST_WORDS {
            self.last_words.pop_front();
        }
    }

    pub fn deny(&mut self, denial: String) {
        if self.allowance.is_news(&denial) {
            tracing::warn!(plugin = self.allowance.plugin, "{}", printable(&denial));
        }
        self.denial.get_or_insert(denial);
    }

    /// Ends a call. Gives what would help to explain its failure, ready to be appended.
    pub fn end_call(&mut self) -> String {
        self.end_line(Source::Stdout);
        self.end_line(Source::Stderr);
        let mut clues = self.denial.take().map(|denial| format!("; {denial}")).unwrap_or_default();
        if !self.last_words.is_empty() {
            clues += &format!("; its last output: {}", Vec::from(std::mem::take(&mut self.last_words)).join(" | "));
        }
        clues
    }
}

impl Drop for Transcript {
    fn drop(&mut self) {
        self.end_call();
    }
}

#[derive(Clone)]
pub struct Stream(pub Arc<Mutex<Transcript>>, pub Source);

impl IsTerminal for Stream {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Stream {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    /// Only WASI 0.3 would use this, and it is not linked.
    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        Box::new(tokio::io::sink())
    }
}

#[async_trait::async_trait]
impl Pollable for Stream {
    async fn ready(&mut self) {}
}

impl OutputStream for Stream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        if bytes.len() > MAX_WRITE {
            return Err(wasmtime_wasi::p2::StreamError::trap("it wrote more than `check-write` allowed"));
        }
        self.0.lock().write(self.1, &bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_WRITE)
    }
}
