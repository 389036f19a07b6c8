//! Splits CSV into records, and knows the line that each starts on.

use super::decoding::Decoded;
use super::settings::flag;
use crate::error::{Code, Result};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder, Terminator};

/// The most cells in a record, which is more columns than any table has.
const MAX_CELLS: usize = 16_384;

#[derive(Default)]
pub struct Lines {
    breaks: u64,
    after_return: bool,
}

impl Lines {
    /// A line ends with LF, CR or both.
    pub fn pass(&mut self, text: &[u8]) {
        let Some((last, rest)) = text.split_last() else { return };
        // Mostly the only break is the last byte, and this search for another needs no branch.
        let has_more = rest.iter().fold(false, |found, byte| found | (*byte == b'\n') | (*byte == b'\r'));
        self.after_return &= has_more || rest.is_empty();
        for byte in if has_more { text } else { std::slice::from_ref(last) } {
            self.breaks += u64::from(*byte == b'\r' || (*byte == b'\n' && !self.after_return));
            self.after_return = *byte == b'\r';
        }
    }

    pub fn current(&self) -> u64 {
        self.breaks + 1
    }
}

pub struct Records {
    reader: Reader,
    pub lines: Lines,
    /// The line of the last record that was begun.
    pub line: u64,
    delimiter: u8,
    /// Spaces after a delimiter are no part of the cell.
    pub skips_spaces: bool,
    max_bytes: usize,
    text: Vec<u8>,
    ends: Vec<usize>,
    cells: usize,
    /// The record as it stands in the file, unless its quotes mean nothing.
    raw: Option<Vec<u8>>,
}

impl Records {
    /// In a file with backslash escapes, a quote and a carriage return are ordinary characters.
    pub fn new(delimiter: u8, max_bytes: usize, has_escapes: bool) -> Self {
        let terminator = if has_escapes { Terminator::Any(b'\n') } else { Terminator::CRLF };
        let reader = ReaderBuilder::new().delimiter(delimiter).quoting(!has_escapes).terminator(terminator).build();
        Self {
            reader,
            lines: Lines::default(),
            raw: (!has_escapes).then(Vec::new),
            line: 1,
            delimiter,
            skips_spaces: false,
            max_bytes,
            text: vec![0; 4096],
            ends: vec![0; 64],
            cells: 0,
        }
    }

    /// Reads the next record, and says whether there was one. Empty lines are skipped.
    pub fn advance(&mut self, input: &mut Decoded) -> Result<bool> {
        loop {
            self.line = self.lines.current();
            let text = input.peek(1)?;
            match text.iter().take_while(|byte| b"\r\n".contains(byte)).count() {
                _ if text.is_empty() => return Ok(false),
                0 => break,
                breaks => {
                    self.lines.pass(&text[..breaks]);
                    input.consume(breaks);
                }
            }
        }
        let (mut written, mut is_after_delimiter) = (0, false);
        self.cells = 0;
        self.raw.iter_mut().for_each(Vec::clear);
        loop {
            let mut text = input.peek(1)?;
            if self.skips_spaces {
                if is_after_delimiter && text.starts_with(b" ") {
                    input.consume(1);
                    continue;
                }
                text = text.split_inclusive(|byte| *byte == self.delimiter).next().unwrap_or_default();
            }
            // A line break ends the last record too, unless a quote is open.
            let is_last = text.is_empty();
            let (result, read, bytes, cells) = self.reader.read_record(
                if is_last { b"\n" } else { text },
                &mut self.text[written..],
                &mut self.ends[self.cells..],
            );
            if !is_last {
                self.lines.pass(&text[..read]);
                self.raw.iter_mut().for_each(|raw| raw.extend_from_slice(&text[..read]));
                input.consume(read);
            }
            (written, self.cells, is_after_delimiter) = (written + bytes, self.cells + cells, cells > 0);
            match result {
                ReadRecordResult::Record => return Ok(true),
                _ if written > self.max_bytes || self.cells > MAX_CELLS => {
                    return Err(
                        Code::LimitExceeded.error("the row is longer than limits.body_bytes, or a quote is not closed")
                    );
                }
                ReadRecordResult::OutputFull => self.text.resize(2 * self.text.len(), 0),
                ReadRecordResult::OutputEndsFull => self.ends.resize(2 * self.ends.len(), 0),
                _ if is_last => return Err(Code::InvalidValue.error("a quote is not closed")),
                ReadRecordResult::InputEmpty | ReadRecordResult::End => {}
            }
        }
    }

    /// Notes the positions of the record's quoted cells. Text after a closing quote is refused, since the quotes would be lost.
    pub fn find_quoted(&self, quoted: &mut Vec<usize>) -> Result<()> {
        quoted.clear();
        let Some(mut rest) = self.raw.as_deref().filter(|raw| raw.contains(&b'"')) else { return Ok(()) };
        for position in 0..self.cells {
            let is_quoted = rest.starts_with(b"\"");
            // A doubled quote closes one piece and opens the next.
            while let Some(inside) = rest.strip_prefix(b"\"") {
                rest = inside.iter().position(|byte| *byte == b'"').map_or(&[], |end| &inside[end + 1..]);
            }
            let end = rest.iter().position(|byte| *byte == self.delimiter).unwrap_or(rest.len());
            if is_quoted && !rest[..end].trim_ascii().is_empty() {
                let remedy =
                    format!("double the quotes within a quoted cell, or give {}", flag("escapes", "backslash"));
                return Err(Code::InvalidValue
                    .error(format!("cell {} goes on after its closing quote; {remedy}", position + 1)));
            }
            quoted.extend(is_quoted.then_some(position));
            rest = rest.get(end + 1..).unwrap_or_default();
        }
        Ok(())
    }

    pub fn cells(&self) -> impl ExactSizeIterator<Item = &str> + Clone {
        let ends = &self.ends[..self.cells];
        // The input is UTF-8, and is cut only at ASCII.
        let text = str::from_utf8(&self.text[..ends.last().copied().unwrap_or(0)]).unwrap_or_default();
        (0..ends.len()).map(move |cell| {
            text.get(cell.checked_sub(1).map_or(0, |before| ends[before])..ends[cell]).unwrap_or_default()
        })
    }
}
