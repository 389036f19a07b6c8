//! `plugin build`.

use super::{Language, Options, toolchains};
use crate::cli::output::say;
use crate::ids::Digest;
use crate::{disk, plugins};
use anyhow::{Context, bail};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Arguments {
    /// The project's folder
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// The file or folder to write to, such as the server's plugin folder [default: DIR/NAME.wasm]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub fn project_name(dir: &Path) -> anyhow::Result<String> {
    let dir = if dir.file_name().is_some() { dir.to_owned() } else { dir.canonicalize()? };
    Ok(dir.file_name().context("the project's folder has no name")?.to_string_lossy().into_owned())
}

fn language_of(dir: &Path) -> anyhow::Result<Language> {
    let signs = [
        ("Cargo.toml", Language::Rust),
        ("app.py", Language::Python),
        ("app.js", Language::Js),
        ("app.c", Language::C),
    ];
    match signs.iter().find(|(file, _)| dir.join(file).is_file()) {
        Some((_, language)) => Ok(*language),
        None => bail!(
            "{} has none of {}; `shardwright plugin new` writes a project",
            dir.display(),
            signs.map(|(file, _)| file).join(", ")
        ),
    }
}

pub fn run(Arguments { dir, out }: &Arguments, options: &Options) -> anyhow::Result<()> {
    let project = dir.canonicalize().with_context(|| format!("cannot open the project {}", dir.display()))?;
    let (language, file_name) = (language_of(dir)?, format!("{}.wasm", project_name(dir)?));
    let out = match out {
        Some(file) if file.extension() == Some("wasm".as_ref()) && !file.is_dir() => file.clone(),
        Some(other) if !other.is_dir() => {
            bail!("--out takes a .wasm file or a folder that exists, and {} is neither", other.display())
        }
        folder => folder.as_ref().unwrap_or(dir).join(file_name),
    };
    let built = toolchains::build(language, &project)?;
    let component = plugins::as_component(&built)
        .and_then(|component| plugins::check_contract(&component).map(|()| component))
        .context("the build is not a plugin")?;
    // A server may be watching the folder, and may run as another user.
    disk::replace(&out, &component)
        .and_then(|()| std::fs::set_permissions(&out, PermissionsExt::from_mode(0o644)))
        .with_context(|| format!("cannot write {}", out.display()))?;
    let (file, size_bytes, digest) = (out.display().to_string(), component.len(), Digest::of(&component));
    if options.json {
        say!(
            "{}",
            serde_json::json!({ "file": file, "language": language, "size_bytes": size_bytes, "digest": digest })
        );
    } else {
        say!("Built {file} ({} KB, version {:.12})", size_bytes.div_ceil(1000), digest);
    }
    Ok(())
}
