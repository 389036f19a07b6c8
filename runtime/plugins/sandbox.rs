//! The wasmtime set-up that keeps a guest from hurting the server.

use super::Services;
use super::outbound::Outbound;
use super::output::{Allowance, Source, Stream, Transcript};
use super::slow_calls::{self, Stopped};
use crate::config::{self, plugin_setting};
use crate::error::Code;
use crate::live::Live;
use crate::telemetry::{PluginMeter, mark_failed};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tempfile::TempDir;
use tracing::Instrument;
use wasmtime::component::{Linker, ResourceTable, ResourceTableError};
use wasmtime::{Engine, ResourceLimiter, Store, Trap, UpdateDeadline};
use wasmtime_wasi::{Deterministic, FsPerms, HostMonotonicClock, HostWallClock, WasiCtx, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

/// A running guest is interrupted at these ticks, to see whether its time is up.
const TICK: Duration = Duration::from_millis(5);
/// The stack that host functions get, beyond the guest's own.
const HOST_STACK_BYTES: usize = 1536 << 10;
/// The most handles that a guest may have. Each can hold one of the server's descriptors, or a buffer outside the
/// guest's memory.
const MAX_HANDLES: usize = 128;
const MAX_TABLE_ELEMENTS: usize = 100_000;
const MAX_RANDOM_BYTES: u64 = 1 << 20;

/// What shapes machine code. The compiler and the server must agree on it.
pub fn code_settings() -> wasmtime::Config {
    let mut config = wasmtime::Config::new();
    // Routing must not depend on the processor.
    config.epoch_interruption(true).cranelift_nan_canonicalization(true).relaxed_simd_deterministic(true);
    config
}

pub fn explain(error: wasmtime::Error) -> anyhow::Error {
    anyhow::anyhow!("{error:#}")
}

/// wasmtime limits the stack for a whole engine, so each stack size has its own.
pub fn linker(stack_bytes: usize) -> anyhow::Result<Linker<Guest>> {
    let mut config = code_settings();
    config.max_wasm_stack(stack_bytes).async_stack_size(stack_bytes + HOST_STACK_BYTES);
    let engine = Engine::new(&config).map_err(explain)?;
    let ticking = engine.weak();
    std::thread::Builder::new().name("plugin-clock".into()).spawn(move || {
        while ticking.upgrade().map(|engine| engine.increment_epoch()).is_some() {
            std::thread::sleep(TICK);
        }
    })?;
    super::imports::linker(&engine).map_err(explain)
}

/// All that one version of a plugin may use.
pub struct Sandbox {
    pub name: String,
    pub settings: Live<config::Plugin>,
    pub meter: PluginMeter,
    pub env: BTreeMap<String, String>,
    /// Holds the granted files, if the plugin imports a file system.
    pub root: Option<TempDir>,
    pub allowance: Arc<Allowance>,
}

/// One instance's share of the host.
pub struct Guest {
    pub sandbox: Arc<Sandbox>,
    pub transcript: Arc<Mutex<Transcript>>,
    handles: ResourceTable,
    pub outbound: Outbound,
    wasi: WasiCtx,
    http: WasiHttpCtx,
    /// The size of all the instance's memories together.
    pub memory_bytes: usize,
}

impl WasiView for Guest {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.handles }
    }
}

impl WasiHttpView for Guest {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { hooks: &mut self.outbound, table: &mut self.handles, ctx: &mut self.http }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("out of memory")]
struct OutOfMemory;

fn is_out_of_handles(trap: &wasmtime::Error) -> bool {
    matches!(trap.downcast_ref(), Some(ResourceTableError::Full))
}

/// Whether what ran out may have been used up by earlier calls.
pub fn may_be_a_leak(trap: &wasmtime::Error) -> bool {
    trap.is::<OutOfMemory>() || is_out_of_handles(trap)
}

impl ResourceLimiter for Guest {
    fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> wasmtime::Result<bool> {
        let total = (self.memory_bytes - current).saturating_add(desired);
        if total > self.sandbox.settings.get().memory_bytes || maximum.is_some_and(|maximum| desired > maximum) {
            return Err(OutOfMemory.into());
        }
        self.memory_bytes = total;
        Ok(true)
    }

    fn table_growing(&mut self, _: usize, desired: usize, _: Option<usize>) -> wasmtime::Result<bool> {
        wasmtime::ensure!(desired <= MAX_TABLE_ELEMENTS, "a table would have more than {MAX_TABLE_ELEMENTS} elements");
        Ok(true)
    }

    fn instances(&self) -> usize {
        500
    }

