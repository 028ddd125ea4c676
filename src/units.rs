//! Durations and sizes, as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::text::serde_as_text;

/// A duration such as `500ms`, `1.5s` or `2m`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    /// The longest duration: more than any test needs, and low enough that no sum of times overflows.
    const MAX: Duration = Duration::from_secs(30 * 24 * 3600);
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Lower case first, or `2M` would be two months.
        match humantime::parse_duration(&text.trim().to_lowercase()) {
            Ok(duration) if duration <= Self::MAX => Ok(Self(duration)),
            Ok(_) => Err(format!("{text:?} is over the limit of 30 days")),
            Err(_) => Err(format!("{text:?} is not a duration; write it like 500ms, 1.5s or 2m")),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = self.0.as_nanos();
        if nanos > 1_000_000_000 && nanos.is_multiple_of(1_000_000) {
            return write!(f, "{}s", (nanos / 1_000_000) as f64 / 1000.0);
        }
        let units = [(1_000_000_000, "s"), (1_000_000, "ms"), (1_000, "us")];
        let (scale, unit) =
            units.into_iter().find(|(scale, _)| nanos.is_multiple_of(*scale)).unwrap_or((1, "ns"));
        write!(f, "{}{unit}", nanos / scale)
    }
}

serde_as_text!(Span);

/// A number of bytes such as `64M` or `1GiB`. Every suffix is binary, as in QEMU.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_size::Config::new()
            .with_binary()
            .parse_size(text.trim())
            .map(Self)
            .map_err(|_| format!("{text:?} is not a size; write it like 64M or 1GiB"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(40, "T"), (30, "G"), (20, "M"), (10, "K")];
        match units.into_iter().find(|(shift, _)| self.0 != 0 && self.0.trailing_zeros() >= *shift)
        {
            Some((shift, unit)) => write!(f, "{}{unit}", self.0 >> shift),
            None => write!(f, "{}", self.0),
        }
    }
}

serde_as_text!(Size);

/// One of several equal shares of some work.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shard {
    /// From 0.
    index: u32,
    count: u32,
}

impl Shard {
    /// Decides by the name alone, so that shards agree even where their lists of the work do not.
    pub fn has(self, name: &str) -> bool {
        crc32fast::hash(name.as_bytes()) % self.count == self.index
    }
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers = text.split_once('/').map(|(it, of)| (it.trim().parse(), of.trim().parse()));
        match numbers {
            Some((Ok(number @ 1..), Ok(count))) if number <= count => {
                Ok(Self { index: number - 1, count })
            }
            _ => Err("write it like 2/6, with the first number from 1 to the second".to_owned()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_in_any_case_and_print_back() {
        for (text, millis, printed) in [
            ("500ms", 500, "500ms"),
            ("1.5s", 1500, "1.5s"),
            ("2M", 120_000, "120s"),
            ("3 S", 3000, "3s"),
            ("0", 0, "0s"),
        ] {
            let span: Span = text.parse().unwrap();
            assert_eq!((span.0.as_millis(), span.to_string().as_str()), (millis, printed));
        }
        for text in ["5", "-1s", "", "1,5s", "99999999999999999999h", "31days"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_binary_however_they_are_spelled() {
        for text in ["64M", "64 MiB", "64mb", "67108864", "0.0625G"] {
            assert_eq!(text.parse(), Ok(Size(67_108_864)), "{text}");
        }
        for text in ["", "1,5G", "-1M", "64 MiBs", "99999E"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
