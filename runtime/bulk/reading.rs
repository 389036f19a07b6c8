//! From an upload to chunks of rows. It blocks, and runs on a thread of its own.

use super::cells::{Cells, Field, trimmed};
use super::csv_rows::Records;
use super::decoding::{Decoded, Upload};
use super::header::{self, column_named, unknown_column};
use super::json_rows::Objects;
use super::loading::{Chunk, Shares};
use super::settings::{Escapes, Format, Settings, flag};
use crate::error::{Code, Error, Result, excerpt};
use crate::ids::Digest;
use crate::log::ImportProgress;
use crate::routing::Receiver;
use crate::value::Value;
use sha2::{Digest as _, Sha256};
use std::collections::BTreeSet;
use tokio::sync::mpsc;

/// The memory that one chunk may take. Each chunk is a statement on each shard, and a few chunks are under way at once.
const CHUNK_BYTES: usize = 2 << 20;
/// The header must end within this much.
const START_BYTES: usize = 128 << 10;

pub enum Read {
    Rows(Shares),
    /// The rows so far are to be committed. `notes` is set only at the end of the file.
    Mark {
        rows: u64,
        digest: Digest,
        notes: Option<Vec<String>>,
    },
}

pub struct Reader<'a> {
    receiver: &'a Receiver,
    settings: &'a Settings,
    max_row_bytes: usize,
    out: &'a mpsc::Sender<Result<Read>>,
    /// What an earlier run has committed.
    before: Option<&'a ImportProgress>,
    /// Only an import that has a name hashes its rows.
    hasher: Option<Sha256>,
    cells: Cells,
    chunk: Chunk,
    chunk_bytes: usize,
    rows: u64,
    notes: BTreeSet<String>,
}

fn at_line(line: u64, error: Error) -> Error {
    if matches!(error.code, Code::Cancelled | Code::RequestTimeout) {
        error
    } else {
        error.context(format!("line {line}"))
    }
}

fn in_cell(line: u64, field: &Field, error: Error) -> Error {
    error.context(format!("line {line}, column `{}`", field.column.name))
}

fn invalid<T>(line: u64, problem: impl std::fmt::Display) -> Result<T> {
    Err(at_line(line, Code::InvalidValue.error(problem)))
}

fn is_blank(cell: &str) -> bool {
    trimmed(cell).is_empty()
}

