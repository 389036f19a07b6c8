//! `plugin check`.

use super::Options;
use super::key_file::KeyFile;
use super::samples::{self, show};
use super::subject::{Setting, Subject};
use super::trials::{self, Answer, Routed};
use crate::cli::logging;
use crate::cli::output::say;
use crate::error::{counted, printable};
use crate::ids::ShardId;
use crate::plugins::{Plugins, Version};
use crate::value::{Key, KeyKind};
use anyhow::Context;
use serde::Serialize;
use serde_json::json;
use std::path::PathBuf;

const BAR_WIDTH: usize = 40;
/// What is tried when the key's type is not given.
const COMMON_KINDS: [KeyKind; 5] = [KeyKind::Number, KeyKind::Text, KeyKind::Uuid, KeyKind::Date, KeyKind::Timestamp];

#[derive(clap::Args)]
pub struct Arguments {
    file: PathBuf,
    #[command(flatten)]
    setting: Setting,
    /// Your own keys: one on each line, or a CSV file
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// The key's columns in that file's header
    #[arg(long, value_name = "NAMES", value_delimiter = ',', requires = "keys")]
    columns: Vec<String>,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    ok: bool,
    detail: String,
}

#[derive(Default, Serialize)]
struct Spread {
    shards: Vec<Share>,
    no_shard: usize,
    refused: usize,
    /// The strategy's reason for the first key that it refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    refusal: Option<String>,
}

#[derive(Serialize)]
struct Share {
    shard: ShardId,
    keys: usize,
}

/// What came of one type of key.
#[derive(Serialize)]
struct Trial {
    key_type: Vec<KeyKind>,
    keys: usize,
    findings: Vec<Finding>,
    spread: Option<Spread>,
}

impl Spread {
    fn of(routed: &[Routed], shards: &[ShardId]) -> Self {
        let count = |wanted: Answer| routed.iter().filter(|(_, answer)| *answer == wanted).count();
        let mut refusals = routed.iter().filter_map(|(key, answer)| match answer {
            Answer::Refused(reason) => Some((key, reason)),
            _ => None,
        });
        Self {
            shards: shards
                .iter()
                .map(|id| Share { shard: id.clone(), keys: count(Answer::Shard(id.clone())) })
                .collect(),
            no_shard: count(Answer::NoShard),
            refused: refusals.clone().count(),
            refusal: refusals.next().map(|(key, reason)| format!("for {}: {reason}", show(key))),
        }
    }

    fn draw(&self, total: usize) {
        let others =
            [("(no shard)", self.no_shard), ("(refused)", self.refused)].into_iter().filter(|(_, keys)| *keys > 0);
        let rows: Vec<_> = self.shards.iter().map(|share| (share.shard.as_ref(), share.keys)).chain(others).collect();
        let most = rows.iter().map(|(_, keys)| *keys).max().unwrap_or(0).max(1);
        let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        for (name, keys) in rows {
            let (bar, percent) = ("█".repeat((keys * BAR_WIDTH).div_ceil(most)), 100.0 * keys as f64 / total as f64);
            say!("  {name:width$}  {bar:BAR_WIDTH$}  {keys:>7}  {percent:5.1}%");
        }
        if let Some(refusal) = &self.refusal {
            say!("  first refusal, {}", printable(refusal));
        }
    }
}

impl Trial {
    fn note(&mut self, check: &'static str, outcome: anyhow::Result<String>) {
        let ok = outcome.is_ok();
        self.findings.push(Finding { check, ok, detail: outcome.unwrap_or_else(|problem| format!("{problem:#}")) });
    }

    /// It refuses every key, as a strategy should when it is for another type.
    fn is_declined(&self) -> bool {
        self.spread.as_ref().is_some_and(|spread| spread.refused == self.keys)
    }

    async fn run(subject: &Subject, key_type: Vec<KeyKind>, keys: &[Vec<Key>]) -> anyhow::Result<Self> {
        let mut trial = Self { key_type: key_type.clone(), keys: keys.len(), findings: Vec::new(), spread: None };
        let strategy = subject.start().await?;
        let routed = async {
            let usual = trials::route_all(&strategy, keys).await?;
            trial.spread = Some(Spread::of(&usual, &subject.shards));
            let awkward = if trial.is_declined() { Vec::new() } else { samples::awkward(&key_type, &keys[0]) };
            anyhow::Ok((usual, trials::route_all(&strategy, &awkward).await?))
        };
        let (usual, awkward) = match routed.await {
            Ok(_) if trial.is_declined() => return Ok(trial),
            Ok(routed) => routed,
            Err(problem) => {
                trial.note("answers", Err(problem));
                return Ok(trial);
            }
        };
        trial.note("answers", Ok(format!("valid for these keys, and for {} awkward ones", awkward.len())));
        let all = [usual.as_slice(), &awkward].concat();
        trial.note("determinism", trials::determinism(subject, &strategy, &all).await);
        if strategy.folds_text() && key_type.contains(&KeyKind::Text) {
            trial.note("folding", trials::folding(&strategy, &all).await);
        }
        if key_type[0].is_ordered() || key_type.len() > 1 {
            trial.note("narrowing", trials::narrowing(subject, &strategy, &key_type, (&usual, &awkward)).await);
        }
        Ok(trial)
    }

