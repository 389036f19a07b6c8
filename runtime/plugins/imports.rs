//! What a plugin can call: our own interfaces, and WASI. Most languages' runtimes import all of WASI whether
//! they use it or not, so it is all linked, and a denial comes when it is used.

use super::bindings::operation::shardwright::plugin::{config, events, http, sql};
use super::bindings::shardwright::plugin::log;
use super::grants::from_root;
use super::sandbox::Guest;
use crate::config::plugin_setting;
use crate::error::shorten;
use std::path::Path;
use tracing::Level;
use wasmtime::component::{HasSelf, Linker, Resource};
use wasmtime::{Engine, StoreContextMut};
use wasmtime_wasi::filesystem::WasiFilesystemView;
use wasmtime_wasi::p2::FsResult;
use wasmtime_wasi::p2::bindings::filesystem::types::{
    Descriptor, DescriptorFlags, ErrorCode, HostDescriptor, OpenFlags, PathFlags,
};
use wasmtime_wasi::p2::bindings::sockets::{ip_name_lookup, tcp_create_socket, udp_create_socket};
use wasmtime_wasi::sockets::{WasiSockets, WasiSocketsCtxView, WasiSocketsView};

/// The version under which wasmtime-wasi defines its interfaces.
const WASI: &str = "0.2.12";
pub const NO_NETWORK: &str =
    "no config grants a strategy the network, since rows would be lost when an answer changed; use `params` or `files`";

pub const NO_SOCKETS: &str = "a plugin has no sockets, but can send HTTP requests to its `hosts`";

impl log::Host for Guest {
    fn write(&mut self, level: log::Level, message: String) {
        let level = match level {
            log::Level::Debug => Level::DEBUG,
            log::Level::Info => Level::INFO,
            log::Level::Warn => Level::WARN,
            log::Level::Error => Level::ERROR,
        };
        self.sandbox.allowance.log(level, "log", &message);
    }
}

/// The config line that grants a variable.
pub fn env_setting(plugin: &str) -> String {
    plugin_setting(plugin, r#"env.NAME = "value""#)
}

/// A guest fetches all its variables at once, so only its own words can show that it missed one.
pub fn env_advice(plugin: &str, failure: &str) -> String {
    let signs = ["environ", "NotPresent", "<frozen os>"];
    let advice = || format!("; to grant it an environment variable, add {}", env_setting(plugin));
    signs.iter().any(|sign| failure.contains(sign)).then(advice).unwrap_or_default()
}

impl Guest {
    fn environment(&self) -> Vec<(String, String)> {
        let sandbox = &self.sandbox;
        if sandbox.env.is_empty() && sandbox.allowance.is_news("environment") {
            let setting = env_setting(&sandbox.name);
            tracing::info!(plugin = sandbox.name, "it sees no environment variables; to grant one, add {setting}");
        }
        sandbox.env.clone().into_iter().collect()
    }

    fn denied_sockets(&mut self) -> WasiSocketsCtxView<'_> {
        let reason = if self.outbound.services.is_some() { NO_SOCKETS } else { NO_NETWORK };
        self.transcript.lock().deny(format!("it was denied the network: {reason}"));
        self.sockets()
    }

    /// Runtimes look around by themselves, as Python does for its source at each traceback. Only a look at
    /// what could be granted, or an attempt to read data, is worth reporting.
    fn missing_file(&self, path: &str, is_read: bool) {
        // The guest's library has already made the path relative to the root.
        let (settings, relative) = (self.sandbox.settings.get(), from_root(Path::new(path)));
        if settings.files.iter().any(|granted| relative.starts_with(from_root(granted))) {
            return;
        }
        let meanings = [relative.clone(), Path::new("/").join(&relative)];
        let on_host = meanings.into_iter().find(|path| settings.folder.join(path).exists());
        let Some(wanted) = on_host.or((is_read && !path.ends_with(".py")).then_some(relative)) else { return };
        let wanted = shorten(&wanted.to_string_lossy(), 200);
        let files = settings.files.iter().map(|path| path.to_string_lossy().into_owned()).chain([wanted.clone()]);
        let setting =
            plugin_setting(&self.sandbox.name, &format!("files = {}", toml::Value::from(Vec::from_iter(files))));
        self.transcript.lock().deny(format!("it was denied the file `{wanted}`; to grant it, set {setting}"));
    }

    fn file_outcome<T>(
        &self,
        path: &str,
        is_read: bool,
        outcome: FsResult<T>,
    ) -> wasmtime::Result<(Result<T, ErrorCode>,)> {
        let code = match outcome {
            Ok(found) => return Ok((Ok(found),)),
            Err(error) => error.downcast()?,
        };
        match code {
            ErrorCode::NoEntry => self.missing_file(path, is_read),
            ErrorCode::NotPermitted | ErrorCode::ReadOnly => self.transcript.lock().deny(format!(
                "it was denied `{}`: a plugin can only read, and only what is in its `files`",
                shorten(path, 200)
            )),
            _ => {}
        }
        Ok((Err(code),))
    }
}

type Folder = Resource<Descriptor>;

pub fn linker(engine: &Engine) -> wasmtime::Result<Linker<Guest>> {
    let mut linker = Linker::new(engine);
    log::add_to_linker::<_, HasSelf<Guest>>(&mut linker, |guest| guest)?;
    sql::add_to_linker::<_, HasSelf<Guest>>(&mut linker, |guest| guest)?;
    http::add_to_linker::<_, HasSelf<Guest>>(&mut linker, |guest| guest)?;
    events::add_to_linker::<_, HasSelf<Guest>>(&mut linker, |guest| guest)?;
    config::add_to_linker::<_, HasSelf<Guest>>(&mut linker, |guest| guest)?;
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;

    // The context denies these by itself. They are defined again only to explain the denial.
    linker.allow_shadowing(true);
    tcp_create_socket::add_to_linker::<_, WasiSockets>(&mut linker, Guest::denied_sockets)?;
    udp_create_socket::add_to_linker::<_, WasiSockets>(&mut linker, Guest::denied_sockets)?;
    ip_name_lookup::add_to_linker::<_, WasiSockets>(&mut linker, Guest::denied_sockets)?;
    linker
        .instance(&format!("wasi:cli/environment@{WASI}"))?
        .func_wrap("get-environment", |store: StoreContextMut<Guest>, ()| Ok((store.data().environment(),)))?;
    let mut files = linker.instance(&format!("wasi:filesystem/types@{WASI}"))?;
    files.func_wrap_async(
        "[method]descriptor.open-at",
        |mut store, (folder, links, path, how, rights): (Folder, PathFlags, String, OpenFlags, DescriptorFlags)| {
            Box::new(async move {
                let guest = store.data_mut();
                let outcome = guest.filesystem().open_at(folder, links, path.clone(), how, rights).await;
                guest.file_outcome(&path, !how.contains(OpenFlags::DIRECTORY), outcome)
            })
        },
    )?;
    files.func_wrap_async(
        "[method]descriptor.stat-at",
        |mut store, (folder, links, path): (Folder, PathFlags, String)| {
            Box::new(async move {
                let guest = store.data_mut();
                let outcome = guest.filesystem().stat_at(folder, links, path.clone()).await;
                guest.file_outcome(&path, false, outcome)
            })
        },
    )?;
    Ok(linker)
}
