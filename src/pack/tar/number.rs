//! The ways in which tar writes a number. One that does not fit its type is an error.

use std::io;

use super::{damaged, until_zero};
use crate::format::inode::Time;
use crate::text::escape;

fn bad(text: &[u8]) -> io::Error {
    damaged(format!("'{}' is not a number in range", escape(&text[..text.len().min(32)])))
}

fn digits(text: &[u8], base: u32) -> Option<i128> {
    text.iter().try_fold(0i128, |sum, &digit| {
        sum.checked_mul(base.into())?.checked_add(char::from(digit).to_digit(base)?.into())
    })
}

/// A field of a header, of up to 12 bytes: octal, blank for zero, or after a set top bit a signed
/// big-endian integer.
pub(super) fn field<T: TryFrom<i128>>(bytes: &[u8]) -> io::Result<T> {
    let value = match bytes {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i128::from((first << 1) as i8 >> 1);
            Some(rest.iter().fold(top, |sum, &byte| sum << 8 | i128::from(byte)))
        }
        _ => digits(until_zero(bytes).trim_ascii(), 8),
    };
    value.and_then(|value| value.try_into().ok()).ok_or_else(|| bad(bytes))
}

pub(super) fn decimal<T: TryFrom<i128>>(text: &[u8]) -> io::Result<T> {
    let value = digits(text, 10).filter(|_| !text.is_empty());
    value.and_then(|value| value.try_into().ok()).ok_or_else(|| bad(text))
}

/// Seconds with a sign and a fraction. Digits beyond the nanosecond are dropped.
pub(super) fn time(text: &[u8]) -> io::Result<Time> {
    const BILLION: i128 = 1_000_000_000;
    let (sign, unsigned) = text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest));
    let mut parts = unsigned.splitn(2, |&byte| byte == b'.');
    let whole: i64 = decimal(parts.next().unwrap_or_default())?;
    let fraction = parts.next().unwrap_or_default().iter().chain(&[b'0'; 9]);
    let fraction: i128 = decimal(&fraction.take(9).copied().collect::<Vec<_>>())?;
    let nanos = sign * (i128::from(whole) * BILLION + fraction);
    Ok(Time { seconds: nanos.div_euclid(BILLION) as i64, nanos: nanos.rem_euclid(BILLION) as u32 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_octal_or_binary_and_never_wrap() {
        assert_eq!(field::<u32>(b"  644 \0x").unwrap(), 0o644);
        assert_eq!(field::<u32>(&[0; 8]).unwrap(), 0);
        assert_eq!(field::<i64>(&[0xff; 12]).unwrap(), -1);
        assert_eq!(field::<u64>(&[0x80, 0, 0, 1, 0, 0, 0, 2]).unwrap(), (1 << 32) + 2);
        assert!(field::<u32>(&[0x80, 0, 0, 1, 0, 0, 0, 2]).is_err());
        assert!(field::<u64>(&[0xff; 12]).is_err());
        assert!(field::<u64>(b"0000009\0").is_err());
    }

    #[test]
    fn times_keep_their_sign_and_nanoseconds() {
        let parts = |text: &str| time(text.as_bytes()).ok().map(|it| (it.seconds, it.nanos));
        assert_eq!(parts("12"), Some((12, 0)));
        assert_eq!(parts("12.0000000019"), Some((12, 1)));
        assert_eq!(parts("-1.25"), Some((-2, 750_000_000)));
        for text in ["", "-", "1.x", "99999999999999999999"] {
            assert_eq!(parts(text), None, "{text}");
        }
    }
}
