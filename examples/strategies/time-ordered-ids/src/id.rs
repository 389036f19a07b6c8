//! Ids that start with the time at which they were made.

const CROCKFORD: &[u8] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Id {
    /// Milliseconds since 1970.
    pub made_ms: i64,
    /// The id's low 64 bits.
    pub bits: u64,
}

impl Id {
    /// 41 bits of milliseconds since an epoch, and 22 others.
    pub fn snowflake(number: i64, epoch_ms: i64) -> Option<Self> {
        Some(Self { made_ms: epoch_ms.checked_add(number >> 22)?, bits: number.try_into().ok()? })
    }

    pub fn uuid_v7(text: &str) -> Option<Self> {
        let digits = text.replace('-', "");
        let is_v7 = digits.len() == 32 && digits.bytes().all(|c| c.is_ascii_hexdigit()) && &digits[12..13] == "7";
        u128::from_str_radix(&digits, 16).ok().filter(|_| is_v7).map(Self::wide)
    }

    pub fn ulid(text: &str) -> Option<Self> {
        let append = |number: u128, digit: u8| {
            let value = CROCKFORD.iter().position(|known| *known == digit.to_ascii_uppercase())?;
            Some(number.checked_mul(32)? | value as u128)
        };
        text.bytes().try_fold(0, append).filter(|_| text.len() == 26).map(Self::wide)
    }

    /// 48 bits of milliseconds since 1970, and 80 others.
    fn wide(number: u128) -> Self {
        Self { made_ms: (number >> 80) as i64, bits: number as u64 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_gives_its_time() {
        // The example of RFC 9562, from 2022-02-22T19:22:22Z.
        assert_eq!(Id::uuid_v7("017f22e2-79b0-7cc3-98c4-dc0c0c07398f").unwrap().made_ms, 1_645_557_742_000);
        assert_eq!(Id::ulid("000000001Z0000000000000009"), Some(Id { made_ms: 63, bits: 9 }));
        assert_eq!(Id::ulid("000000001z0000000000000009"), Some(Id { made_ms: 63, bits: 9 }));
        assert_eq!(Id::snowflake(5 << 22 | 77, 1000).unwrap().made_ms, 1005);
    }

    #[test]
    fn anything_else_is_no_id() {
        assert_eq!(Id::uuid_v7("017f22e2-79b0-4cc3-98c4-dc0c0c07398f"), None);
        assert_eq!(Id::ulid("8ZZZZZZZZZZZZZZZZZZZZZZZZZ"), None);
        assert_eq!(Id::ulid("01"), None);
        assert_eq!(Id::snowflake(-1, 0), None);
    }
}
