//! The wasmtime set-up that keeps a guest from hurting the server.

use crate::config::Limits;
use anyhow::Context;
use std::borrow::Cow;
use std::time::Duration;
use wasmtime::component::{Component, InstancePre, Linker, ResourceTable};
use wasmtime::{Engine, Store, StoreLimits, StoreLimitsBuilder};
use wasmtime_wasi::{Deterministic, HostMonotonicClock, HostWallClock, WasiCtx, WasiCtxView, WasiView};

/// How long a guest runs before it lets other tasks, and its own timeout, have a turn.
const TIME_SLICE: Duration = Duration::from_millis(10);
const MAX_HANDLES: usize = 10_000;

pub struct Sandbox {
    linker: Linker<Guest>,
    memory_bytes: usize,
}

/// What one instance may use.
pub struct Guest {
    wasi: WasiCtx,
    handles: ResourceTable,
    limits: StoreLimits,
}

impl WasiView for Guest {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.handles }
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

/// A plain `cargo build` gives a core module that carries its WIT.
fn as_component(bytes: &[u8]) -> anyhow::Result<Cow<'_, [u8]>> {
    match bytes {
        [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => {
            let encoder = wit_component::ComponentEncoder::default().validate(true).module(bytes);
            let component = encoder.and_then(|mut encoder| encoder.encode());
            Ok(component.context("it is a core module that cannot be made into a component")?.into())
        }
        [0, b'a', b's', b'm', ..] => Ok(bytes.into()),
        _ => anyhow::bail!("it is not a WebAssembly file"),
    }
}

fn explain(error: wasmtime::Error) -> anyhow::Error {
    anyhow::anyhow!("{error:#}")
}

impl Sandbox {
    pub fn new(limits: &Limits) -> anyhow::Result<Self> {
        let mut config = wasmtime::Config::new();
        // Routing must not depend on the processor.
        config.epoch_interruption(true).cranelift_nan_canonicalization(true).relaxed_simd_deterministic(true);
        let engine = Engine::new(&config).map_err(explain)?;
        let ticking = engine.weak();
        std::thread::Builder::new().name("plugin-clock".into()).spawn(move || {
            while ticking.upgrade().map(|engine| engine.increment_epoch()).is_some() {
                std::thread::sleep(TIME_SLICE);
            }
        })?;
        // Most languages' runtimes import WASI whether they use it or not.
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_async(&mut linker).map_err(explain)?;
        Ok(Self { linker, memory_bytes: limits.plugin_memory_bytes })
    }

    /// Blocks, for seconds if the component is large.
    pub fn compile(&self, bytes: &[u8]) -> anyhow::Result<InstancePre<Guest>> {
        let component = Component::new(self.linker.engine(), as_component(bytes)?).map_err(explain)?;
        self.linker.instantiate_pre(&component).map_err(explain)
    }

    /// A store with stopped clocks, fixed randomness, and no files, network or environment.
    pub fn pure_store(&self) -> Store<Guest> {
        let fixed = || Deterministic::new((1..=251).collect());
        let wasi = WasiCtx::builder()
            .wall_clock(StoppedClock)
            .monotonic_clock(StoppedClock)
            .secure_random(fixed())
            .insecure_random(fixed())
            .insecure_random_seed(0)
            .allow_tcp(false)
            .allow_udp(false)
            .allow_ip_name_lookup(false)
            .build();
        let limits = StoreLimitsBuilder::new()
            .memory_size(self.memory_bytes)
            .memories(2)
            .tables(32)
            .table_elements(100_000)
            .instances(500)
            .trap_on_grow_failure(true)
            .build();
        let mut handles = ResourceTable::new();
        handles.set_max_capacity(MAX_HANDLES);
        let mut store = Store::new(self.linker.engine(), Guest { wasi, handles, limits });
        store.limiter(|guest| &mut guest.limits);
        store.epoch_deadline_callback(|_| {
            Ok(wasmtime::UpdateDeadline::YieldCustom(1, Box::pin(tokio::task::yield_now())))
        });
        store
    }
}
