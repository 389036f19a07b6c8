//! `plugin new`.

use super::{Language, Options};
use crate::cli::output::{self, say};
use crate::plugins::{Plugins, WIT};
use anyhow::{Context, ensure};
use std::fs;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// A new or empty folder. Its name is the plugin's
    dir: PathBuf,
    #[arg(long)]
    lang: Language,
    #[arg(long, default_value = "strategy")]
    kind: Kind,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    Strategy,
    Operation,
}

macro_rules! template {
    ($folder:literal: $($file:literal),+) => {
        vec![$(($file, include_str!(concat!("../../../plugins/templates/", $folder, "/", $file)))),+]
    };
}

fn files(kind: Kind, language: Language) -> Vec<(&'static str, &'static str)> {
    let (mut files, world) = match kind {
        Kind::Strategy => {
            let files = match language {
                Language::Rust => {
                    template!("strategy/rust": "manifest.toml", "src/lib.rs", "src/strategy.rs", "README.md", "gitignore")
                }
                Language::Python => {
                    template!("strategy/python": "app.py", "strategy.py", "test_strategy.py", "requirements.txt", "README.md", "gitignore")
                }
                Language::Js => {
                    template!("strategy/js": "app.js", "strategy.js", "strategy.test.js", "package.json", "README.md", "gitignore")
                }
                Language::C => {
                    template!("strategy/c": "app.c", "strategy.c", "strategy.h", "test_strategy.c", "README.md", "gitignore")
                }
            };
            (files, include_str!("../../../plugins/templates/strategy/world.wit"))
        }
        Kind::Operation => {
            let files = match language {
                Language::Rust => {
                    template!("operation/rust": "manifest.toml", "src/lib.rs", "src/operation.rs", "README.md", "gitignore")
                }
                Language::Python => {
                    template!("operation/python": "app.py", "operation.py", "test_operation.py", "requirements.txt", "README.md", "gitignore")
                }
                Language::Js => {
                    template!("operation/js": "app.js", "operation.js", "operation.test.js", "package.json", "README.md", "gitignore")
                }
                Language::C => {
                    template!("operation/c": "app.c", "operation.c", "operation.h", "test_operation.c", "README.md", "gitignore")
                }
            };
            (files, include_str!("../../../plugins/templates/operation/world.wit"))
        }
    };
    files.extend([("wit/world.wit", world), ("wit/deps/shardwright.wit", WIT)]);
    // Under their real names, Cargo would leave these files' folders out of our own package.
    let real_name = |name| match name {
        "manifest.toml" => "Cargo.toml",
        "gitignore" => ".gitignore",
        name => name,
    };
    files.into_iter().map(|(name, text)| (real_name(name), text)).collect()
}

pub fn run(Arguments { dir, lang, kind }: &Arguments, options: &Options) -> anyhow::Result<()> {
    let name = super::build::project_name(dir)?;
    // Package managers are stricter about names than the server is.
    ensure!(
        name.len() <= 64
            && name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(crate::ids::is_label_char),
        "the folder's name becomes the plugin's, and `{name}` is not a letter and up to 63 letters, digits, `_` or `-`"
    );
    let is_taken =
        Plugins::is_built_in(&name) || (matches!(kind, Kind::Operation) && Plugins::is_built_in_operation(&name));
    ensure!(!is_taken, "`{name}` is a built-in plugin; choose another name for the folder");
    let files = files(*kind, *lang);
    if let Some(path) = files.iter().map(|(file, _)| dir.join(file)).find(|path| path.symlink_metadata().is_ok()) {
        anyhow::bail!("{} already exists; nothing was written", path.display());
    }
    for (file, text) in &files {
        let path = dir.join(file);
        fs::create_dir_all(path.parent().unwrap_or(dir))
            .and_then(|()| fs::write(&path, text.replace("{{name}}", &name)))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if options.json {
        let files: Vec<_> = files.iter().map(|(file, _)| file).collect();
        say!("{}", serde_json::json!({ "name": name, "dir": dir.display().to_string(), "files": files }));
    } else {
        let (project, component) = (output::shell_word(dir), output::shell_word(&dir.join(format!("{name}.wasm"))));
        say!("Wrote the project `{name}`. Its README.md says how to test it and put it to use. Next:\n");
        say!("  shardwright plugin build {project}\n  shardwright plugin check {component}");
    }
    Ok(())
}
