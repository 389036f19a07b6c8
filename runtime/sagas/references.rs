//! `{"$ref": PATH}` in a step's input stands for a value from the saga's input or from an output.
//!
//! A reference is replaced by a whole JSON value, once. Nothing is pasted into a string, and a value
//! that itself looks like a reference stays as it is. Numbers keep their digits.

use crate::error::{Code, Result, excerpt};
use crate::value::Param;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use serde_json::value::RawValue;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

const MAX_DEPTH: usize = 64;
/// The size limit for an input with its references filled in. One value can be referred to many times.
const MAX_BYTES: usize = 4 << 20;

fn members(json: &str) -> Option<LinkedHashMap<String, &RawValue>> {
    serde_json::from_str(json).ok()
}

fn elements(json: &str) -> Option<Vec<&RawValue>> {
    serde_json::from_str(json).ok()
}

pub enum Source<'a> {
    Input,
    SagaId,
    Step(&'a str),
}

/// `input.items.0`, `steps.NAME.id` or `saga.id`.
pub struct Path<'a> {
    pub source: Source<'a>,
    rest: Vec<&'a str>,
}

impl<'a> Path<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        let parts: Vec<_> = text.split('.').collect();
        let (source, rest) = match parts.as_slice() {
            ["input", rest @ ..] => (Source::Input, rest),
            ["saga", "id"] => (Source::SagaId, &[][..]),
            ["steps", name, rest @ ..] => (Source::Step(name), rest),
            _ => {
                let problem = format!(
                    "the reference `{}` must be `saga.id`, or start with `input` or `steps.NAME`",
                    excerpt(text)
                );
                return Err(Code::InvalidSaga.error(problem));
            }
        };
        Ok(Self { source, rest: rest.into() })
    }
}

/// Where each member or element of one object or array is.
type Level = HashMap<String, Range<usize>>;

/// JSON that paths are followed in. Each level is parsed once, however many references pass through it.
pub struct Document {
    pub json: Arc<str>,
    /// The parsed levels, by their offsets in the JSON text.
    levels: Mutex<HashMap<usize, Level>>,
}

impl Document {
    pub fn new(json: impl Into<Arc<str>>) -> Self {
        Self { json: json.into(), levels: Mutex::default() }
    }

    fn level(&self, json: &str) -> Level {
        let place = |value: &RawValue| {
            let start = value.get().as_ptr().addr() - self.json.as_ptr().addr();
            start..start + value.get().len()
        };
        let numbered =
            elements(json).into_iter().flatten().enumerate().map(|(index, value)| (index.to_string(), value));
        numbered.chain(members(json).into_iter().flatten()).map(|(name, value)| (name, place(value))).collect()
    }

    pub fn find(&self, path: &Path) -> Option<String> {
        let mut levels = self.levels.lock();
        let found = path.rest.iter().try_fold(0..self.json.len(), |within, part| {
            levels.entry(within.start).or_insert_with(|| self.level(&self.json[within])).get(*part).cloned()
        });
        Some(self.json[found?].into())
    }
}

/// Gives the JSON that a path leads to, if any.
pub type Lookup<'a> = dyn Fn(&Path) -> Result<Option<String>> + Sync + 'a;

fn write(json: &str, depth: usize, lookup: &Lookup, out: &mut String) -> Result<()> {
    let invalid = |problem: String| Err(Code::InvalidSaga.error(problem));
    let (members, elements) = if json.contains("\"$ref\"") { (members(json), elements(json)) } else { (None, None) };
    if depth > MAX_DEPTH {
        return invalid(format!("a reference is nested more than {MAX_DEPTH} deep"));
    } else if let Some(members) = members.as_ref().filter(|members| members.contains_key("$ref")) {
        let text = serde_json::from_str::<String>(members["$ref"].get()).ok();
        let Some(text) = text.filter(|_| members.keys().all(|name| name == "$ref" || name == "default")) else {
            return invalid("a reference has `$ref`, which is a string, and at most `default` beside it".into());
        };
        if members.get("default").is_some_and(|default| default.get().contains("\"$ref\"")) {
            return invalid("a `default` cannot hold a reference".into());
        }
        match lookup(&Path::parse(&text)?)?.as_deref().or(members.get("default").map(|default| default.get())) {
            Some(value) => out.push_str(value),
            None => return invalid(format!("there is no value at `{}`, and no `default`", excerpt(&text))),
        }
    } else if let Some(members) = members {
        for (position, (name, value)) in members.iter().enumerate() {
            out.extend([if position == 0 { "{" } else { "," }, &Param::text(name).to_json(), ":"]);
            write(value.get(), depth + 1, lookup, out)?;
        }
        out.push('}');
    } else if let Some(elements) = elements {
        for (position, element) in elements.iter().enumerate() {
            out.push(if position == 0 { '[' } else { ',' });
            write(element.get(), depth + 1, lookup, out)?;
        }
        out.push(']');
    } else {
        out.push_str(json);
    }
    if out.len() > MAX_BYTES {
        return Err(
            Code::LimitExceeded.error(format!("with its references, the input has more than {} MiB", MAX_BYTES >> 20))
        );
    }
    Ok(())
}

pub fn fill(input: &Param, lookup: &Lookup) -> Result<String> {
    let mut out = String::new();
    write(&input.to_json(), 0, lookup, &mut out).map(|()| out)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(input: &str) -> Result<String> {
        let source = r#"{"n":0.10000000000000000000001,"list":["a",{"$ref":"input.n"}],"s":"\"; DROP"}"#;
        let source = Document::new(source);
        fill(&serde_json::from_str(input).unwrap(), &|path| Ok(source.find(path)))
    }

    #[test]
    fn a_reference_becomes_a_whole_value_exactly_once() {
        let input = r#"{"z": [{"$ref": "input.n"}, {"$ref": "input.s"}], "a": {"$ref": "input.list.1"}, "t": "$ref", "d": {"$ref": "input.x", "default": 1e400}}"#;
        let expected = r#"{"z":[0.10000000000000000000001,"\"; DROP"],"a":{"$ref":"input.n"},"t":"$ref","d":1e400}"#;
        assert_eq!(filled(input).unwrap(), expected);
    }

    #[test]
    fn a_bad_reference_is_named() {
        let deep = format!(r#"{}{{"$ref": "input"}}{}"#, "[".repeat(70), "]".repeat(70));
        let many = format!("[{}]", vec![r#"{"$ref": "input"}"#; 60_000].join(","));
        for (input, cause) in [
            (r#"{"$ref": "input.list.2"}"#, "no value at `input.list.2`"),
            (r#"{"$ref": "output"}"#, "must be `saga.id`, or start with"),
            (r#"{"$ref": "input", "x": 1}"#, "at most `default`"),
            (&deep, "nested"),
            (&many, "more than 4 MiB"),
        ] {
            assert!(filled(input).unwrap_err().message.contains(cause), "{cause}");
        }
    }
}
