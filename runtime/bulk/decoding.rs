//! An upload's bytes as UTF-8, whatever they were saved as. Nothing is ever replaced: what does not decode is an error.

use super::settings::flag;
use crate::error::{Code, Error, Result, excerpt};
use bytes::Bytes;
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tokio::sync::mpsc;

/// A file's pieces, followed by `None`. If the channel closes without `None`, the upload broke off.
pub type Upload = mpsc::Receiver<Result<Option<Bytes>>>;

/// This many bytes are enough to recognise an encoding.
const LOOKAHEAD: usize = 8;
const ARCHIVES: [(&[u8], &str); 3] =
    [(b"PK\x03\x04", "a workbook or a ZIP archive"), (b"\xd0\xcf\x11\xe0", "a workbook"), (b"\x1f\x8b", "compressed")];

pub struct Decoded {
    upload: Upload,
    has_ended: bool,
    raw: Vec<u8>,
    /// This is `None` while all input has been ASCII.
    decoder: Option<Decoder>,
    /// The encoding is Windows-1252 only for want of a better idea.
    pub is_guess: bool,
    text: Vec<u8>,
    read: usize,
    /// An error to report once the text before it has been consumed.
    problem: Option<Error>,
}

fn undecodable(problem: &str) -> Error {
    Code::InvalidValue.error(format!("{problem}; save the file as UTF-8, or give {}", flag("encoding", "NAME")))
}

/// Where bytes stop looking like a western language in Windows-1252: at UTF-8, at a word without ASCII letters, or at a
/// rare sign that touches another character beyond ASCII.
fn end_of_western(bytes: &[u8]) -> Option<usize> {
    let is_rare = |byte: &u8| matches!(byte, 0x83 | 0x86..=0x89 | 0x98 | 0x9f | 0xa3..=0xa9 | 0xac | 0xad | 0xaf | 0xb1..=0xb9 | 0xbc..=0xbe);
    let is_foreign = |rest: &[u8]| match rest {
        [0xc2 | 0xc3, 0x80..=0xbf, ..] | [0xe2, 0x80..=0x84, 0x80..=0xbf, ..] => true,
        [0x81 | 0x8d | 0x8f | 0x90 | 0x9d, ..] => true,
        [one, other, ..] if one == other || [*one, *other].contains(&0xa0) => false,
        [one, other @ 0x80..=0xff, ..] if is_rare(one) || is_rare(other) => true,
        _ => rest.get(..4).is_some_and(|run| run.iter().all(|byte| *byte > 0xa0)),
    };
    (0..bytes.len()).find(|start| bytes[*start] >= 0x80 && is_foreign(&bytes[*start..]))
}

impl Decoded {
    pub fn new(upload: Upload, label: Option<&str>) -> Result<Self> {
        let unknown = |label| Code::InvalidRequest.error(format!("`{}` is not an encoding", excerpt(label)));
        let named =
            label.map(|label| Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| unknown(label)));
        let named = named.transpose()?;
        let (raw, text) = Default::default();
        let mut decoded =
            Self { upload, has_ended: false, raw, decoder: None, is_guess: false, text, read: 0, problem: None };
        while !decoded.has_ended && decoded.raw.len() < LOOKAHEAD {
            decoded.receive()?;
        }
        if let Some((_, what)) = ARCHIVES.iter().find(|(magic, _)| decoded.raw.starts_with(magic)) {
            return Err(Code::InvalidValue.error(format!("the file is {what}; unpack it, or save it as CSV")));
        }
        let unmarked = match decoded.raw[..] {
            [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
            [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        let encoding = Encoding::for_bom(&decoded.raw).map(|(encoding, _)| encoding).or(named).or(unmarked);
        decoded.decoder = encoding.map(Encoding::new_decoder_with_bom_removal);
        decoded.decode();
        Ok(decoded)
    }

    fn receive(&mut self) -> Result<()> {
        match self.upload.blocking_recv().unwrap_or_else(|| Err(Code::Cancelled.error("the upload broke off")))? {
            Some(bytes) => self.raw.extend_from_slice(&bytes),
            None => self.has_ended = true,
        }
        Ok(())
    }

    fn decode(&mut self) {
        if self.decoder.is_none() {
            self.text.extend(self.raw.drain(..Encoding::ascii_valid_up_to(&self.raw)));
            if self.raw.is_empty() || (self.raw.len() < LOOKAHEAD && !self.has_ended) {
                return;
            }
            self.is_guess = Encoding::utf8_valid_up_to(&self.raw) == 0;
            self.decoder = Some(if self.is_guess { WINDOWS_1252 } else { UTF_8 }.new_decoder_without_bom_handling());
        }
        if let Some(end) = self.is_guess.then(|| end_of_western(&self.raw)).flatten() {
            self.raw.truncate(end);
            self.problem = Some(undecodable("the text is neither all UTF-8 nor all Windows-1252"));
        }
        let Some(decoder) = &mut self.decoder else { return };
        let start = self.text.len();
        self.text.resize(start + decoder.max_utf8_buffer_length_without_replacement(self.raw.len()).unwrap_or(0), 0);
        let (result, _, written) =
            decoder.decode_to_utf8_without_replacement(&self.raw, &mut self.text[start..], self.has_ended);
        if result != DecoderResult::InputEmpty {
            self.problem = Some(undecodable(&format!("the text is not valid {}", decoder.encoding().name())));
        }
        self.text.truncate(start + written);
        self.raw.clear();
    }

    /// The text that has not been consumed: at least `wanted` bytes, unless the end or a problem comes first.
    pub fn peek(&mut self, wanted: usize) -> Result<&[u8]> {
        while self.text.len() - self.read < wanted && !self.has_ended && self.problem.is_none() {
            self.text.drain(..std::mem::take(&mut self.read));
            self.receive()?;
            self.decode();
        }
        match (&self.text[self.read..], &self.problem) {
            ([], Some(problem)) => Err(problem.clone()),
            (text, _) => Ok(text),
        }
    }

    pub fn consume(&mut self, bytes: usize) {
        self.read += bytes;
    }
}
