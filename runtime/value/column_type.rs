//! Column types, as far as values need them.

use std::fmt;

/// Tells SQL's two kinds of timestamp apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Zone {
    /// `timestamp` and MySQL's `DATETIME` are a date and a time of day, in no zone.
    None,
    /// `timestamptz` and MySQL's `TIMESTAMP` are an instant, which is held in UTC.
    Utc,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ColumnType {
    Bool,
    Int {
        bits: u8,
        signed: bool,
    },
    /// Precision and scale, if declared.
    Decimal(Option<(i64, i64)>),
    Float {
        single: bool,
    },
    /// The most characters, if declared.
    Text(Option<usize>),
    Bytes,
    Uuid,
    Date,
    /// The digits kept after the second.
    Time(u32),
    Timestamp(u32, Zone),
    Json,
    /// A type that only the engine understands, or none.
    Other,
}

impl ColumnType {
    pub const BIGINT: Self = Self::Int { bits: 64, signed: true };
    pub const TIMESTAMP: Self = Self::Timestamp(6, Zone::None);

    /// Reads a type as SQL spells it, such as `numeric(10, 2)` or `INT UNSIGNED`. Where the
    /// engines give one name different sizes, this gives the largest.
    pub fn parse(declared: &str) -> Self {
        let declared = declared.to_ascii_lowercase();
        let inside =
            declared.split_once('(').and_then(|(_, rest)| rest.split_once(')')).map_or("", |(inside, _)| inside);
        let sizes: Vec<i64> = inside.split(',').map_while(|size| size.trim().parse().ok()).collect();
        let size = sizes.first().copied();
        let digits = size.map_or(6, |digits| digits.clamp(0, 6) as u32);
        let int = |bits| Self::Int { bits, signed: !declared.contains("unsigned") };
        match declared.split(['(', ' ']).next().unwrap_or_default() {
            _ if declared.ends_with(']') => Self::Other,
            "bool" | "boolean" => Self::Bool,
            "tinyint" => int(8),
            "smallint" | "int2" => int(16),
            "mediumint" => int(24),
            "int" | "integer" | "int4" => int(32),
            "bigint" | "int8" | "signed" | "unsigned" => int(64),
            "numeric" | "decimal" | "dec" => Self::Decimal(size.map(|size| (size, sizes.get(1).copied().unwrap_or(0)))),
            "real" | "float" | "float4" | "float8" | "double" => Self::Float { single: false },
            "char" | "character" | "bpchar" | "varchar" | "nchar" | "nvarchar" => {
                Self::Text(size.and_then(|size| size.try_into().ok()))
            }
            "text" | "tinytext" | "mediumtext" | "longtext" | "citext" | "clob" | "enum" | "set" => Self::Text(None),
            "bytea" | "blob" | "tinyblob" | "mediumblob" | "longblob" | "binary" | "varbinary" => Self::Bytes,
            "uuid" => Self::Uuid,
            "date" => Self::Date,
            "time" if !declared.contains("with time zone") => Self::Time(digits),
            "timestamp" if declared.contains("with time zone") => Self::Timestamp(digits, Zone::Utc),
            "timestamptz" => Self::Timestamp(digits, Zone::Utc),
            "timestamp" | "datetime" => Self::Timestamp(digits, Zone::None),
            "json" | "jsonb" => Self::Json,
            _ => Self::Other,
        }
    }

    /// This type without the sizes that limit what is stored, but not what it can be compared with.
    pub fn widened(self) -> Self {
        match self {
            Self::Int { signed, .. } => Self::Int { bits: 64, signed },
            Self::Decimal(_) => Self::Decimal(None),
            Self::Text(_) => Self::Text(None),
            Self::Time(_) => Self::Time(6),
            Self::Timestamp(_, zone) => Self::Timestamp(6, zone),
            other => other,
        }
    }
}

/// What a value must be to fit.
impl fmt::Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool => write!(f, "true or false"),
            Self::Int { bits, signed: true } => write!(f, "an integer of {bits} bits"),
            Self::Int { bits, signed: false } => write!(f, "an unsigned integer of {bits} bits"),
            Self::Decimal(None) => write!(f, "a number"),
            Self::Decimal(Some((precision, scale))) => {
                write!(f, "a decimal of at most {precision} digits, {scale} of them after the point")
            }
            Self::Float { single: true } => write!(f, "a number that single precision holds without rounding"),
            Self::Float { single: false } => write!(f, "a floating-point number"),
            Self::Text(None) => write!(f, "text"),
            Self::Text(Some(chars)) => write!(f, "text of at most {chars} characters"),
            Self::Bytes => write!(f, "bytes in base64"),
            Self::Uuid => write!(f, "a UUID"),
            Self::Date => write!(f, "a date such as 2026-01-31"),
            Self::Time(digits) => write!(f, "a time such as 13:45:00, with at most {digits} digits after the second"),
            Self::Timestamp(0, _) => write!(f, "an RFC 3339 time in whole seconds, which is all that the column keeps"),
            Self::Timestamp(digits, _) => write!(f, "an RFC 3339 time with at most {digits} digits after the second"),
            Self::Json => write!(f, "JSON"),
            Self::Other => write!(f, "a value that can be sent exactly"),
        }
    }
}
