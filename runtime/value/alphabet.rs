//! The texts among which a collation agrees with the folding of keys.
//!
//! A strategy that folds keeps `Tom` with `tom`, and `é` with `e`. But a collation may also equate `ß` with `s`, or
//! ignore a character altogether. Keys that it calls equal are therefore certain to share a shard only while all of a
//! table's keys keep to an alphabet.

use serde::{Deserialize, Serialize};

/// The accented letters that Unicode decomposes into an ASCII letter and an accent.
pub const ACCENTED: &str = "ÀÁÂÃÄÅÇÈÉÊËÌÍÎÏÑÒÓÔÕÖÙÚÛÜÝàáâãäåçèéêëìíîïñòóôõöùúûüýÿĀāĂăĄąĆćĈĉĊċČčĎďĒēĔĕĖėĘęĚěĜĝĞğĠġĢģĤĥĨĩĪīĬĭĮįĴĵĶķĹĺĻļĽľ\
    ŃńŅņŇňŌōŎŏŐőŔŕŖŗŘřŚśŜŝŞşŠšŢţŤťŨũŪūŬŭŮůŰűŲųŴŵŶŷŸŹźŻżŽž";

/// The widest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Alphabet {
    /// Every text.
    Unicode,
    /// Printable ASCII, and [`ACCENTED`].
    Latin,
    /// Printable ASCII.
    Ascii,
    /// No text.
    Empty,
}

impl Alphabet {
    pub fn has(self, text: &str) -> bool {
        let has_letter = |c: char| (' '..='~').contains(&c) || (self == Self::Latin && ACCENTED.contains(c));
        self == Self::Unicode || (self != Self::Empty && text.chars().all(has_letter))
    }

    /// A regular expression that finds any other character.
    pub fn outsiders(self) -> String {
        format!("[^ -~{}]", if self == Self::Latin { ACCENTED } else { "" })
    }
}