    fn print(&self) {
        if let Some(refusal) =
            self.spread.as_ref().and_then(|spread| spread.refusal.as_ref()).filter(|_| self.is_declined())
        {
            return say!("\nKeys of type {} are refused, {}", show(&self.key_type), printable(refusal));
        }
        say!("\n{} keys of type {}", self.keys, show(&self.key_type));
        self.spread.iter().for_each(|spread| spread.draw(self.keys));
        for Finding { check, ok, detail } in &self.findings {
            say!("  {:7}  {check:11}  {}", if *ok { "ok" } else { "PROBLEM" }, printable(detail));
        }
    }
}

fn describe(version: &Version) {
    let (name, digest, size) = (printable(version.name()), &version.id.digest, version.size_bytes.div_ceil(1000));
    say!("{name}: {}, {size} KB, version {digest}", version.kinds().join(", "));
    for (title, names) in [("Exports", &version.exports), ("Imports", &version.imports)] {
        say!("\n{title}");
        names.iter().for_each(|name| say!("  {}", printable(name)));
    }
    let capabilities = version.capabilities();
    say!("\nCapabilities that it asks for{}", if capabilities.is_empty() { ": none" } else { ", and what it gets" });
    for capability in capabilities {
        say!("  {:11}  {}", capability.name, printable(&capability.gets));
    }
    if Plugins::is_built_in_strategy(version.name()) {
        say!("\nA built-in strategy has this name, so the file needs another in the plugin folder.");
    }
}

async fn run_trials(arguments: &Arguments, subject: &Subject) -> anyhow::Result<Vec<Trial>> {
    let (Arguments { keys, columns, .. }, key_type) = (arguments, &subject.key_type);
    if let Some(path) = keys {
        let file = KeyFile::read(path, columns, &subject.columns, key_type);
        let KeyFile { kinds, keys, notes } =
            file.with_context(|| format!("cannot read keys from {}", path.display()))?;
        notes.iter().for_each(|note| eprintln!("note: {}", printable(note)));
        return Ok(vec![Trial::run(subject, kinds, &keys).await?]);
    }
    anyhow::ensure!(
        subject.columns.len() <= 1 || !key_type.is_empty(),
        "the key has several columns; give their types with --key-type, or sample keys with --keys"
    );
    let types = if key_type.is_empty() { COMMON_KINDS.map(|kind| vec![kind]).into() } else { vec![key_type.clone()] };
    let mut trials = Vec::new();
    for kinds in types {
        let keys = samples::usual(&kinds);
        let trial = Trial::run(subject, kinds, &keys).await?;
        let is_broken = trial.spread.is_none();
        trials.push(trial);
        // A plugin that hangs would make the trial of each further type wait too.
        if is_broken {
            break;
        }
    }
    Ok(trials)
}

fn verdict(trials: &[Trial], is_guess: bool) -> anyhow::Result<()> {
    let problems = trials.iter().flat_map(|trial| &trial.findings).filter(|finding| !finding.ok).count();
    let hint =
        if is_guess { "; if it is for one type of key, name that with --key-type, as in `text,number`" } else { "" };
    anyhow::ensure!(problems == 0, "found {}{hint}", counted(problems, "problem"));
    anyhow::ensure!(!trials.iter().all(Trial::is_declined), "it refuses every key that was tried{hint}");
    let mut shares = trials.iter().flat_map(|trial| &trial.spread).flat_map(|spread| &spread.shards);
    anyhow::ensure!(
        shares.any(|share| share.keys > 0),
        "it gives no shard to any sample key; give your own with --keys"
    );
    Ok(())
}

pub async fn run(arguments: &Arguments, options: &Options) -> anyhow::Result<()> {
    logging::start(tracing::Level::INFO, logging::Format::Text, None)?;
    let (mut report, mut trials) = (json!({}), Vec::new());
    let outcome = async {
        let subject = Subject::load(&arguments.file, &arguments.setting, options).await?;
        let version = &subject.version;
        report = json!({
            "name": version.name(), "digest": version.id.digest, "size_bytes": version.size_bytes, "kinds": version.kinds(),
            "exports": version.exports, "imports": version.imports, "capabilities": version.capabilities(),
        });
        if !options.json {
            describe(version);
        }
        // An operation's calls need a server's shards.
        if !version.is_strategy() {
            return Ok(());
        }
        trials = run_trials(arguments, &subject).await?;
        verdict(&trials, subject.key_type.is_empty())
    };
    let outcome = outcome.await;
    if options.json {
        report["trials"] = json!(trials);
        report["ok"] = json!(outcome.is_ok());
        report["error"] = json!(outcome.as_ref().err().map(|error| format!("{error:#}")));
        say!("{report}");
    } else {
        trials.iter().for_each(Trial::print);
    }
    outcome
}
