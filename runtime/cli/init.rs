//! `init`.

use super::Options;
use super::output::say;
use anyhow::Context;
use std::fs;
use std::path::Path;

pub const CONFIG: &str = include_str!("../../examples/bank/shardwright.toml");
pub const SCHEMA: &str = include_str!("../../examples/bank/schema.sql");

const NEXT_STEPS: &str = r#"In that folder:

  shardwright serve

and in a second terminal:

  shardwright schema apply schema.sql
  shardwright sql "INSERT INTO accounts VALUES (1, 'Ada', 100), (2, 'Bo', 100)"
  shardwright sql "SELECT * FROM accounts"
  shardwright route accounts 2"#;

pub fn run(folder: &Path, options: &Options) -> anyhow::Result<()> {
    let files = [("shardwright.toml", CONFIG), ("schema.sql", SCHEMA)].map(|(name, text)| (folder.join(name), text));
    if let Some((path, _)) = files.iter().find(|(path, _)| path.symlink_metadata().is_ok()) {
        anyhow::bail!("{} already exists; nothing was written", path.display());
    }
    fs::create_dir_all(folder.join("plugins")).with_context(|| format!("cannot create {}", folder.display()))?;
    for (path, text) in &files {
        fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let [config, schema] = files.map(|(path, _)| path.display().to_string());
    if options.json {
        say!("{}", serde_json::json!({ "config": config, "schema": schema }));
    } else {
        say!("Wrote {config} and {schema}. {NEXT_STEPS}");
    }
    Ok(())
}
