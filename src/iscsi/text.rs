//! The key=value pairs of login and text PDUs (RFC 7143 6.1).

use std::fmt::Display;
use std::io::Write;

/// The most text in one exchange, over however many PDUs.
pub const MAX_TEXT: usize = 64 << 10;
const MAX_KEY: usize = 63;
const MAX_PAIRS: usize = 256;

/// An error quotes none of the text, which may hold a CHAP response.
pub fn parse(bytes: &[u8]) -> Result<Vec<(&str, &str)>, &'static str> {
    if bytes.last().is_some_and(|&last| last != 0) {
        return Err("its text does not end in a zero");
    }
    let text = str::from_utf8(bytes).map_err(|_| "its text is not UTF-8")?;
    let is_key = |key: &str| {
        (1..=MAX_KEY).contains(&key.len())
            && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-+@_#".contains(&byte))
    };
    let pairs = text.split('\0').filter(|pair| !pair.is_empty()).take(MAX_PAIRS + 1);
    let pairs = pairs.map(|pair| pair.split_once('=').filter(|(key, _)| is_key(key)));
    match pairs.collect::<Option<Vec<_>>>() {
        Some(pairs) if pairs.len() <= MAX_PAIRS => Ok(pairs),
        Some(_) => Err("its text has too many keys"),
        None => Err("its text is not made of key=value pairs"),
    }
}

pub fn put(text: &mut Vec<u8>, key: &str, value: impl Display) {
    write!(text, "{key}={value}\0").expect("a vector takes every write");
}

/// In decimal or hex.
pub fn number(value: &str) -> Option<u32> {
    let (digits, radix) = hex_digits(value).map_or((value, 10), |digits| (digits, 16));
    u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))
}

/// In hex or base64.
pub fn binary(value: &str) -> Option<Vec<u8>> {
    use base64::Engine;
    let Some(digits) = hex_digits(value) else {
        let digits = value.strip_prefix("0b").or(value.strip_prefix("0B"))?;
        return base64::engine::general_purpose::STANDARD.decode(digits).ok();
    };
    // With an odd number of digits, the first byte has one.
    let byte = |pair: &[u8]| {
        pair.iter()
            .try_fold(0, |byte, &digit| Some(byte << 4 | char::from(digit).to_digit(16)? as u8))
    };
    digits.as_bytes().rchunks(2).rev().map(byte).collect()
}

fn hex_digits(value: &str) -> Option<&str> {
    value.strip_prefix("0x").or(value.strip_prefix("0X"))
}
