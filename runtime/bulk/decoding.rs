//! An upload's bytes as UTF-8, whatever they were saved as. Nothing is ever replaced: what does not decode is an error.

use super::settings::flag;
use crate::error::{Code, Error, Result, excerpt};
use bytes::Bytes;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tokio::sync::mpsc;

/// A file's pieces, followed by `None`. If the channel closes without `None`, the upload broke off.
pub type Upload = mpsc::Receiver<Result<Option<Bytes>>>;

/// This many bytes hold any mark at the start of a file.
const LOOKAHEAD: usize = 8;
/// The detector sees this many bytes from the first that is not ASCII.
const SAMPLE_BYTES: usize = 64 << 10;
/// This tells the detector to expect western text. Without that, it takes a lone `£` for a Polish letter.
const WESTERN_DOMAIN: &[u8] = b"uk";
const ARCHIVES: [(&[u8], &str); 3] =
    [(b"PK\x03\x04", "a workbook or a ZIP archive"), (b"\xd0\xcf\x11\xe0", "a workbook"), (b"\x1f\x8b", "compressed")];

pub struct Decoded {
    upload: Upload,
    has_ended: bool,
    raw: Vec<u8>,
    /// This is `None` while all input has been ASCII.
    decoder: Option<Decoder>,
    detector: Box<EncodingDetector>,
    /// The encoding is Windows-1252 only by the detector's word.
    pub is_guess: bool,
    text: Vec<u8>,
    read: usize,
    /// An error to report once the text before it has been consumed.
    problem: Option<Error>,
}

fn undecodable(problem: &str) -> Error {
    Code::InvalidValue.error(format!("{problem}; save the file as UTF-8, or give {}", flag("encoding", "NAME")))
}

impl Decoded {
    pub fn new(upload: Upload, label: Option<&str>) -> Result<Self> {
        let unknown = |label| Code::InvalidRequest.error(format!("`{}` is not an encoding", excerpt(label)));
        let named =
            label.map(|label| Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| unknown(label)));
        let named = named.transpose()?;
        let ((raw, text), detector) = (Default::default(), Box::new(EncodingDetector::new(Iso2022JpDetection::Deny)));
        let mut decoded = Self {
            upload,
            has_ended: false,
            raw,
            decoder: None,
            detector,
            is_guess: false,
            text,
            read: 0,
            problem: None,
        };
        while !decoded.has_ended && decoded.raw.len() < LOOKAHEAD {
            decoded.receive()?;
        }
        if let Some((_, what)) = ARCHIVES.iter().find(|(magic, _)| decoded.raw.starts_with(magic)) {
            return Err(Code::InvalidValue.error(format!("the file is {what}; unpack it, or save it as CSV")));
        }
        // The detector knows no UTF-16, and files without a mark have always been read.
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
            let ascii = Encoding::ascii_valid_up_to(&self.raw);
            self.detector.feed(&self.raw[..ascii], false);
            self.text.extend(self.raw.drain(..ascii));
            if self.raw.is_empty() || (self.raw.len() < SAMPLE_BYTES && !self.has_ended) {
                return;
            }
            self.detector.feed(&self.raw, self.has_ended);
            let encoding = self.detector.guess(Some(WESTERN_DOMAIN), Utf8Detection::Allow);
            if encoding != UTF_8 && encoding != WINDOWS_1252 {
                self.problem = Some(undecodable(&format!("the text is not UTF-8, and may be {}", encoding.name())));
                return;
            }
            (self.is_guess, self.decoder) = (encoding != UTF_8, Some(encoding.new_decoder_without_bom_handling()));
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