    fn tables(&self) -> usize {
        32
    }

    fn memories(&self) -> usize {
        2
    }
}

struct StoppedClock;

impl HostWallClock for StoppedClock {
    fn resolution(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn now(&self) -> Duration {
        Duration::ZERO
    }
}

impl HostMonotonicClock for StoppedClock {
    fn resolution(&self) -> u64 {
        1
    }

    fn now(&self) -> u64 {
        0
    }
}

/// Lets a call run for at least one whole tick before it first yields.
pub fn begin_call(store: &mut Store<Guest>) {
    store.set_epoch_deadline(2);
}

impl Sandbox {
    /// Without `services` it is a strategy's store, with stopped clocks, fixed randomness and no network.
    pub fn store(
        self: &Arc<Self>,
        engine: &Engine,
        services: Option<Arc<dyn Services>>,
    ) -> wasmtime::Result<Store<Guest>> {
        let transcript = Transcript::new(self.allowance.clone());
        let mut wasi = WasiCtx::builder();
        if services.is_none() {
            let fixed = || Deterministic::new((1..=251).collect());
            wasi.wall_clock(StoppedClock).monotonic_clock(StoppedClock);
            wasi.secure_random(fixed()).insecure_random(fixed()).insecure_random_seed(0);
        }
        wasi.max_random_size(MAX_RANDOM_BYTES);
        wasi.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);
        wasi.stdout(Stream(transcript.clone(), Source::Stdout)).stderr(Stream(transcript.clone(), Source::Stderr));
        if let Some(root) = &self.root {
            wasi.preopened_dir(root.path(), "/", FsPerms::ReadOnly)?;
        }
        let mut handles = ResourceTable::new();
        handles.set_max_capacity(MAX_HANDLES);
        let outbound = Outbound { sandbox: self.clone(), transcript: transcript.clone(), services };
        let (wasi, http) = (wasi.build(), WasiHttpCtx::new());
        let guest = Guest { sandbox: self.clone(), transcript, handles, outbound, wasi, http, memory_bytes: 0 };
        let mut store = Store::new(engine, guest);
        store.limiter(|guest| guest);
        store.set_hostcall_fuel(self.settings.get().output_bytes);
        store.epoch_deadline_callback(|_| Ok(UpdateDeadline::Yield(1)));
        begin_call(&mut store);
        Ok(store)
    }

    /// Runs one call within its time, with its span and its counts.
    pub async fn observe<T: Send + 'static, E: Send + 'static>(
        &self,
        function: &'static str,
        limit: Duration,
        call: impl Future<Output = Result<T, E>> + Send + 'static,
    ) -> Result<Result<T, E>, Stopped> {
        let (span, start) =
            (tracing::trace_span!("plugin.call", plugin = self.name, function), std::time::Instant::now());
        let outcome = slow_calls::run(limit, call).instrument(span.clone()).await;
        self.meter.called(start);
        match &outcome {
            Ok(Ok(_)) => {}
            Err(Stopped::TimedOut) => {
                self.meter.traps.inc();
                mark_failed(&span, Code::Timeout);
            }
            _ => mark_failed(&span, Code::PluginFailed),
        }
        outcome
    }

    fn limit(&self, problem: String, key: &str) -> String {
        format!("{problem}; the limit is {}", plugin_setting(&self.name, key))
    }

    pub fn too_slow(&self) -> String {
        self.limit(
            format!("it ran for more than {}", humantime::format_duration(self.settings.get().timeout)),
            "timeout",
        )
    }

    /// Counts a trap, and says why the call was stopped, with the limit that it met.
    pub fn trapped(&self, trap: &wasmtime::Error) -> String {
        self.meter.traps.inc();
        let config::Plugin { memory_bytes, stack_bytes, output_bytes, .. } = *self.settings.get();
        let cause = trap.root_cause().to_string();
        if trap.is::<OutOfMemory>() {
            self.limit(format!("it needs more than {memory_bytes} bytes of memory"), "memory_bytes")
        } else if is_out_of_handles(trap) {
            format!("it has too many open files or other handles; the limit is {MAX_HANDLES}")
        } else if trap.downcast_ref() == Some(&Trap::StackOverflow) {
            self.limit(format!("it needs more than {stack_bytes} bytes of stack"), "stack_bytes")
        // wasmtime does not export this error's type.
        } else if cause.contains("fuel allocated for hostcalls") {
            self.limit(format!("it handed over more than {output_bytes} bytes at once"), "output_bytes")
        } else {
            cause
        }
    }
}
