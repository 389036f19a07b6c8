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
    Handler,
}

/// One kind's files in a language. The file with its logic is named after the kind.
macro_rules! template {
    (@files $kind:literal, $folder:literal: $($file:expr),+) => {
        vec![$(($file, include_str!(concat!("../../../plugins/templates/", $kind, "/", $folder, "/", $file)))),+]
    };
    (@project $kind:literal, $folder:literal: $($file:expr),+) => {{
        let mut files = template!(@files $kind, $folder: $($file),+, "README.md", "gitignore");
        files.push(("wit/world.wit", include_str!(concat!("../../../plugins/templates/", $kind, "/world.wit"))));
        files
    }};
    ($kind:literal, $language:expr) => {
        match $language {
            Language::Rust => {
                template!(@project $kind, "rust": "manifest.toml", "src/lib.rs", concat!("src/", $kind, ".rs"))
            }
            Language::Python => template!(
                @project $kind, "python": "app.py", concat!($kind, ".py"), concat!("test_", $kind, ".py"), "requirements.txt"
            ),
            Language::Js => template!(
                @project $kind, "js": "app.js", concat!($kind, ".js"), concat!($kind, ".test.js"), "package.json"
            ),
            Language::C => template!(
                @project $kind, "c": "app.c", concat!($kind, ".c"), concat!($kind, ".h"), concat!("test_", $kind, ".c")
            ),
        }
    };
}

fn files(kind: Kind, language: Language) -> Vec<(&'static str, &'static str)> {
    let mut files = match kind {
        Kind::Strategy => template!("strategy", language),
        Kind::Operation => template!("operation", language),
        Kind::Handler => template!("handler", language),
    };
    files.push(("wit/deps/shardwright.wit", WIT));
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
    let is_taken = Plugins::is_built_in_strategy(&name)
        || (!matches!(kind, Kind::Strategy) && Plugins::is_built_in_operation(&name));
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