impl<'a> Reader<'a> {
    pub fn new(
        (receiver, settings): (&'a Receiver, &'a Settings),
        max_row_bytes: usize,
        (is_named, before): (bool, Option<&'a ImportProgress>),
        out: &'a mpsc::Sender<Result<Read>>,
    ) -> Self {
        let (hasher, cells, (chunk, notes)) = (is_named.then(Sha256::new), Cells::new(settings), Default::default());
        Self { receiver, settings, max_row_bytes, out, before, hasher, cells, chunk, chunk_bytes: 0, rows: 0, notes }
    }

    fn send(&self, read: Read) -> Result<()> {
        self.out.blocking_send(Ok(read)).map_err(|_| Code::Cancelled.error("the import has ended"))
    }

    fn flush(&mut self) -> Result<()> {
        let next = Chunk {
            columns: self.chunk.columns.clone(),
            values: Vec::with_capacity(self.chunk.values.len()),
            lines: Vec::new(),
        };
        let chunk = std::mem::replace(&mut self.chunk, next);
        self.chunk_bytes = 0;
        if chunk.lines.is_empty() {
            return Ok(());
        }
        // The reader routes the rows itself, so that the shards load one chunk while the next is routed.
        self.send(Read::Rows(tokio::runtime::Handle::current().block_on(chunk.split(self.receiver))?))
    }

    fn digest(&self) -> Digest {
        Digest::of(self.hasher.clone().unwrap_or_default().finalize())
    }

    fn mark(&mut self, notes: Option<Vec<String>>) -> Result<()> {
        self.flush()?;
        self.send(Read::Mark { rows: self.rows, digest: self.digest(), notes })
    }

    fn differs(&self, before: &ImportProgress) -> Error {
        let rows = before.rows;
        match self.settings.batch {
            None => Code::IdempotencyKeyReused.error(format!("this key was used for {rows} other rows")),
            Some(_) if before.finished => Code::InvalidValue
                .error(format!("the import has finished with {rows} rows, and these are not the same")),
            Some(_) => Code::InvalidValue.error(format!(
                "the first {rows} rows are not those that were committed; put them back to resume, or give --restart"
            )),
        }
    }

    /// Call once the row's values are in the chunk.
    fn end_row(&mut self, line: u64) -> Result<()> {
        let start = self.chunk.lines.len() * self.chunk.columns.len();
        let row = &self.chunk.values[start..];
        if let Some(hasher) = &mut self.hasher {
            hasher
                .update(serde_json::to_vec(&(&self.chunk.columns, row)).map_err(|error| Code::Internal.error(error))?);
        }
        self.rows += 1;
        if let Some(before) = self.before.filter(|before| self.rows <= before.rows || before.finished) {
            self.chunk.values.truncate(start);
            let is_other = self.rows > before.rows || (self.rows == before.rows && self.digest() != before.digest);
            return if is_other { Err(self.differs(before)) } else { Ok(()) };
        }
        self.chunk_bytes += size_of_val(row) + row.iter().map(Value::size).sum::<usize>();
        self.chunk.lines.push(line);
        match self.settings.batch {
            Some(batch) if self.rows % batch == 0 => self.mark(None),
            _ if self.chunk_bytes >= CHUNK_BYTES => self.flush(),
            _ => Ok(()),
        }
    }

    /// The field of each name, or `None` for one to pass over. The rows that follow have these columns.
    fn begin_columns<'n>(&mut self, names: impl Iterator<Item = &'n str>) -> Result<Vec<Option<Field<'a>>>> {
        let (receiver, mut fields, mut columns) = (self.receiver, Vec::new(), Vec::new());
        for name in names {
            let known = || column_named(&receiver.table, name).ok_or_else(|| unknown_column(&receiver.table, name));
            let mut ignored = self.settings.ignore.iter().flat_map(|list| list.split(','));
            let is_ignored = ignored.any(|one| one.trim().to_lowercase() == name.trim().to_lowercase());
            let column = (!is_blank(name) && !is_ignored).then(known).transpose();
            let column = column.map_err(|error| {
                Code::InvalidValue.error(format!("{error}; to leave it out, give {}", flag("ignore", "NAME")))
            })?;
            if let Some(column) = column.filter(|column| column.generated) {
                self.notes
                    .insert(format!("the values of `{}` were left out, since the database computes it", column.name));
            }
            let column = column.filter(|column| !column.generated);
            if let Some(twice) = column.filter(|column| columns.contains(&column.name)) {
                return Err(Code::InvalidValue.error(format!("the column `{}` is named twice", twice.name)));
            }
            columns.extend(column.map(|column| column.name.clone()));
            fields.push(
                column.and_then(|column| Some(Field { column, column_type: receiver.column_type(&column.name)? })),
            );
        }
        receiver.check_columns(&columns)?;
        if columns.is_empty() {
            return Err(Code::InvalidValue.error("no column is named"));
        }
        if columns != self.chunk.columns {
            self.flush()?;
            self.chunk.columns = columns;
        }
        Ok(fields)
    }

    fn delimiter(&self) -> Result<Option<u8>> {
        match self.settings.delimiter.as_deref().map(str::as_bytes) {
            None if self.settings.escapes == Some(Escapes::Backslash) => Ok(Some(b'\t')),
            None => Ok(self.settings.exact.then_some(b',')),
            Some(b"tab" | b"\\t") => Ok(Some(b'\t')),
            Some([one]) if !b"\"\r\n".contains(one) => Ok(Some(*one)),
            Some(_) => Err(Code::InvalidRequest.error("the delimiter must be one ASCII character, or `tab`")),
        }
    }

    /// Leaves `records` at the header.
    fn pass_title(&mut self, records: &mut Records, input: &mut Decoded, above: usize) -> Result<()> {
        let mut widest = (0, 0);
        for record in 0..=above {
            records.advance(input).map_err(|error| at_line(records.line, error))?;
            let filled = records.cells().filter(|cell| !is_blank(cell)).count();
            if record < above {
                widest = widest.max((filled, records.line));
            } else if widest.0 >= filled.max(3) {
                return invalid(widest.1, format!("this looks like a row, but the header is on line {}", records.line));
            } else if widest.0 > 0 {
                self.notes.insert(format!("what stands above the header on line {} was left out", records.line));
            }
        }
        Ok(())
    }

    fn csv(&mut self, input: &mut Decoded) -> Result<()> {
        let found = header::find(input.peek(START_BYTES)?, &self.receiver.table, self.delimiter()?)?;
        self.cells.may_be_european = found.delimiter != b',';
        let (has_escapes, mut quoted) = (self.settings.escapes == Some(Escapes::Backslash), Vec::new());
        let mut records = Records::new(found.delimiter, self.max_row_bytes, has_escapes);
        self.pass_title(&mut records, input, found.above)?;
        let fields = self.begin_columns(records.cells()).map_err(|error| at_line(records.line, error))?;
        records.skips_spaces = records.cells().len() > 1 && records.cells().skip(1).all(|name| name.starts_with(' '));
        let named: Vec<_> = records.cells().map(|name| !is_blank(name)).collect();
        self.cells.may_have_escapes = found.delimiter == b'\t' || named.len() == 1;
        let ends_with_return = records.cells().last().is_some_and(|name| name.ends_with('\r'));
        let width = named.iter().rposition(|is_named| *is_named).map_or(0, |last| last + 1);
        let first_unnamed = named.iter().position(|is_named| !is_named).unwrap_or(width);
        while records.advance(input).map_err(|error| at_line(records.line, error))? {
            let (line, cells) = (records.line, records.cells());
            if named.len() > 1 && !self.settings.exact && cells.clone().all(is_blank) {
                continue;
            }
            if cells.len() < width {
                return invalid(line, format!("it has only {} of the header's {width} cells", cells.len()));
            }
            if cells.len() > first_unnamed
                && let Some((position, cell)) =
                    cells.clone().enumerate().find(|(at, cell)| named.get(*at) != Some(&true) && !is_blank(cell))
            {
                return invalid(
                    line,
                    format!("cell {}, `{}`, has no column in the header", position + 1, excerpt(cell)),
                );
            }
            records.find_quoted(&mut quoted).map_err(|error| at_line(line, error))?;
            self.cells.is_guessed = input.is_guess;
            for (position, (field, cell)) in fields.iter().zip(cells).enumerate() {
                if let Some(field) = field {
                    let cell = cell
                        .strip_suffix('\r')
                        .filter(|_| ends_with_return && position + 1 == named.len())
                        .unwrap_or(cell);
                    let value = self.cells.read(field, cell, quoted.binary_search(&position).is_ok());
                    self.chunk.values.push(value.map_err(|error| in_cell(line, field, error))?);
                }
            }
            self.end_row(line)?;
        }
        Ok(())
    }

    fn json(&mut self, input: &mut Decoded) -> Result<()> {
        let (mut objects, mut names, mut fields) = (Objects::default(), None::<Vec<String>>, Vec::new());
        while let Some(mut row) =
            objects.next(input, self.max_row_bytes).map_err(|error| at_line(objects.line, error))?
        {
            let line = objects.line;
            self.cells.is_guessed = input.is_guess;
            row.0.sort_by(|one, other| one.0.cmp(&other.0));
            if !names.as_ref().is_some_and(|names| names.iter().eq(row.0.iter().map(|(name, _)| name))) {
                if let Some((blank, _)) = row.0.iter().find(|(name, _)| is_blank(name)) {
                    return Err(at_line(line, unknown_column(&self.receiver.table, blank)));
                }
                fields = self
                    .begin_columns(row.0.iter().map(|(name, _)| name.as_str()))
                    .map_err(|error| at_line(line, error))?;
                names = Some(row.0.iter().map(|(name, _)| name.clone()).collect());
            }
            for (field, (_, param)) in fields.iter().zip(&row.0) {
                if let Some(field) = field {
                    self.chunk
                        .values
                        .push(self.cells.read_param(field, param).map_err(|error| in_cell(line, field, error))?);
                }
            }
            self.end_row(line)?;
        }
        Ok(())
    }

    pub fn run(mut self, upload: Upload) -> Result<()> {
        let encoding = self.settings.encoding.as_deref().or(self.settings.exact.then_some("utf-8"));
        let mut input = Decoded::new(upload, encoding)?;
        let start = input.peek(START_BYTES).map_err(|error| at_line(1, error))?.trim_ascii_start();
        let is_json = matches!(start.strip_prefix(b"[").unwrap_or(start).trim_ascii_start(), [b'{' | b']', ..]);
        match self.settings.format {
            None if start.is_empty() => return Err(Code::InvalidValue.error("the file is empty")),
            Some(Format::Ndjson) => self.json(&mut input)?,
            None if is_json => self.json(&mut input)?,
            Some(Format::Csv) | None => self.csv(&mut input)?,
        }
        if let Some(before) = self.before.filter(|before| self.rows < before.rows) {
            return Err(self.differs(before));
        }
        let mut notes = Vec::from_iter(std::mem::take(&mut self.notes));
        notes.extend(input.is_guess.then(|| "the file is not UTF-8, and was read as Windows-1252".into()));
        let guards = Some(self.cells.guards_removed).filter(|count| *count > 0);
        notes.extend(
            guards.map(|count| format!("the apostrophe that marks text for a spreadsheet was taken off {count} cells")),
        );
        self.mark(Some(notes))
    }
}
