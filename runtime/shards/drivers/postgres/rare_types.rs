//! Types that only PostgreSQL has, which travel as strings.

use super::binary::take;
use crate::error::{Code, Result};
use crate::value::{Param, Value, time};
use std::net::IpAddr;

const CIDR: u32 = 650;
const INET: u32 = 869;
const INTERVAL: u32 = 1186;
const TIMETZ: u32 = 1266;
pub const ALL: [u32; 4] = [CIDR, INET, INTERVAL, TIMETZ];

pub fn encode(param: &Param, oid: u32, name: &str) -> Result<Vec<u8>> {
    let text = if let Param::Text(text) = param { &**text } else { "" };
    let (bytes, expected) = match oid {
        CIDR | INET => (encode_address(text), "an address such as 10.0.0.1 or 10.0.0.0/8"),
        INTERVAL => (encode_interval(text), "an ISO 8601 duration such as P1M2DT3H4M5.5S"),
        TIMETZ => (encode_zoned_time(text), "a time such as 13:45:00+02:00"),
        _ => {
            let name = name.to_lowercase();
            return Err(Code::Unsupported.error(format!("send a value of type {name} as text, as in $1::text::{name}")));
        }
    };
    bytes.ok_or_else(|| Code::InvalidValue.error(format!("{param} is not {expected}")))
}

fn encode_address(text: &str) -> Option<Vec<u8>> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
    let (family, octets) = match address.parse().ok()? {
        IpAddr::V4(address) => (2, address.octets().to_vec()),
        IpAddr::V6(address) => (3, address.octets().to_vec()),
    };
    let length = octets.len() as u8;
    Some([vec![family, prefix.map_or(Ok(length * 8), str::parse).ok()?, 0, length], octets].concat())
}

fn encode_interval(text: &str) -> Option<Vec<u8>> {
    let text = text.strip_prefix('P').filter(|rest| !rest.is_empty())?;
    let (date, clock) = text.split_once('T').unwrap_or((text, ""));
    let sum = |text: &str, units: &[(char, i64)]| {
        text.split_inclusive(char::is_alphabetic).try_fold([0_i64; 2], |mut sums, field| {
            let (position, (unit, size)) = units.iter().enumerate().find(|(_, (unit, _))| field.ends_with(*unit))?;
            let amount = crate::value::exact_number(field.strip_suffix(*unit)?)? * *size;
            let amount = bigdecimal::ToPrimitive::to_i64(&amount).filter(|_| amount.is_integer())?;
            sums[position / 2] = sums[position / 2].checked_add(amount)?;
            Some(sums)
        })
    };
    let [months, days] = sum(date, &[('Y', 12), ('M', 1), ('W', 7), ('D', 1)])?;
    let [minutes, seconds] = sum(clock, &[('H', 3600 * time::SECOND), ('M', 60 * time::SECOND), ('S', time::SECOND)])?;
    let (days, months) = (i32::try_from(days).ok()?, i32::try_from(months).ok()?);
    Some([&minutes.checked_add(seconds)?.to_be_bytes()[..], &days.to_be_bytes(), &months.to_be_bytes()].concat())
}

fn encode_zoned_time(text: &str) -> Option<Vec<u8>> {
    let (clock, zone) = text.split_at(text.find(['+', '-', 'Z'])?);
    let east = if zone == "Z" { 0 } else { time::parse_time(zone.trim_start_matches('+'))? / time::SECOND };
    Some([&time::parse_time(clock)?.to_be_bytes()[..], &i32::try_from(-east).ok()?.to_be_bytes()].concat())
}

pub fn decode(mut bytes: &[u8], oid: u32) -> Option<Value> {
    let rest = &mut bytes;
    Some(Value::Text(match oid {
        CIDR | INET => {
            let [_, prefix, _, length] = take(rest)?;
            let address = if length == 4 { IpAddr::from(take::<4>(rest)?) } else { IpAddr::from(take::<16>(rest)?) };
            if oid == INET && u32::from(prefix) == u32::from(length) * 8 {
                address.to_string()
            } else {
                format!("{address}/{prefix}")
            }
        }
        INTERVAL => {
            let micros = i64::from_be_bytes(take(rest)?);
            let (days, months) = (i32::from_be_bytes(take(rest)?), i32::from_be_bytes(take(rest)?));
            let field = |amount: i64, unit| if amount == 0 { String::new() } else { format!("{amount}{unit}") };
            let date = field((months / 12).into(), 'Y') + &field((months % 12).into(), 'M') + &field(days.into(), 'D');
            let (minutes, micros) = (micros / (60 * time::SECOND), micros % (60 * time::SECOND));
            let mut clock = field(minutes / 60, 'H') + &field(minutes % 60, 'M');
            if micros != 0 || (date.is_empty() && clock.is_empty()) {
                clock += &format!("{}S", micros as f64 / time::SECOND as f64);
            }
            format!("P{date}{}{clock}", if clock.is_empty() { "" } else { "T" })
        }
        TIMETZ => {
            let clock = time::format_time(i64::from_be_bytes(take(rest)?));
            let east = -i64::from(i32::from_be_bytes(take(rest)?));
            let zone = time::format_time(east.abs() * time::SECOND);
            format!("{clock}{}{}", if east < 0 { '-' } else { '+' }, zone.strip_suffix(":00").unwrap_or(&zone))
        }
        _ => return None,
    }))
}
