//! NUMERIC's binary form, in base 10,000. sqlx's conversion has no NaN or infinity, and changes the scale.

use super::binary::take;

const NEGATIVE: u16 = 0x4000;
const SPECIAL: [(u16, &str); 3] = [(0xc000, "NaN"), (0xd000, "Infinity"), (0xf000, "-Infinity")];
const MAX_SCALE: u16 = 0x3fff;

/// `text` is in plain notation.
pub fn encode(text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    push(&mut bytes, text).map(|()| bytes)
}

pub fn push(out: &mut Vec<u8>, text: &str) -> Option<()> {
    let mut put = |word: u16| out.extend_from_slice(&word.to_be_bytes());
    if let Some((sign, _)) = SPECIAL.into_iter().find(|(_, name)| *name == text) {
        [0, 0, sign, 0].into_iter().for_each(put);
        return Some(());
    }
    let (sign, unsigned) = text.strip_prefix('-').map_or((0, text), |rest| (NEGATIVE, rest));
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let (whole, fraction) = (whole.as_bytes().rchunks(4).rev(), fraction.as_bytes());
    let weight = i16::try_from(whole.len() as i64 - 1).ok()?;
    let scale = u16::try_from(fraction.len()).ok().filter(|scale| *scale <= MAX_SCALE)?;
    let count = u16::try_from(whole.len() + fraction.len().div_ceil(4)).ok()?;
    [count, weight as u16, sign, scale].into_iter().for_each(&mut put);
    let number = |group: &[u8]| {
        group.iter().try_fold(0, |number, byte| Some(10 * number + char::from(*byte).to_digit(10)? as u16))
    };
    for group in whole {
        put(number(group)?);
    }
    for group in fraction.chunks(4) {
        put(number(group)? * 10_u16.pow(4 - group.len() as u32));
    }
    Some(())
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
