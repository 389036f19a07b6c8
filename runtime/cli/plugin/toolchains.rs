//! Runs each language's compiler, or says how to install it.

use super::Language;
use crate::cli::output::shell_word;
use anyhow::{Context, anyhow, ensure};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, io};

/// The targets in order of preference. The first has standard output, files and panic messages, and the last has none
/// of them.
const RUST_TARGETS: [&str; 3] = ["wasm32-wasip2", "wasm32-wasip1", "wasm32-unknown-unknown"];
/// One target, before and after clang renamed it.
const C_TARGETS: [&str; 2] = ["--target=wasm32-wasip1", "--target=wasm32-wasi"];
const INSTALL_RUST: &str = "curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- --target wasm32-wasip2";
const INSTALL_CLANG: &str = "sudo apt-get install clang lld wasi-libc libclang-rt-dev-wasm32 \
    (or unpack wasi-sdk, and set WASI_SDK_PATH to its folder)";
/// jco cannot import a second file unless it bundles, and then must leave the host's modules out.
const JS_BUNDLING: &str = r#"export default { external: [/^(shardwright|wasi):/], transform: { target: "esnext" } };"#;

fn missing(tool: &str, install: &str) -> anyhow::Error {
    anyhow!("{tool} is not installed; install it with: {install}")
}

fn command(program: impl AsRef<OsStr>, project: &Path) -> Command {
    let mut command = Command::new(program);
    // Standard output is kept for our own result.
    command.current_dir(project).stdin(Stdio::null()).stdout(io::stderr()).stderr(Stdio::inherit());
    command
}

/// Gives the standard output, if the command pipes it.
fn run(command: &mut Command, install: &str) -> anyhow::Result<Vec<u8>> {
    let tool = Path::new(command.get_program()).file_name().unwrap_or_default().to_string_lossy().into_owned();
    let output = match command.output() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(missing(&tool, install)),
        output => output.with_context(|| format!("cannot run {tool}"))?,
    };
    ensure!(output.status.success(), "{tool} failed ({}); its messages are above", output.status);
    Ok(output.stdout)
}

/// A project's own copy of a tool comes before the one on the PATH.
fn tool(folder: PathBuf, name: &str) -> PathBuf {
    Some(folder.join(name)).filter(|path| path.exists()).unwrap_or(name.into())
}

