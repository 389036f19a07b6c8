//! NUMERIC's binary form, in base 10,000. sqlx's conversion has no NaN or infinity, and changes the scale.

use super::codec::take;

const NEGATIVE: u16 = 0x4000;
const SPECIAL: [(u16, &str); 3] = [(0xc000, "NaN"), (0xd000, "Infinity"), (0xf000, "-Infinity")];
const MAX_SCALE: u16 = 0x3fff;

/// `text` is in plain notation.
pub fn encode(text: &str) -> Option<Vec<u8>> {
    if let Some((sign, _)) = SPECIAL.into_iter().find(|(_, name)| *name == text) {
        return Some([0, 0, sign, 0].into_iter().flat_map(u16::to_be_bytes).collect());
    }
    let (sign, unsigned) = text.strip_prefix('-').map_or((0, text), |rest| (NEGATIVE, rest));
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let padding = |digits: &str| "0".repeat(digits.len().next_multiple_of(4) - digits.len());
    let digits = [&padding(whole), whole, fraction, &padding(fraction)].concat();
    let groups = digits.as_bytes().chunks(4).map(|group| str::from_utf8(group).ok()?.parse::<u16>().ok());
    let groups: Vec<_> = groups.collect::<Option<_>>()?;
    let weight = i16::try_from(whole.len().div_ceil(4) as i64 - 1).ok()?;
    let scale = u16::try_from(fraction.len()).ok().filter(|scale| *scale <= MAX_SCALE)?;
    let header = [u16::try_from(groups.len()).ok()?, weight as u16, sign, scale];
    Some(header.into_iter().chain(groups).flat_map(u16::to_be_bytes).collect())
}

pub fn decode(mut bytes: &[u8]) -> Option<String> {
    let words: Vec<_> = std::iter::from_fn(|| take(&mut bytes).map(u16::from_be_bytes)).collect();
    let [_, weight, sign, scale, groups @ ..] = words.as_slice() else { return None };
    if let Some((_, name)) = SPECIAL.into_iter().find(|(special, _)| special == sign) {
        return Some(name.into());
    }
    let (weight, scale) = (i32::from(*weight as i16), usize::from(*scale));
    let group =
        |index: i32| format!("{:04}", usize::try_from(index).ok().and_then(|index| groups.get(index)).unwrap_or(&0));
    let whole: String = (0..=weight).map(group).collect();
    let fraction: String = (weight + 1..).take(scale.div_ceil(4)).map(group).collect();
    let sign = if *sign == NEGATIVE { "-" } else { "" };
    let point = if scale > 0 { "." } else { "" };
    Some(format!("{sign}{:0>1}{point}{}", whole.trim_start_matches('0'), fraction.get(..scale)?))
}
