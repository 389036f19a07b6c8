//! `import` and `export`.

use super::Options;
use super::client::{Answer, Client};
use super::data::{Validity, param, unless_json};
use super::output::say;
use crate::bulk::{self, Format, Report, Settings};
use crate::error::{counted, printable};
use crate::ids;
use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

const PIECE_BYTES: usize = 256 << 10;
/// How much of a stream's end is kept. It is enough for the line that tells why a stream failed.
const TAIL_BYTES: usize = 16 << 10;

#[derive(clap::Args)]
pub struct Import {
    table: String,
    /// CSV with a header, NDJSON, or a JSON array of objects. `-` is standard input
    file: PathBuf,
    #[command(flatten)]
    settings: Settings,
    /// Give up on a transaction after this long [default: 1h]
    #[arg(long, value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

#[derive(clap::Args)]
pub struct Export {
    #[arg(required_unless_present = "sql", conflicts_with = "sql")]
    table: Option<String>,
    /// A query to export, in place of a table
    #[arg(long)]
    sql: Option<String>,
    /// Its next parameter: JSON if it reads as JSON, and text otherwise
    #[arg(long = "param", value_name = "VALUE", requires = "sql", allow_negative_numbers = true)]
    params: Vec<String>,
    /// It appears only once it is whole [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// [default: ndjson for a file that ends in .ndjson, .jsonl or .json, or with --json; otherwise csv]
    #[arg(long)]
    format: Option<Format>,
    /// Write CSV for `import --exact`, not for a spreadsheet: \N is NULL, and text is not guarded
    #[arg(long)]
    exact: bool,
    /// Read this shard alone
    #[arg(long)]
    shard: Option<String>,
    #[command(flatten)]
    validity: Validity,
    /// Give up after this long [default: 1h]
    #[arg(long, value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

fn millis(timeout: Option<Duration>) -> anyhow::Result<Option<u64>> {
    Ok(timeout.map(|timeout| timeout.as_millis().try_into()).transpose()?)
}

/// Makes a progress bar, which shows only on a terminal.
fn progress(bytes: Option<u64>) -> anyhow::Result<ProgressBar> {
    let template = if bytes.is_some() {
        "{spinner} {wide_bar} {bytes}/{total_bytes} sent, {elapsed}"
    } else {
        "{spinner} {bytes}, {bytes_per_sec}"
    };
    Ok(bytes.map_or_else(ProgressBar::no_length, ProgressBar::new).with_style(ProgressStyle::with_template(template)?))
}

fn body_of(mut file: impl Read + Send + 'static) -> reqwest::Body {
    let (sender, mut pieces) = tokio::sync::mpsc::channel(2);
    std::thread::spawn(move || {
        loop {
            let mut piece = vec![0; PIECE_BYTES];
            let read = file.read(&mut piece).map(|length| piece.truncate(length)).map(|()| piece);
            let is_last = !read.as_ref().is_ok_and(|piece| !piece.is_empty());
            if sender.blocking_send(read).is_err() || is_last {
                return;
            }
        }
    });
    reqwest::Body::wrap_stream(futures_util::stream::poll_fn(move |context| pieces.poll_recv(context)))
}

fn open(path: &Path) -> anyhow::Result<(Box<dyn Read + Send>, Option<u64>)> {
    if path == Path::new("-") {
        return Ok((Box::new(std::io::stdin()), None));
    }
    let file = std::fs::File::open(path)?;
    let metadata = file.metadata()?;
    anyhow::ensure!(!metadata.is_dir(), "it is a folder");
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

fn what_is_left(answer: &Answer, is_batched: bool) -> String {
    let reply: serde_json::Value = answer.parse().unwrap_or_default();
    match (reply["state"].as_str(), reply["committed_rows"].as_u64()) {
        (Some("in_doubt"), _) => format!("the import may or may not have been committed; look up {}", reply["id"]),
        _ if answer.text.contains("--restart") => "nothing more was imported".into(),
        (_, Some(rows @ 1..)) if is_batched => {
            format!("the first {rows} rows are committed; mend the cause, and run this again with --resume")
        }
        _ => "nothing was imported".into(),
    }
}

pub async fn import(Import { table, file, mut settings, timeout }: Import, options: &Options) -> anyhow::Result<()> {
    let client = Client::new(&options.config)?;
    let (input, bytes) = open(&file).with_context(|| format!("cannot read {}", file.display()))?;
    if settings.batch.is_some() && settings.name.is_none() {
        anyhow::ensure!(bytes.is_some(), "a batched import from a pipe needs a --name to resume it by");
        settings.name = Some(file.canonicalize()?.to_string_lossy().into());
    }
    settings.timeout_ms = millis(timeout)?;
    let mut url = url::Url::parse(&client.base)?;
    url.path_segments_mut()
        .ok()
        .context("the server's address is not valid")?
        .extend(["v1", "tables", &table, "import"]);
    for (name, value) in
        serde_json::to_value(&settings)?.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null())
    {
        url.query_pairs_mut().append_pair(name, &value.as_str().map_or_else(|| value.to_string(), String::from));
    }
    let bar = progress(bytes)?;
    bar.enable_steady_tick(Duration::from_millis(100));
    let answer = tokio::select! {
        answer = client.upload(url, body_of(bar.wrap_read(input))) => answer,
        _ = tokio::signal::ctrl_c() => Err(anyhow::anyhow!("interrupted; the server may still commit rows that have reached it")),
    };
    bar.finish_and_clear();
    let advice = if settings.batch.is_some() { "; run this again with --resume" } else { "" };
    let answer = answer.map_err(|error| anyhow::anyhow!("{error:#}{advice}"))?;
    let left = what_is_left(&answer, settings.batch.is_some());
    let shown =
        unless_json(answer, options).map_err(|error| anyhow::anyhow!("{}: {error:#}; {left}", file.display()))?;
    if let Some(Report { rows, skipped, shards, notes, .. }) = shown.map(|answer| answer.parse()).transpose()? {
        let place = if shards.is_empty() { String::new() } else { format!(" on {}", ids::list(&shards)) };
        let earlier = if skipped > 0 { format!(", after {skipped} that were committed before") } else { String::new() };
        say!("imported {} into {}{place}{earlier}", counted(rows, "row"), printable(&table));
        notes.iter().for_each(|note| eprintln!("note: {}", printable(note)));
    }
    Ok(())
}

async fn download(mut response: reqwest::Response, out: &mut impl Write, bar: &ProgressBar) -> anyhow::Result<()> {
    let mut tail = Vec::new();
    loop {
        match response.chunk().await {
            Ok(None) => return Ok(out.flush()?),
            Ok(Some(piece)) => {
                out.write_all(&piece)?;
                bar.inc(piece.len() as u64);
                tail.extend_from_slice(&piece[piece.len().saturating_sub(TAIL_BYTES)..]);
                tail.drain(..tail.len().saturating_sub(TAIL_BYTES));
            }
            Err(cause) => {
                let last = String::from_utf8_lossy(&tail).lines().last().unwrap_or_default().to_owned();
                let told = Answer::refused(last).ok().and_then(|answer| answer.succeeded().err());
                return Err(told.unwrap_or(cause.into()).context("the export broke off"));
            }
        }
    }
}

pub async fn export(arguments: Export, options: &Options) -> anyhow::Result<()> {
    let Export { table, sql, params, out, format, exact, shard, validity, timeout } = arguments;
    let out = out.filter(|path| path != Path::new("-"));
    let has_json_name = out
        .iter()
        .flat_map(|path| path.extension())
        .any(|ending| ["ndjson", "jsonl", "json"].iter().any(|json| ending == *json));
    let format = format.or((has_json_name || (options.json && out.is_none())).then_some(Format::Ndjson));
    let (params, timeout_ms) = (params.iter().map(|text| param(text)).collect(), millis(timeout)?);
    let (valid_at, valid_between) = (validity.valid_at, validity.valid_between.and_then(|both| both.try_into().ok()));
    let request = bulk::Export { table, sql, params, shard, valid_at, valid_between, format, exact, timeout_ms };
    let response = Client::new(&options.config)?.download("/v1/export", &request).await?;
    let Some(path) = out else {
        let written = download(response, &mut std::io::stdout(), &ProgressBar::hidden()).await;
        let has_left = |error: &anyhow::Error| {
            error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
        };
        return written.or_else(|error| if has_left(&error) { Ok(()) } else { Err(error) });
    };
    let (bar, unwritable) = (progress(None)?, || format!("cannot write {}", path.display()));
    // A pipe or a device must not be replaced.
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return download(response, &mut std::fs::File::create(&path).with_context(unwritable)?, &ProgressBar::hidden())
            .await;
    }
    let mut file = tempfile::NamedTempFile::new_in(std::path::absolute(&path)?.parent().unwrap_or(&path))
        .with_context(unwritable)?;
    let downloaded = download(response, &mut file, &bar).await;
    bar.finish_and_clear();
    downloaded?;
    file.as_file().sync_all().with_context(unwritable)?;
    file.persist(&path).with_context(unwritable)?;
    match options.json {
        true => say!("{}", serde_json::json!({ "file": path, "bytes": bar.position() })),
        false => say!("wrote {} bytes to {}", bar.position(), printable(&path.to_string_lossy())),
    }
    Ok(())
}
