//! Splits JSON into its rows: objects one after another, or in one array.

use super::csv_rows::Lines;
use super::decoding::Decoded;
use crate::error::{Code, Result};
use crate::value::Param;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};

/// An object's fields in the order written, including any name that occurs twice.
pub struct Fields(pub Vec<(String, Param)>);

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Fields {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut object: A) -> Result<Self, A::Error> {
        while let Some(field) = object.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

#[derive(Default)]
pub struct Objects {
    lines: Lines,
    /// The line of the last object that was begun.
    pub line: u64,
    has_begun: bool,
    in_array: bool,
    text: Vec<u8>,
}

impl Objects {
    /// Says whether an object follows.
    fn skip_between(&mut self, input: &mut Decoded) -> Result<bool> {
        loop {
            self.line = self.lines.current();
            let next = input.peek(1)?.first().copied();
            match next {
                Some(b'{') => return Ok(true),
                None if self.in_array => return Err(Code::InvalidJson.error("the array is not closed")),
                None => return Ok(false),
                Some(b'[') if !self.has_begun => (self.has_begun, self.in_array) = (true, true),
                Some(b']') if self.in_array => self.in_array = false,
                Some(b',') if self.in_array => {}
                Some(space) if space.is_ascii_whitespace() => self.lines.pass(&[space]),
                Some(_) => {
                    return Err(Code::InvalidJson.error("a row must be a JSON object, with a field for each column"));
                }
            }
            input.consume(1);
        }
    }

    pub fn next(&mut self, input: &mut Decoded, max_bytes: usize) -> Result<Option<Fields>> {
        if !self.skip_between(input)? {
            return Ok(None);
        }
        let (mut depth, mut in_string, mut is_escaped, mut is_whole) = (0_usize, false, false, false);
        self.has_begun = true;
        self.text.clear();
        while !is_whole && let text @ [_, ..] = input.peek(1)? {
            let end = text.iter().position(|byte| {
                in_string ^= *byte == b'"' && !is_escaped;
                is_escaped = *byte == b'\\' && !is_escaped;
                depth = depth + usize::from(*byte == b'{' && !in_string) - usize::from(*byte == b'}' && !in_string);
                // No string runs over a line, so the parser will name the fault.
                depth == 0 || (in_string && *byte == b'\n')
            });
            let length = end.map_or(text.len(), |end| end + 1);
            self.text.extend_from_slice(&text[..length]);
            input.consume(length);
            is_whole = end.is_some();
            if self.text.len() > max_bytes {
                return Err(
                    Code::LimitExceeded.error("the row is longer than limits.body_bytes, or a brace is not closed")
                );
            }
        }
        self.lines.pass(&self.text);
        let malformed = |error: serde_json::Error| {
            Code::InvalidJson.error(format!(
                "the row is not valid JSON: {}",
                error.to_string().split(" at line ").next().unwrap_or_default()
            ))
        };
        serde_json::from_slice(&self.text).map(Some).map_err(malformed)
    }
}
