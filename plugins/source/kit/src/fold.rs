//! The folding of text keys. It decides where rows live, so it must never change. The runtime compiles this file too.

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;

/// Removes the differences that common collations ignore: case, accents and width.
pub fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.trim_end_matches(' ').to_ascii_lowercase();
    }
    let mut folded = String::with_capacity(text.len());
    for letter in text.nfkd().default_case_fold().nfkd() {
        match letter {
            '\u{300}'..='\u{36f}' => {}
            // Unicode does not decompose these, but accent-blind collations equate them.
            'æ' => folded.push_str("ae"),
            'œ' => folded.push_str("oe"),
            'ð' | 'đ' => folded.push('d'),
            'ħ' => folded.push('h'),
            'ı' => folded.push('i'),
            'ł' => folded.push('l'),
            'ø' => folded.push('o'),
            other => folded.push(other),
        }
    }
    folded.truncate(folded.trim_end_matches(' ').len());
    folded
}
