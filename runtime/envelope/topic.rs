//! Topics, and the patterns that choose among them.

use super::invalid;
use crate::error::{Result, excerpt};
use serde::{Deserialize, Deserializer, Serialize, de};

const MAX_BYTES: usize = 200;

fn is_valid(text: &str, is_pattern: bool) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && byte != b'>' && (is_pattern || byte != b'*');
    text.len() <= MAX_BYTES && text.bytes().all(is_allowed) && text.split('.').all(|part| !part.is_empty())
}

/// Every topic is also a NATS subject.
pub fn check_topic(topic: &str) -> Result<()> {
    if is_valid(topic, false) {
        return Ok(());
    }
    Err(invalid(format!(
        "`{}` is not a topic such as `order.placed`: up to {MAX_BYTES} ASCII characters, with no space, `*` or `>`, and \
         something on both sides of each dot",
        excerpt(topic)
    )))
}

/// In a pattern, `*` stands for any characters, dots too.
#[derive(Clone, Default, PartialEq, Serialize)]
pub struct Topics(pub Vec<String>);

fn fits(pattern: &str, topic: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == topic };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = topic.strip_prefix(start).and_then(|topic| topic.strip_suffix(end));
    between.and_then(|left| middle.split('*').try_fold(left, |left, part| Some(left.split_once(part)?.1))).is_some()
}

impl Topics {
    pub fn contains(&self, topic: &str) -> bool {
        self.0.iter().any(|pattern| fits(pattern, topic))
    }
}

impl<'de> Deserialize<'de> for Topics {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a topic, or a list of topics")]
        enum Written {
            One(String),
            Several(Vec<String>),
        }
        let patterns = match Written::deserialize(input)? {
            Written::One(pattern) => vec![pattern],
            Written::Several(patterns) => patterns,
        };
        match patterns.iter().find(|pattern| !is_valid(pattern, true)) {
            Some(wrong) => Err(de::Error::custom(format!(
                r#"the topic `{}` is not one such as "order.placed", or a pattern such as "order.*""#,
                excerpt(wrong)
            ))),
            None => Ok(Self(patterns)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_characters() {
        for (pattern, taken, left) in [
            ("order.placed", "order.placed", "order.placed.late"),
            ("order.*", "order.line.added", "orders.placed"),
            ("*.failed", "payment.failed", "payment.failed.again"),
            ("a*b*b*c", "a.b.b.c", "a.b.c"),
            ("ab*ba", "abba", "aba"),
        ] {
            assert!(fits(pattern, taken) && !fits(pattern, left), "{pattern}");
        }
    }
}
