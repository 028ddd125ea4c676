//! Durations and sizes, as people write them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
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

    /// Whether it has each piece of work, where the longest left goes to the share with the least.
    pub fn balanced(self, costs: &[u32]) -> Vec<bool> {
        let mut order = Vec::from_iter(0..costs.len());
        order.sort_by_key(|&at| Reverse(costs[at]));
        let shares = (0..self.count).take(costs.len());
        let mut loads = BinaryHeap::from_iter(shares.map(|index| Reverse((0, index))));
        let mut has = vec![false; costs.len()];
        for at in order {
            if let Some(Reverse((load, index))) = loads.pop() {
                has[at] = index == self.index;
                loads.push(Reverse((load + u64::from(costs[at].max(1)), index)));
            }
        }
        has
    }

    /// Every share of the same work, this one included.
    pub fn all(self) -> impl Iterator<Item = Self> {
        (0..self.count).map(move |index| Self { index, ..self })
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index + 1, self.count)
    }
}

serde_as_text!(Shard);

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
    fn balanced_shards_have_each_piece_once_and_about_the_same_cost() {
        let costs = [1, 9, 2, 3, 4, 4, 1, 5];
        let share = |text: &str| {
            let has = text.parse::<Shard>().unwrap().balanced(&costs);
            Vec::from_iter(costs.iter().zip(has).filter(|it| it.1).map(|it| *it.0))
        };
        assert_eq!(["1/3", "2/3", "3/3"].map(share), [vec![9, 1], vec![2, 3, 5], vec![1, 4, 4]]);
        assert_eq!(["8/4000000000", "9/4000000000"].map(share), [vec![1], vec![]]);
    }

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