fn rust(project: &Path) -> anyhow::Result<PathBuf> {
    let installed = || {
        for target in RUST_TARGETS {
            let mut rustc = command(env::var_os("RUSTC").unwrap_or("rustc".into()), project);
            let folder =
                run(rustc.args(["--print", "target-libdir", "--target", target]).stdout(Stdio::piped()), INSTALL_RUST)?;
            if Path::new(String::from_utf8_lossy(&folder).trim()).is_dir() {
                return Ok(target.to_owned());
            }
        }
        Err(missing("Rust's WebAssembly target", "rustup target add wasm32-wasip2"))
    };
    let chosen = env::var("CARGO_BUILD_TARGET").ok().filter(|target| target.starts_with("wasm32"));
    let mut cargo = command("cargo", project);
    cargo.args(["build", "--release", "--message-format=json-render-diagnostics", "--target"]);
    let messages = run(cargo.arg(chosen.map_or_else(installed, Ok)?).stdout(Stdio::piped()), INSTALL_RUST)?;
    let messages =
        serde_json::Deserializer::from_slice(&messages).into_iter::<serde_json::Value>().map_while(Result::ok);
    let files =
        messages.flat_map(|mut message| serde_json::from_value::<Vec<PathBuf>>(message["filenames"].take())).flatten();
    let module = files.filter(|file| file.extension() == Some("wasm".as_ref())).last();
    module.context(r#"cargo built no WebAssembly file; Cargo.toml needs `crate-type = ["cdylib"]` under [lib]"#)
}

fn python(project: &Path, out: &Path) -> anyhow::Result<()> {
    let packages = project.join(".venv");
    let mut componentize = command(tool(packages.join("bin"), "componentize-py"), project);
    if packages.is_dir() {
        componentize.env("VIRTUAL_ENV", &packages);
    }
    let install =
        format!("python3 -m venv {0} && {0}/bin/pip install 'componentize-py==0.25.*'", shell_word(&packages));
    run(componentize.args(["-d", "wit", "componentize", "app", "-o"]).arg(out), &install).map(drop)
}

fn javascript(project: &Path, out: &Path) -> anyhow::Result<()> {
    let bundling = out.with_file_name("bundling.mjs");
    fs::write(&bundling, JS_BUNDLING)?;
    run(
        command("node", project).arg("--version").stdout(Stdio::null()),
        "sudo apt-get install nodejs npm (version 20.19 or later)",
    )?;
    let mut jco = command(tool(project.join("node_modules/.bin"), "jco"), project);
    jco.args(["componentize", "app.js", "--wit", "wit", "--bundle", "--bundle-config"])
        .arg(bundling)
        .arg("-o")
        .arg(out);
    let install = format!("npm install --prefix {} --save-dev @bytecodealliance/jco@~1.42", shell_word(project));
    // `fetch` goes through wasi:http, which a strategy cannot use.
    let may_fetch = fs::read_to_string(project.join("wit/world.wit"))
        .is_ok_and(|world| world.contains("operation") || world.contains("handler"));
    run(jco.args(["--disable", "fetch-event"]).args((!may_fetch).then_some("http")), &install).map(drop)
}

/// Writes `bindings/` for the project's world, and gives the files to compile.
fn c_bindings(project: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let (mut wit, mut files) = (wit_parser::Resolve::default(), wit_bindgen_core::Files::default());
    let (package, _) = wit.push_dir(project.join("wit")).context("cannot read the project's wit folder")?;
    let world = wit.select_world(&[package], None)?;
    wit_bindgen_c::Opts::default().build().generate(&mut wit, world, &mut files)?;
    let folder = project.join("bindings");
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    let paths = files.iter().map(|(name, bytes)| fs::write(folder.join(name), bytes).map(|()| folder.join(name)));
    let paths =
        paths.collect::<io::Result<Vec<_>>>().with_context(|| format!("cannot write to {}", folder.display()))?;
    Ok(paths.into_iter().filter(|path| path.extension() != Some("h".as_ref())).collect())
}

fn c(project: &Path, out: &Path) -> anyhow::Result<()> {
    let program = env::var_os("WASI_SDK_PATH").map_or("clang".into(), |sdk| Path::new(&sdk).join("bin/clang"));
    let clang = |target| {
        let mut clang = command(&program, project);
        // With the stack first in memory, an overflow traps and does not overwrite the data.
        clang.args([target, "-mexec-model=reactor", "-O2", "-Wall", "-Wl,--stack-first,--strip-debug", "-o"]).arg(out);
        clang
    };
    // Linking an empty library tells a missing part of the toolchain from a mistake in the project.
    let probe = out.with_file_name("probe.c");
    fs::write(&probe, "#include <stdlib.h>\n")?;
    let works = |target: &&'static str| run(clang(*target).arg(&probe).stderr(Stdio::null()), INSTALL_CLANG).is_ok();
    let target = C_TARGETS.into_iter().find(works).ok_or_else(|| missing("clang for WebAssembly", INSTALL_CLANG))?;

    let mut sources = fs::read_dir(project)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    sources.retain(|path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.ends_with(".c") && !name.starts_with("test_") && !name.starts_with('.')
    });
    sources.sort();
    run(clang(target).arg("-Ibindings").args(sources).args(c_bindings(project)?), INSTALL_CLANG).map(drop)
}

/// Gives a component, or a core module that carries its WIT. `project` is an absolute path.
pub fn build(language: Language, project: &Path) -> anyhow::Result<Vec<u8>> {
    let scratch = tempfile::tempdir()?;
    let mut out = scratch.path().join("plugin.wasm");
    match language {
        Language::Rust => out = rust(project)?,
        Language::Python => python(project, &out)?,
        Language::Js => javascript(project, &out)?,
        Language::C => c(project, &out)?,
    }
    fs::read(&out).context("the compiler wrote no file")
}
